//! What is done to an upstream's messages on their way back: tools are hidden, names of work are
//! sealed, results that the caller may no longer have are withheld, and errors lose our secrets.

use std::sync::LazyLock;

use bytes::Bytes;
use mcpward_domain::redaction::Secrets;
use mcpward_domain::secret::Hash;
use mcpward_domain::sse::{Event, Piece};
use memchr::memmem::Finder;
use serde_json::Value;
use serde_json::value::RawValue;

use crate::denial::Denial;
use crate::handle::Handle;
use crate::json::{Edits, pick};
use crate::message::Envelope;
use crate::relay::{Answers, Exchange, Kind};
use crate::slots::Room;
use crate::{filter, identity, session, work};

/// The largest message that is held in memory to be read.
pub const LARGEST: usize = 16 * 1024 * 1024;

/// An error is cut off here, since all of it is searched.
const LARGEST_ERROR: usize = 256 * 1024;

pub const UNREADABLE: Denial = Denial::UpstreamAnswer("it is not a JSON-RPC message that can be filtered");

/// How closely the messages of one answer are looked at.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scrutiny {
    /// Each is read, and what cannot be read is not passed on.
    Strict,
    /// One is held up to this size, and read if it has a telling word. A larger one flows on as it
    /// is, which gives nothing away: a name of work that was not sealed opens nothing.
    UpTo(usize),
    /// The body of an answer that is not 2xx.
    Error,
}

impl Scrutiny {
    /// Whether to go on holding a message of this size. Fails if it must be held and cannot be.
    pub fn may_hold(self, size: usize, room: &mut Room) -> Result<bool, Denial> {
        match self {
            Self::UpTo(most) => Ok(size <= most && room.fit(size)),
            Self::Error => Ok(size <= LARGEST_ERROR && room.fit(size)),
            Self::Strict if size > LARGEST => {
                Err(Denial::UpstreamAnswer("a message is larger than can be filtered"))
            }
            Self::Strict if room.fit(size) => Ok(true),
            Self::Strict => Err(Denial::UpstreamAnswer("too many large messages are being filtered at once")),
        }
    }
}

enum Verdict {
    Same,
    Changed(String),
    Dropped,
}

/// Far cheaper than parsing, and true of every message that would be changed.
fn is_telling(exchange: &Exchange, bytes: &[u8]) -> bool {
    static WORDS: LazyLock<[Finder<'_>; 3]> =
        LazyLock::new(|| ["\"taskId", "\"requestState\"", "rror\""].map(Finder::new));
    let [task, state, error] = &*WORDS;
    task.find(bytes).or_else(|| state.find(bytes)).is_some()
        || exchange.sends_secrets
            && (error.find(bytes).is_some()
                || stored_secrets(exchange).is_ok_and(|secrets| secrets.occur_in(bytes)))
}

/// The whole body of a 2xx answer.
pub async fn body(exchange: &mut Exchange, body: Bytes, scrutiny: Scrutiny) -> Result<Bytes, Denial> {
    if scrutiny != Scrutiny::Strict && !is_telling(exchange, &body) {
        return Ok(body);
    }
    let verdict = match str::from_utf8(&body) {
        Ok(text) => Box::pin(message(exchange, text.trim_start_matches('\u{feff}'))).await,
        Err(_) => Err(UNREADABLE),
    };
    match verdict {
        Ok(Verdict::Changed(text)) => Ok(text.into()),
        Ok(Verdict::Same) => Ok(body),
        Ok(Verdict::Dropped) => Err(UNREADABLE),
        Err(Denial::UpstreamAnswer(_)) if scrutiny != Scrutiny::Strict => error_body(exchange, body),
        Err(denial) => Err(denial),
    }
}

/// The body of any other answer, in whatever format.
pub fn error_body(exchange: &Exchange, body: Bytes) -> Result<Bytes, Denial> {
    Ok(without_secrets(exchange, &String::from_utf8_lossy(&body))?.map_or(body, Bytes::from))
}

/// What to send for one piece of an event stream.
pub async fn piece(exchange: &mut Exchange, piece: Piece, scrutiny: Scrutiny) -> Result<Bytes, Denial> {
    if scrutiny != Scrutiny::Strict && !(piece.is_whole && is_telling(exchange, &piece.bytes)) {
        return Ok(piece.with_ids(|id| event_id(exchange, id)));
    }
    let (parsed, mut encoded) = (piece.parse(), Vec::new());
    drop(piece);
    if parsed != Event::default() {
        let event = Box::pin(event(exchange, parsed, scrutiny)).await?;
        Event { id: event.id.map(|id| event_id(exchange, &id)), ..event }.encode(&mut encoded);
    }
    Ok(encoded.into())
}

/// An empty id tells the client to forget the last. And sealing ids on a stream that may be
/// someone else's would make it this caller's own.
fn event_id(exchange: &Exchange, id: &str) -> String {
    match exchange.answers {
        _ if id.is_empty() => String::new(),
        Answers::Unknown => id.to_owned(),
        _ => Handle::Event.seal_work(&exchange.pass, id, exchange.pass.intent.answering_tool()),
    }
}

/// The last event of a stream that may be someone else's. Resuming from it opens a new stream.
pub fn fresh_start(exchange: &Exchange) -> Event {
    Event {
        id: Some(Handle::Event.seal_work(&exchange.pass, "", None)),
        data: Some(String::new()),
        ..Event::default()
    }
}

async fn event(exchange: &mut Exchange, event: Event, scrutiny: Scrutiny) -> Result<Event, Denial> {
    let Some(data) = event.data.as_deref().filter(|data| !data.trim().is_empty()) else { return Ok(event) };
    if event.name.as_deref() == Some("endpoint") {
        let (handle, target) = (session::seal_message_url(&exchange.pass, data)?, &exchange.pass.target);
        let pending = target.platform.pending.open(target.tenant.id(), &handle);
        exchange.answers = Answers::Posted { pending, since: target.tenant.generation };
        return Ok(Event {
            data: Some(format!("{}?{}={handle}", target.path(), session::PARAMETER)),
            ..event
        });
    }
    let awaited = exchange.kind != Kind::Stream && event.name.as_deref().is_none_or(|name| name == "message");
    // Other answers may still come on this stream. The event's id stays, for resuming.
    let emptied = |event| Event { name: None, data: None, ..event };
    match message(exchange, data).await {
        Ok(Verdict::Same) => Ok(event),
        Ok(Verdict::Changed(data)) => Ok(Event { data: Some(data), ..event }),
        Ok(Verdict::Dropped) => Ok(emptied(event)),
        Err(Denial::UpstreamAnswer(_)) if scrutiny != Scrutiny::Strict => Ok(event),
        Err(Denial::UpstreamAnswer(_)) if !awaited => Ok(emptied(event)),
        Err(denial) => Err(denial),
    }
}

async fn message(exchange: &mut Exchange, text: &str) -> Result<Verdict, Denial> {
    let (message, mut edits) = (Envelope::parse(text).map_err(|_| UNREADABLE)?, Edits::of(text));
    // A list is cut to what this caller may see. Anything else may be about another's call.
    if matches!(exchange.answers, Answers::Unknown) && !message.is_tool_list {
        return Err(Denial::UnknownAnswer);
    }
    if message.result.or(message.error).is_some() {
        let tool = answering_tool(exchange, message.id).await;
        if message.is_tool_list {
            return filter::tool_list(&mut exchange.pass, text).await.map(Verdict::Changed);
        }
        match tool {
            Ok(tool) => {
                work::seal_result(
                    &exchange.pass,
                    message.result,
                    tool.as_deref(),
                    exchange.in_session,
                    &mut edits,
                )
                .await?
            }
            Err(denial) => return Ok(Verdict::Changed(denial.after_sending(message.id).to_string())),
        }
    } else if !work::seal_params(&exchange.pass, &message, &mut edits).await {
        return Ok(Verdict::Dropped);
    }

    let mut changed = edits.apply();
    if exchange.sends_secrets && !is_success(message.result) {
        changed = without_secrets(exchange, changed.as_deref().unwrap_or(text))?.or(changed);
    }
    Ok(changed.map_or(Verdict::Same, Verdict::Changed))
}

/// A successful result is the tool's to word. A task's has the call's own outcome inside it.
fn is_success(result: Option<&RawValue>) -> bool {
    let [is_error, inner, error, status, task, tasks] =
        pick(result, ["isError", "result", "error", "statusMessage", "task", "tasks"]);
    let has_failed =
        [is_error, pick(inner, ["isError"])[0]].into_iter().flatten().any(|flag| flag.get() == "true");
    result.is_some() && !has_failed && error.or(status).or(task).or(tasks).is_none()
}

/// The tool that an answer is from. Fails if the caller may not have that answer now.
async fn answering_tool(exchange: &Exchange, id: Option<&RawValue>) -> Result<Option<String>, Denial> {
    let pass = &exchange.pass;
    let (pending, since) = match &exchange.answers {
        Answers::Own | Answers::Unknown => return Ok(pass.intent.answering_tool().map(str::to_owned)),

        Answers::Posted { pending, since } => (pending, *since),
    };
    let Some(mut tools) = pending.answer(request_key(id)).await else {
        let may_be_denied = pass.target.tenant.generation != since && filter::may_hide_tools(pass).await?;
        return if may_be_denied { Err(Denial::UnknownAnswer) } else { Ok(None) };
    };
    // The request may have come with another token than the stream's, such as after a step-up.
    let catalog = pass.target.server.catalog(&pass.target.tenant).await?;
    tools.iter().try_for_each(|tool| pass.may_ever(catalog.call(tool)))?;
    Ok(tools.pop().filter(|_| tools.is_empty()))
}

/// The same for a JSON-RPC id and for that id as a server writes it back, such as `1` for `1.0`.
pub fn request_key(id: Option<&RawValue>) -> Hash {
    let id: Value = id.and_then(|id| serde_json::from_str(id.get()).ok()).unwrap_or_default();
    Hash::of(id.as_f64().map_or_else(|| id.to_string(), |number| number.to_string()))
}

fn stored_secrets(exchange: &Exchange) -> Result<&Secrets, Denial> {
    let target = &exchange.pass.target;
    Ok(&target.server.upstream(&target.tenant)?.secrets)
}

/// `None` if the text holds nothing that this request took upstream and its caller must not learn.
fn without_secrets(exchange: &Exchange, text: &str) -> Result<Option<String>, Denial> {
    let (stored, mut own) = (stored_secrets(exchange)?, Secrets::default());
    let credential = exchange.credential.iter().map(|credential| &credential.header.1);
    for value in credential.chain([&identity::signed(&exchange.pass)?]) {
        own.add(value.to_str().unwrap_or_default());
    }
    Ok(match serde_json::from_str(text) {
        Ok(mut document) => {
            (stored.hide_in(&mut document) | own.hide_in(&mut document)).then(|| document.to_string())
        }
        Err(_) => Some(own.hide(&stored.hide(text)).into_owned()).filter(|hidden| hidden != text),
    })
}
