//! Issuing and rotating. Nobody grants more than they hold.

use mcpward_domain::access::Principal;
use mcpward_domain::secret::Hash;
use mcpward_domain::{
    Change, Client, ClientId, Invalid, Level, Mgmt, Name, Network, Pat, PatFormat, Scopes, Server, ServerId,
    Subject, Timestamp, TokenId, TokenStatus, User, UserId, days, one_line, seconds,
};
use mcpward_platform::auth::{Aud, pat_claims, pat_secret};
use mcpward_store::{PatFilter, Tx};
use serde::Deserialize;
use utoipa::ToSchema;

use super::{IssuedToken, info, lock, named_owner};
use crate::error::within_quota;
use crate::{Ctx, Error, Input, Result};

#[derive(Debug, Deserialize, ToSchema)]
#[schema(example = json!({"name": "Nightly export", "scopes": ["mcp:read"]}))]
pub struct TokenInput {
    pub name: Name,
    pub scopes: Scopes,
    /// Binds the token to one server, at the gateway and in this API.
    pub mcp_server_id: Option<ServerId>,
    /// Absent: as late as the organization's cap and the calling token allow, which may be never.
    pub expires_at: Option<Timestamp>,
    #[serde(default)]
    pub format: PatFormat,
    /// When not empty, the token works only from these addresses.
    #[serde(default)]
    pub allowed_addresses: Vec<Network>,
    /// For admins: the user who will own it.
    pub user_id: Option<UserId>,
    /// For admins: the service account that will own it.
    pub client_id: Option<ClientId>,
}

#[derive(Debug, Deserialize, ToSchema)]
#[schema(example = json!({"overlap_seconds": 3600}))]
pub struct Rotation {
    /// How long the old secret goes on working; a day unless given, and at most 30 days.
    #[schema(maximum = 2_592_000)]
    pub overlap_seconds: Option<u32>,
}

impl Rotation {
    pub(crate) fn overlap(input: Input<Self>) -> Result<std::time::Duration, Invalid> {
        let overlap = input.parse::<Self>()?.overlap_seconds.unwrap_or(86_400);
        Invalid::if_outside("overlap_seconds", overlap, 0, 30 * 86_400).map(|()| seconds(overlap))
    }
}

pub async fn create(ctx: &Ctx, input: Input<TokenInput>) -> Result<IssuedToken> {
    ctx.require_for_own(Mgmt::Write)?;
    let input: TokenInput = input.parse()?;
    Invalid::if_longer("allowed_addresses", &input.allowed_addresses, 100)?;
    let mut tx = ctx.begin().await?;
    let mut pat = Pat {
        scopes: known_scopes(ctx, &tx, &input).await?,
        server_id: input.mcp_server_id,
        allowed_addresses: input.allowed_addresses,
        format: input.format,
        issued_by: issuer(ctx),
        ..blank(
            input.name,
            named_owner(input.user_id, input.client_id)?.unwrap_or(ctx.caller.subject()),
            tx.now(),
        )
    };
    let latest = authorize(ctx, &tx, &mut pat).await?;
    pat.expires_at = match (input.expires_at, latest) {
        (Some(asked), _) if asked <= tx.now() => {
            return Err(Error::invalid("expires_at", "must be in the future"));
        }
        (Some(asked), Some((latest, why))) if asked > latest => return Err(why),
        (asked, latest) => asked.or(latest.map(|(latest, _)| latest)),
    };
    check_share(ctx, &tx, false).await?;
    let issued = issue(ctx, &mut tx, pat).await?;
    tx.commit(Change::new("token.created", issued.info.id).after(&issued.info)).await?;
    Ok(issued)
}

/// Issues a token like the old one, with the same length of life where that is allowed.
pub async fn rotate(ctx: &Ctx, id: TokenId, input: Input<Rotation>) -> Result<IssuedToken> {
    let (mut tx, before) = lock(ctx, id).await?;
    let (overlap, now) = (Rotation::overlap(input)?, tx.now());
    if before.status(now) != TokenStatus::Active || before.replaced_by.is_some() {
        return Err(Error::conflict("only an active token that has not been replaced can be rotated"));
    }
    let mut pat = Pat {
        id: TokenId::new(now),
        issued_by: issuer(ctx),
        created_at: now,
        last_used_at: None,
        expiry_warned: false,
        ..before.clone()
    };
    let latest = authorize(ctx, &tx, &mut pat).await?.map(|(latest, _)| latest);
    pat.expires_at =
        [before.expires_at.map(|end| now + end.since(before.created_at)), latest].into_iter().flatten().min();

    let ends = before.expires_at.map_or(now + overlap, |end| end.min(now + overlap));
    let old = Pat {
        replaced_by: Some(pat.id),
        expires_at: Some(ends),
        revoked_at: overlap.is_zero().then_some(now),
        ..before.clone()
    };
    if !overlap.is_zero() {
        check_share(ctx, &tx, true).await?;
    }
    tx.update(&old).await?;
    let issued = issue(ctx, &mut tx, pat).await?;
    tx.note(Change::new("token.rotated", id).before(&info(&before, now)).after(&info(&old, now)));
    tx.commit(Change::new("token.created", issued.info.id).after(&issued.info)).await?;
    Ok(issued)
}

/// Whoever was given the calling token may be the one using it, so its issuer carries over.
/// Otherwise an admin could turn a token that they made for someone into one that looks self-issued.
fn issuer(ctx: &Ctx) -> Option<Subject> {
    ctx.caller.pat.as_ref().map_or(Some(ctx.caller.subject()), |pat| pat.issued_by)
}

async fn known_scopes(ctx: &Ctx, tx: &Tx, input: &TokenInput) -> Result<Scopes> {
    let server = match input.mcp_server_id {
        Some(id) => {
            ctx.narrow(Some(id))?;
            Some(crate::context::find::<Server>(tx, id, "server for `mcp_server_id`").await?)
        }
        None => None,
    };
    Invalid::unless(!input.scopes.is_empty(), "scopes", "must name at least one scope")?;
    let spell = |scope: &str| match &server {
        Some(server) => server.spec.spelling(scope),
        None => Level::of(scope).map(Level::scope),
    };
    let known = |scope| {
        let problem = || {
            format!(
                "`{}` is not an mcp or mgmt scope, nor one of the bound server's own",
                one_line(scope, 64)
            )
        };
        Mgmt::of(scope)
            .map(Mgmt::scope)
            .or_else(|| spell(scope))
            .ok_or_else(|| Error::invalid("scopes", problem()))
    };
    input.scopes.iter().map(known).collect()
}

/// Holds a new token to what the caller has, and returns its latest expiry with the error for a later one.
async fn authorize(ctx: &Ctx, tx: &Tx, pat: &mut Pat) -> Result<Option<(Timestamp, Error)>> {
    ctx.own_unless_admin(Some(pat.owner))?;
    if ctx.binding().is_some() && ctx.binding() != pat.server_id {
        return Err(Error::forbidden(
            "a token that is bound to one server makes tokens for that server alone; send its `mcp_server_id`",
        ));
    }
    if let Some(wanted) = pat.scopes.mgmt() {
        ctx.require_within_binding(wanted)?;
    }
    check_recipient(ctx, tx, pat).await?;

    let cap = tx.tenant().settings.pat_max_days.map(|most| {
        (
            tx.now() + days(most),
            Error::invalid("expires_at", format!("is beyond this organization's cap of {most} days")),
        )
    });
    // The one exception, so that automation can issue PATs: an admin may give any `mcp` scope.
    let is_admin = ctx.may(Mgmt::Admin);
    if !is_admin {
        check_mcp_scopes(ctx, pat)?;
    }
    if is_admin && pat.scopes.mgmt().is_none() {
        return Ok(cap);
    }

    let ours = ctx.caller.allowed_addresses();
    if pat.allowed_addresses.is_empty() {
        pat.allowed_addresses = ours.to_vec();
    }
    if !ours.is_empty()
        && !pat.allowed_addresses.iter().all(|network| ours.iter().any(|own| own.covers(network)))
    {
        return Err(Error::forbidden("`allowed_addresses` reaches beyond those of the calling token"));
    }
    let own_end = ctx.caller.expires_at.map(|end| {
        (end, Error::forbidden(format!("`expires_at` is later than the calling token's own expiry, {end}")))
    });
    Ok([cap, own_end].into_iter().flatten().min_by_key(|(end, _)| *end))
}

fn check_mcp_scopes(ctx: &Ctx, pat: &Pat) -> Result<()> {
    let spec = pat.server_id.and_then(|id| ctx.tenant.server(id)).map(|server| server.spec());
    let level = |scope: &str| spec.map_or_else(|| Level::of(scope), |spec| spec.level_of(scope));
    let held = &ctx.caller.limits.scopes;
    let is_held = |scope: &str| match spec.and_then(|spec| spec.extra_scope(scope)) {
        Some(_) => ctx.is_browser() || held.contains(scope),
        None => {
            Mgmt::of(scope).is_some()
                || level(scope).is_some() && level(scope) <= held.iter().filter_map(level).max()
        }
    };
    match pat.scopes.iter().find(|scope| !is_held(scope)) {
        Some(scope) => {
            Err(Error::forbidden(format!("`scopes` has {scope}, which the calling token does not hold")))
        }
        None => Ok(()),
    }
}

/// `mcp` scopes need no check here: every call cuts them to what the owner may do at that moment.
async fn check_recipient(ctx: &Ctx, tx: &Tx, pat: &Pat) -> Result<()> {
    let (person, client);
    let (field, principal) = match pat.owner {
        Subject::User(id) => {
            person = tx.person(id).await?.ok_or(Error::NotFound("user for `user_id`"))?;
            ctx.require_rank_for(person.user.role)?;
            ("user_id", Principal::Person(&person, None))
        }
        Subject::Client(id) => {
            client = crate::context::find::<Client>(tx, id, "client for `client_id`").await?;
            Invalid::unless(
                client.is_service_account(),
                "client_id",
                "is not a service account: it lacks the client_credentials grant",
            )?;
            ("client_id", Principal::ServiceAccount(&client))
        }
    };
    Invalid::unless(!principal.is_disabled(), field, "is disabled")?;
    match pat.scopes.mgmt().filter(|wanted| Some(*wanted) > principal.mgmt()) {
        Some(wanted) => Err(Error::forbidden(format!(
            "`scopes` has {}, which the token's owner may not use",
            wanted.scope()
        ))),
        None => Ok(()),
    }
}

/// Keeps one person from using up the tenant's quota. Admins, who may issue for anyone, have all of it.
/// Tokens that overlap with their successors count apart, so that someone at the limit can still rotate.
async fn check_share(ctx: &Ctx, tx: &Tx, replaced: bool) -> Result<()> {
    if ctx.may(Mgmt::Admin) {
        return Ok(());
    }
    let quotas = &tx.tenant().quotas;
    let share = quotas.tokens_per_person.min(quotas.tokens.div_ceil(2));
    let theirs = PatFilter {
        owner: Some(ctx.caller.subject()),
        only_replaced: replaced,
        ..PatFilter::active(tx.now())
    };
    let (most, what) = match replaced {
        true => (share.min(quotas.tokens.div_ceil(4)), "replaced tokens that still work, for one person,"),
        false => (share, "active tokens for one person"),
    };
    within_quota(tx.count_pats(theirs).await?, most, what)
}

async fn issue(ctx: &Ctx, tx: &mut Tx, pat: Pat) -> Result<IssuedToken> {
    within_quota(
        tx.count_pats(PatFilter::active(tx.now())).await?,
        tx.tenant().quotas.tokens,
        "active tokens",
    )?;
    if let Some(user) = pat.owner.user() {
        let user = crate::context::find(tx, user, "user").await?;
        crate::people::users::note_access_to(ctx, tx, &user).await?;
    }
    let aud = mcpward_platform::auth::pat_audience(&ctx.tenant, &pat);
    seal(tx, pat, &ctx.tenant.issuer, aud).await
}

/// An owner's token for the operator, which no token limits. It counts as the owner's own only if
/// the operator has just chosen the owner's password too.
pub(crate) async fn mint(tx: &mut Tx, name: &str, owner: &User, issuer: &str) -> Result<IssuedToken> {
    let subject = Subject::User(owner.id);
    let pat = Pat {
        scopes: [Mgmt::Admin.scope(), Level::Admin.scope()].into_iter().collect(),
        issued_by: owner.password.is_some().then_some(subject),
        ..blank(Name::tidy(name), subject, tx.now())
    };
    let issued = seal(tx, pat, issuer, Aud::One(issuer.to_owned())).await?;
    tx.note(Change::new("token.created", issued.info.id).after(&issued.info));
    Ok(issued)
}

async fn seal(tx: &mut Tx, mut pat: Pat, issuer: &str, aud: Aud) -> Result<IssuedToken> {
    let token = pat_secret(tx.tenant_id(), tx.key(), pat.format, &pat_claims(issuer, &pat, aud))?;
    pat.hash = token.hash();
    pat.hint = token.expose()[token.expose().len() - 4..].to_owned();
    tx.insert(&pat).await?;
    Ok(IssuedToken { info: info(&pat, tx.now()), token })
}

/// [`seal`] fills in the hash and the hint.
fn blank(name: Name, owner: Subject, now: Timestamp) -> Pat {
    Pat {
        id: TokenId::new(now),
        name,
        owner,
        issued_by: None,
        scopes: Scopes::default(),
        server_id: None,
        allowed_addresses: Vec::new(),
        format: PatFormat::default(),
        hash: Hash([0; 32]),
        hint: String::new(),
        created_at: now,
        expires_at: None,
        last_used_at: None,
        revoked_at: None,
        replaced_by: None,
        expiry_warned: false,
    }
}
