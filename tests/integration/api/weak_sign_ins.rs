//! A stricter sign-in policy, and the grants that were made before it.

use super::support::*;
use crate::harness::*;

const WEAK: &str = "/grants?weak_sign_in=true";

/// Returns an app and its refresh token.
async fn approved_app(org: &Org, person: &Person) -> (OAuthClient, String) {
    let client = org.register(json!({})).await;
    let tokens = client.tokens(&Browser::signed_in(org, person).await, json!({})).await;
    (client, tokens.str("refresh_token"))
}

#[tokio::test]
async fn requiring_two_steps_counts_the_grants_from_a_password_alone_and_an_admin_ends_them() {
    let (app, acme) = acme().await;
    acme.allow_everyone(&acme.server("notes", json!({})).await).await;
    let (person, admin) = admin(&acme).await;
    let careful = approved_app(&acme, &person).await;
    app.sql("UPDATE grants SET signed_in_with = 'password_and_second_step'").await;
    let (hasty, owners) = (approved_app(&acme, &person).await, approved_app(&acme, &acme.owner).await);
    assert!(admin.list(WEAK).await.is_empty());
    assert_eq!(admin.post("/grants/revoke-weak-sign-ins", json!({})).await.is(200)["revoked"], 0);

    let saved = admin.patch("/settings", json!({"require_two_step": true})).await.says(200, "There are 2;");
    admin.patch("/settings", saved.json).await.is(200);
    assert_eq!(column(&admin.list(WEAK).await, "signed_in_with"), ["password", "password"]);
    let outcome = admin.post("/grants/revoke-weak-sign-ins", json!({})).await.is(200);
    assert_eq!(outcome.json, json!({"revoked": 1, "left": 1}));
    for ((client, token), status) in [(&hasty, 400), (&careful, 200), (&owners, 200)] {
        client.refresh(token, json!({})).await.is(status);
    }
    assert_eq!(
        acme.api.post("/grants/revoke-weak-sign-ins", json!({})).await.json,
        json!({"revoked": 1, "left": 0})
    );
}

#[tokio::test]
async fn requiring_company_sign_in_does_the_same_in_the_console_and_leaves_owners_their_passwords() {
    let (app, acme) = acme().await;
    acme.allow_everyone(&acme.server("notes", json!({})).await).await;
    let (client, token) = approved_app(&acme, &acme.person("member", "member").await).await;
    approved_app(&acme, &acme.owner).await;
    acme.provider(&Upstream::start().await).await;
    acme.api.patch("/settings", json!({"require_company_sign_in": true})).await.says(200, "There are 1;");

    let (browser, page) =
        (Browser::signed_in(&acme, &acme.owner).await, format!("{}/console/acme/settings/sign-in", app.url));
    browser.open(&page).await.says(200, "now refuses: 1 connected app.");
    let question = browser.open(&format!("{page}/weak")).await;
    assert!(!browser.submit(&question, &[("form", "revoke-apps")]).await.text.contains("now refuses"));
    client.refresh(&token, json!({})).await.says(400, "revoked");
    assert_eq!(acme.api.list("/grants").await.len(), 1);
}
