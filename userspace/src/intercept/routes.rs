//! Reads a network namespace's addresses and routes over netlink, and notices when they change.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::os::fd::{AsRawFd, OwnedFd};
use std::time::Duration;

use ipnet::IpNet;
use netlink_packet_core::NLM_F_DUMP;
use netlink_packet_route::address::{AddressAttribute, AddressMessage};
use netlink_packet_route::link::{LinkFlags, LinkMessage};
use netlink_packet_route::route::{RouteAddress, RouteAttribute, RouteMessage, RouteProtocol, RouteType};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage as Message};
use netlink_sys::protocols::NETLINK_ROUTE;
use netlink_sys::{Socket, SocketAddr};
use nix::sys::socket::{MsgFlags, recv};
use tokio::io::unix::AsyncFd;

use super::choice::{self, Choices};
use super::netlink::{LOOPBACK, ask};
use crate::config::Cidr;
use crate::syscall::watch_readable;

/// Past this many routes, as on a router with a full table, the rest count as the default route.
const MAX_ROUTES: usize = 4096;
/// Changes come in bursts. This long after the first, the table is read again.
const SETTLE: Duration = Duration::from_millis(20);

pub struct Routes {
    questions: Socket,
    changes: AsyncFd<OwnedFd>,
}

impl Routes {
    /// Opens the netlink sockets in the calling thread's network namespace.
    pub fn open() -> io::Result<Self> {
        let groups = libc::RTMGRP_LINK
            | libc::RTMGRP_IPV4_IFADDR
            | libc::RTMGRP_IPV4_ROUTE
            | libc::RTMGRP_IPV4_RULE
            | libc::RTMGRP_IPV6_IFADDR
            | libc::RTMGRP_IPV6_ROUTE;
        let mut changes = Socket::new(NETLINK_ROUTE)?;
        changes.bind(&SocketAddr::new(0, groups as u32))?;
        // A kernel without policy routing for IPv6 has no such changes to report.
        let _ = changes.add_membership(libc::RTNLGRP_IPV6_RULE);
        changes.set_non_blocking(true)?;
        Ok(Self { questions: Socket::new(NETLINK_ROUTE)?, changes: watch_readable(&changes)? })
    }

    pub async fn changed(&self) -> io::Result<()> {
        let mut ready = self.changes.readable().await?;
        tokio::time::sleep(SETTLE).await;
        // The messages do not matter, and neither does the error that says some were lost.
        while ready.try_io(|socket| Ok(recv(socket.as_raw_fd(), &mut [0; 64], MsgFlags::empty())?)).is_ok() {}
        Ok(())
    }

    pub fn choices(&self, bypass: &[Cidr]) -> io::Result<Choices> {
        let mut nearby: Vec<IpNet> = Vec::new();
        let mut routed: Vec<IpNet> = Vec::new();
        ask(&self.questions, Message::GetAddress(AddressMessage::default()), NLM_F_DUMP, |answer| {
            let Message::NewAddress(message) = answer else { return };
            nearby.extend(message.attributes.iter().filter_map(|attribute| match attribute {
                AddressAttribute::Address(address) => IpNet::new(*address, message.header.prefix_len).ok(),
                AddressAttribute::Local(address) => Some((*address).into()),
                _ => None,
            }));
        })?;
        ask(&self.questions, Message::GetRoute(RouteMessage::default()), NLM_F_DUMP, |answer| {
            let Message::NewRoute(route) = answer else { return };
            match prefix_of(&route) {
                Some(prefix) if is_on_link(&route) => nearby.push(prefix),
                Some(prefix) if routed.len() < MAX_ROUTES => routed.push(prefix),
                _ => {}
            }
        })?;
        // A connection that is sent to a loopback which does not work would never be answered.
        let is_up = self.is_loopback_up()?;
        let has = |loopback: IpAddr| is_up && nearby.iter().any(|own| own.addr() == loopback);
        let has4 = has(Ipv4Addr::LOCALHOST.into());
        let has6 = has(Ipv6Addr::LOCALHOST.into());
        let source_for =
            |address: IpAddr| self.source_for(address).filter(|_| if address.is_ipv4() { has4 } else { has6 });
        Ok(choice::choose(&nearby, &routed, bypass, source_for))
    }

    pub fn is_loopback_up(&self) -> io::Result<bool> {
        let mut question = LinkMessage::default();
        question.header.index = LOOPBACK;
        let mut is_up = false;
        ask(&self.questions, Message::GetLink(question), 0, |answer| {
            is_up = matches!(answer, Message::NewLink(link) if link.header.flags.contains(LinkFlags::Up));
        })?;
        Ok(is_up)
    }

    /// Asks what `ip route get` asks. No packet is sent.
    fn source_for(&self, address: IpAddr) -> Option<IpAddr> {
        let mut question = RouteMessage::default();
        question.header.address_family = if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 };
        question.header.destination_prefix_length = IpNet::from(address).prefix_len();
        question.attributes.push(RouteAttribute::Destination(address.into()));
        let mut source = None;
        let asked = ask(&self.questions, Message::GetRoute(question), 0, |answer| match answer {
            Message::NewRoute(route) if route.header.kind == RouteType::Unicast => {
                source = route.attributes.iter().find_map(|attribute| match attribute {
                    RouteAttribute::PrefSource(source) => ip_address(source),
                    _ => None,
                });
            }
            _ => {}
        });
        asked.ok().and(source)
    }
}

fn ip_address(address: &RouteAddress) -> Option<IpAddr> {
    match address {
        RouteAddress::Inet(address) => Some((*address).into()),
        RouteAddress::Inet6(address) => Some((*address).into()),
        _ => None,
    }
}

/// A route's prefix, unless it is a default route.
fn prefix_of(route: &RouteMessage) -> Option<IpNet> {
    route.attributes.iter().find_map(|attribute| match attribute {
        RouteAttribute::Destination(address) => {
            IpNet::new(ip_address(address)?, route.header.destination_prefix_length).ok()
        }
        _ => None,
    })
}

/// Whether the route is to this host or a subnet that it is on. A VPN's routes have no gateway
/// either, but are made by a program and not by the kernel or a router's advertisement.
fn is_on_link(route: &RouteMessage) -> bool {
    let has_gateway = route.attributes.iter().any(|attribute| {
        matches!(attribute, RouteAttribute::Gateway(_) | RouteAttribute::Via(_) | RouteAttribute::MultiPath(_))
    });
    !has_gateway && matches!(route.header.protocol, RouteProtocol::Kernel | RouteProtocol::Ra)
}
