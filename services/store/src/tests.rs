//! What no request can show, because a check above it answers first.

use std::time::Duration;

use mcpward_domain::crypto::MasterKey;
use mcpward_domain::*;
use sea_orm::{ConnectionTrait, DbBackend, Statement};
use tempfile::TempDir;

use crate::{Audited, Location, Store, TenantStore};

async fn two_tenants() -> (TempDir, Store, [TenantStore; 2]) {
    let (directory, key) = (TempDir::new().unwrap(), MasterKey::generate_text().parse().unwrap());
    let store =
        Store::open(&Location::Sqlite(directory.path().join("db")), key, Clock::default()).await.unwrap();
    let create = async |slug: &str| {
        let now = Clock::default().now();
        let tenant = Tenant {
            id: TenantId::new(now),
            slug: slug.parse().unwrap(),
            name: Name::tidy(slug),
            suspended: false,
            settings: Settings::default(),
            quotas: Quotas::default(),
            registration_token: None,
            created_at: now,
        };
        let tx = store.cross_tenant().create_tenant(&tenant, Author::SYSTEM).await.unwrap();
        tx.commit_recorded(Audited::BOOKKEEPING).await.unwrap();
        store.tenant(tenant.id)
    };
    let tenants = [create("acme").await, create("globex").await];
    (directory, store, tenants)
}

#[tokio::test]
async fn a_tenant_that_knows_the_key_of_anothers_row_can_neither_change_nor_delete_it() {
    let (_directory, _store, [acme, globex]) = two_tenants().await;
    let mut tx = acme.begin(Author::SYSTEM).await.unwrap();
    let group = Group { id: GroupId::new(tx.now()), name: Name::tidy("Staff"), created_at: tx.now() };
    tx.insert(&group).await.unwrap();
    tx.commit_recorded(Audited::BOOKKEEPING).await.unwrap();

    let mut tx = globex.begin(Author::SYSTEM).await.unwrap();
    assert!(!tx.delete::<Group>(group.id).await.unwrap());
    assert!(!tx.update(&group).await.unwrap());
}

/// Killing a process cannot show this: what it wrote is still in the system's cache.
#[tokio::test]
async fn a_commit_waits_for_the_disk() {
    const FULL: i64 = 2;
    let (_directory, store, _) = two_tenants().await;
    let setting =
        store.0.writes.query_one_raw(Statement::from_string(DbBackend::Sqlite, "PRAGMA synchronous"));
    assert_eq!(setting.await.unwrap().unwrap().try_get_by_index::<i64>(0).unwrap(), FULL);
}

#[tokio::test]
async fn one_tenant_cannot_take_every_connection() {
    let (_directory, _store, [acme, globex]) = two_tenants().await;
    let mut held = Vec::new();
    for _ in 0..3 {
        held.push(acme.reads.hold_a_connection().await);
    }
    assert!(tokio::time::timeout(Duration::from_millis(200), acme.total::<User>()).await.is_err());
    assert_eq!(globex.total::<User>().await.unwrap(), 0);
}
