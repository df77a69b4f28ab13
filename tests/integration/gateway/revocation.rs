//! Ending someone's access ends their open streams too, in every process.

use super::support::*;
use crate::harness::*;

/// Streams of one token, on the process that makes a change and on a replica.
struct Listeners {
    streams: Vec<Stream>,
    urls: [String; 2],
    token: String,
    _replica: App,
}

impl Listeners {
    async fn open(app: &App, server: &Server, token: &str) -> Self {
        let replica = app.replica().await;
        let urls = [server.url.clone(), url_on(&replica, server)];
        let mut streams = Vec::new();
        for url in &urls {
            streams.push(Stream::open(server, listening(url, token)).await);
        }
        Self { streams, urls, token: token.to_owned(), _replica: replica }
    }

    async fn are_cut_off(self, status: u16, words: &str) {
        let call = |url| send(http().post(url).bearer_auth(&self.token).json(&call_of("look")));
        // The process that made the change knows without waiting.
        call(&self.urls[0]).await.says(status, words);
        for stream in self.streams {
            assert_eq!(stream.ends().await.replace(COMMENT, ""), "");
        }
        call(&self.urls[1]).await.says(status, words);
    }
}

#[tokio::test]
async fn revoking_a_pat_ends_its_streams_and_no_others() {
    let (app, acme, notes) = acme_with_notes(json!({})).await;
    let pat = acme.pat("mcp:read", json!({})).await;
    let mut bystander = Stream::open(&notes, listening(&notes.url, &acme.api.token)).await;
    let listeners = Listeners::open(&app, &notes, &pat.token).await;
    acme.api.delete(&format!("/tokens/{}", pat.id)).await.is(204);
    listeners.are_cut_off(401, "revoked").await;
    bystander.write("data: {}\n\n").await;
    assert_eq!(bystander.message().await, json!({}));
}

#[tokio::test]
async fn revoking_a_grant_ends_its_streams() {
    let (app, acme, notes) = acme_with_notes(json!({})).await;
    let browser = Browser::signed_in(&acme, &acme.owner).await;
    let tokens = acme.register(json!({})).await.tokens(&browser, json!({"resource": notes.url})).await;
    let listeners = Listeners::open(&app, &notes, &tokens.str("access_token")).await;
    let grants = acme.api.list("/grants").await;
    acme.api.delete(&format!("/grants/{}", grants[0]["id"].as_str().unwrap())).await.is(204);
    listeners.are_cut_off(401, "revoked").await;
}

#[tokio::test]
async fn disabling_a_user_ends_their_streams() {
    let (app, acme, notes) = acme_with_notes(json!({})).await;
    acme.allow_everyone(&notes).await;
    let (person, pat) = member(&acme, "member").await;
    let listeners = Listeners::open(&app, &notes, &pat.token).await;
    acme.api.patch(&format!("/users/{}", person.id), json!({"disabled": true})).await.is(200);
    listeners.are_cut_off(401, "revoked").await;
}

#[tokio::test]
async fn disabling_a_service_account_ends_its_streams() {
    let (app, acme, notes) = acme_with_notes(json!({})).await;
    let robot = acme.client(json!({"allowed_resources": [notes.url]})).await;
    let token = robot.credentials(json!({})).await.is(200).str("access_token");
    let listeners = Listeners::open(&app, &notes, &token).await;
    acme.api.patch(&format!("/clients/{}", robot.id), json!({"disabled": true})).await.is(200);
    listeners.are_cut_off(401, "revoked").await;
}

#[tokio::test]
async fn closing_or_deleting_a_server_ends_its_streams() {
    for (change, status, words) in [
        (Some(json!({"enabled": false})), 403, "server_disabled"),
        (Some(json!({"allowed_addresses": [OFFICE]})), 403, "address_not_allowed"),
        (None, 404, "no MCP server"),
    ] {
        let (app, acme, notes) = acme_with_notes(json!({})).await;
        let listeners = Listeners::open(&app, &notes, &acme.api.token).await;
        match change {
            Some(change) => acme.api.patch(&notes.path, change).await.is(200),
            None => acme.api.delete(&notes.path).await.is(204),
        };
        listeners.are_cut_off(status, words).await;
    }
}

#[tokio::test]
async fn a_new_deny_rule_ends_streams() {
    let (app, acme, notes) = acme_with_notes(json!({})).await;
    let listeners = Listeners::open(&app, &notes, &acme.api.token).await;
    acme.rule(&notes, for_everyone("deny", json!({}))).await;
    listeners.are_cut_off(403, "denied_by_rule").await;
}

#[tokio::test]
async fn losing_the_allow_rule_or_the_group_that_it_names_ends_streams() {
    for leaves_group in [false, true] {
        let (app, acme, notes) = acme_with_notes(json!({})).await;
        let (person, pat) = member(&acme, "member").await;
        let group = acme.api.post("/groups", json!({"name": "Support"})).await.is(201).str("id");
        let membership = format!("/groups/{group}/members/{}", person.id);
        acme.api.put(&membership).await.is(204);
        let rule = acme.rule(&notes, rule_for("allow", "group", &group, json!({}))).await;

        let listeners = Listeners::open(&app, &notes, &pat.token).await;
        let path = if leaves_group { membership } else { format!("{}/rules/{rule}", notes.path) };
        acme.api.delete(&path).await.is(204);
        listeners.are_cut_off(403, "no_rule").await;
    }
}

#[tokio::test]
async fn a_stream_ends_when_its_token_expires() {
    let (app, acme, notes) = acme_with_notes(json!({})).await;
    let robot = acme.client(json!({"allowed_resources": [notes.url]})).await;
    let access_token = robot.credentials(json!({})).await.is(200).str("access_token");
    let in_two_hours = app.clock.now() + mcpward_domain::seconds(7200);
    let pat = acme.pat("mcp:read", json!({"expires_at": in_two_hours})).await;
    for token in [access_token, pat.token] {
        let listeners = Listeners::open(&app, &notes, &token).await;
        app.pass_seconds(3601);
        listeners.are_cut_off(401, "expired").await;
    }
}

#[tokio::test]
async fn a_call_in_progress_gets_an_error_instead_of_its_result_once_its_tool_is_denied() {
    let (_app, acme, notes) = acme_with_notes(json!({})).await;
    let stream = Stream::open(&notes, calling(&notes, &acme.api.token, "change")).await;
    acme.rule(&notes, for_everyone("deny", json!({"tools": ["change"]}))).await;
    // The gateway may have closed the stream already.
    stream.upstream.send("data: {\"id\":1,\"result\":\"too late\"}\n\n".into()).await.ok();
    let rest = stream.ends().await;
    assert!(rest.contains("denied_by_rule") && !rest.contains("too late"), "{rest}");
}

#[tokio::test]
async fn disconnecting_an_upstream_account_ends_its_streams_and_no_others() {
    let (app, acme, notes) = acme_with_notes(json!({"upstream_auth": {"type": "user_api_key"}})).await;
    acme.allow_everyone(&notes).await;
    let colleague = Browser::signed_in(&acme, &acme.person("member", "member").await).await;
    colleague.connect(&acme, &notes).await;
    let theirs = acme.register(json!({})).await.tokens(&colleague, json!({})).await.str("access_token");
    let mut bystander = Stream::open(&notes, listening(&notes.url, &theirs)).await;
    let connection = Browser::signed_in(&acme, &acme.owner).await.connect(&acme, &notes).await;
    let listeners = Listeners::open(&app, &notes, &acme.api.token).await;

    acme.api.delete(&format!("/connections/{connection}")).await.is(204);
    listeners.are_cut_off(403, "not_connected").await;
    bystander.write("data: {}\n\n").await;
    assert_eq!(bystander.message().await, json!({}));
}

#[tokio::test]
async fn a_known_token_is_not_looked_up_again() {
    let (app, acme, notes) = acme_with_notes(json!({})).await;
    let known = acme.pat("mcp:read", json!({"name": "marked"})).await;
    let unused = acme.pat("mcp:read", json!({"name": "marked"})).await;
    notes.call(&known.token, "look").await.is(200);

    assert_eq!(app.sql("UPDATE pats SET revoked_at = 1 WHERE name = 'marked'").await, 2);
    notes.call(&unused.token, "look").await.says(401, "revoked");
    notes.call(&known.token, "look").await.says(200, "called look");
}
