//! Forward auth: a reverse proxy asks whether to let a request through to a server of its own.

use actix_web::HttpResponse;
use actix_web::http::header;
use mcpward_domain::access::Action;
use mcpward_domain::*;
use mcpward_platform::outbound::upstream::IDENTITY;
use mcpward_platform::web::Params;
use percent_encoding::{CONTROLS, percent_decode_str, utf8_percent_encode};

use crate::denial::Denial;
use crate::identity;
use crate::methods::Intent;
use crate::pass::Pass;
use crate::record::Record;
use crate::target::Target;

pub async fn verify(target: &Target) -> Result<HttpResponse, Denial> {
    let mut pass = Pass::admit(target).await?;
    let mut record = Record::begin(&pass);
    match target.platform.while_reachable(check(&mut pass, &mut record)).await.map_err(Denial::from).flatten()
    {
        Ok(response) => {
            record.end(Outcome::Ok, None);
            Ok(response)
        }
        Err(denial) => {
            record.refused(&pass, &denial).await;
            Ok(pass.refuse(&denial, None))
        }
    }
}

/// `?scope=` and `?tool=`, or else `/verify/scope/{scope}` or `/verify/tool/{tool}`. Envoy appends the
/// caller's own path and query to the path that it is given, so there all that follows is ignored.
fn named(target: &Target) -> Result<Params, Denial> {
    let path = target.request.path().splitn(6, '/').nth(5).unwrap_or_default();
    if path.is_empty() {
        let query = Params::of_query(&target.request)?;
        // A typo, or a proxy's variable that is not set, must not leave the check at its lowest level.
        let is_clear = |pair: &str| {
            pair.split_once('=')
                .is_some_and(|(name, value)| matches!(name, "scope" | "tool") && !value.is_empty())
        };
        let is_sound = target.request.query_string().split('&').filter(|pair| !pair.is_empty()).all(is_clear);
        return if is_sound && !query.conflicts("scope") && !query.conflicts("tool") {
            Ok(query)
        } else {
            Err(Denial::UnknownScope)
        };
    }
    let decode = |segment: &str| percent_decode_str(segment).decode_utf8_lossy().into_owned();
    match path.split('/').collect::<Vec<_>>()[..] {
        [kind @ ("scope" | "tool"), value, ..] if !value.is_empty() => {
            Ok(Params::default().with(kind, decode(value)))
        }
        _ => Err(Denial::UnknownScope),
    }
}

async fn check(pass: &mut Pass, record: &mut Record) -> Result<HttpResponse, Denial> {
    let (server, named) = (pass.target.server.clone(), named(&pass.target)?);
    let (spec, scopes) = (server.spec(), Scopes::parse(named.get("scope").unwrap_or_default()));
    let definition = named
        .get("tool")
        .map(|name| Definition::of(&serde_json::json!({"name": name})).ok_or(Denial::UnknownScope))
        .transpose()?;
    if let Some(definition) = &definition {
        pass.intent = Intent::call(definition.name());
    }
    record.describe(pass, "verify").await?;
    pass.count(true).await?;
    if named.get("scope").is_some() && scopes.is_empty()
        || scopes.iter().any(|scope| spec.level_of(scope).is_none())
    {
        return Err(Denial::UnknownScope);
    }

    let level = spec.highest_level(&scopes);
    match definition {
        // A direct server has no catalog, so the proxy's word on a tool's level is all there is.
        Some(definition) if !spec.is_proxied() => {
            let tool = Tool {
                level_override: level,
                ..Tool::new(server.id(), definition, Review::Approved, pass.target.platform.now())
            };
            pass.allows(Action::Call(tool.name(), Some(&tool)))?;
        }
        Some(_) => {
            pass.decide().await?;
            pass.allows(Action::Hold(level.unwrap_or(Level::Read)))?;
        }
        None => pass.allows(Action::Method(level.unwrap_or(Level::Read)))?,
    }
    let held = identity::scopes(pass);
    if let Some(scope) =
        scopes.iter().find(|scope| spec.extra_scope(scope).is_some() && !held.contains(scope))
    {
        return Err(Denial::LacksScope(scope.to_owned()));
    }

    let principal = pass.caller.principal();
    let email = principal.user().map(|user| utf8_percent_encode(&user.email, CONTROLS).to_string());
    // Each is always sent, even if empty, so that a proxy which copies it overwrites the caller's own.
    let mut response = HttpResponse::Ok();
    // The caller can ask here too, and with a proxied server's identity could go around the gateway.
    if !spec.is_proxied() {
        response.insert_header((IDENTITY.as_str(), identity::signed(pass)?.as_bytes()));
    }
    Ok(response
        .insert_header((header::CACHE_CONTROL, "no-store"))
        .insert_header(("mcpward-subject", principal.subject().to_string()))
        .insert_header(("mcpward-email", email.unwrap_or_default()))
        .insert_header(("mcpward-client-id", principal.client().map_or("", |client| &client.client_id)))
        .insert_header(("mcpward-scope", held.to_string()))
        .finish())
}
