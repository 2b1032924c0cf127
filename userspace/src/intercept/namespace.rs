//! A network namespace that we serve: our listeners and raw sockets in it, and its routes.

use std::fs::File;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::sched::{CloneFlags, setns};
use parking_lot::Mutex;
use socket2::{Domain, Protocol, Socket, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::task::AbortOnDropHandle;

use super::choice::{self, Choices};
use super::containers::Occupant;
use super::hold::Arrival;
use super::packet::Syn;
use super::routes::Routes;
use super::unread::Diagnostics;
use super::{Flow, Shared};
use crate::ebpf::SYN_BYTES;
use crate::syscall;

/// How long an accepted connection waits for its event, while an unfinished one holds up the ring.
const EVENT_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Namespace {
    pub cookie: u64,
    /// Whether its routes are root's to set. In one that a user made, any address may lead to that
    /// user's own server, so nothing there is intercepted.
    pub is_trusted: bool,
    /// For a container: its namespace, and ours to return to.
    doors: Option<(File, File)>,
    raw4: Socket,
    raw6: Option<Socket>,
    pub diagnostics: Option<Mutex<Diagnostics>>,
    choices: Mutex<Choices>,
}

impl Namespace {
    pub fn own() -> io::Result<Self> {
        Self::open(None, true)
    }

    pub fn container(namespace: File) -> io::Result<Self> {
        let owner = syscall::owning_user_namespace(&namespace)?.metadata()?.ino();
        let is_trusted = owner == std::fs::metadata("/proc/self/ns/user")?.ino();
        Self::open(Some((namespace, File::open("/proc/thread-self/ns/net")?)), is_trusted)
    }

    fn open(doors: Option<(File, File)>, is_trusted: bool) -> io::Result<Self> {
        let raw =
            |domain: Domain| Socket::new(domain, Type::RAW.nonblocking(), Some(Protocol::from(libc::IPPROTO_RAW)));
        let (raw4, raw6) = through(doors.as_ref(), || Ok((raw(Domain::IPV4)?, raw(Domain::IPV6).ok())))?;
        let diagnostics = through(doors.as_ref(), Diagnostics::open).ok().map(Mutex::new);
        Ok(Self {
            cookie: syscall::namespace_cookie(&raw4)?,
            is_trusted,
            doors,
            raw4,
            raw6,
            diagnostics,
            choices: Mutex::default(),
        })
    }

    pub fn is_container(&self) -> bool {
        self.doors.is_some()
    }

    /// Makes sockets in this namespace.
    pub fn inside<T>(&self, make: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        through(self.doors.as_ref(), make)
    }

    /// Sends a packet that answers `syn`. If that fails, the program's next SYN is answered.
    pub fn inject(&self, syn: &Syn, packet: &[u8]) {
        let raw = if syn.listener.is_ipv4() { Some(&self.raw4) } else { self.raw6.as_ref() };
        if let Some(Err(error)) = raw.map(|raw| raw.send_to(packet, &SocketAddr::new(syn.listener, 0).into())) {
            tracing::warn!("cannot answer a held connection: {error}");
        }
    }

    pub fn chooses(&self, address: IpAddr) -> bool {
        choice::is_chosen(&self.choices.lock(), address)
    }
}

fn through<T>(doors: Option<&(File, File)>, make: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    let Some((there, home)) = doors else { return make() };
    setns(there, CloneFlags::CLONE_NEWNET)?;
    let made = make();
    if let Err(error) = setns(home, CloneFlags::CLONE_NEWNET) {
        // This thread would dial for everyone from inside a container.
        tracing::error!("cannot return from a container's network namespace: {error}");
        std::process::abort();
    }
    made
}

/// Serves a namespace until it is dropped. Open flows go on after that.
pub struct Served {
    pub namespace: Arc<Namespace>,
    /// For a container, a thread that was last seen in it.
    pub occupant: Option<Occupant>,
    ports: (u16, u16),
    shared: Arc<Shared>,
    _tasks: Vec<AbortOnDropHandle<()>>,
}

impl Served {
    /// Listens on `port`, or on any with 0, and lets the kernel redirect to it.
    pub fn start(
        shared: &Arc<Shared>,
        namespace: Namespace,
        port: u16,
        occupant: Option<Occupant>,
    ) -> io::Result<Self> {
        let namespace = Arc::new(namespace);
        let (listener4, listener6, routes) = namespace.inside(|| {
            let listener6 = namespace.raw6.as_ref().and_then(|_| listen((Ipv6Addr::LOCALHOST, port).into()).ok());
            Ok((listen((Ipv4Addr::LOCALHOST, port).into())?, listener6, Routes::open()?))
        })?;
        if !routes.is_loopback_up()? {
            return Err(io::ErrorKind::NetworkDown.into());
        }
        let port6 = listener6.as_ref().map(TcpListener::local_addr).transpose()?.map_or(0, |address| address.port());
        let ports = (listener4.local_addr()?.port(), port6);

        publish_routes(shared, &namespace, &routes);
        let accepting = [listener4].into_iter().chain(listener6);
        let accepting = accepting.map(|listener| tokio::spawn(accept(shared.clone(), namespace.cookie, listener)));
        let following = tokio::spawn(follow_routes(shared.clone(), namespace.clone(), routes));
        let _tasks = accepting.chain([following]).map(AbortOnDropHandle::new).collect();
        let served = Self { namespace, occupant, ports, shared: shared.clone(), _tasks };
        served.announce()?;
        Ok(served)
    }

    pub fn announce(&self) -> io::Result<()> {
        self.shared
            .kernel
            .lock()
            .set_listeners(self.namespace.cookie, self.ports.0, self.ports.1)
            .map_err(io::Error::other)
    }
}

impl Drop for Served {
    fn drop(&mut self) {
        let mut kernel = self.shared.kernel.lock();
        kernel.forget_listeners(self.namespace.cookie);
        let _ = kernel.set_routes(self.namespace.cookie, &Choices::new());
    }
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    socket.set_reuse_address(true)?;
    // Accepted sockets inherit these.
    socket.set_linger(Some(Duration::ZERO))?;
    socket.set_tcp_nodelay(true)?;
    // Loopback has no congestion, and an algorithm that paces its packets only slows it down.
    let _ = socket.set_tcp_congestion(b"reno");
    syscall::save_syns(&socket)?;
    socket.bind(&address.into())?;
    socket.listen(i32::MAX)?;
    TcpListener::from_std(socket.into())
}

async fn accept(shared: Arc<Shared>, namespace: u64, listener: TcpListener) {
    loop {
        let (program, from) = match listener.accept().await {
            Ok(accepted) => accepted,
            Err(error) => {
                shared.note_shortage(&error);
                tokio::time::sleep(Duration::from_millis(20)).await;
                continue;
            }
        };
        let sequence =
            syscall::saved_syn(&program, &mut [0; SYN_BYTES]).ok().and_then(Syn::parse).map(|syn| syn.sequence());
        match match_to_handshake(&shared, program, &Arrival { namespace, from, sequence }).await {
            Some(flow) => shared.handler.clone().accept(flow),
            None => shared.turned_away.add(1),
        }
    }
}

/// The kernel wrote the connection's event before it let the SYN go, so that is in the ring by now.
async fn match_to_handshake(shared: &Arc<Shared>, program: TcpStream, arrival: &Arrival) -> Option<Flow> {
    let deadline = Instant::now() + EVENT_TIMEOUT;
    loop {
        {
            let mut handshakes = shared.handshakes.lock();
            handshakes.read_events(shared);
            if !handshakes.may_await_event(arrival) || Instant::now() > deadline {
                return handshakes.accept(program, arrival);
            }
        }
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
}

async fn follow_routes(shared: Arc<Shared>, namespace: Arc<Namespace>, routes: Routes) {
    let mut config = shared.config.subscribe();
    config.mark_changed();
    loop {
        tokio::select! {
            Ok(()) = routes.changed() => {}
            Ok(()) = config.changed() => {}
            else => return,
        }
        publish_routes(&shared, &namespace, &routes);
    }
}

fn publish_routes(shared: &Shared, namespace: &Namespace, routes: &Routes) {
    let bypass = shared.config.borrow().bypass.clone();
    let choices = if namespace.is_trusted { routes.choices(&bypass) } else { Ok(Choices::new()) };
    let choices = choices.unwrap_or_else(|error| {
        tracing::warn!("cannot read the routes, so connections go direct: {error}");
        Choices::new()
    });
    *namespace.choices.lock() = choices.clone();
    if let Err(error) = shared.kernel.lock().set_routes(namespace.cookie, &choices) {
        tracing::warn!("the kernel's route map is full, so some connections go direct: {error}");
    }
}
