use mcpward_control::access::rules;

use super::{Admin, Created, Many, Nothing, One, Operation, Read, delete, get, patch, post};

pub fn operations() -> Vec<Operation> {
    vec![
        get("/mcp-servers/{id}/rules", "list_rules").about("List a server's rules.").to(
            Read,
            rules::list,
            Many,
        ),
        post("/mcp-servers/{id}/rules", "create_rule").about("Add a rule. Deny wins over allow.").to(
            Admin,
            rules::create,
            Created,
        ),
        get("/mcp-servers/{id}/rules/{rule_id}", "get_rule").about("Read a rule.").to(Read, rules::get, One),
        patch("/mcp-servers/{id}/rules/{rule_id}", "update_rule").about("Change a rule.").to(
            Admin,
            rules::update,
            One,
        ),
        delete("/mcp-servers/{id}/rules/{rule_id}", "delete_rule").about("Delete a rule.").to(
            Admin,
            rules::delete,
            Nothing,
        ),
    ]
}
