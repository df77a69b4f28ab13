use http::StatusCode;
use mcpward_platform::outbound;

/// Why an upstream could not be asked, with the next step. Its own words have lost our secrets.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Connecting(#[from] outbound::Error),
    #[error("it refused our credentials, or asks for some; check the server's upstream credentials")]
    Credentials,
    #[error("it redirects to {0}; if that is its MCP endpoint, set upstream_url to it")]
    Redirect(String),
    #[error("it compresses its answers though asked not to; turn that off in it, or in its proxy")]
    Compressed,
    #[error("it refuses the host name in upstream_url; add that name to the hosts that it allows ({0})")]
    Host(String),
    #[error("it is failing or overloaded; see its own log ({0})")]
    Failing(String),
    #[error("it answered {method} with an error; see its own log ({words})")]
    Answered { method: &'static str, words: String },
    #[error("it did not answer as an MCP server; check the path, which usually ends in /mcp ({0})")]
    NotMcp(String),
}

impl Error {
    pub(super) fn of_status(status: StatusCode, body: &str) -> Self {
        let words = format!("HTTP {}: {body}", status.as_u16()).trim_end_matches([':', ' ']).to_owned();
        match status.as_u16() {
            421 => Self::Host(words),
            400 | 403 if body.to_ascii_lowercase().contains("invalid host") => Self::Host(words),
            403 => Self::Credentials,
            429 | 500.. => Self::Failing(words),
            _ => Self::NotMcp(words),
        }
    }

    pub fn is_timeout(&self) -> bool {
        matches!(self, Self::Connecting(outbound::Error::Timeout))
    }

    /// Whether the server may only have declined one way of speaking.
    pub(super) fn leaves_other_ways(&self) -> bool {
        matches!(self, Self::NotMcp(_) | Self::Answered { .. } | Self::Failing(_))
    }
}
