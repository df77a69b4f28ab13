//! RFC 8628: the device's side. The user's side is the `/device` page.

use std::time::Duration;

use actix_web::HttpResponse;
use actix_web::dev::Payload;
use mcpward_domain::crypto::{Purpose, random};
use mcpward_domain::secret::{Hash, Kind, Secret};
use mcpward_domain::{Client, DeviceRequest, DeviceState, GrantType, Scopes, one_line, seconds};
use mcpward_platform::TenantView;
use mcpward_platform::cache::limits::Limit;
use mcpward_platform::web::{Params, source};
use serde_json::json;

use super::{grant_of, revoke_for_replay};
use crate::clients::authentication::authenticate_to_begin;
use crate::endpoint::{Issuer, required};
use crate::error::Cause;
use crate::resources;
use crate::tokens::Checked;

const WHAT: &str = "device code";
const LIFETIME: Duration = seconds(600);
const INTERVAL_SECONDS: i64 = 5;
/// Network delay can bring two polls closer together than the device sent them.
const POLL_SLACK: Duration = Duration::from_millis(500);
const REQUESTS: Limit = Limit::per_minute("device requests", 120);

/// RFC 8628 §6.1: no vowels, so no words, and nothing that looks like a digit.
const ALPHABET: &[u8; 20] = b"BCDFGHJKLMNPQRSTVWXZ";

/// Eight letters, however they were typed.
pub struct UserCode(String);

impl UserCode {
    fn generate() -> Self {
        let unbiased =
            std::iter::repeat_with(random::<1>).map(|[byte]| usize::from(byte)).filter(|byte| *byte < 240);
        Self(unbiased.take(8).map(|byte| char::from(ALPHABET[byte % 20])).collect())
    }

    pub fn typed(text: &str) -> Self {
        Self(
            text.chars()
                .filter(char::is_ascii_alphanumeric)
                .take(16)
                .collect::<String>()
                .to_ascii_uppercase(),
        )
    }

    pub fn hash(&self, tenant: &TenantView) -> Hash {
        Hash(tenant.key.tag(Purpose::UserCode, &[self.0.as_bytes()]))
    }

    pub fn shown(&self) -> String {
        self.0.split_at_checked(4).map_or_else(|| self.0.clone(), |(front, back)| format!("{front}-{back}"))
    }
}

/// RFC 8628 §3.1 and §3.2
pub async fn begin(issuer: &Issuer, payload: &mut Payload) -> Result<HttpResponse, Cause> {
    let (tenant, form) = (&issuer.tenant, issuer.form(payload).await?);
    let client = authenticate_to_begin(issuer, &form).await?.client;
    if !client.may_use(GrantType::DeviceCode) {
        return Err(Cause::GrantTypeNotAllowed);
    }
    let scopes = Scopes::parse(&one_line(form.get("scope").unwrap_or_default(), 4096));
    let audiences = resources::for_authorization(issuer, &client, &form, &scopes)?;
    issuer.platform.limiter.hit(REQUESTS.of_address(tenant.id(), source().address)).await?;

    let (device_code, user_code) = (Secret::generate(Kind::DeviceCode), UserCode::generate());
    let request = DeviceRequest {
        hash: device_code.hash(),
        user_code: user_code.hash(tenant),
        client_id: client.id,
        audiences,
        scopes,
        state: DeviceState::Pending,
        interval_seconds: INTERVAL_SECONDS,
        polled_at: None,
        expires_at: issuer.now + LIFETIME,
    };
    tenant.store.add_device_request(&request).await?;
    Ok(HttpResponse::Ok().json(json!({
        "device_code": device_code,
        "user_code": user_code.shown(),
        "verification_uri": tenant.url("/device"),
        "verification_uri_complete": format!("{}?user_code={}", tenant.url("/device"), user_code.shown()),
        "expires_in": LIFETIME.as_secs(),
        "interval": INTERVAL_SECONDS,
    })))
}

/// RFC 8628 §3.4 and §3.5
pub async fn grant(issuer: &Issuer, client: &Client, form: &Params) -> Result<HttpResponse, Cause> {
    let store = &issuer.tenant.store;
    let request = store.get::<DeviceRequest>(Hash::of(required(form, "device_code")?)).await?;
    let request =
        request.filter(|request| request.client_id == client.id).ok_or(Cause::UnknownGrant(WHAT))?;

    let grant = match request.state {
        DeviceState::Redeemed { grant_id } => {
            return revoke_for_replay(issuer, client, &grant_of(issuer, client, grant_id, WHAT).await?, WHAT)
                .await;
        }
        _ if issuer.now >= request.expires_at => return Err(Cause::DeviceCodeExpired),
        DeviceState::Denied => return Err(Cause::Declined),
        DeviceState::Pending => return Err(keep_waiting(issuer, &request).await?),
        DeviceState::Approved { grant_id } => grant_of(issuer, client, grant_id, WHAT).await?,
    };
    let checked = Checked::first(issuer, client, &grant, form).await?;

    let refresh_token = checked.first_refresh_token();
    if !store.consume_device_code(request.hash, checked.renewal(refresh_token.as_ref())).await? {
        return revoke_for_replay(issuer, client, &grant, WHAT).await;
    }
    checked.issue(refresh_token, None)
}

async fn keep_waiting(issuer: &Issuer, request: &DeviceRequest) -> Result<Cause, Cause> {
    let interval = Duration::from_secs(request.interval_seconds.unsigned_abs());
    let too_soon = request.polled_at.is_some_and(|last| issuer.now.since(last) + POLL_SLACK < interval);
    // Once the interval outlasts the code, a device that keeps hammering costs no more writes.
    if interval < LIFETIME {
        let slower = request.interval_seconds + if too_soon { INTERVAL_SECONDS } else { 0 };
        issuer.tenant.store.note_device_poll(request.hash, issuer.now, slower).await?;
    }
    Ok(if too_soon { Cause::SlowDown } else { Cause::Pending })
}
