//! The agent role: dials the servers that it serves for far clients, and answers their HTTP from its own cache.
//!
//! It dials nothing else, so even a holder of the fleet key cannot use it as a relay.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::StatusCode;
use lru::LruCache;
use parking_lot::{Mutex, RwLock};
use tokio::net::TcpSocket;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::cache::{Cache, Dial, Endpoint, http1, http2};
use crate::config::Config;
use crate::fleet::Asked;
use crate::metrics::Meter;
use crate::relay::{Ending, Pipes};
use crate::stream::{self, Memory, Mirror, Stream};
use crate::swarm::Site;
use crate::tls::{Protocol, TlsError, Verifier};
use crate::tunnel::{Account, Carried, Ends, Inside, Open, Opened, Receiver, Role, Tunnels};

const MOST_SITES: NonZeroUsize = NonZeroUsize::new(4096).expect("not zero");

pub struct Agent {
    tunnels: Arc<Tunnels>,
    cache: Cache,
    pipes: Arc<Pipes>,
    /// Set while anything is served.
    verifier: RwLock<Option<Arc<Verifier>>>,
    sites: Mutex<LruCache<String, Arc<Account>>>,
    /// Where the bytes for clients came from.
    pub meter: Meter,
    open: TaskTracker,
    stopped: CancellationToken,
}

/// The way to the server of one tunnel.
#[derive(Clone)]
struct Way {
    server: SocketAddr,
    class: u8,
    mirror: Arc<Mirror>,
    tls: Option<Secure>,
}

#[derive(Clone)]
struct Secure {
    verifier: Arc<Verifier>,
    name: Arc<str>,
    offer: Protocol,
    /// What the server chose the first time.
    protocol: Option<Protocol>,
}

impl Way {
    async fn reach(&self) -> io::Result<(Stream, Protocol)> {
        let socket = if self.server.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        let server = Stream::from(stream::dial(socket, self.server, self.class, 0).await?);
        self.mirror.follow(&server);
        let Some(Secure { verifier, name, offer, protocol }) = &self.tls else {
            return Ok((server, Protocol::Unnamed));
        };
        let secured = verifier.secure(server, name, self.server, *offer).await;
        let same = secured.filter(|(_, chosen)| protocol.is_none_or(|first| first == *chosen));
        same.ok_or_else(|| io::Error::other("the server is not the one that was asked for"))
    }
}

impl Dial for Way {
    fn endpoint(&self) -> Endpoint {
        Endpoint { address: self.server, certified: self.tls.as_ref().map(|tls| tls.name.clone()) }
    }

    async fn dial(&self) -> io::Result<Stream> {
        self.reach().await.map(|(server, _)| server)
    }

    fn trust(&self, _: Instant, _: IpAddr) {}
}

impl Agent {
    pub fn new(site: Arc<Site>, tunnels: Arc<Tunnels>, pipes: Arc<Pipes>) -> Arc<Self> {
        let (cache, sites) = (Cache::new("nearwire-agent", site), LruCache::new(MOST_SITES).into());
        let (verifier, meter, open, stopped) = Default::default();
        Arc::new(Self { tunnels, cache, pipes, verifier, sites, meter, open, stopped })
    }

    /// What [`Self::configure`] needs, and may fail.
    pub fn verifier_for(config: &Config) -> Result<Option<Verifier>, TlsError> {
        (!config.agent.serves.is_empty()).then(|| Verifier::new(&config.https.extra_roots, Duration::ZERO)).transpose()
    }

    pub fn configure(&self, config: &Config, verifier: Option<Verifier>) {
        self.cache.share_authorized(&config.cache.share_authorized);
        *self.verifier.write() = verifier.map(Arc::new);
    }

    pub fn open_connections(&self) -> usize {
        self.open.len()
    }

    /// Each takes a descriptor, and half of those are left for this host's own programs and its peers.
    pub fn most_connections() -> usize {
        crate::syscall::descriptor_limit() / 2
    }

    pub fn sites(&self) -> Vec<(String, Carried)> {
        self.sites.lock().iter().map(|(site, account)| (site.clone(), account.read())).collect()
    }

    /// Takes no more connections, and closes those of HTTP that stay `idle` between requests.
    pub fn wind_down(&self, idle: Duration) {
        self.open.close();
        self.cache.wind_down(idle);
    }

    pub async fn drained(&self) {
        self.open.wait().await;
    }

    /// Resets every connection.
    pub fn stop(&self) {
        self.stopped.cancel();
    }

    /// Serves the tunnel that a client asks for, until it ends.
    pub async fn serve(&self, mut asked: Asked) {
        let Some(Open { site, mut server, class, inside }) = asked.first().await else {
            return asked.refuse(StatusCode::BAD_REQUEST);
        };
        server.set_ip(server.ip().to_canonical());
        let (fleet, verifier) = (&self.tunnels.fleet, self.verifier.read().clone());
        let Some(verifier) = verifier.filter(|_| fleet.serves(server)) else {
            return asked.refuse(StatusCode::FORBIDDEN);
        };
        let tls = match &inside {
            Inside::Https { name, offer } => match Protocol::of(offer.iter().map(Vec::as_slice)) {
                Some(offer) => Some(Secure { verifier, name: name.as_str().into(), offer, protocol: None }),
                None => return asked.refuse(StatusCode::BAD_REQUEST),
            },
            _ => None,
        };
        if self.open.is_closed() || self.open.len() >= Self::most_connections() {
            return asked.refuse(StatusCode::SERVICE_UNAVAILABLE);
        }
        // A site has one cache, in which the client's request would wait for ours, and ours for that.
        let is_cached = inside != Inside::Bytes && site != fleet.site;
        let way = Way { server, class, mirror: Arc::default(), tls };
        self.stopped.run_until_cancelled(self.open.track_future(self.carry(asked, site, way, is_cached))).await;
    }

    async fn carry(&self, asked: Asked, site: String, mut way: Way, is_cached: bool) {
        let other = Receiver::new(&site, asked.channel.other);
        let Some((outlet, mut inlet)) = asked.accept() else { return };
        let reached = tokio::select! {
            reached = Box::pin(way.reach()) => reached.ok(),
            () = inlet.finished() => return,
        };
        let _ = outlet.send(&reached.as_ref().map(|(_, protocol)| Opened { protocol: protocol.names().pop() }));
        let Some((server, protocol)) = reached else {
            outlet.finish();
            return inlet.finished().await;
        };
        way.tls.iter_mut().for_each(|tls| tls.protocol = Some(protocol));

        let ((ours, local), is_http2) = (Memory::pair(None), protocol == Protocol::Http2);
        let (account, mirror) = (self.sites.lock().get_or_insert(site, Arc::default).clone(), way.mirror.clone());
        let ends = Ends { role: Role::Agent, local, other, server: way.server, is_http2, mirror, account };
        self.tunnels.carry(ends, outlet, inlet);
        let (cache, client, meter) = (&self.cache, Stream::Memory(ours), &self.meter);
        let ending = match (is_cached, is_http2) {
            (false, _) => Ending::relay(server),
            (true, false) => Box::pin(http1::serve(cache, &client, Some(server), way, meter)).await,
            (true, true) => Box::pin(http2::serve(cache, &client, Some(server), way, meter)).await,
        };
        ending.carry_out(client, &self.pipes, meter).await;
    }
}
