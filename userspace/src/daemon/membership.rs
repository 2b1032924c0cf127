//! The parts that a daemon has only with a fleet key: its answers to other members, its tunnels and its load.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use tokio_util::task::AbortOnDropHandle;

use crate::activity::Activity;
use crate::agent::{Agent, Subscriber};
use crate::cache::Watcher;
use crate::config::Config;
use crate::fleet::{Asked, Call, Fleet, Joining, Load, Presence, Routes};
use crate::peer::Peer;
use crate::prefetch::Pusher;
use crate::relay::Pipes;
use crate::swarm::{Site, advertise_holdings};
use crate::tunnel::{Agents, Open, Tunnels};

/// Churn fades by this many seconds.
const CHURN_LASTS: f64 = 3600.0;

pub struct Membership {
    pub fleet: Arc<Fleet>,
    pub tunnels: Arc<Tunnels>,
    pub agents: Arc<Agents>,
    pub agent: Arc<Agent>,
    pub pusher: Arc<Pusher>,
    site: Arc<Site>,
    /// The fading sum of replaced bytes, with the store's own count and the time when it was last added to.
    churn: Mutex<(f64, u64, Instant)>,
}

/// Keeps the daemon in the fleet until it is dropped.
pub struct Attendance {
    pub presence: Presence,
    _tasks: [AbortOnDropHandle<()>; 2],
}

#[derive(Clone)]
struct Roles(Peer, Arc<Agent>, Arc<Pusher>);

impl Routes for Roles {
    async fn route(&self, asked: Asked) {
        // The boxes keep each kind of call from taking the room that the other needs.
        let Self(peer, agent, pusher) = self;
        if asked.route != Open::ROUTE {
            Box::pin(peer.route(asked)).await;
        } else if let Some(Subscriber { client, stream, real }) =
            Box::pin(agent.serve(asked, pusher.is_watching())).await
        {
            Box::pin(pusher.attend(client, stream, real, |endpoint| agent.route(client, endpoint))).await;
        }
    }
}

impl Membership {
    pub fn new(fleet: Arc<Fleet>, site: &Arc<Site>, pipes: &Arc<Pipes>, activity: &Arc<Activity>) -> Self {
        let tunnels = Tunnels::new(site.clone(), fleet.clone());
        let agent = Agent::new(site.clone(), tunnels.clone(), pipes.clone(), activity.clone());
        Self {
            agents: Agents::new(tunnels.clone()),
            pusher: Pusher::new(agent.cache.clone()),
            fleet,
            tunnels,
            agent,
            site: site.clone(),
            churn: (0.0, 0, Instant::now()).into(),
        }
    }

    pub fn attend(&self, joining: Joining, config: &Config) -> Attendance {
        let fleet = self.fleet.clone();
        let site = self.site.clone();
        let tasks =
            [tokio::spawn(advertise_holdings(site.clone(), fleet.clone())), tokio::spawn(self.agents.clone().tend())];
        self.measure_load(0.0);
        let presence = joining.serve(Roles(Peer { fleet, site }, self.agent.clone(), self.pusher.clone()), config);
        Attendance { presence, _tasks: tasks.map(AbortOnDropHandle::new) }
    }

    /// `flows` is the share that this host's own programs take of the connections that they may have.
    pub fn measure_load(&self, flows: f64) {
        let store = &self.site.store;
        let mut churn = self.churn.lock();
        let faded = churn.0 * (-churn.2.elapsed().as_secs_f64() / CHURN_LASTS).exp();
        let replaced = store.replaced();
        *churn = (faded + (replaced - churn.1) as f64, replaced, Instant::now());
        let average = nix::sys::sysinfo::sysinfo().map_or(0.0, |machine| machine.load_average().0);
        let cores = nix::unistd::sysconf(nix::unistd::SysconfVar::_NPROCESSORS_ONLN).ok().flatten().unwrap_or(1);
        let carried = self.agent.open_connections() as f64 / Agent::most_connections().max(1) as f64;
        let [processors, connections, churn] =
            [average / cores as f64, carried.max(flows), churn.0 / store.max_size() as f64].map(|share| share as f32);
        self.fleet.set_load(Load { processors, connections, churn });
    }
}
