//! Fetches one object ahead: within a size, out of the way of real traffic, and counted.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};
use parking_lot::Mutex;

use super::links::{Found, Kind, scan};
use super::origin::{Name, Origin};
use super::tally::Tally;
use crate::cache::http1::{Fetcher, Head, Intake, NotKept};
use crate::cache::{Cache, Tap};
use crate::metrics::{Counter, Pulse};
use crate::store::{CacheKey, Event};

pub const LOOK_AGAIN: Duration = Duration::from_millis(20);
/// A server gives up on a reader that stands still for long.
const GIVE_WAY_FOR: Duration = Duration::from_secs(10);

/// Waits while a real transfer is under way, but not for ever.
pub async fn give_way(real: &Pulse) {
    let began = Instant::now();
    while real.is_busy(Instant::now()) && began.elapsed() < GIVE_WAY_FOR {
        tokio::time::sleep(LOOK_AGAIN).await;
    }
}

/// What to fetch, and how.
pub struct Order<'a> {
    pub origin: &'a Origin,
    pub target: &'a str,
    pub accept: &'a str,
    pub longest: u64,
    /// A link to a page often leads to a download, which is then left alone.
    pub must_be_page: bool,
    /// Told of its links, if it is a document.
    pub found: Option<Found>,
    pub to: To<'a>,
}

pub enum To<'a> {
    /// This host's store. The pulse is that of the real traffic, and the counter gets each byte too.
    Store(&'a Mutex<Tally>, &'a Pulse, Option<&'a Counter>),
    /// Another host, which is sent the body.
    Client,
}

pub struct Taken {
    pub key: CacheKey,
    pub head: Head,
    /// How much was fetched, and for a client those bytes.
    pub fetched: u64,
    pub body: Bytes,
}

struct Taking<'a> {
    order: Order<'a>,
    name: Name,
    head: Option<Head>,
    tap: Option<Tap>,
    is_new: bool,
    fetched: u64,
    body: BytesMut,
}

impl Intake for Taking<'_> {
    fn begin(&mut self, head: Head) -> bool {
        let order = &mut self.order;
        self.is_new = !head.was_here || matches!(order.to, To::Client);
        let is_page = Kind::of(&head.response) == Some(Kind::Page) || head.response.status != 200;
        if order.must_be_page && !is_page || self.is_new && head.length.is_some_and(|length| length > order.longest) {
            return false;
        }
        self.tap = order
            .found
            .take()
            .zip(order.origin.url(order.target))
            .and_then(|(found, url)| scan(&head.response, url, found));
        if let (To::Store(tally, ..), true) = (&order.to, self.is_new) {
            tally.lock().begin(self.name, Instant::now());
        }
        self.head = Some(head);
        self.is_new || self.tap.is_some()
    }

    async fn data(&mut self, bytes: Bytes) -> bool {
        self.tap.take_if(|tap| tap.write_all(&bytes).is_err());
        if !self.is_new {
            return self.tap.is_some();
        }
        let len = bytes.len() as u64;
        self.fetched += len;
        match self.order.to {
            To::Store(tally, real, counter) => {
                tally.lock().add(self.name, len);
                counter.inspect(|counter| counter.add(len));
                give_way(real).await;
            }
            To::Client => self.body.extend_from_slice(&bytes),
        }
        self.fetched <= self.order.longest
    }
}

pub async fn take(cache: &Cache, fetcher: &mut Fetcher, order: Order<'_>) -> Result<Taken, NotKept> {
    let request = order.origin.request(order.target, order.accept).ok_or(NotKept::Unfit("target", None))?;
    let name = order.origin.name(order.target);
    let mut taking = Taking { order, name, head: None, tap: None, is_new: false, fetched: 0, body: BytesMut::new() };
    let (key, outcome) = fetcher.fetch(cache, &request, &mut taking).await;
    match (taking.head, outcome) {
        (Some(head), outcome) if outcome.is_ok() || !taking.is_new => {
            Ok(Taken { key, head, fetched: taking.fetched, body: taking.body.freeze() })
        }
        (_, outcome) => Err(outcome.err().unwrap_or(NotKept::Failed)),
    }
}

/// Puts an object first in line for eviction once it is stored, unless it has been used by then.
pub fn mark_unused(cache: &Cache, tally: &Arc<Mutex<Tally>>, key: CacheKey, name: Name) {
    let (site, tally) = (cache.site.clone(), tally.clone());
    cache.site.spawn_storing(async move {
        if site.stored(key).await && tally.lock().is_unused(name) {
            site.store.mark(key, Event::Preloaded);
        }
    });
}
