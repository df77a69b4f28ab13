//! The admin console. Each page calls the operations that the API calls, and lays the result out
//! with the few components in `ui`, which are the only place where text becomes markup.

mod console;
mod pages;
mod routes;
mod setup;
mod ui;

pub use routes::{Guarded, guarded_pages, routes};
