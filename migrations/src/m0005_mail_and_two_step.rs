use sea_orm_migration::prelude::*;
use sea_orm_migration::schema::*;

use crate::table::TenantTable;

#[derive(DeriveMigrationName)]
pub struct Migration;

#[async_trait::async_trait]
impl MigrationTrait for Migration {
    async fn up(&self, manager: &SchemaManager) -> Result<(), DbErr> {
        // Sign-up sends mail before there is a tenant.
        let mails = Table::create()
            .table("mails")
            .col(uuid("id").primary_key())
            .col(uuid_null("tenant_id"))
            .col(blob("sealed"))
            .col(big_integer("attempts"))
            .col(big_integer("next_attempt_at"))
            .foreign_key(
                ForeignKey::create()
                    .from("mails", "tenant_id")
                    .to("tenants", "id")
                    .on_delete(ForeignKeyAction::Cascade),
            )
            .to_owned();
        manager.create_table(mails).await?;
        manager
            .create_index(
                Index::create()
                    .name("mails_by_next_attempt_at")
                    .table("mails")
                    .col("next_attempt_at")
                    .to_owned(),
            )
            .await?;

        let founding_links = Table::create()
            .table("founding_links")
            .col(blob("hash").primary_key())
            .col(text_null("email"))
            .col(big_integer("expires_at"))
            .to_owned();
        manager.create_table(founding_links).await?;

        let second_steps =
            [uuid("user_id"), blob("secret"), big_integer("last_step"), text("recovery_codes")];
        TenantTable::new("second_steps", &["user_id"], second_steps)
            .belongs_to("users", "user_id", &[])
            .create(manager)
            .await
    }
}
