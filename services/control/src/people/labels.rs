//! Names for the ids in a list.

use std::collections::HashMap;

use mcpward_domain::{Client, Mgmt, Name, Pat, Subject, TokenId, User};

use crate::{Ctx, Result};

pub struct Labels(HashMap<Subject, String>);

impl Labels {
    /// Someone who may not read people gets only their own.
    pub async fn load(ctx: &Ctx, subjects: impl IntoIterator<Item = Subject>) -> Result<Self> {
        let may_read = ctx.require(Mgmt::Read).is_ok();
        let subjects: Vec<_> =
            subjects.into_iter().filter(|subject| may_read || *subject == ctx.caller.subject()).collect();
        let users: Vec<User> =
            ctx.store().get_many(subjects.iter().filter_map(|subject| subject.user())).await?;
        let clients: Vec<Client> =
            ctx.store().get_many(subjects.iter().filter_map(|subject| subject.client())).await?;
        let users = users.into_iter().map(|user| (Subject::User(user.id), user.email.to_string()));
        Ok(Self(
            users
                .chain(
                    clients
                        .into_iter()
                        .map(|client| (Subject::Client(client.id), client.metadata.name.to_string())),
                )
                .collect(),
        ))
    }

    pub fn of(&self, subject: Subject) -> &str {
        self.0.get(&subject).map_or("(deleted)", String::as_str)
    }
}

/// Someone who may not read everyone's tokens gets only their own.
pub async fn of_tokens(ctx: &Ctx, ids: impl IntoIterator<Item = TokenId>) -> Result<HashMap<TokenId, Name>> {
    let may_read = ctx.require(Mgmt::Admin).is_ok();
    let tokens: Vec<Pat> = ctx.store().get_many(ids).await?;
    let readable = tokens.into_iter().filter(|pat| may_read || pat.owner == ctx.caller.subject());
    Ok(readable.map(|pat| (pat.id, pat.name)).collect())
}
