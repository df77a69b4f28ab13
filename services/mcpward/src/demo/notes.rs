//! The demo's MCP server: notes in memory, with one tool that reads and one that writes, and no auth code.

use std::collections::VecDeque;
use std::sync::Arc;

use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use rmcp::model::{
    CallToolRequestParams, CallToolResponse, CallToolResult, ContentBlock, ErrorData, Implementation,
    ListToolsResult, PaginatedRequestParams, ServerCapabilities, ServerConfig, Tool, ToolAnnotations,
};
use rmcp::service::RequestContext;
use rmcp::transport::streamable_http_server::session::never::NeverSessionManager;
use rmcp::transport::{StreamableHttpServerConfig, StreamableHttpService};
use rmcp::{RoleServer, ServerHandler};
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio::sync::Mutex;

const MOST_NOTES: usize = 100;

#[derive(Clone)]
struct Notes(Arc<Mutex<VecDeque<String>>>);

impl ServerHandler for Notes {
    fn get_info(&self) -> ServerConfig {
        let mut config = ServerConfig::new(ServerCapabilities::builder().enable_tools().build());
        config.server_info = Implementation::new("mcpward demo notes", env!("CARGO_PKG_VERSION"));
        config
    }

    async fn list_tools(
        &self,
        _: Option<PaginatedRequestParams>,
        _: RequestContext<RoleServer>,
    ) -> Result<ListToolsResult, ErrorData> {
        let schema = |schema: Value| schema.as_object().cloned().unwrap_or_default();
        let text =
            json!({"type": "object", "properties": {"text": {"type": "string"}}, "required": ["text"]});
        Ok(ListToolsResult::with_all_items(vec![
            Tool::new("list_notes", "List the notes.", schema(json!({"type": "object"})))
                .with_annotations(ToolAnnotations::new().read_only(true)),
            Tool::new("add_note", "Add a note.", schema(text)),
        ]))
    }

    async fn call_tool(
        &self,
        call: CallToolRequestParams,
        _: RequestContext<RoleServer>,
    ) -> Result<CallToolResponse, ErrorData> {
        let mut notes = self.0.lock().await;
        let answer = match (
            &*call.name,
            call.arguments.as_ref().and_then(|arguments| arguments.get("text")?.as_str()),
        ) {
            ("list_notes", _) => notes.make_contiguous().join("\n"),
            ("add_note", Some(text)) => {
                if notes.len() == MOST_NOTES {
                    notes.pop_front();
                }
                notes.push_back(mcpward_domain::one_line(text, 1000));
                format!("Added. There are {} notes.", notes.len())
            }
            _ => return Err(ErrorData::invalid_params("call list_notes, or add_note with `text`", None)),
        };
        Ok(CallToolResult::success(vec![ContentBlock::text(answer)]).into())
    }
}

/// Stateless and in JSON, so that one `curl` is a whole call.
pub async fn serve(listener: TcpListener) {
    let notes =
        Notes(Arc::new(Mutex::new(["This note came through the mcpward gateway.".to_owned()].into())));
    let config =
        StreamableHttpServerConfig::default().with_legacy_session_mode(false).with_json_response(true);
    let service = StreamableHttpService::new(
        move || Ok(notes.clone()),
        Arc::new(NeverSessionManager::default()),
        config,
    );
    while let Ok((stream, _)) = listener.accept().await {
        let service = TowerToHyperService::new(service.clone());
        tokio::spawn(
            hyper::server::conn::http1::Builder::new().serve_connection(TokioIo::new(stream), service),
        );
    }
}
