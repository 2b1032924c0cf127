//! What the page shows, for one host or for the fleet.

use serde::Serialize;

use crate::fleet::coordination::Quality;
use crate::metrics::{Origin, Series, Traffic};

pub const TOP_ORIGINS: usize = 8;
/// The map has no more sites than this, and no more hosts of each.
const MAX_DRAWN: (usize, usize) = (24, 8);

#[derive(Default, Serialize)]
pub struct Overview {
    pub is_fleet: bool,
    pub host: String,
    pub version: &'static str,
    pub uptime_seconds: u64,
    pub bytes: Traffic,
    /// What tunnels carried, and the bytes that stood for that.
    pub tunnelled: Option<[u64; 2]>,
    pub stored: u64,
    pub max_stored: Option<u64>,
    pub history: Vec<Series>,
    pub site_count: usize,
    pub sites: Vec<Place>,
    pub spans: Vec<Span>,
    pub origins: Vec<Origin>,
    pub warnings: Vec<String>,
}

/// A site on the map.
#[derive(Serialize)]
pub struct Place {
    /// `None` without a fleet.
    pub name: Option<String>,
    pub host_count: usize,
    pub hosts: Vec<Node>,
}

#[derive(Default, Serialize)]
pub struct Node {
    pub id: String,
    pub host: String,
    pub is_self: bool,
    pub is_agent: bool,
    /// Of the way to it from its own site.
    pub quality: Option<Quality>,
    pub health: Option<f64>,
}

/// The way from a site to an agent.
#[derive(Serialize)]
pub struct Span {
    pub site: String,
    pub agent: String,
    pub quality: Option<Quality>,
}

impl Overview {
    /// Draws hosts at their sites. Of too many, this host and agents are kept first.
    pub fn with_map(mut self, mut hosts: Vec<(Option<&str>, Option<Node>)>, spans: Vec<Span>) -> Self {
        let order = |node: &Node| (!node.is_self, !node.is_agent, node.host.clone());
        hosts.sort_by_cached_key(|(site, node)| (*site, node.as_ref().map(order)));
        for (site, node) in hosts {
            if self.sites.last().is_none_or(|last| last.name.as_deref() != site) {
                self.sites.push(Place { name: site.map(str::to_owned), host_count: 0, hosts: Vec::new() });
            }
            let Some((place, node)) = self.sites.last_mut().zip(node) else { continue };
            place.host_count += 1;
            place.hosts.extend((place.hosts.len() < MAX_DRAWN.1).then_some(node));
        }
        self.site_count = self.sites.len();
        self.sites
            .sort_by_key(|place| place.hosts.first().map_or((true, true), |node| (!node.is_self, !node.is_agent)));
        self.sites.truncate(MAX_DRAWN.0);
        let is_drawn = |span: &Span| {
            self.sites.iter().any(|place| place.name.as_ref() == Some(&span.site))
                && self.sites.iter().flat_map(|place| &place.hosts).any(|node| node.id == span.agent)
        };
        self.spans = spans.into_iter().filter(is_drawn).collect();
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_fleet_is_counted_whole_and_drawn_in_part_with_its_agents() {
        let sites: Vec<String> = (0..100).map(|site| format!("site{site:02}")).collect();
        let node = |n: usize| Node { id: n.to_string(), host: format!("h{n}"), is_agent: n == 9999, ..Node::default() };
        let hosts = (0..10_000).map(|n| (Some(&*sites[n % 100]), Some(node(n)))).collect();
        let spans = sites.iter().map(|site| Span { site: site.clone(), agent: "9999".into(), quality: None }).collect();
        let overview = Overview::default().with_map(hosts, spans);
        let first = &overview.sites[0];
        assert_eq!((first.host_count, first.hosts.len(), &*first.hosts[0].host), (100, MAX_DRAWN.1, "h9999"));
        assert_eq!((overview.site_count, overview.sites.len(), overview.spans.len()), (100, MAX_DRAWN.0, MAX_DRAWN.0));
    }
}
