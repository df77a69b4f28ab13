//! Sessions of the older protocol, and resuming their streams.

use actix_web::http::header::HeaderName;
use mcpward_platform::web::{Params, header_text};
use url::Position;

use crate::denial::Denial;
use crate::handle::Handle;
use crate::pass::Pass;

pub const HEADER: HeaderName = HeaderName::from_static("mcp-session-id");
pub const LAST_EVENT_ID: HeaderName = HeaderName::from_static("last-event-id");
/// Carries an HTTP+SSE upstream's message URL. Like a session id, it is no credential.
pub const PARAMETER: &str = "mcpward_session";

/// What a request says about the session that it belongs to, in the upstream's terms.
#[derive(Default)]
pub struct Session {
    pub id: Option<http::HeaderValue>,
    /// With the handle that it came in.
    pub message_url: Option<(http::Uri, String)>,
    pub resumes: Resumes,
}

#[derive(Default)]
pub enum Resumes {
    #[default]
    Nothing,
    /// A stream of this caller's, with the tool whose call it answers.
    Own { event_id: http::HeaderValue, tool: Option<String> },
    /// From an id that we did not give this caller, so whose stream it is cannot be known.
    Unknown,
}

/// The handle for the URL in an `endpoint` event, which must be on the upstream's own origin.
pub fn seal_message_url(pass: &Pass, announced: &str) -> Result<String, Denial> {
    let base = &pass.target.server.upstream(&pass.target.tenant)?.url;
    let url = base
        .join(announced.trim())
        .ok()
        .filter(|url| url.origin() == base.origin() && url.as_str().len() <= 2000);
    let url = url.ok_or(Denial::UpstreamAnswer("it named a message URL on another origin"))?;
    Ok(Handle::MessageUrl.seal(pass, &url[Position::BeforePath..Position::AfterQuery]))
}

impl Session {
    pub fn of(pass: &Pass) -> Result<Self, Denial> {
        let request = &pass.target.request;
        let mut ids = request.headers().get_all(HEADER).filter(|id| !id.is_empty());
        let id = match (ids.next(), ids.next()) {
            (None, _) => None,
            (Some(id), None) => {
                let opened = id.to_str().ok().and_then(|id| Handle::Session.open(pass, id)?.try_into().ok());
                Some(opened.ok_or(Denial::Session)?)
            }
            (Some(_), Some(_)) => return Err(Denial::Session),
        };
        let query =
            if request.query_string().is_empty() { Params::default() } else { Params::of_query(request)? };
        let message_url = query.get(PARAMETER).map(|handle| {
            let url = Handle::MessageUrl.open(pass, handle).and_then(|url| url.try_into().ok());
            url.map(|url| (url, handle.to_owned())).ok_or(Denial::Session)
        });
        Ok(Self { id, message_url: message_url.transpose()?, resumes: Resumes::of(pass) })
    }
}

impl Resumes {
    fn of(pass: &Pass) -> Self {
        let headers = pass.target.request.headers();
        if headers.get_all(LAST_EVENT_ID).all(|id| id.is_empty()) {
            return Self::Nothing;
        }
        let own = header_text(headers, LAST_EVENT_ID).and_then(|id| Handle::Event.open_work(pass, id));
        own.and_then(|work| Some(Self::Own { event_id: work.id.try_into().ok()?, tool: work.tool }))
            .unwrap_or(Self::Unknown)
    }
}
