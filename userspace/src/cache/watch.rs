//! Lets another part see the GETs that go through a cache, read their bodies, and fetch more from their servers.

use std::io::{self, Write};
use std::net::IpAddr;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use tokio_util::sync::CancellationToken;

use super::exchange::{Exchange, Outcome};
use super::sides::{CacheStatus, Dial, Opening, Reply, Server};
use super::{Cache, Endpoint, rules};
use crate::activity::Trace;
use crate::fleet::NodeId;
use crate::message::{Request, Response};
use crate::store::Span;
use crate::stream::Stream;

/// How long a request waits for an object that is about to arrive unasked.
const PUSH_TIMEOUT: Duration = Duration::from_secs(2);

/// On whose behalf a server is asked.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Asker {
    Program {
        user: u32,
        cgroup: u64,
        may_use_agents: bool,
    },
    /// A far daemon, whose agent this is.
    Client(NodeId),
}

trait Reach: Send + Sync {
    fn dial(&self) -> BoxFuture<'_, io::Result<Stream>>;

    fn trust(&self, seen: Instant, source: IpAddr);
}

impl<D: Dial> Reach for D {
    fn dial(&self) -> BoxFuture<'_, io::Result<Stream>> {
        Box::pin(Dial::dial(self))
    }

    fn trust(&self, seen: Instant, source: IpAddr) {
        Dial::trust(self, seen, source);
    }
}

/// A way to a server for requests of our own, in HTTP/1. It has the rights of its asker.
#[derive(Clone)]
pub struct Route {
    pub endpoint: Endpoint,
    pub asker: Asker,
    reach: Arc<dyn Reach>,
}

impl Route {
    pub fn new(dial: impl Dial, asker: Asker) -> Self {
        Self { endpoint: dial.endpoint(), asker, reach: Arc::new(dial) }
    }
}

impl Dial for Route {
    fn endpoint(&self) -> Endpoint {
        self.endpoint.clone()
    }

    async fn dial(&self) -> io::Result<Stream> {
        Reach::dial(&*self.reach).await
    }

    fn trust(&self, seen: Instant, source: IpAddr) {
        Reach::trust(&*self.reach, seen, source);
    }

    fn route(&self) -> Route {
        self.clone()
    }
}

/// A response that a program is being given.
pub struct Seen<'a> {
    pub route: &'a Route,
    pub request: &'a Request,
    pub response: &'a Response,
    /// It came from the site, without the server.
    pub is_hit: bool,
    /// It came from the cache, or is going there.
    pub is_kept: bool,
}

/// What a watcher knows of an object that is being asked for.
#[derive(Default)]
pub struct Foresight {
    /// If it is about to arrive, a token that is cancelled when it has or will not.
    pub arriving: Option<CancellationToken>,
    /// If it was fetched ahead, a Unix millisecond at which something on its server was changed.
    pub written: Option<i64>,
}

/// Takes a body as it is sent. It is dropped at the end, or when it fails.
pub type Tap = Box<dyn Write + Send>;

/// It is shown no request with credentials, and none that is itself a prefetch.
pub trait Watcher: Send + Sync {
    fn is_watching(&self) -> bool;

    fn asked(self: Arc<Self>, _: &Route, _: &Request) -> Foresight {
        Foresight::default()
    }

    /// A program has changed something on the server of this `Host`.
    fn wrote(&self, _host: &[u8]) {}

    fn answered(self: Arc<Self>, seen: Seen<'_>) -> Option<Tap>;
}

/// One request, and who watches it.
pub(super) struct Watch<'a> {
    watcher: Arc<dyn Watcher>,
    route: Route,
    request: &'a Request,
}

impl Watch<'_> {
    pub fn tap(&self, response: &Response, status: &CacheStatus) -> Option<Tap> {
        let is_hit = status.forwarded.is_none();
        let is_kept = is_hit || status.stored || status.confirmed;
        self.watcher.clone().answered(Seen { route: &self.route, request: self.request, response, is_hit, is_kept })
    }
}

pub fn pour(tap: &mut Option<Tap>, bytes: &[u8]) {
    tap.take_if(|tap| tap.write_all(bytes).is_err());
}

impl Cache {
    pub fn watch_with(&self, watcher: Weak<dyn Watcher>) {
        let _ = self.watcher.set(watcher);
    }

    pub(super) fn watcher(&self) -> Option<Arc<dyn Watcher>> {
        self.watcher.get()?.upgrade().filter(|watcher| watcher.is_watching())
    }

    pub(super) fn watch<'a>(&self, dial: &impl Dial, request: &'a Request) -> Option<Watch<'a>> {
        let watcher = self.watcher()?;
        (!rules::has_credentials(request) && !rules::is_prefetch(request)).then(|| Watch {
            watcher,
            route: dial.route(),
            request,
        })
    }

    /// Answers a program's GET. A response that is to be passed on comes with a tap for its body.
    pub(super) async fn answer<S: Server>(
        &self,
        dial: &impl Dial,
        request: &Request,
        server: &S,
        reply: &mut impl Reply,
        trace: &Trace,
    ) -> (Outcome<S::Incoming>, Option<Tap>) {
        let watch = self.watch(dial, request);
        let Foresight { arriving, written } =
            watch.as_ref().map(|watch| watch.watcher.clone().asked(&watch.route, request)).unwrap_or_default();
        if arriving.is_some() || written.is_some() {
            let key = self.resource(request, &dial.endpoint()).await.key;
            if let Some(at) = written {
                self.observations.update(key, |observed| observed.written = observed.written.max(Some(at)));
            }
            if let Some(arriving) = arriving
                && self.site.store.lookup(key).await.is_empty()
            {
                let _ = tokio::time::timeout(PUSH_TIMEOUT, arriving.cancelled()).await;
            }
        }
        let mut tapped = Tapped { reply, watch, tap: None, trace };
        let outcome = Exchange::answer(self, &dial.endpoint(), request, server, &mut tapped, &trace.meter).await;
        let tap = match (&outcome, &tapped.watch) {
            (Outcome::Pass(_, Some(response), status), Some(watch)) => watch.tap(response, status),
            _ => None,
        };
        (outcome, tap)
    }
}

struct Tapped<'a, R> {
    reply: &'a mut R,
    watch: Option<Watch<'a>>,
    tap: Option<Tap>,
    trace: &'a Trace,
}

impl<R: Reply> Reply for Tapped<'_, R> {
    async fn interim(&mut self, response: &Response) -> io::Result<()> {
        self.reply.interim(response).await
    }

    fn begin(&mut self, opening: &Opening<'_>, status: &CacheStatus) {
        let (Opening::Relayed(response) | Opening::Stored { response, .. }) = opening;
        let other = if let Opening::Stored { status: Some((code, _)), .. } = opening { Some(*code) } else { None };
        self.trace.answered(other.unwrap_or(response.status), status);
        self.tap = self.watch.as_ref().and_then(|watch| watch.tap(response, status)).filter(|_| other.is_none());
        self.reply.begin(opening, status);
    }

    /// The tap comes first, so that what it finds is on its way before the program can ask for it.
    async fn data(&mut self, spans: &[Span]) -> io::Result<u64> {
        let Some(span) = spans.first().filter(|_| self.tap.is_some()) else { return self.reply.data(spans).await };
        let bytes = span.load().await.unwrap_or_default();
        pour(&mut self.tap, &bytes);
        self.reply.data(&[Span::Memory(bytes)]).await
    }

    fn expect_trailers(&mut self) {
        self.reply.expect_trailers();
    }

    async fn end(&mut self, trailers: Option<Bytes>) -> io::Result<()> {
        self.tap = None;
        self.reply.end(trailers).await.inspect(|()| self.trace.finish())
    }
}
