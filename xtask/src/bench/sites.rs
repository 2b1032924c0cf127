//! Across sites: what a tunnel saves and costs, and what a coordinator holds.

use std::fs::File;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use nearwire_lab::{Daemon, Lab, Lender, MIB, Shape, noise};

use super::Target::{AtLeast, AtMost};
use super::{Figure, medians, seconds};
use crate::machine::{install, run, target_dir};

/// One host and an agent, with sockets from inside and outside the daemon's scope, and a server in our own hands.
struct Rig {
    inside: Lender,
    outside: Lender,
    listener: TcpListener,
    client: Daemon,
    _agent: Daemon,
    lab: Lab,
}

impl Rig {
    fn new(binaries: &Path, rate: &'static str, round_trip_ms: u32) -> Result<Self> {
        let lab = Lab::with_binaries(Shape { agents: 1, rate, round_trip_ms, ..Shape::PLAIN }, binaries)?;
        lab.share_key()?;
        let _agent = lab.agents[0].agent(&["198.51.100.7"])?;
        let client = lab.hosts[0].client("")?;
        let listener = lab.dc.inside(|| Ok(TcpListener::bind("198.51.100.7:9000")?))?;
        let inside = client.host.lender("nearwire run --")?;
        let outside = client.host.lender("")?;
        Ok(Self { inside, outside, listener, client, _agent, lab })
    }

    fn pair(&self, programs: &Lender) -> Result<(TcpStream, TcpStream)> {
        let program = programs.connect(self.listener.local_addr()?)?;
        let server = self.listener.accept()?.0;
        server.set_nodelay(true)?;
        Ok((program, server))
    }

    /// The seconds from before `connect()` to the end, and the WAN bytes. What came is compared afterwards.
    fn download(&self, programs: &Lender, content: &[u8]) -> Result<[f64; 2]> {
        let mut received = vec![1; content.len()];
        let mut time = 0.0;
        let mut transfer = || {
            let (mut program, mut server) = self.pair(programs)?;
            std::thread::scope(|scope| {
                scope.spawn(move || server.write_all(content));
                program.read_exact(&mut received)?;
                Ok(program.read(&mut [0]).map(|more| assert_eq!(more, 0, "the stream came long"))?)
            })
        };
        let wan = self.lab.wan_cost(|| seconds(&mut transfer).map(|took| time = took))?;
        ensure!(received == content, "the stream came wrong");
        Ok([time, wan as f64])
    }

    fn check_tunnelled(&self, connections: u64) -> Result<()> {
        ensure!(self.client.count("/agents/0/carried/connections")? == connections, "not all went through the agent");
        Ok(())
    }
}

fn random(seed: usize, size: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(size as usize);
    noise(&seed.to_string(), size).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// The contents of Django's wheel, as a tar that is the same wherever it is made.
fn django_tar(version: &str) -> Result<std::path::PathBuf> {
    let folder = target_dir().join("django");
    let script = r#"python3 -m pip download -q --no-deps --only-binary :all: -d "wheel-$1" "django==$1"
        python3 -m zipfile -e "wheel-$1"/*.whl "tree-$1"
        tar -C "tree-$1" --sort=name --format=gnu --mtime=@0 --owner=0 --group=0 --numeric-owner --mode=a=rX,u+w -cf "$1.tmp" .
        mv "$1.tmp" "$1.tar" && rm -r "wheel-$1" "tree-$1""#;
    let tar = folder.join(format!("{version}.tar"));
    if !tar.exists() {
        std::fs::create_dir_all(&folder)?;
        run(Command::new("bash").args(["-euo", "pipefail", "-c", script, "django", version]).current_dir(&folder))?;
    }
    Ok(tar)
}

pub fn django(binaries: &Path) -> Result<Vec<Figure>> {
    install(&["netcat-openbsd", "python3-pip", "zstd"])?;
    let old = django_tar("5.1.4")?;
    let cases = [("Django 5.1.5 after 5.1.4", "5.1.5", 1.0), ("Django 5.2.1 after 5.1.4", "5.2.1", 9.0)];
    let measure = |(what, version, most)| {
        let rig = Rig::new(binaries, "100mbit", 20)?;
        let new = django_tar(version)?;
        let lab = &rig.lab;
        let host = &rig.lab.hosts[0];
        lab.download(host, &lab.raw("old.tar", File::open(&old)?)?)?;
        let new = lab.raw("new.tar", File::open(new)?)?;
        let ours = lab.download(host, &new)?;
        rig.check_tunnelled(2)?;

        lab.dc.write("rsyncd.conf", format!("[home]\npath = {}\nuid = 0\ngid = 0\n", lab.dc.home.display()))?;
        let _server = lab.dc.spawn("rsync --daemon --no-detach --config rsyncd.conf </dev/null")?;
        lab.dc.wait_for_port(873)?;
        let update = "cp ../dc/old.tar tar; rsync -Iz rsync://origin.test/home/new.tar tar; cmp tar ../dc/new.tar";
        let rsync = lab.wan_cost(|| host.sh(update).map(drop))?;
        let zstd: u64 = lab.dc.sh("zstd -3 <new.tar | wc -c")?.parse()?;
        let [value, rsync, zstd] = [ours, rsync, zstd].map(|bytes| bytes as f64 * 100.0 / new.file.size as f64);
        let size = new.file.size as f64 / MIB as f64;
        let basis = format!("of {size:.1} MiB; rsync -z onto the old tar {rsync:.2}%, and zstd -3 alone {zstd:.2}%");
        Ok(Figure { what, value, unit: "%", target: AtMost(most), basis })
    };
    cases.into_iter().map(measure).collect()
}

pub fn ping(binaries: &Path) -> Result<Vec<Figure>> {
    let rig = Rig::new(binaries, "none", 0)?;
    let pairs = [rig.pair(&rig.inside)?, rig.pair(&rig.outside)?];
    // After the pause the daemons are asleep, as a keystroke finds them.
    let trip = |(program, server): &(TcpStream, TcpStream)| {
        std::thread::sleep(std::time::Duration::from_millis(2));
        let pass =
            |(mut from, mut to): (&TcpStream, &TcpStream)| from.write_all(&[0]).and_then(|()| to.read_exact(&mut [0]));
        seconds(|| Ok(pass((program, server)).and_then(|()| pass((server, program)))?)).map(|time| time * 1e3)
    };
    let [ours, direct] = medians(2001, |_| Ok([trip(&pairs[0])?, trip(&pairs[1])?]))?;
    rig.check_tunnelled(1)?;
    let basis = format!("{ours:.3} ms, and direct {direct:.3} ms");
    Ok(vec![Figure {
        what: "what a tunnel adds to a round trip of one byte",
        value: ours - direct,
        unit: " ms",
        target: AtMost(1.0),
        basis,
    }])
}

pub fn gigabit(binaries: &Path) -> Result<Vec<Figure>> {
    const SIZE: u64 = 512 * MIB;
    let rig = Rig::new(binaries, "1gbit", 0)?;
    let [time, wan, direct_time, direct_wan] = medians(5, |round| {
        let content = random(round, SIZE)?;
        let [time, wan] = rig.download(&rig.inside, &content)?;
        let [direct_time, direct_wan] = rig.download(&rig.outside, &content)?;
        Ok([time, wan, direct_time, direct_wan])
    })?;
    rig.check_tunnelled(5)?;
    let [rate, direct_rate] = [time, direct_time].map(|time| SIZE as f64 * 8.0 / time / 1e6);
    let [overhead, direct_overhead] = [wan, direct_wan].map(|wan| (wan / SIZE as f64 - 1.0) * 100.0);
    let rates = format!("512 MiB at {rate:.0} Mbit/s, and direct {direct_rate:.0}");
    let overheads = format!("direct {direct_overhead:.2}%");
    Ok(vec![
        Figure {
            what: "new random data, of a 1 Gbit/s link",
            value: rate / 10.0,
            unit: "%",
            target: AtLeast(90.0),
            basis: rates,
        },
        Figure {
            what: "its WAN bytes beyond the data",
            value: overhead,
            unit: "%",
            target: AtMost(2.0),
            basis: overheads,
        },
    ])
}

pub fn far(binaries: &Path) -> Result<Vec<Figure>> {
    let rig = Rig::new(binaries, "100mbit", 100)?;
    let [first, repeat, direct] = medians(3, |round| {
        let content = random(round, 128 * MIB)?;
        let time = |programs: &Lender| rig.download(programs, &content).map(|[time, _]| time);
        Ok([time(&rig.inside)?, time(&rig.inside)?, time(&rig.outside)?])
    })?;
    rig.check_tunnelled(6)?;
    let basis = |time: f64| format!("128 MiB in {time:.2} s, and direct {direct:.2} s");
    Ok(vec![
        Figure {
            what: "one stream at 100 ms and 100 Mbit/s, of direct",
            value: direct / first * 100.0,
            unit: "%",
            target: AtLeast(90.0),
            basis: basis(first),
        },
        Figure {
            what: "its repeat, against direct",
            value: direct / repeat,
            unit: "x",
            target: AtLeast(10.0),
            basis: basis(repeat),
        },
    ])
}

pub fn crowd(binaries: &Path) -> Result<Vec<Figure>> {
    const MEMBERS: &str = "10000";
    let lab = Lab::with_binaries(Shape { agents: 1, ..Shape::PLAIN }, binaries)?;
    lab.share_key()?;
    lab.agents[0].configure(Daemon::KEYED)?;
    let coordinator = lab.agents[0].spawn("nearwire coordinator 2>coordinator.log")?;
    lab.agents[0].wait_for_port(7421)?;
    let crowd = format!("/run/bin/examples/crowd /etc/nearwire/fleet.key 198.51.100.101:7421 {MEMBERS}");
    let mut crowd = lab.hosts[0].spawn(&format!("bash -c 'ulimit -n hard; exec {crowd}'"))?;
    while !crowd.line()?.starts_with(MEMBERS) {}
    let began = Instant::now();
    let signing_up = coordinator.cpu_seconds()?;
    let mut interval = 0;
    while began.elapsed().as_secs() < 80 {
        interval = crowd.line()?.strip_prefix(MEMBERS).context("members were dropped")?.trim().parse::<u32>()? / 1000;
    }
    let value = (coordinator.cpu_seconds()? - signing_up) / began.elapsed().as_secs_f64();
    let memory = coordinator.memory("VmHWM")? / MIB;
    let basis =
        format!("each reports every {interval} s; {signing_up:.1} s of processor to sign all up; {memory} MiB at most");
    Ok(vec![Figure { what: "a coordinator with 10,000 members", value, unit: " cores", target: AtMost(1.0), basis }])
}
