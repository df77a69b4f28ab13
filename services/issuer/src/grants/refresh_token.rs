//! RFC 6749 §6, with rotation, a grace period and reuse detection (RFC 9700 §4.14.2).

use actix_web::HttpResponse;
use mcpward_domain::secret::Secret;
use mcpward_domain::{Client, Grant, Mgmt, RefreshToken, Scopes, ServerSpec, seconds};
use mcpward_platform::TenantView;
use mcpward_platform::web::Params;
use mcpward_store::Refreshable;

use super::revoke_for_replay;
use crate::endpoint::{Issuer, required};
use crate::error::Cause;
use crate::tokens::Checked;

const WHAT: &str = "refresh token";
/// How many rotations behind a token in its grace period may be.
const MOST_ROTATIONS_BEHIND: usize = 1000;

pub async fn grant(issuer: &Issuer, client: &Client, form: &Params) -> Result<HttpResponse, Cause> {
    let tenant = &issuer.tenant;
    if !tenant.settings().refresh_tokens {
        return Err(Cause::RefreshOff);
    }
    let presented = Secret::from(required(form, "refresh_token")?.to_owned());
    // RFC 6749 §6: another client's token is as good as unknown.
    let find = async || {
        let found = tenant.store.refreshable(presented.hash()).await?;
        found.filter(|found| found.grant.client_id == client.id).ok_or(Cause::UnknownGrant(WHAT))
    };
    let Refreshable { token, grant, person } = find().await?;

    if is_past_grace(issuer, &token) {
        return revoke_for_replay(issuer, client, &grant, WHAT).await;
    }
    if token.used_at.is_none() && issuer.now >= token.expires_at {
        return Err(Cause::Expired(WHAT));
    }
    if tenant.settings().is_sign_in_too_old(grant.signed_in_at, issuer.now) {
        return Err(Cause::Expired("sign-in behind this grant"));
    }
    let checked = Checked::new(issuer, client, &grant, person, form, &asked_scopes(tenant, &grant, form)?)?;

    if token.used_at.is_none() {
        let successor = presented.successor(tenant.id(), &tenant.key);
        let next = checked.stored(&successor);
        if tenant.store.rotate_refresh_token(token.hash, &next, checked.ends(Some(&next))).await? {
            return checked.issue(Some(successor), None);
        }
        // Another request got there first, or the grant has just been revoked.
        let Refreshable { token, grant, .. } = find().await?;
        if token.used_at.is_none() || grant.revoked_at.is_some() {
            return Err(Cause::Revoked);
        }
        if is_past_grace(issuer, &token) {
            return revoke_for_replay(issuer, client, &grant, WHAT).await;
        }
    }
    checked.issue(Some(current_token(issuer, &grant, presented).await?), None)
}

/// The period runs from the first use, and later uses do not extend it.
fn is_past_grace(issuer: &Issuer, token: &RefreshToken) -> bool {
    token.used_at.is_some_and(|used| {
        issuer.platform.now().since(used) >= seconds(issuer.tenant.settings().refresh_grace_seconds)
    })
}

/// The family's one unused token, derived forward from an earlier one.
async fn current_token(issuer: &Issuer, grant: &Grant, earlier: Secret) -> Result<Secret, Cause> {
    let tenant = &issuer.tenant;
    let current = tenant.store.current_refresh_token(grant.id).await?.ok_or(Cause::Expired(WHAT))?;
    let family =
        std::iter::successors(Some(earlier), |token| Some(token.successor(tenant.id(), &tenant.key)));
    family.take(MOST_ROTATIONS_BEHIND).find(|token| token.hash() == current.hash).ok_or(Cause::Expired(WHAT))
}

/// What was asked for and the grant covers. Clients add scopes such as `offline_access` here.
fn asked_scopes(tenant: &TenantView, grant: &Grant, form: &Params) -> Result<Scopes, Cause> {
    let asked = Scopes::parse(form.get("scope").unwrap_or_default());
    let specs: Vec<_> = grant
        .audiences
        .iter()
        .filter_map(|audience| Some(tenant.server(audience.server()?)?.spec()))
        .collect();
    let covered = |scope: &&str| {
        let by_level = |spec: &&ServerSpec| {
            spec.level_of(scope).is_some_and(|level| Some(level) <= spec.highest_level(&grant.scopes))
        };
        grant.scopes.contains(scope)
            || specs.iter().any(by_level)
            || Mgmt::of(scope).is_some_and(|level| Some(level) <= grant.scopes.mgmt())
    };
    let left: Scopes = asked.iter().filter(covered).collect();
    if left.is_empty() && !asked.is_empty() { Err(Cause::NoScope) } else { Ok(left) }
}
