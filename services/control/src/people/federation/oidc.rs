//! OpenID Connect providers: the code flow, and the ID-JAG assertions that they sign.

use mcpward_domain::{Name, Provider, Scopes, Timestamp};
use mcpward_platform::auth::foreign::{KeySet, LEEWAY_SECONDS};
use mcpward_platform::web::Params;
use mcpward_platform::{Platform, TenantView};
use serde_json::Value;

use super::{Attempt, OauthError, Profile, Verified, client_secret, redirect_uri};
use mcpward_upstream::oauth::{LARGEST_ANSWER, Metadata, TokenEndpoint, endpoint, get_with};

async fn discover(tenant: &TenantView, provider: &Provider) -> Result<Metadata, OauthError> {
    let issuer = provider.spec.issuer();
    Metadata::discover(
        &tenant.guard,
        issuer,
        &[format!("{}/.well-known/openid-configuration", issuer.trim_end_matches('/'))],
    )
    .await
}

pub async fn check(tenant: &TenantView, provider: &Provider) -> Result<(), OauthError> {
    let metadata = discover(tenant, provider).await?;
    endpoint(&metadata.authorization_endpoint, "authorization_endpoint")?;
    endpoint(&metadata.token_endpoint, "token_endpoint")?;
    let fetching = tenant.guard.get_json(endpoint(&metadata.jwks_uri, "jwks_uri")?, LARGEST_ANSWER);
    let (jwks, _) = fetching.await.map_err(|error| OauthError::Reaching("its key set", error))?;
    KeySet::parse(&jwks).map(drop).map_err(|problem| OauthError::answer(format!("its key set {problem}")))
}

/// No `resource` is sent, which providers such as Entra would refuse.
pub async fn authorization_url(
    tenant: &TenantView,
    provider: &Provider,
    attempt: &Attempt,
    request: Params,
) -> Result<String, OauthError> {
    let scopes: Scopes =
        ["openid", "email", "profile"].into_iter().chain(provider.spec.extra_scopes.iter()).collect();
    let metadata = discover(tenant, provider).await?;
    Ok(request
        .with("scope", scopes.to_string())
        .with("nonce", &attempt.nonce)
        .onto(endpoint(&metadata.authorization_endpoint, "authorization_endpoint")?))
}

pub async fn profile(
    platform: &Platform,
    tenant: &TenantView,
    provider: &Provider,
    attempt: &Attempt,
    callback: &Params,
) -> Result<Profile, OauthError> {
    let (spec, metadata, secret) =
        (&provider.spec, discover(tenant, provider).await?, client_secret(tenant, provider)?);
    let (url, method) =
        (endpoint(&metadata.token_endpoint, "token_endpoint")?, metadata.auth_method(secret.is_some()));
    let exchange =
        attempt.exchange(callback, &metadata.issuer, metadata.sends_iss(), &redirect_uri(tenant))?;
    let tokens = TokenEndpoint {
        guard: &tenant.guard,
        url,
        client_id: &spec.client_id,
        secret,
        method,
        wants_id_twice: false,
    }
    .ask(exchange)
    .await?;

    // OpenID Connect Core §3.1.3.7
    let id_token = tokens.id_token.ok_or_else(|| OauthError::answer("it sent no ID token"))?;
    let mut claims = verified_claims(platform, tenant, &metadata, id_token.expose(), &spec.client_id).await?;
    if claims.get("azp").is_some_and(|azp| *azp != *spec.client_id) {
        return Err(OauthError::answer("the ID token's azp is another client"));
    }
    if claims["nonce"] != attempt.nonce {
        return Err(OauthError::answer("the ID token's nonce is not the one that was sent"));
    }

    // §5.4: with a code flow, many providers put these claims in userinfo alone.
    let is_unvouched =
        claims["email_verified"].is_null() && claims["xms_edov"].is_null() && !spec.trust_emails;
    let is_lacking = claims["email"].is_null() || is_unvouched || claims[spec.groups_claim()].is_null();
    if let Some(url) = metadata.userinfo_endpoint.as_deref().filter(|_| is_lacking) {
        let Value::Object(userinfo) =
            get_with(&tenant.guard, "its userinfo endpoint", url, &tokens.access_token).await?
        else {
            return Err(OauthError::answer("its userinfo is not a JSON object"));
        };
        if userinfo.get("sub") != claims.get("sub") {
            return Err(OauthError::answer("its userinfo is about someone else"));
        }
        // Whether an address is verified is said of that address, and of no other.
        let same_email = claims["email"].is_null() || userinfo.get("email") == claims.get("email");
        for (name, value) in userinfo.into_iter().filter(|(name, _)| name != "email_verified" || same_email) {
            if claims[&name].is_null() {
                claims[name] = value;
            }
        }
    }
    let profile = read(provider, claims, Verified::No)?;
    // At a sign-in, no claim means no groups: providers leave an empty list out.
    Ok(Profile { groups: profile.groups.or(Some(Vec::new())), ..profile })
}

/// Checks an assertion's signature, issuer, audience and times. The grant checks the rest.
pub async fn verify_id_jag(
    platform: &Platform,
    tenant: &TenantView,
    provider: &Provider,
    assertion: &str,
) -> Result<Profile, OauthError> {
    let claims =
        verified_claims(platform, tenant, &discover(tenant, provider).await?, assertion, &tenant.issuer)
            .await?;
    read(provider, claims, Verified::Asserted)
}

async fn verified_claims(
    platform: &Platform,
    tenant: &TenantView,
    metadata: &Metadata,
    jwt: &str,
    audience: &str,
) -> Result<Value, OauthError> {
    let now = platform.now();
    let verifying = platform.remote_keys.verify::<Value>(
        tenant.id(),
        &tenant.guard,
        endpoint(&metadata.jwks_uri, "jwks_uri")?,
        jwt,
        now,
    );
    let claims = verifying
        .await
        .map_err(|problem| OauthError::answer(format!("its keys could not be fetched: {problem}")))?;
    let claims = claims
        .filter(Value::is_object)
        .ok_or_else(|| OauthError::answer("the token is not signed by one of its keys"))?;

    let time = |name: &str| claims[name].as_f64().map(|seconds| Timestamp::from_unix(seconds as i64));
    let leeway = mcpward_domain::seconds(LEEWAY_SECONDS as u32);
    let problem = if claims["iss"] != metadata.issuer {
        "the token's iss is another issuer"
    } else if claims["aud"] != audience && claims["aud"] != serde_json::json!([audience]) {
        "the token's aud is not ours alone"
    } else if time("exp").is_none_or(|end| end + leeway <= now) {
        "the token has expired"
    } else if time("iat").is_none() || time("iat").max(time("nbf")) > Some(now + leeway) {
        "the token has no iat, or is not valid yet"
    } else {
        return Ok(claims);
    };
    Err(OauthError::answer(problem))
}

fn read(provider: &Provider, claims: Value, if_unsaid: Verified) -> Result<Profile, OauthError> {
    let spec = &provider.spec;
    let subject = claims["sub"]
        .as_str()
        .filter(|sub| (1..=255).contains(&sub.len()))
        .ok_or_else(|| OauthError::answer("the token has no sub"))?;
    // OpenID Connect Core §5.6.2. Reading it as "no groups" would lift deny rules.
    if !claims["_claim_names"][spec.groups_claim()].is_null() {
        return Err(OauthError::answer(
            "this person is in too many groups for a token; have the provider send only the groups assigned to the app",
        ));
    }
    // Entra has no `email_verified`. Its optional `xms_edov` says that the address's domain is the company's.
    let said = [&claims["email_verified"], &claims["xms_edov"]].into_iter().find(|said| !said.is_null());
    // Anyone can open a Google account under a work address. Only the company's own have `hd`.
    let is_personal_google = spec.has_issuer("https://accounts.google.com")
        && claims["hd"].is_null()
        && !claims["email"].as_str().is_some_and(|email| email.ends_with("@gmail.com"));
    let verified = match said {
        _ if is_personal_google => Verified::No,
        Some(said) if *said == true || *said == "true" || *said == "1" => Verified::Yes,
        Some(_) => Verified::No,
        None if spec.trust_emails => Verified::Yes,
        None => if_unsaid,
    };
    let groups = match &claims[spec.groups_claim()] {
        Value::Array(values) => Some(values.iter().filter_map(Value::as_str).map(str::to_owned).collect()),
        Value::String(one) => Some(vec![one.clone()]),
        _ => None,
    };
    Ok(Profile {
        subject: subject.to_owned(),
        // Folding the case of other letters, such as the Kelvin sign, could turn one address into another.
        email: claims["email"]
            .as_str()
            .filter(|email| email.is_ascii() || **email == email.to_lowercase())
            .and_then(|email| email.parse().ok()),
        verified,
        name: claims["name"].as_str().map(Name::tidy),
        groups,
        claims,
    })
}
