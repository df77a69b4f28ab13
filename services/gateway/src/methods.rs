//! What each MCP method needs.

use mcpward_domain::Level;
use mcpward_domain::access::Action;
use mcpward_platform::Catalog;

use mcpward_mcp::message::Message;

/// What a request wants, kept so that it can be decided again while its answer streams.
#[derive(Clone)]
pub struct Intent {
    asks: Asks,
    /// The tools of the earlier work that it names, such as a task or a stream to resume.
    pub continues: Vec<String>,
}

#[derive(Clone)]
enum Asks {
    Call(String),
    Other(Action<'static>),
}

impl Intent {
    pub const CONNECT: Self = Self { asks: Asks::Other(Action::Connect), continues: Vec::new() };

    pub fn call(tool: &str) -> Self {
        Self { asks: Asks::Call(tool.to_owned()), continues: Vec::new() }
    }

    pub fn of(message: &Message<'_>) -> Self {
        let action = match message.method.as_deref() {
            Some("tools/call") => return Self::call(message.name.as_deref().unwrap_or_default()),
            None
            | Some(
                "initialize"
                | "server/discover"
                | "ping"
                | "logging/setLevel"
                | "subscriptions/listen"
                | "tools/list"
                | "prompts/list"
                | "resources/list"
                | "resources/templates/list"
                | "skills/list"
                | "notifications/initialized"
                | "notifications/cancelled"
                | "notifications/progress"
                | "notifications/roots/list_changed",
            ) => Action::Connect,
            Some(
                "resources/read"
                | "resources/subscribe"
                | "resources/unsubscribe"
                | "resources/directory/read"
                | "prompts/get"
                | "skills/get"
                | "completion/complete"
                | "tasks/get"
                | "tasks/list"
                | "tasks/result"
                | "notifications/tasks/status",
            ) => Action::Method(Level::Read),
            // These steer a call already allowed, so a rule for some tools is enough.
            Some("tasks/cancel" | "tasks/update") => Action::Hold(Level::Write),
            Some(_) => Action::Method(Level::Write),
        };
        Self { asks: Asks::Other(action), continues: Vec::new() }
    }

    /// The tool that it calls.
    pub fn tool(&self) -> Option<&str> {
        if let Asks::Call(name) = &self.asks { Some(name) } else { None }
    }

    /// The tool whose work its answer is.
    pub fn answering_tool(&self) -> Option<&str> {
        self.tool().or(self.continues.first().map(String::as_str))
    }

    /// All of these must be allowed.
    pub fn actions<'a>(&'a self, catalog: &'a Catalog) -> impl Iterator<Item = Action<'a>> {
        let asked = match &self.asks {
            Asks::Call(name) => catalog.call(name),
            Asks::Other(action) => *action,
        };
        [asked].into_iter().chain(self.continues.iter().map(|tool| catalog.call(tool)))
    }
}
