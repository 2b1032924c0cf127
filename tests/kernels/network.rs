//! The guest's network: the host, a container behind it, and a server one hop away.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::process::Command;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread;

use anyhow::{Result, anyhow};
use nearwire_lab::{eventually, output};
use nix::sched::{CloneFlags, setns};

pub const SERVER4: &str = "198.51.100.7:80";
pub const SERVER6: &str = "[2001:db8::7]:80";
/// An intercepted port on which nothing listens.
pub const CLOSED: [&str; 2] = ["198.51.100.7:8080", "[2001:db8::7]:8080"];
pub const HOST4: &str = "10.1.0.11";
pub const HOST6: &str = "fd00:1::11";
pub const CONTAINER4: &str = "10.1.5.2";

/// The server's addresses are on no subnet of the host's, since those are left alone.
const WIRING: &str = "
    echo 1 >/proc/sys/net/ipv4/ip_forward
    ip -batch - <<END
netns add server
netns add container
link add wan up type veth peer name eth0 netns server
link add box up type veth peer name eth0 netns container
address add 10.1.0.11/24 dev wan
address add fd00:1::11/64 dev wan nodad
address add 10.1.5.1/24 dev box
route add default via 10.1.0.1
route add ::/0 via fd00:1::1
END
    ip -netns server -batch - <<END
link set lo up
link set eth0 up
address add 10.1.0.1/24 dev eth0
address add fd00:1::1/64 dev eth0 nodad
address add 198.51.100.7/32 dev eth0
address add 2001:db8::7/128 dev eth0 nodad
route add default via 10.1.0.11
END
    ip -netns container -batch - <<END
link set lo up
link set eth0 up
address add 10.1.5.2/24 dev eth0
route add default via 10.1.5.1
END";

pub fn sh(script: &str) -> Result<String> {
    output(Command::new("sh").args(["-euc", script]))
}

/// What the server sends for a path. It is many chunks long, and no two lines are alike.
pub fn body(path: &str) -> String {
    (0..5_000).map(|line| format!("{path} {line}\n")).collect()
}

#[derive(Clone)]
struct Request {
    path: String,
    from: SocketAddr,
}

/// Answers every path with its [`body`], which is fresh for a day.
pub struct Server {
    requests: Arc<Mutex<Vec<Request>>>,
    accepted: Arc<AtomicUsize>,
}

impl Server {
    /// Makes the network, and returns when the server can be reached over it.
    pub fn start() -> Result<Self> {
        sh(WIRING)?;
        let binding = thread::spawn(|| -> Result<TcpListener> {
            setns(File::open("/run/netns/server")?, CloneFlags::CLONE_NEWNET)?;
            Ok(TcpListener::bind("[::]:80")?)
        });
        let listener = binding.join().map_err(|_| anyhow!("a thread panicked"))??;
        let server = Self { requests: Arc::default(), accepted: Arc::default() };
        let requests = server.requests.clone();
        let accepted = server.accepted.clone();
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let requests = requests.clone();
                accepted.fetch_add(1, SeqCst);
                thread::spawn(move || while answer(&stream, &requests).is_some() {});
            }
        });
        for address in [SERVER4, SERVER6] {
            eventually("the server can be reached", || Ok(TcpStream::connect(address).is_ok()))?;
        }
        Ok(server)
    }

    /// How many connections it has had.
    pub fn accepted(&self) -> usize {
        self.accepted.load(SeqCst)
    }

    /// Where each request for a path has come from.
    pub fn clients_of(&self, path: &str) -> Vec<String> {
        let requests = self.requests.lock().unwrap();
        let matching = requests.iter().filter(|request| request.path == path);
        matching.map(|request| request.from.ip().to_canonical().to_string()).collect()
    }
}

fn answer(mut stream: &TcpStream, requests: &Mutex<Vec<Request>>) -> Option<()> {
    let lines = BufReader::new(stream).lines().map_while(Result::ok);
    let head: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
    let path = head.first()?.split(' ').nth(1)?;
    requests.lock().unwrap().push(Request { path: path.into(), from: stream.peer_addr().ok()? });
    let body = body(path);
    let fields = format!("Cache-Control: max-age=86400\r\nContent-Length: {}", body.len());
    stream.write_all(format!("HTTP/1.1 200 OK\r\n{fields}\r\n\r\n{body}").as_bytes()).ok()
}
