//! One topology, and the bytes that cross its WAN.

use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering};

use anyhow::{Context, Result, ensure};

use crate::{Daemon, Host, eventually, output};

#[derive(Clone, Copy)]
pub struct Shape {
    pub hosts: usize,
    /// The hosts of a second site, and those beside the servers.
    pub branch: usize,
    pub agents: usize,
    /// As `tc` writes it, or `none`.
    pub rate: &'static str,
    pub round_trip_ms: u32,
    /// With this, the WAN carries packets of a wire's size, and loses so many in each direction.
    pub loss_percent: Option<f64>,
}

impl Shape {
    /// One host, and a WAN that is as fast as the machine.
    pub const PLAIN: Self = Self { hosts: 1, branch: 0, agents: 0, rate: "none", round_trip_ms: 0, loss_percent: None };
}

pub struct Lab {
    name: String,
    pub hosts: Vec<Host>,
    pub branch: Vec<Host>,
    pub agents: Vec<Host>,
    pub router: Host,
    pub dc: Host,
    /// Takes the lab down when its input closes.
    keeper: Child,
}

pub(crate) fn script(lab: &str) -> Command {
    let mut script = Command::new(Path::new(env!("CARGO_MANIFEST_DIR")).join("../scripts/topology.sh"));
    script.args(["--name", lab]);
    script
}

impl Lab {
    /// A lab for a test, whose WAN is as fast as the machine.
    pub fn new(hosts: usize) -> Result<Self> {
        Self::shaped(Shape { hosts, ..Shape::PLAIN })
    }

    /// A lab for a test, with the binaries that were built beside it.
    pub fn shaped(shape: Shape) -> Result<Self> {
        Self::with_binaries(
            shape,
            std::env::current_exe()?.ancestors().nth(2).context("the test is in no target folder")?,
        )
    }

    pub fn with_binaries(shape: Shape, binaries: &Path) -> Result<Self> {
        static LABS: AtomicUsize = AtomicUsize::new(0);
        let Shape { hosts, branch, agents, rate, round_trip_ms, loss_percent } = shape;
        ensure!(nix::unistd::geteuid().is_root(), "a lab needs root; `cargo xtask test` gets it");
        let name = format!("{}-{}", std::process::id(), LABS.fetch_add(1, Ordering::Relaxed));
        let mut keeper = (script(&name).args(["up", "--until-eof", "--rate", rate]))
            .args(loss_percent.iter().flat_map(|percent| ["--loss".into(), percent.to_string()]))
            .args(["--branch", &branch.to_string(), "--agents", &agents.to_string()])
            .args(["--hosts", &hosts.to_string(), "--delay", &round_trip_ms.to_string(), "--bin"])
            .arg(binaries)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            // Out of the terminal's reach, it outlives a Ctrl-C and cleans up.
            .process_group(0)
            .spawn()?;
        let folder = BufReader::new(keeper.stdout.take().context("no pipe")?).lines().next();
        let folder = PathBuf::from(folder.context("the lab did not come up; the script has said why")??);
        let host = |host: &str| Host::new(&name, &folder, host);
        let all = |letter: char, count: usize| {
            (1..=count).map(|n| host(&format!("{letter}{n}"))).collect::<Result<Vec<Host>>>()
        };
        let hosts = all('h', hosts)?;
        let branch = all('b', branch)?;
        let agents = all('a', agents)?;
        Ok(Self { hosts, branch, agents, router: host("router")?, dc: host("dc")?, name, keeper })
    }

    /// Both directions, with packet headers, as the router counts them.
    pub fn wan_bytes(&self) -> Result<u64> {
        Ok(output(script(&self.name).arg("wan-bytes"))?.parse()?)
    }

    /// The WAN bytes that `work` takes.
    pub fn wan_cost(&self, work: impl FnOnce() -> Result<()>) -> Result<u64> {
        let before = self.wan_bytes()?;
        work()?;
        Ok(self.wan_bytes()? - before)
    }

    /// Limits what a host sends to the rest of the site.
    pub fn cap(&self, host: &Host, rate: &str) -> Result<()> {
        output(script(&self.name).args(["cap", &host.name, rate])).map(drop)
    }

    /// Makes a fleet key, and puts it on every host as `/etc/nearwire/fleet.key`.
    pub fn share_key(&self) -> Result<()> {
        const KEY: &str = "/etc/nearwire/fleet.key";
        self.hosts[0].sh(&format!("nearwire keygen {KEY}"))?;
        (self.hosts[1..].iter().chain(&self.branch).chain(&self.agents))
            .try_for_each(|host| Ok(std::fs::copy(self.hosts[0].path(KEY), host.path(KEY)).map(drop)?))
    }

    /// Starts a daemon on every host, and waits until mDNS has shown them to each other.
    pub fn site(&self) -> Result<Vec<Daemon>> {
        self.site_with("")
    }

    pub fn site_with(&self, config: &str) -> Result<Vec<Daemon>> {
        self.share_key()?;
        let config = format!("{}{config}", Daemon::KEYED);
        let daemons: Vec<Daemon> = self.hosts.iter().map(|host| host.daemon(&config)).collect::<Result<_>>()?;
        for daemon in &daemons {
            eventually("the site has formed", || Ok(daemon.peers()?.len() == daemons.len() - 1))?;
        }
        Ok(daemons)
    }
}

impl Host {
    /// Starts a daemon at the site `dc` that serves `ranges`.
    pub fn agent(&self, ranges: &[&str]) -> Result<Daemon> {
        self.daemon(&format!("{}fleet.site = 'dc'\nagent.serves = {ranges:?}", Daemon::KEYED))
    }

    /// Starts a daemon at the site that its name begins with, and waits until it has found the agent on `a1`.
    /// A busy machine does not make it give up on that.
    pub fn client(&self, config: &str) -> Result<Daemon> {
        let site = format!("fleet.site = '{}'\nfleet.peers = ['a1']\ntunnel.patience = '20s'", &self.name[..1]);
        let daemon = self.daemon(&format!("{}{site}\n{config}", Daemon::KEYED))?;
        eventually("it has found the agent", || Ok(!daemon.agents()?.is_empty()))?;
        Ok(daemon)
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        let ended = self.keeper.wait().is_ok_and(|status| status.success());
        assert!(ended || std::thread::panicking(), "the lab {} did not go down", self.name);
    }
}
