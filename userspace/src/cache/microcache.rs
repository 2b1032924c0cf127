//! Small hits that have just been worked out, ready for a request with the very same head.
//!
//! One lasts until its `Age` would change, which is a second at most, or until anything happens to its key.

use std::num::NonZeroUsize;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use lru::LruCache;
use parking_lot::Mutex;

use super::known::Known;
use super::rules::{self, Freshness, Plan};
use super::sides::{CacheStatus, Opening, age_field};
use super::{Cache, Endpoint};
use crate::activity::Trace;
use crate::message::{Request, Response};
use crate::metrics::Source;
use crate::store::{Stamp, unix_millis};

const MOST: NonZeroUsize = NonZeroUsize::new(512).expect("not zero");
const MAX_HEADS_LEN: usize = 8192;

pub struct HotResponse {
    server: Endpoint,
    stamp: Stamp,
    until: Instant,
    response: Response,
    age: u64,
    pub status: CacheStatus,
    pub body: Bytes,
    /// As HTTP/1 writes it.
    pub head: OnceLock<Vec<u8>>,
}

/// By the head of the request.
pub struct Microcache(Mutex<LruCache<Bytes, Arc<HotResponse>>>);

impl Default for Microcache {
    fn default() -> Self {
        Self(LruCache::new(MOST).into())
    }
}

impl Microcache {
    /// Notes that `known`, with this `body`, is a hit for `request`. `stamp` is from before the site was surveyed.
    pub fn add(
        &self,
        (request, server): (&Request, &Endpoint),
        stamp: Stamp,
        known: &Known,
        body: Bytes,
        status: CacheStatus,
        freshness: Freshness,
    ) {
        let response = &known.response;
        let age = rules::age(&known.description, unix_millis());
        let left = 999 - age % 1000;
        let is_plain = known.plan == Plan::Whole && response.status == 200 && !rules::is_prefetch(request);
        let is_short = request.fields.raw().len() + response.fields.raw().len() <= MAX_HEADS_LEN;
        if is_plain && is_short && freshness.is_fresh(request, response, age.saturating_add(left)) {
            let status = CacheStatus { ttl: Some(freshness.ttl(request, response, age)), ..status };
            let until = Instant::now() + Duration::from_millis(left);
            let hot = HotResponse {
                server: server.clone(),
                stamp,
                until,
                response: response.clone(),
                age,
                status,
                body,
                head: OnceLock::new(),
            };
            let _replaced = self.0.lock().push(request.fields.raw().clone(), hot.into());
        }
    }
}

impl HotResponse {
    pub fn opening(&self) -> Opening<'_> {
        let extra = vec![age_field(self.age)];
        Opening::Stored { response: &self.response, status: None, extra, length: Some(self.body.len() as u64) }
    }

    pub fn record(&self, trace: &Trace, is_sent: bool) {
        trace.answered(self.response.status, &self.status);
        if is_sent {
            trace.meter.add(Source::Local, self.body.len() as u64);
            trace.finish();
        }
    }
}

impl Cache {
    /// Lets go of the bodies of those that have run out.
    pub fn release_expired(&self) {
        let mut microcache = self.microcache.0.lock();
        let now = Instant::now();
        while microcache.peek_lru().is_some_and(|(_, hot)| hot.until <= now) {
            microcache.pop_lru();
        }
    }

    /// There is none while a watcher must see each request.
    pub(super) fn hot_response(&self, request: &Request, server: &Endpoint) -> Option<Arc<HotResponse>> {
        let hot = self.microcache.0.lock().get(request.fields.raw())?.clone();
        let holds = hot.server == *server && self.site.store.is_current(hot.stamp) && Instant::now() < hot.until;
        (holds && self.watcher().is_none() && !self.has_handed_over()).then_some(hot)
    }
}
