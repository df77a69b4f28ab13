//! Verification finds what was done to the audit log behind the server's back.

use futures_util::future::join_all;
use mcpward_store::{ChainFault, ChainHead};

use super::support::*;
use crate::harness::*;

async fn verify(app: &App, org: &Org, kept: Option<&ChainHead>) -> Result<ChainHead, ChainFault> {
    app.platform().store.tenant(org.id).verify_audit_chain(kept).await.unwrap()
}

/// An organization with five events.
async fn with_history() -> (App, Org) {
    let (app, acme) = acme().await;
    for name in ["One", "Two"] {
        create(&acme.api, "/groups", json!({"name": name})).await;
    }
    assert_eq!(verify(&app, &acme, None).await.unwrap().sequence, 5);
    (app, acme)
}

#[tokio::test]
async fn changes_made_at_once_in_two_processes_form_one_chain() {
    let (app, acme) = with_history().await;
    let (kept, replica) = (verify(&app, &acme, None).await.unwrap(), app.replica().await);
    let apis = [&app, &replica].map(|process| Api::new(&process.url, &acme.api.token));
    join_all((0..20).map(|at| create(&apis[at % 2], "/groups", json!({"name": format!("Group {at}")}))))
        .await;

    let head = verify(&app, &acme, Some(&kept)).await.unwrap();
    assert_eq!(head.sequence, 25);
    assert_eq!(acme.api.list("/audit-events?limit=1").await[0]["hash"], head.hash);
}

#[tokio::test]
async fn a_change_to_any_column_names_the_first_altered_event() {
    let (app, acme) = with_history().await;
    let texts = ["action", "actor_id", "actor_label", "target_id", "address", "before", "after", "hash"];
    let others =
        [("time", "0"), ("actor_kind", "'system'"), ("request_id", "NULL"), ("actor_token_id", "NULL")];
    app.sql("CREATE TABLE original AS SELECT * FROM audit_events WHERE sequence = 4").await;

    for (column, value) in texts.map(|column| (column, "'{}'")).into_iter().chain(others) {
        let set = |value: &str| format!("UPDATE audit_events SET \"{column}\" = {value} WHERE sequence = 4");
        app.sql(&set(value)).await;
        assert_eq!(verify(&app, &acme, None).await, Err(ChainFault::Altered(4)), "{column}");
        app.sql(&set(&format!("(SELECT \"{column}\" FROM original)"))).await;
        verify(&app, &acme, None).await.unwrap();
    }
}

#[tokio::test]
async fn a_missing_event_is_named_at_the_end_in_the_middle_and_at_the_start() {
    let (app, acme) = with_history().await;
    for sequence in [5, 3, 1] {
        assert_eq!(app.sql(&format!("DELETE FROM audit_events WHERE sequence = {sequence}")).await, 1);
        assert_eq!(verify(&app, &acme, None).await, Err(ChainFault::Missing(sequence)));
    }
}

#[tokio::test]
async fn a_truncated_log_is_found_even_when_its_head_is_moved_back_to_match() {
    let (app, acme) = with_history().await;
    app.sql("DELETE FROM audit_events WHERE sequence > 3").await;
    app.sql("UPDATE tenants SET audit_sequence = 3, audit_hash = (SELECT hash FROM audit_events WHERE sequence = 3)")
        .await;
    assert_eq!(verify(&app, &acme, None).await, Err(ChainFault::Head(3)));

    // Otherwise the next change would seal the shortened chain and hide the cut.
    acme.api.post("/groups", json!({"name": "Three"})).await;
    assert!(verify(&app, &acme, None).await.is_err());
}

#[tokio::test]
async fn a_head_kept_elsewhere_exposes_a_database_put_back_to_an_older_copy() {
    let (app, acme) = with_history().await;
    app.sql("CREATE TABLE older AS SELECT * FROM tenants").await;
    create(&acme.api, "/groups", json!({"name": "Three"})).await;
    let kept = verify(&app, &acme, None).await.unwrap();

    app.sql("DELETE FROM audit_events WHERE sequence = 6").await;
    for column in ["audit_sequence", "audit_hash", "audit_seal"] {
        app.sql(&format!("UPDATE tenants SET {column} = (SELECT {column} FROM older)")).await;
    }
    assert_eq!(verify(&app, &acme, Some(&kept)).await, Err(ChainFault::Missing(6)));
    create(&acme.api, "/groups", json!({"name": "Four"})).await;
    assert_eq!(verify(&app, &acme, Some(&kept)).await, Err(ChainFault::Altered(6)));
}

#[tokio::test]
async fn a_change_whose_event_cannot_be_written_does_not_happen() {
    let (app, acme) = with_history().await;
    app.sql("ALTER TABLE audit_events RENAME TO out_of_reach").await;
    acme.api.post("/groups", json!({"name": "Three"})).await.says(503, "unavailable");
    assert_eq!(acme.api.list("/groups").await.len(), 2);
}

#[tokio::test]
async fn an_event_that_was_put_outside_the_chain_is_found() {
    let (app, acme) = with_history().await;
    app.sql("CREATE TABLE forged AS SELECT * FROM audit_events WHERE sequence = 4").await;
    for sequence in [9000, 6, 0, -1] {
        app.sql(&format!(
            "UPDATE forged SET sequence = {sequence}; INSERT INTO audit_events SELECT * FROM forged"
        ))
        .await;
        assert_eq!(verify(&app, &acme, None).await, Err(ChainFault::Stray(sequence)));
        app.sql(&format!("DELETE FROM audit_events WHERE sequence = {sequence}")).await;
    }
}
