//! The mail that warns, a week ahead, that a token will expire.

use mcpward_domain::{Author, Mail, Pat, Subject, TenantId, Timestamp, User, days};
use mcpward_platform::{Fault, Platform};
use mcpward_store::{Audited, Tx};

pub async fn warn_of_expiry(platform: &Platform, tenant: TenantId) -> Result<(), Fault> {
    let now = platform.now();
    let expiring = platform.store.tenant(tenant).pats_to_warn_of(now, now + days(7)).await?;
    let Some(tenant) = (if expiring.is_empty() { None } else { platform.tenant(tenant).await? }) else {
        return Ok(());
    };
    let mut tx = tenant.store.begin(Author::SYSTEM).await?;
    for pat in expiring {
        if !tx.mark_expiry_warned(pat.id).await? {
            continue;
        }
        // Whoever makes a token for a day knows that it is short.
        let Some(end) = pat.expires_at.filter(|end| end.since(pat.created_at) > days(1)) else { continue };
        for reader in readers(&tx, &pat).await? {
            tx.queue_mail(&Mail {
                to: reader.email,
                subject: "A token expires within a week".into(),
                text: format!(
                    "The token \"{}\" at {} stops working at {}.",
                    pat.name,
                    tenant.tenant.name,
                    Timestamp::from_unix(end.unix())
                ),
                action: "Rotate it".into(),
                link: tenant.console_url("/tokens").into(),
                note: "If nothing uses it any more, there is nothing to do.".into(),
            })
            .await?;
        }
    }
    Ok(tx.commit_recorded(Audited::BOOKKEEPING).await?)
}

/// A service account has no mailbox, so its token's issuer is told. If that was no person, or one
/// who has left, the owners are.
async fn readers(tx: &Tx, pat: &Pat) -> Result<Vec<User>, Fault> {
    let is_active = |user: &User| !user.disabled;
    let person = match pat.owner.user().or(pat.issued_by.and_then(Subject::user)) {
        Some(id) => tx.get::<User>(id).await?.filter(is_active),
        None => None,
    };
    Ok(match (person, pat.owner) {
        (None, Subject::Client(_)) => tx.owners().await?.into_iter().filter(is_active).collect(),
        (person, _) => person.into_iter().collect(),
    })
}
