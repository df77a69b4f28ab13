use mcpward_control::tenants;

use super::{Created, Many, Nothing, One, Operation, delete, get, patch, post};
use crate::authority::OperatorToken;

pub fn operations() -> Vec<Operation> {
    vec![
        get("/tenants", "list_tenants").about("List tenants.").to(OperatorToken, tenants::list, Many),
        post("/tenants", "create_tenant")
            .about("Create a tenant and its owner. The owner's first token is shown once.")
            .to(OperatorToken, tenants::create, Created),
        get("/tenants/{id}", "get_tenant").about("Read a tenant.").to(OperatorToken, tenants::get, One),
        patch("/tenants/{id}", "update_tenant")
            .about("Suspend a tenant, or set its quotas or host names.")
            .to(OperatorToken, tenants::update, One),
        delete("/tenants/{id}", "delete_tenant").about("Delete a tenant with all its data.").to(
            OperatorToken,
            tenants::delete,
            Nothing,
        ),
    ]
}
