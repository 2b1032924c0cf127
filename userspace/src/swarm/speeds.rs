//! Times each call for chunks, and says which peers are slow enough to be compared with the server.

use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;

use super::peer_rate::{Next, PeerRate, SAMPLE_INTERVAL, Speed};
use crate::fleet::{Link, Member, NodeId};

const MAX_PEERS: NonZeroUsize = NonZeroUsize::new(1024).expect("not zero");

/// What a source of bytes is expected to do.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Estimate {
    /// Until the first byte.
    pub latency: Duration,
    /// In bytes a second.
    pub rate: f64,
}

impl Estimate {
    pub fn seconds_for(&self, bytes: u64) -> f64 {
        self.latency.as_secs_f64() + bytes as f64 / self.rate.max(1.0)
    }
}

/// It is kept by node, since a member whose link is full may be dropped and come back.
pub struct Speeds(Mutex<LruCache<NodeId, PeerRate>>);

impl Default for Speeds {
    fn default() -> Self {
        Self(LruCache::new(MAX_PEERS).into())
    }
}

impl Speeds {
    pub(super) fn of(&self, member: &Member) -> Speed {
        self.0.lock().peek(&member.node).map_or(Speed::Unknown, |rate| rate.speed(Instant::now()))
    }

    pub fn is_slow(&self, member: &Member) -> bool {
        matches!(self.of(member), Speed::Slow(_))
    }

    /// What `members` give together, if there are any and each of them is slow.
    pub fn of_slow<'a>(&self, members: impl IntoIterator<Item = &'a Member>) -> Option<Estimate> {
        let mut together: Option<Estimate> = None;
        for member in members {
            let Speed::Slow(rate) = self.of(member) else { return None };
            // One round trip for the chunk list, and one for the chunks.
            let latency = 2 * member.round_trip();
            let sum = together.get_or_insert(Estimate { latency, rate: 0.0 });
            sum.latency = sum.latency.min(latency);
            sum.rate += rate;
        }
        together
    }

    /// Runs a `call` that asks `member` for `bytes` on `link`.
    pub(super) async fn time<T>(&self, member: &Member, link: &Link, bytes: u64, call: impl Future<Output = T>) -> T {
        let mut timed = TimedCall::begin(self, member, link, bytes);
        let answer = tokio::select! {
            biased;
            answer = call => answer,
            never = timed.sample() => match never {},
        };
        timed.is_answered = true;
        answer
    }
}

struct TimedCall<'a> {
    speeds: &'a Speeds,
    member: &'a Member,
    link: &'a Link,
    bytes: u64,
    is_answered: bool,
}

impl<'a> TimedCall<'a> {
    fn begin(speeds: &'a Speeds, member: &'a Member, link: &'a Link, bytes: u64) -> Self {
        let call = Self { speeds, member, link, bytes, is_answered: false };
        call.update(|rate, now| {
            if rate.is_idle() {
                link.take_received();
            }
            rate.asked(bytes, now);
        });
        call
    }

    fn update<T>(&self, change: impl FnOnce(&mut PeerRate, Instant) -> T) -> T {
        let mut rates = self.speeds.0.lock();
        let now = Instant::now();
        change(rates.get_or_insert_mut(self.member.node, || PeerRate::new(now)), now)
    }

    async fn sample(&self) -> std::convert::Infallible {
        loop {
            tokio::time::sleep(SAMPLE_INTERVAL).await;
            while self.update(|rate, now| rate.sample(self.link.take_received(), now)) == Next::Probe {
                let answered = self.member.kernel_answers().await;
                self.update(|rate, _| rate.probed(answered));
            }
        }
    }
}

impl Drop for TimedCall<'_> {
    fn drop(&mut self) {
        let is_last_of_slow = self.update(|rate, now| {
            rate.ended(self.bytes, self.link.take_received(), now);
            rate.is_idle() && matches!(rate.speed(now), Speed::Slow(_))
        });
        // What the peer has queued for a cancelled call would fill its link for seconds.
        if is_last_of_slow && !self.is_answered {
            self.link.close();
        }
    }
}
