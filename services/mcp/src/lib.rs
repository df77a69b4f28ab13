//! The Model Context Protocol, with no I/O and nothing of mcpward's.

pub mod json;
pub mod message;
pub mod sse;
