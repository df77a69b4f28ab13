//! Takes out of a tool list what its reader may not use, and notices tools that changed.

use mcpward_control::servers::catalog;
use mcpward_domain::access::{Action, Refusal};
use mcpward_domain::{Definition, ToolChanges};
use mcpward_platform::Catalog;
use serde_json::{Map, Value};

use crate::denial::Denial;
use crate::inspect::UNREADABLE;
use crate::json::resembles;
use crate::message::is_stateless;
use crate::pass::Pass;
use crate::target::Target;

/// Cheap, and errs towards yes.
pub async fn may_hide_tools(pass: &Pass) -> Result<bool, Denial> {
    let (server, principal) = (&pass.target.server, pass.caller.principal());
    let catalog = server.catalog(&pass.target.tenant).await?;
    Ok(catalog.has_tools_off
        || server.spec().tool_changes == ToolChanges::Hold
        || server.rules.iter().any(|rule| !rule.tools.is_empty() && principal.is_named_by(rule))
        || pass.may_ever(Action::Method(catalog.highest_level)).is_err())
}

pub async fn tool_list(pass: &mut Pass, text: &str) -> Result<String, Denial> {
    // Written anew, so that a client which keeps the first of two members with one name reads what we read.
    let mut parsed: Value = serde_json::from_str(text).map_err(|_| UNREADABLE)?;
    filter_list(pass, parsed["result"].as_object_mut().ok_or(UNREADABLE)?).await?;
    Ok(parsed.to_string())
}

fn has_lookalike(members: &Map<String, Value>, standard: &[&str]) -> bool {
    members.keys().any(|key| standard.iter().any(|name| key != name && resembles(key, name)))
}

async fn filter_list(pass: &mut Pass, result: &mut Map<String, Value>) -> Result<(), Denial> {
    let is_last = result.get("nextCursor").is_none_or(Value::is_null);
    let tools = result.get_mut("tools").and_then(Value::as_array_mut).ok_or(UNREADABLE)?;
    let secrets = &pass.target.server.upstream(&pass.target.tenant)?.secrets;
    tools
        .iter_mut()
        .filter_map(Value::as_object_mut)
        .for_each(|tool| Definition::hide_in_prose(tool, secrets));
    let definition = |tool: &Value| {
        tool.as_object()
            .filter(|members| !has_lookalike(members, &Definition::MEMBERS))
            .and_then(|_| Definition::of(tool))
    };
    let listed: Vec<_> =
        std::mem::take(tools).into_iter().filter_map(|tool| Some((definition(&tool)?, tool))).collect();

    // Recorded before the list goes on, so that a tool is never shown and then found to be held.
    let Target { platform, tenant, server, .. } = pass.target.clone();
    let catalog = server.catalog(&tenant).await?;
    let changed: Vec<_> = listed
        .iter()
        .map(|(definition, _)| definition)
        .filter(|definition| !is_on_record(catalog, definition))
        .cloned()
        .collect();
    if !changed.is_empty() || !server.server.has_baseline {
        platform
            .while_reachable(catalog::observe(
                &platform,
                &tenant,
                &server,
                pass.caller.subject(),
                changed,
                is_last,
            ))
            .await??;
        pass.catch_up().await?;
    }

    let catalog = pass.target.server.catalog(&pass.target.tenant).await?;
    tools.extend(
        listed
            .into_iter()
            .filter(|(definition, _)| is_visible(pass, catalog, definition))
            .map(|(_, tool)| tool),
    );
    let knows_caching = is_stateless(pass.target.request.headers());
    if knows_caching || result.contains_key("cacheScope") || result.contains_key("ttlMs") {
        result.insert("cacheScope".into(), "private".into());
    }
    Ok(())
}

fn is_on_record(catalog: &Catalog, definition: &Definition) -> bool {
    catalog.tool(definition.name()).is_some_and(|tool| tool.present && tool.definition == *definition)
}

/// The token's scopes play no part: a tool that needs a step-up has to be seen to be asked for.
fn is_visible(pass: &Pass, catalog: &Catalog, definition: &Definition) -> bool {
    let (server, principal) = (&pass.target.server, pass.caller.principal());
    let allowed = match pass.may_ever(catalog.call(definition.name())) {
        Ok(()) => true,
        // A service account that may look, and call nothing.
        Err(Refusal::BeyondClientScopes) => principal.mgmt().is_some(),
        Err(_) => false,
    };
    allowed && (server.spec().tool_changes == ToolChanges::Notify || is_on_record(catalog, definition))
}
