//! Lets writes that wait for SQLite's one writer share a commit, and so one wait for the disk.
//! PostgreSQL does that by itself.

use parking_lot::Mutex;
use sea_orm::{ConnectionTrait, Statement};
use tokio::runtime::Handle;
use tokio::sync::oneshot;

use crate::database::Database;
use crate::{Error, Result, Store};

/// Any other write, such as a revocation, waits for one group at most.
const LARGEST_GROUP: usize = 256;

type Waiting = (Statement, oneshot::Sender<Result<u64>>);

pub struct GroupCommit {
    waiting: Mutex<Vec<Waiting>>,
    /// A group is written apart from any request, so that one caller's disconnect fails no other.
    runtime: Handle,
}

impl GroupCommit {
    pub fn new() -> Self {
        Self { waiting: Mutex::default(), runtime: Handle::current() }
    }

    /// Also says whether that left none waiting, in which case the next to come starts a new writer.
    fn next_group(&self) -> (Vec<Waiting>, bool) {
        let mut waiting = self.waiting.lock();
        let size = waiting.len().min(LARGEST_GROUP);
        let group = waiting.drain(..size).collect();
        (group, waiting.is_empty())
    }
}

impl Store {
    /// Returns the number of rows changed, once they are durable. An error fails the whole group,
    /// so a statement must refuse by matching no row.
    pub(crate) async fn write_in_group(&self, statement: Statement) -> Result<u64> {
        let (group, (answer, answered)) = (&self.0.group_commit, oneshot::channel());
        let is_first = {
            let mut waiting = group.waiting.lock();
            waiting.push((statement, answer));
            waiting.len() == 1
        };
        if is_first {
            group.runtime.spawn(write_groups(self.clone()));
        }
        answered.await.map_err(|_| Error::Database("the process is stopping".into()))?
    }
}

/// A group is whatever has gathered by the time that the writer is free.
async fn write_groups(store: Store) {
    loop {
        let tx = store.0.writes.begin().await;
        let (group, is_last) = store.0.group_commit.next_group();
        let (statements, answers): (Vec<_>, Vec<_>) =
            group.into_iter().filter(|(_, answer)| !answer.is_closed()).unzip();
        let outcome = async { commit(tx?, statements).await }.await;
        for (at, answer) in answers.into_iter().enumerate() {
            answer.send(outcome.as_ref().map(|counts| counts[at]).map_err(Error::clone)).ok();
        }
        if is_last {
            return;
        }
    }
}

async fn commit(tx: Database, statements: Vec<Statement>) -> Result<Vec<u64>> {
    let mut counts = Vec::with_capacity(statements.len());
    for statement in statements {
        counts.push(tx.execute_raw(statement).await?.rows_affected());
    }
    tx.commit().await?;
    Ok(counts)
}

#[cfg(test)]
mod tests {
    use mcpward_domain::Clock;
    use mcpward_domain::crypto::MasterKey;
    use sea_orm::DbBackend;
    use tokio::task::JoinSet;

    use super::*;
    use crate::Location;

    #[tokio::test]
    async fn each_of_more_writers_than_fit_in_a_group_gets_its_own_answer() {
        let directory = tempfile::tempdir().unwrap();
        let (location, key) = (Location::Sqlite(directory.path().join("db")), MasterKey::generate_text());
        let store = Store::open(&location, key.parse().unwrap(), Clock::default()).await.unwrap();
        let sql = |sql: String| Statement::from_string(DbBackend::Sqlite, sql);
        store.write_in_group(sql("CREATE TABLE even (n)".into())).await.unwrap();

        let mut writers = JoinSet::new();
        for n in 0..2 * LARGEST_GROUP + 1 {
            let (store, insert) =
                (store.clone(), sql(format!("INSERT INTO even SELECT {n} WHERE {n} % 2 = 0")));
            writers.spawn(async move { (n, store.write_in_group(insert).await.unwrap()) });
        }

        for (n, inserted) in writers.join_all().await {
            assert_eq!(inserted, u64::from(n % 2 == 0), "writer {n}");
        }
        let all = store.write_in_group(sql("UPDATE even SET n = n".into())).await.unwrap();
        assert_eq!(all, LARGEST_GROUP as u64 + 1);
    }
}
