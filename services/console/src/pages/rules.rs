//! A server's Access tab.

use mcpward_control::access;
use mcpward_control::access::rules::{self, RuleInfo, SubjectType};
use mcpward_control::people::groups;
use mcpward_control::people::labels::Labels;

use super::prelude::*;

fn subject_of(rule: &RuleInfo) -> Option<Subject> {
    let id = rule.spec.subject.id.as_deref()?;
    match rule.spec.subject.kind {
        SubjectType::User => id.parse().map(Subject::User).ok(),
        SubjectType::Client => id.parse().map(Subject::Client).ok(),
        SubjectType::Everyone | SubjectType::Group => None,
    }
}

/// The rules, each with a cell for whom it is about.
pub async fn table(console: &Console, found: &[RuleInfo]) -> Result<Table, ErrorPage> {
    let (labels, groups) = (
        Labels::load(&console.ctx, found.iter().filter_map(subject_of)).await?,
        groups::list(&console.ctx, ALL).await?.data,
    );
    let rows = found.iter().map(|rule| {
        let (spec, allows) = (&rule.spec, rule.spec.effect == Effect::Allow);
        let who = match (
            subject_of(rule),
            groups.iter().find(|group| Some(group.id.to_string()) == spec.subject.id),
        ) {
            (Some(subject), _) => choices::subject_cell(console, subject, labels.of(subject)),
            (_, Some(group)) => Cell::link(&group.name, console.link(format!("/groups/{}", group.id)))
                .badge("group", Tone::Plain),
            _ => Cell::text("Everyone"),
        };
        let scope = match (&spec.scope, allows) {
            (Some(scope), true) => format!("Up to {scope}"),
            (Some(scope), false) => format!("{scope} and above"),
            (None, true) => "The server's defaults".into(),
            (None, false) => "Everything".into(),
        };
        let delete = Button::new(
            "Delete",
            console.link(format!("/servers/{}/rules/{}/delete", rule.mcp_server_id, rule.id)),
        );
        let patterns: Vec<_> = spec.tools.iter().map(|pattern| &**pattern).collect();
        [
            Cell::status(word(&spec.effect), if allows { Tone::Good } else { Tone::Bad }),
            who,
            Cell::text(scope),
            if patterns.is_empty() { Cell::text("All") } else { Cell::code(patterns.join(" ")) },
            Cell::actions(console.is_admin().then_some(delete)),
        ]
    });
    Ok(Table::new(["Effect", "Who", "Scope", "Tools", ""], rows))
}

pub async fn list(console: &Console) -> Page {
    let (ctx, (server, screen)) = (&console.ctx, super::servers::frame(console).await?);
    let groups = groups::list(ctx, ALL)
        .await?
        .data
        .into_iter()
        .map(|group| Choice::new(format!("group:{}", group.id), format!("Group: {}", group.name)));
    let who = [Choice::new("everyone", "Everyone")]
        .into_iter()
        .chain(groups)
        .chain(choices::subjects(console).await?);
    let mut form = Form::new("Add rule")
        .inline()
        .field(Field::select(
            "effect",
            "Effect",
            [Choice::new("allow", "Allow"), Choice::new("deny", "Deny")],
        ))
        .field(Field::select("subject", "Who", who))
        .field(Field::select(
            "scope",
            "Scope",
            choices::none("Allow: the defaults. Deny: all").chain(choices::levels()),
        ))
        .field(Field::words("tools", "Tools").hint("Such as delete_* drop_*. Empty: all."));
    let adding = async |mut input: Value| {
        input["subject"] = match take(&mut input, "subject").as_str() {
            "everyone" => json!({"type": "everyone"}),
            who => who
                .split_once(':')
                .map_or(json!({"type": "user", "id": who}), |(kind, id)| json!({"type": kind, "id": id})),
        };
        rules::create(ctx, server.id, input.into()).await
    };
    if form.submit(console, adding).await?.is_some() {
        return console.done(console.here(), "The rule is in force.");
    }
    let holders =
        access::holders(ctx, server.id, Filter(access::ToolFilter::default()), console.paging()).await?;
    screen
        .text("Owners and admins may use every server. Everyone else needs an allow rule, and a deny rule always wins.")
        .table(table(console, &rules::list(ctx, server.id, ALL).await?.data).await?.or("No rules, so only owners and admins may use this server.", None))
        .form(console.is_admin().then_some(form))
        .heading("Who can connect")
        .table(super::access::holders_table(console, holders))
        .show(console)
}

pub async fn delete(console: &Console) -> Page {
    let rule = rules::get(&console.ctx, console.id("id")?, console.id("rule")?).await?;
    let page = format!("/servers/{}/access", rule.mcp_server_id);
    let widening = rules::preview_delete(&console.ctx, rule.mcp_server_id, rule.id).await?.join(" ");
    let consequence = match rule.spec.effect {
        Effect::Allow => "Whoever has access only by this rule loses it at once, and their open streams end.",
        Effect::Deny => "Whoever this rule holds back gets what the other rules allow them, at once.",
    };
    let question = Question {
        title: format!(
            "Delete this {} rule of {}?",
            word(&rule.spec.effect),
            console.ctx.require_on(Mgmt::Read, rule.mcp_server_id)?.spec().name
        ),
        consequence,
        button: "Delete rule",
        back: &page,
        then: &page,
        done: "The rule is deleted.",
    };
    let deleting = async || rules::delete(&console.ctx, rule.mcp_server_id, rule.id).await.map(drop);
    console.warn(question, &widening, deleting).await
}
