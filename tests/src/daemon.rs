//! A daemon on a host, with its config in the default place.

use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::Stdio;
use std::thread::JoinHandle;

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::{Host, Process, eventually};

pub struct Daemon {
    pub host: Host,
    pub process: Process,
    /// Echoes the log into a test's output, and says whether it told of a panic.
    log: Option<JoinHandle<bool>>,
}

impl Host {
    pub fn configure(&self, config: &str) -> Result<()> {
        self.write("/etc/nearwire/nearwire.toml", config)
    }

    /// Starts a daemon, and waits until it answers.
    pub fn daemon(&self, config: &str) -> Result<Daemon> {
        self.configure(config)?;
        self.daemon_by("exec nearwire daemon")
    }

    /// Starts a daemon beside one that is up, and waits until the new one answers.
    pub fn successor_by(&self, line: &str) -> Result<Daemon> {
        let mut new = self.daemon_by(line)?;
        eventually("the new daemon answers", || {
            Ok(new.process.try_wait()?.is_some() || new.count("/pid")? == u64::from(new.process.id()))
        })?;
        ensure!(new.process.try_wait()?.is_none(), "the new daemon did not start");
        Ok(new)
    }

    pub fn daemon_by(&self, line: &str) -> Result<Daemon> {
        let mut process =
            Process::start(self.command(&format!("export NEARWIRE_LOG=warn; {line}")).stderr(Stdio::piped()))?;
        let name = self.name.clone();
        let lines = BufReader::new(process.stderr.take().context("no pipe")?).lines();
        let echo = move || {
            let echoed = lines.map_while(Result::ok).inspect(|line| eprintln!("{name}: {line}"));
            echoed.filter(|line| line.contains("panicked")).count() > 0
        };
        let mut daemon = Daemon { host: self.clone(), process, log: Some(std::thread::spawn(echo)) };
        eventually("the daemon answers", || Ok(daemon.process.try_wait()?.is_some() || daemon.status().is_ok()))?;
        ensure!(daemon.process.try_wait()?.is_none(), "the daemon did not start");
        Ok(daemon)
    }
}

impl Daemon {
    pub const KEYED: &str = "fleet.key_file = 'fleet.key'\n";

    pub fn status(&self) -> Result<Value> {
        Ok(serde_json::from_str(&self.host.sh("nearwire status --json")?)?)
    }

    /// A number from the status, by its JSON pointer.
    pub fn count(&self, pointer: &str) -> Result<u64> {
        self.status()?.pointer(pointer).and_then(Value::as_u64).with_context(|| format!("the status has no {pointer}"))
    }

    /// The names of its peers, in alphabetical order.
    pub fn peers(&self) -> Result<Vec<String>> {
        let mut peers = self.hosts("peers")?;
        peers.sort();
        Ok(peers)
    }

    /// The names of its agents, best first.
    pub fn agents(&self) -> Result<Vec<String>> {
        self.hosts("agents")
    }

    fn hosts(&self, list: &str) -> Result<Vec<String>> {
        let status = self.status()?;
        let members = status[list].as_array().with_context(|| format!("the status has no {list}"))?;
        Ok(members.iter().filter_map(|member| Some(member["host"].as_str()?.to_owned())).collect())
    }

    /// What its open descriptors lead to.
    pub fn descriptors(&self) -> Result<Vec<(PathBuf, String)>> {
        let entries = std::fs::read_dir(format!("/proc/{}/fd", self.process.id()))?.flatten().map(|entry| entry.path());
        Ok(entries.filter_map(|path| Some((path.clone(), path.read_link().ok()?.to_str()?.to_owned()))).collect())
    }

    pub fn kill(&mut self) -> Result<()> {
        self.process.kill()?;
        self.process.ended().map(drop)
    }

    pub fn stop(&mut self) -> Result<()> {
        self.process.signal(Signal::SIGTERM)?;
        ensure!(self.process.ended()?.success(), "the daemon did not stop in good order");
        Ok(())
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.kill();
        let has_panicked = self.log.take().is_some_and(|log| log.join().unwrap_or(true));
        assert!(!has_panicked || std::thread::panicking(), "the daemon on {} panicked", self.host.name);
    }
}
