//! A reverse proxy asks whether to let a request through to a server of its own.

use super::support::*;
use crate::harness::*;

const RESOURCE: &str = "https://shop.example/mcp";

/// The organization `acme` with the direct server `shop`, whose id is returned.
async fn acme_with_shop(settings: Value) -> (App, Org, String) {
    let app = App::start().await;
    let acme = app.org("acme").await;
    let input = merged(json!({"slug": "shop", "name": "Shop", "resource": RESOURCE}), settings);
    let id = acme.api.post("/mcp-servers", input).await.is(201).str("id");
    (app, acme, id)
}

async fn verify(app: &App, token: &str, named: &str) -> Reply {
    send(http().get(format!("{}/s/acme/shop/verify{named}", app.url)).bearer_auth(token)).await
}

#[tokio::test]
async fn a_good_token_gets_200_with_who_is_calling() {
    let (app, acme, _) = acme_with_shop(json!({})).await;
    let reader = acme.pat("mcp:read", json!({})).await;
    let reply = verify(&app, &reader.token, "").await.is(200);
    assert_eq!(
        ["mcpward-subject", "mcpward-email", "mcpward-scope", "cache-control"].map(|name| reply.header(name)),
        [&acme.owner.id, &acme.owner.email, "mcp:read", "no-store"]
    );
    // Sent although empty, so that a proxy which copies it overwrites the caller's own.
    assert_eq!(reply.headers["mcpward-client-id"], "");
    assert_has(
        &jwt_part(reply.header("mcpward-identity"), 1),
        json!({"aud": RESOURCE, "sub": acme.owner.id}),
    );
    assert_has(&logged(&acme, "/calls", 1).await[0], json!({"method": "verify", "outcome": "ok"}));

    let robot = acme.client(json!({"allowed_resources": [RESOURCE]})).await;
    let reply = verify(&app, &robot.credentials(json!({})).await.str("access_token"), "").await.is(200);
    assert_eq!(reply.header("mcpward-subject"), format!("client:{}", robot.id));
    assert_eq!(reply.header("mcpward-client-id"), robot.id);
}

#[tokio::test]
async fn a_token_that_does_not_belong_gets_401_and_no_identity() {
    let (app, acme, _) = acme_with_shop(json!({})).await;
    let notes = acme.server("notes", json!({})).await;
    let for_notes = acme.pat("mcp:read", json!({"mcp_server_id": notes.id})).await;
    for (token, words) in [
        ("nonsense", "not one that this organization issued"),
        (&for_notes.token, "for another resource"),
        (&acme.api.token, "mgmt scopes"),
    ] {
        let reply = verify(&app, token, "").await.says(401, words);
        assert_eq!(reply.header("mcpward-identity"), "");
        let metadata = send(http().get(reply.header("www-authenticate").split('"').nth(1).unwrap())).await;
        assert_eq!(metadata.is(200)["resource"], RESOURCE);
    }
    send(http().post(format!("{}/s/acme/shop/mcp", app.url))).await.says(404, "no MCP server");
}

#[tokio::test]
async fn the_proxy_names_a_scope_or_a_tool_in_the_query_or_the_path() {
    let (app, acme, id) = acme_with_shop(json!({})).await;
    let deny = for_everyone("deny", json!({"tools": ["refund*"]}));
    acme.api.post(&format!("/mcp-servers/{id}/rules"), deny).await.is(201);
    let reader = acme.pat("mcp:read", json!({})).await;
    for named in
        ["?scope=mcp:read", "?scope=read", "?tool=search&scope=read", "/scope/read/orders?scope=admin"]
    {
        verify(&app, &reader.token, named).await.is(200);
    }
    for (named, reason) in [
        ("?scope=write", "insufficient_scope"),
        ("?tool=search", "insufficient_scope"),
        // Envoy appends the caller's own path and query.
        ("/scope/mcp%3Awrite/orders?scope=read", "insufficient_scope"),
        ("?tool=refund_all&scope=read", "denied_by_rule"),
        ("/tool/refund_all", "denied_by_rule"),
        ("?scope=misspelled", "bad_request"),
        ("?scope=write&scope=read", "bad_request"),
        ("/orders", "bad_request"),
        // A proxy's variable that is not set, or a typo, must not lower the check.
        ("?scope=", "bad_request"),
        ("?scope=%20", "bad_request"),
        ("?scope", "bad_request"),
        ("?tool=", "bad_request"),
        ("?scopes=write", "bad_request"),
        ("?scope=read&tools=refund_all", "bad_request"),
    ] {
        let reply = verify(&app, &reader.token, named).await.denied(403, reason);
        assert_eq!(
            reply.header("www-authenticate").contains("insufficient_scope"),
            reason == "insufficient_scope",
            "{named}"
        );
    }
}

#[tokio::test]
async fn a_proxied_servers_catalog_sets_the_level_of_a_named_tool() {
    let app = App::start().await;
    let acme = app.org("acme").await;
    let shop = acme.server("shop", json!({})).await;
    let reader = acme.pat("mcp:read", json!({})).await;
    verify(&app, &reader.token, "?tool=look").await.is(200);
    verify(&app, &reader.token, "?tool=change&scope=read").await.denied(403, "insufficient_scope");
    assert!(shop.upstream.requests().is_empty());
}

#[tokio::test]
async fn a_proxied_servers_caller_gets_no_identity_with_which_to_go_around_the_gateway() {
    let app = App::start().await;
    let acme = app.org("acme").await;
    acme.server("shop", json!({})).await;
    let reply = verify(&app, &acme.pat("mcp:read", json!({})).await.token, "").await.is(200);
    assert_eq!((reply.header("mcpward-subject"), reply.header("mcpward-identity")), (&*acme.owner.id, ""));
}

#[tokio::test]
async fn no_level_stands_in_for_an_extra_scope() {
    let (app, acme, id) =
        acme_with_shop(json!({"extra_scopes": [{"name": "export", "level": "mcp:read"}]})).await;
    let writer = acme.pat("mcp:write", json!({})).await;
    verify(&app, &writer.token, "?scope=export").await.says(403, "lacks the scope export");
    let exporter = acme.pat("export", json!({"mcp_server_id": id})).await;
    assert_eq!(
        verify(&app, &exporter.token, "?scope=export").await.is(200).header("mcpward-scope"),
        "export"
    );
}

#[tokio::test]
async fn a_caller_past_the_limit_gets_429() {
    let (app, acme, _) = acme_with_shop(json!({"calls_per_minute": 1})).await;
    let reader = acme.pat("mcp:read", json!({})).await;
    verify(&app, &reader.token, "").await.is(200);
    assert_ne!(verify(&app, &reader.token, "").await.denied(429, "rate_limited").header("retry-after"), "");
}

#[tokio::test]
async fn a_deny_rule_holds_in_any_letter_case_and_an_allow_rule_only_as_written() {
    let (app, acme, id) = acme_with_shop(json!({})).await;
    let (_, pat) = member(&acme, "member").await;
    for (effect, tools) in [("allow", ["list_*", "*_all", "*_All"]), ("deny", ["drop_*", "Purge", "straße"])]
    {
        acme.api
            .post(&format!("/mcp-servers/{id}/rules"), for_everyone(effect, json!({"tools": tools})))
            .await
            .is(201);
    }
    for named in ["?tool=Drop_All", "/tool/DROP_all", "?tool=purge", "?tool=STRASSE"] {
        verify(&app, &pat.token, named).await.denied(403, "denied_by_rule");
    }
    verify(&app, &pat.token, "?tool=List_orders").await.denied(403, "no_rule");
    verify(&app, &pat.token, "?tool=list_orders").await.is(200);

    let notes = acme.server("notes", json!({})).await;
    acme.rule(&notes, for_everyone("deny", json!({"tools": ["drop_*"]}))).await;
    notes.call(&acme.api.token, "Drop_All").await.denied(403, "denied_by_rule");
}
