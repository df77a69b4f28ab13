//! RFC 8628 §3.3: where a user approves a device. It always asks, even when the link holds the code.

use actix_web::http::StatusCode;
use actix_web::{HttpRequest, HttpResponse, web};
use askama::Template;
use mcpward_domain::{Actor, Change, Client, DeviceRequest, DeviceState};
use mcpward_platform::cache::limits::Limit;
use mcpward_platform::web::browser::{Browser, SignedIn};
use mcpward_platform::web::pages::render;
use mcpward_platform::web::{Params, source};

use super::consent::{Ask, Consent, Decision, Origin, resumed};
use super::{Frame, Page, issuer_of, message};
use crate::endpoint::Issuer;
use crate::error::Cause;
use crate::grants::device_code::UserCode;

/// RFC 8628 §5.1: a user code is short, so guesses must be few.
const WRONG_CODES_PER_USER: Limit = Limit::per_quarter_hour("wrong user codes", 10);
const WRONG_CODES_PER_ADDRESS: Limit = Limit::per_quarter_hour("wrong user codes by address", 50);

#[derive(Template)]
#[template(path = "issuer/device.html")]
struct CodeForm {
    frame: Frame,
    wrong_code: Option<String>,
}

pub async fn show(request: HttpRequest) -> Page {
    let (browser, query) = (Browser::of(&request).await?, Params::of_query(&request)?);
    let form = resumed(&browser, &query).await?;
    device(&browser, form.as_ref().unwrap_or(&query).get("user_code"), form.as_ref()).await
}

pub async fn submit(request: HttpRequest, payload: web::Payload) -> Page {
    let browser = Browser::of(&request).await?;
    let form = browser.form(&mut payload.into_inner()).await?;
    device(&browser, form.get("user_code"), Some(&form).filter(|form| form.get("decision").is_some())).await
}

async fn device(browser: &Browser, typed: Option<&str>, form: Option<&Params>) -> Page {
    let (issuer, code) = (issuer_of(browser), typed.map(UserCode::typed));
    let url = Params::default()
        .with("user_code", code.as_ref().map(UserCode::shown).unwrap_or_default())
        .onto(&issuer.tenant.path("/device"));
    let recent = |signed_in: &&SignedIn| {
        !issuer.tenant.settings().is_sign_in_too_old(signed_in.session.signed_in_at, issuer.now)
    };
    let Some(signed_in) = browser.signed_in.as_ref().filter(recent) else {
        return Ok(browser.to_sign_in(&url));
    };
    let Some(code) = code else { return Ok(code_form(browser, None)) };
    let Some((request, client)) = look_up(&issuer, signed_in, &code).await? else {
        return Ok(code_form(browser, Some(&code)));
    };

    let ask = Ask { client: client.into(), audiences: request.audiences, scopes: request.scopes };
    let consent = Consent {
        browser,
        issuer: &issuer,
        signed_in,
        ask: &ask,
        origin: Origin::Device { user_code: code.shown() },
        url,
    };
    let (mut tx, state, audited) = match consent.decision(form) {
        Ok(Decision::Approved(permit)) => {
            if let Some((connecting, form)) = consent.unconnected(&permit).await?.zip(form) {
                return Ok(consent.connect_first(&connecting, "/device", form).await);
            }
            let (tx, grant_id, audited) = consent.grant(permit, request.expires_at).await?;
            (tx, DeviceState::Approved { grant_id }, audited)
        }
        Err(Cause::Declined) => {
            let mut tx = issuer.begin(Actor::user(&signed_in.person.user)).await?;
            let audited = tx.record(Change::new("device.declined", ask.client.id));
            (tx, DeviceState::Denied, audited)
        }
        Ok(Decision::Undecided) | Err(_) => return Ok(consent.page(form.is_some())),
    };
    let approved = state != DeviceState::Denied;
    if !tx.decide_device_request(request.hash, state).await? {
        return Ok(code_form(browser, Some(&code)));
    }
    tx.commit_recorded(audited).await?;
    Ok(match approved {
        true => message(browser, "Device connected", "You can close this page and go back to your device."),
        false => {
            message(browser, "Request denied", "The device was given no access. You can close this page.")
        }
    })
}

async fn look_up(
    issuer: &Issuer,
    signed_in: &SignedIn,
    code: &UserCode,
) -> Result<Option<(DeviceRequest, Client)>, Cause> {
    let (tenant, limiter) = (&issuer.tenant, &issuer.platform.limiter);
    let buckets = [
        WRONG_CODES_PER_USER.of(tenant.id(), signed_in.session.user.0.as_u128()),
        WRONG_CODES_PER_ADDRESS.of_address(tenant.id(), source().address),
    ];
    for bucket in buckets {
        limiter.peek(bucket).await?;
    }
    let request = tenant.store.device_request_by_user_code(code.hash(tenant)).await?;
    let Some(request) =
        request.filter(|request| request.state == DeviceState::Pending && issuer.now < request.expires_at)
    else {
        for bucket in buckets {
            limiter.hit(bucket).await?;
        }
        return Ok(None);
    };
    Ok(tenant
        .store
        .get::<Client>(request.client_id)
        .await?
        .filter(|client| !client.disabled)
        .map(|client| (request, client)))
}

fn code_form(browser: &Browser, wrong: Option<&UserCode>) -> HttpResponse {
    let status = if wrong.is_some() { StatusCode::BAD_REQUEST } else { StatusCode::OK };
    browser.respond(render(
        status,
        &CodeForm { frame: Frame::of(browser), wrong_code: wrong.map(UserCode::shown) },
    ))
}
