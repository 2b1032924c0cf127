//! `connect()` tells the truth, on every kind of socket.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream};
use std::os::fd::AsRawFd;
use std::time::Duration;

use anyhow::Result;
use libc::{EACCES, ECONNREFUSED, EHOSTUNREACH, ENETUNREACH, ETIMEDOUT};
use nearwire_lab::{KIB, Lab, PATIENCE, eventually};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{SockAddr, Socket};

use crate::differential::{Route, Way, compare, every_way};
use crate::script::{End, SERVER4, Server};

fn socket(way: &Way<'_>) -> Result<Socket> {
    let socket = Socket::from(way.programs.socket_for(way.address)?);
    socket.set_read_timeout(Some(PATIENCE))?;
    Ok(socket)
}

fn closed_port(way: &Way<'_>) -> SockAddr {
    SocketAddr::new(way.address.ip(), 80).into()
}

fn errno(result: io::Result<()>) -> i32 {
    result.err().map_or(0, |error| error.raw_os_error().expect("an error of the kernel's"))
}

/// Checks that a connected socket works, and that both ends agree on its addresses unless an agent stands between.
fn talk(way: &Way<'_>, program: Socket) -> Result<()> {
    let program = TcpStream::from(program);
    program.say("ping\0")?;
    let server = way.server().accept()?;
    server.hear("ping\0")?;
    server.say("pong")?;
    program.hear("pong")?;
    let plain = |address: SocketAddr| SocketAddr::new(address.ip().to_canonical(), address.port());
    assert_eq!(plain(program.peer_addr()?), way.address);
    if way.route.has_agent() {
        assert_eq!(server.peer_addr()?.ip().to_string(), way.pick("198.51.100.101", "2001:db8::101"));
    } else {
        assert_eq!(plain(program.local_addr()?), server.peer_addr()?);
    }
    Ok(())
}

#[test]
fn each_failure_gives_the_same_errno_blocking_or_not() -> Result<()> {
    let [ipv4, ipv6] = compare(Route::HELD, |way| {
        drop(way.connect()?);
        let mut errors = Vec::new();
        for verdict in [
            "accept",
            "reject with icmpx port-unreachable",
            "reject with icmpx host-unreachable",
            "reject with icmpx no-route",
            "reject with icmpx admin-prohibited",
            "drop",
        ] {
            way.at_server(80, verdict)?;
            let blocking = socket(way)?;
            let other = socket(way)?;
            for socket in [&blocking, &other].into_iter().filter(|_| verdict == "drop") {
                socket.set_tcp_user_timeout(Some(Duration::from_millis(500)))?;
            }
            errors.push(errno(blocking.connect(&closed_port(way))));
            assert_eq!(errors.last(), Some(&errno(other.connect_timeout(&closed_port(way), PATIENCE))), "{verdict}");
            assert_eq!(other.peer_addr().unwrap_err().kind(), ErrorKind::NotConnected);
        }
        Ok(errors)
    })?;
    assert_eq!(ipv4, [ECONNREFUSED, ECONNREFUSED, EHOSTUNREACH, ENETUNREACH, EHOSTUNREACH, ETIMEDOUT]);
    assert_eq!(ipv6, [ECONNREFUSED, ECONNREFUSED, EHOSTUNREACH, ENETUNREACH, EACCES, ETIMEDOUT]);
    Ok(())
}

#[test]
fn a_route_of_this_host_that_leads_nowhere_fails_at_once() -> Result<()> {
    compare(Route::HELD, |way| {
        drop(way.connect()?);
        for (kind, expected) in [("unreachable", EHOSTUNREACH), ("prohibit", EACCES), ("blackhole", libc::EINVAL)] {
            way.host.sh(&format!("ip route replace {kind} {}", way.address.ip()))?;
            eventually("the daemon has read the route", || {
                let socket = socket(way)?;
                socket.set_nonblocking(true)?;
                Ok(errno(socket.connect(&way.address.into())) == expected)
            })?;
        }
        Ok(())
    })
    .map(drop)
}

#[test]
fn programs_tell_open_from_closed_and_move_on_to_the_next_address() -> Result<()> {
    compare(Route::HELD, |way| {
        let ip = way.address.ip();
        assert!(way.sh(&format!("nc -z {ip} 80")).is_err());
        way.sh(&format!("nc -z {ip} 8080"))?;
        assert_eq!(way.server().accept()?.rest(), (Vec::new(), None));

        let same_socket = socket(way)?;
        assert_eq!(errno(same_socket.connect(&closed_port(way))), ECONNREFUSED);
        same_socket.connect(&way.address.into())?;
        talk(way, same_socket)?;

        // The name's address of the other family refuses, and comes first at least for IPv4.
        way.host
            .sh(&format!("printf '%s both.test\n' {} {ip} >>/etc/hosts", way.pick("2001:db8::8", "198.51.100.8")))?;
        let python = "import socket; print(socket.create_connection((\"both.test\", 8080)).getpeername()[0])";
        assert_eq!(way.sh(&format!("python3 -c '{python}'"))?, ip.to_string());
        Ok(())
    })
    .map(drop)
}

#[test]
fn a_repeated_syn_dials_once_and_giving_up_leaks_nothing() -> Result<()> {
    let lab = Lab::new(1)?;
    let host = &lab.hosts[0];
    let server = Server::on(&lab.dc, SERVER4)?;
    let daemon = host.daemon("")?;
    let programs = host.lender("nearwire run --")?;
    let sockets =
        || Ok::<_, anyhow::Error>(daemon.descriptors()?.iter().filter(|(_, to)| to.starts_with("socket")).count());
    let dials = || Ok::<_, anyhow::Error>(host.sh("ss -Htn state syn-sent dst 198.51.100.7")?.lines().count());
    let idle = sockets()?;
    lab.router.sh("nft 'table inet t { chain c { type filter hook forward priority 0; drop; }; }'")?;

    let mut waiting: Vec<Socket> =
        (0..20).map(|_| programs.socket_for(server.address).map(Socket::from)).collect::<Result<_>>()?;
    for socket in &waiting {
        socket.set_nonblocking(true)?;
        assert_eq!(errno(socket.connect(&server.address.into())), libc::EINPROGRESS);
    }
    let repeated = || Ok(host.sh("ss -Htni state syn-sent dst 127.0.0.1")?.matches("retrans:").count() == 20);
    eventually("each has sent its SYN again", repeated)?;
    assert_eq!((dials()?, daemon.count("/connections/intercepted")?), (20, 20));

    let patient = TcpStream::from(waiting.remove(0));
    drop(waiting);
    eventually("the other dials have ended", || Ok(dials()? == 1 && daemon.count("/connections/open")? == 1))?;
    lab.router.sh("nft flush ruleset")?;
    patient.set_nonblocking(false)?;
    patient.say("\0")?;
    server.accept()?.hear("\0")?;
    drop(patient);
    eventually("nothing is left", || Ok(sockets()? <= idle && daemon.count("/connections/open")? == 0))?;
    server.listener.set_nonblocking(true)?;
    assert!(server.accept().is_err(), "the server was dialled twice");
    Ok(())
}

#[test]
fn both_ends_agree_on_the_addresses_on_every_kind_of_socket() -> Result<()> {
    every_way(|way| {
        let plain = socket(way)?;
        if way.address.is_ipv6() {
            plain.set_only_v6(true)?;
        }
        plain.connect(&way.address.into())?;
        talk(way, plain)?;

        if let IpAddr::V4(ip) = way.address.ip() {
            let mapped = SockAddr::from(SocketAddr::from((ip.to_ipv6_mapped(), 8080)));
            let [dual, only] = [(); 2].map(|()| way.programs.socket(libc::AF_INET6, 0).map(Socket::from));
            let dual = dual?;
            let only = only?;
            only.set_only_v6(true)?;
            assert_eq!(errno(only.connect(&mapped)), ENETUNREACH);
            dual.connect(&mapped)?;
            assert_eq!(dual.peer_addr()?.as_socket(), mapped.as_socket());
            talk(way, dual)?;
        }
        Ok(())
    })
}

#[test]
fn a_program_is_shown_the_source_address_that_its_own_route_gives() -> Result<()> {
    compare(Route::HELD, |way| {
        let number = way.host.name.trim_start_matches('h');
        let (six, other, gateway) = way
            .pick(("", format!("10.1.0.10{number}"), "10.1.0.1"), ("-6", format!("fd00:1::10{number}"), "fd00:1::1"));
        way.host.sh(&format!(
            "ip address add {other} dev eth0; ip {six} rule add dport 8080 table 9
             ip {six} route add default via {gateway} src {other} table 9"
        ))?;
        let program = socket(way)?;
        program.connect(&way.address.into())?;
        assert_eq!(program.local_addr()?.as_socket().map(|own| own.ip().to_string()), Some(other));
        talk(way, program)
    })
    .map(drop)
}

#[test]
fn fast_open_loses_and_repeats_no_byte() -> Result<()> {
    every_way(|way| {
        // Data then rides in the very first SYN, and a server takes it.
        [way.host, &way.lab.dc]
            .iter()
            .try_for_each(|host| host.sh("echo 1543 >/proc/sys/net/ipv4/tcp_fastopen").map(drop))?;
        let by_send = socket(way)?;
        let by_option = socket(way)?;
        assert_eq!(by_send.send_to_with_flags(b"\0early", &way.address.into(), libc::MSG_FASTOPEN)?, 6);
        setsockopt(&by_option, sockopt::TcpFastOpenConnect, &true)?;
        by_option.connect(&way.address.into())?;
        for (program, early) in [(by_send, ""), (by_option, "\0early")] {
            let program = TcpStream::from(program);
            program.say(&format!("{early}, late"))?;
            let server = way.server().accept()?;
            server.hear("\0early, late")?;
            assert_eq!(program.peer_addr()?, way.address);
            drop(program);
            assert_eq!(server.rest(), (Vec::new(), None));
        }
        Ok(())
    })
}

#[test]
#[expect(unsafe_code, reason = "io_uring takes raw pointers")]
fn io_uring_connects() -> Result<()> {
    every_way(|way| {
        let mut ring = io_uring::IoUring::new(2)?;
        let mut connect = |socket: &Socket, to: &SockAddr| -> Result<i32> {
            let entry =
                io_uring::opcode::Connect::new(io_uring::types::Fd(socket.as_raw_fd()), to.as_ptr().cast(), to.len());
            // SAFETY: the socket and the address outlive the wait for the result.
            unsafe { ring.submission().push(&entry.build()) }?;
            ring.submit_and_wait(1)?;
            Ok(-ring.completion().next().expect("one has completed").result())
        };
        let program = socket(way)?;
        assert_eq!(
            (connect(&socket(way)?, &closed_port(way))?, connect(&program, &way.address.into())?),
            (ECONNREFUSED, 0)
        );
        talk(way, program)
    })
}

#[test]
fn a_trusted_connection_works_while_its_event_waits_behind_an_unfinished_one() -> Result<()> {
    let lab = Lab::new(1)?;
    let host = &lab.hosts[0];
    let origin = lab.origin()?;
    let file = origin.publish("file", KIB)?;
    let daemon = host.daemon("intercept.scope = 'host'\nintercept.trust_recent = '1h'")?;
    let download = format!("curl -fsS --max-time 60 {}", file.url);
    host.sh(&format!("{download} -o first"))?;
    eventually("the flow has ended", || Ok(daemon.count("/connections/open")? == 0))?;
    // With the server cut off, only a connection that is not held can succeed.
    lab.dc.sh("nft 'table inet cut { chain input { type filter hook input priority 0; tcp dport 80 drop; }; }'")?;
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/scenarios/stall_ring.py");
    let mut stalling = host.spawn(&format!("python3 {script} {}", daemon.process.id()))?;
    assert_eq!(stalling.line()?, "stalling");
    host.sh(&format!("for _ in $(seq 20); do {download} | cmp - first; done"))?;
    assert_eq!(daemon.count("/connections/intercepted")?, 21);
    assert_eq!(daemon.count("/connections/turned_away")?, 0);
    Ok(())
}

#[test]
fn a_static_binary_downloads() -> Result<()> {
    every_way(|way| {
        assert!(way.host.sh("ldd /bin/busybox").unwrap_err().to_string().contains("not a dynamic executable"));
        let mut wget = way.host.spawn(&format!("{} busybox wget -qO- http://{}/", way.under, way.address))?;
        let server = way.server().accept()?;
        server.head()?;
        server.say("HTTP/1.1 200 OK|Content-Length: 6||hello\n")?;
        assert_eq!(wget.line()?, "hello");
        assert!(wget.ended()?.success());
        Ok(())
    })
}

#[test]
fn bound_marked_and_multipath_sockets_go_direct() -> Result<()> {
    compare(&[Route::LeftAlone], |way| {
        let number: u8 = way.host.name.trim_start_matches('h').parse()?;
        let own: IpAddr = format!("{}{}", way.pick("10.1.0.", "fd00:1::"), 10 + number).parse()?;
        let any = way.pick(IpAddr::from(Ipv4Addr::UNSPECIFIED), Ipv6Addr::UNSPECIFIED.into());
        let sockets = [socket(way)?, socket(way)?, socket(way)?, socket(way)?];
        sockets[0].bind(&SocketAddr::new(own, 0).into())?;
        sockets[1].bind(&SocketAddr::new(any, 4000).into())?;
        sockets[2].bind_device(Some(b"eth0"))?;
        sockets[3].set_mark(7)?;
        // Its subflows are the kernel's own sockets.
        let multipath = way.programs.socket(way.pick(libc::AF_INET, libc::AF_INET6), libc::IPPROTO_MPTCP)?;
        for socket in sockets.into_iter().chain([multipath.into()]) {
            socket.connect(&way.address.into())?;
            talk(way, socket)?;
        }
        Ok(())
    })
    .map(drop)
}

#[test]
fn a_program_s_type_of_service_is_on_the_wire() -> Result<()> {
    every_way(|way| {
        way.at_server(8080, &format!("{} dscp != af21 reject with tcp reset", way.pick("ip", "ip6")))?;
        let program = socket(way)?;
        if way.address.is_ipv4() { program.set_tos_v4(0x48) } else { program.set_tclass_v6(0x48) }?;
        program.connect(&way.address.into())?;
        talk(way, program)?;
        way.at_server(8080, "accept")
    })
}
