//! One MCP request, top to bottom: admit, read, count, decide, forward.

use actix_web::HttpResponse;
use actix_web::dev::Payload;
use actix_web::http::{self, header};
use bytes::Bytes;
use mcpward_domain::access::Action;
use mcpward_domain::seconds;
use mcpward_platform::cache::pending::Pending;
use mcpward_platform::outbound::upstream::Credential;
use mcpward_platform::web::{body, header_text};
use mcpward_platform::{Fault, telemetry};
use serde_json::value::RawValue;

use crate::denial::Denial;
use crate::handle::Work;
use crate::inspect::{self, LARGEST, Scrutiny};
use crate::message::Message;
use crate::methods::Intent;
use crate::pass::Pass;
use crate::record::Record;
use crate::session::{Resumes, Session};
use crate::slots::{LARGE_BODY, Room, SMALL_MESSAGE, Slot};
use crate::target::Target;
use crate::{Worker, credential, filter, request, response, work};

/// A request that was let in, for as long as its answer lasts.
pub struct Exchange {
    pub pass: Pass,
    pub record: Record,
    /// The JSON-RPC id, for errors of our own.
    pub id: Option<Box<RawValue>>,
    pub kind: Kind,
    pub answers: Answers,
    pub in_session: bool,
    pub credential: Option<Credential>,
    /// Whether the upstream is sent anything that its errors could give away.
    pub sends_secrets: bool,
    pub room: Room,
    /// As against a notification, or an answer to the server.
    is_request: bool,
    may_name_work: bool,
    /// The upstream has a message, and has not said that it did nothing.
    may_have_run: bool,
    slot: Option<Slot>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// Of tools or tasks, not all of which may be the caller's to see.
    List,
    /// A GET stream, on which any answer may arrive.
    Stream,
    Subscription,
    Other,
}

impl Kind {
    /// Nothing is lost when such a request is ended, and its client opens another.
    pub fn is_long_lived(self) -> bool {
        matches!(self, Self::Stream | Self::Subscription)
    }
}

/// Which requests the answers that come back are for.
pub enum Answers {
    /// This one, or the one whose stream it resumes.
    Own,
    /// Those posted to an HTTP+SSE session, whose stream began in the generation `since`.
    Posted {
        pending: Pending,
        since: i64,
    },
    Unknown,
}

/// A request in the upstream's terms.
pub struct Outgoing {
    pub method: ::http::Method,
    pub session: Session,
    pub body: Bytes,
    pub task_id: Option<String>,
    tasks: Vec<Work>,
    _large: Option<Slot<3>>,
}

impl Outgoing {
    fn bare(method: ::http::Method) -> Self {
        Self {
            method,
            session: Session::default(),
            body: Bytes::new(),
            task_id: None,
            tasks: Vec::new(),
            _large: None,
        }
    }
}

pub async fn relay(worker: &Worker, target: &Target, payload: Payload) -> HttpResponse {
    let pass = match Pass::admit(target).await {
        Ok(pass) => pass,
        Err(denial) => return denial.answer(target, None),
    };
    let mut exchange = Exchange {
        record: Record::begin(&pass),
        pass,
        id: None,
        kind: Kind::Other,
        answers: Answers::Own,
        in_session: false,
        credential: None,
        sends_secrets: false,
        room: worker.slots.room(target.tenant.id()),
        is_request: false,
        may_name_work: false,
        may_have_run: false,
        slot: None,
    };
    let denial = match target
        .platform
        .while_reachable(exchange.check(worker, payload))
        .await
        .map_err(Denial::from)
        .flatten()
    {
        Ok(outgoing) => match exchange.forward(worker, outgoing).await {
            Ok(prepared) => return prepared.send(exchange),
            Err(denial) => {
                exchange.record.broke_off(&denial);
                denial
            }
        },
        Err(denial) => {
            Box::pin(exchange.record.refused(&exchange.pass, &denial)).await;
            denial
        }
    };
    if exchange.may_have_run {
        denial.answer_after_sending(exchange.id.as_deref())
    } else {
        exchange.pass.refuse(&denial, exchange.id.as_deref())
    }
}

impl Exchange {
    async fn check(&mut self, worker: &Worker, payload: Payload) -> Result<Outgoing, Denial> {
        self.slot = Some(worker.slots.request(&self.pass)?);
        let read = self.read(worker, payload).await;
        self.pass.count(self.pass.intent.tool().is_some()).await?;
        let mut outgoing = read?;

        // The body may have been slow to come.
        self.pass.catch_up().await?;
        self.pass.decide().await?;
        if !outgoing.tasks.is_empty() {
            Box::pin(work::check_not_reissued(&self.pass, &outgoing.tasks)).await?;
        }
        outgoing.session = self.join_session().await?;
        if self.pass.target.platform.usage.is_full_for(self.pass.target.tenant.id()) {
            return Err(Fault::internal("the call log cannot keep up").into());
        }
        self.take_credential(None).await?;
        Ok(outgoing)
    }

    async fn join_session(&mut self) -> Result<Session, Denial> {
        let session = Session::of(&self.pass)?;
        self.in_session = session.id.is_some();
        match &session.resumes {
            Resumes::Own { tool: Some(tool), .. } => {
                self.pass.intent.continues.push(tool.clone());
                self.pass.decide().await?;
            }
            Resumes::Unknown if self.kind == Kind::Stream => self.answers = Answers::Unknown,
            Resumes::Own { tool: None, .. } | Resumes::Unknown | Resumes::Nothing => {}
        }
        Ok(session)
    }

    async fn take_credential(&mut self, refused: Option<i64>) -> Result<(), Denial> {
        self.credential = credential::of(&self.pass, refused).await?;
        let Target { tenant, server, .. } = &self.pass.target;
        self.sends_secrets = self.credential.is_some() || !server.upstream(tenant)?.secrets.is_empty();
        let personal = self.credential.as_ref().filter(|_| server.spec().upstream_auth.is_per_user());
        self.pass.connection = personal.map(|credential| credential.connection);
        Ok(())
    }

    async fn read(&mut self, worker: &Worker, mut payload: Payload) -> Result<Outgoing, Denial> {
        let Target { platform, request, .. } = &self.pass.target;
        match *request.method() {
            http::Method::POST => {}
            http::Method::DELETE => return Ok(Outgoing::bare(::http::Method::DELETE)),
            http::Method::GET => {
                self.kind = Kind::Stream;
                return Ok(Outgoing::bare(::http::Method::GET));
            }
            _ => return Err(Denial::Method),
        }
        let headers = request.headers();
        if !header_text(headers, header::CONTENT_TYPE).is_none_or(is_json_in_utf8) {
            return Err(Denial::MediaType);
        }
        let mut large = None;
        let make_room = |length| {
            if length > LARGE_BODY && large.is_none() {
                self.pass.allows(Action::Connect)?;
                large = Some(worker.slots.large_body(&self.pass)?);
            }
            Ok::<_, Denial>(())
        };
        let body = body::read_if(request, &mut payload, platform.config.max_body_bytes, make_room).await?;
        let body = if body.starts_with(b"\xef\xbb\xbf") { body.slice(3..) } else { body };

        let message = Message::parse(&body)?;
        self.id = message.id.map(RawValue::to_owned);
        self.is_request = message.id.is_some() && message.method.is_some();
        self.kind = match message.method.as_deref() {
            Some("tools/list" | "tasks/list") => Kind::List,
            Some("subscriptions/listen") => Kind::Subscription,
            _ => Kind::Other,
        };
        self.pass.intent = Intent::of(&message);
        self.record.describe(&self.pass, message.method.as_deref().unwrap_or("response")).await?;
        message.check_headers(headers)?;

        let opened = match work::open(&self.pass, &message) {
            Err(Denial::UnknownTask) => return Err(Box::pin(work::unknown_task(&self.pass, &message)).await),
            opened => opened?,
        };
        self.may_name_work = message.may_begin_work(headers) || opened.body.is_some();
        self.pass.intent.continues = opened.tools;
        let tasks = opened.tasks;
        let body = opened.body.map_or(body, Bytes::from);
        Ok(Outgoing {
            body,
            task_id: opened.task_id,
            tasks,
            _large: large,
            ..Outgoing::bare(::http::Method::POST)
        })
    }

    async fn forward(&mut self, worker: &Worker, outgoing: Outgoing) -> Result<response::Prepared, Denial> {
        let (tenant, server) = (self.pass.target.tenant.clone(), self.pass.target.server.clone());
        let (upstream, patience) = (server.upstream(&tenant)?, seconds(server.spec().timeout_seconds));
        let has_effects = outgoing.method == ::http::Method::POST && !self.kind.is_long_lived();
        if has_effects {
            self.pass.outlive_token();
        }
        // Before it is sent, since the answer may be on the stream before the upstream acknowledges it.
        if let Some((_, session)) = outgoing.session.message_url.as_ref().filter(|_| self.is_request) {
            let (id, tool) = (inspect::request_key(self.id.as_deref()), self.pass.intent.answering_tool());
            self.pass.target.platform.pending.add(tenant.id(), session, id, tool.unwrap_or_default()).await;
        }

        let mut is_repeat = false;
        loop {
            let mut request = request::build(&self.pass, upstream, &outgoing, self.credential.as_ref())?;
            telemetry::continue_upstream(
                request.headers_mut(),
                self.record.method(),
                self.pass.intent.tool(),
            );
            self.may_have_run = has_effects;
            let answer =
                self.pass.guard(patience, worker.pool.send(&tenant.guard, upstream, request)).await??;
            // A 401 is the upstream's own word that it did nothing, so one try with a renewed token is safe.
            self.may_have_run &= answer.status() != 401;
            match self.credential.as_ref().filter(|_| answer.status() == 401) {
                Some(refused) if !is_repeat => self.take_credential(Some(refused.version)).await?,
                Some(_) if server.spec().upstream_auth.is_per_user() => {
                    return Err(self.pass.not_connected());
                }
                _ => return response::prepare(self, answer, patience).await,
            }
            is_repeat = true;
        }
    }

    /// Within a session, an upstream may send one request's answer on another's stream, as when a
    /// caller reuses an id. So there, whoever has tools hidden from them has every answer read.
    pub async fn scrutiny(&self) -> Result<Scrutiny, Denial> {
        let is_strict = matches!(self.kind, Kind::List | Kind::Stream)
            || self.in_session && filter::may_hide_tools(&self.pass).await?;
        Ok(match () {
            () if is_strict => Scrutiny::Strict,
            () if self.may_name_work => Scrutiny::UpTo(LARGEST),
            () if self.sends_secrets => Scrutiny::UpTo(SMALL_MESSAGE),
            () => Scrutiny::UpTo(0),
        })
    }
}

/// An upstream that honoured another charset would read other text than we did.
fn is_json_in_utf8(content_type: &str) -> bool {
    let mut parts = content_type.split(';').map(str::trim);
    let is_utf8 = |charset: &str| {
        ["utf-8", "utf8"].iter().any(|name| charset.trim().trim_matches('"').eq_ignore_ascii_case(name))
    };
    parts.next().is_some_and(|media| media.eq_ignore_ascii_case("application/json"))
        && parts
            .filter_map(|part| part.split_once('='))
            .all(|(name, value)| !name.trim().eq_ignore_ascii_case("charset") || is_utf8(value))
}
