//! Rules decide who may use a server, and the list and the access check agree with the gateway.

use super::support::*;
use crate::harness::*;

const TOOLS: [&str; 3] = ["look", "change", "purge"];

/// `purge` needs `mcp:delete`.
async fn acme_with_three_tools() -> (App, Org, Server) {
    let (app, acme, notes) = acme_with_notes(json!({})).await;
    notes.upstream.set_tools(TOOLS.iter().map(|name| tool(name, *name == "look")).collect());
    sync(&acme, &notes).await;
    set_tool(&acme, &notes, "purge", json!({"scope": "mcp:delete"})).await;
    (app, acme, notes)
}

/// For each of [`TOOLS`], `ok` or the reason for refusing it.
async fn outcomes(org: &Org, server: &Server, token: &str, who: Value) -> Vec<String> {
    let mut outcomes = Vec::new();
    for tool in TOOLS {
        server.upstream.forget_requests();
        let reply = server.call(token, tool).await;
        let outcome = reply["error"]["data"]["reason"].as_str().unwrap_or("ok");
        let allowed = outcome == "ok";
        assert_eq!(
            (reply.status, server.upstream.requests().len()),
            if allowed { (200, 1) } else { (403, 0) }
        );

        let question = merged(json!({"mcp_server_id": server.id, "tool": tool}), who.clone());
        let check = org.api.post("/access/check", question).await.is(200);
        assert_eq!(check["allowed"], allowed, "{tool}");
        assert!(allowed || check["reason"] == outcome, "{}", check.text);
        outcomes.push(outcome.to_owned());
    }
    let callable: Vec<_> =
        TOOLS.iter().zip(&outcomes).filter(|(_, outcome)| *outcome == "ok").map(|(tool, _)| tool).collect();
    if !callable.is_empty() {
        assert_eq!(visible_tools(server, token).await, json!(callable));
    }
    outcomes
}

#[tokio::test]
async fn a_member_gets_what_allow_rules_give_less_what_deny_rules_take() {
    let (_app, acme, notes) = acme_with_three_tools().await;
    let (person, pat) = member(&acme, "member").await;
    let allow = |more| for_everyone("allow", more);
    let deny = |more| for_everyone("deny", more);
    let own = |effect, more| rule_for(effect, "user", &person.id, more);
    let all = || json!({"scope": "mcp:admin"});
    for (rules, expected) in [
        (vec![], ["no_rule"; 3]),
        (vec![rule_for("allow", "user", &acme.owner.id, all())], ["no_rule"; 3]),
        (vec![allow(json!({}))], ["ok", "ok", "no_rule"]),
        (vec![allow(json!({"scope": "mcp:read"}))], ["ok", "no_rule", "no_rule"]),
        (vec![own("allow", json!({"scope": "mcp:delete"}))], ["ok"; 3]),
        (vec![allow(json!({"scope": "mcp:admin", "tools": ["*ge"]}))], ["no_rule", "ok", "ok"]),
        (vec![own("allow", all()), deny(json!({}))], ["denied_by_rule"; 3]),
        (
            vec![allow(all()), own("deny", json!({"scope": "mcp:write"}))],
            ["ok", "denied_by_rule", "denied_by_rule"],
        ),
        (
            vec![deny(json!({"tools": ["l*", "purge"]})), allow(all())],
            ["denied_by_rule", "ok", "denied_by_rule"],
        ),
    ] {
        let mut ids = Vec::new();
        for rule in &rules {
            ids.push(acme.rule(&notes, rule.clone()).await);
        }
        assert_eq!(
            outcomes(&acme, &notes, &pat.token, json!({"user_id": person.id})).await,
            expected,
            "{rules:?}"
        );
        for id in ids {
            acme.api.delete(&format!("{}/rules/{id}", notes.path)).await.is(204);
        }
    }
}

#[tokio::test]
async fn an_owner_needs_no_allow_rule_but_a_deny_rule_binds_them() {
    let (_app, acme, notes) = acme_with_three_tools().await;
    let owner = || outcomes(&acme, &notes, &acme.api.token, json!({"user_id": acme.owner.id}));
    assert_eq!(owner().await, ["ok"; 3]);
    let rule = acme.rule(&notes, for_everyone("deny", json!({"scope": "mcp:delete"}))).await;
    assert_eq!(owner().await, ["ok", "ok", "denied_by_rule"]);
    acme.api.patch(&format!("{}/rules/{rule}", notes.path), json!({"scope": "mcp:write"})).await.is(200);
    assert_eq!(owner().await, ["ok", "denied_by_rule", "denied_by_rule"]);
}

#[tokio::test]
async fn a_service_account_is_not_everyone_and_is_narrowed_by_rules_that_name_it() {
    let (_app, acme, notes) = acme_with_three_tools().await;
    let robot = acme.client(json!({"allowed_resources": [notes.url]})).await;
    let token = robot.credentials(json!({})).await.is(200).str("access_token");
    let robots = || outcomes(&acme, &notes, &token, json!({"client_id": robot.id}));
    acme.rule(&notes, for_everyone("deny", json!({}))).await;
    assert_eq!(robots().await, ["ok", "ok", "beyond_client_scopes"]);
    acme.rule(&notes, rule_for("allow", "client", &robot.id, json!({"tools": ["look"]}))).await;
    assert_eq!(robots().await, ["ok", "no_rule", "no_rule"]);
}

#[tokio::test]
async fn a_deny_rule_for_a_client_stops_the_people_who_use_it() {
    let (_app, acme, notes) = acme_with_notes(json!({})).await;
    let (client, browser) = (acme.register(json!({})).await, Browser::signed_in(&acme, &acme.owner).await);
    let token = client.tokens(&browser, json!({"resource": notes.url})).await.str("access_token");
    acme.rule(&notes, rule_for("deny", "client", &client.id, json!({}))).await;
    notes.call(&token, "look").await.denied(403, "denied_by_rule");
    notes.call(&acme.api.token, "look").await.is(200);
}

#[tokio::test]
async fn a_rule_for_some_tools_opens_no_other_way_to_write_and_no_other_server() {
    let (_app, acme, notes) = acme_with_notes(json!({})).await;
    let wiki = acme.server("wiki", json!({})).await;
    acme.rule(&notes, for_everyone("allow", json!({"tools": ["change"]}))).await;
    let (_, pat) = member(&acme, "member").await;
    notes.rpc(&pat.token, "initialize", json!({})).await.is(200);
    notes.rpc(&pat.token, "vendor/anything", json!({})).await.denied(403, "no_rule");
    wiki.rpc(&pat.token, "initialize", json!({})).await.denied(403, "no_rule");
}

#[tokio::test]
async fn taking_a_service_accounts_last_allow_rule_warns_that_its_access_widens() {
    let (app, acme, notes) = acme_with_notes(json!({})).await;
    let robot = acme.client(json!({"allowed_resources": [notes.url]})).await;
    let token = robot.credentials(json!({})).await.is(200).str("access_token");
    let allow = async |tool: &str| {
        let rule = acme.rule(&notes, rule_for("allow", "client", &robot.id, json!({"tools": [tool]}))).await;
        format!("{}/rules/{rule}", notes.path)
    };
    let (first, last) = (allow("search").await, allow("look").await);
    assert_eq!(acme.api.delete(&first).await.is(204).header("mcpward-notice"), "");
    assert_eq!(acme.api.patch(&last, json!({"tools": ["look*"]})).await.is(200)["notices"], Value::Null);
    notes.call(&token, "change").await.denied(403, "no_rule");

    let page = format!("{}/console/acme{}/delete", app.url, last.replace("/mcp-servers", "/servers"));
    Browser::signed_in(&acme, &acme.owner).await.open(&page).await.says(200, "This widens access");
    assert!(acme.api.delete(&last).await.is(204).header("mcpward-notice").contains("This widens access"));
    notes.call(&token, "change").await.is(200);
    acme.api.patch(&allow("look").await, json!({"effect": "deny"})).await.says(200, "This widens access");
}
