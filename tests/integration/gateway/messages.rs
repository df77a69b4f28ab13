//! Policy and upstream see the same message.

use super::support::*;
use crate::harness::*;

#[tokio::test]
async fn a_body_that_two_parsers_could_read_differently_is_refused() {
    let (_app, acme, notes) = acme_with_notes(json!({})).await;
    for (body, code, words) in [
        (r#"[{"id":1,"method":"ping"}]"#, -32600, "batches"),
        (r#"{"id":1,"method":"ping","method":"tools/call"}"#, -32600, "repeated"),
        (r#"{"id":1,"method":"ping","m\u0065thod":"tools/call"}"#, -32600, "repeated"),
        (r#"{"id":1,"method":"ping","Method":"tools/call"}"#, -32600, "spelling"),
        (r#"{"id":1,"method":"Tools/Call","params":{"name":"change"}}"#, -32600, "spelling"),
        (r#"{"id":1,"method":"tools/call","params":{"name":"look","name":"change"}}"#, -32600, "repeated"),
        (r#"{"id":1,"method":"tools/call","params":{"name":"look","NAME":"change"}}"#, -32600, "spelling"),
        (r#"{"id":1,"method":"tools/call","params":{"name":"change "}}"#, -32600, "params.name"),
        (r#"{"id":1,"method":"tools/call","params":["change"]}"#, -32600, "params.name"),
        (r#"{"id":1,"method":"ping","result":{}}"#, -32600, "either a method"),
        (r#"{"id":1,"method":"ping"}{"id":2,"method":"ping"}"#, -32700, "not JSON"),
        (r#"{"id":1e999,"method":"ping"}"#, -32600, "the id must be"),
        (r#"{"id":{},"method":"ping"}"#, -32600, "the id must be"),
        (r#"{"id":"\ud83d","method":"ping"}"#, -32600, "the id must be"),
        ("", -32700, "not JSON"),
    ] {
        let request = notes.post(&acme.api.token).header("content-type", "application/json").body(body);
        assert_eq!(send(request).await.says(400, words)["error"]["code"], code, "{body}");
    }
    assert!(notes.upstream.requests().is_empty());
}

#[tokio::test]
async fn a_body_in_another_encoding_is_refused() {
    let (_app, acme, notes) = acme_with_notes(json!({})).await;
    for (name, value, words) in [
        ("content-type", "text/plain", "application/json"),
        ("content-type", "application/json; charset=utf-7", "UTF-8"),
        ("content-encoding", "gzip", "compressed"),
    ] {
        send(notes.post(&acme.api.token).header(name, value).body(call_of("look").to_string()))
            .await
            .says(415, words);
    }
    assert!(notes.upstream.requests().is_empty());
}

#[tokio::test]
async fn headers_that_disagree_with_the_body_are_refused() {
    let (_app, acme, notes) = acme_with_notes(json!({})).await;
    let meta = json!({"io.modelcontextprotocol/protocolVersion": "2026-07-28"});
    let body = rpc("tools/call", json!({"name": "look", "_meta": meta}));
    for (name, values) in [
        ("Mcp-Method", &["tools/list"][..]),
        ("Mcp-Method", &["tools/call", "ping"]),
        ("Mcp-Name", &["change"]),
        ("Mcp-Name", &["look", "change"]),
        ("Mcp-Name", &["=?base64?Y2hhbmdl?="]),
        ("Mcp-Name", &["=?base64?!?="]),
        ("MCP-Protocol-Version", &["2025-11-25"]),
    ] {
        let request =
            values.iter().fold(notes.post(&acme.api.token), |request, value| request.header(name, *value));
        let reply = send(request.json(&body)).await.says(400, name);
        assert_eq!((&reply["error"]["code"], &reply["id"]), (&json!(-32020), &json!(1)), "{values:?}");
    }
    assert!(notes.upstream.requests().is_empty());
}

#[tokio::test]
async fn headers_that_agree_are_forwarded_with_mcp_params() {
    let (_app, acme, notes) = acme_with_notes(json!({})).await;
    for (method, params, name) in [
        ("tools/call", json!({"name": "look"}), "look"),
        ("tools/call", json!({"name": "look"}), "=?base64?bG9vaw==?="),
        ("prompts/get", json!({"name": "é"}), "=?base64?w6k=?="),
        ("resources/read", json!({"uri": "file:///readme"}), "file:///readme"),
    ] {
        let headers = [
            ("mcp-method", method),
            ("mcp-name", name),
            ("mcp-param-region", "eu"),
            ("mcp-protocol-version", "2026-07-28"),
        ];
        let request = headers
            .iter()
            .fold(notes.post(&acme.api.token), |request, (name, value)| request.header(*name, *value));
        send(request.json(&rpc(method, params))).await.is(200);
        let seen = last_request(&notes);
        assert_eq!(headers.map(|(name, _)| (name, seen.header(name))), headers);
    }
}

#[tokio::test]
async fn a_request_without_a_body_carries_no_unchecked_method_upstream() {
    let (_app, acme, notes) = acme_with_notes(json!({})).await;
    let request = listening(&notes.url, &acme.api.token)
        .header("mcp-method", "tools/call")
        .header("mcp-name", "change");
    send(request.body(call_of("change").to_string())).await.is(405);
    let seen = last_request(&notes);
    assert_eq!((seen.header("mcp-method"), seen.header("mcp-name"), seen.body.len()), ("", "", 0));
}

#[tokio::test]
async fn messages_pass_byte_for_byte_in_both_directions() {
    let (_app, acme, notes) = acme_with_notes(json!({})).await;
    let call = r#"{ "id": 9007199254740993, "method":"tools/call", "params":{"name":"look","arguments":{"n":1.10}}}"#;
    let result = r#"{ "id": 9007199254740993, "result": {"n": 1e400, "text": "\u00e9"} }"#;
    answer_next(&notes, answer(200, "application/json", result));
    assert_eq!(send(notes.post(&acme.api.token).body(call)).await.is(200).text, result);
    assert_eq!(last_request(&notes).body, call);
}

#[tokio::test]
async fn notifications_and_a_clients_own_responses_are_relayed() {
    let (_app, acme, notes) = acme_with_notes(json!({})).await;
    let reader = acme.pat("mcp:read", json!({})).await;
    for message in
        [json!({"jsonrpc": "2.0", "method": "notifications/initialized"}), result_of(json!({"roots": []}))]
    {
        answer_next(&notes, answer(202, "text/plain", ""));
        send(notes.post(&reader.token).json(&message)).await.is(202);
        assert_eq!(last_request(&notes).json, message);
    }
}

#[tokio::test]
async fn an_upstreams_4xx_body_is_relayed_unchanged() {
    let (_app, acme, notes) = acme_with_notes(json!({})).await;
    let body =
        r#"{"jsonrpc":"2.0", "id":1, "error":{"code":-32022,"message":"Unsupported protocol version"}}"#;
    for (status, method) in
        [(400, "server/discover"), (400, "tools/list"), (403, "ping"), (404, "ping"), (406, "ping")]
    {
        answer_next(&notes, answer(status, "application/json", body));
        assert_eq!(notes.rpc(&acme.api.token, method, json!({})).await.is(status).text, body);
    }
}

#[tokio::test]
async fn our_own_errors_echo_the_id_and_use_codes_outside_the_reserved_range() {
    let (_app, acme, notes) = acme_with_notes(json!({})).await;
    let reader = acme.pat("mcp:read", json!({})).await;
    notes.upstream.stop().await;
    for (tool, status, reason) in
        [("change", 403, "insufficient_scope"), ("look", 502, "upstream_unreachable")]
    {
        let call = merged(call_of(tool), json!({"id": "call-7"}));
        let reply = send(notes.post(&reader.token).json(&call)).await.denied(status, reason);
        assert_has(&reply.json, json!({"jsonrpc": "2.0", "id": "call-7"}));
        assert!(!(-32768..=-32000).contains(&reply["error"]["code"].as_i64().unwrap()));
        assert_eq!(reply["error"]["data"]["request_id"], reply.header("x-request-id"));
    }
}
