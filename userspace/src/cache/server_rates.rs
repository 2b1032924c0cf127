//! How fast each server has lately been from here.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;

use super::sides::{Data, Failure, Incoming};
use crate::activity::NoCacheReason;
use crate::message::Response;
use crate::swarm::Estimate;

const MAX_ORIGINS: NonZeroUsize = NonZeroUsize::new(256).expect("not zero");
/// A measurement holds for this many times as long as it took, so hedges that lose take a hundredth of the link's time.
const LIFETIME_FACTOR: u32 = 100;
const MAX_LIFETIME: Duration = Duration::from_secs(300);
/// A body that is left unread for longer shows its reader's rate, and not the server's.
const MAX_UNREAD: Duration = Duration::from_millis(50);

/// How long a body must flow to show its rate, and not TCP's slow start.
pub fn measuring_time(latency: Duration) -> Duration {
    (6 * latency).clamp(Duration::from_secs(1), Duration::from_secs(4))
}

struct Measurement {
    estimate: Estimate,
    expires: Instant,
}

pub struct ServerRates {
    origins: Mutex<LruCache<String, Measurement>>,
    hedges: AtomicUsize,
}

impl Default for ServerRates {
    fn default() -> Self {
        Self { origins: LruCache::new(MAX_ORIGINS).into(), hedges: AtomicUsize::new(0) }
    }
}

impl ServerRates {
    pub fn get(&self, origin: &str, now: Instant) -> Option<Estimate> {
        self.origins.lock().get(origin).filter(|known| now < known.expires).map(|known| known.estimate)
    }

    /// Notes what a transfer has shown that `took` so long.
    pub fn record(&self, origin: &str, estimate: Estimate, took: Duration, now: Instant) {
        let expires = now + MAX_LIFETIME.min(took * LIFETIME_FACTOR);
        self.origins.lock().put(origin.to_owned(), Measurement { estimate, expires });
    }

    /// Notes that the server has failed a request of our own. It is passed over for at least 30 s.
    pub fn record_failure(&self, origin: &str, took: Duration, now: Instant) {
        self.record(origin, Estimate { latency: took, rate: 0.0 }, took.max(Duration::from_millis(300)), now);
    }

    /// How many hedges share the link now, and at least 1.
    pub fn hedges(&self) -> f64 {
        self.hedges.load(Relaxed).max(1) as f64
    }
}

/// Counts a hedge for as long as it is kept.
pub struct ActiveHedge(Arc<ServerRates>);

impl ActiveHedge {
    pub fn new(rates: &Arc<ServerRates>) -> Self {
        rates.hedges.fetch_add(1, Relaxed);
        Self(rates.clone())
    }
}

impl Drop for ActiveHedge {
    fn drop(&mut self) {
        self.0.hedges.fetch_sub(1, Relaxed);
    }
}

/// A program's own download, which shows its server's rate for as long as it is read without a pause.
pub struct Timed<I> {
    incoming: I,
    stretch: Option<Stretch>,
}

struct Stretch {
    rates: Arc<ServerRates>,
    origin: String,
    latency: Duration,
    began: Instant,
    last_read: Instant,
    bytes: u64,
}

impl<I> Timed<I> {
    pub fn new(incoming: I, rates: &Arc<ServerRates>, origin: &str, latency: Duration) -> Self {
        let began = Instant::now();
        let stretch =
            Stretch { rates: rates.clone(), origin: origin.to_owned(), latency, began, last_read: began, bytes: 0 };
        Self { incoming, stretch: Some(stretch) }
    }
}

impl Stretch {
    fn add(&mut self, bytes: u64, now: Instant) {
        self.bytes += bytes;
        self.last_read = now;
        let took = now - self.began;
        if took >= measuring_time(self.latency) {
            let rate = std::mem::take(&mut self.bytes) as f64 / took.as_secs_f64();
            self.rates.record(&self.origin, Estimate { latency: self.latency, rate }, took, now);
            self.began = now;
        }
    }
}

impl<I: Incoming> Incoming for Timed<I> {
    async fn head(&mut self) -> Option<Response> {
        self.incoming.head().await
    }

    fn length(&self) -> Result<Option<u64>, NoCacheReason> {
        self.incoming.length()
    }

    fn is_clean(&self) -> bool {
        self.incoming.is_clean()
    }

    async fn data(&mut self) -> Result<Data, Failure> {
        // A body of no stated length may be made as it is sent.
        let is_file = matches!(self.incoming.length(), Ok(Some(_)));
        self.stretch.take_if(|stretch| !is_file || stretch.last_read.elapsed() > MAX_UNREAD);
        let data = self.incoming.data().await?;
        if let (Some(stretch), Data::More(bytes)) = (&mut self.stretch, &data) {
            stretch.add(bytes.len() as u64, Instant::now());
        }
        Ok(data)
    }

    fn trailers(&self) -> Option<Bytes> {
        self.incoming.trailers()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_measurement_holds_for_longer_the_longer_it_took() {
        let rates = ServerRates::default();
        let now = Instant::now();
        let estimate = Estimate { latency: Duration::ZERO, rate: 1e5 };
        for (took_millis, lifetime_seconds) in [(100, 10), (1000, 100), (60_000, 300)] {
            rates.record("http://a", estimate, Duration::from_millis(took_millis), now);
            assert_eq!(rates.get("http://a", now + Duration::from_secs(lifetime_seconds - 1)), Some(estimate));
            assert_eq!(rates.get("http://a", now + Duration::from_secs(lifetime_seconds)), None);
        }
        assert_eq!(rates.get("http://b", now), None);
    }
}
