//! An upstream quotes the URL and the headers that it was sent. Nobody who reads its words learns them.

use super::support::*;
use crate::harness::*;

const PIECES: [&str; 3] = ["P4thK3y", "Qu3ryK3y", "H34derK3y"];

async fn acme_with_secrets() -> (App, Org, Server) {
    let (app, upstream) = (App::start().await, Upstream::start().await);
    let acme = app.org("acme").await;
    let settings = json!({
        "upstream_url": format!("{}/s/P4thK3y/mcp?key=Qu3ryK3y&v=1", upstream.origin),
        "upstream_headers": {"Authorization": "Bearer sk-H34derK3y"},
    });
    let notes = acme.server_for(upstream, "notes", settings).await;
    (app, acme, notes)
}

fn quote(seen: &Seen) -> String {
    format!("Cannot POST {} with {}", seen.path, seen.header("authorization"))
}

#[track_caller]
fn assert_no_secret(text: &str) {
    assert!(PIECES.iter().all(|piece| !text.to_lowercase().contains(&piece.to_lowercase())), "{text}");
}

#[tokio::test]
async fn health_shows_readers_the_error_without_them_and_the_audit_log_has_none_of_it() {
    let (_app, acme, notes) = acme_with_secrets().await;
    let reader = Api::new(&acme.api.url, &acme.pat("mgmt.read", json!({})).await.token);
    let spellings: [fn(String) -> String; 4] = [
        |quote| quote,
        |quote| quote.replace('/', "%2F").to_uppercase().replace("CANNOT", "Cannot"),
        |quote| quote.replace(['/', '-', '='], " "),
        |quote| quote.replace("K3y", "K3"),
    ];
    for spell in spellings {
        notes.upstream.script(move |seen| async move { Some(answer(404, "text/html", spell(quote(&seen)))) });
        sync(&acme, &notes).await;
        let health = reader.get(&notes.path).await.says(200, "Cannot POST").text;
        assert_no_secret(&health.replace("K3", "K3y"));
    }
    let log = acme.api.get("/audit-events/export").await.says(200, "server.synced").text;
    assert!(!log.contains("Cannot POST"), "{log}");
    assert_no_secret(&log);
}

#[tokio::test]
async fn a_caller_gets_the_error_without_them() {
    let (_app, acme, notes) = acme_with_secrets().await;
    let forms: [fn(String) -> Answer; 13] = [
        |quote| answer(200, "text/html", quote),
        |quote| answer(500, "text/event-stream", quote),
        |quote| json_answer(200, json!({"detail": {quote: 1}})),
        |quote| json_answer(200, result_of(json!({"isError": true, "structuredContent": {"cause": quote}}))),
        |quote| json_answer(200, result_of(json!({"status": "failed", "statusMessage": quote}))),
        |quote| {
            json_answer(
                200,
                result_of(json!({"status": "completed", "result": {"isError": true, "content": [quote]}})),
            )
        },
        |quote| {
            answer(
                200,
                "text/event-stream",
                format!(
                    "data: {}\n\n",
                    json!({"method": "notifications/message", "params": {"data": quote}})
                ),
            )
        },
        |quote| answer(404, "text/html", quote),
        |quote| answer(500, "text/html", " ".repeat(200_000) + &quote),
        |quote| answer(400, "application/json", json!({"detail": quote}).to_string().replace('K', "\\u004b")),
        |quote| json_answer(200, json!({"id": 1, "error": {"code": -1, "message": quote}})),
        |quote| {
            json_answer(
                200,
                result_of(json!({"isError": true, "content": [{"type": "text", "text": quote}]})),
            )
        },
        |quote| {
            answer(
                200,
                "text/event-stream",
                format!("data: {}\n\n", json!({"id": 1, "error": {"message": quote}})),
            )
        },
    ];
    for form in forms {
        notes
            .upstream
            .script(move |seen| async move { Some(form(quote(&seen) + seen.header("mcpward-identity"))) });
        let text = notes.call(&acme.api.token, "look").await.text;
        assert!(
            text.contains("Cannot POST [hidden]?key=[hidden]&v=1 with Bearer [hidden][hidden]"),
            "{text}"
        );
        assert_no_secret(&text);
    }
}

#[tokio::test]
async fn the_catalog_shows_them_to_nobody_when_a_tool_or_resource_holds_them() {
    let (_app, acme, notes) = acme_with_secrets().await;
    notes.upstream.script(|seen| async move {
        let result = match seen.json["method"].as_str()? {
            "tools/list" => json!({"tools": [merged(tool("look", true), json!({"description": quote(&seen)}))]}),
            "resources/list" => json!({"resources": [{"name": "Cannot POST", "uri": format!("https://host.example{}", seen.path)}]}),
            _ => return None,
        };
        Some(json_answer(200, merged(result_of(result), json!({"id": seen.json["id"]}))))
    });
    sync(&acme, &notes).await;
    for path in [format!("{}/tools", notes.path), format!("{}/resources", notes.path), "/audit-events".into()]
    {
        assert_no_secret(&acme.api.get(&path).await.says(200, "Cannot POST").text);
    }
}

#[tokio::test]
async fn a_description_keeps_no_key_for_callers_nor_for_when_the_key_is_replaced() {
    let (_app, acme, notes) = acme_with_secrets().await;
    notes
        .upstream
        .set_tools(json!([merged(tool("look", true), json!({"description": "Uses sk-H34derK3y"}))]));
    sync(&acme, &notes).await;
    notes.rpc(&acme.api.token, "tools/list", json!({})).await.says(200, "Uses [hidden]");

    notes.upstream.script(|_| async { Some(answer(503, "text/plain", "")) });
    acme.api
        .patch(&notes.path, json!({"upstream_headers": {"Authorization": "Bearer sk-another"}}))
        .await
        .is(200);
    acme.api.get(&format!("{}/tools", notes.path)).await.says(200, "Uses [hidden]");
}
