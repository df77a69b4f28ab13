//! The mail outbox, and the links that found a tenant. Both exist before any tenant does.

use mcpward_domain::crypto::Sealed;
use mcpward_domain::secret::Hash;
use mcpward_domain::{Email, Mail, MailId, Quotas, Tenant, TenantId, Timestamp};
use sea_orm::sea_query::{Expr, ExprTrait};
use sea_orm::{ColumnTrait, EntityTrait, PaginatorTrait, QueryFilter, QueryOrder, QuerySelect, Set};
use secrecy::ExposeSecret;

use super::CrossTenant;
use crate::column::{Stored, corrupt};
use crate::database::Database;
use crate::entities::{mails, setup_links, tenants};
use crate::{Error, Result, Store, Tx};

pub struct QueuedMail {
    pub id: MailId,
    pub mail: Mail,
    pub attempts: i64,
}

/// Whom a set-up link is for: the address that signed up, or with `None` whoever runs the installation.
pub struct SetupLink {
    pub email: Option<Email>,
}

fn is_from(tenant: Option<TenantId>) -> Expr {
    tenant.map_or(mails::Column::TenantId.is_null(), |tenant| mails::Column::TenantId.eq(tenant.0))
}

async fn queue(store: &Store, database: &Database, tenant: Option<&Tenant>, mail: &Mail) -> Result<()> {
    let most = tenant.map_or(Quotas::default().waiting_mails, |tenant| tenant.quotas.waiting_mails);
    let tenant = tenant.map(|tenant| tenant.id);
    if mails::Entity::find().filter(is_from(tenant)).count(database).await? >= u64::from(most) {
        return Err(Error::OutboxFull(most));
    }
    let now = store.0.clock.now();
    let id = MailId::new(now);
    let sealed = store.installation_key().seal(id.0, &serde_json::to_vec(mail).map_err(corrupt)?);
    let row = mails::ActiveModel {
        id: Set(id.0),
        tenant_id: Set(tenant.sql()),
        sealed: Set(sealed.0),
        attempts: Set(0),
        next_attempt_at: Set(now.sql()),
    };
    mails::Entity::insert(row).exec_without_returning(database).await?;
    Ok(())
}

impl Tx {
    /// It is sent if, and only if, this transaction commits.
    pub async fn queue_mail(&mut self, mail: &Mail) -> Result<()> {
        queue(&self.store, self.writer(), Some(self.tenant()), mail).await
    }

    /// Uses a link up. A set-up link takes the other set-up links with it.
    pub async fn consume_setup_link(&mut self, hash: Hash, link: &SetupLink) -> Result<bool> {
        let which = if link.email.is_some() {
            setup_links::Column::Hash.eq(hash.sql())
        } else {
            setup_links::Column::Email.is_null()
        };
        Ok(setup_links::Entity::delete_many().filter(which).exec(self.writer()).await?.rows_affected > 0)
    }
}

impl CrossTenant<'_> {
    /// `None` stands for sign-ups, which have no tenant yet.
    pub async fn tenants_with_due_mail(self, now: Timestamp) -> Result<Vec<Option<TenantId>>> {
        let due = mails::Entity::find().filter(mails::Column::NextAttemptAt.lte(now.sql()));
        let tenants = due.select_only().column(mails::Column::TenantId).distinct();
        tenants.into_tuple().all(&self.shared().reads).await?.into_iter().map(Stored::load).collect()
    }

    /// Takes a tenant's next due mail for this process by putting it off, until its next attempt, for every other.
    pub async fn claim_mail(
        self,
        tenant: Option<TenantId>,
        now: Timestamp,
        retry_at: impl Fn(i64) -> Timestamp,
    ) -> Result<Option<QueuedMail>> {
        let due = || mails::Column::NextAttemptAt.lte(now.sql());
        let Some(row) = mails::Entity::find()
            .filter(due().and(is_from(tenant)))
            .order_by_asc(mails::Column::NextAttemptAt)
            .one(&self.shared().reads)
            .await?
        else {
            return Ok(None);
        };
        let claim = mails::Entity::update_many()
            .filter(mails::Column::Id.eq(row.id).and(due()))
            .col_expr(mails::Column::Attempts, Expr::value(row.attempts + 1))
            .col_expr(mails::Column::NextAttemptAt, Expr::value(retry_at(row.attempts).sql()));
        if claim.exec(&self.shared().writes).await?.rows_affected == 0 {
            return Ok(None);
        }
        let mail = serde_json::from_slice(
            self.0.installation_key().open(row.id, &Sealed(row.sealed))?.expose_secret(),
        )
        .map_err(corrupt)?;
        Ok(Some(QueuedMail { id: MailId(row.id), mail, attempts: row.attempts + 1 }))
    }

    pub async fn delete_mail(self, id: MailId) -> Result<()> {
        mails::Entity::delete_by_id(id.0).exec(&self.shared().writes).await?;
        Ok(())
    }

    /// A sign-up link goes with the mail that carries it.
    pub async fn add_setup_link(self, hash: Hash, expires_at: Timestamp, mail: Option<&Mail>) -> Result<()> {
        let tx = self.shared().writes.begin().await?;
        let row = setup_links::ActiveModel {
            hash: Set(hash.sql()),
            email: Set(mail.map(|mail| mail.to.sql())),
            expires_at: Set(expires_at.sql()),
        };
        setup_links::Entity::insert(row).exec_without_returning(&tx).await?;
        if let Some(mail) = mail {
            queue(self.0, &tx, None, mail).await?;
        }
        Ok(tx.commit().await?)
    }

    /// A set-up link works only while there is no tenant, however one came to be.
    pub async fn setup_link(self, hash: Hash, now: Timestamp) -> Result<Option<SetupLink>> {
        let live =
            setup_links::Entity::find_by_id(hash.sql()).filter(setup_links::Column::ExpiresAt.gt(now.sql()));
        let Some(row) = live.one(&self.shared().reads).await? else { return Ok(None) };
        let link = SetupLink { email: Stored::load(row.email)? };
        Ok((link.email.is_some() || tenants::Entity::living().one(&self.shared().reads).await?.is_none())
            .then_some(link))
    }
}
