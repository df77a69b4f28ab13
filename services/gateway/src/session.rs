//! Sessions of the older protocol, and resuming their streams.

use http::HeaderName;
use mcpward_mcp::message::SESSION_ID;
use mcpward_platform::web::Params;
use url::Position;

use crate::access::Access;
use crate::error::Error;
use crate::handle::Handle;

const LAST_EVENT_ID: HeaderName = HeaderName::from_static("last-event-id");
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
pub fn seal_message_url(access: &Access, announced: &str) -> Result<String, Error> {
    let base = &access.upstream()?.url;
    let url = base
        .join(announced.trim())
        .ok()
        .filter(|url| url.origin() == base.origin() && url.as_str().len() <= 2000);
    let url = url.ok_or(Error::UpstreamAnswer("it named a message URL on another origin"))?;
    Ok(Handle::MessageUrl.seal(access, &url[Position::BeforePath..Position::AfterQuery]))
}

impl Session {
    pub fn of(access: &Access) -> Result<Self, Error> {
        let request = &access.requester.request;
        let mut ids = request.headers.get_all(SESSION_ID).iter().filter(|id| !id.is_empty());
        let id = match (ids.next(), ids.next()) {
            (None, _) => None,
            (Some(id), None) => {
                let opened =
                    id.to_str().ok().and_then(|id| Handle::Session.open(access, id)?.try_into().ok());
                Some(opened.ok_or(Error::Session)?)
            }
            (Some(_), Some(_)) => return Err(Error::Session),
        };
        let query = if request.query.is_empty() {
            Params::default()
        } else {
            Params::parse(request.query.as_bytes())?
        };
        let message_url = query.get(PARAMETER).map(|handle| {
            let url = Handle::MessageUrl.open(access, handle).and_then(|url| url.try_into().ok());
            url.map(|url| (url, handle.to_owned())).ok_or(Error::Session)
        });
        Ok(Self { id, message_url: message_url.transpose()?, resumes: Resumes::of(access) })
    }
}

impl Resumes {
    fn of(access: &Access) -> Self {
        let request = &access.requester.request;
        if request.headers.get_all(LAST_EVENT_ID).iter().all(|id| id.is_empty()) {
            return Self::Nothing;
        }
        let own = request.header(LAST_EVENT_ID).and_then(|id| Handle::Event.open_work(access, id));
        own.and_then(|work| Some(Self::Own { event_id: work.id.try_into().ok()?, tool: work.tool }))
            .unwrap_or(Self::Unknown)
    }
}
