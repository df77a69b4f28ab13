use mcpward_control::servers::connections;

use super::{Many, Nothing, Operation, Read, Write, delete, get};

pub fn operations() -> Vec<Operation> {
    vec![
        get("/connections", "list_connections")
            .about("List people's own credentials for upstreams. Without `mgmt.admin`, only your own.")
            .to(Read, connections::list, Many),
        delete("/connections/{id}", "delete_connection")
            .about("Delete a person's own credential for an upstream.")
            .to(Write, connections::disconnect, Nothing),
    ]
}
