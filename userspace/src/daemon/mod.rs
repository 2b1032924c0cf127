//! The daemon: wires the parts together, follows signals, and stops without breaking a flow.

mod admission;
mod confinement;
pub mod control;
mod coordinate;
mod following;
mod handover;
pub mod jobs;
mod measures;
mod membership;
mod overview;
mod runs;
mod scope;
mod service;
pub mod status;
mod takeover;
pub mod top;

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures_util::future::{OptionFuture, join};
use nix::sys::stat::{Mode, umask};
use parking_lot::Mutex;
use tokio::net::unix::OwnedWriteHalf;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{Notify, mpsc, oneshot, watch};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::activity::Activity;
use crate::agent::Agent;
use crate::client::Client;
use crate::config::{Config, Served};
use crate::dashboard::Dashboard;
use crate::fleet::Fleet;
use crate::intercept::{Hierarchy, Interceptor, check_machine};
use crate::metrics::{History, Meters, Metrics};
use crate::prefetch::Prefetch;
use crate::prefetch::layers::Layers;
use crate::relay::Pipes;
use crate::store::{Store, WriteBack};
use crate::swarm::Site;
use crate::tls::Tls;
pub use coordinate::coordinate;
use handover::{Exclusive, Outcome, Restart, Successor};
use membership::{Attendance, Membership};
use runs::Runs;
pub use runs::{leave_cgroup, run_record};
use scope::Scope;
pub use takeover::Replace;

/// How often cgroups are looked at: the listed ones may appear, and those of commands empty.
const TICK: Duration = Duration::from_secs(1);
const RELEASE_MEMORY_EVERY: Duration = Duration::from_secs(20);
/// An embedded daemon whose command never comes ends after this.
const FIRST_RUN_TIMEOUT: Duration = Duration::from_secs(10);
/// It waits this long for its agents, since the command's first connection is often its only one.
/// So does a daemon that takes over, while the old one still takes the connections.
const AGENTS_TIMEOUT: Duration = Duration::from_millis(1500);
/// Programs expect a server to close an idle HTTP connection after about this long.
const IDLE_WHILE_STOPPING: Duration = Duration::from_secs(5);
const FINISH_STORING_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, PartialEq)]
pub enum Life {
    /// Until it is told to stop.
    Service,
    /// As long as commands run under it.
    Embedded,
}

/// What root asks of the daemon's loop over the control socket.
enum Order {
    Reload(oneshot::Sender<Result<Option<String>, String>>),
    Stop,
    /// With where the answer goes.
    Restart(OwnedWriteHalf),
    HandOver(Successor),
}

struct Daemon {
    life: Life,
    started: Instant,
    config: Mutex<Config>,
    client: Arc<Client>,
    prefetch: Arc<Prefetch>,
    layers: Arc<Layers>,
    /// Set while mounts are followed.
    watching_layers: Mutex<Option<AbortOnDropHandle<()>>>,
    meters: Meters,
    site: Arc<Site>,
    membership: Option<Membership>,
    interceptor: Interceptor,
    cgroups: Hierarchy,
    scope: Mutex<Scope>,
    /// What the kernel knows that agents serve.
    served: Mutex<Vec<Served>>,
    runs: Runs,
    /// Why the last reload was refused, or which of its changes wait for a restart.
    reload_warning: Mutex<Option<String>>,
    /// Rung when a command has ended.
    run_ended: Notify,
    orders: mpsc::Sender<Order>,
    /// Cancelled when a new daemon has asked to take over.
    handing_over: CancellationToken,
    activity: Arc<Activity>,
    history: Mutex<History>,
    dashboard: Dashboard,
}

/// Runs a daemon until it ends. Whatever fails, nothing stays attached.
pub fn run(file: Option<&Path>, life: Life, replace: Replace) -> Result<()> {
    let config = Config::load(file)?;
    check_machine()?;
    // Programs must be able to read the cgroups that we make for them, and nobody to change those.
    umask(Mode::from_bits_truncate(0o022));
    crate::syscall::raise_descriptor_limit()?;
    crate::syscall::limit_heaps();
    let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().max_blocking_threads(64).build()?;
    let served = runtime.block_on(serve(config, file.map(Path::to_owned), life, replace));
    // A name lookup that hangs must not hold up the exit.
    runtime.shutdown_background();
    served
}

async fn serve(config: Config, file: Option<PathBuf>, life: Life, replace: Replace) -> Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hangup = signal(SignalKind::hangup())?;
    let mut stop = async || tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} };

    let cgroups = Hierarchy::find()?;
    // After an upgrade, the kernel names this file as deleted.
    let program = std::env::current_exe()?;
    let (claim, predecessor) = tokio::select! {
        claimed = takeover::claim(&config, replace) => claimed?,
        () = stop() => return Ok(()),
    };
    let joining = Fleet::open(&config)?;
    let (store, write_back) = tokio::select! {
        opened = open_store(&config, life) => opened?,
        // A check of the index that is cut short leaves it as it was.
        () = stop() => return Ok(()),
    };
    let fleet = joining.as_ref().map(|joining| joining.fleet.clone());
    let site = Site::new(store, fleet.clone(), Arc::new(Metrics::default()));
    let pipes = Arc::new(Pipes::new());
    let meters = Meters::new(site.metrics.traffic.clone());
    let activity = Arc::new(Activity::default());
    let (orders, mut ordered) = mpsc::channel(1);
    site.configure(&config);
    activity.log_to(config.log.access.as_deref());
    let membership = fleet.as_ref().map(|fleet| Membership::new(fleet.clone(), &site, &pipes, &activity));
    let agents = membership.as_ref().map(|membership| membership.agents.clone());
    let client = Client::new(site.clone(), agents, pipes, meters.clone(), activity.clone());
    client.configure(&config, Tls::open(&config)?);
    if let Some(predecessor) = &predecessor {
        predecessor.pass_observations_to(&client.cache, membership.as_ref().map(|membership| &*membership.agent.cache));
    }
    let verifier = Agent::verifier_for(&config)?;
    let interceptor = Interceptor::start(&config.interception(), client.clone())?;
    let mut attendance = membership.as_ref().zip(joining).map(|(membership, joining)| {
        membership.agent.configure(&config, verifier);
        membership.attend(joining, &config)
    });
    let mut agent_changes = fleet.as_ref().map(|fleet| fleet.watch_agents());
    if let Some(fleet) = fleet.as_ref().filter(|_| life == Life::Embedded || predecessor.is_some()) {
        let _ = timeout(AGENTS_TIMEOUT, fleet.tried_all()).await;
    }

    for warning in config.warnings().into_iter().chain(confinement::warnings(&config)) {
        tracing::warn!("{warning}");
    }
    if let Some(warning) = interceptor.warning() {
        tracing::warn!("{warning}");
    }
    let daemon = Arc::new(Daemon {
        life,
        started: Instant::now(),
        runs: Runs::new(config.runtime_dir.clone(), meters.clone(), interceptor.trees().clone()),
        meters,
        prefetch: Prefetch::new(client.cache.clone(), client.agents.clone()),
        layers: Layers::new(site.store.clone()),
        watching_layers: Mutex::default(),
        config: Mutex::new(config),
        client: client.clone(),
        site,
        membership,
        interceptor,
        cgroups,
        scope: Mutex::default(),
        served: Mutex::default(),
        reload_warning: Mutex::default(),
        run_ended: Notify::new(),
        orders,
        handing_over: CancellationToken::new(),
        activity,
        history: Mutex::default(),
        dashboard: Dashboard::default(),
    });
    daemon.follow_scope()?;
    daemon.follow_agents();
    daemon.follow_prefetch();
    daemon.follow_dashboard();
    daemon.runs.recover(&daemon.cgroups, &daemon.interceptor);
    let control = AbortOnDropHandle::new(tokio::spawn(control::serve(claim.listen()?, daemon.clone())));
    let status = daemon.announce_ready();
    let watched = daemon.clone();
    tracing::info!("{status}");
    let mut watchdog = service::feed_watchdog(move || watched.interceptor.is_alive());
    drop(predecessor);

    let [mut ticks, mut trims] = [TICK, RELEASE_MEMORY_EVERY].map(crate::intercept::ticks);
    let mut restart: Option<Restart> = None;
    let mut successor: Option<Successor> = None;
    while successor.is_none() && !daemon.is_spent() {
        let presence = attendance.as_mut().map(|attendance| &mut attendance.presence);
        let agents_change = OptionFuture::from(agent_changes.as_mut().map(watch::Receiver::changed));
        tokio::select! {
            () = stop() => break,
            _ = hangup.recv() => drop(daemon.reload(file.as_deref(), presence)),
            Some(order) = ordered.recv() => match order {
                Order::Reload(told) => drop(told.send(daemon.reload(file.as_deref(), presence))),
                Order::Stop => break,
                // A second caller is hung up on, and calls again.
                Order::Restart(_) if restart.is_some() => {}
                Order::Restart(caller) => restart = Restart::begin(&program, file.as_deref(), caller).await,
                Order::HandOver(asking) => successor = Some(asking),
            },
            Some(()) = OptionFuture::from(restart.as_mut().map(Restart::ended)) => {
                OptionFuture::from(restart.take().map(|restart| restart.fail("the old daemon goes on"))).await;
            }
            Some(Ok(())) = agents_change => daemon.follow_agents(),
            () = daemon.run_ended.notified() => {}
            _ = trims.tick() => drop(tokio::task::spawn_blocking(release_memory)),
            _ = ticks.tick() => daemon.sweep(),
        }
    }

    if successor.is_none() {
        if life == Life::Service {
            service::stopping(daemon.config.lock().intercept.drain.0);
        }
        daemon.wind_down();
        tokio::select! {
            _ = join(daemon.drain(), say_goodbye(&mut attendance)) => {}
            () = stop() => {}
            Some(asking) = next_successor(&mut ordered) => successor = Some(asking),
        }
    }
    drop(ordered);
    let exclusive = Exclusive { write_back, control, claim };
    let Some(successor) = successor else {
        daemon.reset_connections();
        drop(attendance);
        daemon.close(exclusive).await;
        return Ok(());
    };

    let pid = successor.pid;
    let presence = attendance.as_mut().map(|attendance| &mut attendance.presence);
    let outcome = tokio::select! {
        outcome = daemon.hand_over(successor, exclusive, presence) => Some(outcome),
        () = stop() => None,
    };
    if let Some((restart, outcome)) = restart.zip(outcome) {
        watchdog.take_if(|_| outcome == Outcome::Replaced);
        handover::report(restart, outcome, pid).await;
    }
    daemon.keep_idle_connections(outcome == Some(Outcome::Replaced));
    daemon.wind_down();
    let finishing = async {
        if outcome == Some(Outcome::Replaced) {
            tracing::info!("process {pid} has taken over, and this one ends with its last connection");
            tokio::select! { () = daemon.finish_after_handover() => return, () = stop() => {} }
            daemon.keep_idle_connections(false);
        }
        tokio::select! { () = daemon.drain() => {}, () = stop() => {} }
    };
    join(finishing, say_goodbye(&mut attendance)).await;
    daemon.reset_connections();
    tokio::task::block_in_place(|| daemon.activity.log_to(None));
    ensure!(outcome != Some(Outcome::Failed), "the new daemon ended before it had taken over; start another");
    Ok(())
}

async fn say_goodbye(attendance: &mut Option<Attendance>) {
    if let Some(attendance) = attendance {
        attendance.presence.say_goodbye().await;
    }
}

/// A daemon that is stopping follows no other order.
async fn next_successor(orders: &mut mpsc::Receiver<Order>) -> Option<Successor> {
    loop {
        if let Order::HandOver(successor) = orders.recv().await? {
            return Some(successor);
        }
    }
}

/// This can take minutes, when a large index has to be checked whole.
async fn open_store(config: &Config, life: Life) -> Result<(Arc<Store>, WriteBack)> {
    let folder = config.state_dir.join("store");
    let limits = config.store.clone();
    let _extending = (life == Life::Service).then(|| service::extend_start("opening and checking the store's index"));
    Ok(tokio::task::spawn_blocking(move || Store::open(&folder, limits)).await??)
}

fn release_memory() {
    crate::tunnel::release_spares();
    crate::syscall::release_free_memory();
}

impl Daemon {
    /// An embedded daemon takes on no more commands once this is true.
    fn is_spent(&self) -> bool {
        let is_idle = self.life == Life::Embedded && self.interceptor.open_flows() == 0 && self.open_tunnels() == 0;
        is_idle && self.runs.close_if_none(self.started.elapsed() > FIRST_RUN_TIMEOUT)
    }

    fn release_expired(&self) {
        self.site.store.release_expired();
        self.client.cache.release_expired();
        if let Some(membership) = &self.membership {
            membership.agent.cache.release_expired();
        }
    }

    fn sweep(self: &Arc<Self>) {
        self.release_expired();
        self.prefetch.sweep(|cgroup| self.meters.of_run(cgroup).is_some());
        if let Some(membership) = &self.membership {
            membership.pusher.sweep();
            membership.measure_load(self.interceptor.fullness());
        }
        self.runs.sweep(&self.cgroups, &self.interceptor);
        // A failure is among the warnings.
        let _ = self.follow_scope();
        self.follow_dashboard();
        self.note_figures();
    }

    fn keep_idle_connections(&self, keeps: bool) {
        self.client.cache.keep_idle_connections(keeps);
        if let Some(membership) = &self.membership {
            membership.agent.cache.keep_idle_connections(keeps);
        }
    }

    /// Ends all that nobody waits for, and takes on nothing new.
    fn wind_down(&self) {
        let drain = self.config.lock().intercept.drain.0;
        let idle = IDLE_WHILE_STOPPING.min(drain / 2);
        self.runs.close();
        self.client.wind_down(idle);
        self.prefetch.stop();
        self.watching_layers.lock().take();
        if let Some(Membership { agent, pusher, .. }) = &self.membership {
            agent.wind_down(idle);
            pusher.stop();
        }
    }

    fn open_tunnels(&self) -> usize {
        self.membership.as_ref().map_or(0, |membership| membership.tunnels.open_streams())
    }

    /// Stops intercepting, and waits for open flows and tunnels, and for peers that are reading from us.
    async fn finish_connections(&self) {
        self.interceptor.drain().await;
        if let Some(membership) = &self.membership {
            membership.agent.drained().await;
            membership.tunnels.drain().await;
        }
        let mut served = 0;
        while std::mem::replace(&mut served, self.site.metrics.served.get()) != served {
            sleep(Duration::from_millis(200)).await;
        }
    }

    /// As [`Self::finish_connections`], for up to `intercept.drain`.
    async fn drain(&self) {
        let limit = self.config.lock().intercept.drain.0;
        let is_late = timeout(limit, self.finish_connections()).await.is_err();
        if let (true, open @ 1..) = (is_late, self.interceptor.open_flows().max(self.open_tunnels())) {
            tracing::warn!("resetting {open} connections that outlasted intercept.drain");
        }
    }

    fn reset_connections(&self) {
        self.client.stop();
        if let Some(Membership { agent, tunnels, .. }) = &self.membership {
            agent.stop();
            tunnels.stop();
        }
    }

    /// Puts the store on the disk, and frees the runtime folder.
    async fn close(&self, Exclusive { write_back, control, claim }: Exclusive) {
        let _ = timeout(FINISH_STORING_TIMEOUT, self.site.finish_storing()).await;
        self.runs.sweep(&self.cgroups, &self.interceptor);
        tokio::task::block_in_place(|| {
            self.activity.log_to(None);
            drop(write_back);
        });
        drop((control, claim));
    }
}
