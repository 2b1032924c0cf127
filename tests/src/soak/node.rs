//! The daemons and the coordinator of a soak, which can be killed and started again.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use anyhow::{Result, ensure};
use parking_lot::{Mutex, RwLock};

use crate::{Daemon, Host, MIB, Process};

/// The store is small, so that it evicts and compacts all the time.
const CONFIG: &str =
    "store.max_size = '64 MiB'\ndashboard.listen = 'off'\nfleet.coordinators = ['a2']\ncoordinator.interval = '500ms'";
/// libfaketime steps the time of day for this daemon alone.
const START: &str = "FAKETIME_TIMESTAMP_FILE=$PWD/clock FAKETIME_CACHE_DURATION=1 FAKETIME_DONT_FAKE_MONOTONIC=1 NO_FAKE_STAT=1 \
    LD_PRELOAD=$(echo /usr/lib/*/faketime/libfaketimeMT.so.1) exec nearwire daemon";
pub const DISK_SIZE: u64 = 160 * MIB;
pub const CLOCK_READ_EVERY: Duration = Duration::from_secs(2);

pub struct Node {
    pub host: Host,
    /// A fault holds it, so that a node has one at a time.
    pub turn: Mutex<()>,
    pub daemon: Mutex<Daemon>,
    /// Each of its programs' transfers holds this.
    pub traffic: RwLock<()>,
    /// Odd while something is going on that may make its flows fail.
    upsets: AtomicU64,
}

impl Node {
    pub fn start(host: &Host, role: &str) -> Result<Self> {
        host.sh(&format!("mount -t tmpfs -o size={DISK_SIZE} none /var/lib/nearwire"))?;
        host.sh("mount -t tmpfs none /dev/shm; echo +0 >clock")?;
        host.configure(&format!("{}{CONFIG}\n{role}", Daemon::KEYED))?;
        let daemon = host.daemon_by(START)?.into();
        host.sh("cat root.pem /var/lib/nearwire/authority/ca.pem >roots.pem || true")?;
        Ok(Self { host: host.clone(), turn: Mutex::default(), daemon, traffic: RwLock::default(), upsets: 0.into() })
    }

    /// Returns a test of whether anything has excused a failure from now on.
    pub fn watch(&self) -> impl Fn() -> bool {
        let before = self.upsets.load(SeqCst);
        move || before % 2 == 1 || self.upsets.load(SeqCst) != before
    }

    pub fn excusing<T>(&self, upset: impl FnOnce() -> T) -> T {
        self.upsets.fetch_add(1, SeqCst);
        let done = upset();
        self.upsets.fetch_add(1, SeqCst);
        done
    }

    /// Only the kill excuses a failure. What begins after it must go direct.
    pub fn crash(&self, while_down: impl FnOnce() -> Result<()>) -> Result<()> {
        let mut daemon = self.daemon.lock();
        ensure!(daemon.process.try_wait()?.is_none(), "the daemon on {} has ended by itself", self.host.name);
        self.excusing(|| daemon.kill())?;
        while_down()?;
        *daemon = self.host.daemon_by(START)?;
        Ok(())
    }

    /// A handover excuses no failure, and the old daemon must end in good order.
    pub fn hand_over(&self) -> Result<()> {
        let mut daemon = self.daemon.lock();
        let mut old = std::mem::replace(&mut *daemon, self.host.successor_by(&format!("{START} --replace"))?);
        ensure!(old.process.ended()?.success(), "the old daemon on {} failed", self.host.name);
        Ok(())
    }

    pub fn step_clock(&self, seconds: i64) -> Result<()> {
        self.host.sh(&format!("echo {seconds:+} >clock.new; mv clock.new clock")).map(drop)
    }

    /// Its descriptors but for its packs, and its resident bytes.
    pub fn resources(&self) -> Result<(usize, u64)> {
        let daemon = self.daemon.lock();
        let open = daemon.descriptors()?.into_iter().filter(|(_, target)| !target.ends_with(".pack"));
        Ok((open.count(), daemon.process.memory("VmRSS")?))
    }
}

pub struct Coordinator {
    host: Host,
    pub process: Process,
}

impl Coordinator {
    pub fn start(host: &Host) -> Result<Self> {
        Ok(Self { host: host.clone(), process: host.spawn("nearwire coordinator 2>coordinator.log")? })
    }

    pub fn restart(&mut self, after: Duration) -> Result<()> {
        let has_ended = self.process.try_wait()?.is_some();
        self.process.kill()?;
        self.process.wait()?;
        let log = std::fs::read_to_string(self.host.path("coordinator.log")).unwrap_or_default();
        ensure!(!has_ended && !log.contains("panicked"), "the coordinator failed: {log}");
        std::thread::sleep(after);
        Self::start(&self.host).map(|started| *self = started)
    }
}
