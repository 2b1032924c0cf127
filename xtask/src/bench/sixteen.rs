//! Sixteen hosts want one file at once: through Nearwire, through one central nginx, and through Squid siblings.

use std::path::Path;

use anyhow::Result;
use nearwire_lab::{Host, Lab, MIB, Origin, Published, Shape, Transfer};

use super::Target::{self, AtMost, Unset};
use super::rivals::{PORT, Rival};
use super::{Figure, seconds};

const HOSTS: usize = 16;

struct Rig {
    file: Published,
    /// The seconds that one host takes by itself.
    direct: f64,
    _origin: Origin,
    lab: Lab,
}

impl Rig {
    /// `spare` more hosts download nothing.
    fn new(binaries: &Path, spare: usize) -> Result<Self> {
        let shape = Shape { hosts: HOSTS + spare, rate: "100mbit", ..Shape::PLAIN };
        let lab = Lab::with_binaries(shape, binaries)?;
        let origin = lab.origin()?;
        let file = origin.publish("file", 256 * MIB)?;
        lab.hosts.iter().try_for_each(|host| lab.cap(host, "1gbit"))?;
        let direct = seconds(|| lab.hosts[0].transfer(Transfer::CURL, &file)?.finish())?;
        Ok(Self { file, direct, _origin: origin, lab })
    }

    fn measure(&self, client: &str, server: &str, targets: [Target; 3]) -> Result<Vec<Figure>> {
        let sent = |host: &Host| Ok(host.sh("cat /sys/class/net/eth0/statistics/tx_bytes")?.parse::<u64>()?);
        let lab = &self.lab;
        let file = self.file.at(server);
        let mut time = 0.0;
        let all = || Transfer::all_at_once(&lab.hosts[..HOSTS], client, &file);
        let wan = lab.wan_cost(|| seconds(all).map(|took| time = took))?;
        let most = lab.hosts.iter().map(sent).collect::<Result<Vec<u64>>>()?.into_iter().max().unwrap_or(0);
        let copies = |bytes: u64| (bytes as f64 / file.size as f64, format!("{} MiB", bytes / MIB));
        let measured = [
            ("WAN copies", copies(wan)),
            (
                "all done, against one host direct",
                (time / self.direct, format!("{time:.1} s against {:.1} s", self.direct)),
            ),
            ("the most copies that a host uploads", copies(most)),
        ];
        let figure = |((what, (value, basis)), target)| Figure { what, value, unit: "x", target, basis };
        Ok(measured.into_iter().zip(targets).map(figure).collect())
    }
}

pub fn nearwire(binaries: &Path) -> Result<Vec<Figure>> {
    let rig = Rig::new(binaries, 0)?;
    let _daemons = rig.lab.site()?;
    rig.measure(&Transfer::under_run(), "http://origin.test", [AtMost(1.02), AtMost(1.1), AtMost(4.0)])
}

/// With slices, all are served while the file arrives. With the lock alone, fifteen would wait for its end.
pub fn central(binaries: &Path) -> Result<Vec<Figure>> {
    let rig = Rig::new(binaries, 1)?;
    let sliced = "slice 8m; proxy_set_header Range $slice_range; proxy_cache_key $uri$slice_range;
        proxy_cache_lock on; proxy_cache_lock_timeout 60s; proxy_cache_lock_age 60s;";
    let centre = &rig.lab.hosts[HOSTS];
    let _nginx = Rival::Nginx.start(centre, PORT, sliced)?;
    rig.measure(Transfer::CURL, &format!("http://{}:{PORT}", centre.name), [Unset, Unset, Unset])
}

pub fn siblings(binaries: &Path) -> Result<Vec<Figure>> {
    let rig = Rig::new(binaries, 0)?;
    let start = |host: &Host| {
        let others = rig.lab.hosts.iter().filter(|other| other.name != host.name);
        let siblings: String =
            others.map(|other| format!("cache_peer {} sibling {PORT} 3130 no-digest\n", other.name)).collect();
        Rival::Squid.start(
            host,
            PORT,
            &format!("icp_port 3130\nicp_access allow all\ncollapsed_forwarding on\n{siblings}"),
        )
    };
    let _squids = rig.lab.hosts.iter().map(start).collect::<Result<Vec<_>>>()?;
    rig.measure(Transfer::CURL, &format!("http://127.0.0.1:{PORT}"), [Unset, Unset, Unset])
}
