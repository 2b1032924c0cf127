//! Connections to whichever servers a list of URLs has, on one user's behalf.

use std::collections::HashMap;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;

use nix::unistd::{Gid, Uid, setfsgid, setfsuid};
use parking_lot::Mutex;

use super::fetching::{Fetched, Order, take};
use super::origin::Origin;
use crate::cache::http1::{Fetcher, NotKept};
use crate::cache::{Cache, Endpoint, Route};

const MAX_IDLE: usize = 64;

/// The user on whose behalf names are looked up and servers are dialled.
pub struct Router {
    pub uid: Uid,
    pub gid: Gid,
    pub route: FindRoute,
}

/// Gives the way that the user's own programs would have to a server, or says why those are not cached.
type FindRoute = Box<dyn Fn(Endpoint) -> Result<Route, &'static str> + Send + Sync>;

#[derive(Debug, thiserror::Error)]
pub enum NotFetched {
    #[error("its name cannot be resolved")]
    Name,
    #[error("{0}")]
    Barred(&'static str),
    #[error(transparent)]
    NotKept(#[from] NotKept),
}

type Lookup = Arc<tokio::sync::OnceCell<Vec<SocketAddr>>>;
type Place = (SocketAddr, Option<String>);

pub struct Pool {
    cache: Arc<Cache>,
    router: Router,
    idle: Mutex<Vec<(Place, Fetcher)>>,
    addresses: Mutex<HashMap<(String, u16), Lookup>>,
}

/// Firewall rules know the resolver's sockets by the ids that their thread had when they were made.
fn look_up_as(uid: Uid, gid: Gid, name: &str, port: u16) -> Vec<SocketAddr> {
    let own_gid = setfsgid(gid);
    let own_uid = setfsuid(uid);
    let addresses = (name, port).to_socket_addrs();
    setfsuid(own_uid);
    setfsgid(own_gid);
    addresses.into_iter().flatten().collect()
}

impl Pool {
    pub fn new(cache: Arc<Cache>, router: Router) -> Self {
        Self { cache, router, idle: Mutex::default(), addresses: Mutex::default() }
    }

    /// The addresses of a name or an address, in the order in which a program would try them.
    pub async fn resolve(&self, name: &str, port: u16) -> Vec<SocketAddr> {
        let cell = self.addresses.lock().entry((name.into(), port)).or_default().clone();
        let look_up = || async {
            let Router { uid, gid, .. } = self.router;
            let name = name.trim_matches(['[', ']']).to_owned();
            tokio::task::spawn_blocking(move || look_up_as(uid, gid, &name, port)).await.unwrap_or_default()
        };
        cell.get_or_init(look_up).await.clone()
    }

    pub async fn fetch(&self, order: Order<'_>) -> Result<Fetched, NotFetched> {
        let Origin { server, certified, .. } = order.origin;
        let place = (*server, certified.clone());
        let idle = self.idle.lock().extract_if(.., |(other, _)| *other == place).next();
        let mut fetcher = match idle {
            Some((_, fetcher)) => fetcher,
            None => Fetcher::new((self.router.route)(order.origin.endpoint()).map_err(NotFetched::Barred)?),
        };
        let taken = take(&self.cache, &mut fetcher, order).await;
        let mut idle = self.idle.lock();
        idle.insert(0, (place, fetcher));
        idle.truncate(MAX_IDLE);
        Ok(taken?)
    }
}
