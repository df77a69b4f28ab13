//! Checking a password, with the throttles that go with it.

use mcpward_domain::secret::Secret;
use mcpward_domain::{Actor, ActorKind, Author, Change, Source, User, trim};
use mcpward_platform::cache::limits::Limit;
use mcpward_platform::{Platform, TenantView};

use crate::Result;

const FAILURES_PER_ACCOUNT: Limit = Limit::per_quarter_hour("failed sign-ins", 10);
const FAILURES_PER_ADDRESS: Limit = Limit::per_quarter_hour("failed sign-ins by address", 50);

pub fn author(user: &User, source: Source) -> Author {
    Author::new(Actor::user(user), source)
}

/// An unknown, disabled or passwordless account costs the same work, counts against the same
/// limits and gets the same answer as a wrong password.
pub async fn check_password(
    platform: &Platform,
    tenant: &TenantView,
    source: Source,
    email: &str,
    password: &Secret,
) -> Result<Option<User>> {
    let buckets = [
        FAILURES_PER_ACCOUNT.of_text(tenant.id(), &trim(email).to_lowercase()),
        FAILURES_PER_ADDRESS.of_address(tenant.id(), source.address),
    ];
    let within_limits =
        async || platform.limiter.peek(buckets[0]).await.and(platform.limiter.peek(buckets[1]).await);
    within_limits().await?;
    let user = match email.parse() {
        Ok(email) => tenant.store.user_by_email(&email).await?,
        Err(_) => None,
    };

    // Looked at again once it is our turn, or every guess in the queue would get past the limit.
    let turn = platform.passwords.turn(tenant.id()).await?;
    within_limits().await?;
    let hash = user
        .as_ref()
        .filter(|user| !user.disabled && tenant.settings().allows_password_of(user))
        .and_then(|user| user.password.as_ref());
    if turn.verify(password, hash).await? {
        return Ok(user);
    }
    for bucket in buckets {
        platform.limiter.count(bucket).await;
    }
    drop(turn);

    // What was typed is not kept: people type their password into the wrong field.
    let mut tx = tenant.store.begin(Author::new(Actor::nameless(ActorKind::Anonymous), source)).await?;
    let audited = match user {
        Some(user) => tx.record(Change::new("user.sign_in_failed", user.id)),
        None => {
            crate::logs::audit::note_unasked(platform, &mut tx, Change::untargeted("user.sign_in_failed"))
                .await
        }
    };
    // Written either way, so that the time says nothing about the account.
    tx.commit_with_a_write(audited).await?;
    Ok(None)
}
