//! Who may see and change where a server leads.

use super::support::*;
use crate::harness::*;

#[tokio::test]
async fn an_editor_moves_a_server_but_not_onto_another_servers_upstream() {
    let (_app, acme) = acme().await;
    let (notes, payroll) = (acme.server("notes", json!({})).await, acme.server("payroll", json!({})).await);
    let (editor, taken) = (api_with(&acme, "mgmt.write", json!({})).await, &payroll.upstream.url);
    for spelling in
        [taken.clone(), format!("{taken}/"), taken.replace("http:", "HTTP:"), format!("{taken}?x=1")]
    {
        editor.patch(&notes.path, json!({"upstream_url": spelling})).await.says(403, "scope mgmt.admin");
    }
    assert!(payroll.upstream.all_requests().is_empty());

    let elsewhere = Upstream::start().await;
    editor.patch(&notes.path, json!({"upstream_url": elsewhere.url})).await.is(200);
    acme.api.patch(&notes.path, json!({"upstream_url": taken})).await.is(200);
}

#[tokio::test]
async fn only_an_admin_changes_a_direct_servers_resource() {
    let (_app, acme) = acme().await;
    let input = json!({"slug": "shop", "name": "Shop", "resource": "https://shop.example/mcp"});
    let shop = create(&acme.api, "/mcp-servers", input).await;
    let editor = api_with(&acme, "mgmt.write", json!({})).await;
    let moved = json!({"resource": "https://payroll.example/mcp"});

    editor.patch(&shop, moved.clone()).await.says(403, "scope mgmt.admin");
    editor.patch(&shop, json!({"name": "Renamed"})).await.is(200);
    acme.api.patch(&shop, moved).await.is(200);
}

#[tokio::test]
async fn a_key_in_an_upstream_url_is_kept_from_readers_and_from_the_audit_log() {
    let (_app, acme) = acme().await;
    let upstream = Upstream::start().await;
    let url = format!("{}/path-secret/mcp?key=query-secret", upstream.origin);
    let notes = acme.server_for(upstream, "notes", json!({"upstream_url": url})).await;
    // The reason why a server is down is shown to readers too.
    notes
        .upstream
        .script(|seen| async move { Some(answer(404, "text/plain", format!("Cannot POST {}", seen.path))) });
    acme.api.post(&format!("{}/sync", notes.path), json!({})).await.says(200, "Cannot POST");

    let editor = api_with(&acme, "mgmt.write", json!({})).await;
    assert_eq!(editor.patch(&notes.path, json!({"name": "Renamed"})).await.is(200)["upstream_url"], url);

    let reader = api_with(&acme, "mgmt.read", json!({})).await;
    let read = [reader.get(&notes.path).await, reader.get("/mcp-servers").await];
    acme.api.delete(&notes.path).await.is(204);
    for shown in read.into_iter().chain([acme.api.get("/audit-events/export").await]) {
        let shown = shown.says(200, &notes.upstream.origin).text;
        assert!(!shown.contains("path-secret") && !shown.contains("query-secret"), "{shown}");
    }
}

#[tokio::test]
async fn the_audit_log_shows_that_a_secret_url_changed() {
    let (_app, acme) = acme().await;
    let notes = acme.server("notes", json!({})).await;
    let at = |secret: &str| format!("{}/{secret}/mcp", notes.upstream.origin);
    let webhook =
        create(&acme.api, "/webhooks", json!({"url": at("first-secret"), "events": ["none"]})).await;
    acme.api.patch(&notes.path, json!({"upstream_url": at("first-secret")})).await.is(200);

    for (path, member) in [(&notes.path, "upstream_url"), (&webhook, "url")] {
        let moved = acme.api.patch(path, json!({member: at("second-secret")})).await.is(200);
        let event = events_of(&acme.api, &moved).await.remove(0);
        assert_ne!(event["before"][member], event["after"][member]);
        assert!(!event.to_string().contains("-secret"), "{event}");
    }
}
