//! Company sign-in: asking a provider who someone is, and finding the user that they are here.

mod github;
mod oidc;
mod users;

use mcpward_domain::secret::Secret;
use mcpward_domain::{Email, Name, Provider, ProviderKind};
use mcpward_platform::web::Params;
use mcpward_platform::{Platform, TenantView};
pub use oidc::verify_id_jag;
use serde_json::Value;
pub use users::{Admission, NotAdmitted, admit, link, preview};

pub use mcpward_upstream::oauth::{Attempt, OauthError};

/// What a provider says of a person.
#[derive(Debug)]
pub struct Profile {
    pub subject: String,
    pub email: Option<Email>,
    pub verified: Verified,
    pub name: Option<Name>,
    /// Absent when the provider did not speak of groups, so that nothing is to change.
    pub groups: Option<Vec<String>>,
    /// As they arrived.
    pub claims: Value,
}

/// How far a profile's email address can be relied on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Verified {
    Yes,
    /// An ID-JAG assertion that does not say: enough for a new user, not for taking up an existing one.
    Asserted,
    No,
}

pub fn redirect_uri(tenant: &TenantView) -> String {
    tenant.url("/sso/callback")
}

pub async fn authorization_url(
    tenant: &TenantView,
    provider: &Provider,
    attempt: &Attempt,
    state: &Secret,
) -> Result<String, OauthError> {
    let request = attempt.request(&provider.spec.client_id, &redirect_uri(tenant), state);
    match provider.spec.kind {
        ProviderKind::Oidc => oidc::authorization_url(tenant, provider, attempt, request).await,
        ProviderKind::Github => Ok(github::authorization_url(provider, request)),
    }
}

/// Exchanges a callback's code, and checks what comes back.
pub async fn profile(
    platform: &Platform,
    tenant: &TenantView,
    provider: &Provider,
    attempt: &Attempt,
    callback: &Params,
) -> Result<Profile, OauthError> {
    match provider.spec.kind {
        ProviderKind::Oidc => oidc::profile(platform, tenant, provider, attempt, callback).await,
        ProviderKind::Github => github::profile(tenant, provider, attempt, callback).await,
    }
}

/// As much as can be tested without a browser.
pub(crate) async fn check(tenant: &TenantView, provider: &Provider) -> Result<(), OauthError> {
    match provider.spec.kind {
        ProviderKind::Oidc => oidc::check(tenant, provider).await,
        ProviderKind::Github => provider
            .client_secret
            .as_ref()
            .map(drop)
            .ok_or_else(|| OauthError::answer("GitHub needs a client secret")),
    }
}

fn client_secret(tenant: &TenantView, provider: &Provider) -> Result<Option<Secret>, OauthError> {
    provider
        .client_secret
        .as_ref()
        .map(|sealed| tenant.key.open_text(provider.id.0, sealed))
        .transpose()
        .map_err(OauthError::answer)
}
