//! The apps that a person has approved.

use mcpward_control::tokens::grants::{self, GrantFilter};

use super::prelude::*;

pub async fn table(console: &Console, user: UserId, paging: Paging) -> Result<Table, ErrorPage> {
    let tenant = &console.ctx.tenant;
    let found = grants::list(
        &console.ctx,
        Filter(GrantFilter { user_id: Some(user), ..GrantFilter::default() }),
        paging,
    )
    .await?;
    let name = |resource: &String| {
        tenant
            .audience(resource)
            .and_then(|audience| tenant.server(audience.server()?))
            .map_or("Management API", |server| &server.spec().name)
    };
    let rows = found.data.iter().map(|grant| {
        [
            Cell::text(&grant.client_name),
            Cell::text(choices::some_of(&grant.resources.iter().map(name).collect::<Vec<_>>(), 3))
                .below(&grant.scopes),
            Cell::time(grant.created_at, ""),
            Cell::time(grant.last_used_at, "Never"),
            Cell::actions([Button::new("Revoke", console.link(format!("/apps/{}/revoke", grant.id)))]),
        ]
    });
    Ok(Table::new(["App", "For", "Approved", "Last renewed", ""], rows)
        .paged(console.next_page(found.next_cursor.clone())))
}

pub async fn list(console: &Console) -> Page {
    let servers = Button::new("See my servers", console.link("/my-servers"));
    let table = table(console, console.user().id, console.paging()).await?;
    Screen::new("Connected apps")
        .table(
            table.or("No apps. Those that you approve when you connect a client are listed here.", servers),
        )
        .show(console)
}

pub async fn revoke(console: &Console) -> Page {
    let grant = grants::get(&console.ctx, console.id("id")?).await?;
    let page = if grant.user_id == console.user().id {
        "/apps".to_owned()
    } else {
        format!("/people/{}", grant.user_id)
    };
    let question = Question {
        title: format!("Revoke {}?", grant.client_name),
        consequence: "The app loses its access at once, and its open streams end. It must be approved again to get it back.",
        button: "Revoke app",
        back: &page,
        then: &page,
        done: "The app is revoked.",
    };
    console.confirm(question, async || grants::revoke(&console.ctx, grant.id).await).await
}
