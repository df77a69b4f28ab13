//! Finding an upstream's authorization server, and becoming a client of it.

use http::Method;
use mcpward_domain::secret::Secret;
use mcpward_domain::urls::{ResourceKey, same_origin};
use mcpward_domain::{
    AuthMethod, Author, Change, Scopes, Server, UpstreamClient, UpstreamClientDetails, parse_http_url, urls,
};
use mcpward_mcp::challenge::bearer_parameter;
use mcpward_platform::auth::discovery::protected_resource_url;
use mcpward_platform::outbound::upstream::Upstream;
use mcpward_platform::outbound::{self, Guard};
use mcpward_platform::{Fault, TenantView};
use serde_json::{Value, json};

use super::{redirect_uri, same_upstream};
use mcpward_upstream::oauth::{LARGEST_ANSWER, Metadata, OauthError, TokenEndpoint, endpoint};

/// The stored client, or else a new one.
pub async fn client(
    tenant: &TenantView,
    server: &Server,
) -> Result<Result<UpstreamClient, OauthError>, Fault> {
    let changed = || Ok(Err(OauthError::answer("the server's settings changed meanwhile")));
    if let Some(client) = tenant.store.get(server.id).await? {
        // `server` may be a moment old, and its secret must not go to a newer client's endpoint.
        let now = tenant.store.get::<Server>(server.id).await?;
        return if now.is_some_and(|now| same_upstream(&now.spec, &server.spec)) {
            Ok(Ok(client))
        } else {
            changed()
        };
    }
    let client = match Box::pin(discover(tenant, server)).await {
        Ok(client) => client,
        Err(trouble) => return Ok(Err(trouble.without(&Upstream::of(&tenant.key, server)?.secrets))),
    };
    let mut tx = tenant.store.begin(Author::SYSTEM).await?;
    match (tx.get::<Server>(server.id).await?, tx.get(server.id).await?) {
        (Some(now), None) if same_upstream(&now.spec, &server.spec) => tx.insert(&client).await?,
        (Some(now), Some(first)) if same_upstream(&now.spec, &server.spec) => return Ok(Ok(first)),
        _ => return changed(),
    }
    let mut after = json!(client.details);
    Upstream::of(&tenant.key, server)?.secrets.hide_in(&mut after);
    tx.commit(Change::new("server.upstream_client_set", server.id).after(&after)).await?;
    Ok(Ok(client))
}

/// A URL from the upstream's metadata, which may repeat the path of its own.
pub fn for_audit(tenant: &TenantView, server: &Server, url: &str) -> Option<String> {
    Some(Upstream::of(&tenant.key, server).ok()?.secrets.hide(url).into_owned())
}

/// Authorization servers prune the clients that registered themselves. Every connection goes with
/// ours, so that none is renewed at whichever issuer the upstream names next.
pub async fn forget_if_unknown(
    tenant: &TenantView,
    server: &Server,
    trouble: &OauthError,
) -> Result<(), Fault> {
    if server.spec.upstream_auth.client_id.is_some()
        || !matches!(trouble, OauthError::Refused(code) if code == "invalid_client")
    {
        return Ok(());
    }
    let mut tx = tenant.store.begin(Author::SYSTEM).await?;
    if tx.delete::<UpstreamClient>(server.id).await? {
        let dropped = tx.delete_connections(Some(server.id), None).await?;
        tx.commit(
            Change::new("server.upstream_client_lost", server.id)
                .after(&json!({"connections_dropped": dropped})),
        )
        .await?;
    }
    Ok(())
}

pub fn token_endpoint<'a>(
    tenant: &'a TenantView,
    server: &Server,
    client: &'a UpstreamClient,
) -> Result<TokenEndpoint<'a>, OauthError> {
    let sealed = client.secret.as_ref().or(server.upstream_client_secret.as_ref());
    let secret = sealed
        .map(|sealed| tenant.key.open_text(server.id.0, sealed))
        .transpose()
        .map_err(OauthError::answer)?;
    let details = &client.details;
    Ok(TokenEndpoint {
        guard: &tenant.guard,
        url: &details.token_endpoint,
        client_id: &details.client_id,
        secret,
        method: details.auth_method,
        wants_id_twice: server.spec.upstream_auth.client_id.is_none()
            || same_origin(&details.token_endpoint, &details.resource),
    })
}

async fn discover(tenant: &TenantView, server: &Server) -> Result<UpstreamClient, OauthError> {
    let (auth, url) = (&server.spec.upstream_auth, server.spec.upstream_url.as_deref().unwrap_or_default());
    let url = url.split('?').next().unwrap_or(url);
    let origin = parse_http_url(url).map(|url| url.origin().ascii_serialization()).unwrap_or_default();
    let (described, challenged_scopes) = resource_metadata(&tenant.guard, url, &origin).await?;

    // Servers of the 2025-03-26 revision have no resource metadata, and are their own issuer.
    let issuer = auth.issuer.as_deref().or(described["authorization_servers"][0].as_str()).unwrap_or(&origin);
    if !urls::is_secure(issuer) && !same_origin(issuer, url) && auth.issuer.is_none() {
        return Err(OauthError::answer("its authorization server is not https"));
    }
    let metadata = Metadata::discover(&tenant.guard, issuer, &well_known(issuer)).await?;
    let supported =
        || described["scopes_supported"].as_array().into_iter().flatten().filter_map(Value::as_str).collect();
    let scopes = auth.scopes.clone().or(challenged_scopes).unwrap_or_else(supported);

    let (client_id, auth_method, secret) = match &auth.client_id {
        Some(id) => (id.to_string(), metadata.auth_method(server.upstream_client_secret.is_some()), None),
        None => register(tenant, server, &metadata, &scopes).await?,
    };
    let details = UpstreamClientDetails {
        token_endpoint: endpoint(&metadata.token_endpoint, "token_endpoint")?.to_owned(),
        sends_iss: metadata.sends_iss(),
        authorization_endpoint: metadata.authorization_endpoint,
        issuer: metadata.issuer,
        resource: described["resource"].as_str().unwrap_or(url).to_owned(),
        client_id,
        auth_method,
        scopes,
    };
    Ok(UpstreamClient {
        server_id: server.id,
        details,
        secret: secret.map(|secret| tenant.key.seal(server.id.0, secret.expose().as_bytes())),
    })
}

/// In the order that the MCP specification gives.
fn well_known(issuer: &str) -> Vec<String> {
    let issuer = issuer.trim_end_matches('/');
    let inserted = |name| protected_resource_url(issuer).replacen("oauth-protected-resource", name, 1);
    let mut addresses = vec![
        inserted("oauth-authorization-server"),
        inserted("openid-configuration"),
        format!("{issuer}/.well-known/openid-configuration"),
    ];
    addresses.dedup();
    addresses
}

/// RFC 9728: where the challenge says, or at the well-known addresses. Null if there is none.
async fn resource_metadata(
    guard: &Guard,
    url: &str,
    origin: &str,
) -> Result<(Value, Option<Scopes>), OauthError> {
    let probing = async {
        let request =
            guard.request(Method::POST, url)?.header("accept", "application/json, text/event-stream");
        request
            .json(&json!({"jsonrpc": "2.0", "id": 0, "method": "ping"}))
            .send()
            .await
            .map_err(|error| outbound::Error::from_cause(&error))
    };
    let answer = probing.await.map_err(|error| OauthError::Reaching("the upstream", error))?;
    let challenges = answer.headers().get_all("www-authenticate");
    let parameter = |name| challenges.iter().find_map(|value| bearer_parameter(value.to_str().ok()?, name));
    let scopes = parameter("scope").map(|scope| Scopes::parse(&scope));

    for address in parameter("resource_metadata").into_iter().chain([url, origin].map(protected_resource_url))
    {
        let Ok((document, _)) = guard.get_json(&address, LARGEST_ANSWER).await else { continue };
        // §3.3. Otherwise an upstream could have us fetch, and hand it, tokens for some other service.
        let (named, ours) =
            (document["resource"].as_str().and_then(ResourceKey::parse), ResourceKey::parse(url));
        if !named.zip(ours).is_some_and(|(named, ours)| {
            format!("{}/", ours.as_str()).starts_with(&format!("{}/", named.as_str()))
        }) {
            return Err(OauthError::answer("its resource metadata is about another URL than upstream_url"));
        }
        return Ok((document, scopes));
    }
    Ok((Value::Null, scopes))
}

/// RFC 7591
async fn register(
    tenant: &TenantView,
    server: &Server,
    metadata: &Metadata,
    scopes: &Scopes,
) -> Result<(String, AuthMethod, Option<Secret>), OauthError> {
    let url = metadata.registration_endpoint.as_deref().ok_or_else(|| {
        OauthError::answer("it takes no registrations; an admin must set upstream_auth.client_id")
    })?;
    let method =
        metadata.auth_method(metadata.offers("client_secret_basic") || metadata.offers("client_secret_post"));
    let mut request = json!({
        "client_name": format!("mcpward for {}", tenant.tenant.name),
        "redirect_uris": [redirect_uri(tenant, server.id)],
        "grant_types": ["authorization_code", "refresh_token"],
        "response_types": ["code"],
        "token_endpoint_auth_method": method,
    });
    if !scopes.is_empty() {
        request["scope"] = json!(scopes.to_string());
    }
    let registering = async {
        let fetched =
            Guard::fetch(tenant.guard.request(Method::POST, url)?.json(&request), LARGEST_ANSWER).await?;
        if fetched.status.is_success() {
            fetched.json()
        } else {
            Err(outbound::Error::Status(fetched.status))
        }
    };
    let answer =
        registering.await.map_err(|error| OauthError::Reaching("its registration endpoint", error))?;
    let client_id = answer["client_id"]
        .as_str()
        .ok_or_else(|| OauthError::answer("its registration gave no client_id"))?;
    let method = serde_json::from_value(answer["token_endpoint_auth_method"].clone()).unwrap_or(method);
    let secret = answer["client_secret"]
        .as_str()
        .filter(|_| method.uses_secret())
        .map(|secret| Secret::from(secret.to_owned()));
    Ok((client_id.to_owned(), method, secret))
}
