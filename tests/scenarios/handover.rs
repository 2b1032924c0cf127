//! A new daemon takes new connections while the old one finishes its own.

use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use anyhow::Result;
use nearwire_lab::{Daemon, Host, KIB, Lab, Lender, MIB, Published, Shape, Transfer, eventually, noise};
use nix::sys::signal::Signal;

use crate::agents::{RUN, seen_from};
use crate::commands::AS_NOBODY;
use crate::dedup::across;
use crate::mock::{Message, Mock, receive, send};
use crate::script::{End, SERVER4, Server};

/// Any connection that is left to the drain timeout is reset at once.
const NO_DRAIN: &str = "intercept.scope = 'host'\nintercept.drain = '0s'";
/// More than the buffers between the daemon and a program that does not read.
pub const LARGE: u64 = 24 * MIB;

fn pid(host: &Host) -> Result<u64> {
    let status: serde_json::Value = serde_json::from_str(&host.sh("nearwire status --json")?)?;
    Ok(status["pid"].as_u64().unwrap())
}

fn successor(host: &Host, options: &str) -> Result<Daemon> {
    host.successor_by(&format!("exec nearwire daemon {options}"))
}

pub fn begin_and_pause(host: &Host, file: &Published) -> Result<Transfer> {
    let mut transfer = host.transfer(Transfer::CURL, file)?;
    transfer.read(KIB)?;
    Ok(transfer)
}

fn cache_status(host: &Host, under: &str, file: &Published) -> Result<String> {
    host.sh(&format!("{under} curl -sSf -o /dev/null -w '%header{{cache-status}}' {}", file.url))
}

#[test]
fn a_daemon_takes_over_from_one_that_is_stopping() -> Result<()> {
    let lab = Lab::new(1)?;
    let host = &lab.hosts[0];
    let origin = lab.origin()?;
    let file = origin.publish("file", LARGE)?;
    let direct = begin_and_pause(host, &file)?;
    let mut old = host.daemon("intercept.scope = 'host'\nintercept.drain = '1h'")?;
    let intercepted = begin_and_pause(host, &file)?;
    old.process.signal(Signal::SIGTERM)?;
    eventually("it is stopping", || Ok(old.status()?["stopping"] == true))?;

    let _new = successor(host, "")?;
    assert!(cache_status(host, "", &origin.publish("next", KIB)?)?.contains("stored"));
    direct.finish()?;
    intercepted.finish()?;
    assert!(old.process.ended()?.success());
    host.sh("nearwire status").map(drop)
}

#[test]
fn a_hit_under_way_needs_neither_the_server_nor_the_new_daemon_s_copy() -> Result<()> {
    let lab = Lab::new(1)?;
    let host = &lab.hosts[0];
    let origin = lab.origin()?;
    let file = origin.publish("file", LARGE)?;
    let mut old = host.daemon(NO_DRAIN)?;
    host.transfer(Transfer::CURL, &file)?.finish()?;
    eventually("it is stored", || Ok(old.count("/store/objects")? == 1))?;
    let hit = begin_and_pause(host, &file)?;

    let _new = successor(host, "--replace")?;
    assert!(cache_status(host, "", &file)?.contains("hit"));
    assert_eq!(origin.answers(&file)?, [200]);
    drop(origin);
    host.sh("nearwire cache rm '*'; rm /var/lib/nearwire/store/packs/*")?;
    hit.finish()?;
    assert!(old.process.ended()?.success());
    Ok(())
}

#[test]
fn restarts_under_load_fail_no_request_and_let_none_go_direct() -> Result<()> {
    let lab = Lab::new(1)?;
    let host = &lab.hosts[0];
    let origin = lab.origin()?;
    let small = origin.publish("small", 100 * KIB)?;
    let large = origin.publish("large", LARGE)?;
    let mut daemon = host.daemon(NO_DRAIN)?;
    let miss = begin_and_pause(host, &large)?;
    let is_over = AtomicBool::new(false);
    let requests = AtomicUsize::new(0);
    let load = |under: &str| {
        while !is_over.load(SeqCst) {
            let said = cache_status(host, &format!("2>&1 {under}"), &small)?;
            anyhow::ensure!(said.starts_with("nearwire; "), "{under}: `{said}`");
            requests.fetch_add(1, SeqCst);
        }
        Ok(())
    };
    let mut replaced = Vec::new();
    std::thread::scope(|scope| {
        let clients = [String::new(), format!("{AS_NOBODY} {RUN}")].map(|under| scope.spawn(move || load(&under)));
        let restarted = (0..2).try_for_each(|_| {
            let before = requests.load(SeqCst);
            replaced.push(std::mem::replace(&mut daemon, successor(host, "--replace")?));
            eventually("requests go on", || Ok(requests.load(SeqCst) > before + 4))
        });
        is_over.store(true, SeqCst);
        clients.into_iter().try_for_each(|client| client.join().unwrap()).and(restarted)
    })?;
    miss.finish()?;
    for old in &mut replaced {
        assert!(old.process.ended()?.success());
    }
    host.sh("nearwire cache verify").map(drop)
}

#[test]
fn a_daemon_that_cannot_start_leaves_the_old_one_as_it_is() -> Result<()> {
    let lab = Lab::new(1)?;
    let host = &lab.hosts[0];
    let daemon = host.daemon("")?;
    let refusal = |line: &str| host.sh(line).unwrap_err().to_string();
    assert!(refusal(&format!("{AS_NOBODY} nearwire restart")).contains("needs root"));
    host.configure("fleet.key_file = 'missing.key'")?;
    assert!(refusal("nearwire restart").contains("the old daemon goes on"));
    assert_eq!(pid(host)?, u64::from(daemon.process.id()));
    assert!(cache_status(host, RUN, &lab.origin()?.publish("file", KIB)?)?.contains("stored"));
    Ok(())
}

#[test]
fn a_new_daemon_that_fails_late_makes_the_old_one_drain_and_fail() -> Result<()> {
    let lab = Lab::new(1)?;
    let host = &lab.hosts[0];
    let origin = lab.origin()?;
    lab.share_key()?;
    let mut old = host.daemon("intercept.scope = 'host'\nintercept.drain = '1h'")?;
    let download = begin_and_pause(host, &origin.publish("large", LARGE)?)?;
    host.configure(&format!("{}fleet.listen = '192.0.2.1'", Daemon::KEYED))?;
    let said = host.sh("nearwire restart").unwrap_err().to_string();
    assert!(said.contains("the old daemon is stopping"), "{said}");
    download.finish()?;
    assert_eq!(old.process.ended()?.code(), Some(1));
    Ok(())
}

#[test]
fn an_old_daemon_keeps_no_pack_open_that_it_does_not_read_and_ends_on_retire() -> Result<()> {
    let lab = Lab::new(1)?;
    let host = &lab.hosts[0];
    let origin = lab.origin()?;
    let server = Server::on(&lab.dc, SERVER4)?;
    let file = origin.publish("file", LARGE)?;
    let mut old = host.daemon(NO_DRAIN)?;
    let lasting = host.lender("")?.connect(server.address)?;
    lasting.say("\0no HTTP")?;
    let accepted = server.accept()?;
    accepted.hear("\0no HTTP")?;
    host.transfer(Transfer::CURL, &file)?.finish()?;
    eventually("it is stored", || Ok(old.count("/store/objects")? == 1))?;
    let hit = begin_and_pause(host, &file)?;

    let _new = successor(host, "--replace")?;
    let has_a_pack = || anyhow::Ok(old.descriptors()?.iter().any(|(_, target)| target.contains(".pack")));
    assert!(has_a_pack()?);
    hit.finish()?;
    eventually("the packs are closed", || Ok(!has_a_pack()?))?;
    assert_eq!(old.process.try_wait()?, None);
    host.sh("nearwire retire")?;
    assert!(old.process.ended()?.success());
    Ok(())
}

#[test]
fn sigterm_after_a_handover_starts_the_drain_timeout() -> Result<()> {
    let lab = Lab::new(1)?;
    let host = &lab.hosts[0];
    let server = Server::on(&lab.dc, SERVER4)?;
    let mut old = host.daemon(NO_DRAIN)?;
    let program = host.lender("")?.connect(server.address)?;
    program.say("\0no HTTP")?;
    let accepted = server.accept()?;
    accepted.hear("\0no HTTP")?;
    let _new = successor(host, "--replace")?;
    accepted.say("still there")?;
    program.hear("still there")?;
    old.stop()?;
    assert_eq!(program.rest().1, Some(std::io::ErrorKind::ConnectionReset));
    host.sh("nearwire status").map(drop)
}

#[test]
fn a_tunnel_outlasts_a_handover_at_both_ends_and_the_new_daemons_find_each_other() -> Result<()> {
    let (lab, _old) = across(Shape::PLAIN, "intercept.drain = '0s'")?;
    let host = &lab.hosts[0];
    let agent_s_address = seen_from(&lab, RUN, "198.51.100.7")?;
    assert_ne!(agent_s_address, seen_from(&lab, "", "198.51.100.7")?);
    let raw = lab.raw("file", noise("file", LARGE))?;
    // The second time, the tunnel carries references to a store that the old client is about to give up.
    lab.download(host, &raw)?;
    let (mut transfer, _server) = lab.begin_download(host, RUN, &raw)?;
    transfer.read(KIB)?;

    let is_tunnelled = || Ok(seen_from(&lab, RUN, "198.51.100.7")? == agent_s_address);
    let _agent = successor(&lab.agents[0], "--replace")?;
    eventually("the old client uses the new agent", is_tunnelled)?;
    let _client = successor(host, "--replace")?;
    eventually("the new client uses it", is_tunnelled)?;
    transfer.finish()
}

/// A server whose one file is the number of PUTs so far, and a site of two hosts that both have that file.
struct Counter {
    server: Mock,
    programs: Lender,
    _daemons: Vec<Daemon>,
    lab: Lab,
}

impl Counter {
    fn stored() -> Result<Self> {
        let lab = Lab::new(2)?;
        let daemons = lab.site()?;
        let writes = AtomicUsize::new(0);
        let server = Mock::on(&lab.dc, SERVER4, move |request| {
            writes.fetch_add(usize::from(request.method() == "PUT"), SeqCst);
            Message::response(200, "Cache-Control: max-age=3600", writes.load(SeqCst).to_string())
        })?;
        let programs = lab.hosts[0].lender(RUN)?;
        for programs in [&programs, &lab.hosts[1].lender(RUN)?] {
            assert_eq!(server.ask(programs, "GET /count", "")?.text(), "0");
        }
        assert_eq!(server.answers(), ["GET 200"]);
        for daemon in &daemons {
            eventually("it is stored", || Ok(daemon.count("/store/objects")? == 1))?;
        }
        Ok(Self { server, programs, _daemons: daemons, lab })
    }

    /// A connection that the present daemon has taken.
    fn connect(&self) -> Result<TcpStream> {
        let program = self.programs.connect(self.server.address())?;
        send(&program, "GET /count", "")?;
        assert_eq!(receive(&program, "GET")?.text(), "0");
        Ok(program)
    }

    fn ask(&self, method: &str) -> Result<String> {
        Ok(self.server.ask(&self.programs, &format!("{method} /count"), "")?.text())
    }

    fn hand_over(&self) -> Result<Daemon> {
        let new = successor(&self.lab.hosts[0], "--replace")?;
        eventually("it has met its peer", || Ok(new.peers()?.len() == 1))?;
        Ok(new)
    }
}

#[test]
fn a_write_that_ends_on_the_old_daemon_is_read_back_through_the_newest() -> Result<()> {
    let counter = Counter::stored()?;
    let upload = counter.connect()?;
    send(&upload, "PUT /count", "Content-Length: 2")?;
    upload.say("a")?;
    let _successors = [counter.hand_over()?, counter.hand_over()?];
    assert_eq!(counter.ask("GET")?, "0");
    upload.say("b")?;
    assert_eq!(receive(&upload, "PUT")?.text(), "1");
    assert_eq!(counter.ask("GET")?, "1");
    Ok(())
}

#[test]
fn a_write_before_a_handover_still_outdates_a_peer_s_copy_after_it() -> Result<()> {
    let counter = Counter::stored()?;
    assert_eq!(counter.ask("PUT")?, "1");
    let _new = counter.hand_over()?;
    assert_eq!(counter.ask("GET")?, "1");
    Ok(())
}

#[test]
fn a_kept_connection_that_idles_through_a_handover_is_still_answered() -> Result<()> {
    let counter = Counter::stored()?;
    let kept = counter.connect()?;
    send(&kept, "GET /count", "")?;
    receive(&kept, "GET")?;
    let _new = counter.hand_over()?;
    // A daemon that is only stopping closes an idle connection after 5 s.
    std::thread::sleep(std::time::Duration::from_secs(6));
    send(&kept, "GET /count", "")?;
    assert_eq!(receive(&kept, "GET")?.text(), "0");
    Ok(())
}

#[test]
fn a_write_through_the_new_daemon_is_read_back_through_the_old_one() -> Result<()> {
    let counter = Counter::stored()?;
    let kept = counter.connect()?;
    send(&kept, "POST /other", "Content-Length: 1")?;
    let _new = counter.hand_over()?;
    assert_eq!(counter.ask("PUT")?, "1");
    kept.say("a")?;
    receive(&kept, "POST")?;
    send(&kept, "GET /count", "")?;
    assert_eq!(receive(&kept, "GET")?.text(), "1");
    Ok(())
}
