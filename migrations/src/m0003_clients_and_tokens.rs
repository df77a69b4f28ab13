use sea_orm_migration::prelude::*;
use sea_orm_migration::schema::*;

use crate::table::TenantTable;

#[derive(DeriveMigrationName)]
pub struct Migration;

#[async_trait::async_trait]
impl MigrationTrait for Migration {
    async fn up(&self, manager: &SchemaManager) -> Result<(), DbErr> {
        let clients = [
            uuid("id"),
            text("client_id"),
            text("kind"),
            text("metadata"),
            text("policy"),
            text("secrets"),
            blob_null("registration_token"),
            boolean("disabled"),
            big_integer("token_epoch"),
            big_integer("created_at"),
            big_integer_null("first_used_at"),
            big_integer_null("fresh_until"),
        ];
        TenantTable::new("clients", &["id"], clients)
            .unique(&["client_id"])
            .index(&["kind", "id"])
            .index(&["first_used_at", "id"])
            .create(manager)
            .await?;

        let rules = [
            uuid("id"),
            uuid("server_id"),
            text("effect"),
            uuid_null("group_id"),
            uuid_null("user_id"),
            uuid_null("client_id"),
            text_null("level"),
            text("tools"),
            big_integer("created_at"),
        ];
        TenantTable::new("rules", &["id"], rules)
            .belongs_to("servers", "server_id", &["id"])
            .belongs_to("groups", "group_id", &[])
            .belongs_to("users", "user_id", &[])
            .belongs_to("clients", "client_id", &[])
            .create(manager)
            .await?;

        let grants = [
            uuid("id"),
            uuid("user_id"),
            uuid("client_id"),
            text("audiences"),
            text("scopes"),
            big_integer("signed_in_at"),
            big_integer("created_at"),
            big_integer_null("last_used_at"),
            big_integer("expires_at"),
            big_integer_null("revoked_at"),
        ];
        TenantTable::new("grants", &["id"], grants)
            .belongs_to("users", "user_id", &["id"])
            .belongs_to("clients", "client_id", &["id"])
            .create(manager)
            .await?;

        let codes = [
            blob("hash"),
            uuid("grant_id"),
            text("redirect_uri"),
            text_null("challenge"),
            text_null("nonce"),
            big_integer("expires_at"),
            big_integer_null("used_at"),
        ];
        TenantTable::new("codes", &["hash"], codes)
            .belongs_to("grants", "grant_id", &[])
            .create(manager)
            .await?;

        let refresh_tokens = [
            blob("hash"),
            uuid("grant_id"),
            big_integer("created_at"),
            big_integer("expires_at"),
            big_integer_null("used_at"),
        ];
        TenantTable::new("refresh_tokens", &["hash"], refresh_tokens)
            .belongs_to("grants", "grant_id", &[])
            .global_index("expires_at")
            .create(manager)
            .await?;

        let device_requests = [
            blob("hash"),
            blob("user_code"),
            uuid("client_id"),
            text("audiences"),
            text("scopes"),
            text("state"),
            big_integer("interval_seconds"),
            big_integer_null("polled_at"),
            big_integer("expires_at"),
        ];
        TenantTable::new("device_requests", &["hash"], device_requests)
            .belongs_to("clients", "client_id", &[])
            .unique(&["user_code"])
            .create(manager)
            .await?;

        TenantTable::new("spent_ids", &["hash"], [blob("hash"), big_integer("expires_at")])
            .create(manager)
            .await?;

        let pats = [
            uuid("id"),
            text("name"),
            uuid_null("user_id"),
            uuid_null("client_id"),
            text_null("issued_by"),
            text("scopes"),
            uuid_null("server_id"),
            text("allowed_addresses"),
            text("format"),
            blob("hash"),
            text("hint"),
            big_integer("created_at"),
            big_integer_null("expires_at"),
            big_integer_null("last_used_at"),
            big_integer_null("revoked_at"),
            uuid_null("replaced_by"),
            boolean("expiry_warned"),
        ];
        TenantTable::new("pats", &["id"], pats)
            .belongs_to("users", "user_id", &["id"])
            .belongs_to("clients", "client_id", &["id"])
            .belongs_to("servers", "server_id", &["id"])
            .unique(&["hash"])
            .index(&["revoked_at", "expires_at"])
            .create(manager)
            .await
    }
}
