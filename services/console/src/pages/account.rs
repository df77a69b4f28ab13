//! The signed-in person's password, two-step sign-in, company sign-in and browsers.

use mcpward_control::people::{account, two_step};
use mcpward_platform::web::browser::Browser;

use super::prelude::*;

const PAGE: &str = "/account";

pub async fn show(console: &Console) -> Page {
    let (ctx, user, tenant) = (&console.ctx, console.user(), &console.ctx.tenant);
    if let Some(session) = console.posted.as_ref().and_then(|posted| posted.get("end_session")?.parse().ok())
    {
        account::end_session(ctx, session).await?;
        return console.done(PAGE, "That browser is signed out.");
    }
    let action =
        |label, page: &str| Cell::actions([Button::new(label, console.link(format!("{PAGE}/{page}")))]);
    let set_up = Cell::actions([Button::new(
        "Set up",
        tenant.path(&format!("/two-step?next={}", console.link(PAGE))),
    )]);
    let mut ways = vec![
        match user.password {
            Some(_) => {
                [Cell::text("Password"), Cell::status("set", Tone::Good), action("Change", "password")]
            }
            None => [Cell::text("Password"), Cell::status("none", Tone::Plain), Cell::default()],
        },
        match user.has_two_step {
            true => [
                Cell::text("Two-step sign-in"),
                Cell::status("on", Tone::Good),
                action("Turn off", "two-step"),
            ],
            false => [Cell::text("Two-step sign-in"), Cell::status("off", Tone::Warn), set_up],
        },
    ];
    let linked = account::linked_providers(ctx).await?;
    ways.extend(tenant.enabled_providers().map(|Provider { id, spec, .. }| match linked.contains(id) {
        true => [
            Cell::text(&spec.name),
            Cell::status("linked", Tone::Good),
            action("Unlink", &format!("providers/{id}/unlink")),
        ],
        false => [
            Cell::text(&spec.name),
            Cell::status("not linked", Tone::Plain),
            Cell::post("Link", tenant.path(&format!("/sso/{id}")), "link", id),
        ],
    }));

    let sessions = account::sessions(ctx).await?.into_iter().map(|session| {
        let is_this = session.id == console.signed_in.session.id;
        [
            Cell::text(session.address)
                .badge_if(is_this, "this browser", Tone::Good)
                .below(&session.user_agent),
            Cell::time(session.signed_in_at, ""),
            if is_this {
                Cell::default()
            } else {
                Cell::post("Sign out", console.link(PAGE), "end_session", session.id)
            },
        ]
    });
    Screen::new("Account")
        .facts(vec![("Email", Cell::text(&user.email)), ("Role", Cell::text(word(&user.role)))])
        .heading("Signing in")
        .table(Table::new(["Way", "Status", ""], ways))
        .heading("Browsers")
        .table(Table::new(["From", "Signed in", ""], sessions))
        .show(console)
}

pub async fn password(console: &Console) -> Page {
    let mut form = Form::new("Change password")
        .field(Field::password("current_password", "Current password").required())
        .field(Field::password("password", "New password").required().hint("At least 8 characters."))
        .cancel(Button::new("Cancel", console.link(PAGE)));
    let changing = async |mut input: Value| {
        account::change_password(
            &console.ctx,
            &take(&mut input, "current_password").into(),
            &take(&mut input, "password").into(),
        )
        .await
    };
    let Some(user) = form.submit(console, changing).await? else {
        return Screen::new("Change your password")
            .narrow()
            .text("Changing it signs your other browsers out. Your apps and tokens keep working.")
            .form(form)
            .show(console);
    };
    let mut browser = Browser::of(&console.browser.request).await?;
    browser.stay_signed_in(&user, &console.signed_in.session).await?;
    Ok(browser.respond(console.done(PAGE, "Your password is changed.")?))
}

pub async fn turn_off_two_step(console: &Console) -> Page {
    let mut form = Form::new("Turn off")
        .dangerous()
        .field(Field::text("code", "The code from your app, or a recovery code").required())
        .cancel(Button::new("Cancel", console.link(PAGE)));
    if form
        .submit(console, async |mut input| {
            two_step::turn_off_own(&console.ctx, &take(&mut input, "code")).await
        })
        .await?
        .is_some()
    {
        return console.done(PAGE, "Two-step sign-in is off.");
    }
    let text = "Your app and your recovery codes stop working. If your organization requires two-step sign-in, you set it up anew when you next sign in.";
    Screen::new("Turn two-step sign-in off?").narrow().text(text).form(form).show(console)
}

pub async fn unlink(console: &Console) -> Page {
    let id = console.id("id")?;
    let provider = console
        .ctx
        .tenant
        .enabled_providers()
        .find(|provider| provider.id == id)
        .ok_or(Error::NotFound("provider"))?;
    let question = Question {
        title: format!("Unlink {}?", provider.spec.name),
        consequence: "That account no longer signs you in here, unless its verified email address is yours, which links it again.",
        button: "Unlink",
        back: PAGE,
        then: PAGE,
        done: "Unlinked.",
    };
    console.confirm(question, async || account::unlink(&console.ctx, id).await).await
}
