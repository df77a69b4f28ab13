//! What a process keeps in memory or in Redis, and how it stays current.

pub(crate) mod directory;
pub(crate) mod freshness;
pub mod limits;
pub mod pending;
pub(crate) mod redis;
pub(crate) mod view;
