//! mcpward as a client: the one way to an MCP server, and to an authorization server.

pub mod oauth;
pub mod pool;
