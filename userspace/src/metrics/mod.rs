//! Counters of what the daemon has done since it started.

mod history;
mod origins;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant, SystemTime};

use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};

pub use history::{History, Series};
pub use origins::{Origin, Origins};

#[derive(Debug, Default)]
pub struct Counter(AtomicU64);

impl Counter {
    pub fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Ordering::Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

/// Tells whether a transfer is under way, as opposed to a page, a trickle or nothing.
#[derive(Debug, Default)]
pub struct Pulse(Mutex<Option<(Instant, f64)>>);

impl Pulse {
    /// The bytes since the last pause count, each for less as it ages, and so many make a transfer.
    const PAUSE: Duration = Duration::from_millis(500);
    const FADES_IN: Duration = Duration::from_secs(4);
    const TRANSFER: f64 = 256.0 * 1024.0;
    const OVER_AFTER: Duration = Duration::from_millis(250);

    pub fn add(&self, bytes: u64, now: Instant) {
        let mut state = self.0.lock();
        let recent = state.map(|(at, level)| (now - at, level)).filter(|(since, _)| *since < Self::PAUSE);
        let faded = recent.map_or(0.0, |(since, level)| level * (1.0 - since.div_duration_f64(Self::FADES_IN)));
        *state = Some((now, faded + bytes as f64));
    }

    pub fn is_busy(&self, now: Instant) -> bool {
        self.0.lock().is_some_and(|(at, level)| now - at < Self::OVER_AFTER && level >= Self::TRANSFER)
    }
}

/// Where the bytes that a program received came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Local,
    Peers,
    Wan,
}

/// Bytes for programs, by source.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Traffic {
    pub local: u64,
    pub peers: u64,
    pub wan: u64,
}

impl Traffic {
    pub fn saved(&self) -> u64 {
        self.local.saturating_add(self.peers)
    }

    pub fn total(&self) -> u64 {
        self.saved().saturating_add(self.wan)
    }

    pub fn plus(self, other: Self) -> Self {
        self.with(other, u64::saturating_add)
    }

    /// What has been added to `earlier`.
    pub fn since(self, earlier: Self) -> Self {
        self.with(earlier, u64::saturating_sub)
    }

    fn with(self, other: Self, join: fn(u64, u64) -> u64) -> Self {
        Self {
            local: join(self.local, other.local),
            peers: join(self.peers, other.peers),
            wan: join(self.wan, other.wan),
        }
    }
}

/// Counts traffic, for the daemon, a command under `run`, a connection or a request.
#[derive(Debug, Default)]
pub struct Meter {
    by_source: [Counter; 3],
    /// What was counted as from the WAN, and a tunnel had found on this host or at its peers.
    spared: [Counter; 3],
    /// Of the bytes from the WAN.
    pub pulse: Pulse,
    /// What programs sent, apart from requests that the cache read.
    sent: Counter,
    whole: Option<Arc<Meter>>,
}

impl Meter {
    /// A meter whose counts also go to this one.
    pub fn part(self: &Arc<Self>) -> Self {
        Self { whole: Some(self.clone()), ..Self::default() }
    }

    pub fn add(&self, source: Source, bytes: u64) {
        self.by_source[source as usize].add(bytes);
        match &self.whole {
            Some(whole) => whole.add(source, bytes),
            None if source == Source::Wan => self.pulse.add(bytes, Instant::now()),
            None => {}
        }
    }

    pub fn spare(&self, source: Source, bytes: u64) {
        self.spared[source as usize].add(bytes);
        if let Some(whole) = &self.whole {
            whole.spare(source, bytes);
        }
    }

    pub fn add_sent(&self, bytes: u64) {
        self.sent.add(bytes);
        if let Some(whole) = &self.whole {
            whole.add_sent(bytes);
        }
    }

    pub fn sent(&self) -> u64 {
        self.sent.get()
    }

    /// What was counted, and what tunnels spared of that from the WAN. Unlike [`Self::read`], these only ever grow.
    pub fn read_apart(&self) -> [Traffic; 2] {
        [&self.by_source, &self.spared].map(|counters| {
            let [local, peers, wan] = counters.each_ref().map(Counter::get);
            Traffic { local, peers, wan }
        })
    }

    pub fn read(&self) -> Traffic {
        let [Traffic { local, peers, wan }, Traffic { local: here, peers: near, .. }] = self.read_apart();
        // A tunnel runs ahead of its program, which may never read all.
        let near = near.min(wan.saturating_sub(here));
        let here = here.min(wan);
        Traffic { local: local + here, peers: peers + near, wan: wan - here - near }
    }
}

/// The daemon's meter, and that of each command under `run`, by the id of its cgroup.
#[derive(Clone)]
pub struct Meters {
    pub whole: Arc<Meter>,
    pub parts: Arc<RwLock<HashMap<u64, RunMeter>>>,
}

/// The meter of one command under `run`.
pub struct RunMeter {
    pub meter: Arc<Meter>,
    pub started: SystemTime,
}

impl Meters {
    pub fn new(whole: Arc<Meter>) -> Self {
        Self { whole, parts: Arc::default() }
    }

    pub fn of_run(&self, cgroup: u64) -> Option<Arc<Meter>> {
        self.parts.read().get(&cgroup).map(|run| run.meter.clone())
    }

    pub fn start_of_run(&self, cgroup: u64) -> Option<SystemTime> {
        self.parts.read().get(&cgroup).map(|run| run.started)
    }
}

#[derive(Debug, Default)]
pub struct Metrics {
    pub traffic: Arc<Meter>,
    /// Chunk bytes sent to peers.
    pub served: Counter,
    /// Chunks from peers that did not match their hash.
    pub bad_chunks: Counter,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_transfer_is_told_from_a_page_and_from_a_trickle() {
        let is_busy_after = |reads: u32, bytes: u64, pause_ms: u64| {
            let pulse = Pulse::default();
            let began = Instant::now();
            for read in 1..=reads {
                pulse.add(bytes, began + Duration::from_millis(100) * read);
            }
            pulse.is_busy(began + Duration::from_millis(100) * reads + Duration::from_millis(pause_ms))
        };
        assert!(is_busy_after(5, 60_000, 100) && is_busy_after(100, 12_500, 100));
        assert!(!is_busy_after(3, 60_000, 0) && !is_busy_after(10_000, 1000, 0) && !is_busy_after(5, 60_000, 300));
    }
}
