//! GitHub, which has plain OAuth and an API in place of OpenID Connect.

use mcpward_domain::secret::Secret;
use mcpward_domain::{AuthMethod, Email, Name, Provider};
use mcpward_platform::web::Params;
use mcpward_platform::{TenantView, outbound};
use serde_json::{Value, json};

use super::{Attempt, OauthError, Profile, Verified, client_secret, redirect_uri};
use mcpward_upstream::oauth::{TokenEndpoint, get_with};

const TEAMS_PER_PAGE: usize = 100;
const MOST_TEAM_PAGES: usize = 10;

fn site(provider: &Provider) -> &str {
    provider.spec.issuer().trim_end_matches('/')
}

fn needs_teams(provider: &Provider) -> bool {
    !provider.spec.group_mappings.is_empty() || provider.spec.github_organization.is_some()
}

pub fn authorization_url(provider: &Provider, request: Params) -> String {
    let scope = if needs_teams(provider) { "user:email read:org" } else { "user:email" };
    request.with("scope", scope).onto(&format!("{}/login/oauth/authorize", site(provider)))
}

struct Api<'a> {
    tenant: &'a TenantView,
    root: String,
    token: Secret,
}

impl Api<'_> {
    async fn get(&self, path: &str) -> Result<Value, OauthError> {
        get_with(&self.tenant.guard, "GitHub's API", &format!("{}{path}", self.root), &self.token).await
    }

    /// Each as `organization/team`.
    async fn teams(&self) -> Result<Vec<String>, OauthError> {
        let mut teams = Vec::new();
        for page in 1..=MOST_TEAM_PAGES {
            let found = self.get(&format!("/user/teams?per_page={TEAMS_PER_PAGE}&page={page}")).await?;
            let found = found.as_array().map_or(&[][..], Vec::as_slice);
            teams.extend(found.iter().filter_map(|team| {
                Some(
                    format!("{}/{}", team["organization"]["login"].as_str()?, team["slug"].as_str()?)
                        .to_lowercase(),
                )
            }));
            if found.len() < TEAMS_PER_PAGE {
                return Ok(teams);
            }
        }
        Err(OauthError::answer("this person is in more than 1,000 teams"))
    }
}

pub async fn profile(
    tenant: &TenantView,
    provider: &Provider,
    attempt: &Attempt,
    callback: &Params,
) -> Result<Profile, OauthError> {
    let (spec, site) = (&provider.spec, site(provider));
    let exchange =
        attempt.exchange(callback, &format!("{site}/login/oauth"), false, &redirect_uri(tenant))?;
    let (url, secret) = (format!("{site}/login/oauth/access_token"), client_secret(tenant, provider)?);
    let endpoint = TokenEndpoint {
        guard: &tenant.guard,
        url: &url,
        client_id: &spec.client_id,
        secret,
        method: AuthMethod::ClientSecretPost,
        wants_id_twice: false,
    };
    let root = if site == "https://github.com" {
        "https://api.github.com".to_owned()
    } else {
        format!("{site}/api/v3")
    };
    let api = Api { tenant, root, token: endpoint.ask(exchange).await?.access_token };

    if let Some(organization) = &spec.github_organization {
        let is_member = match api.get(&format!("/user/memberships/orgs/{organization}")).await {
            Err(OauthError::Reaching(_, outbound::Error::Status(status)))
                if matches!(status.as_u16(), 403 | 404) =>
            {
                false
            }
            membership => membership?["state"] == "active",
        };
        if !is_member {
            return Err(OauthError::answer(format!(
                "this account is not a member of {organization}, or {organization} has not approved the app"
            )));
        }
    }
    // The numeric id, since a login can be given up and taken by someone else.
    let user = api.get("/user").await?;
    let subject =
        user["id"].as_u64().ok_or_else(|| OauthError::answer("GitHub sent no user id"))?.to_string();

    // A work address is often not the primary one.
    let emails = api.get("/user/emails").await?;
    let verified = emails.as_array().into_iter().flatten().filter(|entry| entry["verified"] == true);
    let candidates = verified.filter_map(|entry| {
        Some((
            entry["email"].as_str().filter(|email| email.is_ascii())?.parse::<Email>().ok()?,
            entry["primary"] == true,
        ))
    });
    let email = candidates
        .max_by_key(|(email, primary)| (spec.allows_domain_of(email), *primary))
        .map(|(email, _)| email);
    let groups = if needs_teams(provider) { api.teams().await? } else { Vec::new() };
    Ok(Profile {
        claims: json!({"id": user["id"], "login": user["login"], "name": user["name"], "email": email, "teams": groups}),
        subject,
        email,
        verified: Verified::Yes,
        name: user["name"].as_str().map(Name::tidy),
        groups: Some(groups),
    })
}
