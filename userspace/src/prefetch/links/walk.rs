//! Fetches what a [`Tree`] has queued: the shell around it.

use std::hash::Hash;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use super::tree::{News, Tree};
use super::{Found, Kind, Link, scan};
use crate::cache::http1::Fetcher;
use crate::cache::{Route, Seen, Tap};
use crate::prefetch::fetching::LOOK_AGAIN;
use crate::prefetch::origin::{ANYTHING, Origin};

/// The most that is fetched for a link of a page.
pub const MAX_ASSET_LEN: u64 = 2 << 20;
const CONNECTIONS: usize = 8;
/// Its connections outlast a pause this long. A server may have few to spare.
const CONNECTED_FOR: Duration = Duration::from_millis(500);
/// A tree that nobody has visited for this long is dropped.
const LASTS: Duration = Duration::from_secs(60);
const MAX_ORIGINS: NonZeroUsize = NonZeroUsize::new(32).expect("not zero");

/// One object to bring.
pub struct Parcel<'a> {
    pub origin: &'a Arc<Origin>,
    pub link: &'a Link,
    pub accept: &'a str,
    pub found: Found,
    /// Whether a program waits for it by now.
    pub is_wanted: &'a (dyn Fn() -> bool + Sync),
}

pub enum Brought {
    /// With how many bytes it took.
    Yes(u64),
    No,
    /// Real traffic has begun meanwhile.
    Later,
}

/// Brings the objects of a walk to the cache that wants them.
pub trait Courier: Send + Sync + 'static {
    /// How many hops from the root to go.
    fn depth(&self) -> usize;

    /// Whether to hold back all that no program waits for.
    fn must_yield(&self) -> bool;

    fn has_budget(&self) -> bool;

    /// Says which objects are on their way, and which no longer are.
    fn tell(&self, origin: &Arc<Origin>, promised: Vec<String>, withdrawn: Vec<String>);

    fn bring(&self, fetcher: &mut Fetcher, parcel: Parcel<'_>) -> impl Future<Output = Brought> + Send;
}

pub struct Walk<C> {
    courier: Arc<C>,
    origin: Arc<Origin>,
    /// With what the program accepts for a page.
    tree: Mutex<(Tree, String)>,
    changed: Notify,
}

/// The walks of one client, by origin.
pub struct Walks<K, C>(Mutex<LruCache<K, Running<C>>>);

type Running<C> = (Arc<Walk<C>>, AbortOnDropHandle<()>);

impl<K: Hash + Eq, C: Courier> Default for Walks<K, C> {
    fn default() -> Self {
        Self(LruCache::new(MAX_ORIGINS).into())
    }
}

impl<K: Hash + Eq, C: Courier> Walks<K, C> {
    pub fn get(&self, key: &K) -> Option<Arc<Walk<C>>> {
        self.0.lock().get(key).filter(|(_, task)| !task.is_finished()).map(|(walk, _)| walk.clone())
    }

    pub fn get_or_begin(&self, key: K, courier: &Arc<C>, origin: &Origin, route: &Route) -> Arc<Walk<C>> {
        let mut walks = self.0.lock();
        if let Some((walk, _)) = walks.get(&key).filter(|(_, task)| !task.is_finished()) {
            return walk.clone();
        }
        let courier = courier.clone();
        let origin = origin.clone().into();
        let walk =
            Arc::new(Walk { courier, origin, tree: (Tree::default(), ANYTHING.into()).into(), changed: Notify::new() });
        walks.put(key, (walk.clone(), AbortOnDropHandle::new(tokio::spawn(walk.clone().run(route.clone())))));
        walk
    }

    pub fn clear(&self) {
        self.0.lock().clear();
    }
}

impl<C: Courier> Walk<C> {
    fn change(&self, changing: impl FnOnce(&mut Tree)) {
        let (tree, _) = &mut *self.tree.lock();
        changing(tree);
        let News { promised, withdrawn } = tree.settle(self.courier.depth());
        self.courier.tell(&self.origin, promised, withdrawn);
        self.changed.notify_one();
    }

    /// As [`Tree::visit`].
    pub fn visit(&self, target: &str, accept: &str, kind: Option<Kind>, is_read: bool) {
        if kind == Some(Kind::Page) {
            accept.clone_into(&mut self.tree.lock().1);
        }
        if kind.is_some() || is_read && self.tree.lock().0.has_queued() {
            self.change(|tree| tree.visit(target, kind, is_read));
        }
    }

    /// Notes a response that a program is being given, and reads its links if it has any.
    pub fn read(self: &Arc<Self>, target: &str, accept: &str, seen: &Seen<'_>) -> Option<Tap> {
        self.visit(target, accept, Kind::of(seen.response), true);
        // The pages that it links to may be others for one who is logged in.
        scan(seen.response, self.origin.url(target)?, !seen.request.fields.has("cookie"), self.found_in(target))
    }

    pub fn want(&self, target: &str) {
        self.tree.lock().0.want(target);
        self.changed.notify_one();
    }

    fn found_in(self: &Arc<Self>, document: &str) -> Found {
        let walk = self.clone();
        let document = document.to_owned();
        Box::new(move |links| walk.change(|tree| tree.add_links(&document, links)))
    }

    async fn run(self: Arc<Self>, route: Route) {
        let mut idle = Vec::<Fetcher>::new();
        let mut running = FuturesUnordered::new();
        loop {
            let is_held_back = {
                let (tree, accept) = &mut *self.tree.lock();
                if !tree.has_budget() || !self.courier.has_budget() {
                    self.courier.tell(&self.origin, Vec::new(), tree.give_up());
                }
                let must_yield = self.courier.must_yield();
                // What a program waits for does not wait for a connection.
                while running.len() < 2 * CONNECTIONS
                    && let Some(link) = tree.next(must_yield || running.len() >= CONNECTIONS)
                {
                    let fetcher = idle.pop().unwrap_or_else(|| Fetcher::new(route.clone()));
                    let accept = if link.kind.is_html() { accept.clone() } else { ANYTHING.into() };
                    running.push(Box::pin(self.clone().fetch(fetcher, link, accept)));
                }
                must_yield && tree.has_queued()
            };
            tokio::select! {
                Some(fetcher) = running.next() => idle.push(fetcher),
                () = self.changed.notified() => {}
                () = sleep(LOOK_AGAIN), if is_held_back => idle.clear(),
                () = sleep(CONNECTED_FOR), if !idle.is_empty() => idle.clear(),
                () = sleep(LASTS), if running.is_empty() => return self.tree.lock().0 = Tree::default(),
            }
        }
    }

    async fn fetch(self: Arc<Self>, mut fetcher: Fetcher, link: Link, accept: String) -> Fetcher {
        let found = self.found_in(&link.target);
        let is_wanted = &|| self.tree.lock().0.is_wanted(&link.target);
        let parcel = Parcel { origin: &self.origin, link: &link, accept: &accept, found, is_wanted };
        let bytes = match self.courier.bring(&mut fetcher, parcel).await {
            Brought::Yes(bytes) => bytes,
            Brought::No => 0,
            Brought::Later => {
                self.tree.lock().0.put_back(link);
                return fetcher;
            }
        };
        let was_promised = self.tree.lock().0.finish(&link, bytes);
        if was_promised {
            self.courier.tell(&self.origin, Vec::new(), vec![link.target]);
        }
        fetcher
    }
}
