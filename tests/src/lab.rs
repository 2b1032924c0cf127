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
    /// As `tc` writes it, or `none`.
    pub rate: &'static str,
    pub round_trip_ms: u32,
}

pub struct Lab {
    name: String,
    pub hosts: Vec<Host>,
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
        Self::shaped(Shape { hosts, rate: "none", round_trip_ms: 0 })
    }

    /// A lab for a test, with the binaries that were built beside it.
    pub fn shaped(shape: Shape) -> Result<Self> {
        Self::with_binaries(
            shape,
            std::env::current_exe()?.ancestors().nth(2).context("the test is in no target folder")?,
        )
    }

    pub fn with_binaries(Shape { hosts, rate, round_trip_ms }: Shape, binaries: &Path) -> Result<Self> {
        static LABS: AtomicUsize = AtomicUsize::new(0);
        ensure!(nix::unistd::geteuid().is_root(), "a lab needs root; `cargo xtask test` gets it");
        let name = format!("{}-{}", std::process::id(), LABS.fetch_add(1, Ordering::Relaxed));
        let mut keeper = (script(&name).args(["up", "--until-eof", "--rate", rate]))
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
        let hosts = (1..=hosts).map(|number| host(&format!("h{number}"))).collect::<Result<_>>()?;
        Ok(Self { hosts, router: host("router")?, dc: host("dc")?, name, keeper })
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
        self.hosts[1..]
            .iter()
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

impl Drop for Lab {
    fn drop(&mut self) {
        let ended = self.keeper.wait().is_ok_and(|status| status.success());
        assert!(ended || std::thread::panicking(), "the lab {} did not go down", self.name);
    }
}
