use mcpward_control::tokens::grants;

use super::{Admin, Many, Nothing, One, Operation, Read, Write, delete, get, post};

pub fn operations() -> Vec<Operation> {
    vec![
        get("/grants", "list_grants")
            .about("List connected apps, latest first. Without `mgmt.admin`, only your own.")
            .to(Read, grants::list, Many),
        post("/grants/revoke-weak-sign-ins", "revoke_grants_of_weak_sign_ins")
.about("Revoke the grants from sign-ins that the settings would now refuse. `weak_sign_in=true` lists them.")
.to(Admin, grants::revoke_weak, One),
get("/grants/{id}", "get_grant").about("Read a grant.").to(Read, grants::get, One),
        delete("/grants/{id}", "revoke_grant")
            .about("Revoke a grant, with its access and refresh tokens.")
            .to(Write, grants::revoke, Nothing),
    ]
}
