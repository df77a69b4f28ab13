//! Takes out of a tool list what its reader may not use, and notices tools that changed.

use mcpward_control::servers::catalog;
use mcpward_domain::access::{Action, Refusal};
use mcpward_domain::{Definition, ToolChanges};
use mcpward_platform::Catalog;
use serde_json::{Map, Value};

use crate::access::Access;
use crate::error::{Error, UNREADABLE};
use mcpward_mcp::json::resembles;
use mcpward_mcp::message::is_stateless;

/// Cheap, and errs towards yes.
pub async fn may_hide_tools(access: &Access) -> Result<bool, Error> {
    let (server, principal) = (&access.server, access.requester.caller.principal());
    let catalog = server.catalog(&access.requester.tenant).await?;
    Ok(catalog.has_tools_off
        || server.spec().tool_changes == ToolChanges::Hold
        || server.rules.iter().any(|rule| !rule.tools.is_empty() && principal.is_named_by(rule))
        || access.may_ever(Action::Method(catalog.highest_level)).is_err())
}

pub async fn tool_list(access: &mut Access, text: &str) -> Result<String, Error> {
    // Written anew, so that a client which keeps the first of two members with one name reads what we read.
    let mut parsed: Value = serde_json::from_str(text).map_err(|_| UNREADABLE)?;
    filter_list(access, parsed["result"].as_object_mut().ok_or(UNREADABLE)?).await?;
    Ok(parsed.to_string())
}

fn has_lookalike(members: &Map<String, Value>, standard: &[&str]) -> bool {
    members.keys().any(|key| standard.iter().any(|name| key != name && resembles(key, name)))
}

async fn filter_list(access: &mut Access, result: &mut Map<String, Value>) -> Result<(), Error> {
    let is_last = result.get("nextCursor").is_none_or(Value::is_null);
    let tools = result.get_mut("tools").and_then(Value::as_array_mut).ok_or(UNREADABLE)?;
    let secrets = &access.upstream()?.secrets;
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
    let (platform, tenant, server) =
        (access.requester.platform.clone(), access.requester.tenant.clone(), access.server.clone());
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
                access.requester.caller.subject(),
                changed,
                is_last,
            ))
            .await??;
        access.catch_up().await?;
    }

    let catalog = access.catalog().await?;
    tools.extend(
        listed
            .into_iter()
            .filter(|(definition, _)| is_visible(access, catalog, definition))
            .map(|(_, tool)| tool),
    );
    let knows_caching = is_stateless(&access.requester.request.headers);
    if knows_caching || result.contains_key("cacheScope") || result.contains_key("ttlMs") {
        result.insert("cacheScope".into(), "private".into());
    }
    Ok(())
}

fn is_on_record(catalog: &Catalog, definition: &Definition) -> bool {
    catalog.tool(definition.name()).is_some_and(|tool| tool.present && tool.definition == *definition)
}

/// The token's scopes play no part: a tool that needs a step-up has to be seen to be asked for.
fn is_visible(access: &Access, catalog: &Catalog, definition: &Definition) -> bool {
    let (server, principal) = (&access.server, access.requester.caller.principal());
    let allowed = match access.may_ever(catalog.call(definition.name())) {
        Ok(()) => true,
        // A service account that may look, and call nothing.
        Err(Refusal::BeyondClientScopes) => principal.mgmt().is_some(),
        Err(_) => false,
    };
    allowed && (server.spec().tool_changes == ToolChanges::Notify || is_on_record(catalog, definition))
}
