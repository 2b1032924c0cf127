//! A whole site wants one file at once, in virtual time. The directory, the distribution tree and the schedulers are the real ones.
//!
//! The WAN has 100 Mbit/s, and each host sends at 1 Gbit/s. Processors are taken to be free.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use super::directory::{Directory, owner};
use super::distribution::DistributionTrees;
use super::extent::{Extent, Fetching};
use super::messages::{Join, Lease};
use super::scheduler::{Assignment, Listing, Scheduler};
use crate::chunk::{ChunkId, ChunkRef};
use crate::fleet::NodeId;
use crate::store::{CacheKey, Version};

const WAN: f64 = 12.5e6;
const PORT: f64 = 125e6;
const HOP: Duration = Duration::from_micros(250);
const TICK: Duration = Duration::from_millis(250);
const CHUNK: u64 = 16 * 1024;
const STEP: u64 = 32 * CHUNK;

enum Event {
    /// The fetcher has stored another step.
    Fetched,
    Tick,
    Listed(Listing, Extent),
    Answered(usize, u64),
    Lost(usize),
}

#[derive(Default)]
struct Host {
    scheduler: Option<Scheduler>,
    holders: Vec<usize>,
    has: u64,
    /// The list calls that wait for news, each with its caller.
    polls: Vec<(usize, Listing)>,
    port_free_at: Duration,
    uploaded: u64,
    done_at: Option<Duration>,
}

#[derive(Clone, Copy)]
enum Fault {
    Dies,
    Freezes,
}

struct Site {
    size: u64,
    /// The first one fetches.
    hosts: Vec<Host>,
    faults: BTreeMap<usize, (Fault, Duration)>,
    began: Instant,
    now: Duration,
    events: BTreeMap<(Duration, u64), (usize, Event)>,
    numbered: u64,
    names: Vec<ChunkRef>,
}

impl Site {
    fn new(count: usize, size: u64, faults: BTreeMap<usize, (Fault, Duration)>) -> Self {
        let node = |host: usize| NodeId(*blake3::hash(&host.to_le_bytes()).as_bytes().first_chunk().unwrap());
        let nodes: Vec<NodeId> = (0..count).map(node).collect();
        let began = Instant::now();
        let key = CacheKey([1; 32]);
        let version = Version::draw();
        let mut trees = DistributionTrees::default();
        let names = vec![ChunkRef { id: ChunkId::of(b""), len: CHUNK as u16 }; 256];
        let mut site = Self {
            size,
            hosts: Vec::new(),
            faults,
            began,
            now: Duration::ZERO,
            events: BTreeMap::new(),
            numbered: 0,
            names,
        };
        let mut directories: BTreeMap<NodeId, Directory> = BTreeMap::new();
        let place = |node: NodeId| nodes.iter().position(|other| *other == node).unwrap();
        for (index, node) in nodes.iter().enumerate() {
            let directory = directories.entry(owner(&key, nodes.iter().copied()).unwrap()).or_default();
            let Some(lease) = directory.claim(key, Lease { node: *node, turn: 1 }, None, &nodes, began).other else {
                site.hosts.push(Host::default());
                site.after(Duration::from_secs_f64(STEP as f64 / WAN), index, Event::Fetched);
                continue;
            };
            let chain = trees.join(*node, &Join { key, version, holders: 1, passes_on: true }, began);
            let holders: Vec<usize> = [lease.node].into_iter().chain(chain).map(place).collect();
            let mut scheduler = Scheduler::new(holders.len(), 0, size);
            scheduler.learn(0, vec![site.extent(holders[0])], 0, &[]);
            scheduler.follow(1..holders.len(), began);
            site.hosts.push(Host { scheduler: Some(scheduler), holders, ..Host::default() });
            site.after(6 * HOP, index, Event::Tick);
        }
        site
    }

    fn after(&mut self, delay: Duration, host: usize, event: Event) {
        self.numbered += 1;
        self.events.insert((self.now + delay, self.numbered), (host, event));
    }

    fn extent(&self, host: usize) -> Extent {
        let Host { has, scheduler, .. } = &self.hosts[host];
        let fetching = scheduler.is_none().then_some(Fetching { received: *has, until: self.size, starved: 0 });
        Extent { start: 0, end: *has, fetching }
    }

    fn fault(&self, host: usize) -> Option<Fault> {
        self.faults.get(&host).filter(|(_, from)| *from <= self.now).map(|(fault, _)| *fault)
    }

    fn run(mut self) -> Vec<Host> {
        while let Some(((at, _), (index, event))) = self.events.pop_first() {
            assert!(at < Duration::from_secs(600), "the download hangs");
            self.now = at;
            if self.fault(index).is_none() && self.hosts[index].done_at.is_none() {
                self.handle(index, event);
            }
        }
        self.hosts
    }

    fn handle(&mut self, index: usize, event: Event) {
        let now = self.began + self.now;
        let host = &mut self.hosts[index];
        let next = match (event, &mut host.scheduler) {
            (Event::Listed(listing, extent), Some(scheduler)) => {
                let from = listing.from.unwrap_or(extent.end).min(extent.end);
                let count = self.names.len().min(((extent.end - from) / CHUNK) as usize);
                scheduler.listed_by(listing, vec![extent], from, &self.names[..count]);
                None
            }
            (Event::Answered(holder, start), Some(scheduler)) => {
                scheduler.answered(holder, start, Some(Vec::new()), now);
                None
            }
            (Event::Lost(holder), Some(scheduler)) => {
                scheduler.lose(holder);
                None
            }
            (Event::Tick, _) => Some((TICK, Event::Tick)),
            _ => {
                host.has += STEP;
                Some((Duration::from_secs_f64(STEP as f64 / WAN), Event::Fetched))
            }
        };
        if let Some((delay, event)) = next {
            self.after(delay, index, event);
        }
        if let Some(mut scheduler) = self.hosts[index].scheduler.take() {
            self.drive(index, &mut scheduler);
            self.hosts[index].scheduler = Some(scheduler);
        }
        self.hosts[index].done_at = (self.hosts[index].has == self.size).then_some(self.now);
        for (caller, listing) in std::mem::take(&mut self.hosts[index].polls) {
            self.poll(caller, listing);
        }
    }

    /// What [`Pull`](super::pull::Pull) does on each of its turns.
    fn drive(&mut self, index: usize, scheduler: &mut Scheduler) {
        let now = self.began + self.now;
        while scheduler.deliver().is_some() {}
        self.hosts[index].has = scheduler.position();
        assert!(scheduler.position() == self.size || scheduler.review(now), "host {index} has lost hope");
        while let Some(listing) = scheduler.ask_for_list() {
            self.poll(index, listing);
        }
        while let Some(Assignment { holder, start, chunks }) = scheduler.assign(now) {
            let from = self.hosts[index].holders[holder];
            let bytes = chunks.len() as u64 * CHUNK;
            if self.reaches(index, holder) {
                let host = &mut self.hosts[from];
                host.port_free_at =
                    host.port_free_at.max(self.now + HOP) + Duration::from_secs_f64(bytes as f64 / PORT);
                host.uploaded += bytes;
                self.after(self.hosts[from].port_free_at + HOP - self.now, index, Event::Answered(holder, start));
            }
        }
    }

    fn reaches(&mut self, caller: usize, holder: usize) -> bool {
        let fault = self.fault(self.hosts[caller].holders[holder]);
        if let Some(Fault::Dies) = fault {
            self.after(2 * HOP, caller, Event::Lost(holder));
        }
        fault.is_none()
    }

    fn poll(&mut self, caller: usize, listing: Listing) {
        let asked = self.hosts[caller].holders[listing.holder];
        let extent = self.extent(asked);
        let has_news = listing.from.is_some_and(|from| from < extent.end)
            || listing.seen.as_ref().is_none_or(|seen| seen.first().map(|seen| seen.end) != Some(extent.end));
        match self.reaches(caller, listing.holder) {
            true if has_news => self.after(2 * HOP, caller, Event::Listed(listing, extent)),
            true => self.hosts[asked].polls.push((caller, listing)),
            false => {}
        }
    }
}

/// The time of the last host against that of one copy over the WAN, and the most copies that a host uploads.
fn outcome(count: usize, size: u64, faults: &BTreeMap<usize, (Fault, Duration)>) -> (f64, f64) {
    let hosts = Site::new(count, size, faults.clone()).run();
    assert_eq!(hosts.iter().filter(|host| host.scheduler.is_none()).count(), 1, "more than one host fetches");
    let sound = hosts.iter().enumerate().filter(|(index, _)| !faults.contains_key(index));
    let last = sound.map(|(_, host)| host.done_at.expect("a host has not finished")).max().unwrap();
    let most = hosts.iter().map(|host| host.uploaded).max().unwrap();
    (last.as_secs_f64() / (size as f64 / WAN), most as f64 / size as f64)
}

#[test]
fn a_thousand_hosts_finish_soon_after_the_wan_has_brought_one_copy() {
    let (time, uploaded) = outcome(1000, 256 << 20, &BTreeMap::new());
    println!(
        "1,000 hosts: {time:.3}x the time of one copy over the WAN, and none uploads more than {uploaded:.2} copies"
    );
    assert!(time < 1.02 && uploaded <= 2.0);
}

#[test]
fn hosts_that_die_or_freeze_hold_their_followers_up_only_briefly() {
    for seed in 0..8 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut fault = || {
            (
                random.usize(1..32),
                ([Fault::Dies, Fault::Freezes][random.usize(..2)], Duration::from_millis(random.u64(..3000))),
            )
        };
        let (time, _) = outcome(64, 64 << 20, &(0..4).map(|_| fault()).collect());
        assert!(time < 1.8, "seed {seed}: {time}");
    }
}
