//! Password hashing with argon2id, off the request threads and a few at a time.

use std::collections::HashMap;
use std::sync::Arc;

use argon2::Argon2;
use argon2::password_hash::{PasswordHasher, PasswordVerifier, phc};
use mcpward_domain::secret::Secret;
use mcpward_domain::{Invalid, PasswordHash, TenantId, leaves_room};
use mcpward_store::Shares;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::Fault;

/// Each hash holds 19 MiB and a core while it runs.
const AT_ONCE: usize = 2;
/// Per tenant, so that a flood on one cannot fill the queue for the others.
const WAITING_PER_TENANT: usize = 32;
const WAITING: usize = 256;

pub struct Passwords {
    running: Arc<Semaphore>,
    shares: Shares<TenantId>,
    waiting: Mutex<HashMap<TenantId, usize>>,
}

/// The right to run one hash.
pub struct Turn(Arc<OwnedSemaphorePermit>);

struct Queued<'a>(&'a Passwords, TenantId);

impl Default for Passwords {
    fn default() -> Self {
        Self { running: Arc::new(Semaphore::new(AT_ONCE)), shares: Shares::new(1), waiting: Mutex::default() }
    }
}

/// NIST SP 800-63B §5.1.1.2: a length, and no rules on what it is made of.
pub fn check_new(field: &str, password: &Secret) -> Result<(), Invalid> {
    Invalid::unless(
        (8..=256).contains(&password.expose().chars().count()),
        field,
        "must be 8 to 256 characters long",
    )
}

impl Passwords {
    pub async fn turn(&self, tenant: TenantId) -> Result<Turn, Fault> {
        let _queued = {
            let mut waiting = self.waiting.lock();
            let own = waiting.get(&tenant).copied().unwrap_or(0);
            if own >= WAITING_PER_TENANT || !leaves_room(1, own, waiting.values().sum(), WAITING) {
                return Err(Fault::Busy);
            }
            *waiting.entry(tenant).or_default() += 1;
            Queued(self, tenant)
        };
        let _first_in_line = self.shares.take(tenant).await;
        self.running
            .clone()
            .acquire_owned()
            .await
            .map(|permit| Turn(Arc::new(permit)))
            .map_err(Fault::internal)
    }

    pub async fn hash(&self, tenant: TenantId, password: &Secret) -> Result<PasswordHash, Fault> {
        let password = password.clone();
        let hash = self
            .turn(tenant)
            .await?
            .run(move || Argon2::default().hash_password(password.expose().as_bytes()))
            .await?;
        hash.map(|hash| PasswordHash(hash.to_string())).map_err(Fault::internal)
    }
}

impl Turn {
    /// Takes as long without a hash as with one, so that the time says nothing about the account.
    pub async fn verify(&self, password: &Secret, hash: Option<&PasswordHash>) -> Result<bool, Fault> {
        let (password, hash) = (password.clone(), hash.and_then(|hash| phc::PasswordHash::new(&hash.0).ok()));
        self.run(move || match hash {
            Some(hash) => Argon2::default().verify_password(password.expose().as_bytes(), &hash).is_ok(),
            None => {
                std::hint::black_box(Argon2::default().hash_password(password.expose().as_bytes()).ok());
                false
            }
        })
        .await
    }

    /// The work keeps the permit, as it goes on even if the request is dropped.
    async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> Result<T, Fault> {
        let permit = self.0.clone();
        tokio::task::spawn_blocking(move || (work(), permit).0).await.map_err(Fault::internal)
    }
}

impl Drop for Queued<'_> {
    fn drop(&mut self) {
        let mut waiting = self.0.waiting.lock();
        waiting.entry(self.1).and_modify(|count| *count -= 1);
        waiting.retain(|_, count| *count > 0);
    }
}
