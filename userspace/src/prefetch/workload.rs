//! A command under `run --profile`: fetches what its earlier runs did, and records what this one does.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

use super::Guesser;
use super::fetching::{Order, Purpose, To, give_way, mark_unused};
use super::origin::{Asked, Name, Origin};
use super::pool::{Pool, Router};
use super::profile::{MAX_ENTRIES, Profile, Wish};
use crate::cache::dns_name;
use crate::store::CacheKey;

const AT_ONCE: usize = 32;
/// With the budget spent, this is how often it is looked at again.
const BUDGET_EVERY: Duration = Duration::from_millis(200);

#[derive(Default)]
struct Record {
    asked: HashSet<Name>,
    /// Those that we have begun to fetch.
    begun: HashSet<Name>,
    used: Vec<Wish>,
}

pub struct Workload {
    key: CacheKey,
    record: Arc<Mutex<Record>>,
    replay: AbortOnDropHandle<()>,
}

impl Workload {
    /// A profile belongs to the user of this name, on every host of the site.
    pub fn begin(guesser: Arc<Guesser>, user: &str, profile: &str, router: Router) -> Self {
        let key = CacheKey(blake3::derive_key("nearwire 1 profile", format!("{user}\0{profile}").as_bytes()));
        let record = Arc::default();
        let replay = AbortOnDropHandle::new(tokio::spawn(replay(guesser, key, Arc::clone(&record), router)));
        Self { key, record, replay }
    }

    /// Returns whether it has been fetched ahead, or is being.
    pub fn note_asked(&self, name: Name) -> bool {
        let mut record = self.record.lock();
        if record.asked.len() < 4 * MAX_ENTRIES {
            record.asked.insert(name);
        }
        record.begun.contains(&name)
    }

    pub fn note_used(&self, asked: &Asked) {
        let mut record = self.record.lock();
        if record.used.len() < 4 * MAX_ENTRIES {
            record.used.extend(Wish::of(asked));
        }
    }

    /// Cancels what is outstanding, and updates the profile.
    pub async fn finish(self, guesser: &Guesser) {
        drop(self.replay);
        let site = &guesser.cache.site;
        let used = std::mem::take(&mut self.record.lock().used);
        // Another run may have ended meanwhile.
        let (generation, note) = site.note(self.key).await;
        if let Some(profile) = Profile::read(&note) {
            site.put_note(self.key, generation + 1, profile.after(used).write().into()).await;
        }
    }
}

async fn replay(guesser: Arc<Guesser>, key: CacheKey, record: Arc<Mutex<Record>>, router: Router) {
    let pool = Pool::new(guesser.cache.clone(), router);
    let profile = Profile::read(&guesser.cache.site.note(key).await.1);
    let mut wishes = profile.unwrap_or_default().wishes().cloned().collect::<Vec<Wish>>().into_iter();
    let mut running = FuturesUnordered::new();
    loop {
        while running.len() < AT_ONCE
            && let Some(wish) = wishes.next()
        {
            running.push(Box::pin(fetch(&guesser, &pool, &record, wish)));
        }
        if running.next().await.is_none() {
            return;
        }
    }
}

async fn fetch(guesser: &Guesser, pool: &Pool, record: &Mutex<Record>, Wish { origin, target, accept }: Wish) {
    let name = origin.name(&target);
    let mut origin = Origin::clone(&origin);
    give_way(guesser.real()).await;
    while guesser.left() == 0 && !record.lock().asked.contains(&name) {
        tokio::time::sleep(BUDGET_EVERY).await;
    }
    if record.lock().asked.contains(&name) {
        return;
    }
    record.lock().begun.insert(name);
    if let Some(host) = origin.certified.clone().or_else(|| dns_name(origin.host.as_bytes())) {
        let addresses = pool.resolve(&host, origin.server.port()).await;
        if !addresses.contains(&origin.server) {
            origin.server = addresses.first().copied().unwrap_or(origin.server);
        }
    }
    let longest = u64::MAX;
    let to = To::Store(guesser.account());
    let order = Order { origin: &origin, target: &target, accept: &accept, longest, purpose: Purpose::Named, to };
    if let Ok(taken) = pool.fetch(order).await {
        mark_unused(&guesser.cache, &guesser.tally, taken.key, name);
    }
}
