use mcpward_control::logs::audit;

use super::{Admin, Download, Many, Operation, get};

pub fn operations() -> Vec<Operation> {
    vec![
        get("/audit-events", "list_audit_events").about("List audit events, latest first.").to(
            Admin,
            audit::list,
            Many,
        ),
        get("/audit-events/export", "export_audit_events")
            .about("Export audit events, as JSON Lines or as CSV that is safe to open in a spreadsheet.")
            .to(Admin, audit::export, Download),
    ]
}
