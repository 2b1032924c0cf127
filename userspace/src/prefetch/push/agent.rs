//! An agent's side: reads the documents that it passes, keeps a tree for each client, and pushes what that queues.

use std::num::NonZeroUsize;
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use bytes::Bytes;
use lru::LruCache;
use parking_lot::{Mutex, RwLock};
use tokio::sync::{Semaphore, mpsc};
use tokio_util::sync::CancellationToken;

use super::{IDLE_AFTER, MAX_PUSHED_LEN, MAX_QUEUED, Notice, Queued, Reader, write};
use crate::cache::http1::Fetcher;
use crate::cache::{Asker, Cache, Endpoint, Route, Seen, Tap, Watcher};
use crate::config;
use crate::fleet::NodeId;
use crate::metrics::Pulse;
use crate::prefetch::fetching::{Fetched, Order, Purpose, To, take};
use crate::prefetch::links::{Brought, Courier, Kind, Parcel, Walks};
use crate::prefetch::origin::{Asked, Origin};
use crate::prefetch::tally::Tally;
use crate::stream::Stream;

const MAX_CLIENTS: NonZeroUsize = NonZeroUsize::new(1024).expect("not zero");
/// A client opens its stream as it sends a request, so the page may get here first, but not by more than this.
const OPEN_TIMEOUT: Duration = Duration::from_secs(2);

/// What is on its way to one client.
struct Post {
    cache: Arc<Cache>,
    settings: config::Prefetch,
    letters: mpsc::Sender<Queued>,
    /// One object at a time is queued, so that a promise waits behind no more.
    turn: Arc<Semaphore>,
    tally: Mutex<Tally>,
    /// That of the real traffic to its site, once its stream is open.
    real: OnceLock<Arc<Pulse>>,
}

struct Session {
    post: Arc<Post>,
    walks: Walks<Origin, Post>,
    /// With when it began, until a stream takes it.
    unattended: Mutex<Option<(mpsc::Receiver<Queued>, Instant)>>,
}

pub struct Pusher {
    cache: Arc<Cache>,
    settings: RwLock<config::Prefetch>,
    sessions: Mutex<LruCache<NodeId, Arc<Session>>>,
    stopped: CancellationToken,
}

impl Courier for Post {
    fn depth(&self) -> usize {
        self.settings.depth.into()
    }

    fn must_yield(&self) -> bool {
        self.real.get().is_none_or(|real| real.is_busy(Instant::now()))
    }

    fn has_budget(&self) -> bool {
        let mut tally = self.tally.lock();
        tally.expire(Instant::now());
        tally.left_of(self.settings.budget) > 0
    }

    fn tell(&self, origin: &Arc<Origin>, promised: Vec<String>, withdrawn: Vec<String>) {
        if !promised.is_empty() || !withdrawn.is_empty() {
            let _ = self.letters.try_send(((origin.clone(), Notice::Promise(promised, withdrawn), Bytes::new()), None));
        }
    }

    async fn bring(
        &self,
        fetcher: &mut Fetcher,
        Parcel { origin, link, accept, found, is_wanted }: Parcel<'_>,
    ) -> Brought {
        let target = &link.target;
        let purpose = Purpose::Link(link.kind, found);
        let order = Order { origin, target, accept, longest: MAX_PUSHED_LEN, purpose, to: To::Client };
        // What the client would have to ask about anyway saves it no round trip.
        let taken = take(&self.cache, fetcher, order).await.ok().filter(|taken| taken.head.is_fresh);
        let Some(Fetched { head, body, fetched, .. }) = taken else { return Brought::No };
        let turn = self.turn.clone().acquire_owned().await.ok();
        if self.must_yield() && !is_wanted() {
            return Brought::Later;
        }
        let notice =
            Notice::Object { target: target.clone(), accept: accept.into(), head: head.response.fields.raw().clone() };
        if self.letters.try_send(((origin.clone(), notice, body), turn)).is_err() {
            return Brought::No;
        }
        let mut tally = self.tally.lock();
        let name = origin.name(target);
        tally.begin(name, Instant::now());
        tally.add(name, fetched);
        Brought::Yes(fetched)
    }
}

impl Pusher {
    /// `cache` is the agent's.
    pub fn new(cache: Arc<Cache>) -> Arc<Self> {
        let (settings, stopped) = Default::default();
        let pusher = Arc::new(Self { cache, settings, sessions: LruCache::new(MAX_CLIENTS).into(), stopped });
        pusher.cache.watch_with(Arc::downgrade(&pusher) as Weak<Self>);
        pusher
    }

    pub fn configure(&self, settings: &config::Prefetch) {
        self.settings.write().clone_from(settings);
    }

    pub fn stop(&self) {
        self.stopped.cancel();
        self.sessions.lock().clear();
    }

    /// The client's session, unless it `is_spent`, and else a new one.
    fn session(&self, client: NodeId, is_spent: impl FnOnce(Option<Instant>) -> bool) -> Arc<Session> {
        let mut sessions = self.sessions.lock();
        if let Some(session) = sessions
            .get(&client)
            .filter(|session| !is_spent(session.unattended.lock().as_ref().map(|(_, began)| *began)))
        {
            return session.clone();
        }
        let (letters, queue) = mpsc::channel(MAX_QUEUED);
        let settings = self.settings.read().clone();
        let turn = Arc::new(Semaphore::new(1));
        let tally = Mutex::default();
        let real = OnceLock::new();
        let post = Arc::new(Post { cache: self.cache.clone(), settings, letters, turn, tally, real });
        let session =
            Arc::new(Session { post, walks: Walks::default(), unattended: Some((queue, Instant::now())).into() });
        sessions.put(client, session.clone());
        session
    }

    /// Drops the trees of clients that have opened no stream.
    pub fn sweep(&self) {
        let mut sessions = self.sessions.lock();
        let is_late = |session: &Session| {
            session.unattended.lock().as_ref().is_some_and(|(_, began)| began.elapsed() > OPEN_TIMEOUT)
        };
        for client in
            sessions.iter().filter(|(_, session)| is_late(session)).map(|(client, _)| *client).collect::<Vec<NodeId>>()
        {
            sessions.pop(&client);
        }
    }

    /// Pushes to `client` until its stream ends. `route` gives the way to a server, if that is served.
    pub async fn attend(
        &self,
        client: NodeId,
        stream: Stream,
        real: Arc<Pulse>,
        route: impl Fn(Endpoint) -> Option<Route>,
    ) {
        let session = self.session(client, |unattended_since| unattended_since.is_none());
        let Some((mut queue, _)) = session.unattended.lock().take() else { return };
        let _ = session.post.real.set(real);
        let hearing = async {
            let mut reader = Reader::default();
            while let Some((origin, notice, _)) = reader.next(&stream).await {
                match notice {
                    Notice::Want(target) => {
                        if let Some(walk) = session.walks.get(&origin) {
                            walk.want(&target);
                        }
                    }
                    Notice::Got { target, accept, kind } => {
                        session.post.tally.lock().mark_used(origin.name(&target));
                        if let Some(route) = kind.and_then(|_| route(origin.endpoint())) {
                            let walk =
                                session.walks.get_or_begin(Origin::clone(&origin), &session.post, &origin, &route);
                            walk.visit(&target, &accept, kind, false);
                        }
                    }
                    _ => {}
                }
            }
        };
        tokio::select! {
            () = hearing => {}
            _ = write(&stream, &mut queue, IDLE_AFTER) => {}
            () = self.stopped.cancelled() => {}
        }
        let mut sessions = self.sessions.lock();
        if sessions.peek(&client).is_some_and(|listed| Arc::ptr_eq(listed, &session)) {
            sessions.pop(&client);
        }
    }
}

impl Watcher for Pusher {
    fn is_watching(&self) -> bool {
        self.settings.read().links && !self.stopped.is_cancelled()
    }

    fn answered(self: Arc<Self>, seen: Seen<'_>) -> Option<Tap> {
        let (Asker::Client(client), Asked { origin, target, accept }) =
            (seen.route.asker, Asked::of(&seen.route.endpoint, seen.request)?)
        else {
            return None;
        };
        let walk = match Kind::of(seen.response) {
            // Layers are too large to push, so the client fetches those itself.
            Some(Kind::Manifest) => return None,
            Some(_) => {
                let session = self.session(client, |_| false);
                session.walks.get_or_begin(origin.clone(), &session.post, &origin, seen.route)
            }
            None => self.sessions.lock().peek(&client)?.walks.get(&origin)?,
        };
        walk.read(&target, &accept, &seen)
    }
}
