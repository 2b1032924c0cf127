//! What a soak does to its daemons, network, clocks and disks. Each fault is mended before it returns.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result};
use fastrand::Rng;
use nix::sys::signal::Signal;

use super::Soak;
use super::node::{DISK_SIZE, Node};
use crate::{Host, MIB, Process, eventually};

const DISK: &str = "/var/lib/nearwire";
const STORE: &str = "/var/lib/nearwire/store";
/// Longer than any daemon waits for a peer.
pub(super) const LONG: Duration = Duration::from_secs(7);
const SLOW_RATE: &str = "1mbit";

/// Flips some bits, cuts the file short, or overwrites a part of it.
fn damage(path: &Path, random: &mut Rng) -> Result<()> {
    // A daemon that is up may just have deleted it.
    let Ok(file) = File::options().read(true).write(true).open(path) else { return Ok(()) };
    let len = file.metadata()?.len().max(1);
    match random.u8(..4) {
        0 => file.set_len(random.u64(..len))?,
        1 => {
            file.write_all_at(&vec![random.u8(..); len.min(8192) as usize], random.u64(..=len.saturating_sub(8192)))?
        }
        _ => {
            for _ in 0..random.usize(1..40) {
                let at = random.u64(..len);
                let mut byte = [0];
                file.read_at(&mut byte, at)?;
                file.write_all_at(&[byte[0] ^ 1 << random.u8(..8)], at)?;
            }
        }
    }
    Ok(())
}

fn damage_packs(host: &Host, random: &mut Rng) -> Result<()> {
    let packs: Vec<_> = fs::read_dir(host.path(&format!("{STORE}/packs")))?.collect::<Result<_, _>>()?;
    for pack in packs {
        if random.u8(..3) == 0 {
            damage(&pack.path(), random)?;
        }
    }
    Ok(())
}

/// Another program writes until it has most of the disk, which it can only if the store gives that back.
fn take_disk(host: &Host, lasts: Duration) -> Result<()> {
    // The index stays, and so does one that was set aside.
    let wanted = DISK_SIZE - 32 * MIB;
    let filler = format!("{DISK}/filler");
    eventually("the store has given its space back", || {
        host.sh(&format!("! cat /dev/zero >>{filler}"))?;
        Ok(fs::metadata(host.path(&filler))?.len() >= wanted)
    })?;
    sleep(lasts);
    Ok(fs::remove_file(host.path(&filler))?)
}

fn freeze(process: &Process, lasts: Duration) -> Result<()> {
    process.signal(Signal::SIGSTOP)?;
    sleep(lasts);
    process.signal(Signal::SIGCONT)
}

/// Drops the packets that come in from the network and match `which`.
fn drop_packets(host: &Host, which: &[&str], lasts: Duration) -> Result<()> {
    let rules: String = which.iter().map(|rule| format!("iif eth0 {rule} drop; ")).collect();
    host.sh(&format!("nft 'table inet soak {{ chain in {{ type filter hook input priority 0; {rules} }}; }}'"))?;
    sleep(lasts);
    host.sh("nft delete table inet soak").map(drop)
}

impl Soak<'_> {
    /// Nothing crosses the WAN. Direct, a connection outlasts that, so it excuses no failure.
    fn stall_uplink(&self, lasts: Duration) -> Result<()> {
        let _alone = self.uplink.lock();
        let chain = "type filter hook forward priority 0; iif wan drop; oif wan drop;";
        self.lab.router.sh(&format!("nft 'table inet soak {{ chain stall {{ {chain} }}; }}'"))?;
        sleep(lasts);
        self.lab.router.sh("nft delete table inet soak").map(drop)
    }

    fn slow_down(&self, host: &Host, lasts: Duration) -> Result<()> {
        self.lab.cap(host, SLOW_RATE)?;
        sleep(lasts);
        self.lab.cap(host, "none")
    }

    pub(super) fn inject(&self, random: &mut Rng) -> Result<()> {
        // How many numbers a fault draws depends on what it finds, which must not change the next.
        let mut random = random.fork();
        let lasts = if random.u8(..16) == 0 { LONG } else { Duration::from_millis(random.u64(50..700)) };
        let mut pick = |nodes: &'_ [Node]| random.usize(..nodes.len());
        let mortals = &self.nodes[1..self.nodes.len() - 1];
        let any = &self.nodes[pick(&self.nodes)];
        let client = &self.nodes[pick(self.clients())];
        let mortal = &mortals[pick(mortals)];
        let kind = random.u8(..20);
        let node = match kind {
            0..=5 | 15 | 16 => mortal,
            6..=9 | 17 => client,
            _ => any,
        };
        let _turn = node.turn.lock();
        let host = &node.host;
        let (what, done) = match kind {
            0..=2 => (
                "faults: a daemon or an agent killed",
                node.crash(|| {
                    sleep(lasts / 4);
                    Ok(())
                }),
            ),
            3 | 4 => ("faults: killed, and its packs damaged", node.crash(|| damage_packs(host, &mut random))),
            5 => {
                let index = host.path(&format!("{STORE}/index.redb"));
                ("faults: killed, and its index damaged", node.crash(|| damage(&index, &mut random)))
            }
            6 => {
                // What is being sent from a pack at that moment cannot be called back.
                let _between_transfers = node.traffic.write();
                ("faults: packs damaged under a running daemon", damage_packs(host, &mut random))
            }
            7 => (
                "faults: cut off from its peers",
                drop_packets(host, &["ip saddr 10.1.0.0/24", "ip6 saddr fd00:1::10/124"], lasts),
            ),
            8 => ("faults: cut off from all", node.excusing(|| drop_packets(host, &[""], lasts))),
            9 => (
                "faults: cut off from its agents",
                node.excusing(|| drop_packets(host, &["ip saddr 198.51.100.96/28"], lasts)),
            ),
            10 => ("faults: a tenth of its packets lost", drop_packets(host, &["numgen random mod 10 == 0"], lasts)),
            11 | 12 => ("faults: a daemon or an agent frozen", freeze(&node.daemon.lock().process, lasts)),
            13 => {
                let most = *random.choice(&[5, 600, 43_200]).context("no steps")?;
                ("faults: a clock stepped", node.step_clock(random.i64(-most..most)))
            }
            14 => ("faults: a disk filled by another program", take_disk(host, lasts)),
            15 | 16 => ("faults: a daemon or an agent replaced by a handover", node.hand_over()),
            17 => ("faults: its link slowed to 1 Mbit/s", self.slow_down(host, (4 * lasts).min(LONG))),
            18 => ("faults: the uplink stalled", self.stall_uplink((4 * lasts).min(LONG))),
            _ if random.bool() => ("faults: the coordinator killed", self.coordinator.lock().restart(lasts)),
            _ => ("faults: the coordinator frozen", freeze(&self.coordinator.lock().process, lasts)),
        };
        done.with_context(|| format!("{what}, on {}", host.name))?;
        eprintln!("{}: {what}, for {lasts:?}", host.name);
        self.count(what, 1);
        sleep(Duration::from_millis(random.u64(..500)));
        self.catalogue.change(&self.origin, &mut random)
    }
}
