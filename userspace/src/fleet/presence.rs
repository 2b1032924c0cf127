//! Owns the tasks that keep this daemon in the fleet, and fits them to the config.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures_util::future::join_all;
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::enrolment::Enrolment;
use super::{Fleet, Members, Routes, discovery, listener};
use crate::config::{self, Config};

type Task = AbortOnDropHandle<()>;

fn spawn(work: impl Future<Output = ()> + Send + 'static) -> Task {
    AbortOnDropHandle::new(tokio::spawn(work))
}

/// A fleet whose port is open, and not yet answered.
pub struct Joining {
    pub fleet: Arc<Fleet>,
    pub(super) listener: TcpListener,
    pub(super) tag: String,
}

/// Keeps this daemon in the fleet until it is dropped.
pub struct Presence {
    fleet: Arc<Fleet>,
    state_dir: PathBuf,
    /// The settings that are in force.
    config: Option<config::Fleet>,
    resolving: Option<Task>,
    remembering: Option<Task>,
    enrolments: Vec<(Arc<Enrolment>, Task)>,
    multicast: Option<Task>,
    port: Port,
}

enum Port {
    Open { listening: AbortOnDropHandle<JoinSet<()>>, closed: CancellationToken },
    Closed { _connections: JoinSet<()> },
}

impl Joining {
    pub fn serve(self, routes: impl Routes, config: &Config) -> Presence {
        let Self { fleet, listener, tag } = self;
        let closed = CancellationToken::new();
        let listening = tokio::spawn(listener::serve(listener, fleet.identity.clone(), routes, closed.clone()));
        let mut presence = Presence {
            multicast: (!fleet.listen.is_loopback())
                .then(|| spawn(discovery::multicast(fleet.clone(), fleet.listen, tag))),
            port: Port::Open { listening: AbortOnDropHandle::new(listening), closed },
            fleet,
            state_dir: config.state_dir.clone(),
            config: None,
            resolving: None,
            remembering: None,
            enrolments: Vec::new(),
        };
        presence.configure(config);
        presence
    }
}

impl Presence {
    pub fn configure(&mut self, config: &Config) {
        let fleet = &self.fleet;
        let coordinators = &config.fleet.coordinators;
        let earlier = self.config.replace(config.fleet.clone());
        let has_dropped = |earlier: &config::Fleet| {
            earlier.peers.iter().any(|peer| !config.fleet.peers.contains(peer))
                || earlier.coordinators.iter().any(|one| !coordinators.contains(one))
        };
        if earlier.as_ref().is_some_and(has_dropped) {
            self.resolving = None;
            self.enrolments = Vec::new();
            fleet.dismiss_agents();
        }
        fleet.status.lock().serves.clone_from(&config.agent.serves);
        fleet.ranking.lock().clone_from(&config.ranking);
        self.resolving = Some(spawn(discovery::resolve_peers(fleet.clone(), config.fleet.peers.clone())));

        let file: &Path = &self.state_dir.join("agents");
        let has_recalled = earlier.is_none() && !coordinators.is_empty() && discovery::recall_agents(fleet, file);
        self.remembering =
            (!coordinators.is_empty()).then(|| spawn(discovery::remember_agents(fleet.clone(), file.into())));
        self.enrolments.retain(|(enrolment, _)| coordinators.contains(&enrolment.coordinator));
        for coordinator in coordinators {
            if self.enrolments.iter().all(|(enrolment, _)| enrolment.coordinator != *coordinator) {
                let enrolment = Enrolment::new(coordinator.clone());
                let untried = (!has_recalled).then(|| fleet.untried.token());
                self.enrolments.push((enrolment.clone(), spawn(enrolment.keep(fleet.clone(), untried))));
            }
        }
        *fleet.enrolments.lock() = self.enrolments.iter().map(|(enrolment, _)| enrolment.clone()).collect();
        fleet.agents.send_modify(|_| {});
        fleet.news.send_replace(());
    }

    /// Frees the port and the list of agents for another daemon. Calls and tunnels that are open go on.
    pub async fn close_port(&mut self) {
        self.multicast = None;
        self.remembering = None;
        if let Port::Open { listening, closed } = &mut self.port {
            closed.cancel();
            self.port = Port::Closed { _connections: listening.await.unwrap_or_default() };
        }
    }

    /// Leaves the coordinators' rosters.
    pub async fn say_goodbye(&mut self) {
        let enrolments: Vec<Arc<Enrolment>> = self.enrolments.drain(..).map(|(enrolment, _)| enrolment).collect();
        join_all(enrolments.iter().map(|enrolment| enrolment.say_goodbye())).await;
    }
}

impl Drop for Presence {
    fn drop(&mut self) {
        self.remembering = None;
        self.fleet.candidates.lock().clear();
        self.fleet.linked.lock().clear();
        self.fleet.members.send_replace(Members::default());
        self.fleet.agents.send_replace(Members::default());
    }
}
