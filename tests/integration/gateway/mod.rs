//! The gateway.

mod access;
mod at_most_once;
mod bounds;
mod call_log;
mod catalog;
mod changed_tools;
mod discovery;
mod failover;
mod forward_auth;
mod hidden_tools;
mod isolation;
mod late_answers;
mod messages;
mod odd_catalogs;
mod odd_http;
mod quoted_secrets;
mod rate_limits;
mod revocation;
mod rules;
mod scopes;
mod sessions;
mod streams;
mod support;
mod tasks;
mod upstreams;
mod varying_lists;
