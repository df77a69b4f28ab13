//! The apps that people have connected.

use mcpward_domain::{
    Change, Client, ClientId, Grant, GrantId, Mgmt, Name, Scopes, Settings, SignInMethod, Subject, Timestamp,
    UserId,
};
use mcpward_platform::TenantView;
use mcpward_store::{Page, SignInPolicy, TenantStore};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::context::find;
use crate::{Ctx, Error, Filter, List, Paging, Result};

#[derive(Debug, Clone, Serialize, ToSchema)]
#[schema(as = Grant)]
pub struct GrantInfo {
    pub id: GrantId,
    pub user_id: UserId,
    pub client_id: ClientId,
    pub client_name: Name,
    pub resources: Vec<String>,
    pub scopes: Scopes,
    pub signed_in_with: SignInMethod,
    pub created_at: Timestamp,
    /// When tokens were last issued.
    pub last_used_at: Option<Timestamp>,
    pub expires_at: Timestamp,
}

#[derive(Debug, Default, Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
pub struct GrantFilter {
    pub user_id: Option<UserId>,
    pub client_id: Option<ClientId>,
    /// True: only those from a sign-in that `require_two_step` or `require_company_sign_in` would now refuse.
    pub weak_sign_in: Option<bool>,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct RevokedGrants {
    pub revoked: u64,
    /// Owners' grants, which only an owner revokes.
    pub left: u64,
}

pub fn info(tenant: &TenantView, grant: &Grant, client: &Client) -> GrantInfo {
    GrantInfo {
        id: grant.id,
        user_id: grant.user_id,
        client_id: grant.client_id,
        client_name: client.metadata.name.clone(),
        resources: grant.audiences.iter().filter_map(|audience| tenant.resource(*audience)).collect(),
        scopes: grant.scopes.clone(),
        signed_in_with: grant.signed_in_with,
        created_at: grant.created_at,
        last_used_at: grant.last_used_at,
        expires_at: grant.expires_at,
    }
}

/// A grant may span servers, so a bound token sees none.
fn require(ctx: &Ctx, needed: Mgmt) -> Result<()> {
    if ctx.is_browser() { Ok(()) } else { ctx.require(needed) }
}

/// Those that still work. Admins see everyone's; others see their own.
pub async fn list(ctx: &Ctx, Filter(filter): Filter<GrantFilter>, paging: Paging) -> Result<List<GrantInfo>> {
    require(ctx, Mgmt::Read)?;
    let user = match ctx.own_unless_admin(filter.user_id.map(Subject::User))? {
        Some(Subject::Client(_)) => return Ok(List::empty()),
        subject => subject.and_then(Subject::user),
    };
    let weak = from_weak_sign_ins(ctx.tenant.settings(), ctx.now());
    let below = weak.below.filter(|_| filter.weak_sign_in == Some(true));
    let filter = mcpward_store::GrantFilter { user, client: filter.client_id, below, ..weak };
    let Page { items, next } = ctx.store().grants(filter, paging.request()?).await?;
    let clients: Vec<Client> = ctx.store().get_many(items.iter().map(|grant| grant.client_id)).await?;
    let shown = |grant: &Grant| {
        Some(info(&ctx.tenant, grant, clients.iter().find(|client| client.id == grant.client_id)?))
    };
    Ok(Page { items: items.iter().filter_map(shown).collect(), next }.into())
}

pub async fn get(ctx: &Ctx, id: GrantId) -> Result<GrantInfo> {
    require(ctx, Mgmt::Read)?;
    visible(ctx, ctx.store(), id).await
}

pub async fn revoke(ctx: &Ctx, id: GrantId) -> Result<()> {
    require(ctx, Mgmt::Write)?;
    let mut tx = ctx.begin().await?;
    let before = visible(ctx, &tx, id).await?;
    ctx.require_rank_over(&tx, before.user_id).await?;
    ctx.check_version(&before)?;
    tx.revoke_grant(id).await?;
    Ok(tx.commit(Change::new("grant.revoked", id).before(&before)).await?)
}

/// A stricter setting reaches browser sessions at once, and grants only when an admin says so.
pub(crate) fn from_weak_sign_ins(settings: &Settings, now: Timestamp) -> mcpward_store::GrantFilter {
    let policy =
        SignInPolicy { two_step: settings.require_two_step, company: settings.require_company_sign_in };
    mcpward_store::GrantFilter { live_at: Some(now), below: Some(policy), ..Default::default() }
}

pub async fn count_weak(ctx: &Ctx) -> Result<u64> {
    ctx.require(Mgmt::Admin)?;
    Ok(ctx.store().count_grants(from_weak_sign_ins(ctx.tenant.settings(), ctx.now())).await?)
}

pub async fn revoke_weak(ctx: &Ctx) -> Result<RevokedGrants> {
    ctx.require(Mgmt::Admin)?;
    let mut tx = ctx.begin().await?;
    let weak = from_weak_sign_ins(&tx.tenant().settings, tx.now());
    let revoked =
        tx.revoke_grants(mcpward_store::GrantFilter { spares_owners: !ctx.is_owner(), ..weak }).await?;
    let outcome = RevokedGrants { revoked, left: tx.count_grants(weak).await? };
    tx.commit(Change::untargeted("grant.weak_sign_ins_revoked").after(&outcome)).await?;
    Ok(outcome)
}

async fn visible(ctx: &Ctx, store: &TenantStore, id: GrantId) -> Result<GrantInfo> {
    let theirs = |grant: &Grant| Subject::User(grant.user_id) == ctx.caller.subject() || ctx.may(Mgmt::Admin);
    let grant = store
        .get::<Grant>(id)
        .await?
        .filter(|grant| grant.is_live(ctx.now()) && theirs(grant))
        .ok_or(Error::NotFound("grant"))?;
    Ok(info(&ctx.tenant, &grant, &find(store, grant.client_id, "grant").await?))
}
