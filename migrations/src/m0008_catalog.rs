use sea_orm_migration::prelude::*;
use sea_orm_migration::schema::text;

#[derive(DeriveMigrationName)]
pub struct Migration;

#[async_trait::async_trait]
impl MigrationTrait for Migration {
    async fn up(&self, manager: &SchemaManager) -> Result<(), DbErr> {
        for (table, name, default) in [("tools", "extras", "{}"), ("probes", "warnings", "[]")] {
            let mut column = text(name);
            manager
                .alter_table(Table::alter().table(table).add_column(column.default(default)).to_owned())
                .await?;
        }
        // It has more members from here on, and the next read fills it in.
        manager.get_connection().execute_unprepared("UPDATE probes SET protocol = NULL").await?;
        Ok(())
    }
}
