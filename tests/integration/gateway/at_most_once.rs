//! Once the upstream has a call, no answer makes a client send it again.

use std::sync::Arc;

use tokio::sync::Semaphore;
use tokio::task::JoinHandle;

use super::support::*;
use crate::harness::*;

/// A call that the upstream has, and answers when it is given a permit.
async fn waiting_call(server: &Server, token: &str) -> (Arc<Semaphore>, JoinHandle<Reply>) {
    let go = Arc::new(Semaphore::new(0));
    let permits = go.clone();
    server.upstream.script(move |seen| {
        let permits = permits.clone();
        async move {
            if !seen.is_catalog_read() {
                permits.acquire().await.unwrap().forget();
            }
            None
        }
    });
    let call = tokio::spawn(send(calling(server, token, "look")));
    eventually("the call arrives", async || server.upstream.requests().pop()).await;
    (go, call)
}

async fn tokens_for_an_hour(app: &App, org: &Org, server: &Server) -> [String; 2] {
    let robot = org.client(json!({"allowed_resources": [server.url]})).await;
    let in_an_hour = app.clock.now() + mcpward_domain::seconds(3600);
    let pat = org.pat("mcp:read", json!({"expires_at": in_an_hour})).await;
    [robot.credentials(json!({})).await.is(200).str("access_token"), pat.token]
}

#[tokio::test]
async fn a_call_outlives_its_token_even_when_the_tenant_changes_meanwhile() {
    for which in 0..2 {
        let (app, acme, notes) = acme_with_notes(json!({})).await;
        let token = &tokens_for_an_hour(&app, &acme, &notes).await[which];
        let mut streamed = Stream::open(&notes, calling(&notes, token, "look")).await;
        notes.upstream.forget_requests();
        let (go, waiting) = waiting_call(&notes, token).await;

        app.pass_seconds(3601);
        acme.allow_everyone(&notes).await;
        go.add_permits(1);
        waiting.await.unwrap().says(200, "called look");
        streamed.write(&format!("data: {}\n\n", result_of(json!("done")))).await;
        assert_eq!(streamed.message().await["result"], "done");
        notes.call(token, "look").await.says(401, "expired");
    }
}

#[tokio::test]
async fn a_subscription_ends_with_its_token() {
    let (app, acme, notes) = acme_with_notes(json!({})).await;
    let [token, _] = tokens_for_an_hour(&app, &acme, &notes).await;
    let stream = Stream::open(&notes, notes.post(&token).json(&rpc("subscriptions/listen", json!({})))).await;
    app.pass_seconds(3601);
    assert!(stream.ends().await.contains("expired"));
}

#[tokio::test]
async fn losing_access_during_a_call_is_an_error_that_no_client_retries() {
    for reason in ["invalid_token", "insufficient_scope", "denied_by_rule"] {
        let (_app, acme, notes) = acme_with_notes(json!({})).await;
        let pat = acme.pat("mcp:read", json!({})).await;
        let (_go, waiting) = waiting_call(&notes, &pat.token).await;
        match reason {
            "invalid_token" => _ = acme.api.delete(&format!("/tokens/{}", pat.id)).await.is(204),
            "insufficient_scope" => set_tool(&acme, &notes, "look", json!({"scope": "mcp:admin"})).await,
            _ => _ = acme.rule(&notes, for_everyone("deny", json!({}))).await,
        }
        let reply = waiting.await.unwrap().denied(200, reason).says(200, "may have taken effect");
        assert_eq!(reply["id"], 1);
        assert!(!reply.header("www-authenticate").contains("error="));
    }
}

#[tokio::test]
async fn an_upstream_that_fails_after_reading_a_call_is_not_sent_it_again() {
    let (_app, acme, notes) = acme_with_notes(json!({"upstream_auth": {"type": "user_api_key"}})).await;
    Browser::signed_in(&acme, &acme.owner).await.connect(&acme, &notes).await;
    for status in [403, 500, 503] {
        notes.upstream.forget_requests();
        answer_next(&notes, answer(status, "text/plain", "no"));
        notes.call(&acme.api.token, "look").await.is(status);
        assert_eq!(notes.upstream.requests().len(), 1);
    }
}

#[tokio::test]
async fn a_502_says_whether_the_call_may_have_run_and_does_not_read_like_a_network_error() {
    let (_app, acme, notes) = acme_with_notes(json!({})).await;
    notes.upstream.script(|_| std::future::pending());
    let stop_once_called = async {
        eventually("the call arrives", async || notes.upstream.requests().pop()).await;
        notes.upstream.stop().await;
    };
    let (broken, ()) = tokio::join!(notes.call(&acme.api.token, "change"), stop_once_called);
    assert!(!broken.says(502, "may have taken effect").text.contains("connection"));
    let unsent = notes.call(&acme.api.token, "change").await.denied(502, "upstream_unreachable");
    assert!(!unsent.text.contains("may have taken effect"));
}
