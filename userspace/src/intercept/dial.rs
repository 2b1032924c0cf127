//! Dials a server on a program's behalf: from its network namespace, as its user, from its port.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Weak};
use std::time::Instant;

use nix::unistd::{setfsgid, setfsuid};
use tokio::net::TcpSocket;

use super::keepalive::OpenSocket;
use super::kernel::{from_kernel, to_kernel};
use super::namespace::Namespace;
use super::trees::{Connector, Owner};
use super::{Interceptor, Shared, containers};
use crate::ebpf::{Destination, Event};
use crate::stream::{self, SharedKeepalive, Stream};

#[derive(Clone)]
pub struct Dialer {
    shared: Weak<Shared>,
    pub(super) namespace: Arc<Namespace>,
    destination: Destination,

    process: u32,
    /// The id of the program's cgroup, or of its command if that shares a cgroup.
    pub cgroup: u64,
    /// `None` until [`Self::identify`] has run.
    owner: Option<Owner>,
    pub(super) local_port: u16,
    class: u8,
    keepalive: Arc<SharedKeepalive>,
    /// Keeps the program's socket known, so that the kernel's word of it finds this flow.
    pub(super) open_socket: Option<Arc<OpenSocket>>,
}

impl Interceptor {
    /// Dials `server` as a program of this user's on the host would.
    pub fn dialer(&self, server: SocketAddr, uid: u32, gid: u32) -> Option<Dialer> {
        let namespaces = self.shared.namespaces.lock();
        let namespace = namespaces.values().find(|served| !served.namespace.is_container())?.namespace.clone();
        let address = to_kernel(server.ip());
        let port = server.port().into();
        let destination = Destination { namespace: namespace.cookie, address, port, uid, gid, owner: uid };
        let shared = Arc::downgrade(&self.shared);
        let keepalive = Arc::default();
        Some(Dialer {
            shared,
            namespace,
            destination,
            process: 0,
            cgroup: 0,
            owner: Some(Owner::Cgroup),
            local_port: 0,
            class: 0,
            keepalive,
            open_socket: None,
        })
    }
}

impl Dialer {
    pub(super) fn new(shared: &Arc<Shared>, namespace: Arc<Namespace>, event: &Event, class: u8) -> Self {
        let mut destination = event.destination;
        // The kernel gives the owner as the network namespace's own user namespace numbers users.
        if !namespace.is_trusted {
            destination.owner = destination.uid;
        }
        let local_port = event.local_port as u16;
        let open_socket = shared.open_sockets.open(event.socket);
        Self {
            shared: Arc::downgrade(shared),
            namespace,
            destination,

            process: event.process,
            cgroup: event.cgroup,
            owner: None,
            local_port,
            class,
            keepalive: open_socket.keepalive.clone(),
            open_socket: Some(open_socket),
        }
    }

    /// Finds out whose the connection is. That may read `/proc`, so it is not done by the task that answers SYNs.
    pub async fn identify(&mut self) {
        let Some(shared) = self.shared.upgrade().filter(|_| self.owner.is_none()) else { return };
        let connector = Connector { cgroup: self.cgroup, process: self.process, local_port: self.local_port };
        let trees = shared.trees.clone();
        drop(shared);
        self.owner = Some(trees.owner(connector).await);
        if let Some(Owner::Run(id)) = self.owner {
            self.cgroup = id;
        }
    }

    /// For connections that are not the program's own, and have its rights.
    pub fn detached(&self) -> Self {
        Self { local_port: 0, class: 0, open_socket: None, keepalive: Arc::default(), ..self.clone() }
    }

    /// The server that the program asked for.
    pub fn address(&self) -> SocketAddr {
        SocketAddr::new(from_kernel(self.destination.address), self.destination.port as u16)
    }

    /// The process that connected, if its number means anything in our PID namespace, and its user.
    pub fn program(&self) -> (Option<u32>, u32) {
        (containers::are_visible().then_some(self.process), self.destination.owner)
    }

    pub fn is_in_container(&self) -> bool {
        self.namespace.is_container()
    }

    /// False for the first connection from a container, when it turns out to be one to leave alone.
    /// False too for a process that only shares its cgroup with a command under `run`.
    pub fn is_chosen(&self) -> bool {
        self.owner != Some(Owner::Other) && self.namespace.chooses(self.address().ip())
    }

    /// The type of service that the program set.
    pub fn class(&self) -> u8 {
        self.class
    }

    pub fn keepalive(&self) -> &Arc<SharedKeepalive> {
        &self.keepalive
    }

    /// Closing the result resets it, so that our death never looks like the end of an upload.
    pub async fn dial(&self) -> io::Result<Stream> {
        let dialled = match self.dial_from(self.local_port).await {
            Err(error) if error.kind() == io::ErrorKind::AddrNotAvailable => self.dial_from(0).await,
            dialled => dialled,
        };
        match (&dialled, self.shared.upgrade()) {
            (Ok(server), _) => self.keepalive().follow(server),
            (Err(_), Some(shared)) => shared.kernel.lock().distrust(&self.destination),
            (Err(_), None) => {}
        }
        dialled
    }

    async fn dial_from(&self, port: u16) -> io::Result<Stream> {
        let server = self.address();
        let socket = self.as_program(if server.is_ipv4() { TcpSocket::new_v4 } else { TcpSocket::new_v6 })?;
        stream::dial(socket, server, self.class, port).await.map(Stream::to_server)
    }

    /// Firewall and routing rules know a socket by the ids that its thread had when it was made.
    pub(super) fn as_program<T>(&self, make: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        self.namespace.inside(|| {
            let group = setfsgid(self.destination.gid.into());
            let user = setfsuid(self.destination.owner.into());
            let socket = make();
            setfsuid(user);
            setfsgid(group);
            socket
        })
    }

    /// Notes that the server was there at `seen`, on a connection from `source`, and speaks HTTP. For
    /// a while, this user's next connections to it need not wait for a dial.
    pub fn trust(&self, seen: Instant, source: IpAddr) {
        let Some(shared) = self.shared.upgrade() else { return };
        let lasts = shared.config.borrow().trust_recent.0.saturating_sub(seen.elapsed());
        if !lasts.is_zero() {
            shared.kernel.lock().trust(&self.destination, lasts, source);
        }
    }
}
