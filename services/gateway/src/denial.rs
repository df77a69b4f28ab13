//! Every answer that the gateway gives in the upstream's place.

use actix_web::HttpResponse;
use actix_web::http::{StatusCode, header};
use mcpward_control::servers::connections::Lacking;
use mcpward_domain::Outcome;
use mcpward_domain::access::Refusal;
use mcpward_platform::auth::{AuthError, Rejection};
use mcpward_platform::cache::limits::Exceeded;
use mcpward_platform::web::body::BodyError;
use mcpward_platform::web::request_id;
use mcpward_platform::{Fault, outbound};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use crate::message::Malformed;
use crate::target::Target;

/// What MCP has a server answer to a task or a state that it does not know.
const INVALID_PARAMS: i32 = -32602;
const METHOD_NOT_FOUND: i32 = -32601;

#[derive(Debug, thiserror::Error)]
pub enum Denial {
    #[error(transparent)]
    Token(#[from] Rejection),
    #[error("requests from this web origin are not allowed")]
    Origin,
    #[error("this server does not accept requests from this address")]
    Address,
    #[error("this server does not accept requests from this User-Agent")]
    UserAgent,
    #[error(transparent)]
    Throttled(#[from] Exceeded),
    #[error("too many requests and streams are open at once")]
    TooManyOpen,
    #[error("the endpoint takes POST, GET and DELETE")]
    Method,
    #[error("the body must be sent as Content-Type: application/json, in UTF-8")]
    MediaType,
    #[error(transparent)]
    Body(#[from] BodyError),
    #[error(transparent)]
    Malformed(#[from] Malformed),
    #[error("the session is unknown or has ended; start a new one")]
    Session,
    #[error("there is no such task of yours")]
    UnknownTask,
    #[error("this server does not have that method for tasks")]
    NoTasks,
    #[error("the requestState was not given to you for this request; send it again without one")]
    UnknownRequestState,
    #[error("the answer was withheld, as the gateway cannot tell that it is yours to have")]
    UnknownAnswer,
    #[error("refused: {0}")]
    Refused(#[from] Refusal),
    /// A server's own scope, which no level stands in for.
    #[error("refused: the token lacks the scope {0}")]
    LacksScope(String),
    #[error("the proxy did not name one tool, or scopes that this server has")]
    UnknownScope,

    #[error("this server takes your own credential, and has none that works; connect at {0}")]
    NotConnected(String),
    #[error(
        "this server takes each person's own credential, which only their apps and the tokens that they issued themselves may use"
    )]
    NotTheirCredential,

    #[error(transparent)]
    UpstreamToken(Lacking),
    #[error("the upstream server cannot be reached: {0}")]
    Unreachable(#[from] outbound::Error),
    #[error("the upstream server did not answer in time")]
    Timeout,
    #[error("the upstream server refused the gateway's credentials; an admin must check them")]
    UpstreamCredentials,
    #[error("the upstream server redirects; an admin must set upstream_url to where it leads")]
    UpstreamRedirect,
    #[error("the upstream server's answer cannot be relayed: {0}")]
    UpstreamAnswer(&'static str),
    #[error("the server was changed or removed")]
    ServerChanged,
    #[error(transparent)]
    Fault(#[from] Fault),
}

impl Denial {
    fn status(&self) -> StatusCode {
        use Denial::*;
        match self {
            Token(_) => StatusCode::UNAUTHORIZED,
            Origin | Address | UserAgent | Refused(_) | LacksScope(_) | UnknownScope | NotConnected(_)
            | NotTheirCredential | UnknownAnswer => StatusCode::FORBIDDEN,
            Throttled(_) | TooManyOpen => StatusCode::TOO_MANY_REQUESTS,
            Method => StatusCode::METHOD_NOT_ALLOWED,
            MediaType => StatusCode::UNSUPPORTED_MEDIA_TYPE,
            Body(error) => error.status(),
            Malformed(_) | UnknownTask | NoTasks | UnknownRequestState => StatusCode::BAD_REQUEST,
            Session => StatusCode::NOT_FOUND,
            Timeout | Unreachable(outbound::Error::Timeout) => StatusCode::GATEWAY_TIMEOUT,
            // Never 401, or the client would loop through our sign-in.
            Unreachable(_) | UpstreamToken(_) | UpstreamCredentials | UpstreamRedirect
            | UpstreamAnswer(_) | ServerChanged => StatusCode::BAD_GATEWAY,
            Fault(_) => StatusCode::SERVICE_UNAVAILABLE,
        }
    }

    pub fn outcome(&self) -> Outcome {
        if self.status().is_server_error() { Outcome::Failed } else { Outcome::Refused }
    }

    /// The name that it has in the call log, in metrics and in the error's `data`.
    pub fn reason(&self) -> &'static str {
        use Denial::*;
        match self {
            Token(_) => "invalid_token",
            Origin => "origin_not_allowed",
            Address => "address_not_allowed",
            UserAgent => "user_agent_not_allowed",
            Throttled(_) => "rate_limited",
            TooManyOpen => "too_many_streams",
            Method | MediaType | Body(_) | Malformed(_) | UnknownScope => "bad_request",
            Session => "unknown_session",
            UnknownTask | NoTasks => "unknown_task",
            UnknownRequestState => "unknown_request_state",
            UnknownAnswer => "unknown_answer",
            Refused(refusal) => refusal.code(),
            LacksScope(_) => "insufficient_scope",
            Timeout | Unreachable(outbound::Error::Timeout) => "upstream_timeout",
            Unreachable(_) => "upstream_unreachable",
            NotConnected(_) | NotTheirCredential => "not_connected",
            UpstreamToken(_) | UpstreamCredentials => "upstream_credentials",
            UpstreamRedirect => "upstream_redirect",
            UpstreamAnswer(_) => "upstream_answer",
            ServerChanged => "server_changed",
            Fault(_) => "unavailable",
        }
    }

    /// What to do about a failure to connect. A first request without a token is none: it is how
    /// every client begins.
    fn fix(&self) -> Option<&'static str> {
        match self {
            Self::Token(Rejection::Missing) => None,
            Self::Token(Rejection::Expired | Rejection::Revoked) => {
                Some("Sign in again from the app, or issue a new token.")
            }
            Self::Token(Rejection::WrongAudience) => {
                Some("Give the app this server's exact URL, or issue a token for this server.")
            }
            Self::Token(Rejection::Address) => {
                Some("Issue a token that allows this address. Behind a proxy, check --trusted-proxies.")
            }
            Self::Token(_) => Some(
                "Check that the whole token was copied, that it is from this organization, and that its owner is enabled.",
            ),
            Self::Origin => Some("Add the origin to the organization's CORS origins."),
            Self::Address | Self::UserAgent => {
                Some("Add it to the server's allowlist. Behind a proxy, check --trusted-proxies.")
            }
            _ => None,
        }
    }

    /// A JSON-RPC error. Our own codes are -31000 less the HTTP status, outside the reserved range.
    pub fn json_rpc(&self, id: Option<&RawValue>) -> Value {
        let code = match self {
            Self::Malformed(malformed) => malformed.code(),
            Self::UnknownTask | Self::UnknownRequestState => INVALID_PARAMS,
            Self::NoTasks => METHOD_NOT_FOUND,
            _ => -31_000 - i32::from(self.status().as_u16()),
        };
        let message =
            if let Self::Fault(fault) = self { fault.report().to_owned() } else { self.to_string() };
        json!({"jsonrpc": "2.0", "id": id, "error": {"code": code, "message": message, "data": {"reason": self.reason(), "request_id": request_id()}}})
    }

    /// The same, for a request that the upstream has.
    pub fn after_sending(&self, id: Option<&RawValue>) -> Value {
        let mut answer = self.json_rpc(id);
        if let Value::String(message) = &mut answer["error"]["message"] {
            *message = format!("The request was sent on and may have taken effect, but: {message}");
        }
        answer
    }

    /// Clients send a request again after a 401, 403, 404, 429 or 503, some without asking anyone.
    /// So a request that may have run gets a JSON-RPC error under 200 in place of those.
    pub fn answer_after_sending(&self, id: Option<&RawValue>) -> HttpResponse {
        let is_final = matches!(self.status(), StatusCode::BAD_GATEWAY | StatusCode::GATEWAY_TIMEOUT);
        let status = if is_final { self.status() } else { StatusCode::OK };
        let never_connected =
            matches!(self, Self::Unreachable(error) if !matches!(error, outbound::Error::BrokeOff));
        let body = if never_connected { self.json_rpc(id) } else { self.after_sending(id) };
        HttpResponse::build(status).insert_header((header::CACHE_CONTROL, "no-store")).json(body)
    }

    pub fn answer(&self, target: &Target, id: Option<&RawValue>) -> HttpResponse {
        if let Some(fix) = self.fix() {
            let origin = target
                .origin()
                .filter(|_| matches!(self, Self::Origin))
                .and_then(|origin| origin.to_str().ok());
            let reason = origin.map_or_else(|| self.to_string(), |origin| format!("{self}: {origin}"));
            target.platform.note_failed_attempt(target.tenant.id(), &target.request, &reason, fix);
        }
        let mut response = HttpResponse::build(self.status());
        response.insert_header((header::CACHE_CONTROL, "no-store"));
        match self {
            // RFC 6750 §3.1: a request without a token gets no error code in its challenge.
            Self::Token(rejection) => {
                let error = if *rejection == Rejection::Missing { String::new() } else { format!(", error=\"invalid_token\", error_description=\"{rejection}\"") };
                let challenge = target.challenge(&format!(", scope=\"{}\"{error}", target.server.spec().spelled_defaults()));
                let body = json!({"error": "invalid_token", "error_description": rejection.to_string(), "request_id": request_id()});
                return response.insert_header((header::WWW_AUTHENTICATE, challenge)).json(body);
            }
            Self::Throttled(exceeded) => response.insert_header((header::RETRY_AFTER, exceeded.retry_after)),
            Self::TooManyOpen | Self::Fault(_) => response.insert_header((header::RETRY_AFTER, 1)),
            Self::Method => response.insert_header((header::ALLOW, "POST, GET, DELETE")),
            _ => &mut response,
        }
        .json(self.json_rpc(id))
    }
}

impl From<AuthError> for Denial {
    fn from(error: AuthError) -> Self {
        match error {
            AuthError::Rejected(rejection) => rejection.into(),
            AuthError::Fault(fault) => fault.into(),
        }
    }
}
