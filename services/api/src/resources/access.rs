use mcpward_control::access;
use mcpward_control::people::me;

use super::{Many, One, Operation, Read, get, post};

pub fn operations() -> Vec<Operation> {
    vec![
        get("/me", "get_me").about("Read who the token is, and what it may do now.").to(Read, me::get, One),
        post("/access/check", "check_access")
            .about("Ask whether someone may call a tool. The answer names the deciding rule.")
            .to(Read, access::check, One),
        get("/mcp-servers/{id}/access", "list_holders")
            .about("List who can call a tool. A page may be short and still have a next one.")
            .to(Read, access::holders, Many),
        get("/users/{id}/access", "list_reachable").about("List what a person can reach.").to(
            Read,
            access::reachable,
            Many,
        ),
    ]
}
