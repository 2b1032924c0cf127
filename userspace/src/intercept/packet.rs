//! Reads a held SYN, and builds the packets that answer it: itself again, a reset, or an ICMP error.

use std::io;
use std::net::{IpAddr, SocketAddr};

use etherparse::{IpHeaders, LaxIpSlice, PacketBuilder, PacketBuilderStep, TcpHeader};

const HOP_LIMIT: u8 = 64;

/// How the network turned a connection down.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Refusal {
    Reset,
    /// ICMP "destination unreachable", with its code for IPv4 and for IPv6.
    Unreachable(u8, u8),
}

impl Refusal {
    /// The answer that makes a program's `connect()` fail with `error`. For a timeout it is silence.
    pub fn causing(error: &io::Error) -> Option<Self> {
        Some(match error.raw_os_error()? {
            libc::ETIMEDOUT => return None,
            libc::ECONNREFUSED | libc::ECONNRESET => Self::Reset,
            libc::ENETUNREACH => Self::Unreachable(0, 0),
            libc::EACCES | libc::EPERM => Self::Unreachable(13, 1),
            libc::ENOPROTOOPT => Self::Unreachable(2, 3),
            libc::EOPNOTSUPP => Self::Unreachable(5, 3),
            libc::EHOSTDOWN => Self::Unreachable(7, 3),
            libc::ENONET => Self::Unreachable(8, 3),
            _ => Self::Unreachable(1, 3),
        })
    }
}

/// A SYN from a program to our listener. Any data that it carried is dropped, and TCP sends it again.
#[derive(Clone, Debug)]
pub struct Syn {
    program: IpAddr,
    pub listener: IpAddr,
    /// The type of service that the program set, without the bits for congestion.
    pub class: u8,
    tcp: TcpHeader,
}

impl Syn {
    /// `packet` starts at the IP header, and may stop anywhere after the TCP header.
    pub fn parse(packet: &[u8]) -> Option<Self> {
        let (ip, _) = LaxIpSlice::from_slice(packet).ok()?;
        let (tcp, _) = TcpHeader::from_slice(ip.payload().payload).ok()?;
        let class = if ip.ipv4().is_some() { packet[1] } else { packet[0] << 4 | packet[1] >> 4 } & !3;
        (tcp.syn && !tcp.ack).then(|| Self { program: ip.source_addr(), listener: ip.destination_addr(), class, tcp })
    }

    pub fn sequence(&self) -> u32 {
        self.tcp.sequence_number
    }

    /// The SYN with its checksum, which loopback had left unfinished.
    pub fn released(&self) -> Vec<u8> {
        tcp_packet(ip_header(self.program, self.listener), self.tcp.clone())
    }

    pub fn refused(&self, refusal: Refusal) -> Vec<u8> {
        let back = ip_header(self.listener, self.program);
        let Refusal::Unreachable(code4, code6) = refusal else {
            let mut reset = TcpHeader::new(self.tcp.destination_port, self.tcp.source_port, 0, 0);
            reset.rst = true;
            reset.ack = true;
            reset.acknowledgment_number = self.sequence().wrapping_add(1);
            return tcp_packet(back, reset);
        };
        let mut packet = Vec::new();
        let built = match self.program {
            IpAddr::V4(_) => back.icmpv4_raw(3, code4, [0; 4]).write_to_vec(&mut packet, &self.released()),
            IpAddr::V6(_) => back.icmpv6_raw(1, code6, [0; 4]).write_to_vec(&mut packet, &self.released()),
        };
        built.expect("a SYN fits in a packet");
        packet
    }
}

/// A SYN that no router forwards.
pub fn short_lived_syn(from: SocketAddr, to: SocketAddr, class: u8) -> Vec<u8> {
    let mut syn = TcpHeader::new(from.port(), to.port(), fastrand::u32(..), 0);
    syn.syn = true;
    let mut packet = tcp_packet(ip_header(from.ip(), to.ip()), syn);
    // The kernel works out the checksum of an IPv4 header anew.
    if to.is_ipv4() {
        packet[1] = class;
        packet[8] = 1;
    } else {
        packet[0] = 0x60 | class >> 4;
        packet[1] = class << 4;
        packet[7] = 1;
    }
    packet
}

fn ip_header(from: IpAddr, to: IpAddr) -> PacketBuilderStep<IpHeaders> {
    match (from, to) {
        (IpAddr::V4(from), IpAddr::V4(to)) => PacketBuilder::ipv4(from.octets(), to.octets(), HOP_LIMIT),
        (IpAddr::V6(from), IpAddr::V6(to)) => PacketBuilder::ipv6(from.octets(), to.octets(), HOP_LIMIT),
        _ => unreachable!("both addresses are of one connection"),
    }
}

fn tcp_packet(ip: PacketBuilderStep<IpHeaders>, tcp: TcpHeader) -> Vec<u8> {
    let mut packet = Vec::new();
    ip.tcp_header(tcp).write_to_vec(&mut packet, &[]).expect("a TCP header fits in a packet");
    packet
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_syn_cut_short_inside_its_data_is_released_without_it() {
        for address in ["127.0.0.1", "::1"].map(|address| address.parse().unwrap()) {
            let syn = || ip_header(address, address).tcp(40_000, 41_000, 77, 1024).syn();
            let mut with_data = Vec::new();
            let mut bare = Vec::new();
            syn().write_to_vec(&mut with_data, &[9; 500]).unwrap();
            syn().write_to_vec(&mut bare, &[]).unwrap();
            assert_eq!(Syn::parse(&with_data[..crate::ebpf::SYN_BYTES]).unwrap().released(), bare);
        }
    }
}
