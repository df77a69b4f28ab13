//! The second step of signing in, and setting it up.

use actix_web::http::StatusCode;
use actix_web::{HttpRequest, HttpResponse, web};
use askama::Template;
use mcpward_control::people::two_step::{self, Enrolment};
use mcpward_platform::Fault;
use mcpward_platform::auth::sessions::Proof;
use mcpward_platform::web::browser::{Browser, SignedIn};
use mcpward_platform::web::pages::{ErrorPage, render, see_other};
use mcpward_platform::web::{Params, source};
use qrcode::QrCode;
use qrcode::render::svg;

use super::{Frame, Page, carried, carry, login};

#[derive(Template)]
#[template(path = "issuer/two_step.html")]
struct CodeForm {
    frame: Frame,
    next: String,
    wrong: bool,
    setup: Option<Setup>,
}

struct Setup {
    handle: String,
    key: String,
    qr_code: String,
    is_required: bool,
}

#[derive(Template)]
#[template(path = "issuer/recovery_codes.html")]
struct RecoveryCodes {
    frame: Frame,
    codes: Vec<String>,
    next: String,
}

/// Someone half-way in, or signed in and still without an app.
fn visitor(browser: &Browser) -> Option<SignedIn> {
    browser
        .half_way
        .clone()
        .or_else(|| browser.signed_in.clone().filter(|signed_in| !signed_in.person.user.has_two_step))
}

fn elsewhere(browser: &Browser, next: &str) -> HttpResponse {
    if browser.signed_in.is_some() {
        see_other(login::destination(browser, next))
    } else {
        browser.to_sign_in(next)
    }
}

pub async fn show(request: HttpRequest) -> Page {
    let (browser, query) = (Browser::of(&request).await?, Params::of_query(&request)?);
    let next = query.get("next").unwrap_or_default();
    visitor(&browser)
        .map_or_else(|| Ok(elsewhere(&browser, next)), |visitor| form(&browser, &visitor, next, None))
}

pub async fn submit(request: HttpRequest, payload: web::Payload) -> Page {
    let mut browser = Browser::of(&request).await?;
    let fields = browser.form(&mut payload.into_inner()).await?;
    let (next, code) = (carried(&fields, "next"), fields.get("code").unwrap_or_default());
    let Some(visitor) = visitor(&browser) else { return Ok(elsewhere(&browser, &next)) };
    let (user, proof) = (&visitor.person.user, Proof { second_step: true, ..visitor.session.proof });

    if user.has_two_step {
        return match two_step::verify(&browser.platform, &browser.tenant, source(), user, code).await? {
            true => login::finish(&mut browser, user, proof, &next).await,
            false => form(&browser, &visitor, &next, Some(&fields)),
        };
    }
    let enrolment = Enrolment::resume(&browser.tenant, visitor.session.id, fields.get("enrolment"));
    let Some(codes) = enrolment.confirm(&browser.tenant, source(), user, code).await? else {
        return form(&browser, &visitor, &next, Some(&fields));
    };
    login::start_session(&mut browser, user, proof).await?;
    let page = RecoveryCodes { frame: Frame::of(&browser), codes, next: login::destination(&browser, &next) };
    Ok(browser.respond(render(StatusCode::OK, &page)))
}

fn form(browser: &Browser, visitor: &SignedIn, next: &str, refused: Option<&Params>) -> Page {
    let user = &visitor.person.user;
    let setup = || -> Result<Setup, ErrorPage> {
        let enrolment = Enrolment::resume(
            &browser.tenant,
            visitor.session.id,
            refused.and_then(|fields| fields.get("enrolment")),
        );
        let image = QrCode::new(enrolment.uri(&browser.tenant, user))
            .map_err(Fault::internal)?
            .render::<svg::Color<'_>>()
            .build();
        let qr_code = format!(
            "data:image/svg+xml;base64,{}",
            base64::Engine::encode(&base64::prelude::BASE64_STANDARD, image)
        );
        Ok(Setup {
            key: enrolment.base32(),
            handle: enrolment.handle,
            qr_code,
            is_required: browser.half_way.is_some(),
        })
    };
    let page = CodeForm {
        frame: Frame::of(browser),
        next: carry(next),
        wrong: refused.is_some(),
        setup: (!user.has_two_step).then(setup).transpose()?,
    };
    Ok(browser.respond(render(if page.wrong { StatusCode::UNAUTHORIZED } else { StatusCode::OK }, &page)))
}
