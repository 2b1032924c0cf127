//! The HTTP cache. It answers what it can from the site, and passes all else on as it came.
//!
//! It invents no response. A failure of the server is the same failure for the program.

mod authorized;
mod delivery;
mod exchange;
mod feed;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzz;
pub mod http1;
pub mod http2;
mod known;
mod names;
mod repeats;
mod resource;
mod rules;
mod sides;
mod watch;

use std::num::NonZeroUsize;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use lru::LruCache;
use parking_lot::{Mutex, RwLock};
use tokio::sync::SetOnce;

use crate::activity::Sharing;
use crate::config::Hosts;
use crate::message::{Request, Response};
use crate::store::{CacheKey, Version, unix_millis};
use crate::swarm::Site;
use names::Names;
pub use names::dns_name;
use repeats::Repeats;
pub use resource::Endpoint;
use resource::Resource;
use sides::CacheStatus;
pub use sides::Dial;
pub use watch::{Asker, Foresight, Route, Seen, Tap, Watcher, pour};

const REMEMBERED_WRITES: NonZeroUsize = NonZeroUsize::new(16_384).expect("not zero");

pub struct Cache {
    /// As in `Cache-Status`.
    name: &'static str,
    pub site: Arc<Site>,
    names: Arc<Names>,
    repeats: Repeats,
    share_authorized: RwLock<Hosts>,
    /// When a program here last changed a resource. A peer's copy from before then needs confirming.
    written: Mutex<LruCache<CacheKey, i64>>,
    /// How long a connection may idle, once the daemon is stopping.
    idle_limit: SetOnce<Duration>,
    watcher: OnceLock<Weak<dyn Watcher>>,
}

impl Cache {
    pub fn new(name: &'static str, site: Arc<Site>) -> Self {
        Self {
            name,
            site,
            names: Names::new(),
            repeats: Repeats::default(),
            share_authorized: RwLock::default(),
            written: Mutex::new(LruCache::new(REMEMBERED_WRITES)),
            idle_limit: SetOnce::new(),
            watcher: OnceLock::new(),
        }
    }

    pub fn share_authorized(&self, hosts: &Hosts) {
        self.share_authorized.write().clone_from(hosts);
    }

    fn status(&self) -> CacheStatus {
        CacheStatus { by: self.name, ..CacheStatus::default() }
    }

    fn sharing(&self, resource: &Resource) -> Sharing {
        match self.site.shares() {
            _ if resource.is_restricted => Sharing::Permitted,
            None => Sharing::Alone,
            Some(false) => Sharing::Off,
            Some(true) if resource.is_by_address => Sharing::Address,
            Some(true) => Sharing::Site,
        }
    }

    /// Why the cache must stay out of `request`, if it must.
    fn bypass(&self, request: &Request) -> Option<&'static str> {
        let name = || request.fields.one("host").and_then(dns_name);
        rules::bypass(request, || name().is_some_and(|name| self.share_authorized.read().contains(&name)))
    }

    pub fn wind_down(&self, idle: Duration) {
        let _ = self.idle_limit.set(idle);
    }

    async fn idle_too_long(&self) {
        tokio::time::sleep(*self.idle_limit.wait().await).await;
    }

    async fn resource(&self, request: &Request, server: &Endpoint) -> Resource {
        let host = request.fields.one("host").unwrap_or_default();
        let meaning =
            if server.certified.is_some() { None } else { self.names.meaning(host, server.address.ip()).await };
        Resource::new(host, request.target(), server, meaning, rules::has_credentials(request))
    }

    /// Removes one version under `key` from the store, or with `None` all of them.
    async fn forget(&self, key: CacheKey, version: Option<Version>) {
        let _ = self.site.store.off_thread(move |store| store.remove(key, version)).await;
    }

    /// Forgets what a successful write may have changed (RFC 9111, section 4.4).
    async fn invalidate(&self, request: &Request, response: &Response, server: &Endpoint) {
        let is_safe = [&b"GET"[..], b"HEAD", b"OPTIONS", b"TRACE"].contains(&request.method());
        let Some(host) = request.fields.one("host").filter(|_| !is_safe && (200..400).contains(&response.status))
        else {
            return;
        };
        self.watcher().inspect(|watcher| watcher.wrote(host));
        let origin = [server.scheme().as_bytes(), b"://", host].concat();
        let named = response.fields.all("location").chain(response.fields.all("content-location"));
        let targets = named.map(|url| url.strip_prefix(&origin[..]).unwrap_or(url)).chain([request.target()]);
        let keys = targets
            .flat_map(|target| [Some(0), None].map(|meaning| Resource::new(host, target, server, meaning, false).key));
        for key in keys.collect::<Vec<CacheKey>>() {
            self.written.lock().put(key, unix_millis());
            if !self.site.store.lookup(key).await.is_empty() {
                self.forget(key, None).await;
            }
        }
    }
}
