//! A caller's right to go on with one request. It is checked when the request arrives, and again
//! whenever the tenant changes, for as long as the answer takes.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use actix_web::HttpResponse;
use actix_web::http::header;
use mcpward_control::servers::connections::connect_url;
use mcpward_domain::access::{Action, Refusal, decide};
use mcpward_domain::{Audience, Connection, ConnectionId, Network, Scopes, Timestamp};
use mcpward_platform::Fault;
use mcpward_platform::auth::{Caller, Rejection};
use mcpward_platform::cache::limits::Limit;
use mcpward_platform::web::{bearer_token, header_text, source};
use serde_json::value::RawValue;

use crate::denial::Denial;
use crate::methods::Intent;
use crate::target::Target;

/// How often a waiting request looks at the clock.
const TICK: Duration = Duration::from_millis(500);

pub struct Pass {
    pub target: Target,
    pub caller: Arc<Caller>,
    pub address: IpAddr,
    pub intent: Intent,
    /// The person's own upstream account that the request is using.
    pub connection: Option<ConnectionId>,
    /// The time by which the token's expiry was last judged.
    checked_at: Timestamp,
    outlives_token: bool,
}

impl Pass {
    /// Everything that can be known from the headers. The body is not read until this has passed.
    pub async fn admit(target: &Target) -> Result<Self, Denial> {
        Self::check(target)
            .await
            .inspect_err(|denial| target.platform.metrics.decided(denial.outcome(), denial.reason()))
    }

    async fn check(target: &Target) -> Result<Self, Denial> {
        let (Target { platform, tenant, server, .. }, address) = (target, source().address);
        let by_address =
            Limit::per_minute("requests by address", server.spec().requests_per_minute_per_address);
        platform.limiter.hit(by_address.of_address(tenant.id(), address).at(server.id().0.as_u128())).await?;
        check_allowlists(target, address)?;

        let authenticating = async {
            let caller =
                platform.authenticate(tenant, bearer_token(target.request.headers())?, Some(address)).await?;
            check_audience(target, &caller).map(|()| caller)
        };
        let outcome = platform.while_reachable(authenticating).await?;
        if let Err(Denial::Token(_)) = outcome {
            let anonymous =
                Limit::per_minute("anonymous requests", tenant.settings().anonymous_requests_per_minute);
            platform.limiter.hit(anonymous.of_address(tenant.id(), address)).await?;
        }
        Ok(Self {
            target: target.clone(),
            caller: outcome?,
            address,
            intent: Intent::CONNECT,
            connection: None,
            checked_at: platform.now(),
            outlives_token: false,
        })
    }

    /// Refused requests count too, so that probing is no cheaper than calling.
    pub async fn count(&self, is_tool_call: bool) -> Result<(), Denial> {
        let Target { platform, tenant, server, .. } = &self.target;
        let own = server.spec().calls_per_minute;
        let calls = own.unwrap_or(tenant.settings().calls_per_minute);
        let limit = if is_tool_call {
            Limit::per_minute("tool calls", calls)
        } else {
            Limit::per_minute("other methods", calls.saturating_mul(10))
        };
        Ok(platform
            .limiter
            .hit(limit.of(tenant.id(), self.caller.budget()).at(own.map_or(0, |_| server.id().0.as_u128())))
            .await?)
    }

    pub fn allows(&self, action: Action<'_>) -> Result<(), Refusal> {
        decide(self.caller.principal(), Some(&self.caller.limits), self.target.server.guarded(), action)
            .map(drop)
    }

    /// The same whatever the token's scopes.
    pub fn may_ever(&self, action: Action<'_>) -> Result<(), Refusal> {
        decide(self.caller.principal(), None, self.target.server.guarded(), action).map(drop)
    }

    pub async fn decide(&self) -> Result<(), Denial> {
        let catalog = self.target.server.catalog(&self.target.tenant).await?;
        Ok(self.intent.actions(catalog).try_for_each(|action| self.allows(action))?)
    }

    /// From here on a revocation ends the request, and its token's expiry does not: the client
    /// would get a new token and send the call again.
    pub fn outlive_token(&mut self) {
        self.outlives_token = true;
    }

    /// Fails if the right to go on has ended.
    pub async fn catch_up(&mut self) -> Result<(), Denial> {
        let platform = &self.target.platform;
        platform.ensure_fresh().await?;
        if !self.outlives_token {
            self.checked_at = platform.now();
        }
        if !self.target.tenant.is_current() {
            platform.clone().while_reachable(Box::pin(self.reload())).await??;
        }
        self.caller.check(&self.target.tenant, self.checked_at, Some(self.address))?;
        Ok(())
    }

    /// Nothing is replaced until all is loaded, so dropping this half-way leaves the pass outdated, not wrong.
    async fn reload(&mut self) -> Result<(), Denial> {
        let old = &self.target;
        let tenant = old.platform.tenant(old.tenant.id()).await?.ok_or(Rejection::Revoked)?;
        let was = old.server.spec();
        let server = tenant.server(old.server.id()).filter(|server| {
            server.spec().upstream_url == was.upstream_url
                && server.spec().upstream_auth.kind == was.upstream_auth.kind
        });
        let mut target = old.clone();
        (target.server, target.tenant) = (server.ok_or(Denial::ServerChanged)?.clone(), tenant);
        let caller = old.platform.caller_as_of(&target.tenant, self.caller.clone(), self.checked_at).await?;

        let next = Self { target, caller, intent: self.intent.clone(), ..*self };
        check_allowlists(&next.target, next.address)?;
        check_audience(&next.target, &next.caller)?;
        next.decide().await?;
        if let Some(id) = next.connection {
            next.target
                .tenant
                .store
                .get::<Connection>(id)
                .await
                .map_err(Fault::from)?
                .ok_or_else(|| next.not_connected())?;
        }
        *self = next;
        Ok(())
    }

    pub fn not_connected(&self) -> Denial {
        Denial::NotConnected(connect_url(&self.target.tenant, self.target.server.id()))
    }

    /// Resolves when there is reason to [`Self::catch_up`].
    pub async fn is_due(&self) {
        tokio::select! {
            biased;
            () = self.target.tenant.outdated() => {}
            () = tokio::time::sleep(TICK) => {}
        }
    }

    /// Waits for `work`, unless access ends first or it takes longer than `patience`.
    pub async fn guard<T>(&mut self, patience: Duration, work: impl Future<Output = T>) -> Result<T, Denial> {
        let (mut work, began) = (std::pin::pin!(work), std::time::Instant::now());
        loop {
            let done = tokio::select! {
                biased;
                done = &mut work => Some(done),
                () = self.is_due() => None,
            };
            self.catch_up().await?;
            match done {
                Some(done) => return Ok(done),
                None if began.elapsed() >= patience => return Err(Denial::Timeout),
                None => {}
            }
        }
    }

    /// Adds the step-up challenge. It lists what was granted too, as some clients replace their
    /// scopes with it.
    pub fn refuse(&self, denial: &Denial, id: Option<&RawValue>) -> HttpResponse {
        let (mut response, spec) = (denial.answer(&self.target, id), self.target.server.spec());
        let needed = match denial {
            Denial::Refused(Refusal::InsufficientScope(level)) => spec.name_of(*level),
            Denial::LacksScope(scope) => scope,
            _ => return response,
        };
        let scopes: Scopes = self
            .caller
            .limits
            .scopes
            .iter()
            .filter_map(|scope| spec.spelling(scope))
            .chain([needed])
            .collect();
        if let Ok(challenge) =
            self.target.challenge(&format!(", error=\"insufficient_scope\", scope=\"{scopes}\"")).try_into()
        {
            response.headers_mut().insert(header::WWW_AUTHENTICATE, challenge);
        }
        response
    }
}

fn check_allowlists(target: &Target, address: IpAddr) -> Result<(), Denial> {
    let spec = target.server.spec();
    if !Network::admits(&spec.allowed_addresses, address) {
        return Err(Denial::Address);
    }
    let agent = || header_text(target.request.headers(), header::USER_AGENT).unwrap_or_default();
    let listed = spec.allowed_user_agents.is_empty()
        || spec.allowed_user_agents.iter().any(|pattern| pattern.matches(agent()));
    if listed { Ok(()) } else { Err(Denial::UserAgent) }
}

fn check_audience(target: &Target, caller: &Caller) -> Result<(), Denial> {
    if !caller.limits.is_for(Audience::Server(target.server.id())) {
        return Err(Rejection::WrongAudience.into());
    }
    if !target.server.spec().is_proxied() && caller.limits.scopes.mgmt().is_some() {
        return Err(Rejection::ManagementToken.into());
    }
    Ok(())
}
