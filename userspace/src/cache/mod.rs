//! The HTTP cache. It answers what it can from the site, and passes all else on as it came.
//!
//! It invents no response. A failure of the server is the same failure for the program.

mod authorized;
mod coalescing;
mod confirming;
mod delivery;
mod exchange;
mod feed;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzz;
mod handover;
pub mod http1;
pub mod http2;
mod known;
mod lookup;
mod microcache;
mod names;
mod observations;
mod resource;
mod rules;
mod server_rates;
mod sides;
mod watch;

use std::net::IpAddr;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use parking_lot::RwLock;
use tokio::sync::{SetOnce, mpsc};

use crate::activity::{NoCacheReason, Sharing};
use crate::config;
use crate::message::Request;
use crate::store::{CacheKey, Version};
use crate::swarm::Site;
pub use handover::ForwardedWrite;
use microcache::Microcache;
use names::Names;
pub use names::dns_name;
use observations::Observations;
pub use observations::Observed;
pub use resource::Endpoint;
use resource::Resource;
use rules::Freshness;
use server_rates::ServerRates;
use sides::CacheStatus;
pub use sides::Dial;
pub use watch::{Asker, Foresight, Route, Seen, Tap, Watcher, pour};

/// Most servers close an idle connection long before this.
const KEPT_IDLE_TIMEOUT: Duration = Duration::from_secs(600);

pub struct Cache {
    /// As in `Cache-Status`.
    name: &'static str,
    pub site: Arc<Site>,
    names: Arc<Names>,
    microcache: Microcache,
    settings: RwLock<config::Cache>,
    observations: Observations,
    server_rates: Arc<ServerRates>,
    /// How long a connection may idle, once the daemon is stopping.
    idle_limit: SetOnce<Duration>,
    /// Whether idle HTTP/1 connections stay open all the same, since nothing waits for this daemon to end.
    keeps_idle: tokio::sync::watch::Sender<bool>,
    watcher: OnceLock<Weak<dyn Watcher>>,
    /// Set once a new daemon has asked to take over.
    successor: OnceLock<mpsc::Sender<ForwardedWrite>>,
}

impl Cache {
    pub fn new(name: &'static str, site: Arc<Site>) -> Self {
        Self {
            name,
            site,
            names: Names::new(),
            microcache: Microcache::default(),
            settings: RwLock::default(),
            observations: Observations::default(),
            server_rates: Arc::default(),
            idle_limit: SetOnce::new(),
            keeps_idle: Default::default(),
            watcher: OnceLock::new(),
            successor: OnceLock::new(),
        }
    }

    pub fn configure(&self, settings: &config::Cache) {
        self.settings.write().clone_from(settings);
    }

    fn freshness(&self) -> Freshness {
        Freshness { max_guess: self.settings.read().guess_lifetime.0 }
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
    fn bypass(&self, request: &Request) -> Option<NoCacheReason> {
        let name = || request.fields.one("host").and_then(dns_name);
        rules::bypass(request, || name().is_some_and(|name| self.settings.read().share_authorized.contains(&name)))
            .or(self.has_handed_over().then_some(NoCacheReason::Handover))
    }

    pub fn wind_down(&self, idle: Duration) {
        let _ = self.idle_limit.set(idle);
    }

    fn is_winding_down(&self) -> bool {
        self.idle_limit.initialized()
    }

    async fn idle_too_long(&self) {
        tokio::time::sleep(*self.idle_limit.wait().await).await;
    }

    pub fn keep_idle_connections(&self, keeps: bool) {
        self.keeps_idle.send_replace(keeps);
    }

    /// HTTP/1 cannot warn of a close between requests, and not every program asks again after one.
    async fn idle_too_long_in_http1(&self) {
        self.idle_too_long().await;
        let mut keeps_idle = self.keeps_idle.subscribe();
        let _ = tokio::time::timeout(KEPT_IDLE_TIMEOUT, keeps_idle.wait_for(|keeps| !keeps)).await;
    }

    /// Begins to look up the name of a TLS connection, so that its first request need not wait for that.
    pub fn resolve_ahead(&self, name: &str, address: IpAddr) {
        if let Some(name) = dns_name(name.as_bytes()) {
            self.names.resolve(&name, address);
        }
    }

    /// The fingerprint of the addresses of the server's name, if our resolver gives the server's address for it.
    async fn fingerprint(&self, host: &[u8], server: &Endpoint) -> Option<u64> {
        self.names.fingerprint(server.certified.as_deref().map_or(host, str::as_bytes), server.address.ip()).await
    }

    async fn resource(&self, request: &Request, server: &Endpoint) -> Resource {
        let host = request.fields.one("host").unwrap_or_default();
        let fingerprint = self.fingerprint(host, server).await;
        Resource::new(host, request.target(), server, fingerprint, rules::has_credentials(request))
    }

    /// Removes one version under `key` from the store, or with `None` all of them.
    async fn forget(&self, key: CacheKey, version: Option<Version>) {
        let _ = self.site.store.off_thread(move |store| store.remove(key, version)).await;
    }
}
