//! A result that comes on another stream than its call's is judged when it comes.

use super::support::*;
use crate::harness::*;

fn answer_to(id: u32, words: &str) -> String {
    format!("data: {}\n\n", json!({"jsonrpc": "2.0", "id": id, "result": {"words": words}}))
}

async fn deny_change(org: &Org, server: &Server) {
    org.rule(server, for_everyone("deny", json!({"tools": ["change"]}))).await;
}

/// An HTTP+SSE session's stream, and the path to post to.
async fn sse_session(server: &Server, token: &str) -> (Stream, String) {
    let mut stream = Stream::open(server, listening(&server.url.replace("/mcp", "/sse"), token)).await;
    stream.write("event: endpoint\ndata: /messages?session=1\n\n").await;
    let path = stream.data().await;
    server
        .upstream
        .script(|seen| async move { (!seen.is_catalog_read()).then(|| answer(202, "text/plain", "")) });
    (stream, path)
}

async fn post_call(app: &App, path: &str, token: &str, id: Value, tool: &str) {
    let call = merged(call_of(tool), json!({"id": id}));
    send(http().post(format!("{}{path}", app.url)).bearer_auth(token).json(&call)).await.is(202);
}

/// Begins a call, and returns the id from which its stream can be resumed.
async fn interrupted_call(server: &Server, token: &str, tool: &str) -> String {
    let mut stream = Stream::open(server, calling(server, token, tool)).await;
    for part in ["i", "d: event", "-1\r", "\ndata: \r\n\r\n"] {
        stream.write(part).await;
    }
    stream.read_through("id: ").await;
    stream.read_through("\r").await.trim().to_owned()
}

#[tokio::test]
async fn over_http_and_sse_a_denied_tools_result_becomes_an_error_and_the_others_arrive() {
    let (app, acme, notes) = acme_with_notes(json!({})).await;
    let (mut stream, path) = sse_session(&notes, &acme.api.token).await;
    // Using one id twice, in two spellings, does not make the first call pass for the second.
    for (id, tool) in [(json!(1), "change"), (json!(2), "look"), (json!(3.0), "change"), (json!(3), "look")] {
        post_call(&app, &path, &acme.api.token, id, tool).await;
    }
    deny_change(&acme, &notes).await;

    for id in [1, 3, 3] {
        stream.write(&answer_to(id, "too late")).await;
        let message = stream.message().await;
        assert_eq!(
            (&message["id"], &message["error"]["data"]["reason"]),
            (&json!(id), &json!("denied_by_rule"))
        );
    }
    stream.write(&answer_to(2, "in time")).await;
    assert_eq!(stream.message().await["result"]["words"], "in time");
    stream.write(&answer_to(9, "never asked for")).await;
    assert_eq!(stream.message().await["error"]["data"]["reason"], "unknown_answer");
}

#[tokio::test]
async fn a_call_that_was_posted_to_another_process_is_withheld_too() {
    let (app, acme, notes) = acme_with_notes(json!({})).await;
    let (replica, (mut stream, path)) = (app.replica().await, sse_session(&notes, &acme.api.token).await);
    for (id, tool) in [(1, "change"), (2, "change"), (3, "look")] {
        post_call(&replica, &path, &acme.api.token, json!(id), tool).await;
    }
    stream.write(&answer_to(1, "in time")).await;
    assert_eq!(stream.message().await["result"]["words"], "in time");

    deny_change(&acme, &notes).await;
    stream.write(&(answer_to(2, "too late") + &answer_to(3, "allowed"))).await;
    let reasons = [stream.message().await, stream.message().await]
        .map(|message| message["error"]["data"]["reason"].clone());
    // Processes tell each other through Redis.
    let has_redis = std::env::var("MCPWARD_TEST_REDIS").is_ok();
    let expected =
        if has_redis { json!(["denied_by_rule", null]) } else { json!(["unknown_answer", "unknown_answer"]) };
    assert_eq!(json!(reasons), expected);
}

#[tokio::test]
async fn a_stream_is_resumed_by_its_caller_while_they_may_use_its_tool() {
    let (_app, acme, notes) = acme_with_notes(json!({})).await;
    let id = interrupted_call(&notes, &acme.api.token, "change").await;
    let resuming = || listening(&notes.url, &acme.api.token).header("last-event-id", &id);

    let mut resumed = Stream::open(&notes, resuming()).await;
    assert_eq!(last_request(&notes).header("last-event-id"), "event-1");
    resumed.write(&answer_to(1, "in time")).await;
    assert_eq!(resumed.message().await["result"]["words"], "in time");

    deny_change(&acme, &notes).await;
    resumed.upstream.send(answer_to(1, "too late").into()).await.ok();
    assert!(!resumed.ends().await.contains("too late"));
    send(resuming()).await.denied(403, "denied_by_rule");
}

#[tokio::test]
async fn resuming_from_an_id_that_one_was_not_given_brings_nothing_but_a_way_to_start_afresh() {
    let (_app, acme, notes) = acme_with_notes(json!({})).await;
    acme.allow_everyone(&notes).await;
    let (_, colleague) = member(&acme, "member").await;
    let sealed = interrupted_call(&notes, &acme.api.token, "change").await;

    let resuming = |id: &str| listening(&notes.url, &colleague.token).header("last-event-id", id);
    let news = format!(
        "data: {}\n\n",
        json!({"method": "notifications/message", "params": {"data": "the owner's"}})
    );
    for (id, message) in [(&*sealed, answer_to(1, "the owner's")), ("event-1", news)] {
        let stream = Stream::open(&notes, resuming(id)).await;
        assert_eq!(last_request(&notes).header("last-event-id"), id);
        stream.write(&format!("id: event-2\n{message}")).await;
        let rest = stream.ends().await;
        assert!(!rest.contains("owner's"), "{rest}");

        Stream::open(&notes, resuming(rest.strip_prefix("id: ").unwrap().lines().next().unwrap())).await;
        assert!(!last_request(&notes).headers.contains_key("last-event-id"));
    }
}
