//! Which destinations are intercepted, as a table of prefixes in which the longest match decides.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

use crate::config::{Cidr, NEVER};

/// For a chosen prefix, the address that connections to it leave from. `None` leaves it alone.
pub type Choices = BTreeMap<IpNet, Option<IpAddr>>;

/// Builds the table.
///
/// `nearby` are the host's own addresses and attached subnets, and `routed` the prefixes of its
/// other routes. `source_for` asks the routing table about one address. A prefix without a usable
/// route is left alone, so that `connect()` fails at once, as it would without us.
pub fn choose(
    nearby: &[IpNet],
    routed: &[IpNet],
    bypass: &[Cidr],
    mut source_for: impl FnMut(IpAddr) -> Option<IpAddr>,
) -> Choices {
    let never = NEVER.iter().copied();
    let alone: Vec<IpNet> =
        never.chain(nearby.iter().map(IpNet::trunc)).chain(bypass.iter().map(|cidr| cidr.0)).collect();
    let everywhere = [IpNet::V4(Default::default()), IpNet::V6(Default::default())];
    let candidates =
        everywhere.iter().chain(routed).filter(|prefix| !alone.iter().any(|alone| alone.contains(*prefix)));

    let mut choices: Choices = alone.iter().chain(candidates.clone()).map(|prefix| (prefix.trunc(), None)).collect();
    for prefix in candidates.map(IpNet::trunc) {
        let sample = samples(prefix).find(|&address| longest_match(&choices, address) == Some(prefix));
        choices.insert(prefix, sample.and_then(&mut source_for));
    }
    choices
}

/// The table for a network namespace whose addresses and routes are not known yet.
pub fn for_newcomers(bypass: &[Cidr]) -> Choices {
    choose(&[], &[], bypass, |address| {
        Some(if address.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() })
    })
}

pub fn is_chosen(choices: &Choices, address: IpAddr) -> bool {
    longest_match(choices, address).is_some_and(|prefix| choices[&prefix].is_some())
}

fn longest_match(choices: &Choices, address: IpAddr) -> Option<IpNet> {
    std::iter::successors(Some(IpNet::from(address)), IpNet::supernet).find(|prefix| choices.contains_key(prefix))
}

/// Addresses spread over a prefix, so that some are outside any more specific one.
fn samples(prefix: IpNet) -> impl Iterator<Item = IpAddr> {
    (0..16_u128).map(move |step| {
        let spread = step.wrapping_mul(0x9e37_79b9_7f4a_7c15_f39c_c060_5ced_c835).wrapping_add(0x20 << 120);
        match prefix {
            IpNet::V4(prefix) => {
                (prefix.network() | (Ipv4Addr::from((spread >> 96) as u32) & prefix.hostmask())).into()
            }
            IpNet::V6(prefix) => (prefix.network() | (Ipv6Addr::from(spread) & prefix.hostmask())).into(),
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn nets(prefixes: &[&str]) -> Vec<IpNet> {
        prefixes.iter().map(|prefix| prefix.parse().unwrap()).collect()
    }

    fn chosen(choices: &Choices, address: &str) -> bool {
        is_chosen(choices, address.parse().unwrap())
    }

    #[test]
    fn what_is_near_special_or_bypassed_is_left_alone_whatever_the_routes_say() {
        let routed = nets(&["169.254.169.254/32", "203.0.113.128/25", "10.1.0.64/26", "10.0.0.0/8"]);
        let bypass = [Cidr("203.0.113.0/24".parse().unwrap())];
        let choices = choose(&nets(&["10.1.0.5/24", "fd00:1::5/64"]), &routed, &bypass, Some);
        for address in [
            "127.0.0.1",
            "127.8.8.8",
            "0.0.0.0",
            "169.254.169.254",
            "100.100.100.200",
            "224.0.0.251",
            "255.255.255.255",
            "10.1.0.5",
            "10.1.0.70",
            "203.0.113.200",
            "::",
            "::1",
            "fe80::1",
            "ff02::fb",
            "fd00:1::9",
            "fd00:ec2::254",
        ] {
            assert!(!chosen(&choices, address), "{address}");
        }
        for address in ["198.51.100.7", "10.1.1.1", "2001:db8::7", "fd00:2::1"] {
            assert!(chosen(&choices, address), "{address}");
        }
        assert!(!chosen(&for_newcomers(&[]), "169.254.169.254") && chosen(&for_newcomers(&[]), "198.51.100.7"));
    }

    #[test]
    fn each_prefix_gets_the_source_of_its_own_route_or_none() {
        let vpn = nets(&["32.0.0.0/3"])[0];
        let barred = nets(&["192.0.2.0/24"])[0];
        let by_vpn: IpAddr = [10, 8, 0, 2].into();
        let by_default: IpAddr = [10, 1, 0, 5].into();
        let choices = choose(&[], &[vpn, barred], &[], |address| match address {
            _ if address.is_ipv6() || barred.contains(&address) => None,
            _ if vpn.contains(&address) => Some(by_vpn),
            _ => Some(by_default),
        });
        assert_eq!((choices[&vpn], choices[&nets(&["0.0.0.0/0"])[0]]), (Some(by_vpn), Some(by_default)));
        assert!(!chosen(&choices, "192.0.2.1") && !chosen(&choices, "2001:db8::7"));
    }
}
