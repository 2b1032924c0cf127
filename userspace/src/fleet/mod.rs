//! The fleet: who holds the key, how they talk, and which of them are at this site.
//!
//! Nothing is agreed on. Each daemon has its own list of members, and rebuilds it after any failure.

mod discovery;
mod identity;
mod key;
mod members;
mod transport;

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;

use crate::config::{self, HostPort};
use identity::Identity;
pub use identity::{Channel, NodeId, Proof};
pub use key::{FleetKey, KeyError};
use members::Candidate;
pub use members::{Hello, Member, Members};
pub use transport::{Answered, Asked, Call, CallError, Routes};

/// How long after the start the members that are up can be expected to have answered.
const DISCOVERY: Duration = Duration::from_millis(500);

#[derive(Debug, thiserror::Error)]
pub enum FleetError {
    #[error(transparent)]
    Key(#[from] KeyError),
    #[error("cannot listen on {0} for the fleet: {1}; free that port, or set fleet.listen")]
    Listen(SocketAddr, io::Error),
    #[error("cannot make this daemon's certificate: {0}")]
    Certificate(Box<dyn std::error::Error + Send + Sync>),
}

pub struct Fleet {
    identity: Arc<Identity>,
    site: String,
    port: u16,
    discovered_by: Instant,
    members: watch::Sender<Members>,
    candidates: Mutex<HashMap<SocketAddr, Candidate>>,
}

/// A fleet whose port is open, and not yet answered.
pub struct Joining {
    pub fleet: Arc<Fleet>,
    listener: TcpListener,
    config: config::Fleet,
    tag: String,
}

/// Keeps this daemon in the fleet until it is dropped.
pub struct Presence {
    fleet: Arc<Fleet>,
    resolving: Option<AbortOnDropHandle<()>>,
    _tasks: Vec<AbortOnDropHandle<()>>,
}

impl Fleet {
    /// Without a key file there is no fleet, and no port is opened.
    pub fn open(config: &config::Fleet) -> Result<Option<Joining>, FleetError> {
        let Some(key) = config.key_file.as_deref().map(FleetKey::load).transpose()? else {
            return Ok(None);
        };
        let listening =
            transport::listen(config.listen).and_then(|listener| Ok((listener.local_addr()?.port(), listener)));
        let (port, listener) = listening.map_err(|cause| FleetError::Listen(config.listen, cause))?;
        let fleet = Arc::new(Self {
            identity: Identity::issue(&key).map_err(FleetError::Certificate)?.into(),
            site: config.site.clone(),
            port,
            discovered_by: Instant::now() + DISCOVERY,
            members: watch::Sender::default(),
            candidates: Mutex::default(),
        });
        let tag =
            blake3::keyed_hash(&key.derive("nearwire 1 site tag"), config.site.as_bytes()).to_hex()[..16].to_owned();
        Ok(Some(Joining { fleet, listener, config: config.clone(), tag }))
    }

    pub fn node(&self) -> NodeId {
        self.identity.node
    }

    pub fn members(&self) -> Members {
        self.members.borrow().clone()
    }

    pub fn watch_members(&self) -> watch::Receiver<Members> {
        self.members.subscribe()
    }

    /// Returns once a daemon that has just started has had time to find its site.
    pub async fn discovered(&self) {
        if Instant::now() < self.discovered_by {
            tokio::time::sleep_until(self.discovered_by).await;
        }
    }
}

impl Joining {
    pub fn serve(self, routes: impl Routes) -> Presence {
        let Self { fleet, listener, config, tag } = self;
        let mut tasks = vec![tokio::spawn(transport::serve(listener, fleet.identity.clone(), routes))];
        if !config.listen.ip().is_loopback() {
            tasks.push(tokio::spawn(discovery::multicast(fleet.clone(), config.listen.ip(), tag)));
        }
        let mut presence =
            Presence { fleet, resolving: None, _tasks: tasks.into_iter().map(AbortOnDropHandle::new).collect() };
        presence.set_peers(config.peers);
        presence
    }
}

impl Presence {
    pub fn set_peers(&mut self, peers: Vec<HostPort>) {
        self.resolving =
            Some(AbortOnDropHandle::new(tokio::spawn(discovery::resolve_peers(self.fleet.clone(), peers))));
    }
}

impl Drop for Presence {
    fn drop(&mut self) {
        self.fleet.candidates.lock().clear();
        self.fleet.members.send_replace(Members::default());
    }
}
