//! The dashboard role: a read-only page, `/metrics` and `/healthz`, for a daemon or a coordinator.
//!
//! Any local user can open it, so it is given no private URL and no process. A web page that a browser here has open
//! cannot read it, since its `Host` would be that page's.

mod exposition;
mod overview;
mod search;
mod server;

use std::net::SocketAddr;
use std::sync::{Arc, Weak};

use futures_util::future::BoxFuture;
use parking_lot::{Mutex, RwLock};
use tokio_util::task::AbortOnDropHandle;

use crate::config::Hosts;
use crate::swarm::search::Search;
pub use exposition::Exposition;
pub use overview::{Node, Overview, Span, TOP_ORIGINS};
pub use search::{Results, SEARCH_TIMEOUT, gather};

/// What is shown.
pub trait Subject: Send + Sync + 'static {
    fn overview(&self) -> Overview;

    fn search(&self, search: Search) -> BoxFuture<'_, Results>;

    fn measure(&self, metrics: &Exposition) -> prometheus::Result<()>;

    /// Why it is not doing its job, if so.
    fn ailment(&self) -> Option<&'static str>;
}

#[derive(Default)]
pub struct Dashboard {
    hosts: Arc<RwLock<Hosts>>,
    /// Where it is wanted, and its task or what stands in the way.
    serving: Mutex<Option<(SocketAddr, Serving)>>,
}

type Serving = Result<AbortOnDropHandle<()>, String>;

impl Dashboard {
    /// Listens as the config says. A port that is in use is tried again at the next call.
    pub fn follow(&self, listen: Option<SocketAddr>, hosts: &Hosts, subject: Weak<dyn Subject>) {
        self.hosts.write().clone_from(hosts);
        let mut serving = self.serving.lock();
        serving.take_if(|(address, _)| Some(*address) != listen);
        let Some(address) = listen.filter(|_| !matches!(*serving, Some((_, Ok(_))))) else { return };
        let started = crate::fleet::listen(address)
            .map(|listener| AbortOnDropHandle::new(tokio::spawn(server::serve(listener, self.hosts.clone(), subject))))
            .map_err(|error| {
                format!(
                    "there is no dashboard or /metrics on {address}: {error}; free that port, or set dashboard.listen"
                )
            });
        if let (Err(warning), None) = (&started, &*serving) {
            tracing::warn!("{warning}");
        }
        *serving = Some((address, started));
    }

    pub fn address(&self) -> Option<SocketAddr> {
        self.serving.lock().as_ref().filter(|(_, started)| started.is_ok()).map(|(address, _)| *address)
    }

    pub fn warning(&self) -> Option<String> {
        self.serving.lock().as_ref()?.1.as_ref().err().cloned()
    }
}
