//! Fetches one object ahead: within a size, out of the way of real traffic, and counted.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};
use parking_lot::Mutex;

use super::links::{Found, Kind, scan};
use super::origin::{Name, Origin};
use super::tally::Tally;
use crate::cache::http1::{Fetcher, Head, Intake, NotKept};
use crate::cache::{Cache, Tap, pour};
use crate::message::Response;
use crate::metrics::Pulse;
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
    pub purpose: Purpose,
    pub to: To<'a>,
}

/// With what is told of a document's links, where those are followed.
pub enum Purpose {
    Named,
    /// One to a page often leads to a download, which is then left alone.
    Link(Kind, Found),
    /// A page is read even if it may not be cached.
    Crawled(Found),
}

pub enum To<'a> {
    /// This host's store.
    Store(Account<'a>),
    /// Another host, which is sent the body.
    Client,
}

pub struct Account<'a> {
    pub tally: &'a Mutex<Tally>,
    pub budget: u64,
    /// A tally that only counts.
    pub also: Option<&'a Mutex<Tally>>,
    /// That of the real traffic.
    pub real: &'a Pulse,
}

impl Account<'_> {
    fn count(&self, counting: impl Fn(&mut Tally)) {
        for tally in [self.tally].into_iter().chain(self.also) {
            counting(&mut tally.lock());
        }
    }
}

pub struct Fetched {
    pub key: CacheKey,
    pub head: Head,
    /// How much was fetched, and for a client those bytes.
    pub fetched: u64,
    pub body: Bytes,
}

struct Fetching<'a> {
    order: Order<'a>,
    name: Name,
    head: Option<Head>,
    tap: Option<Tap>,
    is_new: bool,
    fetched: u64,
    /// What it has set aside of the budget, and not fetched yet.
    reserved: u64,
    body: BytesMut,
}

impl Fetching<'_> {
    /// Makes sure that `bytes` more are within the limits.
    fn allows(&mut self, bytes: u64) -> bool {
        let more = bytes.saturating_sub(self.reserved);
        let fits = bytes <= self.order.longest - self.fetched
            && !matches!(&self.order.to, To::Store(account) if !account.tally.lock().reserve(more, account.budget));
        self.reserved += if fits { more } else { 0 };
        fits
    }

    fn scan(&mut self, response: &Response) -> Option<Tap> {
        let (Purpose::Link(_, found) | Purpose::Crawled(found)) =
            std::mem::replace(&mut self.order.purpose, Purpose::Named)
        else {
            return None;
        };
        scan(response, self.order.origin.url(self.order.target)?, true, found)
    }
}

impl Drop for Fetching<'_> {
    fn drop(&mut self) {
        if let To::Store(account) = &self.order.to {
            account.tally.lock().release(self.reserved);
        }
    }
}

impl Intake for Fetching<'_> {
    fn begin(&mut self, head: Head) -> bool {
        self.is_new = !head.was_here || matches!(self.order.to, To::Client);
        let is_page = Kind::of(&head.response) == Some(Kind::Page) || head.response.status != 200;
        let is_download = !is_page && matches!(self.order.purpose, Purpose::Link(kind, _) if kind.is_html());
        if is_download || self.is_new && !self.allows(head.length.unwrap_or(0)) {
            return false;
        }
        if let (To::Store(account), true) = (&self.order.to, self.is_new) {
            account.count(|tally| tally.begin(self.name, Instant::now()));
        }
        self.tap = self.scan(&head.response);
        self.head = Some(head);
        self.is_new || self.tap.is_some()
    }

    async fn data(&mut self, bytes: Bytes) -> bool {
        pour(&mut self.tap, &bytes);
        let len = bytes.len() as u64;
        if !self.is_new || !self.allows(len) {
            return !self.is_new && self.tap.is_some();
        }
        self.fetched += len;
        self.reserved -= len;
        match &self.order.to {
            To::Store(account) => {
                account.count(|tally| tally.add(self.name, len));
                account.tally.lock().release(len);
                give_way(account.real).await;
            }
            To::Client => self.body.extend_from_slice(&bytes),
        }
        true
    }

    fn tap_unfit(&mut self, response: &Response) -> Option<Tap> {
        matches!(self.order.purpose, Purpose::Crawled(_)).then(|| self.scan(response))?
    }
}

pub async fn take(cache: &Cache, fetcher: &mut Fetcher, order: Order<'_>) -> Result<Fetched, NotKept> {
    let origin = order.origin;
    let is_link = matches!(order.purpose, Purpose::Link(..));
    let request = origin.request(order.target, order.accept, is_link).ok_or(NotKept::Unfit("target", None))?;
    if is_link && cache.is_known_unfit(&origin.endpoint(), &request).await {
        return Err(NotKept::Unfit("as before", None));
    }
    let name = origin.name(order.target);
    let body = BytesMut::new();
    let mut fetching = Fetching { order, name, head: None, tap: None, is_new: false, fetched: 0, reserved: 0, body };
    let (key, outcome) = fetcher.fetch(cache, &request, &mut fetching).await;
    match (fetching.head.take(), outcome) {
        (Some(head), outcome) if outcome.is_ok() || !fetching.is_new => {
            Ok(Fetched { key, head, fetched: fetching.fetched, body: fetching.body.split().freeze() })
        }
        (_, outcome) => Err(outcome.err().unwrap_or(NotKept::Failed)),
    }
}

/// Puts an object first in line for eviction once it is stored, unless it has been used by then.
pub fn mark_unused(cache: &Cache, tally: &Arc<Mutex<Tally>>, key: CacheKey, name: Name) {
    let site = cache.site.clone();
    let tally = tally.clone();
    cache.site.spawn_storing(async move {
        if site.stored(key).await && tally.lock().is_unused(name) {
            site.store.mark(key, Event::Preloaded);
        }
    });
}
