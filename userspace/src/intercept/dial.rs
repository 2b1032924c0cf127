//! Dials a server on a program's behalf: from its network namespace, as its user, from its port.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use nearwire_ebpf::{Destination, Event};
use nix::unistd::{setfsgid, setfsuid};
use socket2::SockRef;
use tokio::net::TcpSocket;

use super::keepalive::Mirror;
use super::kernel::from_kernel;
use super::namespace::Namespace;
use super::{Shared, containers};
use crate::stream::Stream;
use crate::syscall;

#[derive(Clone)]
pub struct Dialer {
    shared: Weak<Shared>,
    pub(super) namespace: Arc<Namespace>,
    destination: Destination,
    process: u32,
    local_port: u16,
    class: u8,
    mirror: Arc<Mirror>,
}

impl Dialer {
    pub(super) fn new(shared: &Arc<Shared>, namespace: Arc<Namespace>, event: &Event, class: u8) -> Self {
        let mut destination = event.destination;
        // The kernel gives the owner as the network namespace's own user namespace numbers users.
        if !namespace.is_trusted {
            destination.owner = destination.uid;
        }
        let (local_port, mirror) = (event.local_port as u16, shared.mirrors.open(event.socket));
        Self {
            shared: Arc::downgrade(shared),
            namespace,
            destination,
            process: event.process,
            local_port,
            class,
            mirror,
        }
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

    /// Closing the result resets it, so that our death never looks like the end of an upload.
    pub async fn dial(&self) -> io::Result<Stream> {
        let dialled = match self.dial_from(self.local_port).await {
            Err(error) if error.kind() == io::ErrorKind::AddrNotAvailable => self.dial_from(0).await,
            dialled => dialled,
        };
        match (&dialled, self.shared.upgrade()) {
            (Ok(server), _) => self.mirror.follow(server),
            (Err(_), Some(shared)) => shared.kernel.lock().distrust(&self.destination),
            (Err(_), None) => {}
        }
        dialled
    }

    async fn dial_from(&self, port: u16) -> io::Result<Stream> {
        let server = self.address();
        let socket = self.namespace.inside(|| {
            // Firewall and routing rules know a socket by the ids that its thread had when it was made.
            let (group, user) = (setfsgid(self.destination.gid.into()), setfsuid(self.destination.owner.into()));
            let socket = if server.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() };
            setfsuid(user);
            setfsgid(group);
            socket
        })?;
        let options = SockRef::from(&socket);
        // This sets the priority too, so it comes before the exemption.
        match self.class {
            0 => {}
            class if server.is_ipv4() => options.set_tos_v4(class.into())?,
            class => options.set_tclass_v6(class.into())?,
        }
        syscall::exempt(&socket)?;
        options.set_tcp_nodelay(true)?;
        options.set_linger(Some(Duration::ZERO))?;
        // Where the kernel cannot do this, only the port differs from what the program is shown.
        let _ = syscall::prefer_local_port(&socket, port);
        socket.connect(server).await.map(Stream::from)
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
