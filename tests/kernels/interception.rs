//! The main job, inside a guest. The scope is the whole guest, so the test's own sockets are a program's.

use std::fs;
use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use nearwire_lab::{PATIENCE, Process, eventually};
use serde_json::Value;

use crate::network::{CLOSED, CONTAINER4, HOST4, HOST6, SERVER4, SERVER6, Server, body, sh};

const CONFIG: &str = "
    intercept.scope = 'host'
    intercept.containers = true
    intercept.trust_recent = '1h'
    store.max_size = '64 MiB'";
/// The store is on a disk of its own, since the initramfs reports no free space.
pub const DISK: &str = "mkdir -p /etc/nearwire /var/lib/nearwire; mount -t tmpfs -o size=64g none /var/lib/nearwire";

pub fn the_main_job_is_done() -> Result<()> {
    let server = Server::start()?;
    sh(DISK)?;
    fs::write("/etc/nearwire/nearwire.toml", CONFIG)?;
    doctor_proves_interception()?;
    let daemon = start_daemon()?;
    a_miss_is_followed_by_a_hit(&server, SERVER4, "/four", HOST4)?;
    a_miss_is_followed_by_a_hit(&server, SERVER6, "/six", HOST6)?;
    a_connect_is_refused_as_the_server_refuses_it()?;
    a_container_s_first_connection_is_intercepted(&server)?;
    connections_go_direct_after_a_kill(&server, daemon)?;
    run_intercepts_under_lockdown(&server)
}

pub fn start_daemon() -> Result<Process> {
    let mut daemon = Process::start(Command::new("nearwire").arg("daemon"))?;
    eventually("the daemon answers", || Ok(daemon.try_wait()?.is_some() || connections("open").is_ok()))?;
    ensure!(daemon.try_wait()?.is_none(), "the daemon did not start");
    Ok(daemon)
}

/// One of the daemon's counts of connections.
pub fn connections(count: &str) -> Result<u64> {
    let status: Value = serde_json::from_str(&sh("nearwire status --json")?)?;
    status["connections"][count].as_u64().with_context(|| format!("the status has no count `{count}`"))
}

/// Connects from `host`, and checks that `getpeername` and `getsockname` show the true addresses.
fn connect(address: &str, host: &str) -> Result<TcpStream> {
    let stream = TcpStream::connect(address)?;
    assert_eq!(stream.peer_addr()?, address.parse::<SocketAddr>()?);
    assert_eq!(stream.local_addr()?.ip().to_string(), host);
    Ok(stream)
}

/// Downloads `path` on `stream`, checks the body, and returns the `Cache-Status`, which only the daemon adds.
fn download(mut stream: TcpStream, path: &str) -> Result<Option<String>> {
    stream.set_read_timeout(Some(PATIENCE))?;
    let request = format!("GET {path} HTTP/1.1\r\nHost: {}\r\n\r\n", stream.peer_addr()?);
    stream.write_all(request.as_bytes())?;
    let mut response = BufReader::new(stream);
    let lines = response.by_ref().lines().map_while(Result::ok);
    let head: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
    let expected = body(path);
    let mut received = String::new();
    response.take(expected.len() as u64).read_to_string(&mut received)?;
    ensure!(received == expected, "{path} came wrong, after {head:?}");
    Ok(head.iter().find_map(|line| line.strip_prefix("Cache-Status: ")).map(str::to_owned))
}

/// Downloads `path` with `wget`, after the words `under`. It checks the body, and returns the head.
fn wget(under: &str, path: &str) -> Result<String> {
    let head = sh(&format!("{under} wget -S -O download http://{SERVER4}{path} 2>&1"))?;
    ensure!(fs::read_to_string("download")? == body(path), "{path} came wrong, after {head}");
    Ok(head)
}

fn doctor_proves_interception() -> Result<()> {
    let printed = Command::new("nearwire").args(["doctor", "--json"]).output()?.stdout;
    let findings: Vec<Value> = serde_json::from_slice(&printed)?;
    for check in ["kernel", "scope", "interception"] {
        let finding = findings.iter().find(|finding| finding["check"] == check).context("a check was not made")?;
        assert_eq!(finding["verdict"], "ok", "{finding}");
    }
    Ok(())
}

/// The SYN of the miss is held. The server is then trusted, so the SYN of the hit is not, and nothing is dialled.
fn a_miss_is_followed_by_a_hit(server: &Server, address: &str, path: &str, host: &str) -> Result<()> {
    let miss = download(connect(address, host)?, path)?.context("the first download went direct")?;
    assert!(miss.starts_with("nearwire; fwd="), "{miss}");
    eventually("the flow has ended", || Ok(connections("open")? == 0))?;
    let accepted = server.accepted();
    let hit = download(connect(address, host)?, path)?.context("the second download went direct")?;
    assert!(hit.starts_with("nearwire; hit"), "{hit}");
    assert_eq!(server.clients_of(path), [host]);
    assert_eq!(server.accepted(), accepted);
    Ok(())
}

fn a_connect_is_refused_as_the_server_refuses_it() -> Result<()> {
    let before = connections("intercepted")?;
    for address in CLOSED {
        let error = TcpStream::connect(address).err().context("a closed port took a connection")?;
        assert_eq!(error.kind(), ErrorKind::ConnectionRefused, "{address}");
    }
    assert_eq!(connections("intercepted")?, before + 2);
    Ok(())
}

fn a_container_s_first_connection_is_intercepted(server: &Server) -> Result<()> {
    let before = connections("intercepted")?;
    let head = wget("ip netns exec container unshare --pid --fork --mount --ipc --uts", "/container")?;
    assert!(head.contains("Cache-Status: nearwire; fwd="), "{head}");
    assert_eq!(connections("intercepted")?, before + 1);
    assert_eq!(server.clients_of("/container"), [CONTAINER4]);
    Ok(())
}

/// The heartbeat is still good when the connections are made, so this shows that the hooks are gone.
fn connections_go_direct_after_a_kill(server: &Server, mut daemon: Process) -> Result<()> {
    daemon.kill()?;
    daemon.wait()?;
    assert_eq!(download(connect(SERVER4, HOST4)?, "/four")?, None);
    assert_eq!(download(connect(SERVER6, HOST6)?, "/six")?, None);
    assert_eq!(server.clients_of("/four"), [HOST4, HOST4]);
    assert_eq!(server.clients_of("/six"), [HOST6, HOST6]);
    Ok(())
}

/// Secure Boot turns lockdown on. This is its strictest mode, and it cannot be left, so this check is the last.
fn run_intercepts_under_lockdown(server: &Server) -> Result<()> {
    fs::write("/sys/kernel/security/lockdown", "confidentiality")?;
    let head = wget("nearwire run --", "/lockdown")?;
    assert!(head.contains("Cache-Status: nearwire; fwd="), "{head}");
    assert_eq!(server.clients_of("/lockdown"), [HOST4]);
    Ok(())
}
