//! Dials a server on a program's behalf: from its network namespace, as its user, from its port.

use std::io;
use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use nearwire_ebpf::{Destination, Event};
use nix::unistd::{Gid, Uid, setfsgid, setfsuid};
use socket2::SockRef;
use tokio::net::{TcpSocket, TcpStream};

use super::Shared;
use super::kernel::from_kernel;
use super::namespace::Namespace;
use crate::syscall;

#[derive(Clone)]
pub struct Dialer {
    shared: Weak<Shared>,
    pub(super) namespace: Arc<Namespace>,
    destination: Destination,
    owner: Uid,
    group: Gid,
    local_port: u16,
}

impl Dialer {
    pub(super) fn new(shared: &Arc<Shared>, namespace: Arc<Namespace>, event: &Event) -> Self {
        // The kernel gives the owner as the network namespace's own user namespace numbers users.
        let owner = if namespace.is_trusted { event.owner } else { event.destination.uid };
        Self {
            shared: Arc::downgrade(shared),
            namespace,
            destination: event.destination,
            owner: owner.into(),
            group: event.gid.into(),
            local_port: event.local_port as u16,
        }
    }

    /// The server that the program asked for.
    pub fn address(&self) -> SocketAddr {
        SocketAddr::new(from_kernel(self.destination.address), self.destination.port as u16)
    }

    /// Closing the result resets it, so that our death never looks like the end of an upload.
    pub async fn dial(&self) -> io::Result<TcpStream> {
        let dialled = match self.dial_from(self.local_port).await {
            Err(error) if error.kind() == io::ErrorKind::AddrNotAvailable => self.dial_from(0).await,
            dialled => dialled,
        };
        dialled.inspect_err(|_| self.set_trust(Duration::ZERO))
    }

    async fn dial_from(&self, port: u16) -> io::Result<TcpStream> {
        let server = self.address();
        let socket = self.namespace.inside(|| {
            // Firewall and routing rules know a socket by the ids that its thread had when it was made.
            let (group, user) = (setfsgid(self.group), setfsuid(self.owner));
            let socket = if server.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() };
            setfsuid(user);
            setfsgid(group);
            socket
        })?;
        syscall::exempt(&socket)?;
        socket.set_nodelay(true)?;
        SockRef::from(&socket).set_linger(Some(Duration::ZERO))?;
        // Where the kernel cannot do this, only the port differs from what the program is shown.
        let _ = syscall::prefer_local_port(&socket, port);
        socket.connect(server).await
    }

    /// Notes that the server was there at `seen`, and speaks HTTP. For a while, this user's next
    /// connections to it need not wait for a dial.
    pub fn trust(&self, seen: Instant) {
        let Some(shared) = self.shared.upgrade() else { return };
        let lasts = shared.config.borrow().trust_recent.0.saturating_sub(seen.elapsed());
        // The kernel knows only the real user at that point, and the verdict was on the owner.
        if !lasts.is_zero() && self.owner.as_raw() == self.destination.uid {
            self.set_trust(lasts);
        }
    }

    fn set_trust(&self, lasts: Duration) {
        if let Some(shared) = self.shared.upgrade() {
            shared.kernel.lock().trust(&self.destination, lasts);
        }
    }
}
