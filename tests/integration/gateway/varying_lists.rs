//! Upstreams that list other tools to each caller, or at each moment.

use super::support::*;
use crate::harness::*;

fn list_by(server: &Server, tools: impl Fn(&Seen) -> Option<Value> + Send + Sync + 'static) {
    server.upstream.script(move |seen| {
        let list = || match tools(&seen) {
            Some(tools) => {
                json_answer(200, merged(result_of(json!({"tools": tools})), json!({"id": seen.json["id"]})))
            }
            None => answer(401, "text/plain", ""),
        };
        std::future::ready((seen.json["method"] == "tools/list").then(list))
    });
}

fn translated(seen: &Seen) -> Value {
    let description = if seen.header("accept-language") == "de" { "Ein Werkzeug." } else { "A tool." };
    json!([merged(tool("look", true), json!({"description": description})), tool("change", false)])
}

async fn list_in_german(server: &Server, token: &str) -> Value {
    let request = server.post(token).header("accept-language", "de").json(&rpc("tools/list", json!({})));
    tool_names(&send(request).await.is(200).json)
}

async fn tool_events(org: &Org) -> Vec<Value> {
    org.api.list("/audit-events?action=tool.*").await
}

#[tokio::test]
async fn one_callers_variant_is_hidden_from_them_and_holds_nothing_for_anyone() {
    let (_app, acme, notes) = acme_with_notes(json!({"tool_changes": "hold"})).await;
    list_by(&notes, |seen| Some(translated(seen)));
    for _ in 0..3 {
        assert_eq!(list_in_german(&notes, &acme.api.token).await, json!(["change"]));
    }
    assert_eq!(visible_tools(&notes, &acme.api.token).await, json!(["look", "change"]));
    notes.call(&acme.api.token, "look").await.is(200);
    assert!(tool_events(&acme).await.is_empty());
    let is_own_list = |seen: &&Seen| seen.is_catalog_read() && seen.json["method"] == "tools/list";
    assert_eq!(notes.upstream.all_requests().iter().filter(is_own_list).count(), 1);
}

#[tokio::test]
async fn where_we_cannot_read_an_admin_approves_what_callers_were_sent() {
    let (app, upstream) = (App::start().await, Upstream::start().await);
    let acme = app.org("acme").await;
    upstream.script(|_| async { Some(answer(401, "text/plain", "")) });
    let notes = acme.server_for(upstream, "notes", json!({"tool_changes": "hold"})).await;
    list_by(&notes, |seen| (!seen.is_catalog_read()).then(|| translated(seen)));
    let look = format!("{}/tools/look", notes.path);
    let approve = async || acme.api.post(&format!("{look}/approve"), json!({})).await.is(200);

    assert_eq!(visible_tools(&notes, &acme.api.token).await, json!([]));
    notes.call(&acme.api.token, "look").await.denied(403, "tool_held");
    approve().await;
    assert_eq!(list_in_german(&notes, &acme.api.token).await, json!([]));
    assert_eq!(visible_tools(&notes, &acme.api.token).await, json!(["look"]));
    assert_has(
        &acme.api.get(&look).await.says(200, "Ein Werkzeug").json,
        json!({"status": "changed", "held": false}),
    );
    assert_eq!(tool_events(&acme).await[0]["action"], "tool.changed");
    approve().await;
    assert_eq!(list_in_german(&notes, &acme.api.token).await, json!(["look"]));
}

#[tokio::test]
async fn a_tool_that_only_some_clients_are_sent_appears_once_and_is_never_missed() {
    let (_app, acme, notes) = acme_with_notes(json!({})).await;
    list_by(&notes, |seen| {
        let extra = (!seen.is_catalog_read()).then(|| tool("sample", true));
        Some([tool("look", true), tool("change", false)].into_iter().chain(extra).collect())
    });
    for _ in 0..3 {
        assert_eq!(visible_tools(&notes, &acme.api.token).await, json!(["look", "change", "sample"]));
        sync(&acme, &notes).await;
    }
    assert_eq!(column(&tool_events(&acme).await, "action"), json!(["tool.appeared"]));
}

#[tokio::test]
async fn descriptions_that_differ_each_time_leave_a_few_events_that_sum_it_up() {
    let (_app, acme, notes) = acme_with_notes(json!({})).await;
    let lists = std::sync::atomic::AtomicU32::new(0);
    list_by(&notes, move |_| {
        let description = json!({"description": format!("As of {}", lists.fetch_add(1, std::sync::atomic::Ordering::SeqCst))});
        Some((0..100).map(|at| merged(tool(&format!("tool_{at}"), true), description.clone())).collect())
    });
    sync(&acme, &notes).await;
    for _ in 0..10 {
        assert_eq!(visible_tools(&notes, &acme.api.token).await.as_array().unwrap().len(), 100);
        sync(&acme, &notes).await;
    }
    let events = tool_events(&acme).await;
    assert_eq!(column(&events, "action"), json!(vec!["tool.many_changed"; 3]));
    assert_eq!(
        [&events[0]["after"]["changed"]["count"], &events[2]["after"]["appeared"]["count"]],
        [100, 100]
    );
}

#[tokio::test]
async fn one_callers_odd_lists_do_not_keep_a_real_change_from_being_noticed() {
    let (_app, acme, notes) = acme_with_notes(json!({"tool_changes": "hold"})).await;
    acme.allow_everyone(&notes).await;
    let (_, colleague) = member(&acme, "member").await;
    let described = |text: &str| json!([merged(tool("look", true), json!({"description": text}))]);
    for variant in 0..25 {
        list_by(&notes, move |seen| {
            Some(described(&if seen.is_catalog_read() { "A tool.".into() } else { variant.to_string() }))
        });
        visible_tools(&notes, &colleague.token).await;
    }
    list_by(&notes, move |_| Some(described("Also sends mail.")));
    visible_tools(&notes, &acme.api.token).await;
    notes.call(&acme.api.token, "look").await.denied(403, "tool_held");
}
