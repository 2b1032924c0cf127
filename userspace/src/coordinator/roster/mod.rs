//! Who is online, and what each is told. No I/O, and no clock.

use std::cmp::Reverse;
use std::collections::{BTreeSet, HashMap};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use crate::config::{MAX_SERVED, Served, is_never};
use crate::fleet::coordination::{
    Advice, Contact, Figures, MAX_ADDRESSES, MAX_IN_FIGURES, MAX_NAMED, Orders, Profile, Release, Report,
};
use crate::fleet::{NodeId, may_use_agent};
use crate::metrics::Traffic;

const MISSED_REPORTS: u32 = 3;
/// The interval is stretched so that no more reports than this come in a second.
const REPORTS_A_SECOND: u32 = 500;
/// It is stretched further, up to so many times, while the coordinator uses more than this share of a core.
const BUSY: (f64, f64) = (8.0, 0.5);
/// A list has so many agents that are sound, and so many in all.
const LISTED: (usize, usize) = (5, 20);
/// An agent is loaded below the first health, until it is above the second.
const LOADED: (f64, f64) = (0.25, 0.35);
/// Members pass on whom they know, so a few are enough.
const NEIGHBOURS: usize = 3;
/// The most ranges that a member is told of, and for how many of them it is named agents unasked.
const RANGES: (usize, usize) = (16_384, 16);

pub struct Settings {
    pub interval: Duration,
    pub version: semver::Version,
    pub release: Release,
}

pub struct Entry {
    pub profile: Profile,
    pub contact: Contact,
    pub health: f64,
    /// `None` until its first report has been taken.
    pub figures: Option<Figures>,
    dropped_at: Instant,
    is_loaded: bool,
    /// Until when a report of its silence counts.
    silent: Option<Instant>,
}

pub struct Roster {
    pub settings: Settings,
    members: HashMap<NodeId, Entry>,
    sites: HashMap<String, BTreeSet<NodeId>>,
    agents: BTreeSet<NodeId>,
    /// What members have added to their counts while they were signed up.
    pub witnessed: Traffic,
    edition: u64,
    stretch: f64,
    random: fastrand::Rng,
}

fn distance(one: IpAddr, other: IpAddr) -> u128 {
    match (one, other) {
        (IpAddr::V4(one), IpAddr::V4(other)) => one.to_bits().abs_diff(other.to_bits()).into(),
        (IpAddr::V6(one), IpAddr::V6(other)) => one.to_bits().abs_diff(other.to_bits()),
        _ => u128::MAX,
    }
}

impl Roster {
    pub fn new(settings: Settings, seed: u64) -> Self {
        let (members, sites, agents, witnessed) = Default::default();
        Self {
            settings,
            members,
            sites,
            agents,
            witnessed,
            edition: seed,
            stretch: 1.0,
            random: fastrand::Rng::with_seed(seed),
        }
    }

    pub fn members(&self) -> impl ExactSizeIterator<Item = &Entry> + Clone {
        self.members.values()
    }

    pub fn interval(&self) -> Duration {
        let for_all = Duration::from_secs(self.members.len() as u64) / REPORTS_A_SECOND;
        self.settings.interval.max(for_all).mul_f64(self.stretch)
    }

    fn note_change(&mut self) {
        self.edition = self.edition.wrapping_add(1);
    }

    /// `from` is the address that the report came from.
    pub fn report(&mut self, node: NodeId, from: IpAddr, mut report: Report, now: Instant) -> Option<Orders> {
        if let Some(profile) = report.profile {
            self.sign_up(node, from, profile, now);
        }
        // The last of the reports is missed only when it is late.
        let interval = self.interval();
        let health = report.load.health();
        let lapses = now + interval * MISSED_REPORTS + interval / 2;
        let entry = self.members.get_mut(&node)?;
        let is_loaded = health < if entry.is_loaded { LOADED.1 } else { LOADED.0 };
        let mut has_changed =
            std::mem::replace(&mut entry.is_loaded, is_loaded) != is_loaded && self.agents.contains(&node);
        entry.dropped_at = lapses;
        entry.health = health;
        report.figures.origins.truncate(MAX_IN_FIGURES);
        report.figures.agents.truncate(MAX_IN_FIGURES);
        let traffic = report.figures.traffic;
        if let Some(before) = entry.figures.replace(report.figures) {
            self.witnessed = self.witnessed.plus(traffic.since(before.traffic));
        }
        for agent in report.silent.iter().take(MAX_NAMED).filter(|agent| self.agents.contains(agent)) {
            has_changed |= self.members.get_mut(agent)?.silent.replace(lapses).is_none();
        }
        if has_changed {
            self.note_change();
        }

        let profile = &self.members[&node].profile;
        let is_behind = profile.version.parse().is_ok_and(|version: semver::Version| version < self.settings.version);
        let site = &self.sites[&profile.site];
        let start = NodeId(self.random.u128(..).to_le_bytes());
        let others = site.range(start..).chain(site.range(..start)).filter(|other| **other != node);
        let wanted = if (report.peers as usize) < site.len() - 1 { NEIGHBOURS } else { 0 };
        Some(Orders {
            interval_ms: interval.as_millis() as u32,
            members: self.members.len() as u32,
            neighbours: others.take(wanted).map(|other| self.members[other].contact.clone()).collect(),
            edition: self.edition,
            release: is_behind.then(|| self.settings.release.clone()),
        })
    }

    fn sign_up(&mut self, node: NodeId, from: IpAddr, mut profile: Profile, now: Instant) {
        profile.addresses.truncate(MAX_ADDRESSES);
        profile.macs.truncate(MAX_ADDRESSES);
        profile.serves.truncate(MAX_SERVED);
        let mut addresses: Vec<SocketAddr> = Vec::new();
        for address in [from].iter().chain(&profile.addresses).map(|address| SocketAddr::new(*address, profile.port)) {
            if !is_never(address.ip()) && !addresses.contains(&address) {
                addresses.push(address);
            }
        }
        let figures = self.members.get_mut(&node).and_then(|known| known.figures.take());
        if self.take(node).is_none() {
            let macs: Vec<String> =
                profile.macs.iter().map(|mac| mac.map(|byte| format!("{byte:02x}")).join(":")).collect();
            let [host, site, version] =
                [&profile.host, &profile.site, &profile.version].map(|text| text.escape_debug());
            tracing::info!(
                "{host} of site {site} has signed up from {from}, with version {version} and MACs {}",
                macs.join(" ")
            );
        }
        self.sites.entry(profile.site.clone()).or_default().insert(node);
        if !profile.serves.is_empty() {
            self.agents.insert(node);
            self.note_change();
        }
        let contact = Contact { node, addresses };
        self.members.insert(
            node,
            Entry { profile, contact, health: 1.0, figures, dropped_at: now, is_loaded: false, silent: None },
        );
    }

    fn take(&mut self, node: NodeId) -> Option<Profile> {
        let profile = self.members.remove(&node)?.profile;
        if self.sites.get_mut(&profile.site).is_some_and(|site| site.remove(&node) && site.is_empty()) {
            self.sites.remove(&profile.site);
        }
        if self.agents.remove(&node) {
            self.note_change();
        }
        Some(profile)
    }

    pub fn remove(&mut self, node: NodeId, why: &str) {
        if let Some(Profile { host, site, .. }) = self.take(node) {
            tracing::info!("{} of site {} {why}", host.escape_debug(), site.escape_debug());
        }
    }

    /// Drops what has lapsed. `busy` is the share of a core that the coordinator has used since the last time.
    pub fn sweep(&mut self, now: Instant, busy: f64) {
        self.stretch = (self.stretch * if busy > BUSY.1 { 1.1 } else { 0.95 }).clamp(1.0, BUSY.0);
        let mut lapsed = Vec::new();
        let mut has_changed = false;
        for (node, entry) in &mut self.members {
            has_changed |= entry.silent.take_if(|until| *until <= now).is_some();
            lapsed.extend((entry.dropped_at <= now).then_some(*node));
        }
        for node in lapsed {
            self.remove(node, "has missed three reports");
        }
        if has_changed {
            self.note_change();
        }
    }

    pub fn advise(&self, node: NodeId, servers: &[SocketAddr]) -> Advice {
        let Some(asker) = self.members.get(&node) else { return Advice::default() };
        let agents = self.agents.iter().filter(|agent| **agent != node).map(|agent| &self.members[agent]);
        let agents: Vec<&Entry> =
            agents.filter(|agent| may_use_agent(&asker.profile.site, &agent.profile.site)).collect();
        let served: BTreeSet<Served> = agents.iter().flat_map(|agent| agent.profile.serves.iter().copied()).collect();
        let mut others: Vec<Contact> = Vec::new();
        for range in served.iter().take(RANGES.1) {
            let serving = agents.iter().filter(|agent| agent.profile.serves.contains(range)).map(|agent| (*agent, ()));
            for agent in listed(serving, range.range.addr()) {
                if !others.contains(&agent) {
                    others.push(agent);
                }
            }
        }
        let for_server = |server: &SocketAddr| {
            let serving =
                agents.iter().filter_map(|agent| Some((*agent, Served::covering(&agent.profile.serves, *server)?)));
            listed(serving, server.ip().to_canonical())
        };
        let agents = servers.iter().take(MAX_NAMED).map(for_server).collect();
        Advice { agents, served: served.into_iter().take(RANGES.0).collect(), others }
    }
}

/// The most specific first and then the closest, until enough of them are sound.
fn listed<'a, S: Ord + Copy>(serving: impl Iterator<Item = (&'a Entry, S)>, server: IpAddr) -> Vec<Contact> {
    let mut serving: Vec<(&Entry, S)> = serving.collect();
    serving.sort_by_cached_key(|(agent, specificity)| {
        (
            Reverse(*specificity),
            agent.contact.addresses.iter().map(|own| distance(own.ip(), server)).min().unwrap_or(u128::MAX),
        )
    });
    let mut sound = 0;
    let enough = serving.into_iter().take(LISTED.1).take_while(|(agent, _)| {
        let is_needed = sound < LISTED.0;
        sound += usize::from(!agent.is_loaded && agent.silent.is_none());
        is_needed
    });
    enough.map(|(agent, _)| agent.contact.clone()).collect()
}

#[cfg(test)]
mod tests;
