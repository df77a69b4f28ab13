use mcpward_control::logs::webhooks;

use super::{Admin, Created, Many, Nothing, One, Operation, delete, get, patch, post};

pub fn operations() -> Vec<Operation> {
    vec![
        get("/webhooks", "list_webhooks").about("List webhooks.").to(Admin, webhooks::list, Many),
        post("/webhooks", "create_webhook")
            .about("Add a webhook for audit events. Its signing secret is shown once.")
            .to(Admin, webhooks::create, Created),
        get("/webhooks/{id}", "get_webhook").about("Read a webhook.").to(Admin, webhooks::get, One),
        patch("/webhooks/{id}", "update_webhook").about("Change a webhook.").to(Admin, webhooks::update, One),
        delete("/webhooks/{id}", "delete_webhook").about("Delete a webhook and its delivery log.").to(
            Admin,
            webhooks::delete,
            Nothing,
        ),
        post("/webhooks/{id}/rotate-secret", "rotate_webhook_secret")
            .about("Replace a webhook's signing secret.")
            .to(Admin, webhooks::replace_secret, One),
        get("/webhooks/{id}/deliveries", "list_deliveries")
            .about("List a webhook's deliveries of the last 30 days, latest first.")
            .to(Admin, webhooks::deliveries, Many),
    ]
}
