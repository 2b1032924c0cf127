//! What this host has seen of a resource beside the responses that it stored: writes, and answers that passed by.
//!
//! It is kept in memory, and applies to peers' copies as well as to our own.

use std::num::NonZeroUsize;

use lru::LruCache;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::Cache;
use super::resource::{Endpoint, Resource};
use super::rules::{self, Summary};
use crate::message::{Request, Response};
use crate::store::{CacheKey, Description, Store, StoreError, unix_millis};

const MAX_KEYS: NonZeroUsize = NonZeroUsize::new(16_384).expect("not zero");
const MAX_ORIGINS: NonZeroUsize = NonZeroUsize::new(256).expect("not zero");
/// After so many 304s that needed a HEAD as well, an origin is asked with a HEAD alone.
const MAX_VAGUE_ANSWERS: u8 = 3;

/// Times are Unix milliseconds.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Observed {
    /// When a program here last changed the resource.
    pub written: Option<i64>,
    report: Option<Report>,
    /// The last attempt to confirm it found another version, so requests do not wait for each other's.
    pub is_volatile: bool,
    /// A peer's copy failed its digest, so the next request goes to the server.
    pub has_bad_copy: bool,
}

/// The last answer that a program here got, and that was not stored.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Report {
    received: i64,
    summary: Summary,
}

impl Observed {
    /// Whether a stored `response` may be from before a change that this host knows of.
    pub fn outdates(&self, description: &Description, response: &Response) -> bool {
        // A response that came after a write may have been made before it.
        let made = description.validated.saturating_sub_unsigned(description.initial_age);
        let contradicts = |report: Report| {
            report.received >= description.validated
                && report.summary.contradicts(&Summary::with_length(response, description.length))
        };
        self.written.is_some_and(|written| written >= made) || self.report.is_some_and(contradicts)
    }
}

pub struct Observations {
    resources: Mutex<LruCache<CacheKey, Observed>>,
    /// For each origin, how many 304s in a row have named no date.
    vague: Mutex<LruCache<String, u8>>,
}

impl Default for Observations {
    fn default() -> Self {
        Self { resources: LruCache::new(MAX_KEYS).into(), vague: LruCache::new(MAX_ORIGINS).into() }
    }
}

impl Observations {
    pub fn get(&self, key: &CacheKey) -> Observed {
        self.resources.lock().peek(key).copied().unwrap_or_default()
    }

    pub fn update(&self, key: CacheKey, change: impl FnOnce(&mut Observed)) {
        change(self.resources.lock().get_or_insert_mut(key, Observed::default));
    }

    /// The least recently changed come first.
    pub fn all(&self) -> Vec<(CacheKey, Observed)> {
        self.resources.lock().iter().rev().map(|(key, observed)| (*key, *observed)).collect()
    }

    pub fn is_vague(&self, resource: &Resource) -> bool {
        self.vague.lock().get(resource.origin()).is_some_and(|count| *count >= MAX_VAGUE_ANSWERS)
    }

    pub fn count_vague(&self, resource: &Resource) {
        let mut vague = self.vague.lock();
        let count = vague.get_or_insert_mut_ref(resource.origin(), || 0);
        *count = count.saturating_add(1);
    }

    pub fn clear_vague(&self, resource: &Resource) {
        self.vague.lock().pop(resource.origin());
    }
}

impl Cache {
    /// Learns from the response to a request that passed the cache by.
    pub(super) async fn observe(&self, request: &Request, response: &Response, server: &Endpoint) {
        let Some(host) = request.fields.one("host") else { return };
        match request.method() {
            b"GET" | b"HEAD" if !rules::has_credentials(request) => {
                self.report(self.resource(request, server).await.key, response);
            }
            b"GET" | b"HEAD" | b"OPTIONS" | b"TRACE" => {}
            _ if (200..400).contains(&response.status) => self.invalidate(host, request, response, server).await,
            _ => {}
        }
    }

    /// Notes an answer for `key` that is not stored. An earlier copy that differs from it is no longer fresh.
    pub(super) fn report(&self, key: CacheKey, response: &Response) {
        let summary = Summary::of(response);
        if summary.is_informative() {
            self.observations.update(key, |observed| {
                if !observed.report.is_some_and(|earlier| summary.adds_nothing_to(&earlier.summary)) {
                    observed.report = Some(Report { received: unix_millis(), summary });
                }
            });
            self.site.store.outdate_stamps(key);
        }
    }

    /// Ends the freshness of what a successful write may have changed (RFC 9111, section 4.4).
    async fn invalidate(&self, host: &[u8], request: &Request, response: &Response, server: &Endpoint) {
        self.watcher().inspect(|watcher| watcher.wrote(host));
        let fingerprint = self.fingerprint(host, server).await;
        let origin = [server.scheme().as_bytes(), b"://", host].concat();
        let named = response.fields.all("location").chain(response.fields.all("content-location"));
        let targets = named.map(|url| url.strip_prefix(&origin[..]).unwrap_or(url)).chain([request.target()]);
        // An address has its name's key only while our resolver gives it, so what it had before counts too.
        let resources = targets.flat_map(|target| {
            [fingerprint, None].map(|fingerprint| Resource::new(host, target, server, fingerprint, false))
        });
        let mut keys: Vec<CacheKey> = Vec::new();
        for resource in resources.collect::<Vec<Resource>>() {
            keys.push(resource.key);
            self.note_write(resource.key, move |description| resource.is_server_of(description)).await;
        }
        self.forward_writes(&keys).await;
    }

    /// Outdates every copy under `key`, and drops this host's that `is_affected` accepts.
    pub(super) async fn note_write(&self, key: CacheKey, is_affected: impl Fn(&Description) -> bool + Send + 'static) {
        self.observations.update(key, |observed| observed.written = Some(unix_millis()));
        self.site.store.outdate_stamps(key);
        if !self.site.store.lookup(key).await.is_empty() {
            let _ = self.site.store.off_thread(move |store| drop_copies(store, key, is_affected)).await;
        }
    }
}

/// What is pinned stays, and is stale until it is confirmed.
fn drop_copies(store: &Store, key: CacheKey, is_affected: impl Fn(&Description) -> bool) -> Result<(), StoreError> {
    let is_pinned = store.is_pinned(key)?;
    for object in store.objects(key)?.iter().filter(|object| is_affected(&object.description)) {
        match is_pinned {
            true => store.renew(key, rules::expired(&object.description).into())?,
            false => store.remove(key, Some(object.description.version))?,
        }
    }
    Ok(())
}
