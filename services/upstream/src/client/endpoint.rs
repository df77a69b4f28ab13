//! The HTTP under our own client.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{ACCEPT, ACCEPT_ENCODING, CONTENT_TYPE, HOST, LOCATION, USER_AGENT};
use http::{HeaderMap, HeaderValue, Method, Request, Response, Uri};
use http_body_util::Full;
use mcpward_domain::one_line;
use mcpward_mcp::sse::{Event, Splitter};
use mcpward_platform::outbound::upstream::Upstream;
use mcpward_platform::outbound::{self, Guard};
use serde_json::Value;
use url::Position;

use super::error::Error;
use crate::answer::{self, EVENTS, Unusable};
use crate::pool::{Answer, Pool};

/// As much as the gateway holds of a list that it filters.
const LARGEST_MESSAGE: usize = 16 * 1024 * 1024;
const QUOTED: usize = 3000;

/// A server, with all the headers and credentials that go to it.
pub struct Endpoint {
    guard: Arc<Guard>,
    pub upstream: Upstream,
    /// For each answer.
    pub patience: Duration,
    pool: Arc<Pool>,
}

impl Endpoint {
    pub fn new(guard: Arc<Guard>, upstream: Upstream, patience: Duration) -> Self {
        Self { guard, upstream, patience, pool: Pool::on_any_thread() }
    }

    pub(super) async fn in_time<T>(&self, work: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        tokio::time::timeout(self.patience, work).await.map_err(|_| outbound::Error::Timeout)?
    }

    /// An upstream's words, fit to be stored. They may quote what it was sent.
    pub fn quote(&self, words: &str) -> String {
        one_line(&self.upstream.secrets.hide_traces(&one_line(words, QUOTED)), 300)
    }

    /// Only a 2xx counts.
    pub(super) async fn send(
        &self,
        method: Method,
        target: &Uri,
        mut headers: HeaderMap,
        message: Option<&Value>,
    ) -> Result<Response<Answer>, Error> {
        let accepted = if method == Method::GET { EVENTS } else { "application/json, text/event-stream" };
        headers.insert(HOST, self.upstream.host.clone());
        headers.insert(ACCEPT, HeaderValue::from_static(accepted));
        headers.insert(ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        headers
            .entry(USER_AGENT)
            .or_insert(HeaderValue::from_static(concat!("mcpward/", env!("CARGO_PKG_VERSION"))));
        if message.is_some() {
            headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        }
        let mut request = Request::new(Full::new(message.map(Value::to_string).unwrap_or_default().into()));
        (*request.method_mut(), *request.uri_mut(), *request.headers_mut()) =
            (method, target.clone(), headers);

        let (parts, mut body) = self.pool.send(&self.guard, &self.upstream, request).await?.into_parts();
        match answer::check(&parts) {
            Err(Unusable::Credentials) => Err(Error::Credentials),
            Err(Unusable::Redirect) => Err(Error::Redirect(self.location(&parts.headers))),
            Err(Unusable::Compressed) => Err(Error::Compressed),
            Ok(()) if parts.status.is_success() => Ok(Response::from_parts(parts, body)),
            Ok(()) | Err(Unusable::UnknownStatus) => {
                let (words, _) = body.gather(|size| size <= 4 * QUOTED).await.unwrap_or_default();
                Err(Error::of_status(parts.status, &self.quote(&String::from_utf8_lossy(&words))))
            }
        }
    }

    /// Without its query, which may hold a key.
    fn location(&self, headers: &HeaderMap) -> String {
        let url = headers.get(LOCATION).and_then(|to| self.upstream.url.join(to.to_str().ok()?).ok());
        let shown =
            url.map(|url| format!("{}://{}", url.scheme(), &url[Position::BeforeHost..Position::AfterPath]));
        shown.map_or_else(
            || "an address that it does not name".into(),
            |url| one_line(&self.upstream.secrets.hide(&url), 300),
        )
    }
}

pub(super) fn is_events(headers: &HeaderMap) -> bool {
    answer::media_type(headers).is_some_and(|media| media.eq_ignore_ascii_case(EVENTS))
}

pub(super) async fn whole(mut body: Answer) -> Result<String, Error> {
    match body.gather(|size| size <= LARGEST_MESSAGE).await? {
        (bytes, true) => Ok(String::from_utf8_lossy(&bytes).trim_start_matches('\u{feff}').to_owned()),
        (_, false) => Err(outbound::Error::TooLarge(LARGEST_MESSAGE).into()),
    }
}

pub(super) struct Events {
    body: Answer,
    splitter: Splitter,
    unread: Bytes,
}

impl Events {
    pub fn of(body: Answer) -> Self {
        Self { body, splitter: Splitter::default(), unread: Bytes::new() }
    }

    /// The next that has data.
    pub async fn next(&mut self) -> Result<Event, Error> {
        while self.splitter.held() <= LARGEST_MESSAGE {
            match self.splitter.next(&mut self.unread).map(|piece| piece.parse()) {
                Some(event) if event.data.is_some() => return Ok(event),
                Some(_) => {}
                None => {
                    self.unread = match self.body.chunk().await? {
                        Some(chunk) => chunk,
                        // Some servers leave out the last blank line.
                        None if self.splitter.held() > 0 => Bytes::from_static(b"\n\n"),
                        None => return Err(outbound::Error::BrokeOff.into()),
                    }
                }
            }
        }
        Err(outbound::Error::TooLarge(LARGEST_MESSAGE).into())
    }
}
