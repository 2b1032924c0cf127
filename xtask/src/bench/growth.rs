//! What a daemon costs at rest, and what changes when its store is ten times as large.

use std::ops::Range;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nearwire_lab::{Daemon, Host, Lab, MIB, Shape, eventually};

use super::Target::AtMost;
use super::numbered::{self, Client};
use super::table::Spread;
use super::{Figure, UNSHAPED, seconds};

const CONFIG: &str = "store.max_size = '32 GiB'";
const HITS: usize = 50_000;
const FILES: &str = "find /var/lib/nearwire/store -type f";

pub fn rest(binaries: &Path) -> Result<Vec<Figure>> {
    const REST: Duration = Duration::from_secs(30);
    let lab = Lab::with_binaries(Shape { hosts: 4, ..UNSHAPED }, binaries)?;
    let origin = lab.origin()?;
    let daemons = lab.site()?;
    let process = &daemons[0].process;
    let file = origin.publish("file", 64 * MIB)?;
    lab.hosts.iter().try_for_each(|host| host.fetch(&file))?;
    std::thread::sleep(REST);
    let before = process.cpu_seconds()?;
    std::thread::sleep(REST);
    let used = process.cpu_seconds()? - before;
    let memory = process.memory("VmRSS")? as f64 / MIB as f64;
    let basis = || "one of four peers, 30 s after it has fetched and shared 64 MiB".to_owned();
    let share = used / REST.as_secs_f64() * 100.0;
    Ok(vec![
        Figure { what: "memory at rest", value: memory, unit: " MiB", target: AtMost(30.0), basis: basis() },
        Figure { what: "processor at rest", value: share, unit: "% of a core", target: AtMost(0.1), basis: basis() },
    ])
}

fn fill(daemon: &Daemon, numbers: Range<u64>) -> Result<()> {
    const CLIENTS: u64 = 4;
    let programs = daemon.host.lender("nearwire run --")?;
    let part = |first: u64| {
        let mut client = Client::connect(&programs)?;
        (numbers.start + first..numbers.end)
            .step_by(CLIENTS as usize)
            .try_for_each(|number| client.get(number).map(drop))
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> = (0..CLIENTS).map(|first| scope.spawn(move || part(first))).collect();
        threads.into_iter().try_for_each(|thread| thread.join().expect("a client does not panic"))
    })
}

/// Microseconds for one of so many `hits` on random objects. They are the same ones each time.
fn probe(daemon: &Daemon, objects: u64, hits: usize) -> Result<f64> {
    let programs = daemon.host.lender("nearwire run --")?;
    let mut random = fastrand::Rng::with_seed(objects);
    let mut client = Client::connect(&programs)?;
    let hit = |_| {
        let began = Instant::now();
        let got = client.get(random.u64(..objects))?;
        ensure!(got.is_hit, "an object was not stored");
        Ok((got.last_byte - began).as_secs_f64() * 1e6)
    };
    Ok(Spread::of((0..hits).map(hit).collect::<Result<_>>()?).median)
}

/// The percentage of the store that is in the page cache.
fn in_page_cache(host: &Host) -> Result<f64> {
    let sum = "awk '{ cached += $1; all += $2 } END { print 100 * cached / all }'";
    Ok(host.sh(&format!("fincore -bno RES,SIZE $({FILES}) | {sum}"))?.parse()?)
}

/// The time of a hit by a daemon that has just started: with none of the store in the page cache, and with what it needs.
fn probe_cold_and_warm(daemon: &mut Daemon, objects: u64) -> Result<[f64; 2]> {
    let mut after = |line: &str| {
        daemon.stop()?;
        daemon.host.sh(line)?;
        *daemon = daemon.host.daemon(CONFIG)?;
        probe(daemon, objects, HITS / 10)
    };
    Ok([
        after(&format!("sync -f .; {FILES} | xargs -I{{}} dd if={{}} iflag=nocache count=0 status=none"))?,
        after("true")?,
    ])
}

/// The resident MiB after the same hits as without a peer, once the two have made their directory.
fn memory_in_a_site(daemon: &mut Daemon, peer: &Host, objects: u64) -> Result<f64> {
    daemon.stop()?;
    let host = daemon.host.clone();
    let _peer = peer.daemon(Daemon::KEYED)?;
    let mut member = host.daemon(&format!("{}{CONFIG}", Daemon::KEYED))?;
    eventually("they have met", || Ok(member.peers()?.len() == 1))?;
    let mut used = f64::NEG_INFINITY;
    while member.process.cpu_seconds()? > std::mem::replace(&mut used, member.process.cpu_seconds()?) + 0.02 {
        std::thread::sleep(Duration::from_secs(1));
    }
    probe(&member, objects, HITS)?;
    let memory = member.process.memory("VmRSS")? / MIB;
    member.stop()?;
    *daemon = host.daemon(CONFIG)?;
    Ok(memory as f64)
}

pub fn scale(binaries: &Path) -> Result<Vec<Figure>> {
    let lab = Lab::with_binaries(Shape { hosts: 2, ..UNSHAPED }, binaries)?;
    let host = &lab.hosts[0];
    lab.share_key()?;
    numbered::serve(&lab)?;
    let mut daemon = host.daemon(CONFIG)?;
    let mut stage = |numbers: Range<u64>| {
        let objects = numbers.end;
        let filling = seconds(|| fill(&daemon, numbers.clone()))?;
        eventually("all is stored", || Ok(daemon.count("/store/objects")? >= objects))?;
        let mut restart = |end: fn(&mut Daemon) -> Result<()>, more: u64| {
            fill(&daemon, more..more + 10_000)?;
            end(&mut daemon)?;
            seconds(|| host.daemon(CONFIG).map(|started| daemon = started))
        };
        // The crash comes while it is writing.
        let stop = restart(Daemon::stop, objects << 20)?;
        let crash = restart(Daemon::kill, objects << 21)?;
        host.sh("sync -f .")?;
        let cached = in_page_cache(host)?;
        let hit = probe(&daemon, objects, HITS)?;
        let memory = (daemon.process.memory("VmRSS")? / MIB) as f64;
        let [cold, warm] = probe_cold_and_warm(&mut daemon, objects)?;
        let rate = numbers.count() as f64 / filling;
        let size = daemon.count("/store/size")? as f64 / f64::from(1 << 30);
        println!(
            "scale     {objects} objects in {size:.1} GiB, stored at {rate:.0} a second, {cached:.0}% in the page cache"
        );
        anyhow::Ok([hit, memory, stop, crash, cold, warm, memory_in_a_site(&mut daemon, &lab.hosts[1], objects)?])
    };
    let small = stage(0..100_000)?;
    let large = stage(100_000..1_000_000)?;
    let basis = |index: usize, unit: &str| {
        format!("{:.2} {unit} at 1,000,000, and {:.2} {unit} at 100,000", large[index], small[index])
    };
    let growth = |what, index: usize, unit| Figure {
        what,
        value: large[index] / small[index],
        unit: "x",
        target: AtMost(1.5),
        basis: basis(index, unit),
    };
    let start = |what, index: usize| Figure {
        what,
        value: large[index].max(small[index]),
        unit: " s",
        target: AtMost(2.0),
        basis: basis(index, "s"),
    };
    Ok(vec![
        growth("a hit's time, with ten times the objects", 0, "us"),
        growth("the same, from an emptied page cache", 4, "us"),
        growth("the same, from the page cache", 5, "us"),
        growth("memory, with ten times the objects", 1, "MiB"),
        growth("the same, with a peer", 6, "MiB"),
        start("ready after a stop", 2),
        start("ready after a crash", 3),
    ])
}
