//! The fleet: who holds the key, how they talk, which of them are at this site, and which are agents.
//!
//! Nothing is agreed on. Each daemon has its own lists of members, and rebuilds them after any failure.

pub mod coordination;
mod counted;
mod discovery;
mod duplex;
mod enrolment;
mod identity;
mod key;
mod link;
mod listener;
mod liveness;
mod member;
mod members;
mod presence;
mod ranking;
mod visitor;

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroUsize;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::config::{Config, Ranking, Served};
pub use duplex::{Inlet, Outlet};
pub use enrolment::Enrolled;
use enrolment::Enrolment;
use identity::Identity;
pub use identity::{Channel, NodeId, Proof};
pub use key::{FleetKey, KeyError};
pub(crate) use link::routes;
pub use link::{Call, CallError, Link, STREAMS_PER_LINK, broken};
pub use listener::{Asked, Routes, listen};
use member::MemberStatus;
pub use member::{Member, Probe};
use members::Candidate;
pub use members::{Hello, Members, may_use_agent};
pub use presence::{Joining, Presence};
pub use ranking::{Load, Measures, Ranked};
pub use visitor::Visitor;

/// How long after the start the members that are up can be expected to have answered.
const DISCOVERY: Duration = Duration::from_millis(500);
const RECENT_SERVERS: NonZeroUsize = NonZeroUsize::new(coordination::MAX_NAMED).expect("not zero");

#[derive(Debug, thiserror::Error)]
pub enum FleetError {
    #[error(transparent)]
    Key(#[from] KeyError),
    #[error("cannot listen on {0}: {1}; free that port, or set {2}")]
    Listen(SocketAddr, io::Error, &'static str),
    #[error("cannot make this member's certificate: {0}")]
    Certificate(Box<dyn std::error::Error + Send + Sync>),
}

pub struct Fleet {
    identity: Arc<Identity>,
    pub site: String,
    listen: IpAddr,
    port: u16,
    discovered_by: Instant,
    /// Counts the addresses and coordinators that are being tried for the first time.
    untried: TaskTracker,
    status: Mutex<MemberStatus>,
    figures: Mutex<coordination::Figures>,
    ranking: Mutex<Ranking>,
    candidates: Mutex<HashMap<SocketAddr, Candidate>>,
    named: Mutex<discovery::Named>,
    linked: Mutex<HashMap<NodeId, Arc<Member>>>,
    members: watch::Sender<Members>,
    /// It is also marked as changed when what is served has.
    agents: watch::Sender<Members>,
    enrolments: Mutex<Vec<Arc<Enrolment>>>,
    /// The servers to ask coordinators about.
    servers: Mutex<LruCache<SocketAddr, ()>>,
    /// Marked as changed when coordinators should hear from us soon.
    news: watch::Sender<()>,
}

pub fn host_name() -> String {
    nix::unistd::gethostname().unwrap_or_default().to_string_lossy().into_owned()
}

/// `setting` is the key that gave the address.
fn open_port(
    key: &FleetKey,
    address: SocketAddr,
    setting: &'static str,
) -> Result<(TcpListener, u16, Arc<Identity>), FleetError> {
    let listening = listener::listen(address).and_then(|listener| Ok((listener.local_addr()?.port(), listener)));
    let (port, listener) = listening.map_err(|cause| FleetError::Listen(address, cause, setting))?;
    Ok((listener, port, Identity::issue(key).map_err(FleetError::Certificate)?.into()))
}

/// Opens a coordinator's port. The result answers on it for as long as it is polled.
pub fn coordinate<R: Routes>(
    key_file: &Path,
    address: SocketAddr,
    routes: R,
) -> Result<impl Future<Output = ()> + use<R>, FleetError> {
    let (listener, _, identity) = open_port(&FleetKey::load(key_file)?, address, "coordinator.listen")?;
    Ok(listener::serve(listener, identity, routes, CancellationToken::new()).map(drop))
}

impl Fleet {
    /// Without a key file there is no fleet, and no port is opened.
    pub fn open(Config { fleet: config, agent, .. }: &Config) -> Result<Option<Joining>, FleetError> {
        let Some(key) = config.key_file.as_deref().map(FleetKey::load).transpose()? else {
            return Ok(None);
        };
        let (listener, port, identity) = open_port(&key, config.listen, "fleet.listen")?;
        let fleet = Arc::new(Self {
            identity,
            site: config.site.clone(),
            listen: config.listen.ip(),
            port,
            discovered_by: Instant::now() + DISCOVERY,
            untried: TaskTracker::new(),
            status: Mutex::new(MemberStatus { serves: agent.serves.clone(), load: Load::default() }),
            figures: Mutex::default(),
            ranking: Mutex::default(),
            candidates: Mutex::default(),
            named: Mutex::default(),
            linked: Mutex::default(),
            members: watch::Sender::default(),
            agents: watch::Sender::default(),
            enrolments: Mutex::default(),
            servers: Mutex::new(LruCache::new(RECENT_SERVERS)),
            news: watch::Sender::default(),
        });
        let tag =
            blake3::keyed_hash(&key.derive("nearwire 1 site tag"), config.site.as_bytes()).to_hex()[..16].to_owned();
        Ok(Some(Joining { fleet, listener, tag }))
    }

    pub fn node(&self) -> NodeId {
        self.identity.node
    }

    /// The other members of this site.
    pub fn members(&self) -> Members {
        self.members.borrow().clone()
    }

    pub fn watch_members(&self) -> watch::Receiver<Members> {
        self.members.subscribe()
    }

    /// The agents that this host may use.
    pub fn agents(&self) -> Members {
        self.agents.borrow().clone()
    }

    pub fn watch_agents(&self) -> watch::Receiver<Members> {
        self.agents.subscribe()
    }

    fn is_linked(&self, node: NodeId) -> bool {
        self.linked.lock().contains_key(&node)
    }

    pub fn enrolments(&self) -> Vec<Arc<Enrolment>> {
        self.enrolments.lock().clone()
    }

    /// What our agents serve, and what coordinators say that others do.
    pub fn served(&self) -> Vec<Served> {
        let mut served: Vec<Served> = self.agents().values().flat_map(|agent| agent.serves()).collect();
        served.extend(self.enrolments().iter().flat_map(|enrolment| enrolment.served()));
        served
    }

    /// Whether this host is itself an agent for `server`.
    pub fn serves(&self, server: SocketAddr) -> bool {
        Served::covering(&self.status.lock().serves, server).is_some()
    }

    /// Has the coordinators asked about `server`: soon if we have no agent for it, and else with the next report.
    pub fn ask_about(&self, server: SocketAddr, has_agent: bool) {
        let is_served = || self.enrolments().iter().any(|one| Served::covering(&one.served(), server).is_some());
        let is_new = (has_agent || is_served()) && self.servers.lock().put(server, ()).is_none();
        if is_new && !has_agent {
            self.news.send_replace(());
        }
    }

    pub fn set_load(&self, load: Load) {
        self.status.lock().load = load;
    }

    /// Returns once a daemon that has just started has had time to find its site.
    pub async fn discovered(&self) {
        if Instant::now() < self.discovered_by {
            tokio::time::sleep_until(self.discovered_by).await;
        }
    }

    /// Returns once every member that we were told of has been tried.
    pub async fn tried_all(&self) {
        self.untried.close();
        self.untried.wait().await;
    }
}
