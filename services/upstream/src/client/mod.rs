//! An MCP client that finds out how a server speaks: Streamable HTTP with `initialize`, the newest
//! revision without it, or HTTP+SSE.

mod endpoint;
mod error;

use std::time::Duration;

pub use endpoint::Endpoint;
use endpoint::{Events, is_events, whole};
pub use error::Error;
use http::{HeaderMap, HeaderValue, Method, Response, Uri};
use mcpward_domain::{Protocol, Transport};
use mcpward_mcp::json::{self, mended};
use mcpward_mcp::message::{METHOD, PROTOCOL_VERSION, SESSION_ID, STATELESS_REVISION};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use crate::answer::{self, Cookies};
use crate::pool::Answer;

const LAST_WITH_INITIALIZE: &str = "2025-11-25";
/// For a request that nothing depends on.
const BRIEFLY: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Way {
    Initialize,
    Stateless,
    HttpSse,
}

pub struct Client<'a> {
    pub endpoint: &'a Endpoint,
    way: Way,
    /// Where messages are posted.
    target: Uri,
    /// The endpoint's, and those of the session.
    headers: HeaderMap,
    /// With HTTP+SSE, where every answer comes.
    stream: Option<Events>,
    last_id: u32,
    /// The answer to `initialize` or `server/discover`.
    greeting: Value,
}

impl<'a> Client<'a> {
    /// The way that worked last time is tried first. If none does, the first error is the telling one.
    pub async fn connect(endpoint: &'a Endpoint, known: Option<&Protocol>) -> Result<Self, Error> {
        let first = match known {
            Some(known) if known.transport == Transport::HttpSse => Way::HttpSse,
            Some(known) if !known.revisions.iter().any(|revision| has_initialize(revision)) => Way::Stateless,
            _ => Way::Initialize,
        };
        let error = match Self::open(endpoint, first).await {
            Err(error) if error.leaves_other_ways() => error,
            outcome => return outcome,
        };
        for way in [Way::Initialize, Way::Stateless, Way::HttpSse].into_iter().filter(|way| *way != first) {
            match Self::open(endpoint, way).await {
                // A server may route by method before it looks at who is asking.
                Err(Error::Credentials) if matches!(error, Error::NotMcp(_)) => {
                    return Err(Error::Credentials);
                }
                Err(_) => {}
                connected => return connected,
            }
        }
        Err(error)
    }

    async fn open(endpoint: &'a Endpoint, way: Way) -> Result<Self, Error> {
        let (target, headers) = (endpoint.upstream.target.clone(), endpoint.upstream.headers.clone());
        let mut client =
            Self { endpoint, way, target, headers, stream: None, last_id: 0, greeting: Value::Null };
        if way == Way::HttpSse {
            endpoint.in_time(client.open_stream()).await?;
        }
        let (method, params) = match way {
            Way::Stateless => ("server/discover", json!({})),
            _ => (
                "initialize",
                json!({"protocolVersion": LAST_WITH_INITIALIZE, "capabilities": {}, "clientInfo": us()}),
            ),
        };
        client.greeting = serde_json::from_str(client.ask(method, params).await?.get()).unwrap_or_default();
        let Some(revision) = client.revisions().pop() else {
            return Err(Error::NotMcp(format!("its answer to {method} names no revision")));
        };
        if way != Way::Stateless {
            client.headers.extend(HeaderValue::try_from(revision).map(|value| (PROTOCOL_VERSION, value)));
            let notification = json!({"jsonrpc": "2.0", "method": "notifications/initialized"});
            // Some servers refuse it, and work all the same.
            match endpoint.in_time(client.post(&notification)).await {
                Err(error) if !error.leaves_other_ways() => return Err(error),
                _ => {}
            }
        }
        Ok(client)
    }

    async fn open_stream(&mut self) -> Result<(), Error> {
        let not_mcp = || Error::NotMcp("it names no message URL on its own origin".into());
        let (parts, body) =
            self.endpoint.send(Method::GET, &self.target, self.headers.clone(), None).await?.into_parts();
        let mut events = is_events(&parts.headers).then(|| Events::of(body)).ok_or_else(not_mcp)?;
        let first = events.next().await?;
        let announced = first.data.filter(|_| first.name.as_deref() == Some("endpoint"));
        let url = announced.and_then(|url| answer::message_url(&self.endpoint.upstream.url, &url));
        self.target = url.and_then(|url| url.parse().ok()).ok_or_else(not_mcp)?;
        self.stream = Some(events);
        Cookies::set_by(&parts.headers).add_to(&mut self.headers);
        Ok(())
    }

    async fn post(&mut self, message: &Value) -> Result<Response<Answer>, Error> {
        let answer =
            self.endpoint.send(Method::POST, &self.target, self.headers.clone(), Some(message)).await?;
        if let Some(id) = answer.headers().get(SESSION_ID).filter(|_| message["method"] == "initialize") {
            self.headers.insert(SESSION_ID, id.clone());
            Cookies::set_by(answer.headers()).add_to(&mut self.headers);
        }
        Ok(answer)
    }

    /// Sends a request, and returns its result.
    pub async fn ask(&mut self, method: &'static str, mut params: Value) -> Result<Box<RawValue>, Error> {
        if self.way == Way::Stateless {
            self.headers.insert(PROTOCOL_VERSION, HeaderValue::from_static(STATELESS_REVISION));
            self.headers.insert(METHOD, HeaderValue::from_static(method));
            params["_meta"] = json!({
                "io.modelcontextprotocol/protocolVersion": STATELESS_REVISION,
                "io.modelcontextprotocol/clientInfo": us(),
                "io.modelcontextprotocol/clientCapabilities": {},
            });
        }
        self.last_id += 1;
        let request = json!({"jsonrpc": "2.0", "id": self.last_id, "method": method, "params": params});
        let endpoint = self.endpoint;
        let text = endpoint.in_time(self.answer_to(&request)).await?;
        let text = mended(&text);
        match json::members(&text, ["result", "error"]).map(|members| members.found) {
            Ok([Some(result), _]) if result.get() != "null" => Ok(result.to_owned()),
            Ok([_, Some(error)]) => {
                let words = json::text(json::pick(Some(error), ["message"])[0]).unwrap_or(error.get().into());
                Err(Error::Answered { method, words: endpoint.quote(&words) })
            }
            _ => Err(Error::NotMcp(endpoint.quote(&format!("it answered {method} with: {text}")))),
        }
    }

    async fn answer_to(&mut self, request: &Value) -> Result<String, Error> {
        let (parts, body) = self.post(request).await?.into_parts();
        let events = match &mut self.stream {
            Some(events) => events,
            None if is_events(&parts.headers) => &mut Events::of(body),
            None => return whole(body).await,
        };
        loop {
            let data = events.next().await?.data.unwrap_or_default();
            if answers(&mended(&data), self.last_id) {
                return Ok(data);
            }
        }
    }

    fn revisions(&self) -> Vec<String> {
        let named = match self.way {
            Way::Stateless => self.greeting["supportedVersions"].as_array().map_or(&[][..], Vec::as_slice),
            _ => std::slice::from_ref(&self.greeting["protocolVersion"]),
        };
        // They are shown, so they are dates or nothing.
        let is_date =
            |text: &&str| text.len() <= 10 && text.bytes().all(|byte| byte.is_ascii_digit() || byte == b'-');
        named.iter().filter_map(Value::as_str).filter(is_date).take(10).map(String::from).collect()
    }

    pub fn declares(&self, capability: &str) -> bool {
        let declared = &self.greeting["capabilities"];
        !declared[capability].is_null()
            || !declared["extensions"][format!("io.modelcontextprotocol/{capability}")].is_null()
    }

    /// Ends the session, and says how the server speaks. It is asked about the newest revision only
    /// when something has changed, as some servers keep a session for every request that has none.
    pub async fn close(self, known: Option<&Protocol>) -> Protocol {
        let transport = if self.way == Way::HttpSse { Transport::HttpSse } else { Transport::StreamableHttp };
        let mut protocol = Protocol { transport, revisions: self.revisions(), tasks: self.declares("tasks") };
        let ending = async {
            if self.headers.contains_key(SESSION_ID) {
                _ = self.endpoint.send(Method::DELETE, &self.target, self.headers.clone(), None).await;
            }
        };
        let asking = async {
            let is_as_before =
                |known: &&Protocol| protocol.revisions.iter().all(|now| known.revisions.contains(now));
            let (revisions, tasks) = match known.filter(is_as_before) {
                _ if self.way != Way::Initialize => return,
                Some(known) => (known.revisions.clone(), known.tasks),
                None => match Self::open(self.endpoint, Way::Stateless).await {
                    Ok(newest) => (newest.revisions(), newest.declares("tasks")),
                    Err(_) => return,
                },
            };
            protocol.revisions.extend(revisions);
            protocol.tasks |= tasks;
        };
        _ = tokio::time::timeout(BRIEFLY, futures_util::future::join(ending, asking)).await;
        protocol.revisions.sort();
        protocol.revisions.dedup();
        protocol
    }
}

fn us() -> Value {
    json!({"name": "mcpward", "version": env!("CARGO_PKG_VERSION")})
}

fn has_initialize(revision: &str) -> bool {
    revision < STATELESS_REVISION
}

/// Some servers write a number back as a string, and an error may have no id.
fn answers(message: &str, id: u32) -> bool {
    match json::members(message, ["id", "result", "error"]).map(|members| members.found) {
        Ok([Some(given), result, error]) if given.get() != "null" => {
            result.or(error).is_some() && given.get().trim_matches('"').parse() == Ok(f64::from(id))
        }
        Ok([_, _, error]) => error.is_some(),
        Err(_) => false,
    }
}
