//! Rate limits, in fixed windows that open with the first request.
//!
//! With Redis, processes share each count. A high limit is drawn from Redis in blocks, so most
//! requests need no round trip; blocks can make a limit bite slightly early, never late. While
//! Redis is away, each process holds the limit on its own count.

use std::net::IpAddr;
use std::time::Duration;

use foldhash::HashMap;
use mcpward_domain::secret::Hash;
use mcpward_domain::{Clock, TenantId, Timestamp, days, seconds};

use parking_lot::Mutex;

use crate::Redis;

const COUNTERS: usize = 200_000;
/// Ended windows are dropped each time that this many have been opened.
const TIDY_EVERY: usize = COUNTERS / 10;

/// Takes up to ARGV[4] from a window. Returns how many it got, the new count and the window's end.
const DRAW: &str = "
    local now, window, limit, want = tonumber(ARGV[1]), tonumber(ARGV[2]), tonumber(ARGV[3]), tonumber(ARGV[4])
    local state = redis.call('HMGET', KEYS[1], 'ends', 'count')
    local ends, count = tonumber(state[1]) or 0, tonumber(state[2]) or 0
    if now >= ends then ends, count = now + window, 0 end
    local got = math.max(0, math.min(want, limit - count))
    if got > 0 then
        redis.call('HSET', KEYS[1], 'ends', ends, 'count', count + got)
        redis.call('PEXPIRE', KEYS[1], ends - now)
    end
    return {got, count + got, ends}";

#[derive(Debug, Clone, Copy)]
pub struct Limit {
    pub name: &'static str,
    /// 0 lifts the limit.
    pub count: u32,
    pub window: Duration,
}

impl Limit {
    pub const fn per_minute(name: &'static str, count: u32) -> Self {
        Self { name, count, window: seconds(60) }
    }

    pub const fn per_quarter_hour(name: &'static str, count: u32) -> Self {
        Self { name, count, window: seconds(900) }
    }

    pub const fn per_day(name: &'static str, count: u32) -> Self {
        Self { name, count, window: days(1) }
    }

    pub fn of(self, tenant: TenantId, who: u128) -> Bucket {
        Bucket { limit: self, key: Key { tenant, name: self.name, who, at: 0 } }
    }

    /// One IPv6 subscriber holds a whole /64.
    pub fn of_address(self, tenant: TenantId, address: IpAddr) -> Bucket {
        let who = match address {
            IpAddr::V4(v4) => v4.to_ipv6_mapped().to_bits(),
            IpAddr::V6(v6) => v6.to_bits() >> 64 << 64,
        };
        self.of(tenant, who)
    }

    pub fn of_text(self, tenant: TenantId, text: &str) -> Bucket {
        self.of(tenant, Hash::of(text).as_row().as_u128())
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
struct Key {
    tenant: TenantId,
    name: &'static str,
    who: u128,
    at: u128,
}

/// A limit as it applies to one party.
#[derive(Debug, Clone, Copy)]
pub struct Bucket {
    limit: Limit,
    key: Key,
}

impl Bucket {
    /// Counts apart for each place, such as a server.
    pub fn at(mut self, place: u128) -> Self {
        self.key.at = place;
        self
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("too many requests; try again in {retry_after} seconds")]
pub struct Exceeded {
    pub retry_after: u64,
}

struct Window {
    ends: Timestamp,
    /// Admitted by this process.
    used: u32,
    /// Drawn from Redis and not yet used.
    drawn: u32,
    /// Drawn by all processes, when this one last asked.
    shared: u32,
}

impl Window {
    fn new(ends: Timestamp) -> Self {
        Self { ends, used: 0, drawn: 0, shared: 0 }
    }

    fn exceeded(&self, now: Timestamp) -> Exceeded {
        Exceeded { retry_after: self.ends.since(now).as_millis().div_ceil(1000).max(1) as u64 }
    }
}

/// By whom they count, and where.
type Group = HashMap<(u128, u128), Window>;

/// This process's counts, apart for each tenant and limit.
#[derive(Default)]
struct Windows {
    groups: HashMap<(TenantId, &'static str), Group>,
    opened: usize,
}

impl Windows {
    fn of(&mut self, Key { tenant, name, who, at }: Key, now: Timestamp) -> &mut Window {
        if self.opened >= TIDY_EVERY {
            self.tidy(now);
        }
        self.groups.entry((tenant, name)).or_default().entry((who, at)).or_insert_with(|| {
            self.opened += 1;
            Window::new(now)
        })
    }

    /// The largest group makes room, and in it the lowest counts. So a flood of new addresses
    /// pushes out only its own, and never another tenant's count of wrong guesses.
    fn tidy(&mut self, now: Timestamp) {
        self.opened = 0;
        self.groups.retain(|_, group| {
            group.retain(|_, window| now < window.ends && window.used + window.shared > 0);
            group.shrink_to_fit();
            !group.is_empty()
        });
        while self.groups.values().map(HashMap::len).sum::<usize>() + TIDY_EVERY > COUNTERS
            && let Some(largest) = self.groups.values_mut().max_by_key(|group| group.len())
        {
            let mut counts: Vec<_> = largest.iter().map(|(key, window)| (window.used, *key)).collect();
            counts.sort_unstable();
            for (_, key) in &counts[..counts.len().div_ceil(4)] {
                largest.remove(key);
            }
        }
    }
}

pub struct Limiter {
    clock: Clock,
    redis: Option<Redis>,
    windows: Mutex<Windows>,
}

impl Limiter {
    pub(crate) fn new(clock: Clock, redis: Option<Redis>) -> Self {
        Self { clock, redis, windows: Mutex::default() }
    }

    /// Counts one request, unless the limit is reached.
    pub async fn hit(&self, bucket: Bucket) -> Result<(), Exceeded> {
        self.take(bucket, 1).await
    }

    /// Says whether the limit is reached, and counts nothing.
    pub async fn peek(&self, bucket: Bucket) -> Result<(), Exceeded> {
        self.take(bucket, 0).await
    }

    /// Counts a failure that has already happened, so there is nothing left to refuse.
    pub async fn count(&self, bucket: Bucket) {
        self.hit(bucket).await.ok();
    }

    async fn take(&self, bucket: Bucket, amount: u32) -> Result<(), Exceeded> {
        let Bucket { limit, key } = bucket;
        if limit.count == 0 {
            return Ok(());
        }
        let now = self.clock.now();
        let redis = {
            let mut windows = self.windows.lock();
            let window = windows.of(key, now);
            if now >= window.ends || window.used == 0 && window.shared == 0 {
                *window = Window::new(now + limit.window);
            }
            if window.used >= limit.count || window.drawn == 0 && window.shared >= limit.count {
                return Err(window.exceeded(now));
            }
            match &self.redis {
                Some(redis) if window.drawn == 0 => redis,
                _ => {
                    window.drawn = window.drawn.saturating_sub(amount);
                    window.used += amount;
                    return Ok(());
                }
            }
        };

        let drawn = Box::pin(draw(redis, bucket, amount * (limit.count / 500).clamp(1, 500), now)).await;
        let mut windows = self.windows.lock();
        let window = windows.of(key, now);
        let admitted = match drawn {
            Some((got, shared, ends)) => {
                (window.drawn, window.shared, window.ends) = (window.drawn + got, shared, ends);
                window.drawn > 0 || shared < limit.count
            }
            None => window.used < limit.count,
        };
        if !admitted {
            return Err(window.exceeded(now));
        }
        window.drawn = window.drawn.saturating_sub(amount);
        window.used += amount;
        Ok(())
    }
}

async fn draw(
    redis: &Redis,
    Bucket { limit, key }: Bucket,
    want: u32,
    now: Timestamp,
) -> Option<(u32, u32, Timestamp)> {
    let name = format!("mcpward:{}:limit:{}:{:x}:{:x}", key.tenant, key.name, key.who, key.at);
    let mut command = redis::cmd("EVAL");
    command
        .arg(DRAW)
        .arg(1)
        .arg(name)
        .arg(now.micros() / 1000)
        .arg(limit.window.as_millis() as u64)
        .arg(limit.count)
        .arg(want);
    let (got, shared, ends): (u32, u32, i64) = redis.query(&command).await.ok()?;
    Some((got, shared, Timestamp::from_micros(ends * 1000)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_flood_of_new_parties_is_bounded_and_pushes_out_no_count_that_matters() {
        let (clock, guesses) = (Clock::default(), Limit::per_quarter_hour("guesses", 3));
        let (acme, globex) = (TenantId::new(clock.now()), TenantId::new(clock.now()));
        let limiter = Limiter::new(clock, None);
        for bucket in [guesses.of(acme, 0), guesses.of(acme, 0), guesses.of(globex, 0)] {
            limiter.count(bucket).await;
        }
        for who in 1..3 * COUNTERS as u128 / 2 {
            limiter.count(guesses.of(acme, who)).await;
        }
        assert!(limiter.windows.lock().groups.values().map(HashMap::len).sum::<usize>() <= COUNTERS);
        for (tenant, left) in [(acme, 1), (globex, 2)] {
            for _ in 0..left {
                assert_eq!(limiter.hit(guesses.of(tenant, 0)).await, Ok(()));
            }
            assert!(limiter.hit(guesses.of(tenant, 0)).await.is_err());
        }
    }
}
