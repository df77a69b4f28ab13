//! The scope that each tool and method needs, and how a caller is told to step up.

use super::support::*;
use crate::harness::*;

const LEVELS: [&str; 4] = ["mcp:read", "mcp:write", "mcp:delete", "mcp:admin"];

/// The scopes in a step-up challenge, sorted.
#[track_caller]
fn step_up(reply: Reply) -> Vec<String> {
    let reply = reply.denied(403, "insufficient_scope");
    let challenge = reply.header("www-authenticate");
    assert!(challenge.starts_with("Bearer resource_metadata=\""), "{challenge}");
    let (_, scopes) = challenge.split_once(r#"error="insufficient_scope", scope=""#).unwrap();
    let mut scopes: Vec<_> = scopes.trim_end_matches('"').split(' ').map(String::from).collect();
    scopes.sort();
    scopes
}

#[tokio::test]
async fn read_only_tools_need_read_and_all_others_need_write() {
    let (_app, acme, notes) = acme_with_notes(json!({})).await;
    let (reader, writer) = (acme.pat("mcp:read", json!({})).await, acme.pat("mcp:write", json!({})).await);
    for tool in ["change", "unknown"] {
        assert_eq!(step_up(notes.call(&reader.token, tool).await), ["mcp:read", "mcp:write"]);
    }
    assert!(notes.upstream.requests().is_empty());
    notes.call(&reader.token, "look").await.is(200);
    for tool in ["look", "change", "unknown"] {
        notes.call(&writer.token, tool).await.is(200);
    }
    // A tool that a step-up would open has to be seen to be asked for.
    assert_eq!(visible_tools(&notes, &reader.token).await, json!(["look", "change"]));
}

#[tokio::test]
async fn an_admin_sets_any_level_and_each_scope_includes_those_below_it() {
    let (_app, acme, notes) = acme_with_notes(json!({})).await;
    for (needed, level) in LEVELS.iter().enumerate() {
        set_tool(&acme, &notes, "change", json!({"scope": level})).await;
        for (held, scope) in LEVELS.iter().enumerate() {
            let reply = notes.call(&acme.pat(scope, json!({})).await.token, "change").await;
            if held >= needed {
                reply.says(200, "called change");
            } else {
                assert!(step_up(reply).contains(&level.to_string()), "{scope} for {level}");
            }
        }
    }
}

#[tokio::test]
async fn a_tool_that_is_switched_off_is_hidden_and_refused_even_for_the_owner() {
    let (_app, acme, notes) = acme_with_notes(json!({})).await;
    set_tool(&acme, &notes, "look", json!({"enabled": false})).await;
    notes.call(&acme.api.token, "look").await.denied(403, "tool_off");
    notes.call(&acme.api.token, "LOOK").await.denied(403, "lookalike_name");
    assert!(notes.upstream.requests().is_empty());
    assert_eq!(visible_tools(&notes, &acme.api.token).await, json!(["change"]));
}

#[tokio::test]
async fn a_client_steps_up_by_asking_for_what_the_challenge_lists() {
    let (_app, acme, notes) = acme_with_notes(json!({})).await;
    let (client, browser) = (acme.register(json!({})).await, Browser::signed_in(&acme, &acme.owner).await);
    let token_with = async |scope: &str| {
        client.tokens(&browser, json!({"resource": notes.url, "scope": scope})).await.str("access_token")
    };
    let asked = step_up(notes.call(&token_with("mcp:read offline_access openid").await, "change").await);
    assert_eq!(asked, ["mcp:read", "mcp:write"]);
    notes.call(&token_with(&asked.join(" ")).await, "change").await.says(200, "called change");
}

#[tokio::test]
async fn a_refusal_by_rule_is_readable_and_invites_no_step_up() {
    let (_app, acme, notes) = acme_with_notes(json!({})).await;
    acme.rule(&notes, for_everyone("deny", json!({"scope": "mcp:write"}))).await;
    // Its scope is too low as well, but a higher one would not help.
    let reader = acme.pat("mcp:read", json!({})).await;
    let reply = notes.call(&reader.token, "change").await.denied(403, "denied_by_rule");
    assert_eq!(reply["error"]["message"], "refused: an access rule denies it");
    assert!(!reply.header("www-authenticate").contains("scope"));
}

#[tokio::test]
async fn every_method_has_a_level_and_an_unknown_one_needs_write() {
    let (_app, acme, notes) = acme_with_notes(json!({})).await;
    let mut tokens = Vec::new();
    for scope in ["mgmt.read", "mcp:read", "mcp:write"] {
        tokens.push(acme.pat(scope, json!({})).await.token);
    }
    for (least, methods) in [
        &[
            "initialize",
            "server/discover",
            "ping",
            "tools/list",
            "resources/list",
            "prompts/list",
            "subscriptions/listen",
        ][..],
        &[
            "resources/read",
            "resources/subscribe",
            "prompts/get",
            "completion/complete",
            "tasks/list",
            "tools/call",
        ],
        &["vendor/anything", "notifications/anything"],
    ]
    .into_iter()
    .enumerate()
    {
        for method in methods {
            for (held, token) in tokens.iter().enumerate() {
                let reply = notes.rpc(token, method, json!({"name": "look"})).await;
                let expected = if held >= least { (200, None) } else { (403, Some("insufficient_scope")) };
                assert_eq!(
                    (reply.status, reply["error"]["data"]["reason"].as_str()),
                    expected,
                    "{method} with token {held}"
                );
            }
        }
    }
}

#[tokio::test]
async fn a_server_that_renames_its_scopes_is_spoken_of_in_those_names() {
    let names = json!({"mcp:read": "notes.view", "mcp:write": "notes.edit"});
    let (_app, acme, notes) = acme_with_notes(json!({"scope_names": names})).await;
    let challenge = send(http().post(&notes.url)).await.is(401);
    assert!(challenge.header("www-authenticate").contains("notes.edit"));
    assert!(!challenge.header("www-authenticate").contains("mcp:"));

    for scope in ["notes.view", "mcp:read", "read"] {
        let reader = acme.pat(scope, json!({"mcp_server_id": notes.id})).await;
        assert_eq!(step_up(notes.call(&reader.token, "change").await), ["notes.edit", "notes.view"]);
        notes.call(&reader.token, "look").await.is(200);
        assert_eq!(jwt_part(last_request(&notes).header("mcpward-identity"), 1)["scope"], "notes.view");
    }
}

#[tokio::test]
async fn an_extra_scope_opens_its_level_and_no_more() {
    let extra = json!([{"name": "notes:export", "level": "mcp:read"}]);
    let (_app, acme, notes) = acme_with_notes(json!({"extra_scopes": extra})).await;
    let exporter = acme.pat("notes:export", json!({"mcp_server_id": notes.id})).await;
    notes.call(&exporter.token, "look").await.is(200);
    assert_eq!(step_up(notes.call(&exporter.token, "change").await), ["mcp:write", "notes:export"]);
}

#[tokio::test]
async fn a_servers_own_scope_cannot_shadow_a_built_in_one() {
    let (_app, acme, notes) = acme_with_notes(json!({})).await;
    for change in [
        json!({"scope_names": {"mcp:admin": "read"}}),
        json!({"scope_names": {"mcp:read": "mgmt.admin"}}),
        json!({"extra_scopes": [{"name": "mcp:read", "level": "mcp:admin"}]}),
        json!({"extra_scopes": [{"name": "offline_access", "level": "mcp:read"}]}),
    ] {
        acme.api.patch(&notes.path, change).await.says(422, "would shadow a built-in scope");
    }
}
