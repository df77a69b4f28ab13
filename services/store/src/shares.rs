//! A bound on how much of something one party uses at once.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::hash::Hash;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// For each party that holds a share or waits for one: how many do, and the semaphore.
type Parties<K> = Arc<Mutex<HashMap<K, (usize, Arc<Semaphore>)>>>;

/// In front of a queue that all parties use, it makes them take turns: the rest of one party's
/// flood waits here, and not ahead of the others.
pub struct Shares<K> {
    each: usize,
    parties: Parties<K>,
}

/// Given back when it is dropped.
pub struct Share<K: Copy + Eq + Hash> {
    party: K,
    parties: Parties<K>,
    permit: Option<OwnedSemaphorePermit>,
}

impl<K: Copy + Eq + Hash> Shares<K> {
    pub fn new(each: usize) -> Self {
        Self { each, parties: Arc::default() }
    }

    pub async fn take(&self, party: K) -> Share<K> {
        let semaphore = {
            let mut parties = self.parties.lock();
            let (users, semaphore) =
                parties.entry(party).or_insert_with(|| (0, Semaphore::new(self.each).into()));
            *users += 1;
            semaphore.clone()
        };
        // Made before the wait, so that giving up is counted too.
        let mut share = Share { party, parties: self.parties.clone(), permit: None };
        share.permit = semaphore.acquire_owned().await.ok();
        share
    }
}

impl<K: Copy + Eq + Hash> Drop for Share<K> {
    fn drop(&mut self) {
        self.permit = None;
        match self.parties.lock().entry(self.party) {
            Entry::Occupied(mut entry) if entry.get().0 > 1 => entry.get_mut().0 -= 1,
            Entry::Occupied(last) => _ = last.remove(),
            Entry::Vacant(_) => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[tokio::test]
    async fn a_party_waits_for_itself_alone_and_leaves_nothing_behind() {
        let shares = Shares::new(1);
        let at_once =
            async |party| tokio::time::timeout(Duration::from_millis(10), shares.take(party)).await.ok();
        let first = at_once("acme").await.unwrap();
        assert!(at_once("acme").await.is_none());
        assert!(at_once("globex").await.is_some());
        drop(first);
        assert!(at_once("acme").await.is_some());
        assert!(shares.parties.lock().is_empty());
    }
}
