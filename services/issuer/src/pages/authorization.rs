//! Checking an authorization request (RFC 6749 §4.1.1), and answering its client.

use std::sync::Arc;
use std::time::Duration;

use actix_web::HttpResponse;
use mcpward_domain::{Challenge, Client, GrantType, Scopes, one_line, redirect};
use mcpward_platform::web::Params;
use mcpward_platform::web::pages::see_other;

use super::consent::Ask;
use crate::endpoint::{Issuer, refuse_conflicts, required};
use crate::error::Cause;
use crate::{clients, resources};

const LONGEST_STATE: usize = 8192;
const LONGEST_NONCE: usize = 1024;

/// A client and a redirect URI that is its own. Until there is one, nothing is redirected anywhere
/// (RFC 6749 §4.1.2.1).
pub struct Callback {
    pub client: Arc<Client>,
    pub redirect_uri: String,
    state: Option<String>,
}

pub struct Request {
    pub ask: Ask,
    pub challenge: Option<Challenge>,
    pub nonce: Option<String>,
    pub prompt: Prompt,
    pub max_age: Option<Duration>,
}

/// OpenID Connect Core §3.1.2.1
#[derive(Default)]
pub struct Prompt {
    pub none: bool,
    pub login: bool,
    pub consent: bool,
}

impl Callback {
    pub async fn verify(issuer: &Issuer, params: &Params) -> Result<Self, Cause> {
        if let Some(name) = ["client_id", "redirect_uri"].into_iter().find(|name| params.conflicts(name)) {
            return Err(Cause::Conflicting(name));
        }
        let client = clients::current(issuer, required(params, "client_id")?).await?;
        let registered = &client.metadata.redirect_uris;
        let redirect_uri = match params.get("redirect_uri") {
            Some(asked) if registered.iter().any(|uri| redirect::matches(uri, asked)) => asked.to_owned(),
            Some(asked) => {
                return Err(Cause::RedirectUri {
                    asked: one_line(asked, 200),
                    registered: one_line(&registered.join(", "), 600),
                });
            }
            // RFC 6749 §3.1.2.3: it may be left out when there is only one.
            None => registered
                .first()
                .filter(|first| redirect::with_twins(vec![(*first).clone()]) == *registered)
                .ok_or(Cause::Missing("redirect_uri"))?
                .clone(),
        };
        if params.get("state").is_some_and(|state| state.len() > LONGEST_STATE) {
            return Err(Cause::Malformed("state is longer than 8,192 bytes"));
        }
        Ok(Self { client, redirect_uri, state: params.get("state").map(str::to_owned) })
    }

    /// Nobody here has ever approved this client, and its redirect leads off the user's machine.
    pub fn is_stranger(&self) -> bool {
        self.client.is_unproven() && redirect::classify(&self.redirect_uri) != Ok(redirect::Target::Loopback)
    }

    /// RFC 9207: `iss` goes on every answer, errors too.
    pub fn answer(&self, issuer: &Issuer, outcome: Params) -> HttpResponse {
        let params =
            outcome.with("state", self.state.clone().unwrap_or_default()).with("iss", &issuer.tenant.issuer);
        see_other(params.onto(&self.redirect_uri))
    }

    pub fn refuse(&self, issuer: &Issuer, cause: &Cause) -> HttpResponse {
        issuer.note(cause);
        // The client was not approved, so it learns neither who the user is nor why.
        let description = if matches!(cause, Cause::NoAccess { .. }) {
            "the user may not use this server".into()
        } else {
            cause.description()
        };
        self.answer(
            issuer,
            Params::default().with("error", cause.code()).with("error_description", description),
        )
    }
}

impl Request {
    pub fn check(issuer: &Issuer, callback: &Callback, params: &Params) -> Result<Self, Cause> {
        let client = &callback.client;
        refuse_conflicts(params)?;
        match (params.get("request"), params.get("request_uri"), required(params, "response_type")) {
            (Some(_), ..) => return Err(Cause::RequestObject),
            (_, Some(_), _) => return Err(Cause::RequestUri),
            (.., Ok("code")) => {}
            (.., other) => return Err(other.err().unwrap_or(Cause::ResponseType)),
        }
        if params.get("response_mode").is_some_and(|mode| mode != "query") {
            return Err(Cause::Malformed("the only response_mode is query"));
        }
        if !client.may_use(GrantType::AuthorizationCode) {
            return Err(Cause::GrantTypeNotAllowed);
        }
        // RFC 7636 §4.3: a challenge without a method is `plain`, which is always refused.
        let challenge = match (params.get("code_challenge"), params.get("code_challenge_method")) {
            (Some(challenge), Some("S256")) => Some(Challenge::parse(challenge).ok_or(Cause::PkceRequired)?),
            (None, None) if client.policy.pkce_waived => None,
            _ => return Err(Cause::PkceRequired),
        };
        if params.get("nonce").is_some_and(|nonce| nonce.len() > LONGEST_NONCE) {
            return Err(Cause::Malformed("nonce is longer than 1,024 bytes"));
        }
        let max_age = params
            .get("max_age")
            .map(str::parse)
            .transpose()
            .map_err(|_| Cause::Malformed("max_age must be a number of seconds"))?;
        let scopes = Scopes::parse(params.get("scope").unwrap_or_default());
        Ok(Self {
            prompt: Prompt::parse(params.get("prompt").unwrap_or_default())?,
            ask: Ask {
                audiences: resources::for_authorization(issuer, client, params, &scopes)?,
                client: client.clone(),
                scopes,
            },
            challenge,
            nonce: params.get("nonce").map(str::to_owned),
            max_age: max_age.map(Duration::from_secs),
        })
    }
}

impl Prompt {
    fn parse(text: &str) -> Result<Self, Cause> {
        let has = |word| text.split_whitespace().any(|given| given == word);
        if has("none") && text.split_whitespace().count() > 1 {
            return Err(Cause::Malformed("prompt=none cannot be combined with other values"));
        }
        Ok(Self { none: has("none"), login: has("login") || has("select_account"), consent: has("consent") })
    }
}
