//! Two-step sign-in: an authenticator app (RFC 6238), and recovery codes for when it is lost.

use mcpward_domain::crypto::{DataKey, Purpose, random, same};
use mcpward_domain::secret::Hash;
use mcpward_domain::{Change, SecondStep, Source, Timestamp, User, UserId};
use mcpward_platform::cache::limits::Limit;
use mcpward_platform::web::Params;
use mcpward_platform::{Fault, Platform, TenantView};
use mcpward_store::{Audited, Tx};
use secrecy::ExposeSecret;
use totp_rs::TOTP;

use crate::people::sign_in::author;
use crate::people::users;
use crate::{Ctx, Error, Result};

const STEP_SECONDS: i64 = 30;
const RECOVERY_CODES: usize = 10;
const WRONG_CODES: Limit = Limit::per_quarter_hour("wrong second steps", 10);

/// What authenticator apps assume: SHA-1, six digits, 30 seconds.
fn totp(secret: &[u8]) -> TOTP {
    TOTP::new_unchecked(totp_rs::Algorithm::SHA1, 6, 0, STEP_SECONDS as u64, secret.to_vec())
}

/// The time step that a code belongs to, allowing one either way for clocks and typing.
fn step_of(secret: &[u8], code: &str, now: Timestamp) -> Option<i64> {
    let current = now.unix() / STEP_SECONDS;
    (current - 1..=current + 1)
        .rev()
        .find(|step| same(totp(secret).generate((step * STEP_SECONDS) as u64), code))
}

fn plain(typed: &str) -> String {
    typed.chars().filter(char::is_ascii_alphanumeric).take(32).collect::<String>().to_ascii_lowercase()
}

fn recovery_hash(key: &DataKey, user: UserId, code: &str) -> Hash {
    Hash(key.tag(Purpose::RecoveryCode, &[user.0.as_bytes(), plain(code).as_bytes()]))
}

/// A secret that is being set up. Until its first code is right it lives only in the form, sealed.
pub struct Enrolment {
    secret: Vec<u8>,
    pub handle: String,
}

impl Enrolment {
    /// Takes up the one in `handle`, or begins one. `session` keeps a handle from being used elsewhere.
    pub fn resume(tenant: &TenantView, session: Hash, handle: Option<&str>) -> Self {
        let secret = handle
            .and_then(|handle| tenant.key.open_handle(&session.0, handle))
            .unwrap_or_else(|| random::<20>().to_vec());
        Self { handle: tenant.key.seal_handle(&session.0, &secret), secret }
    }

    pub fn base32(&self) -> String {
        totp(&self.secret).get_secret_base32()
    }

    /// For the QR code.
    pub fn uri(&self, tenant: &TenantView, user: &User) -> String {
        let issuer = format!("mcpward {}", tenant.tenant.slug);
        let label = url::form_urlencoded::byte_serialize(format!("{issuer}:{}", user.email).as_bytes())
            .collect::<String>()
            .replace('+', "%20");
        Params::default()
            .with("secret", self.base32())
            .with("issuer", issuer)
            .onto(&format!("otpauth://totp/{label}"))
    }

    /// Turns two-step sign-in on, and returns the recovery codes. `None` if the code is wrong.
    pub async fn confirm(
        &self,
        tenant: &TenantView,
        source: Source,
        user: &User,
        code: &str,
    ) -> Result<Option<Vec<String>>> {
        let mut tx = tenant.store.begin(author(user, source)).await?;
        let Some(last_step) = step_of(&self.secret, &plain(code), tx.now()) else { return Ok(None) };
        let user = tx
            .get::<User>(user.id)
            .await?
            .filter(|now| !now.has_two_step && now.session_epoch == user.session_epoch);
        let user = user.ok_or_else(|| Error::conflict("two-step sign-in is already on"))?;

        let code = || totp(&random::<10>()).get_secret_base32().to_ascii_lowercase();
        let codes: Vec<_> = std::iter::repeat_with(code)
            .take(RECOVERY_CODES)
            .map(|code| format!("{}-{}", &code[..6], &code[6..12]))
            .collect();
        let recovery_codes = codes.iter().map(|code| recovery_hash(tx.key(), user.id, code)).collect();
        let secret = tx.key().seal(user.id.0, &self.secret);
        tx.insert(&SecondStep { user_id: user.id, secret, last_step, recovery_codes }).await?;
        tx.update(&User { has_two_step: true, ..user.clone() }).await?;
        tx.commit(Change::new("user.two_step_enabled", user.id)).await?;
        Ok(Some(codes))
    }
}

/// Takes a code from the app or a recovery code. Either works once.
pub async fn verify(
    platform: &Platform,
    tenant: &TenantView,
    source: Source,
    user: &User,
    code: &str,
) -> Result<bool> {
    // Guesses take turns on the lock, so each one sees the count that the last one left.
    let mut tx = tenant.store.begin(author(user, source)).await?;
    let bucket = WRONG_CODES.of(tenant.id(), user.id.0.as_u128());
    platform.limiter.peek(bucket).await?;
    let Some(mut second) = tx.get::<SecondStep>(user.id).await? else { return Ok(false) };
    let secret = tx.key().open(user.id.0, &second.secret).map_err(Fault::from)?;
    let (step, as_recovery) =
        (step_of(secret.expose_secret(), &plain(code), tx.now()), recovery_hash(tx.key(), user.id, code));

    let audited = if let Some(step) = step.filter(|step| *step > second.last_step) {
        second.last_step = step;
        Audited::BOOKKEEPING
    } else if second.recovery_codes.contains(&as_recovery) {
        second.recovery_codes.retain(|hash| *hash != as_recovery);
        tx.record(
            Change::new("user.recovery_code_used", user.id)
                .after(&serde_json::json!({"left": second.recovery_codes.len()})),
        )
    } else {
        platform.limiter.count(bucket).await;
        tx.commit(Change::new("user.second_step_failed", user.id)).await?;
        return Ok(false);
    };
    tx.update(&second).await?;
    tx.commit_recorded(audited).await?;
    Ok(true)
}

pub async fn turn_off_own(ctx: &Ctx, code: &str) -> Result<()> {
    let user = ctx.signed_in_user()?;
    if !verify(&ctx.platform, &ctx.tenant, ctx.source, user, code).await? {
        return Err(Error::invalid("code", "is wrong, or was already used"));
    }
    let mut tx = ctx.begin().await?;
    let user = crate::context::find(&tx, user.id, "user").await?;
    remove(&mut tx, user).await?;
    Ok(tx.commit_recorded(Audited::BOOKKEEPING).await?)
}

/// For someone who has lost both their app and their recovery codes.
pub async fn reset(ctx: &Ctx, user: UserId) -> Result<()> {
    let (mut tx, person) = users::lock(ctx, user).await?;
    remove(&mut tx, User { session_epoch: person.user.session_epoch + 1, ..person.user }).await?;
    Ok(tx.commit_recorded(Audited::BOOKKEEPING).await?)
}

pub(crate) async fn remove(tx: &mut Tx, user: User) -> Result<()> {
    tx.delete::<SecondStep>(user.id).await?;
    tx.update(&User { has_two_step: false, ..user }).await?;
    tx.note(Change::new("user.two_step_removed", user.id));
    Ok(())
}
