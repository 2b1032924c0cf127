//! What interception costs the connections that gain nothing from it.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, ensure};
use nearwire_lab::{Daemon, Lab, Lender, MIB};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::socket::{MsgFlags, SockaddrStorage, connect, recv, setsockopt, sockopt};

use super::Target::{AtLeast, AtMost};
use super::{Figure, UNSHAPED, medians, seconds};

/// One host, with sockets from inside and outside the daemon's scope, and a server in our own hands.
struct Rig {
    inside: Lender,
    outside: Lender,
    listener: TcpListener,
    server: SocketAddr,
    daemon: Daemon,
    _lab: Lab,
}

impl Rig {
    fn new(binaries: &Path, port: u16) -> Result<Self> {
        let lab = Lab::with_binaries(UNSHAPED, binaries)?;
        let daemon = lab.hosts[0].daemon("intercept.trust_recent = 0")?;
        let server = SocketAddr::from(([198, 51, 100, 7], port));
        let listener = lab.dc.inside(|| Ok(TcpListener::bind(server)?))?;
        let inside = daemon.host.lender("nearwire run --")?;
        let outside = daemon.host.lender("")?;
        Ok(Self { inside, outside, listener, server, daemon, _lab: lab })
    }

    fn pair(&self, programs: &Lender, to: SocketAddr) -> Result<(TcpStream, TcpStream)> {
        Ok((programs.connect(to)?, self.listener.accept()?.0))
    }

    /// Seconds that `connect()` takes.
    fn connect(&self, programs: &Lender) -> Result<f64> {
        let socket = programs.socket_for(self.server)?;
        let time = seconds(|| Ok(connect(socket.as_raw_fd(), &SockaddrStorage::from(self.server))?))?;
        setsockopt(&socket, sockopt::Linger, &libc::linger { l_onoff: 1, l_linger: 0 })?;
        self.listener.accept()?;
        Ok(time)
    }

    fn intercepted(&self) -> Result<u64> {
        self.daemon.count("/connections/intercepted")
    }
}

/// Bytes a second from the server to a program that discards them.
fn stream((program, mut server): (TcpStream, TcpStream), size: u64) -> Result<f64> {
    let block = vec![1; MIB as usize];
    let mut buffer = vec![0; MIB as usize];
    let mut received = 0;
    let time = seconds(|| {
        std::thread::scope(|scope| {
            scope.spawn(move || (0..size / MIB).try_for_each(|_| server.write_all(&block)));
            while let read @ 1.. = recv(program.as_raw_fd(), &mut buffer, MsgFlags::empty())? {
                received += read as u64;
            }
            Ok(())
        })
    })?;
    ensure!(received == size, "the stream came short");
    Ok(size as f64 / time)
}

pub fn opaque(binaries: &Path) -> Result<Vec<Figure>> {
    let rig = Rig::new(binaries, 8080)?;
    let config = "global\n tune.pipesize 1048576\n maxconn 100\ndefaults\n mode tcp\n option splice-request\n option splice-response\n \
                  timeout connect 9s\n timeout client 9s\n timeout server 9s\nlisten relay\n bind 127.0.0.1:3128\n server dc";
    rig.daemon.host.write("haproxy.cfg", format!("{config} {}\n", rig.server))?;
    let _haproxy = rig.daemon.host.spawn("haproxy -db -f haproxy.cfg")?;
    rig.daemon.host.wait_for_port(3128)?;
    let rate = |programs: &Lender, to: SocketAddr| stream(rig.pair(programs, to)?, 2048 * MIB);
    let [ours, haproxy] =
        medians(9, |_| Ok([rate(&rig.inside, rig.server)?, rate(&rig.outside, ([127, 0, 0, 1], 3128).into())?]))?;
    ensure!(rig.intercepted()? == 9, "the flows were not intercepted");
    let basis = format!("2 GiB: {:.2} GB/s, and HAProxy {:.2} GB/s", ours / 1e9, haproxy / 1e9);
    Ok(vec![Figure {
        what: "a relayed flow, against HAProxy with splice",
        value: ours / haproxy,
        unit: "x",
        target: AtLeast(0.9),
        basis,
    }])
}

pub fn held(binaries: &Path) -> Result<Vec<Figure>> {
    let rig = Rig::new(binaries, 8080)?;
    // After the pause the daemon is asleep, as a real connect finds it.
    let rested = |programs: &Lender| {
        std::thread::sleep(Duration::from_millis(2));
        rig.connect(programs).map(|time| time * 1e3)
    };
    let [held, direct] = medians(1001, |_| Ok([rested(&rig.inside)?, rested(&rig.outside)?]))?;
    ensure!(rig.intercepted()? == 1001, "the connections were not intercepted");
    let basis = format!("{held:.3} ms, and direct {direct:.3} ms");
    Ok(vec![Figure { what: "what a held connect adds", value: held - direct, unit: " ms", target: AtMost(0.3), basis }])
}

/// One thread plays both ends, so that no wake-up hides the hooks' cost or adds noise.
pub fn unchosen(binaries: &Path) -> Result<Vec<Figure>> {
    let rig = Rig::new(binaries, 9000)?;
    let mut figures: Vec<Figure> = Vec::new();
    for (what, size) in [
        ("not chosen: loss on uploads in writes of 64 KiB", 65_536),
        ("not chosen: loss on round trips of 64 bytes", 64),
    ] {
        let mut buffer = vec![0; size];
        let mut time = |(mut program, mut server): (&TcpStream, &TcpStream)| {
            seconds(|| {
                for _ in 0..100 {
                    program.write_all(&buffer).and_then(|()| server.read_exact(&mut buffer))?;
                    server.write_all(&[0]).and_then(|()| program.read_exact(&mut [0]))?;
                }
                Ok(())
            })
        };
        let [kept, hooked, plain] = medians(1001, |round| {
            let mut times = [0.0; 2];
            for index in [round % 2, 1 - round % 2] {
                let (program, server) = rig.pair([&rig.inside, &rig.outside][index], rig.server)?;
                time((&program, &server))?;
                times[index] = time((&program, &server))? * 1e4;
            }
            Ok([times[1] / times[0], times[0], times[1]])
        })?;
        let basis = format!("{hooked:.2} us each, and without the hooks {plain:.2} us");
        figures.push(Figure { what, value: (1.0 - kept) * 100.0, unit: "%", target: AtMost(2.0), basis });
    }
    ensure!(rig.intercepted()? == 0, "a connection was intercepted");
    Ok(figures)
}

pub fn idle(binaries: &Path) -> Result<Vec<Figure>> {
    const FLOWS: u64 = 10_000;
    // Each flow takes two descriptors, in the daemon and here. Where fewer fit, their share is scaled up.
    let most = getrlimit(Resource::RLIMIT_NOFILE)?.1;
    setrlimit(Resource::RLIMIT_NOFILE, most, most)?;
    let flows = FLOWS.min(most / 5 * 2);
    let mut figures: Vec<Figure> = Vec::new();
    for (what, request, response) in [
        ("memory with 10,000 idle relayed flows", "\0", "\0"),
        (
            "memory with 10,000 idle HTTP flows",
            "GET / HTTP/1.1\r\nHost: origin.test\r\n\r\n",
            "HTTP/1.1 204 Done\r\n\r\n",
        ),
    ] {
        let rig = Rig::new(binaries, 8080)?;
        let empty = rig.daemon.process.memory("VmRSS")?;
        let used = |_| {
            let (mut program, mut server) = rig.pair(&rig.inside, rig.server)?;
            program.write_all(request.as_bytes()).and_then(|()| server.read(&mut [0; 256]))?;
            server.write_all(response.as_bytes()).and_then(|()| program.read(&mut [0; 256]))?;
            Ok((program, server))
        };
        let _flows: Vec<(TcpStream, TcpStream)> = (0..flows).map(used).collect::<Result<_>>()?;
        ensure!(rig.daemon.count("/connections/open")? == flows, "not all flows were intercepted");
        let full = rig.daemon.process.memory("VmRSS")?;
        let basis = format!("VmRSS: {} MiB with none, and {} MiB with {flows}", empty / MIB, full / MIB);
        let value = ((empty + full.saturating_sub(empty) * FLOWS / flows) / MIB) as f64;
        figures.push(Figure { what, value, unit: " MiB", target: AtMost(150.0), basis });
    }
    Ok(figures)
}
