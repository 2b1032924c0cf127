//! Proves interception: a program fetches a file twice under `nearwire run`, with a daemon and a store of its own.
//!
//! It all happens in a network namespace that has only loopback, so no packet leaves and nothing here is changed.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4, TcpListener, TcpStream};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use socket2::{Domain, Socket, Type};

use super::Verdict::Failed;
use super::{Check, Finding};
use crate::intercept::enter_scratch_network;
use crate::metrics::Counter;

/// Both are reserved for examples.
const OWN: Ipv4Addr = Ipv4Addr::new(192, 0, 2, 1);
const SERVER: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(198, 51, 100, 1), 8080);
const CONFIG: &str = "state_dir = 'state'\nruntime_dir = 'run'\nstore.max_size = '16 MiB'\nstore.min_free = 0\n";
const BODY: &str = "Every byte crosses the slow link once.";
const WITHIN: Duration = Duration::from_secs(5);

pub fn prove(is_fit: bool) -> Finding {
    let check = Check("interception");
    if !is_fit {
        return check.skipped("it needs the first three checks to pass");
    }
    let proving = std::thread::spawn(move || match enter_scratch_network(OWN) {
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => check.warning(
            format!("not proved, since no network namespace can be made: {error}"),
            "run this with CAP_SYS_ADMIN, which the daemon does not need",
        ),
        entered => match entered.context("cannot make a network namespace").and_then(|()| fetch_twice()) {
            Ok(()) => {
                check.ok("a connection in a scratch namespace was taken over, and its repeat came from the store")
            }
            Err(error) => check.told(
                Failed,
                format!("{error:#}"),
                "see whether SELinux, AppArmor or another BPF program interferes",
            ),
        },
    });
    proving.join().unwrap_or_else(|_| check.failed("the check itself failed", "report this"))
}

fn fetch_twice() -> Result<()> {
    let folder = tempfile::tempdir().context("cannot make a folder; set TMPDIR")?;
    let own = std::env::current_exe()?;
    let config = folder.path().join("nearwire.toml");
    std::fs::write(&config, CONFIG)
        .context("cannot write to the temporary folder; free some space there, or set TMPDIR")?;
    let requests = serve()?;
    let mut run = Command::new(&own);
    run.args(["run".as_ref(), "--config".as_ref(), config.as_os_str(), "--".as_ref(), own.as_os_str()]);
    let done = run.args(["doctor", "--fetch-from", &SERVER.to_string()]).stdin(Stdio::null()).output()?;
    let said = String::from_utf8_lossy(&done.stderr);
    let got = String::from_utf8_lossy(&done.stdout);
    ensure!(done.status.success(), "{}", said.trim().trim_start_matches("nearwire: "));
    ensure!(got.matches(BODY).count() == 2, "the program did not get what the server sent");
    ensure!(got.contains("Cache-Status: nearwire"), "the connection went direct, although the hooks were attached");
    let stored = got.contains("nearwire; hit") && requests.get() == 1;
    ensure!(stored, "the repeat went to the server; free some space in the temporary folder, or set TMPDIR");
    Ok(())
}

/// Answers for as long as this process lives, and counts how often.
fn serve() -> io::Result<Arc<Counter>> {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
    let requests = Arc::new(Counter::default());
    socket.set_ip_transparent_v4(true)?;
    socket.bind(&SERVER.into())?;
    socket.listen(8)?;
    let counted = requests.clone();
    std::thread::spawn(move || {
        for stream in TcpListener::from(socket).incoming().flatten() {
            if BufReader::new(&stream).lines().map_while(Result::ok).any(|line| line.is_empty()) {
                counted.add(1);
                let head = format!("HTTP/1.1 200 OK\r\nCache-Control: max-age=60\r\nContent-Length: {}", BODY.len());
                let _ = write!(&stream, "{head}\r\nConnection: close\r\n\r\n{BODY}");
            }
        }
    });
    Ok(requests)
}

/// The program's part. Returns both responses.
pub fn fetch(server: SocketAddr) -> Result<String> {
    let mut responses = String::new();
    for _ in 0..2 {
        let mut stream = TcpStream::connect_timeout(&server, WITHIN).context("the program could not connect")?;
        ensure!(stream.peer_addr()? == server, "the program was shown another address than its server's");
        stream.set_read_timeout(Some(WITHIN))?;
        stream.write_all(format!("GET / HTTP/1.1\r\nHost: {server}\r\nConnection: close\r\n\r\n").as_bytes())?;
        stream.read_to_string(&mut responses).context("the program got no response")?;
    }
    Ok(responses)
}
