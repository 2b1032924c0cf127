//! Asks this host's firewall whether a program may reach its server, without reaching it.
//!
//! A tunnel would otherwise be a way around rules by address, port, user or group. A raw socket's
//! send fails at once if a rule drops or rejects the packet. One that passes ends at the first router.

use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};

use socket2::{Domain, Protocol, Socket, Type};

use super::Dialer;
use super::packet::short_lived_syn;

impl Dialer {
    /// The address that a direct connection would leave from, unless a route or a rule would stop it.
    pub fn way_out(&self) -> io::Result<IpAddr> {
        let server = self.address();
        let socket =
            |kind: Type, protocol| self.as_program(|| Socket::new(Domain::for_address(server), kind, protocol));
        // Connecting this asks the routes, and sends nothing.
        let routed = UdpSocket::from(socket(Type::DGRAM, None)?);
        let routed = routed.connect(server).and_then(|()| routed.local_addr())?;
        let source = routed.ip();
        let port = if self.local_port == 0 { routed.port() } else { self.local_port };
        let packet = short_lived_syn(SocketAddr::new(source, port), server, self.class());
        let raw = socket(Type::RAW.nonblocking(), Some(Protocol::from(libc::IPPROTO_RAW)))?;
        raw.send_to(&packet, &SocketAddr::new(server.ip(), 0).into()).map(|_| source)
    }
}
