//! Keeps this daemon signed up with one coordinator, and follows its advice.
//!
//! All of it runs in the background. What was learned stays in force while the coordinator is down.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::sleep;

use super::coordination::{
    Consult, Contact, Figures, Goodbye, MAX_ADDRESSES, MAX_IN_FIGURES, MAX_NAMED, Profile, Release, Report,
};
use super::link::{CallError, Link, broken};
use super::{Fleet, NodeId, host_name};
use crate::config::{COORDINATOR_PORT, HostPort, Served};

const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);
const GOODBYE_TIMEOUT: Duration = Duration::from_secs(1);
/// The first reports come sooner, since a fleet that starts together changes fast.
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const MAX_PAUSE: Duration = Duration::from_secs(15);
/// A member that its first address has not led to by then is tried at the others.
const FIRST_ADDRESS_TIMEOUT: Duration = Duration::from_secs(1);

/// How things stand with a coordinator, as `status` shows it.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Enrolled {
    pub address: String,
    /// Why it cannot be reached, if so.
    pub failure: Option<String>,
    pub members: u32,
    pub interval_seconds: f64,
}

#[derive(Default)]
struct Learned {
    enrolled: Enrolled,
    release: Option<Release>,
    served: Vec<Served>,
    link: Option<Arc<Link>>,
}

pub struct Enrolment {
    pub(super) coordinator: HostPort<COORDINATOR_PORT>,
    learned: Mutex<Learned>,
}

/// What one connection to the coordinator has been told, and has told us.
#[derive(Default)]
struct Told {
    profile: Option<Profile>,
    /// The edition of the advice, and the servers that it was for.
    advice: Option<(u64, Vec<SocketAddr>)>,
    digest: Option<[u8; 32]>,
    /// Each with when it was first named.
    agents: Vec<(Contact, Instant)>,
}

impl Enrolment {
    pub(super) fn new(coordinator: HostPort<COORDINATOR_PORT>) -> Arc<Self> {
        let address = coordinator.to_string();
        let failure = Some("no answer yet".into());
        let enrolled = Enrolled { address, failure, ..Enrolled::default() };
        Arc::new(Self { coordinator, learned: Mutex::new(Learned { enrolled, ..Learned::default() }) })
    }

    pub fn enrolled(&self) -> Enrolled {
        self.learned.lock().enrolled.clone()
    }

    pub fn release(&self) -> Option<Release> {
        self.learned.lock().release.clone()
    }

    pub(super) fn served(&self) -> Vec<Served> {
        self.learned.lock().served.clone()
    }

    /// `untried` is dropped once the coordinator has given its first advice, or has failed to.
    pub(super) async fn keep(self: Arc<Self>, fleet: Arc<Fleet>, untried: impl Send) {
        let mut pause = FIRST_PAUSE;
        let mut untried = Some(untried);
        loop {
            let Err(error) = self.attend(&fleet, &mut untried).await;
            untried = None;
            let was_up = {
                let mut learned = self.learned.lock();
                learned.link = None;
                learned.enrolled.failure.replace(error.to_string()).is_none()
            };
            if was_up {
                tracing::info!("lost the coordinator {}, and going on with what it said: {error}", self.coordinator);
            }
            pause = if was_up { FIRST_PAUSE } else { (pause * 2).min(MAX_PAUSE) };
            // The members of a coordinator that restarts must not all come back at once.
            sleep(pause.mul_f64(0.5 + fastrand::f64())).await;
        }
    }

    async fn dial(&self, fleet: &Fleet) -> Result<Link, CallError> {
        let mut dialled = Err(broken("its name has no address"));
        for address in
            tokio::net::lookup_host((&*self.coordinator.host, self.coordinator.port)).await.map_err(broken)?
        {
            dialled = Link::dial(&fleet.identity, address).await;
            if dialled.is_ok() {
                break;
            }
        }
        dialled
    }

    async fn attend(
        &self,
        fleet: &Arc<Fleet>,
        untried: &mut Option<impl Send>,
    ) -> Result<std::convert::Infallible, CallError> {
        let link = Arc::new(self.dial(fleet).await?);
        let mut told = Told::default();
        let mut pause = FIRST_PAUSE;
        let mut news = fleet.news.subscribe();
        self.learned.lock().link = Some(link.clone());
        loop {
            let interval = self.report(fleet, &link, &mut told).await?;
            *untried = None;
            tokio::select! {
                () = link.closed() => return Err(broken("it has closed the connection")),
                () = sleep(pause.min(interval)) => pause = (pause * 2).min(Duration::from_secs(86_400)),
                _ = async { sleep(FIRST_PAUSE).await; news.changed().await } => pause = FIRST_PAUSE,
            }
        }
    }

    /// Returns when the next report is due.
    async fn report(&self, fleet: &Arc<Fleet>, link: &Link, told: &mut Told) -> Result<Duration, CallError> {
        let overdue = told
            .agents
            .iter()
            .filter(|(agent, at)| !fleet.is_linked(agent.node) && at.elapsed() > FIRST_ADDRESS_TIMEOUT);
        let overdue = overdue.inspect(|(agent, _)| agent.addresses.iter().for_each(|address| fleet.suggest(*address)));
        let silent: Vec<NodeId> = overdue.map(|(agent, _)| agent.node).take(MAX_NAMED).collect();
        let profile = fleet.profile();
        let load = fleet.status.lock().load;
        let profile = (told.profile.replace(profile.clone()).as_ref() != Some(&profile)).then_some(profile);
        let report = Report { profile, load, peers: fleet.members().len() as u32, silent, figures: fleet.figures() };
        let Some(orders) = link.call(&report, ANSWER_TIMEOUT).await? else {
            told.profile = None;
            return Ok(FIRST_PAUSE);
        };
        let unmet = orders.neighbours.iter().filter(|neighbour| !fleet.is_linked(neighbour.node));
        for address in unmet.flat_map(|neighbour| &neighbour.addresses) {
            fleet.suggest(*address);
        }

        self.consult(fleet, link, orders.edition, told).await?;
        let interval = Duration::from_millis(orders.interval_ms.into());
        let mut learned = self.learned.lock();
        let enrolled = &mut learned.enrolled;
        enrolled.failure = None;
        enrolled.members = orders.members;
        enrolled.interval_seconds = interval.as_secs_f64();
        learned.release = orders.release;
        Ok(interval)
    }

    /// Gets advice, if it may have changed, and looks for the agents that it names.
    async fn consult(&self, fleet: &Arc<Fleet>, link: &Link, edition: u64, told: &mut Told) -> Result<(), CallError> {
        let mut servers: Vec<SocketAddr> = fleet.servers.lock().iter().map(|(server, ())| *server).collect();
        servers.sort();
        if told.advice.replace((edition, servers.clone())) == told.advice {
            return Ok(());
        }
        let Some(advice) = link.call(&Consult { servers, known: told.digest }, ANSWER_TIMEOUT).await? else {
            return Ok(());
        };
        told.digest = Some(advice.digest());
        let earlier = std::mem::take(&mut told.agents);
        for agent in advice.agents.into_iter().flatten().chain(advice.others) {
            if told.agents.iter().all(|(known, _)| known.node != agent.node) {
                agent
                    .addresses
                    .first()
                    .filter(|_| !fleet.is_linked(agent.node))
                    .inspect(|first| fleet.suggest(**first));
                let since = earlier.iter().find(|(known, _)| known.node == agent.node).map(|(_, since)| *since);
                told.agents.push((agent, since.unwrap_or_else(Instant::now)));
            }
        }
        self.learned.lock().served = advice.served;
        fleet.agents.send_modify(|_| {});
        Ok(())
    }

    pub(super) async fn say_goodbye(&self) {
        let Some(link) = self.learned.lock().link.take() else { return };
        let _ = link.call(&Goodbye, GOODBYE_TIMEOUT).await;
    }
}

impl Fleet {
    /// Sets what coordinators are told of this host. What it has measured of others is added to that.
    pub fn set_figures(&self, figures: Figures) {
        *self.figures.lock() = figures;
    }

    fn figures(&self) -> Figures {
        let [peers, agents] = [self.members(), self.agents()].map(|all| self.rank(all.values().cloned(), |one| one));
        let agents = agents.iter().take(MAX_IN_FIGURES).map(|agent| (agent.member.node, agent.measures.into()));
        let peers = peers.get(peers.len() / 2).map(|middle| middle.measures.into());
        Figures { peers, agents: agents.collect(), ..self.figures.lock().clone() }
    }

    fn profile(&self) -> Profile {
        let mut addresses = Vec::new();
        let mut macs = Vec::new();
        for found in nix::ifaddrs::getifaddrs().into_iter().flatten().filter_map(|interface| interface.address) {
            let ipv4 = found.as_sockaddr_in().map(|v4| v4.ip().into());
            let ipv6 = found.as_sockaddr_in6().map(|v6| v6.ip().into());
            let is_heard = |address: &_| self.listen.is_unspecified() || self.listen == *address;
            addresses.extend(ipv4.or(ipv6).filter(is_heard).filter(|address| !crate::config::is_never(*address)));
            macs.extend(found.as_link_addr().and_then(|link| link.addr()).filter(|mac| *mac != [0; 6]));
        }
        addresses.truncate(MAX_ADDRESSES);
        macs.truncate(MAX_ADDRESSES);
        let version = env!("CARGO_PKG_VERSION").into();
        let serves = self.status.lock().serves.clone();
        Profile { host: host_name(), site: self.site.clone(), version, addresses, port: self.port, macs, serves }
    }
}
