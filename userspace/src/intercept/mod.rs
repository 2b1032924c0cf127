//! Takes over the connections that the kernel programs choose, and hands each on as a [`Flow`].
//!
//! A program's `connect()` ends as it would have without us, because its SYN is held until we have
//! dialled the server. Nothing is pinned: when this process dies or stalls, connections go direct.

mod attach;
mod capacity;
mod cgroup;
mod choice;
mod containers;
mod diagnosis;
mod dial;
mod egress;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzz;
mod hold;
mod keepalive;
mod kernel;
mod machine;
mod namespace;
mod netlink;
mod packet;
mod routes;
mod slots;
mod trees;
mod unread;

use std::collections::HashMap;
use std::io;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize, Ordering::Relaxed, Ordering::SeqCst};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::io::unix::AsyncFd;
use tokio::sync::watch;
use tokio::time::{Interval, MissedTickBehavior};
use tokio_util::task::AbortOnDropHandle;

use crate::config::{self, Served as ServedRange};
use crate::ebpf::{Event, RING_BYTES, RouteKey};
use crate::metrics::Counter;
use crate::stream::Stream;
pub use attach::{AttachError, Attachment, check_hooks};
pub use cgroup::Hierarchy;
use diagnosis::LoadError;
pub use dial::Dialer;
use hold::Handshakes;
use keepalive::OpenSockets;
use kernel::Kernel;
pub use kernel::WentDirect;
pub use machine::{check_kernel, check_machine, check_privileges, kernel_release};
use namespace::{Namespace, Served};
pub use netlink::enter_scratch_network;
use slots::{Slot, Slots};
pub use trees::{Process, RUN_PREFIX, Trees};

/// An event with its header in the ring.
const EVENT_BYTES: usize = size_of::<Event>() + 8;
const BEAT_EVERY: Duration = Duration::from_millis(500);
/// The kernel stops redirecting this long after the last heartbeat.
const BEAT_LASTS: Duration = Duration::from_secs(2);

#[derive(Debug, thiserror::Error)]
pub enum InterceptError {
    #[error("this needs root, to attach to cgroups and open raw sockets; run it with sudo")]
    NotRoot,
    #[error("this needs the capability {0}; in a container, add it or run privileged")]
    Capability(&'static str),
    #[error("this needs cgroup2, and none is mounted or can be ({0}); try `mount -t cgroup2 none /sys/fs/cgroup`")]
    NoCgroup2(io::Error),
    #[error(transparent)]
    Load(#[from] LoadError),
    #[error("cannot fill the maps of the kernel programs ({0}); free some memory, or raise this cgroup's limit")]
    Map(#[from] aya::maps::MapError),
    #[error("cannot listen on 127.0.0.1 ({0}); bring loopback up with `ip link set lo up`")]
    Listen(io::Error),
    #[error(
        "cannot open raw, netlink and listening sockets ({0}); see that seccomp, SELinux and AppArmor allow those, \
         and that descriptors are left"
    )]
    Sockets(io::Error),
}

impl InterceptError {
    fn of_sockets(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::NetworkDown | io::ErrorKind::AddrNotAvailable => Self::Listen(error),
            _ => Self::Sockets(error),
        }
    }
}

/// A connection that a program believes it has with a server.
pub struct Flow {
    /// Closing it resets it, so that our death never looks like the end of a body.
    pub program: Stream,
    /// Our connection to the server, unless the hold was skipped.
    pub server: Option<Stream>,
    pub dialer: Dialer,
    /// Counts the flow as open.
    pub slot: Slot,
}

/// What the interceptor hands its connections to.
pub trait Handler: Send + Sync + 'static {
    /// Connects to the server for a program whose SYN is held.
    fn dial<'a>(&'a self, dialer: &'a Dialer) -> BoxFuture<'a, io::Result<Stream>>;

    fn accept(self: Arc<Self>, flow: Flow);
}

pub struct Interceptor {
    shared: Arc<Shared>,
    _events: AbortOnDropHandle<()>,
    _releases: AbortOnDropHandle<()>,
}

/// Locks are taken in the order of these fields.
struct Shared {
    handshakes: Mutex<Handshakes>,
    namespaces: Mutex<HashMap<u64, Served>>,
    /// The namespaces that the kernel leaves alone because we could not serve them, and since when.
    unserved: Mutex<Vec<(u64, Instant)>>,
    /// The events of namespaces that are being searched for.
    awaiting_search: Mutex<Vec<crate::ebpf::Event>>,
    kernel: Mutex<Kernel>,
    config: watch::Sender<config::Intercept>,
    /// The port of our listener in every container.
    container_port: u16,
    /// Handshakes and flows, which each hold descriptors.
    slots: Slots,
    /// As of the last heartbeat, or 0 if the machine has refused us a descriptor since.
    most_flows: AtomicUsize,
    /// How many bytes of the ring we have read, and how far the kernel may fill it with new connections.
    ring_read: AtomicU32,
    ring_until: AtomicU32,
    /// Whether there is room for another container.
    takes_containers: AtomicBool,
    open_sockets: Arc<OpenSockets>,
    trees: Arc<Trees>,
    intercepted: Counter,
    /// When the task that answers held SYNs last showed that it is running.
    beaten: Mutex<Instant>,
    stopped: AtomicBool,
    turned_away: Counter,
    handler: Arc<dyn Handler>,
}

impl Interceptor {
    /// Loads the kernel programs and listens. Nothing is intercepted before [`Self::attach`].
    pub fn start(config: &config::Intercept, handler: Arc<dyn Handler>) -> Result<Self, InterceptError> {
        let (kernel, ring) = Kernel::load()?;
        let readable = crate::syscall::watch_readable(&ring).map_err(InterceptError::Sockets)?;
        let shared = Arc::new(Shared {
            handshakes: Mutex::new(Handshakes::new(ring)),
            namespaces: Mutex::default(),
            unserved: Mutex::default(),
            awaiting_search: Mutex::default(),
            kernel: Mutex::new(kernel),
            config: watch::Sender::new(config.clone()),
            // Above the usual ephemeral range, where a container is least likely to want it.
            container_port: fastrand::u16(61_000..),
            slots: Slots::default(),
            most_flows: capacity::most_flows(0).into(),
            ring_read: 0.into(),
            ring_until: 0.into(),
            takes_containers: true.into(),
            open_sockets: Arc::default(),
            trees: Arc::default(),
            intercepted: Counter::default(),
            beaten: Instant::now().into(),
            stopped: false.into(),
            turned_away: Counter::default(),
            handler,
        });
        let own = Namespace::own()
            .and_then(|own| Served::start(&shared, own, 0, None))
            .map_err(InterceptError::of_sockets)?;
        shared.namespaces.lock().insert(own.namespace.cookie, own);

        let events = tokio::spawn(shared.clone().answer_events(readable));
        let _releases = AbortOnDropHandle::new(tokio::spawn(containers::release_ended(shared.clone())));
        let interceptor = Self { shared, _events: AbortOnDropHandle::new(events), _releases };
        interceptor.reconfigure(config)?;
        Ok(interceptor)
    }

    pub fn reconfigure(&self, config: &config::Intercept) -> Result<(), InterceptError> {
        self.shared.config.send_replace(config.clone());
        let mut kernel = self.shared.kernel.lock();
        kernel.set_ports(config.http_ports.iter().map(|port| port.get()))?;
        kernel.set_routes(RouteKey::NEWCOMER, &choice::for_newcomers(&config.bypass))?;
        drop(kernel);
        self.shared.beat();
        Ok(())
    }

    /// Chooses the connections to these too, whatever their port, unless they are to be left alone.
    pub fn set_served(&self, served: &[ServedRange]) {
        if let Err(error) = self.shared.kernel.lock().set_served(served) {
            tracing::warn!("the kernel's route map is full, so some connections go around their agents: {error}");
        }
    }

    /// Intercepts the sockets that are made in a cgroup from now on, for as long as the result lives.
    pub fn attach(&self, cgroup: &Path) -> io::Result<Attachment> {
        self.shared.kernel.lock().attach(cgroup).map_err(|error| match error {
            AttachError::Io(error) => error,
            refused => io::Error::other(refused),
        })
    }

    pub fn trees(&self) -> &Arc<Trees> {
        &self.shared.trees
    }

    /// Lets new connections go direct, and returns when the open ones have ended.
    pub async fn drain(&self) {
        self.shared.stopped.store(true, Relaxed);
        self.shared.beat();
        self.shared.read_events();
        self.shared.slots.all_ended().await;
    }

    /// How many connections were taken over, whether or not their server answered.
    pub fn intercepted(&self) -> u64 {
        self.shared.intercepted.get()
    }

    /// Whether the heartbeat is going, without which the kernel sends all direct.
    pub fn is_alive(&self) -> bool {
        self.shared.beaten.lock().elapsed() < BEAT_LASTS
    }

    pub fn open_flows(&self) -> usize {
        self.shared.slots.len()
    }

    /// The share that the open flows are of those that there is room for.
    pub fn fullness(&self) -> f64 {
        self.open_flows() as f64 / self.shared.most_flows.load(Relaxed).max(1) as f64
    }

    /// How many containers' network namespaces are being served.
    pub fn containers(&self) -> usize {
        self.shared.namespaces.lock().len().saturating_sub(1)
    }

    pub fn went_direct(&self) -> WentDirect {
        self.shared.kernel.lock().went_direct()
    }

    /// How many connections came to the listener without having been redirected.
    pub fn turned_away(&self) -> u64 {
        self.shared.turned_away.get()
    }

    pub fn warning(&self) -> Option<&'static str> {
        containers::obstacle().filter(|_| self.shared.config.borrow().containers)
    }
}

impl Drop for Interceptor {
    fn drop(&mut self) {
        self.shared.stopped.store(true, Relaxed);
        self.shared.beat();
        self.shared.handshakes.lock().clear();
        self.shared.namespaces.lock().clear();
    }
}

/// Ticks at once, and then in step with the heartbeat if `period` is a multiple of that. A daemon at rest so wakes less often.
pub fn ticks(period: Duration) -> Interval {
    static FIRST: LazyLock<Instant> = LazyLock::new(Instant::now);
    let mut ticks = tokio::time::interval_at((*FIRST).into(), period);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
    ticks
}

impl Shared {
    /// One task both answers events and beats, so a beat proves that held SYNs are being answered.
    async fn answer_events(self: Arc<Self>, ring: AsyncFd<std::os::fd::OwnedFd>) {
        let mut beats = ticks(BEAT_EVERY);
        loop {
            tokio::select! {
                Ok(mut ready) = ring.readable() => {
                    ready.clear_ready();
                    self.read_events();
                }
                _ = beats.tick() => {
                    self.most_flows.store(capacity::most_flows(self.slots.len()), Relaxed);
                    self.beat();
                    *self.beaten.lock() = Instant::now();
                    self.handshakes.lock().expire();
                }
            }
        }
    }

    fn read_events(self: &Arc<Self>) {
        self.handshakes.lock().read_events(self);
    }

    fn crowding_user(&self) -> Option<u32> {
        self.slots.crowding_user(self.most_flows.load(Relaxed))
    }

    /// Tells the kernel that we are alive, and how many more connections we can take.
    fn beat(&self) {
        let containers =
            self.config.borrow().containers && containers::obstacle().is_none() && self.takes_containers.load(Relaxed);
        let mut kernel = self.kernel.lock();
        let lasts = if self.stopped.load(Relaxed) { None } else { Some(BEAT_LASTS) };
        // In this order, a flow whose event is being read counts twice and is not missed.
        let read = self.ring_read.load(SeqCst);
        let free = self.most_flows.load(Relaxed).saturating_sub(self.slots.len());
        // Half of the ring is kept for the events of connections that are already redirected.
        let until = read.wrapping_add(free.saturating_mul(EVENT_BYTES).min(RING_BYTES / 2) as u32);
        self.ring_until.store(until, SeqCst);
        if let Err(error) =
            kernel.beat(lasts, until, if containers { self.container_port } else { 0 }, self.crowding_user())
        {
            tracing::warn!("cannot write the heartbeat, so connections go direct: {error}");
        }
    }

    /// Sends new connections direct for a moment, if `error` says that we are out of descriptors.
    fn note_shortage(&self, error: &io::Error) -> bool {
        let short = containers::is_shortage(error);
        if short && self.most_flows.swap(0, Relaxed) > 0 {
            self.beat();
        }
        short
    }
}
