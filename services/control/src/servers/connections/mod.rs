//! Each person's own credential for an upstream: making one, listing them and disconnecting.

mod discovery;
mod renewal;

use mcpward_domain::access::{Person, Principal, ceiling};
use mcpward_domain::secret::Secret;
use mcpward_domain::{
    Change, Connection, ConnectionId, Invalid, Mgmt, Server, ServerId, ServerSpec, Source, Subject,
    Timestamp, UpstreamAuth, UpstreamAuthKind, UpstreamClient, User, UserId, trim,
};
use mcpward_platform::outbound::upstream;
use mcpward_platform::web::Params;
use mcpward_platform::{Platform, ServerView, TenantView};

pub use renewal::{NoCredential, credential};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::people::sign_in;
use crate::{Ctx, Error, Filter, List, Paging, Result};
use mcpward_upstream::oauth::{Attempt, OauthError, endpoint};

#[derive(Debug, Clone, Serialize, ToSchema)]
#[schema(as = Connection)]
pub struct ConnectionInfo {
    pub id: ConnectionId,
    pub mcp_server_id: ServerId,
    pub user_id: Option<UserId>,
    /// False once the upstream has refused to renew it. Its user must connect again.
    pub works: bool,
    pub created_at: Timestamp,
}

#[derive(Debug, Default, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct ConnectionFilter {
    pub user_id: Option<UserId>,
    pub mcp_server_id: Option<ServerId>,
}

/// What a connection keeps, sealed.
#[derive(Serialize, Deserialize)]
struct Stored {
    /// An access token or an API key.
    token: Secret,
    refresh_token: Option<Secret>,
}

fn info(connection: &Connection) -> ConnectionInfo {
    let Connection { id, server_id, user_id, created_at, .. } = *connection;
    ConnectionInfo { id, mcp_server_id: server_id, user_id, works: connection.secret.is_some(), created_at }
}

/// Where a person connects, or connects again.
pub fn connect_url(tenant: &TenantView, server: ServerId) -> String {
    tenant.url(&format!("/connect/{server}"))
}

/// Each server has its own, so one upstream's code can never be taken for another's (RFC 9700 §4.4.2.2).
pub fn redirect_uri(tenant: &TenantView, server: ServerId) -> String {
    connect_url(tenant, server) + "/callback"
}

/// Admins see everyone's; others see their own.
pub async fn list(
    ctx: &Ctx,
    Filter(filter): Filter<ConnectionFilter>,
    paging: Paging,
) -> Result<List<ConnectionInfo>> {
    ctx.require_for_own(Mgmt::Read)?;
    let server = ctx.narrow(filter.mcp_server_id)?;
    let user = match ctx.own_unless_admin(filter.user_id.map(Subject::User))? {
        Some(Subject::Client(_)) => return Ok(List::empty()),
        subject => subject.and_then(Subject::user),
    };
    Ok(List::of(ctx.store().connections(server, user, paging.request()?).await?, |connection| {
        info(&connection)
    }))
}

pub async fn get(ctx: &Ctx, id: ConnectionId) -> Result<ConnectionInfo> {
    let binding = ctx.require_for_own(Mgmt::Read)?;
    let theirs = |connection: &Connection| {
        connection
            .user_id
            .is_some_and(|user| Subject::User(user) == ctx.caller.subject() || ctx.may(Mgmt::Admin))
    };
    let visible = |connection: &Connection| {
        theirs(connection) && binding.is_none_or(|bound| bound == connection.server_id)
    };
    ctx.store().get(id).await?.filter(visible).as_ref().map(info).ok_or(Error::NotFound("connection"))
}

pub async fn disconnect(ctx: &Ctx, id: ConnectionId) -> Result<()> {
    ctx.require_for_own(Mgmt::Write)?;
    let mut tx = ctx.begin().await?;
    let before = get(ctx, id).await?;
    if let Some(user) = before.user_id {
        ctx.require_rank_over(&tx, user).await?;
    }
    ctx.check_version(&before)?;
    tx.delete::<Connection>(id).await?;
    Ok(tx.commit(Change::new("connection.deleted", id).before(&before)).await?)
}

/// A signed-in person and a server that takes their own credential.
pub struct Connecting<'a> {
    pub platform: &'a Platform,
    pub tenant: &'a TenantView,
    pub server: &'a ServerView,
    pub person: &'a Person,
    pub source: Source,
}

impl<'a> Connecting<'a> {
    pub fn new(
        platform: &'a Platform,
        tenant: &'a TenantView,
        server: ServerId,
        person: &'a Person,
        source: Source,
    ) -> Result<Self> {
        let usable = |server: &&ServerView| {
            server.spec().upstream_auth.is_per_user()
                && ceiling(Principal::Person(person, None), server.guarded()).is_ok()
        };
        let server = tenant
            .server(server)
            .map(AsRef::as_ref)
            .filter(usable)
            .ok_or(Error::NotFound("server to connect to"))?;
        Ok(Self { platform, tenant, server, person, source })
    }

    /// An admin has named this person to read the catalog. By connecting they agree, so they must be told.
    pub fn reads_catalog(&self) -> bool {
        self.server.spec().upstream_auth.catalog_user_id == Some(self.person.user.id)
    }

    pub async fn is_connected(&self) -> Result<bool> {
        Ok(self
            .tenant
            .store
            .connection(self.server.id(), Some(self.person.user.id))
            .await?
            .is_some_and(|connection| connection.secret.is_some()))
    }

    pub async fn with_api_key(&self, key: &Secret) -> Result<()> {
        let token = Secret::from(trim(key.expose()).trim_start_matches("Bearer ").to_owned());
        Invalid::unless(
            self.server.spec().upstream_auth.kind == UpstreamAuthKind::UserApiKey,
            "api_key",
            "is not what this server takes",
        )?;
        Invalid::unless(!token.expose().is_empty(), "api_key", "is required")?;
        upstream::header_value(token.expose()).map_err(|problem| Error::invalid("api_key", problem))?;
        self.save(Stored { token, refresh_token: None }, None, None).await
    }

    pub async fn authorization_url(
        &self,
        attempt: &Attempt,
        state: &Secret,
    ) -> Result<Result<String, OauthError>> {
        let client = discovery::client(self.tenant, &self.server.server).await?;
        Ok(client.and_then(|UpstreamClient { details, .. }| {
            let request =
                attempt.request(&details.client_id, &redirect_uri(self.tenant, self.server.id()), state);
            // OpenID Connect Core §11: without this, such providers give no refresh token.
            let prompt = if details.scopes.contains("offline_access") { "consent" } else { "" };
            let request = request
                .with("scope", details.scopes.to_string())
                .with("resource", &details.resource)
                .with("prompt", prompt);
            Ok(request.onto(endpoint(&details.authorization_endpoint, "authorization_endpoint")?))
        }))
    }

    pub async fn with_callback(
        &self,
        attempt: &Attempt,
        callback: &Params,
    ) -> Result<Result<(), OauthError>> {
        let client = self.tenant.store.get::<UpstreamClient>(self.server.id()).await?.ok_or_else(changed)?;
        let details = &client.details;
        let asking = async {
            let form = attempt.exchange(
                callback,
                &details.issuer,
                details.sends_iss,
                &redirect_uri(self.tenant, self.server.id()),
            )?;
            discovery::token_endpoint(self.tenant, &self.server.server, &client)?
                .ask(form.with("resource", &details.resource))
                .await
        };
        match asking.await {
            Ok(tokens) => {
                let renew_at = renewal::renew_at(&tokens, self.platform.now());
                self.save(
                    Stored { token: tokens.access_token, refresh_token: tokens.refresh_token },
                    renew_at,
                    Some(&details.issuer),
                )
                .await
                .map(Ok)
            }
            Err(trouble) => {
                discovery::forget_if_unknown(self.tenant, &self.server.server, &trouble).await?;
                Ok(Err(trouble))
            }
        }
    }

    async fn save(&self, stored: Stored, renew_at: Option<Timestamp>, issuer: Option<&str>) -> Result<()> {
        let (user, server_id) = (&self.person.user, self.server.id());
        let mut tx = self.tenant.store.begin(sign_in::author(user, self.source)).await?;
        // The credential was given for the server as it was, by a user who was not yet offboarded.
        let server = tx
            .get::<Server>(server_id)
            .await?
            .filter(|now| same_upstream(&now.spec, self.server.spec()))
            .ok_or_else(changed)?;
        tx.get::<User>(user.id)
            .await?
            .filter(|now| now.session_epoch == user.session_epoch)
            .ok_or_else(changed)?;
        tx.delete_connections(Some(server_id), Some(user.id)).await?;

        let id = ConnectionId::new(tx.now());
        let secret = Some(renewal::seal(tx.key(), id, &stored));
        let connection = Connection {
            id,
            server_id,
            user_id: Some(user.id),
            secret,
            renew_at,
            version: 0,
            claimed_until: None,
            created_at: tx.now(),
        };
        tx.insert(&connection).await?;
        if self.reads_catalog() && server.spec.upstream_auth.catalog_user_id == Some(user.id) {
            tx.update(&Server { reader_agreed: true, ..server }).await?;
            tx.hasten_probe(server_id, tx.now()).await?;
        }
        let issuer = issuer.map(|url| discovery::for_audit(self.tenant, &self.server.server, url));
        let after = serde_json::json!({"mcp_server_id": server_id, "user_id": user.id, "issuer": issuer, "reads_catalog": self.reads_catalog()});
        Ok(tx.commit(Change::new("connection.created", id).after(&after)).await?)
    }
}

fn changed() -> Error {
    Error::conflict("the server's settings changed meanwhile; start again")
}

/// Whether credentials that were given for one may go to the other.
pub(crate) fn same_upstream(a: &ServerSpec, b: &ServerSpec) -> bool {
    let auth = |spec: &ServerSpec| UpstreamAuth { catalog_user_id: None, ..spec.upstream_auth.clone() };
    a.upstream_url == b.upstream_url && auth(a) == auth(b)
}
