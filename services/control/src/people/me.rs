//! Who the caller is.

use mcpward_domain::{ClientId, Email, Mgmt, Role, Scopes, ServerId, Slug, Timestamp, TokenId, UserId};
use serde::Serialize;
use utoipa::ToSchema;

use crate::{Ctx, Result};

#[derive(Debug, Serialize, ToSchema)]
pub struct Me {
    pub tenant: Slug,
    #[schema(example = "https://mcp.example.com/t/acme")]
    pub issuer: String,
    pub user_id: Option<UserId>,
    pub email: Option<Email>,
    pub role: Option<Role>,
    pub client_id: Option<ClientId>,
    pub token_id: Option<TokenId>,
    /// As the token has them.
    pub scopes: Scopes,
    /// What they come to, given what the token's owner may do now.
    pub management_scope: Option<Mgmt>,
    pub mcp_server_id: Option<ServerId>,
    pub expires_at: Option<Timestamp>,
}

pub async fn get(ctx: &Ctx) -> Result<Me> {
    let mcp_server_id = ctx.require_for_own(Mgmt::Read)?;
    let principal = ctx.caller.principal();
    Ok(Me {
        tenant: ctx.tenant.tenant.slug.clone(),
        issuer: ctx.tenant.issuer.clone(),
        user_id: principal.user().map(|user| user.id),
        email: principal.user().map(|user| user.email.clone()),
        role: principal.user().map(|user| user.role),
        client_id: principal.client().map(|client| client.id),
        token_id: ctx.caller.pat.as_ref().map(|pat| pat.id),
        scopes: ctx.caller.limits.scopes.clone(),
        management_scope: ctx.mgmt(),
        mcp_server_id,
        expires_at: ctx.caller.expires_at,
    })
}
