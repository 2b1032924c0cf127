//! Sharing within a site: what this host and its peers hold, whose turn it is to ask the server, and
//! downloads that others can read while they arrive. With no fleet, the site is this host alone.

mod advertising;
pub mod catalog;
mod chunks;
mod directory;
mod distribution;
mod download;
mod extent;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzz;
mod holders;
mod holdings;
pub mod messages;
mod notes;
mod pacer;
mod peer_rate;
mod pull;
mod pull_status;
mod scheduler;
pub mod search;
#[cfg(test)]
mod simulation;
mod speeds;
mod survey;

use std::collections::HashMap;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Instant;

use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::config::{Config, Preference};
use crate::fleet::{Fleet, NodeId};
use crate::metrics::Metrics;
use crate::store::{CacheKey, Store};
pub use advertising::advertise_holdings;
use directory::Directory;
use distribution::DistributionTrees;
pub use download::{Arrived, Download, Ending, Feeder, Read, Reader, read_ahead};
pub use extent::{Extent, first_gap, gap_end};
pub use holdings::{Holding, Holdings, Supply};
use pacer::Pacer;
pub use pull_status::{Awaited, PullStatus};
pub use speeds::Estimate;
use speeds::Speeds;
pub use survey::{Offer, Survey};

const MAX_HIT_FOR_PASS_KEYS: NonZeroUsize = NonZeroUsize::new(4096).expect("not zero");

pub struct Site {
    pub store: Arc<Store>,
    pub metrics: Arc<Metrics>,
    fleet: Option<Arc<Fleet>>,
    directory: Mutex<Directory>,
    downloads: Mutex<HashMap<CacheKey, Vec<Arc<Download>>>>,
    /// The keys that a request on this host has the turn with. Each token is cancelled at its end.
    turns: Mutex<HashMap<CacheKey, CancellationToken>>,
    /// When the server last gave an answer that could not be shared.
    hit_for_pass: Mutex<LruCache<CacheKey, Instant>>,
    /// The tasks that store downloads. Each ends soon after its feeder.
    storing: TaskTracker,
    /// Whether peers are given content.
    shares: watch::Sender<bool>,
    pub uploads: Mutex<Pacer>,
    pub speeds: Speeds,
    preference: Mutex<Preference>,
    pub trees: Mutex<DistributionTrees>,
    /// Any local user can have the store searched, so only one does at a time.
    searching: tokio::sync::Mutex<()>,
}

impl Site {
    pub fn new(store: Arc<Store>, fleet: Option<Arc<Fleet>>, metrics: Arc<Metrics>) -> Arc<Self> {
        Arc::new(Self {
            store,
            metrics,
            fleet,
            directory: Mutex::default(),
            downloads: Mutex::default(),
            turns: Mutex::default(),
            hit_for_pass: Mutex::new(LruCache::new(MAX_HIT_FOR_PASS_KEYS)),
            storing: TaskTracker::new(),
            shares: watch::Sender::new(true),
            uploads: Mutex::default(),
            speeds: Speeds::default(),
            preference: Mutex::default(),
            trees: Mutex::default(),
            searching: tokio::sync::Mutex::default(),
        })
    }

    pub fn configure(&self, config: &Config) {
        self.store.set_limits(config.store.clone());
        self.shares.send_if_modified(|shares| std::mem::replace(shares, config.fleet.share) != *shares);
        self.uploads.lock().rate = config.fleet.upload_limit;
        *self.preference.lock() = config.fleet.prefer;
    }

    pub fn preference(&self) -> Preference {
        *self.preference.lock()
    }

    /// Whether peers are given content. `None` without a fleet.
    pub fn shares(&self) -> Option<bool> {
        self.fleet.as_ref().map(|_| *self.shares.borrow())
    }

    /// Runs a task that writes to the store, and that a daemon which stops waits for.
    pub fn spawn_storing(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.storing.spawn(task);
    }

    /// Returns when all that has been downloaded is in the store.
    pub async fn finish_storing(&self) {
        self.storing.close();
        self.storing.wait().await;
    }

    /// Every member of the site, this one included.
    fn nodes(&self) -> Vec<NodeId> {
        self.fleet
            .iter()
            .flat_map(|fleet| fleet.members().keys().copied().chain([fleet.node()]).collect::<Vec<_>>())
            .collect()
    }

    /// Uses this member's share of the directory, for which it needs to know the site's members.
    pub fn with_directory<T>(&self, using: impl FnOnce(&mut Directory, &[NodeId]) -> T) -> T {
        using(&mut self.directory.lock(), &self.nodes())
    }
}
