//! An organization's settings.

use mcpward_domain::secret::{Kind, Secret};
use mcpward_domain::{Change, Mgmt, Server, Settings, Tenant};
use serde::Serialize;
use utoipa::ToSchema;

use crate::tokens::grants;
use crate::{Ctx, Error, Patch, Result};

#[derive(Debug, Serialize, ToSchema)]
pub struct RegistrationToken {
    /// Clients send it as a bearer token when they register.
    pub token: Secret,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct SavedSettings {
    #[serde(flatten)]
    pub settings: Settings,
    /// What this change leaves to be done.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub notices: Vec<String>,
}

pub async fn get(ctx: &Ctx) -> Result<Settings> {
    ctx.require(Mgmt::Admin)?;
    Ok(ctx.tenant.settings().clone())
}

pub async fn update(ctx: &Ctx, mut patch: Patch<Settings>) -> Result<SavedSettings> {
    ctx.require(Mgmt::Admin)?;
    // A script may send back what it was answered.
    patch.take::<Vec<String>>("notices")?;
    let mut tx = ctx.begin().await?;
    let before = tx.tenant().clone();
    ctx.check_version(&before.settings)?;
    let settings = patch.apply(&before.settings)?;
    settings.validate()?;
    crate::people::providers::keep_a_way_in(&tx, &settings).await?;
    if let Some(id) = settings.default_server_id {
        tx.get::<Server>(id).await?.ok_or_else(|| {
            Error::invalid("default_server_id", "is not one of this organization's servers")
        })?;
    }
    let mut notices = Vec::new();
    if settings.require_two_step & !before.settings.require_two_step
        || settings.require_company_sign_in & !before.settings.require_company_sign_in
    {
        let weak = tx.count_grants(grants::from_weak_sign_ins(&settings, tx.now())).await?;
        notices.extend((weak > 0).then(|| format!(
        "Grants from a password sign-in that would now be refused go on working. There are {weak}; POST /grants/revoke-weak-sign-ins ends them."
    )));
    }
    tx.update_tenant(Tenant { settings: settings.clone(), ..before.clone() }).await?;
    tx.commit(Change::new("settings.updated", before.id).before(&before.settings).after(&settings)).await?;
    Ok(SavedSettings { settings, notices })
}

/// Replaces the token that registration needs while it is set to `token`.
pub async fn replace_registration_token(ctx: &Ctx) -> Result<RegistrationToken> {
    ctx.require(Mgmt::Admin)?;
    let token = Secret::generate(Kind::InitialAccessToken);
    let mut tx = ctx.begin().await?;
    tx.update_tenant(Tenant { registration_token: Some(token.hash()), ..tx.tenant().clone() }).await?;
    tx.commit(Change::new("settings.registration_token_replaced", ctx.tenant.id())).await?;
    Ok(RegistrationToken { token })
}
