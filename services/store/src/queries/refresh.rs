//! Refresh tokens. Every client rotates one each hour, and a round trip to the database costs more
//! than the work in it, so a rotation is one read and one write, both written out.

use std::sync::LazyLock;

use mcpward_domain::access::Person;
use mcpward_domain::secret::Hash;
use mcpward_domain::{Grant, GrantId, GroupId, RefreshToken, Timestamp, User};
use sea_orm::sea_query::ExprTrait;
use sea_orm::{
    ColumnTrait, ConnectionTrait, DbBackend, EntityTrait, FromQueryResult, IdenStatic, Iterable, QueryResult,
    Statement,
};
use uuid::Uuid;

use crate::column::Stored;
use crate::entities::refresh_tokens;
use crate::{Record, Result, TenantStore};

/// One row for each of the user's groups, or one with none.
static FIND: LazyLock<String> = LazyLock::new(|| {
    format!(
        "SELECT {}, {}, {}, m.group_id FROM refresh_tokens t
        JOIN grants g ON g.tenant_id = t.tenant_id AND g.id = t.grant_id
        JOIN users u ON u.tenant_id = g.tenant_id AND u.id = g.user_id
        LEFT JOIN memberships m ON m.tenant_id = u.tenant_id AND m.user_id = u.id
        WHERE t.tenant_id = $1 AND t.hash = $2",
        columns::<RefreshToken>("t"),
        columns::<Grant>("g"),
        columns::<User>("u"),
    )
});

/// The grant is locked before its token, the order in which a deletion takes its locks.
const ROTATE_ON_POSTGRES: &str = "
    WITH live AS (
        SELECT id FROM grants WHERE tenant_id = $1 AND id = $2 AND revoked_at IS NULL FOR NO KEY UPDATE
    ), spent AS (
        UPDATE refresh_tokens SET used_at = $4
        WHERE tenant_id = $1 AND hash = $3 AND used_at IS NULL AND grant_id = (SELECT id FROM live)
        RETURNING grant_id
    ), renewed AS (
        UPDATE grants SET last_used_at = $4, expires_at = GREATEST(expires_at, $5)
        WHERE tenant_id = $1 AND id = (SELECT grant_id FROM spent)
    )
    INSERT INTO refresh_tokens (tenant_id, hash, grant_id, created_at, expires_at)
    SELECT $1, $6, grant_id, $4, $7 FROM spent";

/// `changes()` counts the rows that the statement before has changed.
const ROTATE_ON_SQLITE: &str = "
    UPDATE refresh_tokens SET used_at = $4
    WHERE tenant_id = $1 AND hash = $3 AND used_at IS NULL
        AND grant_id = (SELECT id FROM grants WHERE tenant_id = $1 AND id = $2 AND revoked_at IS NULL);
    UPDATE grants SET last_used_at = $4, expires_at = max(expires_at, $5)
    WHERE tenant_id = $1 AND id = $2 AND changes() = 1;
    INSERT INTO refresh_tokens (tenant_id, hash, grant_id, created_at, expires_at)
    SELECT $1, $6, $2, $4, $7 WHERE changes() = 1";

/// A refresh token with all that its checks need, as of one moment.
pub struct Refreshable {
    pub token: RefreshToken,
    pub grant: Grant,
    pub person: Person,
}

impl TenantStore {
    pub async fn refreshable(&self, token: Hash) -> Result<Option<Refreshable>> {
        let (reader, values) = (self.reader(), [self.tenant.0.into(), token.sql().into()]);
        let find = Statement::from_sql_and_values(reader.get_database_backend(), FIND.as_str(), values);
        let rows = reader.query_all_raw(find).await?;
        let Some(row) = rows.first() else { return Ok(None) };
        let mut groups = Vec::new();
        for row in &rows {
            groups.extend(row.try_get_by::<Option<Uuid>, _>("group_id")?.map(GroupId));
        }
        groups.sort_unstable();
        let person = Person { user: read(row, "u")?, groups };
        Ok(Some(Refreshable { token: read(row, "t")?, grant: read(row, "g")?, person }))
    }

    pub async fn current_refresh_token(&self, grant: GrantId) -> Result<Option<RefreshToken>> {
        self.one(refresh_tokens::Column::GrantId.eq(grant.0).and(refresh_tokens::Column::UsedAt.is_null()))
            .await
    }

    /// False, with nothing written, if someone else consumed it first or the grant was revoked.
    pub async fn rotate_refresh_token(
        &self,
        token: Hash,
        next: &RefreshToken,
        grant_ends: Timestamp,
    ) -> Result<bool> {
        let writes = &self.writes;
        let values = [
            self.tenant.0.into(),
            next.grant_id.0.into(),
            token.sql().into(),
            next.created_at.sql().into(),
            grant_ends.sql().into(),
            next.hash.sql().into(),
            next.expires_at.sql().into(),
        ];
        let backend = writes.get_database_backend();
        let rotate = |sql| Statement::from_sql_and_values(backend, sql, values);
        let changed = match backend {
            DbBackend::Postgres => writes.execute_raw(rotate(ROTATE_ON_POSTGRES)).await?.rows_affected(),
            _ => self.store.write_in_group(rotate(ROTATE_ON_SQLITE)).await?,
        };
        Ok(changed > 0)
    }
}

/// Each of a table's columns, under a name that begins with the table's alias.
fn columns<R: Record>(alias: &str) -> String {
    let name =
        |column: <R::Entity as EntityTrait>::Column| format!("{alias}.{0} AS {alias}{0}", column.as_str());
    <R::Entity as EntityTrait>::Column::iter().map(name).collect::<Vec<_>>().join(", ")
}

fn read<R: Record>(row: &QueryResult, alias: &str) -> Result<R> {
    R::from_row(FromQueryResult::from_query_result(row, alias)?)
}
