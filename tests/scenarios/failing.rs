//! A daemon that stalls, runs short, stops, restarts or is reconfigured, on a network that changes.

use std::io::ErrorKind::ConnectionReset;
use std::io::Write;
use std::net::TcpStream;
use std::time::Duration;

use anyhow::Result;
use nearwire_lab::{Daemon, KIB, Lab, Lender, MIB, Published, Transfer, eventually};
use nix::sys::signal::Signal;
use socket2::Socket;

use crate::commands::run_cgroups;
use crate::scopes::is_intercepted;
use crate::script::{End, SERVER4, Server};

fn pair(programs: &Lender, server: &Server) -> Result<(TcpStream, TcpStream)> {
    let ends = (programs.connect(server.address)?, server.accept()?);
    works(&ends).map(|()| ends)
}

fn works((program, server): &(TcpStream, TcpStream)) -> Result<()> {
    program.say("\0")?;
    server.hear("\0")?;
    server.say("\0")?;
    program.hear("\0")
}

#[test]
fn while_the_daemon_is_stopped_connections_go_direct() -> Result<()> {
    let lab = Lab::new(1)?;
    let origin = lab.origin()?;
    let server = Server::on(&lab.dc, SERVER4)?;
    let daemon = lab.hosts[0].daemon("intercept.scope = 'host'")?;
    let file = origin.publish("file", KIB)?;
    let open = pair(&daemon.host.lender("")?, &server)?;
    daemon.process.signal(Signal::SIGSTOP)?;
    // The promise under test. The very first attempt after it must work.
    std::thread::sleep(Duration::from_secs(3));
    daemon.host.transfer(Transfer::CURL, &file)?.finish()?;
    assert_eq!(daemon.host.sh("nearwire run echo ran 2>&1")?.lines().last(), Some("ran"));

    daemon.process.signal(Signal::SIGCONT)?;
    assert_eq!(daemon.count("/connections/direct/no_heartbeat")?, 1);
    eventually("interception resumes", || is_intercepted(&daemon, "", &file))?;
    works(&open)
}

#[test]
fn out_of_descriptors_connections_go_direct_and_are_counted() -> Result<()> {
    let lab = Lab::new(1)?;
    let daemon = lab.hosts[0].daemon_by("ulimit -n 160; exec nearwire daemon")?;
    let server = Server::on(&lab.dc, SERVER4)?;
    let programs = daemon.host.lender("nearwire run --")?;
    let flows: Vec<_> = (0..150).map(|_| pair(&programs, &server)).collect::<Result<_>>()?;
    flows.iter().try_for_each(works)?;
    let taken = daemon.count("/connections/intercepted")?;
    let direct = daemon.count("/connections/direct/no_room")?;
    assert!(taken >= 20 && taken + direct == 150, "{taken} were intercepted and {direct} went direct");

    drop(flows);
    eventually("interception resumes", || {
        pair(&programs, &server).and_then(|_| Ok(daemon.count("/connections/intercepted")? > taken))
    })
}

#[test]
fn a_burst_that_fills_the_ring_goes_direct_and_loses_no_connection() -> Result<()> {
    let lab = Lab::new(1)?;
    // The daemon gives the kernel no more of the ring than it has descriptors for.
    let daemon = lab.hosts[0].daemon_by("ulimit -n 160; exec nearwire daemon")?;
    let server = Server::on(&lab.dc, SERVER4)?;
    let programs = daemon.host.lender("nearwire run --")?;
    eventually("a burst has filled it before the heartbeat ran out", || {
        let sockets: Vec<Socket> =
            (0..150).map(|_| programs.socket_for(server.address).map(Socket::from)).collect::<Result<_>>()?;
        daemon.process.signal(Signal::SIGSTOP)?;
        for socket in &sockets {
            socket.set_nonblocking(true)?;
            let _ = socket.connect(&server.address.into());
        }
        daemon.process.signal(Signal::SIGCONT)?;
        for socket in sockets {
            socket.set_nonblocking(false)?;
            assert_eq!(socket.send(b"\0").unwrap(), 1);
        }
        for _ in 0..150 {
            assert_eq!(server.accept().unwrap().rest(), (vec![0], None));
        }
        Ok(daemon.count("/connections/direct/no_room")? > 0)
    })
}

#[test]
fn sigterm_stops_intercepting_at_once_and_lets_open_flows_finish_up_to_the_limit() -> Result<()> {
    let lab = Lab::new(1)?;
    let origin = lab.origin()?;
    let server = Server::on(&lab.dc, SERVER4)?;
    let host = &lab.hosts[0];
    let mut daemon = host.daemon("intercept.scope = 'host'\nintercept.drain = '1h'")?;
    let file = origin.publish("file", 48 * MIB)?;
    let programs = host.lender("")?;
    let open = pair(&programs, &server)?;
    let mut transfer = host.transfer(Transfer::CURL, &file)?;
    transfer.read(MIB)?;
    daemon.process.signal(Signal::SIGTERM)?;
    eventually("it is stopping", || Ok(daemon.status()?["stopping"] == true))?;
    let later = pair(&programs, &server)?;
    assert_eq!((daemon.count("/connections/intercepted")?, open.0.peer_addr()?), (2, server.address));
    works(&open)?;
    drop(open);
    transfer.finish()?;
    assert!(daemon.process.ended()?.success());
    works(&later)?;

    let mut daemon = host.daemon("intercept.scope = 'host'\nintercept.drain = '2s'")?;
    host.fetch(&file)?;
    assert_eq!(origin.answers(&file)?, [200], "what came during the wait was not kept");
    let idle = programs.connect(server.address)?;
    let idle_server = server.accept()?;
    idle.say("GET / HTTP/1.1|Host: a||")?;
    idle_server.head()?;
    idle_server.say("HTTP/1.1 204 Done||")?;
    idle.head()?;
    let (program, server) = pair(&programs, &server)?;
    daemon.stop()?;
    assert_eq!(idle.rest(), (Vec::new(), None), "between requests, a connection is closed as a server would");
    assert_eq!([program.rest().1, server.rest().1], [Some(ConnectionReset); 2]);
    Ok(())
}

#[test]
fn a_restart_picks_up_commands_that_are_still_running() -> Result<()> {
    let lab = Lab::new(1)?;
    let origin = lab.origin()?;
    let host = &lab.hosts[0];
    let mut daemon = host.daemon("")?;
    let file = origin.publish("file", KIB)?;
    let script =
        format!("echo; while read -r _; do curl -sS -o /dev/null -w \"%header{{cache-status}}\\n\" {}; done", file.url);
    let mut command = host.spawn(&format!("{} nearwire run -- sh -c '{script}'", crate::commands::AS_NOBODY))?;
    command.line()?;
    let mut status = || writeln!(command.stdin.as_ref().unwrap()).map_err(Into::into).and_then(|()| command.line());
    for end in [Daemon::stop, Daemon::kill] {
        assert!(status()?.starts_with("nearwire"));
        end(&mut daemon)?;
        assert_eq!(status()?, "");
        daemon = host.daemon("")?;
    }
    assert!(status()?.starts_with("nearwire; hit"));
    assert!(command.wait()?.success());
    assert_eq!((run_cgroups(host)?, daemon.count("/runs")?), (String::new(), 0));
    Ok(())
}

#[test]
fn sighup_reloads_the_config_and_a_bad_one_leaves_the_old_in_force() -> Result<()> {
    let lab = Lab::new(1)?;
    let origin = lab.origin()?;
    let server = Server::on(&lab.dc, SERVER4)?;
    let daemon = lab.hosts[0].daemon("")?;
    let file = origin.publish("file", KIB)?;
    let open = pair(&daemon.host.lender("nearwire run --")?, &server)?;
    let reload = |config: &str| daemon.host.configure(config).and_then(|()| daemon.process.signal(Signal::SIGHUP));
    // Commands would read the bad file too.
    daemon.host.write("good.toml", "")?;
    let warnings = || daemon.host.sh("nearwire status --config good.toml");

    reload("intercept.scope = 'host'\nstore.max_size = '1 GiB'\nfleet.site = 'other'")?;
    eventually("the host is intercepted", || is_intercepted(&daemon, "", &file))?;
    assert_eq!(daemon.count("/store/max_size")?, 1 << 30);
    assert!(warnings()?.contains("fleet.site takes effect at the next start"));

    reload("intercept.scope = 'run'\nintercept.http_ports = [0]")?;
    eventually("it has refused", || Ok(warnings()?.contains("line 2: expected a list")))?;
    daemon.host.configure("")?;
    assert!(is_intercepted(&daemon, "", &file)?);

    for change in ["bypass = ['198.51.100.0/24']", "http_ports = [8080]", "scope = 'run'"] {
        reload("intercept.scope = 'host'")?;
        eventually("it is intercepted", || is_intercepted(&daemon, "", &file))?;
        reload(&format!("[intercept]\n{change}\n{}", if change.starts_with("scope") { "" } else { "scope = 'host'" }))?;
        eventually(change, || Ok(!is_intercepted(&daemon, "", &file)?))?;
    }
    assert!(!warnings()?.contains("Warning"));
    works(&open)
}

#[test]
fn new_addresses_and_routes_are_followed() -> Result<()> {
    let lab = Lab::new(2)?;
    let origin = lab.origin()?;
    let daemons = lab.site()?;
    let host = &lab.hosts[0];
    let file = origin.publish("private/file", KIB)?;
    let from = |source: &str, is_expected: bool| {
        eventually(source, || {
            let before = daemons[0].count("/connections/intercepted")?;
            let shown =
                host.sh(&format!("nearwire run -- curl -sSf -m 2 -o /dev/null -w '%{{local_ip}}' {}", file.url))?;
            Ok(shown == source && (daemons[0].count("/connections/intercepted")? > before) == is_expected)
        })
    };
    from("10.1.0.11", true)?;
    // A new lease.
    host.sh("ip -4 address flush dev eth0; ip address add 10.1.0.50/24 dev eth0; ip route add default via 10.1.0.1")?;
    from("10.1.0.50", true)?;
    // A tunnel that takes the server's range.
    host.sh("ip link add vpn up type veth peer name far; ip address add 10.1.9.2/24 dev vpn; ip link set far netns $(<../router/pid)")?;
    lab.router.sh("ip address add 10.1.9.1/24 dev far; ip link set far up")?;
    host.sh("ip route add 198.51.100.0/24 via 10.1.9.1")?;
    from("10.1.9.2", true)?;
    host.sh("ip link del vpn")?;
    from("10.1.0.50", true)?;
    // Without loopback, the listener is out of reach.
    host.sh("ip link set lo down")?;
    from("10.1.0.50", false)?;
    host.sh("ip link set lo up")?;
    from("10.1.0.50", true)?;

    let mut round = 0;
    eventually("the site shares again", || {
        round += 1;
        let shared: Published = origin.publish(&format!("file{round}"), KIB)?;
        lab.hosts.iter().try_for_each(|host| host.fetch(&shared))?;
        Ok(origin.answers(&shared)? == [200])
    })?;

    // The server's subnet is now attached, and so there is nothing to gain.
    host.sh("ip link add near up type veth; ip address add 198.51.100.99/24 dev near; ip route add 198.51.100.7 via 10.1.0.1")?;
    from("10.1.0.50", false)
}
