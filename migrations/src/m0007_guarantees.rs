use sea_orm_migration::prelude::*;
use sea_orm_migration::schema::{big_integer, blob, blob_null, boolean, text, text_null, uuid};

use crate::table::TenantTable;

#[derive(DeriveMigrationName)]
pub struct Migration;

const BACKFILL: [&str; 3] = [
    // How an earlier grant's person signed in was not kept. Whoever has a password may have used it alone.
    "UPDATE grants SET signed_in_with = 'provider' WHERE NOT EXISTS (SELECT 1 FROM users u
       WHERE u.tenant_id = grants.tenant_id AND u.id = grants.user_id AND u.password IS NOT NULL)",
    // Only a good read of our own leaves a listing.
    "UPDATE tools SET seen_in_passing = TRUE WHERE NOT EXISTS (SELECT 1 FROM listings l
       WHERE l.tenant_id = tools.tenant_id AND l.server_id = tools.server_id)",
    // These quote the upstream, which may have quoted a secret.
    "UPDATE probes SET error = 'it did not answer as an MCP server'
       WHERE error LIKE 'it did not answer as an MCP server;%'",
];

#[async_trait::async_trait]
impl MigrationTrait for Migration {
    async fn up(&self, manager: &SchemaManager) -> Result<(), DbErr> {
        // Each has a default, so that processes which are still to be upgraded can go on writing.
        for (table, mut column, default) in [
            ("tenants", boolean("deleted"), Value::from(false)),
            ("grants", text("signed_in_with"), "password".into()),
            ("servers", boolean("placed_by_editor"), false.into()),
            ("servers", boolean("reader_agreed"), true.into()),
            ("tools", boolean("seen_in_passing"), false.into()),
        ] {
            let column = column.default(default);
            manager.alter_table(Table::alter().table(table).add_column(column).to_owned()).await?;
        }
        manager
            .alter_table(Table::alter().table("probes").add_column(text_null("protocol")).to_owned())
            .await?;
        for statement in BACKFILL {
            manager.get_connection().execute_unprepared(statement).await?;
        }

        let marks = Table::create()
            .table("revision_marks")
            .col(big_integer("slot").primary_key())
            .col(big_integer("revision"))
            .col(big_integer("mark"))
            .to_owned();
        manager.create_table(marks).await?;
        for (table, name, columns) in [
            ("revision_marks", "revision_marks_by_revision", &["revision"][..]),
            ("mails", "mails_by_tenant", &["tenant_id", "next_attempt_at"]),
            ("tenants", "tenants_by_deleted", &["deleted"]),
        ] {
            let mut index = Index::create();
            for column in columns {
                index.col(*column);
            }
            manager.create_index(index.name(name).table(table).to_owned()).await?;
        }

        TenantTable::new(
            "tasks",
            &["hash"],
            [blob("hash"), blob_null("shared_id"), text_null("tool"), big_integer("expires_at")],
        )
        .index(&["shared_id"])
        .global_index("expires_at")
        .create(manager)
        .await?;

        // These outlive their server.
        let former_names = [blob("name"), text("host"), uuid("server_id"), text("access")];
        TenantTable::new("former_names", &["name", "host", "server_id"], former_names).create(manager).await
    }
}
