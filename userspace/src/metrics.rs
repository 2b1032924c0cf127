//! Counters of what the daemon has done since it started.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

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
        self.local + self.peers
    }

    pub fn total(&self) -> u64 {
        self.saved() + self.wan
    }
}

/// Counts traffic, for the daemon or for one command under `run`.
#[derive(Debug, Default)]
pub struct Meter {
    by_source: [Counter; 3],
    /// What was counted as from the WAN, and a tunnel had found on this host or at its peers.
    spared: [Counter; 3],
    whole: Option<Arc<Meter>>,
}

impl Meter {
    /// A meter whose counts also go to this one.
    pub fn part(self: &Arc<Self>) -> Arc<Self> {
        Arc::new(Self { whole: Some(self.clone()), ..Self::default() })
    }

    pub fn add(&self, source: Source, bytes: u64) {
        self.by_source[source as usize].add(bytes);
        if let Some(whole) = &self.whole {
            whole.add(source, bytes);
        }
    }

    pub fn spare(&self, source: Source, bytes: u64) {
        self.spared[source as usize].add(bytes);
        if let Some(whole) = &self.whole {
            whole.spare(source, bytes);
        }
    }

    pub fn read(&self) -> Traffic {
        let ([local, peers, wan], [here, near, _]) =
            (self.by_source.each_ref().map(Counter::get), self.spared.each_ref().map(Counter::get));
        // A tunnel runs ahead of its program, which may never read all.
        let (here, near) = (here.min(wan), near.min(wan.saturating_sub(here)));
        Traffic { local: local + here, peers: peers + near, wan: wan - here - near }
    }
}

/// The daemon's meter, and that of each command under `run`, by the id of its cgroup.
#[derive(Clone)]
pub struct Meters {
    pub whole: Arc<Meter>,
    pub parts: Arc<RwLock<HashMap<u64, Arc<Meter>>>>,
}

impl Meters {
    pub fn new(whole: Arc<Meter>) -> Self {
        Self { whole, parts: Arc::default() }
    }

    pub fn of_run(&self, cgroup: u64) -> Option<Arc<Meter>> {
        self.parts.read().get(&cgroup).cloned()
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
