use mcpward_domain::access::Person;
use mcpward_domain::secret::Hash;
use mcpward_domain::{Email, GroupId, Invitation, InvitationId, Membership, Role, User, UserId};
use sea_orm::sea_query::ExprTrait;
use sea_orm::{ColumnTrait, Order, QuerySelect, QueryTrait};

use super::like;
use crate::column::Stored;
use crate::entities::{invitations, memberships, users};
use crate::tenant_store::all_of;
use crate::{Page, PageRequest, Result, TenantStore, Tx};

#[derive(Debug, Default)]
pub struct UserFilter {
    /// Part of an email address.
    pub search: Option<String>,
    pub role: Option<Role>,
    pub group: Option<GroupId>,
    pub disabled: Option<bool>,
}

impl TenantStore {
    pub async fn user_by_email(&self, email: &Email) -> Result<Option<User>> {
        self.one(users::Column::Email.eq(email.sql())).await
    }

    pub async fn person(&self, id: UserId) -> Result<Option<Person>> {
        Ok(self.with_groups(self.get::<User>(id).await?.into_iter().collect()).await?.pop())
    }

    pub async fn people(
        &self,
        filter: UserFilter,
        page: PageRequest<UserId>,
    ) -> Result<Page<Person, UserId>> {
        let members = |group: GroupId| {
            let select = self.select::<Membership>(memberships::Column::GroupId.eq(group.0));
            select.select_only().column(memberships::Column::UserId).into_query()
        };
        let condition = all_of([
            filter.search.map(|text| users::Column::Email.like(like("%", &text.to_lowercase(), "%"))),
            filter.role.map(|role| users::Column::Role.eq(role.sql())),
            filter.group.map(|group| users::Column::Id.in_subquery(members(group))),
            filter.disabled.map(|disabled| users::Column::Disabled.eq(disabled)),
        ]);
        let Page { items, next } = self.page::<User>(condition, Order::Asc, page).await?;
        Ok(Page { items: self.with_groups(items).await?, next })
    }

    async fn with_groups(&self, users: Vec<User>) -> Result<Vec<Person>> {
        let theirs = memberships::Column::UserId.is_in(users.iter().map(|user| user.id.0));
        let mut memberships: Vec<Membership> = self.fetch(self.select::<Membership>(theirs)).await?;
        memberships.sort_by_key(|membership| membership.group_id);
        let groups_of =
            |id| memberships.iter().filter(|row| row.user_id == id).map(|row| row.group_id).collect();
        Ok(users.into_iter().map(|user| Person { groups: groups_of(user.id), user }).collect())
    }

    pub async fn owners(&self) -> Result<Vec<User>> {
        self.many(users::Column::Role.eq(Role::Owner.sql())).await
    }

    pub async fn memberships_of(&self, user: UserId) -> Result<Vec<Membership>> {
        self.fetch(self.select::<Membership>(memberships::Column::UserId.eq(user.0))).await
    }

    /// Those that admins gave, not password resets.
    pub async fn invitations(
        &self,
        page: PageRequest<InvitationId>,
    ) -> Result<Page<Invitation, InvitationId>> {
        self.page(invitations::Column::IsReset.eq(false), Order::Asc, page).await
    }

    pub async fn invitation_by_hash(&self, hash: Hash) -> Result<Option<Invitation>> {
        self.one(invitations::Column::Hash.eq(hash.sql())).await
    }
}

impl Tx {
    pub async fn remove_member(&mut self, group: GroupId, user: UserId) -> Result<bool> {
        let row = memberships::Column::GroupId.eq(group.0).and(memberships::Column::UserId.eq(user.0));
        Ok(self.delete_where::<Membership>(row).await? > 0)
    }

    pub async fn delete_invitations_of(&mut self, user: UserId) -> Result<u64> {
        self.delete_where::<Invitation>(invitations::Column::UserId.eq(user.0)).await
    }
}
