use mcpward_control::tokens::pats;

use super::{Created, Many, Nothing, One, Operation, Read, Write, delete, get, patch, post};

pub fn operations() -> Vec<Operation> {
    vec![
        get("/tokens", "list_tokens")
            .about("List personal access tokens, latest first. Without `mgmt.admin`, only your own.")
            .to(Read, pats::list, Many),
        post("/tokens", "create_token")
            .about("Issue a personal access token. It is shown once. For someone else it takes `mgmt.admin`.")
            .to(Write, pats::create, Created),
        get("/tokens/{id}", "get_token").about("Read a token's details.").to(Read, pats::get, One),
        patch("/tokens/{id}", "update_token").about("Rename a token.").to(Write, pats::rename, One),
        delete("/tokens/{id}", "revoke_token")
            .about("Revoke a token. Its open streams end within a second.")
            .to(Write, pats::revoke, Nothing),
        post("/tokens/{id}/rotate", "rotate_token")
            .about("Replace a token. The old one works until the overlap ends.")
            .to(Write, pats::rotate, Created),
    ]
}
