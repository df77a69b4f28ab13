//! The 2024-11-05 HTTP+SSE transport, which rmcp no longer has and servers still speak.

use bytes::Bytes;
use http::HeaderMap;
use mcpward_mcp::sse::{Event, Splitter};
use rmcp::RoleClient;
use rmcp::model::{ClientJsonRpcMessage, ServerJsonRpcMessage};
use rmcp::transport::Transport;
use url::Url;

use super::read::LARGEST_PAGE;

pub struct HttpSse {
    client: reqwest::Client,
    headers: HeaderMap,
    endpoint: Url,
    stream: reqwest::Response,
    splitter: Splitter,
    unread: Bytes,
}

/// `None` unless the stream opens by naming an endpoint on its own origin.
pub async fn open(client: reqwest::Client, url: &str, headers: HeaderMap) -> Option<HttpSse> {
    let request = client.get(url).headers(headers.clone()).header("accept", "text/event-stream");
    let stream = request.send().await.ok().filter(|response| response.status().is_success())?;
    let base = Url::parse(url).ok()?;
    let mut transport = HttpSse {
        client,
        headers,
        endpoint: base.clone(),
        stream,
        splitter: Splitter::default(),
        unread: Bytes::new(),
    };
    let first = transport.next_event().await.filter(|event| event.name.as_deref() == Some("endpoint"))?;
    transport.endpoint =
        base.join(&first.data?).ok().filter(|endpoint| endpoint.origin() == base.origin())?;
    Some(transport)
}

impl HttpSse {
    async fn next_event(&mut self) -> Option<Event> {
        while self.splitter.held() <= LARGEST_PAGE {
            match self.splitter.next(&mut self.unread).map(|piece| piece.parse()) {
                Some(event) if event.data.is_some() => return Some(event),
                Some(_) => {}
                None => self.unread = self.stream.chunk().await.ok()??,
            }
        }
        None
    }
}

impl Transport<RoleClient> for HttpSse {
    type Error = reqwest::Error;

    fn send(
        &mut self,
        message: ClientJsonRpcMessage,
    ) -> impl Future<Output = Result<(), Self::Error>> + Send + 'static {
        let request = self.client.post(self.endpoint.clone()).headers(self.headers.clone()).json(&message);
        async {
            request
                .send()
                .await
                .and_then(reqwest::Response::error_for_status)
                .map(drop)
                .map_err(reqwest::Error::without_url)
        }
    }

    async fn receive(&mut self) -> Option<ServerJsonRpcMessage> {
        loop {
            if let Ok(message) = serde_json::from_str(&self.next_event().await?.data?) {
                return Some(message);
            }
        }
    }

    async fn close(&mut self) -> Result<(), Self::Error> {
        Ok(())
    }
}
