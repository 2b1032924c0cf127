//! A client's agents: which suits a server, warm links to each, and the opening of a tunnel.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use super::carrier::{Ends, Role};
use super::frames::{Inside, Open, Opened};
use super::{Account, Carried, Receiver, Tunnels};
use crate::config::Served;
use crate::fleet::{CallError, Link, Member, NodeId, Ranked, STREAMS_PER_LINK};
use crate::metrics::Meter;
use crate::stream::{Memory, SharedKeepalive, Stream};

const MAX_TRIED: usize = 3;
/// An agent whose link brings other streams' bytes is slow and not gone, and gets this many timeouts.
const TIMEOUTS_WHILE_HEARD: u32 = 8;
/// An agent is near its servers. After this long, the way from here may be the better one.
const DIAL_TIMEOUT: Duration = Duration::from_secs(3);
/// One TCP connection fills a long link no better than one program's would. So streams beyond the first
/// number get another, up to the second.
const SPREAD: (usize, usize) = (4, 4);
/// With a choice, the bandwidth of so many of the best is measured so often, unless transfers have shown it.
const MEASURED: (usize, Duration) = (3, Duration::from_secs(600));
const UNREACHABLE_TTL: Duration = Duration::from_secs(60);
const MAX_REMEMBERED: NonZeroUsize = NonZeroUsize::new(1024).expect("not zero");

/// A program's connection that an agent may carry.
pub struct TunnelRequest {
    pub server: SocketAddr,
    pub inside: Inside,
    pub source: IpAddr,
    pub class: u8,
    pub keepalive: Arc<SharedKeepalive>,
    pub meter: Arc<Meter>,
}

/// Why a connection is to go direct.
#[derive(PartialEq)]
pub enum Missed {
    NoAgent,
    /// An agent could not reach or verify the server.
    Server,
}

/// The links that carry tunnels to one agent.
#[derive(Default)]
struct Links {
    open: Mutex<Vec<Arc<Link>>>,
    dialling: tokio::sync::Mutex<()>,
}

pub struct Agents {
    tunnels: Arc<Tunnels>,
    links: Mutex<HashMap<NodeId, Arc<Links>>>,
    /// By address, so that they outlast an agent's restart.
    accounts: Mutex<LruCache<SocketAddr, Arc<Account>>>,
    unreachable: Mutex<LruCache<(SocketAddr, Inside), Instant>>,
}

impl Links {
    /// Each stream holds its link, so the count of a link's handles says how busy it is.
    fn idlest(&self) -> Option<(Arc<Link>, bool)> {
        let mut open = self.open.lock();
        open.retain(|link| !link.is_closed());
        let link = open.iter().min_by_key(|link| Arc::strong_count(link))?;
        let enough = if open.len() < SPREAD.1 { SPREAD.0 } else { STREAMS_PER_LINK as usize / 2 };
        let wants_another = Arc::strong_count(link) > enough;
        Some((link.clone(), wants_another))
    }

    async fn add(&self, agent: &Member) -> Result<Arc<Link>, CallError> {
        let _dialling = self.dialling.lock().await;
        if let Some((link, false)) = self.idlest() {
            return Ok(link);
        }
        let link = agent.dial().await?;
        self.open.lock().push(link.clone());
        Ok(link)
    }

    async fn get(self: Arc<Self>, agent: &Arc<Member>) -> Result<Arc<Link>, CallError> {
        let Some((link, wants_another)) = self.idlest() else { return self.add(agent).await };
        if wants_another && self.dialling.try_lock().is_ok() {
            let agent = agent.clone();
            tokio::spawn(async move { self.add(&agent).await });
        }
        Ok(link)
    }
}

impl Agents {
    pub fn new(tunnels: Arc<Tunnels>) -> Arc<Self> {
        let accounts = LruCache::new(MAX_REMEMBERED).into();
        let unreachable = LruCache::new(MAX_REMEMBERED).into();
        Arc::new(Self { tunnels, links: Mutex::default(), accounts, unreachable })
    }

    /// Best first. Ties go the same way on every host, so that a site's chunks are known to one agent.
    pub fn ranked(&self) -> Vec<Ranked<Arc<Member>>> {
        self.tunnels.fleet.rank(self.tunnels.fleet.agents().values().cloned(), |agent| agent)
    }

    pub fn carried(&self, agent: &Member) -> Carried {
        self.accounts.lock().peek(&agent.address).map(|account| account.read()).unwrap_or_default()
    }

    /// The agents for `server`, best first. One that names it more exactly is taken to be nearer to it.
    pub fn suiting(&self, server: SocketAddr, inside: &Inside) -> Vec<Arc<Member>> {
        let fleet = &self.tunnels.fleet;
        let is_unreachable =
            self.unreachable.lock().peek(&(server, inside.clone())).is_some_and(|at| at.elapsed() < UNREACHABLE_TTL);
        if is_unreachable || fleet.serves(server) {
            return Vec::new();
        }
        let agents = fleet.agents();
        let serving =
            agents.values().filter_map(|agent| Some((agent.clone(), Served::covering(&agent.serves(), server)?)));
        let mut ranked = fleet.rank(serving, |(agent, _)| agent);
        ranked.sort_by_key(|one| (one.measures.preferred.unwrap_or(usize::MAX), std::cmp::Reverse(one.member.1)));
        fleet.ask_about(server, !ranked.is_empty());
        ranked.into_iter().map(|one| one.member.0).take(MAX_TRIED).collect()
    }

    /// Notes that this host has reached a server which its agent could not.
    pub fn mark_unreachable(&self, server: SocketAddr, inside: Inside) {
        self.unreachable.lock().put((server, inside), Instant::now());
    }

    /// Opens a tunnel through the first of `agents` that answers within `open_timeout` and a few round trips.
    pub async fn open(
        &self,
        agents: &[Arc<Member>],
        request: TunnelRequest,
        open_timeout: Duration,
    ) -> Result<(Stream, Opened), Missed> {
        let TunnelRequest { server, inside, source, class, keepalive, meter } = request;
        let open = Open { site: self.tunnels.fleet.site.clone(), server, class, inside };
        for agent in agents {
            let links = self.links_to(agent);
            let within = open_timeout + agent.round_trip() * 4;
            let asking = async {
                let link = timeout(within, links.get(agent)).await.map_err(|_| CallError::Timeout)??;
                let halves = tokio::select! {
                    biased;
                    halves = link.converse(&open) => halves?,
                    () = silence(&link, within) => return Err(CallError::Timeout),
                };
                Ok((link, halves))
            };
            let (link, (outlet, mut inlet)) = match asking.await {
                Ok(accepted) => accepted,
                Err(CallError::Refused(_)) => continue,
                Err(error) => {
                    tracing::info!("the agent at {} did not take a connection: {error}", agent.address);
                    self.links.lock().remove(&agent.node);
                    agent.give_up();
                    continue;
                }
            };
            let opened: Opened = match timeout(DIAL_TIMEOUT + within, inlet.next()).await {
                Ok(Ok((Some(opened), _))) => opened,
                Ok(Err(_)) => continue,
                _ => return Err(Missed::Server),
            };
            let (ours, local) = Memory::pair(Some(source));
            let account = self.accounts.lock().get_or_insert(agent.address, Arc::default).clone();
            let other = Receiver::new(&agent.address.to_string(), agent.node);
            let spoken = opened.spoken(&open.inside);
            let role = Role::Client { agent: Arc::downgrade(agent), meter, _link: link };
            self.tunnels.carry(Ends { role, local, other, server, spoken, keepalive, account }, outlet, inlet);
            return Ok((Stream::Memory(ours), opened));
        }
        Err(Missed::NoAgent)
    }

    fn links_to(&self, agent: &Member) -> Arc<Links> {
        self.links.lock().entry(agent.node).or_default().clone()
    }

    /// Keeps a link to each agent warm, and the measures of the best ones fresh.
    pub async fn tend(self: Arc<Self>) {
        let mut changes = self.tunnels.fleet.watch_agents();
        loop {
            let agents: Vec<Arc<Member>> = self.ranked().into_iter().map(|one| one.member).collect();
            self.links.lock().retain(|node, _| agents.iter().any(|agent| agent.node == *node));
            let tending = async {
                join_all(agents.iter().map(|agent| self.links_to(agent).get(agent))).await;
                for agent in agents.iter().filter(|agent| has_rival(agent, &agents)).take(MEASURED.0) {
                    agent.time_transfer(MEASURED.1).await;
                }
                sleep(MEASURED.1 / 10).await;
            };
            tokio::select! { () = tending => {}, _ = changes.changed() => {} }
        }
    }
}

/// Returns when `link` has had long enough to answer.
async fn silence(link: &Link, within: Duration) {
    for _ in 0..TIMEOUTS_WHILE_HEARD {
        sleep(within).await;
        if link.silence() >= within {
            return;
        }
    }
}

/// Whether another agent serves some of what `agent` does.
fn has_rival(agent: &Member, all: &[Arc<Member>]) -> bool {
    let own = agent.serves();
    let others = all.iter().filter(|other| other.node != agent.node);
    others.flat_map(|other| other.serves()).any(|theirs| own.iter().any(|ours| ours.overlaps(&theirs)))
}
