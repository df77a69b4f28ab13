use sea_orm_migration::prelude::*;
use sea_orm_migration::schema::*;

use crate::table::TenantTable;

#[derive(DeriveMigrationName)]
pub struct Migration;

#[async_trait::async_trait]
impl MigrationTrait for Migration {
    async fn up(&self, manager: &SchemaManager) -> Result<(), DbErr> {
        let servers = [
            uuid("id"),
            text("slug"),
            text_null("resource_key"),
            text("spec"),
            blob_null("upstream_headers"),
            blob_null("upstream_client_secret"),
            boolean("has_baseline"),
            big_integer("created_at"),
        ];
        TenantTable::new("servers", &["id"], servers)
            .unique(&["slug"])
            .unique(&["resource_key"])
            .create(manager)
            .await?;

        TenantTable::new("hosts", &["name"], [text("name"), uuid_null("server_id")])
            .belongs_to("servers", "server_id", &[])
            .global_unique("name")
            .create(manager)
            .await?;

        let tools = [
            uuid("id"),
            uuid("server_id"),
            text("name"),
            text("definition"),
            text("review"),
            text("floor"),
            text_null("level_override"),
            boolean("enabled"),
            boolean("present"),
            big_integer("changed_at"),
        ];
        TenantTable::new("tools", &["id"], tools)
            .belongs_to("servers", "server_id", &["id"])
            .unique(&["server_id", "name"])
            .create(manager)
            .await?;

        let probes =
            [uuid("server_id"), text_null("error"), big_integer("checked_at"), big_integer("due_at")];
        TenantTable::new("probes", &["server_id"], probes)
            .belongs_to("servers", "server_id", &[])
            .global_index("due_at")
            .create(manager)
            .await?;

        TenantTable::new("listings", &["server_id"], [uuid("server_id"), text("resources"), text("prompts")])
            .belongs_to("servers", "server_id", &[])
            .create(manager)
            .await
    }
}
