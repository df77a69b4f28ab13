//! The pages that belong to no tenant: the front door, the set-up link and sign-up.

use actix_web::http::{Method, StatusCode};
use actix_web::{HttpRequest, web};
use askama::Template;
use mcpward_control::tenants::setup;
use mcpward_domain::Email;
use mcpward_platform::auth::sessions::Proof;
use mcpward_platform::web::browser::Browser;
use mcpward_platform::web::pages::{ErrorPage, render, see_other};
use mcpward_platform::web::{Params, State, Visitor, source};

use crate::console::Page;
use crate::ui::{Button, Field, Form};

#[derive(Template)]
#[template(path = "console/outside.html")]
struct Outside<'a> {
    title: &'a str,
    text: &'a str,
    form: Option<Form>,
    after: Option<Button>,
    csrf: String,
}

struct Guest {
    platform: State,
    visitor: Visitor,
    query: Params,
    posted: Option<Params>,
}

impl Guest {
    async fn of(platform: State, request: &HttpRequest, payload: web::Payload) -> Result<Self, ErrorPage> {
        let visitor = Visitor::of(request, "-");
        let posted = if request.method() == Method::POST {
            Some(Params::of_body(request, &mut payload.into_inner()).await?)
        } else {
            None
        };
        posted
            .as_ref()
            .map_or(Ok(()), |form| visitor.check_csrf(platform.store.installation_key(), request, form))?;
        Ok(Self { platform, visitor, query: Params::of_query(request)?, posted })
    }

    fn show(&self, title: &str, text: &str, form: Option<Form>, after: Option<Button>) -> Page {
        let (status, csrf) = (
            form.as_ref().map_or(StatusCode::OK, Form::status),
            self.visitor.csrf_token(self.platform.store.installation_key()),
        );
        Ok(self.visitor.respond(render(status, &Outside { title, text, form, after, csrf })))
    }
}

pub async fn front_door(platform: State, request: HttpRequest, payload: web::Payload) -> Page {
    let guest = Guest::of(platform, &request, payload).await?;
    let sign_up = guest
        .platform
        .config
        .signup
        .then(|| Button::new("Create an organization", "/console/-/signup".into()));
    let mut form = Form::search("Continue").stacked().field(
        Field::text("organization", "Your organization").required().hint("Its short name, as in its URLs."),
    );
    if let Some(typed) = guest.query.get("organization") {
        if let Some(tenant) = guest.platform.tenant_by_slug(mcpward_domain::trim(typed)).await? {
            return Ok(see_other(tenant.console_url("")));
        }
        form.keep(&guest.query);
        form.refuse(mcpward_domain::Invalid::new("organization", "there is none by that name").into())?;
    }
    if sign_up.is_none() && setup::is_empty(&guest.platform).await? {
        return guest.show(
            "Nothing here yet",
            "Open the set-up link that mcpward printed when it started, to create the first organization.",
            None,
            None,
        );
    }
    guest.show("Sign in", "", Some(form), sign_up)
}

pub async fn sign_up(platform: State, request: HttpRequest, payload: web::Payload) -> Page {
    let guest = Guest::of(platform, &request, payload).await?;
    if !guest.platform.config.signup {
        return Err(ErrorPage::not_found("This installation does not take sign-ups."));
    }
    let mut form = Form::new("Send me a link").field(Field::email("email", "Your email").required());
    let signing_up = async |input: serde_json::Value| {
        let email = input["email"]
            .as_str()
            .unwrap_or_default()
            .parse::<Email>()
            .map_err(|problem| mcpward_domain::Invalid::new("email", problem))?;
        setup::sign_up(&guest.platform, source(), email).await
    };
    match form.submit_from(guest.posted.as_ref(), signing_up).await? {
        Some(()) => guest.show(
            "Check your mail",
            "A link to create your organization is on its way. It works for a day.",
            None,
            None,
        ),
        None => guest.show("Create an organization", "First, confirm your email address.", Some(form), None),
    }
}

pub async fn setup(platform: State, request: HttpRequest, payload: web::Payload) -> Page {
    let guest = Guest::of(platform, &request, payload).await?;
    let link = guest.posted.as_ref().unwrap_or(&guest.query).secret("token");
    let confirmed = setup::look_up(&guest.platform, &link).await?.email;
    let email = Field::email("owner_email", "Your email").required();
    let mut form = Form::new("Create organization")
        .at("/console/-/setup".into())
        .hidden("token", link.expose())
        .field(Field::text("name", "Organization name").required())
        .field(
            Field::text("slug", "Short name")
                .required()
                .hint("Letters, digits and hyphens. It goes into your URLs, and cannot be changed."),
        )
        .field(if let Some(confirmed) = &confirmed { email.value(confirmed).fixed() } else { email })
        .field(Field::password("owner_password", "Password").required().hint("At least 8 characters."));

    let platform = guest.platform.clone().into_inner();
    let creating =
        async |input: serde_json::Value| setup::create_tenant(&platform, source(), &link, input.into()).await;
    let Some((slug, owner)) = form.submit_from(guest.posted.as_ref(), creating).await? else {
        return guest.show("Create your organization", "You will be its owner.", Some(form), None);
    };
    let mut browser = Browser::at(&request, &slug).await?;
    browser.sign_in(&owner, Proof::PASSWORD).await?;
    Ok(browser.respond(see_other(browser.tenant.console_url(""))))
}
