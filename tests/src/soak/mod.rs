//! Mixed traffic on three hosts and through two agents, under one fault after another.
//!
//! No byte may be wrong, nothing may hang or panic, and a flow may fail only if its own daemon or agent has died or
//! its path was cut. The seed settles the faults and the requests, and the machine their timing.

mod faults;
mod node;
mod traffic;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use parking_lot::Mutex;

use crate::{Lab, MIB, Origin, Shape, Transfer, eventually};
use node::{Coordinator, Node};
use traffic::Catalogue;

pub const SHAPE: Shape = Shape { hosts: 3, agents: 2, rate: "400mbit", ..Shape::PLAIN };
const CLIENTS_ON_A_HOST: usize = 2;
const FAULTS_AT_ONCE: usize = 2;
/// A crash may lose what was stored within this time.
const LAST_SECONDS: Duration = Duration::from_secs(4);

struct Soak<'a> {
    lab: &'a Lab,
    origin: Origin,
    catalogue: Catalogue,
    /// The hosts, and then the agents. The first and the last are never killed, so that a leak would show.
    nodes: Vec<Node>,
    coordinator: Mutex<Coordinator>,
    /// A fault of the WAN holds it, so that the WAN has one at a time.
    uplink: Mutex<()>,
    counts: Mutex<BTreeMap<&'static str, u64>>,
    has_failed: AtomicBool,
}

/// Returns what was counted, a line for each.
pub fn soak(lab: &Lab, seed: u64, faults: usize) -> Result<String> {
    let soak = Soak::start(lab, seed)?;
    let mut random = Rng::with_seed(seed);
    let witnesses = [&soak.nodes[0], &soak.nodes[soak.nodes.len() - 1]];
    soak.run(faults / 2, &mut random)?;
    let halfway: Vec<(usize, u64)> = witnesses.iter().map(|node| node.resources()).collect::<Result<_>>()?;
    soak.run(faults - faults / 2, &mut random)?;

    let mut report: String = soak.counts.lock().iter().map(|(what, count)| format!("{count:>8} {what}\n")).collect();
    for (node, before) in witnesses.into_iter().zip(halfway) {
        let describe =
            |(descriptors, memory): (usize, u64)| format!("{descriptors} descriptors and {} MiB", memory / MIB);
        eventually("it has not grown", || {
            let now = node.resources()?;
            let has_grown = now.0 > before.0 + 16 || now.1 > before.1 + before.1 / 4 + 16 * MIB;
            ensure!(!has_grown, "{} had {}, and has {}", node.host.name, describe(before), describe(now));
            report += &format!("{} had {} halfway, and has {}\n", node.host.name, describe(before), describe(now));
            Ok(true)
        })?;
    }
    soak.check_recovery().map(|()| report)
}

impl<'a> Soak<'a> {
    fn start(lab: &'a Lab, seed: u64) -> Result<Self> {
        lab.dc.write("tls-and-more.conf", "listen 9000; location /up/ { dav_methods PUT; client_max_body_size 0; }")?;
        let origin = lab.secure_origin()?;
        lab.share_key()?;
        let client =
            "intercept.scope = 'host'\nhttps.hosts = ['origin.test', 'origin6.test']\nfleet.peers = ['a1', 'a2']";
        let agent = |range: &str| format!("fleet.site = 'dc'\nagent.serves = ['{range}']");
        let roles = [client.into(), client.into(), client.into(), agent("198.51.100.7:9000"), agent("2001:db8::7")];
        let nodes = lab.hosts.iter().chain(&lab.agents).zip(roles).map(|(host, role)| Node::start(host, &role));
        let nodes: Vec<Node> = nodes.collect::<Result<_>>()?;
        let catalogue = Catalogue::publish(&origin, seed)?;
        let coordinator = Coordinator::start(&lab.agents[1])?.into();
        let soak = Self {
            lab,
            origin,
            catalogue,
            nodes,
            coordinator,
            uplink: Mutex::default(),
            counts: Mutex::default(),
            has_failed: false.into(),
        };
        soak.wait_until_whole().map(|()| soak)
    }

    fn clients(&self) -> &[Node] {
        &self.nodes[..self.lab.hosts.len()]
    }

    fn count(&self, what: &'static str, amount: u64) {
        *self.counts.lock().entry(what).or_default() += amount;
    }

    fn wait_until_whole(&self) -> Result<()> {
        self.clients().iter().try_for_each(|node| {
            let daemon = node.daemon.lock();
            eventually("all have met", || Ok(daemon.peers()?.len() == 2 && daemon.agents()?.len() == 2))
        })
    }

    /// The clients keep going for as long as the faults do.
    fn run(&self, faults: usize, random: &mut Rng) -> Result<()> {
        let is_over = AtomicBool::new(false);
        let repeat = |times: usize, step: &mut dyn FnMut() -> Result<()>| {
            let goes_on = |_: &usize| !is_over.load(SeqCst) && !self.has_failed.load(SeqCst);
            (0..times).take_while(goes_on).try_for_each(|_| step()).inspect_err(|_| self.has_failed.store(true, SeqCst))
        };
        std::thread::scope(|scope| {
            let nodes = self.clients().iter().flat_map(|node| [node; CLIENTS_ON_A_HOST]);
            let with_seed = nodes.map(|node| (node, random.fork())).collect::<Vec<_>>().into_iter();
            let clients: Vec<_> = with_seed
                .map(|(node, mut random)| {
                    scope.spawn(move || repeat(usize::MAX, &mut || self.transfer(node, &mut random)))
                })
                .collect();
            let shares = (0..FAULTS_AT_ONCE).map(|lane| ((faults + lane) / FAULTS_AT_ONCE, random.fork()));
            let lanes: Vec<_> = shares
                .map(|(share, mut random)| scope.spawn(move || repeat(share, &mut || self.inject(&mut random))))
                .collect();
            let mut results: Vec<_> = lanes.into_iter().map(|lane| lane.join()).collect();
            is_over.store(true, SeqCst);
            results.extend(clients.into_iter().map(|client| client.join()));
            results.into_iter().try_for_each(|result| result.ok().context("a daemon or the soak panicked")?)
        })
    }

    /// After all that, the site shares again, each store keeps what it had before a crash, and clocks did step.
    fn check_recovery(&self) -> Result<()> {
        const STEP: u64 = 7200;
        self.clients().iter().try_for_each(|node| node.step_clock(STEP as i64))?;
        for node in self.clients() {
            let daemon = node.daemon.lock();
            eventually("its store works", || Ok(daemon.status()?["store"]["failure"].is_null()))?;
        }
        self.wait_until_whole()?;
        std::thread::sleep(node::CLOCK_READ_EVERY);
        let file = self.origin.publish("last", MIB)?;
        let fetch = || {
            self.clients().iter().try_for_each(|node| {
                node.host.transfer(&format!("{} -H 'Cache-Control: max-stale'", Transfer::CURL), &file)?.finish()
            })
        };
        fetch()?;
        std::thread::sleep(LAST_SECONDS);
        for node in self.clients() {
            node.crash(|| Ok(()))?;
            let listed: serde_json::Value =
                serde_json::from_str(&node.host.sh(&format!("nearwire cache ls --json {}", file.url))?)?;
            let now = SystemTime::UNIX_EPOCH.elapsed()?.as_secs();
            ensure!(listed["fetched"].as_u64() > Some(now + STEP / 2), "the clock of {} did not step", node.host.name);
        }
        fetch()?;
        ensure!(self.origin.answers(&file)? == [200], "the last file was not shared and kept");
        self.nodes.iter().try_for_each(|node| node.crash(|| Ok(())))?;
        self.coordinator.lock().restart(Duration::ZERO)
    }
}
