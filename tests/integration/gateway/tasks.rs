//! A task, or a request's state, works for the caller who was given it, while they may use its tool.

use super::support::*;
use crate::harness::*;

const RELATED: &str = "io.modelcontextprotocol/related-task";

fn task(id: &str) -> Value {
    json!({"taskId": id, "status": "working"})
}

async fn ask(server: &Server, token: &str, method: &str, params: Value, result: Value) -> Reply {
    answer_next(server, json_answer(200, result_of(result)));
    server.rpc(token, method, params).await
}

/// Returns the id that the caller is given.
async fn begin(server: &Server, token: &str, tool: &str, id: &str) -> String {
    let call = json!({"name": tool, "task": {}});
    let reply = ask(server, token, "tools/call", call, json!({"task": task(id)})).await.is(200);
    server.upstream.forget_requests();
    reply["result"]["task"]["taskId"].as_str().unwrap().to_owned()
}

async fn listed(server: &Server, token: &str, ids: &[&str]) -> Value {
    let all: Vec<_> = ids.iter().map(|id| task(id)).collect();
    let reply = ask(server, token, "tasks/list", json!({}), json!({"tasks": all})).await.is(200);
    column(reply["result"]["tasks"].as_array().unwrap(), "taskId")
}

#[tokio::test]
async fn a_task_works_for_its_caller_after_a_restart_and_on_a_replica() {
    let (mut app, acme, notes) = acme_with_notes(json!({})).await;
    let id = begin(&notes, &acme.api.token, "change", "täsk 1").await;
    app.restart().await;
    let replica = app.replica().await;
    for method in ["tasks/get", "tasks/result", "tasks/cancel", "tasks/update"] {
        let result = merged(task("täsk 1"), json!({"_meta": {RELATED: {"taskId": "täsk 1"}}}));
        answer_next(&notes, json_answer(200, result_of(result)));
        let request =
            http().post(url_on(&replica, &notes)).bearer_auth(&acme.api.token).header("mcp-name", &id);
        let reply = send(request.json(&rpc(method, json!({"taskId": id})))).await.is(200);
        assert_eq!(
            [&reply["result"]["taskId"], &reply["result"]["_meta"][RELATED]["taskId"]],
            [&json!(id); 2]
        );
        let seen = last_request(&notes);
        assert_eq!(seen.json["params"]["taskId"], "täsk 1");
        assert_eq!(seen.header("mcp-name"), "=?base64?dMOkc2sgMQ==?=");
    }
    assert_eq!(listed(&notes, &acme.api.token, &["täsk 1"]).await, json!([id]));
}

#[tokio::test]
async fn nobody_else_can_name_it_in_any_way() {
    let (_app, acme, notes) = acme_with_notes(json!({})).await;
    let wiki = acme.server("wiki", json!({"upstream_url": notes.upstream.url})).await;
    acme.allow_everyone(&notes).await;
    let (_, colleague) = member(&acme, "member").await;
    let id = begin(&notes, &acme.api.token, "change", "t1").await;

    for (server, token, id) in
        [(&notes, &colleague.token, &*id), (&wiki, &acme.api.token, &id), (&notes, &acme.api.token, "t1")]
    {
        let by_id = ["tasks/get", "tasks/result", "tasks/cancel", "tasks/update", "tasks/other"];
        for (method, params) in by_id.map(|method| (method, json!({"taskId": id}))).into_iter().chain([
            ("tasks/get", json!([id])),
            ("tasks/list", json!({"cursor": id})),
            ("subscriptions/listen", json!({"notifications": {"taskIds": [id]}})),
            ("tools/call", json!({"name": "look", "_meta": {RELATED: {"taskId": id}}})),
        ]) {
            assert_eq!(
                server.rpc(token, method, params).await.denied(400, "unknown_task")["error"]["code"],
                -32602
            );
        }
    }
    assert!(notes.upstream.requests().is_empty());
}

#[tokio::test]
async fn lists_and_news_hold_only_ones_own_tasks_of_tools_that_one_may_use() {
    let (_app, acme, notes) = acme_with_notes(json!({})).await;
    acme.allow_everyone(&notes).await;
    let (_, colleague) = member(&acme, "member").await;
    let looking = begin(&notes, &acme.api.token, "look", "t1").await;
    let changing = begin(&notes, &acme.api.token, "change", "t2").await;
    let theirs = begin(&notes, &colleague.token, "look", "t3").await;
    let all = ["t1", "t2", "t3", "t4"];
    assert_eq!(listed(&notes, &acme.api.token, &all).await, json!([looking, changing]));
    assert_eq!(listed(&notes, &colleague.token, &all).await, json!([theirs]));

    acme.rule(&notes, for_everyone("deny", json!({"tools": ["change"]}))).await;
    assert_eq!(listed(&notes, &acme.api.token, &all).await, json!([looking]));
    notes
        .rpc(&acme.api.token, "tasks/result", json!({"taskId": changing}))
        .await
        .denied(403, "denied_by_rule");

    let subscription = rpc("subscriptions/listen", json!({"notifications": {"taskIds": [looking]}}));
    for request in [listening(&notes.url, &acme.api.token), notes.post(&acme.api.token).json(&subscription)] {
        let mut stream = Stream::open(&notes, request).await;
        for id in all.iter().rev() {
            stream
                .write(&format!(
                    "data: {}\n\n",
                    json!({"method": "notifications/tasks/status", "params": task(id)})
                ))
                .await;
        }
        assert_eq!(stream.message().await["params"]["taskId"], looking);
    }
    assert_eq!(last_request(&notes).json["params"]["notifications"]["taskIds"], json!(["t1"]));
}

#[tokio::test]
async fn a_lists_cursor_names_no_task() {
    let (_app, acme, notes) = acme_with_notes(json!({})).await;
    let page = json!({"tasks": [task("someone-elses")], "nextCursor": "someone-elses"});
    let reply = ask(&notes, &acme.api.token, "tasks/list", json!({}), page).await.is(200);
    assert!(!reply.text.contains("someone-elses"), "{}", reply.text);
    notes.rpc(&acme.api.token, "tasks/list", json!({"cursor": reply["result"]["nextCursor"]})).await.is(200);
    assert_eq!(last_request(&notes).json["params"]["cursor"], "someone-elses");
}

#[tokio::test]
async fn reading_a_task_takes_its_tools_scope_and_steering_it_takes_write() {
    let (_app, acme, notes) = acme_with_notes(json!({})).await;
    let reader = acme.pat("mcp:read", json!({})).await;
    let looking = json!({"taskId": begin(&notes, &acme.api.token, "look", "t1").await});
    let changing = json!({"taskId": begin(&notes, &acme.api.token, "change", "t2").await});
    notes.rpc(&reader.token, "tasks/get", looking.clone()).await.is(200);
    notes.rpc(&reader.token, "tasks/cancel", looking).await.denied(403, "insufficient_scope");
    notes.rpc(&reader.token, "tasks/get", changing).await.denied(403, "insufficient_scope");
}

#[tokio::test]
async fn a_task_that_the_server_chose_to_make_is_sealed_in_an_event_that_comes_in_parts() {
    let (_app, acme, notes) = acme_with_notes(json!({})).await;
    let call = calling(&notes, &acme.api.token, "change").header("mcp-protocol-version", "2026-07-28");
    let mut stream = Stream::open(&notes, call).await;
    let result = merged(task("t1"), json!({"resultType": "task", "statusMessage": "x".repeat(300_000)}));
    stream.write(&format!("data: {}\n\n", result_of(result))).await;
    let id = stream.message().await["result"]["taskId"].clone();
    assert_eq!(listed(&notes, &acme.api.token, &["t1"]).await, json!([id]));
}

#[tokio::test]
async fn a_requests_state_works_for_its_caller_and_tool_alone_and_nothing_else_is_rewritten() {
    let (_app, acme, notes) = acme_with_notes(json!({})).await;
    acme.allow_everyone(&notes).await;
    let (_, colleague) = member(&acme, "member").await;
    let asking = json!({"resultType": "input_required", "requestState": "step-1"});
    let reply = ask(&notes, &acme.api.token, "tools/call", json!({"name": "change"}), asking).await.is(200);
    let state = reply["result"]["requestState"].as_str().unwrap();
    notes.upstream.forget_requests();

    let retry = |tool: &str, state: &str| {
        format!(
            r#"{{"id":1,"method":"tools/call","params":{{"name":"{tool}", "requestState": "{state}","arguments":{{"n":1.10}}}}}}"#
        )
    };
    for (token, tool, state) in [
        (&colleague.token, "change", state),
        (&acme.api.token, "look", state),
        (&acme.api.token, "change", "step-1"),
    ] {
        send(notes.post(token).body(retry(tool, state))).await.denied(400, "unknown_request_state");
    }
    assert!(notes.upstream.requests().is_empty());
    send(notes.post(&acme.api.token).body(retry("change", state))).await.says(200, "called change");
    assert_eq!(last_request(&notes).body, retry("change", "step-1"));
}

#[tokio::test]
async fn an_id_that_the_upstream_gives_out_again_is_the_new_tasks_alone() {
    let (_app, acme, notes) = acme_with_notes(json!({})).await;
    acme.allow_everyone(&notes).await;
    let (_, colleague) = member(&acme, "member").await;
    let old = begin(&notes, &colleague.token, "look", "1").await;
    let new = begin(&notes, &acme.api.token, "change", "1").await;
    notes.rpc(&colleague.token, "tasks/result", json!({"taskId": old})).await.denied(400, "unknown_task");
    assert_eq!(listed(&notes, &colleague.token, &["1"]).await, json!([]));
    notes.rpc(&acme.api.token, "tasks/result", json!({"taskId": new})).await.is(200);
}

#[tokio::test]
async fn a_tools_own_list_of_tasks_is_left_alone() {
    let (_app, acme, notes) = acme_with_notes(json!({})).await;
    let result = json!({"content": [], "tasks": [{"taskId": "OPS-1"}]});
    assert_eq!(
        ask(&notes, &acme.api.token, "tools/call", json!({"name": "look"}), result.clone()).await["result"],
        result
    );
}

#[tokio::test]
async fn a_server_without_tasks_has_no_such_method() {
    let (_app, acme, notes) = acme_with_notes(json!({})).await;
    notes.upstream.script(|seen| async move {
        let result = json!({"protocolVersion": "2025-11-25", "capabilities": {"tools": {}}, "serverInfo": {"name": "a", "version": "1"}});
        (seen.json["method"] == "initialize")
            .then(|| json_answer(200, merged(result_of(result), json!({"id": seen.json["id"]}))))
    });
    sync(&acme, &notes).await;
    let reply = notes.rpc(&acme.api.token, "tasks/get", json!({"taskId": "t1"})).await;
    assert_eq!(reply.denied(400, "unknown_task")["error"]["code"], -32601);
}
