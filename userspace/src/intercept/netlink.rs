//! Talks to the kernel's routing over netlink.

use std::io;
use std::net::Ipv4Addr;

use netlink_packet_core::{NLM_F_ACK, NLM_F_CREATE, NLM_F_DUMP, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload};
use netlink_packet_route::address::{AddressAttribute, AddressMessage};
use netlink_packet_route::link::{LinkFlags, LinkMessage};
use netlink_packet_route::route::{RouteAttribute, RouteHeader, RouteMessage, RouteProtocol, RouteScope, RouteType};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_ROUTE;
use nix::sched::{CloneFlags, unshare};

pub const LOOPBACK: u32 = 1;

pub fn ask(socket: &Socket, question: Message, flags: u16, mut on_answer: impl FnMut(Message)) -> io::Result<()> {
    let mut request = NetlinkMessage::from(question);
    request.header.flags = NLM_F_REQUEST | flags;
    request.finalize();
    let mut bytes = vec![0; request.buffer_len()];
    request.serialize(&mut bytes);
    socket.send(&bytes, 0)?;
    loop {
        let (datagram, _) = socket.recv_from_full()?;
        let mut rest = &datagram[..];
        while let Some(len) = rest.first_chunk().map(|len| u32::from_ne_bytes(*len) as usize).filter(|len| *len > 0) {
            // A message of a kind that the crate cannot read is about neither IPv4 nor IPv6 unicast.
            match NetlinkMessage::<Message>::deserialize(rest).map(|message| message.payload) {
                Ok(NetlinkPayload::InnerMessage(answer)) => on_answer(answer),
                Ok(NetlinkPayload::Error(error)) if error.code.is_some() => return Err(error.to_io()),
                Ok(NetlinkPayload::Done(_) | NetlinkPayload::Error(_)) => return Ok(()),
                _ => {}
            }
            rest = rest.get(len.next_multiple_of(4)..).unwrap_or_default();
        }
        if flags & NLM_F_DUMP == 0 {
            return Ok(());
        }
    }
}

/// Moves this thread to a new network namespace whose only device is loopback, with the address `own`. Every other
/// address is routed there too, so it looks far away, and is answered by a listener that is bound to it transparently.
pub fn enter_scratch_network(own: Ipv4Addr) -> io::Result<()> {
    unshare(CloneFlags::CLONE_NEWNET)?;
    let mut link = LinkMessage::default();
    let mut address = AddressMessage::default();
    let mut route = RouteMessage::default();
    link.header.index = LOOPBACK;
    link.header.flags = LinkFlags::Up;
    link.header.change_mask = LinkFlags::Up;
    address.header.family = AddressFamily::Inet;
    address.header.prefix_len = 32;
    address.header.index = LOOPBACK;
    address.attributes.push(AddressAttribute::Local(own.into()));
    route.header = RouteHeader {
        address_family: AddressFamily::Inet,
        table: RouteHeader::RT_TABLE_MAIN,
        protocol: RouteProtocol::Static,
        scope: RouteScope::Link,
        kind: RouteType::Unicast,
        ..RouteHeader::default()
    };
    route.attributes = vec![RouteAttribute::Oif(LOOPBACK), RouteAttribute::PrefSource(own.into())];
    let socket = Socket::new(NETLINK_ROUTE)?;
    let changes = [Message::SetLink(link), Message::NewAddress(address), Message::NewRoute(route)];
    changes.into_iter().try_for_each(|change| ask(&socket, change, NLM_F_CREATE | NLM_F_ACK, drop))
}
