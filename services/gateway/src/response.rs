//! The answer that goes back. Like the request it is built from nothing, so the upstream's cookies,
//! redirects and challenges stay behind, and nothing that it sends can run as a page of ours.

use std::time::Duration;

use actix_web::HttpResponse;
use actix_web::body::{BodyStream, BoxBody, SizedStream};
use actix_web::http::StatusCode;
use actix_web::http::header::{self, HeaderName, HeaderValue};
use bytes::Bytes;
use http::response::Parts;

use crate::denial::Denial;
use crate::handle::Handle;
use crate::inspect::{self, Scrutiny};
use crate::pool::Answer;
use crate::relay::{Exchange, Kind};
use crate::slots::SMALL_MESSAGE;
use crate::stream::{self, Mode};

pub struct Prepared {
    head: HttpResponse<()>,
    body: Body,
}

enum Body {
    Small(Bytes),
    Streamed(Box<(Answer, Mode)>),
}

pub async fn prepare(
    exchange: &mut Exchange,
    answer: http::Response<Answer>,
    patience: Duration,
) -> Result<Prepared, Denial> {
    let (parts, mut answer) = answer.into_parts();
    let (mut head, is_events) = head(exchange, &parts)?;
    let scrutiny = if parts.status.is_success() { exchange.scrutiny().await? } else { Scrutiny::Error };
    if is_events && parts.status.is_success() {
        return Ok(Prepared { head, body: Body::Streamed(Box::new((answer, Mode::events(scrutiny)))) });
    }

    let (mut body, is_whole) = gather(exchange, &mut answer, scrutiny, patience).await?;
    if !parts.status.is_success() {
        if exchange.in_session && parts.status == http::StatusCode::BAD_REQUEST && names_dead_session(&body) {
            *head.status_mut() = StatusCode::NOT_FOUND;
        }
        return Ok(Prepared { head, body: Body::Small(inspect::error_body(exchange, body)?) });
    }
    if is_whole {
        // An acknowledgement, such as HTTP+SSE's `Accepted`, need not be JSON.
        let is_acknowledgement = body.is_empty()
            || !body.contains(&b'{')
                && (parts.status == http::StatusCode::ACCEPTED || exchange.kind == Kind::Other);
        body = match is_acknowledgement {
            true if exchange.sends_secrets => inspect::error_body(exchange, body)?,
            true => body,
            false => inspect::body(exchange, body, scrutiny).await?,
        };
    }
    let is_small = is_whole && body.len() <= SMALL_MESSAGE;
    let body = if is_small {
        Body::Small(body)
    } else {
        Body::Streamed(Box::new((answer, Mode::Bytes { held: body })))
    };
    Ok(Prepared { head, body })
}

/// As much of a body as is held before any of it is sent, and whether that is all.
async fn gather(
    exchange: &mut Exchange,
    answer: &mut Answer,
    scrutiny: Scrutiny,
    patience: Duration,
) -> Result<(Bytes, bool), Denial> {
    let is_worth_holding = match (scrutiny, answer.length()) {
        (Scrutiny::Strict | Scrutiny::Error, _) => true,
        (Scrutiny::UpTo(most), Some(length)) => length <= most.max(SMALL_MESSAGE) as u64,
        (Scrutiny::UpTo(most), None) => most > 0,
    };
    if !is_worth_holding {
        return Ok((Bytes::new(), false));
    }
    let (Exchange { pass, room, .. }, mut shortage) = (exchange, None);
    let may_hold = |size| {
        size <= SMALL_MESSAGE
            || scrutiny.may_hold(size, room).unwrap_or_else(|denial| {
                shortage = Some(denial);
                false
            })
    };
    let gathered = pass.guard(patience, answer.gather(may_hold)).await??;
    shortage.map_or(Ok(gathered), Err)
}

/// Servers built from the SDKs' examples answer 400 for a session that they have forgotten, and
/// clients start a new one only on 404.
fn names_dead_session(body: &[u8]) -> bool {
    let text = String::from_utf8_lossy(body).to_ascii_lowercase();
    [
        "no valid session",
        "invalid or missing session",
        "session not found",
        "invalid session",
        "unknown session",
    ]
    .iter()
    .any(|words| text.contains(words))
}

/// Also says whether the body is an event stream.
fn head(exchange: &Exchange, parts: &Parts) -> Result<(HttpResponse<()>, bool), Denial> {
    use http::header::{CONTENT_ENCODING, CONTENT_TYPE, WWW_AUTHENTICATE};
    let status = match parts.status.as_u16() {
        401 | 407 => Err(Denial::UpstreamCredentials),
        403 if parts.headers.contains_key(WWW_AUTHENTICATE) => Err(Denial::UpstreamCredentials),
        300..400 => Err(Denial::UpstreamRedirect),
        _ if parts.headers.get(CONTENT_ENCODING).is_some_and(|coding| coding != "identity") => {
            Err(Denial::UpstreamAnswer("it is compressed"))
        }
        status @ 200..600 => {
            StatusCode::from_u16(status).map_err(|_| Denial::UpstreamAnswer("its status is unknown"))
        }
        _ => Err(Denial::UpstreamAnswer("its status is unknown")),
    }?;
    let media = parts
        .headers
        .get(CONTENT_TYPE)
        .and_then(|value| value.to_str().ok()?.split(';').next())
        .map(str::trim);
    let is_events = media.is_some_and(|media| media.eq_ignore_ascii_case("text/event-stream"));

    let mut head = HttpResponse::with_body(status, ());
    let headers = head.headers_mut();
    let mut set = |name, value| headers.insert(name, HeaderValue::from_static(value));
    if let Some(media) = media {
        let harmless = ["text/event-stream", "application/json"]
            .into_iter()
            .find(|known| media.eq_ignore_ascii_case(known));
        set(header::CONTENT_TYPE, harmless.unwrap_or("text/plain; charset=utf-8"));
    }
    set(header::CONTENT_SECURITY_POLICY, "sandbox; default-src 'none'");
    set(header::CACHE_CONTROL, "no-store, no-transform");
    if is_events {
        set(const { HeaderName::from_static("x-accel-buffering") }, "no");
    }
    for (name, value) in &parts.headers {
        let copy = match name.as_str() {
            "mcp-session-id" => HeaderValue::try_from(Handle::Session.seal(&exchange.pass, value)),
            "mcp-protocol-version" | "retry-after" | "allow" => HeaderValue::from_bytes(value.as_bytes()),
            _ => continue,
        };
        if let (Ok(name), Ok(value)) = (HeaderName::try_from(name.as_str()), copy) {
            headers.insert(name, value);
        }
    }
    Ok((head, is_events))
}

impl Prepared {
    pub fn send(self, mut exchange: Exchange) -> HttpResponse {
        let status = self.head.status().as_u16();
        let body = match self.body {
            Body::Small(bytes) => {
                exchange.record.answered(status);
                BoxBody::new(bytes)
            }
            Body::Streamed(streamed) => {
                let (answer, mode) = *streamed;
                let length = match &mode {
                    Mode::Bytes { held } => answer.length().map(|rest| held.len() as u64 + rest),
                    Mode::Events(..) => None,
                };
                match length {
                    Some(length) => {
                        BoxBody::new(SizedStream::new(length, stream::start(exchange, answer, mode, status)))
                    }
                    None => BoxBody::new(BodyStream::new(stream::start(exchange, answer, mode, status))),
                }
            }
        };
        self.head.set_body(body)
    }
}
