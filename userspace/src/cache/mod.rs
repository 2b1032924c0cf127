//! The HTTP cache. It answers what it can from the site, and passes all else on as it came.
//!
//! It invents no response. A failure of the server is the same failure for the program.

mod delivery;
mod exchange;
mod feed;
pub mod http1;
mod known;
mod message;
mod names;
mod rules;
mod sides;

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::SetOnce;

use crate::store::{CacheKey, unix_millis};
use crate::swarm::Site;
use message::{Request, Response};
use names::{Names, Resource};

const REMEMBERED_WRITES: NonZeroUsize = NonZeroUsize::new(16_384).expect("not zero");

pub struct Cache {
    site: Arc<Site>,
    names: Arc<Names>,
    /// When a program here last changed a resource. A peer's copy from before then needs confirming.
    written: Mutex<LruCache<CacheKey, i64>>,
    /// How long a connection may idle, once the daemon is stopping.
    idle_limit: SetOnce<Duration>,
}

impl Cache {
    pub fn new(site: Arc<Site>) -> Self {
        Self {
            site,
            names: Names::new(),
            written: Mutex::new(LruCache::new(REMEMBERED_WRITES)),
            idle_limit: SetOnce::new(),
        }
    }

    pub fn wind_down(&self, idle: Duration) {
        let _ = self.idle_limit.set(idle);
    }

    async fn idle_too_long(&self) {
        tokio::time::sleep(*self.idle_limit.wait().await).await;
    }

    async fn resource(&self, request: &Request, server: SocketAddr) -> Resource {
        let host = request.fields.one("host").unwrap_or_default();
        Resource::new(host, request.target(), server, self.names.meaning(host, server.ip()).await)
    }

    /// Forgets what a successful write may have changed (RFC 9111, section 4.4).
    async fn invalidate(&self, request: &Request, response: &Response, server: SocketAddr) {
        let is_safe = [&b"GET"[..], b"HEAD", b"OPTIONS", b"TRACE"].contains(&request.method());
        let Some(host) = request.fields.one("host").filter(|_| !is_safe && (200..400).contains(&response.status))
        else {
            return;
        };
        let origin = [b"http://", host].concat();
        let named = response.fields.all("location").chain(response.fields.all("content-location"));
        let targets = named.map(|url| url.strip_prefix(&origin[..]).unwrap_or(url)).chain([request.target()]);
        let keys =
            targets.flat_map(|target| [Some(0), None].map(|meaning| Resource::new(host, target, server, meaning).key));
        for key in keys.collect::<Vec<CacheKey>>() {
            self.written.lock().put(key, unix_millis());
            if !self.site.store.lookup(key).await.is_empty() {
                let _ = self.site.store.off_thread(move |store| store.remove(key, None)).await;
            }
        }
    }
}
