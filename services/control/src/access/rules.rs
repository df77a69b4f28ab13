//! The rules that say who may use a server.

use mcpward_domain::{
    Audience, Change, Client, ClientId, Effect, Group, GroupId, Invalid, Mgmt, Pattern, Rule, RuleId,
    RuleSubject, Server, ServerId, Timestamp, User, UserId, trim,
};
use mcpward_platform::ServerView;
use mcpward_store::{TenantStore, Tx};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::error::within_quota;
use crate::{Ctx, Error, Input, List, Paging, Patch, Result};

/// Per server. Every call walks them.
const MOST_RULES: u32 = 1000;

#[derive(Debug, Clone, Copy, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum SubjectType {
    /// Every user, and no service account.
    Everyone,
    Group,
    User,
    Client,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct SubjectRef {
    #[serde(rename = "type")]
    pub kind: SubjectType,
    /// Absent for `everyone`.
    #[schema(format = Uuid)]
    pub id: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[schema(example = json!({"effect": "allow", "subject": {"type": "everyone"}, "scope": "mcp:read"}))]
pub struct RuleSpec {
    pub effect: Effect,
    pub subject: SubjectRef,
    /// An allow rule gives up to this, or the server's default scopes. A deny rule refuses this
    /// level and above, or every level.
    pub scope: Option<String>,
    /// Empty: the whole server.
    #[serde(default)]
    pub tools: Vec<Pattern>,
}

#[derive(Debug, Clone, Serialize, ToSchema)]
#[schema(as = Rule)]
pub struct RuleInfo {
    pub id: RuleId,
    pub mcp_server_id: ServerId,
    #[serde(flatten)]
    pub spec: RuleSpec,
    pub created_at: Timestamp,
    /// Side effects of this change.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub notices: Vec<String>,
}

pub fn info(rule: &Rule) -> RuleInfo {
    let (kind, id) = match rule.subject {
        RuleSubject::Everyone => (SubjectType::Everyone, None),
        RuleSubject::Group(id) => (SubjectType::Group, Some(id.to_string())),
        RuleSubject::User(id) => (SubjectType::User, Some(id.to_string())),
        RuleSubject::Client(id) => (SubjectType::Client, Some(id.to_string())),
    };
    let scope = rule.level.map(|level| level.scope().to_owned());
    let spec =
        RuleSpec { effect: rule.effect, subject: SubjectRef { kind, id }, scope, tools: rule.tools.clone() };
    RuleInfo {
        id: rule.id,
        mcp_server_id: rule.server_id,
        spec,
        created_at: rule.created_at,
        notices: Vec::new(),
    }
}

pub async fn list(ctx: &Ctx, server: ServerId, paging: Paging) -> Result<List<RuleInfo>> {
    Ok(List::of(paging.over(ctx.require_on(Mgmt::Read, server)?.rules.iter(), |rule| rule.id)?, info))
}

pub async fn get(ctx: &Ctx, server: ServerId, id: RuleId) -> Result<RuleInfo> {
    ctx.require_on(Mgmt::Read, server)?
        .rules
        .iter()
        .find(|rule| rule.id == id)
        .map(info)
        .ok_or(Error::NotFound("rule"))
}

pub async fn create(ctx: &Ctx, server: ServerId, input: Input<RuleSpec>) -> Result<RuleInfo> {
    let view = ctx.require_on(Mgmt::Admin, server)?;
    let spec = input.parse()?;
    let mut tx = ctx.begin().await?;
    crate::context::find::<Server>(&tx, server, "server").await?;
    let rule = build(&tx, view, spec, RuleId::new(tx.now()), tx.now()).await?;
    tx.insert(&rule).await?;
    tx.commit(Change::new("rule.created", rule.id).after(&info(&rule))).await?;
    Ok(info(&rule))
}

pub async fn update(ctx: &Ctx, server: ServerId, id: RuleId, patch: Patch<RuleSpec>) -> Result<RuleInfo> {
    let view = ctx.require_on(Mgmt::Admin, server)?;
    let (mut tx, before) = lock(ctx, server, id).await?;
    let rule = build(&tx, view, patch.apply(&before.spec)?, id, before.created_at).await?;
    let keeps_naming = rule.effect == Effect::Allow && info(&rule).spec.subject.id == before.spec.subject.id;
    let notices = if keeps_naming { Vec::new() } else { widening(&tx, server, id).await? };
    tx.update(&rule).await?;
    let after = RuleInfo { notices, ..info(&rule) };
    tx.commit(Change::new("rule.updated", id).before(&before).after(&after)).await?;
    Ok(after)
}

/// Returns notices.
pub async fn delete(ctx: &Ctx, server: ServerId, id: RuleId) -> Result<Vec<String>> {
    ctx.require_on(Mgmt::Admin, server)?;
    let (mut tx, before) = lock(ctx, server, id).await?;
    let before = RuleInfo { notices: widening(&tx, server, id).await?, ..before };
    tx.delete::<Rule>(id).await?;
    tx.commit(Change::new("rule.deleted", id).before(&before)).await?;
    Ok(before.notices)
}

/// The notices that deleting a rule would give.
pub async fn preview_delete(ctx: &Ctx, server: ServerId, id: RuleId) -> Result<Vec<String>> {
    ctx.require_on(Mgmt::Admin, server)?;
    widening(ctx.store(), server, id).await
}

/// A service account that no allow rule names has the whole server, so losing its last one widens its access.
async fn widening(store: &TenantStore, server: ServerId, leaving: RuleId) -> Result<Vec<String>> {
    let allows = store.rules_of(server).await?.into_iter().filter(|rule| rule.effect == Effect::Allow);
    let (leaving, staying): (Vec<_>, Vec<_>) = allows.partition(|rule| rule.id == leaving);
    let Some(subject @ RuleSubject::Client(id)) = leaving.first().map(|rule| rule.subject) else {
        return Ok(Vec::new());
    };
    let falls_back = |client: &Client| {
        client.is_service_account()
            && client.policy.allowed_resources.contains(&Audience::Server(server))
            && staying.iter().all(|rule| rule.subject != subject)
    };
    let notice = |client: Client| {
        format!(
            "This widens access: with no allow rule on this server, the service account {} may call every tool that its scopes reach. To end its access, take the server out of its allowed resources.",
            client.metadata.name
        )
    };
    Ok(store.get(id).await?.filter(falls_back).map(notice).into_iter().collect())
}

async fn lock(ctx: &Ctx, server: ServerId, id: RuleId) -> Result<(Tx, RuleInfo)> {
    let tx = ctx.begin().await?;
    let rule =
        tx.get::<Rule>(id).await?.filter(|rule| rule.server_id == server).ok_or(Error::NotFound("rule"))?;
    ctx.check_version(&info(&rule))?;
    Ok((tx, info(&rule)))
}

async fn build(
    tx: &Tx,
    server: &ServerView,
    spec: RuleSpec,
    id: RuleId,
    created_at: Timestamp,
) -> Result<Rule> {
    Invalid::if_longer("tools", &spec.tools, 100)?;
    let level = |scope: String| {
        server
            .spec()
            .level_of(trim(&scope))
            .ok_or_else(|| Error::invalid("scope", "is not a scope of this server"))
    };
    let level = spec.scope.map(level).transpose()?;
    let subject = subject(tx, &spec.subject).await?;
    let rule = Rule {
        id,
        server_id: server.id(),
        effect: spec.effect,
        subject,
        level,
        tools: spec.tools,
        created_at,
    };

    let others: Vec<_> = tx.rules_of(server.id()).await?.into_iter().filter(|other| other.id != id).collect();
    within_quota(others.len() as u64, MOST_RULES, "rules for one server")?;
    let says = |rule: &Rule| {
        (
            rule.effect,
            rule.subject,
            rule.level,
            rule.tools.iter().cloned().collect::<std::collections::BTreeSet<_>>(),
        )
    };
    match others.iter().find(|other| says(other) == says(&rule)) {
        Some(same) => Err(Error::Duplicate(Invalid::new(
            "subject",
            format!("already has this very rule, as {}", same.id),
        ))),
        None => Ok(rule),
    }
}

async fn subject(tx: &Tx, subject: &SubjectRef) -> Result<RuleSubject> {
    let id = subject.id.as_deref().map(trim).unwrap_or_default();
    let found = match (subject.kind, id.parse()) {
        (SubjectType::Everyone, _) if id.is_empty() => Some(RuleSubject::Everyone),
        (SubjectType::Everyone, _) => {
            return Err(Error::invalid("subject.id", "must be absent for `everyone`"));
        }
        (SubjectType::Group, Ok(id)) => {
            tx.get::<Group>(GroupId(id)).await?.map(|group| RuleSubject::Group(group.id))
        }
        (SubjectType::User, Ok(id)) => {
            tx.get::<User>(UserId(id)).await?.map(|user| RuleSubject::User(user.id))
        }
        (SubjectType::Client, Ok(id)) => {
            tx.get::<Client>(ClientId(id)).await?.map(|client| RuleSubject::Client(client.id))
        }
        (_, Err(_)) => None,
    };
    found.ok_or_else(|| {
        Error::invalid(
            "subject.id",
            "must be the id of one of this organization's groups, users or clients, as `type` says",
        )
    })
}
