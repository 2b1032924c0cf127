//! The prefetch role: fetches what is about to be asked for, by links, by a command's profile or by hand.
//!
//! All of it goes through the cache's own rules, so a program gets no response that a shared cache could not give it.

mod fetching;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzz;
pub mod layers;
mod links;
mod origin;
mod pool;
mod preload;
mod profile;
mod push;
mod tally;
mod workload;

use std::collections::HashMap;
use std::num::NonZeroUsize;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Instant;

use lru::LruCache;
use parking_lot::{Mutex, RwLock};
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;

use crate::cache::http1::Fetcher;
use crate::cache::{Asker, Cache, Foresight, Route, Seen, Tap, Watcher};
use crate::config;
use crate::message::Request;
use crate::metrics::Pulse;
use crate::store::unix_millis;
use crate::tunnel::Agents;
use fetching::{Account, Order, Purpose, To, mark_unused, take};
use links::{Brought, Courier, Kind, MAX_ASSET_LEN, Parcel, Walks};
use origin::{Asked, Origin};
pub use pool::Router;
pub use preload::{Preload, Progress};
pub use push::Pusher;
use push::Subscriptions;
use tally::Tally;
pub use tally::Use;
use workload::Workload;

const MAX_WRITTEN: NonZeroUsize = NonZeroUsize::new(1024).expect("not zero");

/// One way of guessing, with a count and a budget of its own.
pub struct Guesser {
    cache: Arc<Cache>,
    settings: Arc<RwLock<config::Prefetch>>,
    tally: Arc<Mutex<Tally>>,
}

impl Guesser {
    fn left(&self) -> u64 {
        self.tally.lock().left_of(self.settings.read().budget)
    }

    fn account(&self) -> Account<'_> {
        Account { tally: &self.tally, budget: self.settings.read().budget, also: None, real: self.real() }
    }

    /// That of what this host's programs get over the WAN.
    fn real(&self) -> &Pulse {
        &self.cache.site.metrics.traffic.pulse
    }
}

impl Courier for Guesser {
    fn depth(&self) -> usize {
        self.settings.read().depth.into()
    }

    fn must_yield(&self) -> bool {
        self.real().is_busy(Instant::now())
    }

    fn has_budget(&self) -> bool {
        self.left() > 0
    }

    /// A request for what this host is fetching waits for it anyway.
    fn tell(&self, _: &Arc<Origin>, _: Vec<String>, _: Vec<String>) {}

    async fn bring(&self, fetcher: &mut Fetcher, Parcel { origin, link, accept, found, .. }: Parcel<'_>) -> Brought {
        let target = &link.target;
        let to = To::Store(self.account());
        let longest = if link.kind == Kind::Layer { u64::MAX } else { MAX_ASSET_LEN };
        let order = Order { origin, target, accept, longest, purpose: Purpose::Link(link.kind, found), to };
        let Ok(taken) = take(&self.cache, fetcher, order).await else { return Brought::No };
        mark_unused(&self.cache, &self.tally, taken.key, origin.name(target));
        Brought::Yes(taken.fetched)
    }
}

pub struct Prefetch {
    settings: Arc<RwLock<config::Prefetch>>,
    by_links: Arc<Guesser>,
    by_profiles: Arc<Guesser>,
    by_hand: Arc<Guesser>,
    /// The trees of this host's own, by user and origin.
    walks: Walks<(u32, Origin), Guesser>,
    subscriptions: Option<Subscriptions>,
    /// By the id of the command's cgroup.
    workloads: Mutex<HashMap<u64, Workload>>,
    /// By `Host`, when a program here last changed something there.
    written: Mutex<LruCache<Vec<u8>, i64>>,
    /// Whether there is anything to guess or to count. A request costs nothing more while there is not.
    is_awake: AtomicBool,
    stopped: CancellationToken,
}

impl Prefetch {
    /// `cache` is the client's.
    pub fn new(cache: Arc<Cache>, agents: Option<Arc<Agents>>) -> Arc<Self> {
        let settings: Arc<RwLock<config::Prefetch>> = Arc::default();
        let guesser = || Arc::new(Guesser { cache: cache.clone(), settings: settings.clone(), tally: Arc::default() });
        let by_links = guesser();
        let by_profiles = guesser();
        let by_hand = guesser();
        let subscriptions = agents.map(Subscriptions::new);
        let (walks, workloads, is_awake, stopped) = Default::default();
        let prefetch = Arc::new(Self {
            settings,
            by_links,
            by_profiles,
            by_hand,
            walks,
            subscriptions,
            workloads,
            written: LruCache::new(MAX_WRITTEN).into(),
            is_awake,
            stopped,
        });
        cache.watch_with(Arc::downgrade(&prefetch) as Weak<Self>);
        prefetch
    }

    pub fn configure(&self, settings: &config::Prefetch) {
        self.settings.write().clone_from(settings);
        self.is_awake.fetch_or(settings.links, Relaxed);
        if !settings.links {
            self.drop_links();
        }
    }

    /// Ends all that is being fetched for links.
    pub fn drop_links(&self) {
        self.walks.clear();
        if let Some(subscriptions) = &self.subscriptions {
            subscriptions.clear();
        }
    }

    pub fn stop(&self) {
        self.stopped.cancel();
        self.drop_links();
    }

    fn guessers(&self) -> [&Guesser; 3] {
        [&self.by_links, &self.by_profiles, &self.by_hand]
    }

    /// For links, profiles, and `preload`.
    pub fn uses(&self) -> [Use; 3] {
        self.guessers().map(|guesser| guesser.tally.lock().totals)
    }

    /// Forgets what has expired, and the commands that have gone without a word.
    pub fn sweep(&self, is_running: impl Fn(u64) -> bool) {
        let mut workloads = self.workloads.lock();
        workloads.retain(|cgroup, _| is_running(*cgroup));
        for guesser in self.guessers().iter() {
            guesser.tally.lock().expire(Instant::now());
        }
        let is_counting = self.guessers().iter().any(|guesser| !guesser.tally.lock().is_empty());
        self.is_awake.store(is_counting || !workloads.is_empty() || self.settings.read().links, Relaxed);
    }

    pub fn begin_workload(&self, cgroup: u64, user: &str, profile: &str, router: Router) {
        let mut workloads = self.workloads.lock();
        workloads.insert(cgroup, Workload::begin(self.by_profiles.clone(), user, profile, router));
        self.is_awake.store(true, Relaxed);
    }

    pub async fn finish_workload(&self, cgroup: u64) {
        let workload = self.workloads.lock().remove(&cgroup);
        if let Some(workload) = workload {
            workload.finish(&self.by_profiles).await;
        }
    }

    /// Returns whether it came to the end of the URLs.
    pub async fn preload(
        &self,
        router: Router,
        options: Preload,
        urls: Vec<String>,
        progress: mpsc::Sender<Progress>,
    ) -> bool {
        let done =
            self.stopped.run_until_cancelled(preload::preload(&self.by_hand, router, options, urls, progress)).await;
        self.is_awake.store(true, Relaxed);
        done.is_some()
    }

    fn follows_links(&self) -> bool {
        self.settings.read().links && !self.stopped.is_cancelled() && self.by_links.left() > 0
    }
}

impl Watcher for Prefetch {
    fn is_watching(&self) -> bool {
        self.is_awake.load(Relaxed)
    }

    fn asked(self: Arc<Self>, route: &Route, request: &Request) -> Foresight {
        let (Asker::Program { cgroup, may_use_agents, .. }, Some(asked)) =
            (route.asker, Asked::of(&route.endpoint, request))
        else {
            return Foresight::default();
        };
        let name = asked.origin.name(&asked.target);
        let is_replayed = self.workloads.lock().get(&cgroup).is_some_and(|workload| workload.note_asked(name));
        let is_guessed = is_replayed
            || [&self.by_links, &self.by_profiles].iter().any(|guesser| guesser.tally.lock().is_unused(name));
        let subscriptions = self.subscriptions.as_ref().filter(|_| may_use_agents && self.follows_links());
        let subscription = subscriptions.and_then(|subscriptions| subscriptions.open(&asked.origin, &self.by_links));
        let arriving = subscription.and_then(|subscription| subscription.wait_for(&asked));
        let written = self.written.lock().peek(asked.origin.host.to_ascii_lowercase().as_bytes()).copied();
        Foresight { written: written.filter(|_| is_guessed || arriving.is_some()), arriving }
    }

    /// Without us, the program would get what is there after that.
    fn wrote(&self, host: &[u8]) {
        self.written.lock().put(host.to_ascii_lowercase(), unix_millis());
    }

    fn answered(self: Arc<Self>, seen: Seen<'_>) -> Option<Tap> {
        let (Asker::Program { user, cgroup, may_use_agents }, asked) =
            (seen.route.asker, Asked::of(&seen.route.endpoint, seen.request)?)
        else {
            return None;
        };
        let name = asked.origin.name(&asked.target);
        let kind = Kind::of(seen.response);
        let [was_linked, ..] = self.guessers().map(|guesser| seen.is_hit && guesser.tally.lock().mark_used(name));
        if seen.is_kept && !["cookie", "range"].iter().any(|field| seen.request.fields.has(field)) {
            self.workloads.lock().get(&cgroup).inspect(|workload| workload.note_used(&asked));
        }
        if !self.follows_links() {
            return None;
        }
        let subscriptions = self.subscriptions.as_ref().filter(|_| may_use_agents && kind != Some(Kind::Manifest));
        match subscriptions.and_then(|subscriptions| subscriptions.open(&asked.origin, &self.by_links)) {
            Some(subscription) if was_linked => {
                subscription.got(asked, kind.filter(|_| !seen.request.fields.has("cookie")))
            }
            // The agent has seen it pass.
            Some(_) if !seen.is_hit => {}
            _ if kind.is_some() => {
                let walk =
                    self.walks.get_or_begin((user, asked.origin.clone()), &self.by_links, &asked.origin, seen.route);
                return walk.read(&asked.target, &asked.accept, &seen);
            }
            _ => {}
        }
        None
    }
}
