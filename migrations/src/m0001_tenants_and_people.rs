use sea_orm_migration::prelude::*;
use sea_orm_migration::schema::*;

use crate::table::TenantTable;

#[derive(DeriveMigrationName)]
pub struct Migration;

#[async_trait::async_trait]
impl MigrationTrait for Migration {
    async fn up(&self, manager: &SchemaManager) -> Result<(), DbErr> {
        let installation = Table::create()
            .table("installation")
            .col(integer("id").primary_key())
            .col(text("master_key_fingerprint"))
            .col(blob("wrapped_key"))
            .col(big_integer("revision"))
            .col(big_integer("next_sweep_at"))
            .col(text_null("base_url"))
            .to_owned();
        let operator_tokens = Table::create()
            .table("operator_tokens")
            .col(uuid("id").primary_key())
            .col(blob("hash").unique_key())
            .col(big_integer("created_at"))
            .to_owned();
        let tenants = Table::create()
            .table("tenants")
            .col(uuid("id").primary_key())
            .col(text("slug").unique_key())
            .col(text("name"))
            .col(boolean("suspended"))
            .col(text("settings"))
            .col(text("quotas"))
            .col(blob_null("registration_token"))
            .col(big_integer("created_at"))
            .col(blob("wrapped_key"))
            .col(big_integer("revision"))
            .col(big_integer("audit_sequence"))
            .col(text("audit_hash"))
            .col(blob("audit_seal"))
            .to_owned();
        // No foreign key: other processes must also learn that a tenant was deleted.
        let revisions = Table::create()
            .table("revisions")
            .col(uuid("tenant_id").primary_key())
            .col(big_integer("revision").unique_key())
            .to_owned();
        for table in [installation, operator_tokens, tenants, revisions] {
            manager.create_table(table).await?;
        }

        let signing_keys = [
            uuid("id"),
            text("algorithm"),
            blob("private_key"),
            big_integer("created_at"),
            big_integer("activates_at"),
            big_integer_null("retires_at"),
        ];
        TenantTable::new("signing_keys", &["id"], signing_keys).create(manager).await?;

        let users = [
            uuid("id"),
            text("email"),
            text_null("name"),
            text("role"),
            text_null("password"),
            boolean("has_two_step"),
            boolean("known_to_admin"),
            boolean("disabled"),
            big_integer("session_epoch"),
            big_integer("created_at"),
        ];
        TenantTable::new("users", &["id"], users)
            .unique(&["email"])
            .index(&["role", "id"])
            .create(manager)
            .await?;

        let groups = [uuid("id"), text("name"), text("folded_name"), big_integer("created_at")];
        TenantTable::new("groups", &["id"], groups).unique(&["folded_name"]).create(manager).await?;

        TenantTable::new(
            "memberships",
            &["user_id", "group_id"],
            [uuid("user_id"), uuid("group_id"), uuid_null("provider_id")],
        )
        .belongs_to("users", "user_id", &[])
        .belongs_to("groups", "group_id", &["user_id"])
        .create(manager)
        .await?;

        let invitations = [
            uuid("id"),
            uuid("user_id"),
            blob("hash"),
            boolean("is_reset"),
            big_integer("created_at"),
            big_integer("expires_at"),
        ];
        TenantTable::new("invitations", &["id"], invitations)
            .belongs_to("users", "user_id", &[])
            .unique(&["hash"])
            .create(manager)
            .await
    }
}
