//! Asks the kernel how many bytes wait in a program's socket, as `ss` does.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use bytemuck::{Pod, Zeroable};
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_SOCK_DIAG;

use super::keepalive::OpenSocket;
use super::namespace::Namespace;
use crate::stream::ProgramSocket;

const SOCK_DIAG_BY_FAMILY: u16 = 20;
/// Where `idiag_rqueue` is in an answer: after its `nlmsghdr`, and 56 bytes into its `inet_diag_msg`.
const RECEIVE_QUEUE_OFFSET: usize = 16 + 56;

/// An `nlmsghdr` and an `inet_diag_req_v2`. Ports and addresses are in network order.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct Question {
    length: u32,
    kind: u16,
    flags: u16,
    sequence: u32,
    sender: u32,
    family: u8,
    protocol: u8,
    extensions: u16,
    states: u32,
    local_port: [u8; 2],
    remote_port: [u8; 2],
    local_address: [u8; 16],
    remote_address: [u8; 16],
    interface: u32,
    cookie: [u32; 2],
}

impl Question {
    fn about(local: SocketAddr, remote: SocketAddr) -> Self {
        Self {
            length: size_of::<Self>() as u32,
            kind: SOCK_DIAG_BY_FAMILY,
            flags: libc::NLM_F_REQUEST as u16,
            family: if local.is_ipv4() { libc::AF_INET } else { libc::AF_INET6 } as u8,
            protocol: libc::IPPROTO_TCP as u8,
            states: u32::MAX,
            local_port: local.port().to_be_bytes(),
            remote_port: remote.port().to_be_bytes(),
            local_address: padded(local.ip()),
            remote_address: padded(remote.ip()),
            // This stands for any cookie.
            cookie: [u32::MAX; 2],
            ..Self::zeroed()
        }
    }
}

fn padded(address: IpAddr) -> [u8; 16] {
    match address {
        IpAddr::V4(address) => (u128::from(address.to_bits()) << 96).to_be_bytes(),
        IpAddr::V6(address) => address.octets(),
    }
}

/// A netlink socket, which answers for the network namespace that it was opened in.
pub struct Diagnostics(Socket);

impl Diagnostics {
    pub fn open() -> io::Result<Self> {
        Socket::new(NETLINK_SOCK_DIAG).map(Self)
    }

    /// The kernel answers before `send` returns, so this never waits.
    fn unread(&mut self, local: SocketAddr, remote: SocketAddr) -> Option<usize> {
        self.0.send(bytemuck::bytes_of(&Question::about(local, remote)), 0).ok()?;
        let mut answer = [0; 128];
        let length = self.0.recv(&mut &mut answer[..], libc::MSG_DONTWAIT).ok()?;
        let is_found = answer[4..6] == SOCK_DIAG_BY_FAMILY.to_ne_bytes();
        let queue = answer.get(..length)?.get(RECEIVE_QUEUE_OFFSET..)?.first_chunk()?;
        is_found.then_some(u32::from_ne_bytes(*queue) as usize)
    }
}

/// The program's end of a connection to one of our listeners.
pub struct Redirected {
    pub namespace: Arc<Namespace>,
    pub open_socket: Arc<OpenSocket>,
    pub program: SocketAddr,
    pub listener: SocketAddr,
}

impl ProgramSocket for Redirected {
    fn unread(&self) -> Option<usize> {
        let diagnostics = self.namespace.diagnostics.as_ref().filter(|_| !self.open_socket.has_low_water_mark())?;
        diagnostics.lock().unread(self.program, self.listener)
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::net::{Ipv4Addr, TcpListener, TcpStream};

    use super::*;

    #[test]
    fn the_kernel_says_what_a_socket_has_not_read_and_nothing_of_one_that_is_not_there() {
        crate::intercept::netlink::enter_scratch_network(Ipv4Addr::new(192, 0, 2, 1)).unwrap();
        let mut diagnostics = Diagnostics::open().unwrap();
        for address in ["127.0.0.1:0", "[::1]:0"] {
            let listener = TcpListener::bind(address).unwrap();
            let ours = listener.local_addr().unwrap();
            let mut program = TcpStream::connect(ours).unwrap();
            let (mut accepted, theirs) = listener.accept().unwrap();
            accepted.write_all(&[0; 900]).unwrap();
            program.read_exact(&mut [0; 200]).unwrap();
            assert_eq!(diagnostics.unread(theirs, ours), Some(700));
            assert_eq!(diagnostics.unread(SocketAddr::new(theirs.ip(), 9), ours), None);
        }
    }
}
