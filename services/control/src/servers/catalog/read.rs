//! Asking an upstream what it offers, as an MCP client.

use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;
use mcpward_domain::redaction::Secrets;
use mcpward_domain::*;
use mcpward_platform::outbound::upstream::{self, Credential, Upstream};
use mcpward_platform::outbound::{self, Guard};
use mcpward_platform::{Fault, Platform, TenantView};
use rmcp::model::{ClientConfig, Implementation, ProtocolVersion};
use rmcp::service::{ClientInitializeError, ClientLifecycleMode, ClientServiceExt, RunningService};
use rmcp::transport::streamable_http_client::{
    StreamableHttpClientTransport, StreamableHttpClientTransportConfig,
};
use rmcp::{RoleClient, ServiceExt};
use serde_json::json;

use super::http_sse;
use crate::servers::connections::{self, NoCredential};
use mcpward_upstream::oauth::OauthError;

/// Someone may be waiting for a registration to be answered.
const TIMEOUT: Duration = Duration::from_secs(5);
pub(super) const LARGEST_PAGE: usize = 4 * 1024 * 1024;
const MOST_PAGES: usize = 25;
const MOST_LISTED: usize = 500;

pub struct Reading {
    pub tools: Vec<Definition>,
    pub resources: Vec<Listed>,
    pub prompts: Vec<Listed>,
    pub protocol: Protocol,
}

#[derive(Debug, thiserror::Error)]
pub enum Down {
    #[error(transparent)]
    Connecting(#[from] outbound::Error),
    #[error("it refused our credentials, or asks for some; check the server's upstream credentials")]
    Credentials,
    #[error("its catalog is read with one person's connection; choose whose, and have them connect to agree")]
    NoReader,
    #[error("no token could be had for it: {0}")]
    Token(OauthError),
    #[error("it has not been read yet")]
    NotRead,
    #[error("it did not answer as an MCP server; check the path, which usually ends in /mcp ({0})")]
    Protocol(String),
}

/// `None` for a direct server, which we never connect to.
pub async fn read(
    platform: &Platform,
    tenant: &Arc<TenantView>,
    server: &Server,
) -> Result<Option<Result<Reading, Down>>, Fault> {
    let Some(url) = &server.spec.upstream_url else { return Ok(None) };
    let _share = platform.readers.take(tenant.id()).await;
    let Upstream { mut headers, mut secrets, .. } = Upstream::of(&tenant.key, server)?;
    let auth = &server.spec.upstream_auth;
    let claims = json!({"sub": "mcpward:catalog", "scope": ""});
    headers.insert(upstream::IDENTITY, upstream::sign_identity(tenant, server, claims, platform.now())?);
    let user = auth.catalog_user_id.filter(|_| auth.is_per_user() && server.reader_agreed);
    if user.is_some() || auth.kind == UpstreamAuthKind::ClientCredentials {
        match connections::credential(platform, tenant, server, user, None).await {
            Ok(Credential { header: (name, value), .. }) => {
                secrets.add(value.to_str().unwrap_or_default());
                headers.insert(name, value);
            }
            Err(NoCredential::NotConnected) => return Ok(Some(Err(Down::NoReader))),
            Err(NoCredential::Upstream(trouble)) => return Ok(Some(Err(Down::Token(trouble)))),
            Err(NoCredential::Fault(fault)) => return Err(fault),
        }
    }
    Ok(Some(
        match tokio::time::timeout(TIMEOUT, Box::pin(ask(&tenant.guard, url, &headers, &secrets))).await {
            Ok(Err(Down::Credentials)) if auth.is_per_user() && user.is_none() => Err(Down::NoReader),
            Ok(reading) => reading,
            Err(_) => Err(outbound::Error::Timeout.into()),
        },
    ))
}

async fn ask(guard: &Guard, url: &str, headers: &HeaderMap, secrets: &Secrets) -> Result<Reading, Down> {
    // A plain connection first, for a reason in our own words when there is nothing to talk to.
    guard.connect(&guard.check(url)?).await?;
    // An upstream's error may quote what it was sent.
    let protocol = |error: &dyn ToString| {
        let text = error.to_string();
        // rmcp names its transport's Rust type in brackets, ahead of the cause.
        let cause = one_line(text.split_once("] error: ").map_or(&text, |(_, cause)| cause), 3000);
        Down::Protocol(one_line(&secrets.hide_traces(&cause), 300))
    };
    let session = match connect(guard, url, headers).await? {
        Ok(session) => session,
        Err(error)
            if error.auth_challenge().is_some()
                || ["HTTP 401", "HTTP 403"].iter().any(|status| error.to_string().contains(status)) =>
        {
            return Err(Down::Credentials);
        }
        Err(error) => return Err(protocol(&error)),
    };

    // Some servers declare too little, and some too much, so each list is asked for and only
    // a declared tool list has to arrive.
    let declares_tools = session.peer_info().is_none_or(|info| info.capabilities.tools.is_some());
    let tools = match session.list_all_tools_with_max_pages(MOST_PAGES).await {
        Ok(tools) => tools.items,
        Err(error) if declares_tools => return Err(protocol(&error)),
        Err(_) => Vec::new(),
    };
    let listed = |name: &str, uri: Option<&str>, description: Option<&str>| Listed {
        name: one_line(&secrets.hide(name), 200),
        uri: uri.map(|uri| one_line(&secrets.hide(uri), 500)),
        description: description.map(|text| one_line(&secrets.hide(text), 500)),
    };
    let resources =
        briefly(session.list_all_resources_with_max_pages(MOST_PAGES)).await.map(|list| list.items);
    let prompts = briefly(session.list_all_prompts_with_max_pages(MOST_PAGES)).await.map(|list| list.items);
    let declared = session.peer_info().map(|info| json!(info.capabilities)).unwrap_or_default();
    let tasks =
        declared["tasks"].is_object() || declared["extensions"]["io.modelcontextprotocol/tasks"].is_object();
    briefly(session.cancel()).await;
    let definition = |tool| {
        let mut tool = serde_json::to_value(tool).ok()?;
        Definition::hide_in_prose(tool.as_object_mut()?, secrets);
        Definition::of(&tool)
    };
    Ok(Reading {
        protocol: Protocol { tasks },
        tools: tools.iter().filter_map(definition).collect(),
        resources: resources
            .iter()
            .flatten()
            .take(MOST_LISTED)
            .map(|item| listed(&item.name, Some(&item.uri), item.description.as_deref()))
            .collect(),
        prompts: prompts
            .iter()
            .flatten()
            .take(MOST_LISTED)
            .map(|item| listed(&item.name, None, item.description.as_deref()))
            .collect(),
    })
}

/// For steps whose failure should not cost us the tool list.
async fn briefly<T, E>(step: impl Future<Output = Result<T, E>>) -> Option<T> {
    tokio::time::timeout(TIMEOUT / 5, step).await.ok()?.ok()
}

type Session = RunningService<RoleClient, ClientConfig>;

/// Tries the handshake that most servers know, then the newest revision, then HTTP+SSE.
async fn connect(
    guard: &Guard,
    url: &str,
    headers: &HeaderMap,
) -> Result<Result<Session, ClientInitializeError>, outbound::Error> {
    let client = guard.client_for(url)?;
    let us = || {
        let mut config = ClientConfig::default();
        config.client_info = Implementation::new("mcpward", env!("CARGO_PKG_VERSION"));
        config.protocol_version = ProtocolVersion::LATEST_WITH_INITIALIZE;
        config
    };
    let streamable = || {
        let config = StreamableHttpClientTransportConfig::with_uri(url)
            .custom_headers(headers.iter().map(|(name, value)| (name.clone(), value.clone())).collect())
            .max_json_response_size(LARGEST_PAGE)
            .max_sse_event_size(LARGEST_PAGE);
        StreamableHttpClientTransport::with_client(client.clone(), config)
    };
    let first_error = match us().serve(streamable()).await {
        Ok(session) => return Ok(Ok(session)),
        Err(error) => error,
    };
    let newest = ClientLifecycleMode::Discover { preferred_versions: vec![ProtocolVersion::LATEST] };
    if let Ok(session) = us().serve_with_lifecycle(streamable(), newest).await {
        return Ok(Ok(session));
    }
    Ok(match http_sse::open(client.clone(), url, headers.clone()).await {
        Some(transport) => us().serve(transport).await,
        None => Err(first_error),
    })
}
