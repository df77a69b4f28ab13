use sea_orm_migration::prelude::*;
use sea_orm_migration::schema::*;

use crate::table::TenantTable;

#[derive(DeriveMigrationName)]
pub struct Migration;

#[async_trait::async_trait]
impl MigrationTrait for Migration {
    async fn up(&self, manager: &SchemaManager) -> Result<(), DbErr> {
        let providers = [
            uuid("id"),
            text("folded_name"),
            text("spec"),
            blob_null("client_secret"),
            big_integer("created_at"),
        ];
        TenantTable::new("providers", &["id"], providers).unique(&["folded_name"]).create(manager).await?;

        TenantTable::new(
            "identities",
            &["hash"],
            [blob("hash"), uuid("provider_id"), uuid("user_id"), big_integer("created_at")],
        )
        .belongs_to("providers", "provider_id", &[])
        .belongs_to("users", "user_id", &[])
        .create(manager)
        .await?;

        TenantTable::new("flows", &["hash"], [blob("hash"), blob("payload"), big_integer("expires_at")])
            .create(manager)
            .await?;

        TenantTable::new(
            "upstream_clients",
            &["server_id"],
            [uuid("server_id"), text("details"), blob_null("secret")],
        )
        .belongs_to("servers", "server_id", &[])
        .create(manager)
        .await?;

        // `holder` is the user's id, or the server's own for a shared credential: a null would not be unique.
        let connections = [
            uuid("id"),
            uuid("server_id"),
            uuid_null("user_id"),
            uuid("holder"),
            blob_null("secret"),
            big_integer_null("renew_at"),
            big_integer("version"),
            big_integer_null("claimed_until"),
            big_integer("created_at"),
        ];
        TenantTable::new("connections", &["id"], connections)
            .belongs_to("servers", "server_id", &["id"])
            .belongs_to("users", "user_id", &["id"])
            .unique(&["server_id", "holder"])
            .create(manager)
            .await
    }
}
