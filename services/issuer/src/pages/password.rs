//! Choosing a password through a one-time link. Opening the link uses nothing up, since mail
//! scanners open links too.

use actix_web::http::StatusCode;
use actix_web::{HttpRequest, web};
use askama::Template;
use mcpward_control::Error;
use mcpward_control::people::invitations;
use mcpward_domain::secret::Secret;
use mcpward_platform::auth::sessions::Proof;
use mcpward_platform::web::browser::Browser;
use mcpward_platform::web::pages::{render, sentence};
use mcpward_platform::web::{Params, source};

use super::{Frame, Page, login, message};

#[derive(Template)]
#[template(path = "issuer/password.html")]
struct PasswordForm<'a> {
    frame: Frame,
    token: &'a str,
    email: &'a str,
    problem: Option<String>,
}

#[derive(Template)]
#[template(path = "issuer/forgot.html")]
struct ForgotForm<'a> {
    frame: Frame,
    wrong: Option<&'a str>,
}

pub async fn show(request: HttpRequest) -> Page {
    form(&Browser::of(&request).await?, &Params::of_query(&request)?.secret("token"), None).await
}

pub async fn submit(request: HttpRequest, payload: web::Payload) -> Page {
    let mut browser = Browser::of(&request).await?;
    let fields = browser.form(&mut payload.into_inner()).await?;
    let link = fields.secret("token");
    match invitations::accept(&browser.platform, &browser.tenant, source(), &link, &fields.secret("password"))
        .await
    {
        Ok(user) => login::finish(&mut browser, &user, Proof::PASSWORD, "").await,
        Err(Error::Invalid(invalid)) => {
            form(&browser, &link, Some(sentence(&format!("it {}", invalid.problem)))).await
        }
        Err(error) => Err(error.into()),
    }
}

pub async fn forgot(request: HttpRequest) -> Page {
    let browser = Browser::of(&request).await?;
    Ok(browser.respond(render(StatusCode::OK, &ForgotForm { frame: Frame::of(&browser), wrong: None })))
}

pub async fn request_reset(request: HttpRequest, payload: web::Payload) -> Page {
    let browser = Browser::of(&request).await?;
    let fields = browser.form(&mut payload.into_inner()).await?;
    let typed = fields.get("email").unwrap_or_default();
    let Ok(email) = typed.parse() else {
        return Ok(render(
            StatusCode::UNPROCESSABLE_ENTITY,
            &ForgotForm { frame: Frame::of(&browser), wrong: Some(typed) },
        ));
    };
    invitations::request_reset(&browser.platform, browser.tenant.clone(), source(), email).await?;
    let (title, text) = if browser.platform.config.mailer.delivers() {
        (
            "Check your mail",
            "If that address has a password here, a link to choose a new one is on its way. It works for an hour.",
        )
    } else {
        (
            "Ask an admin",
            "This installation has no mail server. An admin can give you a link to choose a new password.",
        )
    };
    Ok(message(&browser, title, text))
}

async fn form(browser: &Browser, link: &Secret, problem: Option<String>) -> Page {
    let (_, user) = invitations::look_up(&browser.tenant.store, link, browser.platform.now()).await?;
    if !browser.tenant.settings().allows_password_of(&user) {
        return Ok(browser.to_sign_in(""));
    }
    let status = if problem.is_some() { StatusCode::UNPROCESSABLE_ENTITY } else { StatusCode::OK };
    Ok(browser.respond(render(
        status,
        &PasswordForm { frame: Frame::of(browser), token: link.expose(), email: &user.email, problem },
    )))
}
