//! What a coordinator shows on its dashboard: the sum of its members' reports.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::Instant;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use crate::coordinator::{Coordinator, Entry};
use crate::dashboard::{Exposition, Node, Overview, Results, SEARCH_TIMEOUT, Span, Subject, TOP_ORIGINS, gather};
use crate::fleet::coordination::Quality;
use crate::fleet::{NodeId, Visitor, host_name};
use crate::metrics::{History, Origins, Traffic};
use crate::swarm::search::Search;

pub struct Lookout {
    coordinator: Coordinator,
    visitor: Visitor,
    started: Instant,
    history: Mutex<History>,
}

impl Lookout {
    pub fn new(coordinator: Coordinator, visitor: Visitor) -> Self {
        Self { coordinator, visitor, started: Instant::now(), history: Mutex::default() }
    }

    pub fn note_figures(&self) {
        self.history.lock().note(self.coordinator.roster().witnessed, self.started.elapsed());
    }
}

fn node(Entry { profile, contact, health, figures, .. }: &Entry) -> Node {
    Node {
        id: contact.node.to_string(),
        host: profile.host.clone(),
        is_self: false,
        is_agent: !profile.serves.is_empty(),
        quality: figures.as_ref().and_then(|figures| figures.peers),
        health: Some(*health),
    }
}

/// From each site to each agent that it uses, as the middle one of its hosts has measured it.
fn spans<'a>(members: impl Iterator<Item = &'a Entry>) -> Vec<Span> {
    let mut measured: BTreeMap<(&str, NodeId), Vec<Quality>> = BTreeMap::new();
    for member in members {
        for (agent, quality) in member.figures.iter().flat_map(|figures| &figures.agents) {
            measured.entry((&member.profile.site, *agent)).or_default().push(*quality);
        }
    }
    let span = |((site, agent), mut all): ((&str, NodeId), Vec<Quality>)| {
        all.sort_by(|one, other| one.round_trip_ms.total_cmp(&other.round_trip_ms));
        Span { site: site.into(), agent: agent.to_string(), quality: all.get(all.len() / 2).copied() }
    };
    measured.into_iter().map(span).collect()
}

impl Subject for Lookout {
    fn overview(&self) -> Overview {
        self.note_figures();
        let roster = self.coordinator.roster();
        let mut origins = Origins::default();
        let mut bytes = Traffic::default();
        let mut stored: u64 = 0;
        for figures in roster.members().flat_map(|member| &member.figures) {
            bytes = bytes.plus(figures.traffic);
            stored = stored.saturating_add(figures.stored);
            for origin in &figures.origins {
                origins.add(&origin.host, origin.requests, origin.bytes);
            }
        }
        let overview = Overview {
            is_fleet: true,
            host: host_name(),
            version: env!("CARGO_PKG_VERSION"),
            uptime_seconds: self.started.elapsed().as_secs(),
            bytes,
            stored,
            history: self.history.lock().series(),
            origins: origins.top(TOP_ORIGINS),
            ..Overview::default()
        };
        let hosts = roster.members().map(|member| (Some(&*member.profile.site), Some(node(member))));
        overview.with_map(hosts.collect(), spans(roster.members()))
    }

    /// Where not all can be asked, each site's fullest store comes first.
    fn search(&self, search: Search) -> BoxFuture<'_, Results> {
        let roster = self.coordinator.roster();
        let mut members = roster.members().collect::<Vec<&Entry>>();
        let mut seen = HashMap::<&str, usize>::new();
        members.sort_by_key(|member| std::cmp::Reverse(member.figures.as_ref().map(|figures| figures.stored)));
        members.sort_by_cached_key(|member| {
            *seen.entry(&member.profile.site).and_modify(|count| *count += 1).or_default()
        });
        let asking = members.into_iter().map(|Entry { profile, contact, .. }| {
            let addresses = contact.addresses.clone();
            let search = search.clone();
            let finding = async move {
                for address in addresses {
                    if let Ok(link) = Box::pin(self.visitor.dial(address)).await {
                        return Box::pin(link.call(&search, SEARCH_TIMEOUT)).await.ok();
                    }
                }
                None
            };
            (profile.host.clone(), finding)
        });
        gather(asking.collect()).boxed()
    }

    fn measure(&self, out: &Exposition) -> prometheus::Result<()> {
        let roster = self.coordinator.roster();
        let agents = roster.members().filter(|member| !member.profile.serves.is_empty()).count();
        let sites: HashSet<&String> = roster.members().map(|member| &member.profile.site).collect();
        out.gauge("uptime_seconds", "Time since the start.", self.started.elapsed().as_secs() as f64)?;
        out.gauge("fleet_members", "Members that are signed up.", roster.members().len() as f64)?;
        out.gauge("fleet_agents", "The agents among them.", agents as f64)?;
        out.gauge("fleet_sites", "Their sites.", sites.len() as f64)?;
        out.gauge("fleet_report_interval_seconds", "How often each reports.", roster.interval().as_secs_f64())?;
        let Traffic { local, peers, wan } = roster.witnessed;
        let sources = [("here", local), ("peer", peers), ("wan", wan)];
        out.counters("fleet_received_bytes", "Bytes for programs, as members have reported them.", "source", sources)
    }

    /// It has one thread, so one that answers is well.
    fn ailment(&self) -> Option<&'static str> {
        None
    }
}
