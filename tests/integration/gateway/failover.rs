//! A database that has lost its latest changes, as a standby that lagged or a restored copy has.

use super::support::*;
use crate::harness::*;

/// Five changes that both processes know of, the last of which lets everyone in.
async fn ahead_of_the_standby() -> ([App; 2], Org, Server, Pat) {
    let (app, acme, notes) = acme_with_notes(json!({})).await;
    let (replica, (_, pat)) = (app.replica().await, member(&acme, "member").await);
    for days in 1..5 {
        acme.set(json!({"call_retention_days": days})).await;
    }
    acme.allow_everyone(&notes).await;
    all_answer(&[&app, &replica], &notes, &pat.token, 200).await;
    ([app, replica], acme, notes, pat)
}

async fn all_answer(apps: &[&App], server: &Server, token: &str, status: u16) {
    for app in apps {
        let call = || send(http().post(url_on(app, server)).bearer_auth(token).json(&call_of("look")));
        eventually("the answer changes", async || (call().await.status == status).then_some(())).await;
    }
}

#[tokio::test]
async fn a_revocation_holds_after_the_counter_went_back() {
    let ([app, replica], acme, notes, pat) = ahead_of_the_standby().await;
    app.sql("UPDATE installation SET revision = revision - 5; UPDATE tenants SET revision = revision - 5")
        .await;
    acme.api.delete(&format!("/tokens/{}", pat.id)).await.is(204);
    notes.call(&pat.token, "look").await.says(401, "revoked");
    all_answer(&[&replica], &notes, &pat.token, 401).await;
}

#[tokio::test]
async fn what_was_lost_is_forgotten_even_when_the_counter_has_caught_up() {
    let ([app, replica], _acme, notes, pat) = ahead_of_the_standby().await;
    // Other tenants' changes have taken the same numbers.
    app.sql("DELETE FROM rules; UPDATE revision_marks SET mark = slot").await;
    all_answer(&[&app, &replica], &notes, &pat.token, 403).await;
}
