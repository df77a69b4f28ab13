use sea_orm_migration::prelude::*;
use sea_orm_migration::schema::*;

use crate::table::TenantTable;

#[derive(DeriveMigrationName)]
pub struct Migration;

#[async_trait::async_trait]
impl MigrationTrait for Migration {
    async fn up(&self, manager: &SchemaManager) -> Result<(), DbErr> {
        let audit_events = [
            big_integer("sequence"),
            uuid("id"),
            big_integer("time"),
            text("action"),
            text("actor_kind"),
            text_null("actor_id"),
            text_null("actor_label"),
            uuid_null("actor_token_id"),
            text_null("target_id"),
            text_null("address"),
            uuid_null("request_id"),
            text_null("before"),
            text_null("after"),
            text("hash"),
        ];
        TenantTable::new("audit_events", &["sequence"], audit_events)
            .index(&["action", "sequence"])
            .index(&["actor_id", "sequence"])
            .index(&["target_id", "sequence"])
            .index(&["request_id"])
            .index(&["time"])
            .create(manager)
            .await?;

        let webhooks = [
            uuid("id"),
            text("url"),
            text("events"),
            boolean("enabled"),
            blob("secret"),
            big_integer("created_at"),
        ];
        TenantTable::new("webhooks", &["id"], webhooks).unique(&["url"]).create(manager).await?;

        let deliveries = [
            uuid("id"),
            uuid("webhook_id"),
            big_integer("event_sequence"),
            text("status"),
            text("attempts"),
            big_integer_null("next_attempt_at"),
        ];
        TenantTable::new("deliveries", &["id"], deliveries)
            .belongs_to("webhooks", "webhook_id", &["id"])
            .index(&["webhook_id", "next_attempt_at"])
            .global_index("next_attempt_at")
            .create(manager)
            .await?;

        // Calls outlive the servers and callers that they name. A request id is ordered by time,
        // so the primary key serves paging, time ranges and retention, and a call costs one index.
        let calls = [
            uuid("request_id"),
            big_integer("time"),
            uuid("server_id"),
            text("caller"),
            uuid_null("client_id"),
            uuid_null("token_id"),
            uuid_null("grant_id"),
            text("method"),
            text_null("tool"),
            text("outcome"),
            text_null("reason"),
            big_integer("duration_micros"),
        ];
        TenantTable::new("calls", &["request_id"], calls).create(manager).await?;

        let failed_attempts = [
            uuid("request_id"),
            big_integer("time"),
            text("endpoint"),
            text("address"),
            text_null("user_agent"),
            text("reason"),
            text("fix"),
        ];
        TenantTable::new("failed_attempts", &["request_id"], failed_attempts).create(manager).await?;

        let totals = [
            big_integer("hour"),
            uuid("server_id"),
            text("tool"),
            text("outcome"),
            big_integer("calls"),
            big_integer("duration_micros"),
        ];
        TenantTable::new("call_totals", &["hour", "server_id", "tool", "outcome"], totals)
            .create(manager)
            .await
    }
}
