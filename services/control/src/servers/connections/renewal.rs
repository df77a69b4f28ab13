//! The credential to send upstream, renewed when it is due: once, however many requests and
//! processes want it, since upstreams rotate refresh tokens too.

use std::sync::Arc;
use std::time::Duration;

use http::header::AUTHORIZATION;
use mcpward_domain::crypto::{DataKey, Sealed};
use mcpward_domain::{
    Author, Connection, ConnectionId, Server, Timestamp, UpstreamAuthKind, UserId, seconds,
};
use mcpward_platform::outbound::upstream::{self, Credential};
use mcpward_platform::web::Params;
use mcpward_platform::{Fault, Platform, TenantView};
use mcpward_store::Audited;
use secrecy::ExposeSecret;

use super::{Stored, discovery};
use mcpward_upstream::oauth::{OauthError, Tokens};

/// Longer than a renewal can take. If its process dies, another takes over after this.
const CLAIM: Duration = seconds(30);
const WAIT_STEP: Duration = Duration::from_millis(25);
const WAIT_STEPS: u32 = 600;

#[derive(Debug, thiserror::Error)]
pub enum NoCredential {
    #[error("there is no working connection")]
    NotConnected,
    #[error("no token could be had for the upstream: {0}")]
    Upstream(#[from] OauthError),
    #[error(transparent)]
    Fault(#[from] Fault),
}

impl From<mcpward_store::Error> for NoCredential {
    fn from(error: mcpward_store::Error) -> Self {
        Self::Fault(error.into())
    }
}

/// A user's credential, or with `None` the shared one. `refused` is the version that the upstream
/// has just turned down, if any.
pub async fn credential(
    platform: &Platform,
    tenant: &Arc<TenantView>,
    server: &Server,
    user: Option<UserId>,
    refused: Option<i64>,
) -> Result<Credential, NoCredential> {
    let is_good = |version, renew_at: Option<Timestamp>| {
        Some(version) > refused && renew_at.is_none_or(|due| platform.now() < due)
    };
    if let Some(kept) =
        platform.credentials.get(tenant, server.id, user).filter(|kept| is_good(kept.version, kept.renew_at))
    {
        return Ok(kept);
    }
    let credential = Box::pin(read_or_renew(platform, tenant, server, user, is_good)).await?;
    platform.credentials.put(tenant, server.id, user, credential.clone());
    Ok(credential)
}

async fn read_or_renew(
    platform: &Platform,
    tenant: &Arc<TenantView>,
    server: &Server,
    user: Option<UserId>,
    is_good: impl Fn(i64, Option<Timestamp>) -> bool,
) -> Result<Credential, NoCredential> {
    let mut first_seen = None;
    for _ in 0..WAIT_STEPS {
        let connection = match tenant.store.connection(server.id, user).await? {
            Some(connection) if connection.secret.is_some() || user.is_none() => connection,
            None if user.is_none() => add_shared(tenant, server).await?,
            _ => return Err(NoCredential::NotConnected),
        };
        // What was renewed while we waited is used even if it is due already, or a token that
        // lives for moments would be renewed once for every waiting request.
        let was_renewed = connection.version > *first_seen.get_or_insert(connection.version);
        if connection.secret.is_some() && (was_renewed || is_good(connection.version, connection.renew_at)) {
            return ready(tenant, server, &connection);
        }
        if server.spec.upstream_auth.kind == UpstreamAuthKind::UserApiKey {
            return Err(NoCredential::NotConnected);
        }
        let now = platform.now();
        // In a task of its own: if the caller left half-way, the new refresh token would be lost.
        let is_free = connection.claimed_until.is_none_or(|until| until <= now);
        let claimed = is_free
            && tokio::spawn(renew(tenant.clone(), server.clone(), connection, now))
                .await
                .map_err(Fault::internal)??;
        if !claimed {
            tokio::time::sleep(WAIT_STEP).await;
        }
    }
    Err(OauthError::answer("its renewal is taking too long").into())
}

/// The row that processes claim, before there is a token to put in it.
async fn add_shared(tenant: &TenantView, server: &Server) -> Result<Connection, NoCredential> {
    let mut tx = tenant.store.begin(Author::SYSTEM).await?;
    if let Some(connection) = tx.connection(server.id, None).await? {
        return Ok(connection);
    }
    let (id, created_at) = (ConnectionId::new(tx.now()), tx.now());
    let connection = Connection {
        id,
        server_id: server.id,
        user_id: None,
        secret: None,
        renew_at: None,
        version: 0,
        claimed_until: None,
        created_at,
    };
    tx.insert(&connection).await?;
    tx.commit_recorded(Audited::BOOKKEEPING).await?;
    Ok(connection)
}

/// False if another request has the claim.
async fn renew(
    tenant: Arc<TenantView>,
    server: Server,
    connection: Connection,
    now: Timestamp,
) -> Result<bool, NoCredential> {
    if !tenant.store.claim_renewal(&connection, now, now + CLAIM).await? {
        return Ok(false);
    }
    let released = Connection { claimed_until: None, ..connection };
    let asked = ask(&tenant, &server, &released).await;
    let next = match &asked {
        Ok((stored, tokens)) => Connection {
            secret: Some(seal(&tenant.key, released.id, stored)),
            renew_at: renew_at(tokens, now),
            version: released.version + 1,
            ..released
        },
        Err(NoCredential::NotConnected) => Connection { secret: None, ..released },
        Err(_) => released,
    };
    tenant.store.finish_renewal(&next).await?;
    asked.map(|_| true)
}

async fn ask(
    tenant: &TenantView,
    server: &Server,
    connection: &Connection,
) -> Result<(Stored, Tokens), NoCredential> {
    let client = discovery::client(tenant, server).await??;
    let old_refresh_token = match connection.user_id {
        Some(_) => Some(open(&tenant.key, connection)?.refresh_token.ok_or(NoCredential::NotConnected)?),
        None => None,
    };
    let form = match &old_refresh_token {
        Some(token) => {
            Params::default().with("grant_type", "refresh_token").with("refresh_token", token.expose())
        }
        None => Params::default()
            .with("grant_type", "client_credentials")
            .with("scope", client.details.scopes.to_string()),
    };
    match discovery::token_endpoint(tenant, server, &client)?
        .ask(form.with("resource", &client.details.resource))
        .await
    {
        Ok(tokens) => Ok((
            Stored {
                token: tokens.access_token.clone(),
                refresh_token: tokens.refresh_token.clone().or(old_refresh_token),
            },
            tokens,
        )),
        // GitHub has a name of its own for it.
        Err(OauthError::Refused(code))
            if old_refresh_token.is_some() && matches!(&*code, "invalid_grant" | "bad_refresh_token") =>
        {
            Err(NoCredential::NotConnected)
        }
        Err(trouble) => {
            discovery::forget_if_unknown(tenant, server, &trouble).await?;
            Err(trouble.into())
        }
    }
}

/// A tenth of its life early, and at most half a minute.
pub fn renew_at(tokens: &Tokens, asked_at: Timestamp) -> Option<Timestamp> {
    tokens.expires_in.map(seconds).map(|life| asked_at + life - (life / 10).min(seconds(30)))
}

pub fn seal(key: &DataKey, id: ConnectionId, stored: &Stored) -> Sealed {
    key.seal(id.0, &serde_json::to_vec(stored).unwrap_or_default())
}

fn open(key: &DataKey, connection: &Connection) -> Result<Stored, NoCredential> {
    let json = key
        .open(connection.id.0, connection.secret.as_ref().ok_or(NoCredential::NotConnected)?)
        .map_err(Fault::from)?;
    Ok(serde_json::from_slice(json.expose_secret())
        .map_err(|_| Fault::internal("a stored connection cannot be read"))?)
}

fn ready(tenant: &TenantView, server: &Server, connection: &Connection) -> Result<Credential, NoCredential> {
    let (auth, token) = (&server.spec.upstream_auth, open(&tenant.key, connection)?.token);
    let own_header = auth
        .header
        .as_deref()
        .filter(|_| auth.kind == UpstreamAuthKind::UserApiKey)
        .and_then(|name| upstream::header_name(name).ok());
    let (name, value) = own_header.map_or_else(
        || (AUTHORIZATION, format!("Bearer {}", token.expose())),
        |name| (name, token.expose().to_owned()),
    );
    let value = upstream::header_value(&value)
        .map_err(|_| OauthError::answer("its token does not fit in a header"))?;
    Ok(Credential {
        connection: connection.id,
        header: (name, value),
        version: connection.version,
        renew_at: connection.renew_at,
    })
}
