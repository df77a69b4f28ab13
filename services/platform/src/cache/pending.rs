//! The unanswered requests of HTTP+SSE sessions. There a request is posted, perhaps to another
//! process, and its answer comes on the session's stream with nothing to say which tool it is from.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, Weak};

use mcpward_domain::TenantId;
use mcpward_domain::secret::Hash;
use parking_lot::Mutex;

use crate::Redis;

/// For each session. Only requests that are never answered add up, and the oldest make room.
const MOST: usize = 1024;
const POST: &str = "
redis.call('RPUSH', KEYS[1], ARGV[1]) redis.call('LTRIM', KEYS[1], -ARGV[2], -1) redis.call('EXPIRE', KEYS[1], 86400)";
const COLLECT: &str =
    "local all = redis.call('LRANGE', KEYS[1], 0, -1) redis.call('DEL', KEYS[1]) return all";

/// A caller may use one id for several requests at once, and then its answers cannot be told apart.
struct Asked {
    id: Hash,
    tools: Vec<String>,
    unanswered: usize,
}

#[derive(Default)]
struct Requests(VecDeque<Asked>);

impl Requests {
    fn add(&mut self, id: Hash, tool: &str) {
        let mut asked = self.take(id).unwrap_or(Asked { id, tools: Vec::new(), unanswered: 0 });
        asked.unanswered += 1;
        if !tool.is_empty() && asked.tools.len() < MOST && !asked.tools.iter().any(|known| known == tool) {
            asked.tools.push(tool.to_owned());
        }
        self.0.push_back(asked);
        if self.0.len() > MOST {
            self.0.pop_front();
        }
    }

    fn answer(&mut self, id: Hash) -> Option<Vec<String>> {
        let asked = self.take(id)?;
        let tools = asked.tools.clone();
        if asked.unanswered > 1 {
            self.0.push_back(Asked { unanswered: asked.unanswered - 1, ..asked });
        }
        Some(tools)
    }

    fn take(&mut self, id: Hash) -> Option<Asked> {
        self.0.remove(self.0.iter().position(|asked| asked.id == id)?)
    }
}

type Streams = Arc<Mutex<HashMap<String, Weak<Mutex<Requests>>>>>;

pub struct PendingRequests {
    redis: Option<Redis>,
    /// The sessions whose stream this process holds.
    streams: Streams,
}

/// The stream's end of one session.
pub struct Pending {
    key: String,
    requests: Arc<Mutex<Requests>>,
    redis: Option<Redis>,
    streams: Streams,
}

fn key(tenant: TenantId, session: &str) -> String {
    format!("mcpward:{tenant}:pending:{}", Hash::of(session))
}

impl PendingRequests {
    pub(crate) fn new(redis: Option<Redis>) -> Self {
        Self { redis, streams: Streams::default() }
    }

    pub fn open(&self, tenant: TenantId, session: &str) -> Pending {
        let (key, mut streams) = (key(tenant, session), self.streams.lock());
        let requests = streams.get(&key).and_then(Weak::upgrade).unwrap_or_default();
        streams.insert(key.clone(), Arc::downgrade(&requests));
        Pending { key, requests, redis: self.redis.clone(), streams: self.streams.clone() }
    }

    /// `tool` is empty for a request that uses none. While Redis is away, another process's stream is not told.
    pub async fn add(&self, tenant: TenantId, session: &str, id: Hash, tool: &str) {
        let key = key(tenant, session);
        let here = self.streams.lock().get(&key).and_then(Weak::upgrade);
        match (here, &self.redis) {
            (Some(requests), _) => requests.lock().add(id, tool),
            (None, Some(redis)) => {
                let mut command = redis::cmd("EVAL");
                command.arg(POST).arg(1).arg(key).arg(format!("{id} {tool}")).arg(MOST);
                redis.query::<()>(&command).await.ok();
            }
            (None, None) => {}
        }
    }
}

impl Pending {
    /// The tools that the answer with this id may be from. `None` if no such request is known.
    pub async fn answer(&self, id: Hash) -> Option<Vec<String>> {
        let posted: Vec<String> = match &self.redis {
            Some(redis) => {
                redis.query(redis::cmd("EVAL").arg(COLLECT).arg(1).arg(&self.key)).await.unwrap_or_default()
            }
            None => Vec::new(),
        };
        let mut requests = self.requests.lock();
        for (id, tool) in posted.iter().filter_map(|line| line.split_once(' ')) {
            if let Ok(id) = id.parse() {
                requests.add(id, tool);
            }
        }
        requests.answer(id)
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        let mut streams = self.streams.lock();
        drop(std::mem::take(&mut self.requests));
        if streams.get(&self.key).is_some_and(|requests| requests.strong_count() == 0) {
            streams.remove(&self.key);
        }
    }
}
