//! mcpward as an OAuth client, of identity providers and of upstreams' authorization servers.

use base64::Engine;
use http::Method;
use mcpward_domain::crypto::{base64url, random};
use mcpward_domain::redaction::Secrets;
use mcpward_domain::secret::{Hash, Secret};
use mcpward_domain::{AuthMethod, one_line, urls};
use mcpward_platform::outbound::{self, Guard};
use mcpward_platform::web::Params;
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub const LARGEST_ANSWER: usize = 256 * 1024;

/// What went wrong at another party, in words for a person.
#[derive(Debug, thiserror::Error)]
pub enum OauthError {
    #[error("{0} could not be used: {1}")]
    Reaching(&'static str, outbound::Error),
    /// An OAuth error code. Its description is left out, as some servers quote what they were sent.
    #[error("the token endpoint answered `{0}`")]
    Refused(String),
    #[error("{0}")]
    Answer(String),
}

impl OauthError {
    pub fn answer(problem: impl ToString) -> Self {
        Self::Answer(one_line(&problem.to_string(), 400))
    }

    pub fn without(self, secrets: &Secrets) -> Self {
        if let Self::Answer(problem) = self {
            Self::Answer(secrets.hide(&problem).into_owned())
        } else {
            self
        }
    }
}

/// The secrets of one authorization request, kept until its callback.
#[derive(Serialize, Deserialize)]
pub struct Attempt {
    verifier: Secret,
    pub nonce: String,
}

impl Default for Attempt {
    fn default() -> Self {
        Self { verifier: base64url(random::<32>()).into(), nonce: base64url(random::<16>()) }
    }
}

impl Attempt {
    pub fn request(&self, client_id: &str, redirect_uri: &str, state: &Secret) -> Params {
        Params::default()
            .with("response_type", "code")
            .with("client_id", client_id)
            .with("redirect_uri", redirect_uri)
            .with("state", state.expose())
            .with("code_challenge", base64url(Hash::of(self.verifier.expose()).0))
            .with("code_challenge_method", "S256")
    }

    /// Reads a callback's query. With `iss` (RFC 9207), a code from another issuer is not sent to this one.
    pub fn exchange(
        &self,
        callback: &Params,
        issuer: &str,
        sends_iss: bool,
        redirect_uri: &str,
    ) -> Result<Params, OauthError> {
        if callback.get("iss").map_or(sends_iss, |iss| iss != issuer) {
            return Err(OauthError::answer("the answer is not from the issuer that was asked"));
        }
        if let Some(error) = callback.get("error") {
            return Err(OauthError::answer(
                format!("it answered `{error}` {}", callback.get("error_description").unwrap_or_default())
                    .trim_end(),
            ));
        }
        let code = callback.get("code").ok_or_else(|| OauthError::answer("the answer has no code"))?;
        let form = Params::default().with("grant_type", "authorization_code").with("code", code);
        Ok(form.with("redirect_uri", redirect_uri).with("code_verifier", self.verifier.expose()))
    }
}

/// An authorization server's metadata (RFC 8414), as far as a client needs it.
#[derive(Debug, Deserialize)]
pub struct Metadata {
    pub issuer: String,
    pub authorization_endpoint: Option<String>,
    pub token_endpoint: Option<String>,
    pub registration_endpoint: Option<String>,
    pub userinfo_endpoint: Option<String>,
    pub jwks_uri: Option<String>,
    token_endpoint_auth_methods_supported: Option<Vec<String>>,
    authorization_response_iss_parameter_supported: Option<bool>,
}

impl Metadata {
    /// Tries the well-known addresses in turn. RFC 8414 §3.3: the document must name the issuer that was asked.
    pub async fn discover(guard: &Guard, issuer: &str, addresses: &[String]) -> Result<Self, OauthError> {
        let mut trouble = OauthError::answer("there is nowhere to look for its metadata");
        for address in addresses {
            let document = match guard.get_json(address, LARGEST_ANSWER).await {
                Ok((document, _)) => document,
                Err(error) => {
                    trouble = OauthError::Reaching("its discovery document", error);
                    continue;
                }
            };
            let metadata: Self = serde_json::from_value(document).map_err(|error| {
                OauthError::answer(format!("its discovery document is malformed: {error}"))
            })?;
            if metadata.issuer.trim_end_matches('/') != issuer.trim_end_matches('/') {
                return Err(OauthError::answer(format!(
                    "its discovery document names another issuer, {}",
                    metadata.issuer
                )));
            }
            let Self {
                authorization_endpoint,
                token_endpoint,
                registration_endpoint,
                userinfo_endpoint,
                jwks_uri,
                ..
            } = &metadata;
            // An issuer on a private network may be plain http, and then so may its own endpoints.
            let is_safe = |url: &String| urls::is_secure(url) || urls::same_origin(url, issuer);
            if ![authorization_endpoint, token_endpoint, registration_endpoint, userinfo_endpoint, jwks_uri]
                .into_iter()
                .flatten()
                .all(is_safe)
            {
                return Err(OauthError::answer("its discovery document names an endpoint that is not https"));
            }
            return Ok(metadata);
        }
        Err(trouble)
    }

    pub fn sends_iss(&self) -> bool {
        self.authorization_response_iss_parameter_supported == Some(true)
    }

    pub fn offers(&self, method: &str) -> bool {
        self.token_endpoint_auth_methods_supported
            .as_ref()
            .map_or(method == "client_secret_basic", |methods| {
                methods.iter().any(|offered| offered == method)
            })
    }

    pub fn auth_method(&self, has_secret: bool) -> AuthMethod {
        match has_secret {
            false => AuthMethod::None,
            true if self.offers("client_secret_basic") => AuthMethod::ClientSecretBasic,
            true => AuthMethod::ClientSecretPost,
        }
    }
}

pub fn endpoint<'a>(url: &'a Option<String>, name: &str) -> Result<&'a str, OauthError> {
    url.as_deref().ok_or_else(|| OauthError::answer(format!("its discovery document has no {name}")))
}

pub struct TokenEndpoint<'a> {
    pub guard: &'a Guard,
    pub url: &'a str,
    pub client_id: &'a str,
    pub secret: Option<Secret>,
    pub method: AuthMethod,
    /// Issuers built on the Python MCP SDK need `client_id` in the body beside Basic. Okta refuses that.
    pub wants_id_twice: bool,
}

pub struct Tokens {
    pub access_token: Secret,
    pub refresh_token: Option<Secret>,
    pub id_token: Option<Secret>,
    pub expires_in: Option<u32>,
}

impl TokenEndpoint<'_> {
    pub async fn ask(&self, mut form: Params) -> Result<Tokens, OauthError> {
        let reaching = |error| OauthError::Reaching("its token endpoint", error);
        let mut request = self
            .guard
            .request(Method::POST, self.url)
            .map_err(reaching)?
            .header("accept", "application/json");
        if self.wants_id_twice || self.secret.is_none() || self.method != AuthMethod::ClientSecretBasic {
            form = form.with("client_id", self.client_id);
        }
        match (&self.secret, self.method) {
            (Some(secret), AuthMethod::ClientSecretBasic) => {
                // RFC 6749 §2.3.1
                let encode =
                    |text: &str| url::form_urlencoded::byte_serialize(text.as_bytes()).collect::<String>();
                let pair = format!("{}:{}", encode(self.client_id), encode(secret.expose()));
                request = request.header(
                    "authorization",
                    format!("Basic {}", base64::prelude::BASE64_STANDARD.encode(pair)),
                );
            }
            (Some(secret), _) => form = form.with("client_secret", secret.expose()),
            (None, _) => {}
        }
        let request = request.header("content-type", "application/x-www-form-urlencoded").body(form.encode());
        let fetched = Guard::fetch(request, LARGEST_ANSWER).await.map_err(reaching)?;

        // GitHub sends its errors with status 200, and some servers send numbers as strings.
        let answer = fetched.json().unwrap_or_default();
        let secret = |name| {
            answer[name]
                .as_str()
                .filter(|value: &&str| !value.is_empty())
                .map(|value| Secret::from(value.to_owned()))
        };
        let seconds = |value: &Value| {
            value
                .as_u64()
                .or_else(|| value.as_str()?.parse().ok())
                .map(|count| count.try_into().unwrap_or(u32::MAX))
        };
        match (secret("access_token").filter(|_| fetched.status.is_success()), answer["error"].as_str()) {
            (Some(access_token), _) => Ok(Tokens {
                access_token,
                refresh_token: secret("refresh_token"),
                id_token: secret("id_token"),
                expires_in: seconds(&answer["expires_in"]),
            }),
            (None, Some(error)) if !fetched.status.is_server_error() => {
                // Some servers put a sentence where the code belongs, and in it what they were sent.
                let mut secrets = Secrets::default();
                let sent = ["refresh_token", "code"].map(|name| form.get(name)).into_iter().flatten();
                sent.chain(self.secret.as_ref().map(Secret::expose)).for_each(|secret| secrets.add(secret));
                let is_code = error.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_');
                let error =
                    if is_code { secrets.hide(error).into_owned() } else { secrets.hide_traces(error) };
                Err(OauthError::Refused(one_line(&error, 64)))
            }
            (None, _) => Err(reaching(outbound::Error::Status(fetched.status))),
        }
    }
}

/// A GET with an access token.
pub async fn get_with(
    guard: &Guard,
    what: &'static str,
    url: &str,
    token: &Secret,
) -> Result<Value, OauthError> {
    let getting = async {
        let request =
            guard.request(Method::GET, url)?.header("accept", "application/json").bearer_auth(token.expose());
        let fetched = Guard::fetch(request, 4 * LARGEST_ANSWER).await?;
        if fetched.status.is_success() {
            fetched.json()
        } else {
            Err(outbound::Error::Status(fetched.status))
        }
    };
    getting.await.map_err(|error| OauthError::Reaching(what, error))
}
