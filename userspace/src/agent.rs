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

use crate::activity::{Activity, Party, RelayReason};
use crate::cache::{Asker, Cache, Dial, Endpoint, Route, http1, http2};
use crate::config::Config;
use crate::fleet::{Asked, Inlet, NodeId, Outlet};
use crate::metrics::{Meter, Pulse};
use crate::relay::{Ending, Pipes};
use crate::stream::{self, Memory, SharedKeepalive, Stream};
use crate::swarm::Site;
use crate::tls::{HANDSHAKE_TIMEOUT, Protocol, TlsError, Verifier};
use crate::tunnel::{Account, Carried, Ends, Inside, Open, Opened, Receiver, Role, Spoken, Tunnels};

const MAX_SITES: NonZeroUsize = NonZeroUsize::new(4096).expect("not zero");

pub struct Agent {
    tunnels: Arc<Tunnels>,
    pub cache: Arc<Cache>,
    pipes: Arc<Pipes>,
    /// Set while anything is served.
    verifier: RwLock<Option<Arc<Verifier>>>,
    sites: Mutex<LruCache<String, Arc<Account>>>,
    /// Where the bytes for clients came from.
    pub meter: Arc<Meter>,
    activity: Arc<Activity>,
    open: TaskTracker,
    stopped: CancellationToken,
}

/// A client that has opened a stream for pushes.
pub struct Subscriber {
    pub client: NodeId,
    pub stream: Stream,
    /// That of what its site's programs are being sent.
    pub real: Arc<Pulse>,
}

/// The way to the server of one tunnel.
#[derive(Clone)]
struct Way {
    client: NodeId,
    server: SocketAddr,
    class: u8,
    keepalive: Arc<SharedKeepalive>,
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
        let server = Stream::to_server(stream::dial(socket, self.server, self.class, 0).await?);
        self.keepalive.follow(&server);
        let Some(Secure { verifier, name, offer, protocol }) = &self.tls else {
            return Ok((server, Protocol::Unnamed));
        };
        let secured = verifier.secure(server, name, self.server, *offer, HANDSHAKE_TIMEOUT).await;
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

    fn route(&self) -> Route {
        let tls = self.tls.clone().map(|tls| Secure { offer: Protocol::Http1, protocol: None, ..tls });
        Route::new(Self { class: 0, keepalive: Arc::default(), tls, ..*self }, Asker::Client(self.client))
    }
}

impl Agent {
    pub fn new(site: Arc<Site>, tunnels: Arc<Tunnels>, pipes: Arc<Pipes>, activity: Arc<Activity>) -> Arc<Self> {
        let cache = Arc::new(Cache::new("nearwire-agent", site));
        let sites = LruCache::new(MAX_SITES).into();
        let (verifier, meter, open, stopped) = Default::default();
        Arc::new(Self { tunnels, cache, pipes, verifier, sites, meter, activity, open, stopped })
    }

    /// What [`Self::configure`] needs, and may fail.
    pub fn verifier_for(config: &Config) -> Result<Option<Verifier>, TlsError> {
        (!config.agent.serves.is_empty()).then(|| Verifier::new(&config.https.extra_roots, Duration::ZERO)).transpose()
    }

    pub fn configure(&self, config: &Config, verifier: Option<Verifier>) {
        self.cache.configure(&config.cache);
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

    /// The way to `server`, or why there is none.
    fn way(&self, client: NodeId, mut server: SocketAddr, class: u8, inside: &Inside) -> Result<Way, StatusCode> {
        server.set_ip(server.ip().to_canonical());
        let verifier =
            self.verifier.read().clone().filter(|_| self.tunnels.fleet.serves(server)).ok_or(StatusCode::FORBIDDEN)?;
        let tls = match inside {
            Inside::Https { name, offer } => {
                let offer = Protocol::of(offer.iter().map(Vec::as_slice)).ok_or(StatusCode::BAD_REQUEST)?;
                Some(Secure { verifier, name: name.as_str().into(), offer, protocol: None })
            }
            _ => None,
        };
        if self.open.is_closed() || self.open.len() >= Self::most_connections() {
            return Err(StatusCode::SERVICE_UNAVAILABLE);
        }
        Ok(Way { client, server, class, keepalive: Arc::default(), tls })
    }

    /// A way for requests of our own on a client's behalf, if the server is served.
    pub fn route(&self, client: NodeId, Endpoint { address, certified }: Endpoint) -> Option<Route> {
        let inside = certified.map_or(Inside::Http, |name| Inside::Https { name: name.to_string(), offer: Vec::new() });
        self.way(client, address, 0, &inside).ok().map(|way| way.route())
    }

    /// Serves the tunnel that a client asks for, until it ends. One for pushes is returned instead, if we `push`.
    pub async fn serve(&self, mut asked: Asked, pushes: bool) -> Option<Subscriber> {
        let Some(Open { site, server, class, inside }) = asked.first().await else {
            asked.refuse(StatusCode::BAD_REQUEST);
            return None;
        };
        // A site has one cache, in which the client's request would wait for ours, and ours for that.
        let is_cached = inside != Inside::Bytes && site != self.tunnels.fleet.site;
        let way = self.way(asked.channel.other, server, class, &inside);
        match (way, &inside) {
            (Err(status), _) => asked.refuse(status),
            (Ok(_), Inside::Pushes) if !pushes || !is_cached => asked.refuse(StatusCode::NOT_IMPLEMENTED),
            (Ok(way), Inside::Pushes) => {
                let real = self.account(&site).pulse.clone();
                let stream = self.begin(asked.accept()?, &site, &way, &inside, Protocol::Unnamed).0;
                return Some(Subscriber { client: way.client, stream, real });
            }
            (Ok(way), _) => {
                self.stopped
                    .run_until_cancelled(self.open.track_future(self.carry(asked, site, way, inside, is_cached)))
                    .await;
            }
        }
        None
    }

    fn account(&self, site: &str) -> Arc<Account> {
        self.sites.lock().get_or_insert_ref(site, Arc::default).clone()
    }

    /// Tells the client that the tunnel is open, and returns our end of it.
    fn begin(
        &self,
        (outlet, inlet): (Outlet, Inlet),
        site: &str,
        way: &Way,
        inside: &Inside,
        protocol: Protocol,
    ) -> (Stream, Spoken) {
        let opened = Opened { protocol: protocol.names().pop() };
        let (ours, local) = Memory::pair(None);
        let other = Receiver::new(site, way.client);
        let spoken = opened.spoken(inside);
        let account = self.account(site);
        let _ = outlet.send(&Some(opened));
        let ends = Ends {
            role: Role::Agent,
            local,
            other,
            server: way.server,
            spoken,
            keepalive: way.keepalive.clone(),
            account,
        };
        self.tunnels.carry(ends, outlet, inlet);
        (Stream::Memory(ours), spoken)
    }

    async fn carry(&self, asked: Asked, site: String, mut way: Way, inside: Inside, is_cached: bool) {
        let Some((outlet, mut inlet)) = asked.accept() else { return };
        let reached = tokio::select! {
            reached = Box::pin(way.reach()) => reached.ok(),
            () = inlet.finished() => return,
        };
        let Some((server, protocol)) = reached else {
            let _ = outlet.send(&None::<Opened>);
            outlet.finish();
            return inlet.finished().await;
        };
        if let Some(tls) = &mut way.tls {
            tls.protocol = Some(protocol);
        }
        let (client, spoken) = self.begin((outlet, inlet), &site, &way, &inside, protocol);
        let flow = self.activity.open(Party::client(site, way.server), &self.meter);
        let ending = match (is_cached, spoken == Spoken::Http2) {
            (false, _) => {
                flow.relay_because(RelayReason::Client, None);
                Ending::relay(server)
            }
            (true, false) => Box::pin(http1::serve(&self.cache, &client, Some(server), way, &flow)).await,
            (true, true) => Box::pin(http2::serve(&self.cache, &client, Some(server), way, &flow)).await,
        };
        ending.carry_out(client, &self.pipes, &flow.rest().meter).await;
    }
}
