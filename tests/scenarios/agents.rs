//! Which agent is used, what it will not do, and how streams outlast wrong guesses and failures.

use std::io::{self, ErrorKind};
use std::time::Duration;

use anyhow::Result;
use nearwire_lab::{Daemon, KIB, Lab, MIB, Shape, Transfer, eventually, noise};
use nix::sys::signal::Signal;

use crate::dedup::{SERVERS, WHOLE, across, assert_share};
use crate::https::{LISTED, met};
use crate::script::{End, Server};
use crate::wire::Member;

/// The address that a server on port 9000 sees a connection from the host come from.
pub fn seen_from(lab: &Lab, under: &str, server: &str) -> Result<String> {
    let server = Server::on(&lab.dc, &format!("{server}:9000"))?;
    let program = lab.hosts[0].lender(under)?;
    let program = program.connect(server.address)?;
    program.say("hello")?;
    // An agent that was given up on may still have dialled.
    loop {
        let accepted = server.accept()?;
        if io::Read::read(&mut &accepted, &mut [0]).is_ok_and(|read| read == 1) {
            return Ok(accepted.peer_addr()?.ip().to_string());
        }
    }
}

pub const RUN: &str = "nearwire run --";

#[test]
fn a_wrong_guess_costs_bytes_and_never_the_stream() -> Result<()> {
    const SIZE: u64 = 24 * MIB;
    let (lab, mut daemons) = across(Shape { hosts: 3, ..Shape::PLAIN }, "")?;
    let file = lab.raw("file", noise("file", SIZE))?;
    let resent = 100.0..104.0;
    assert_share(lab.download(&lab.hosts[0], &file)?, SIZE, WHOLE);

    daemons[0].process.signal(Signal::SIGSTOP)?;
    assert_share(lab.download(&lab.hosts[1], &file)?, SIZE, resent.clone());
    daemons[..2].iter_mut().try_for_each(Daemon::kill)?;
    assert_share(lab.download(&lab.hosts[2], &file)?, SIZE, resent.clone());

    daemons[2].stop()?;
    crate::store::damage_packs(&lab.hosts[2], 4 * MIB)?;
    daemons[2] = lab.hosts[2].client("")?;
    assert_share(lab.download(&lab.hosts[2], &file)?, SIZE, 0.0..100.0);

    daemons[2].stop()?;
    lab.hosts[2].sh("rm -r /var/lib/nearwire/store")?;
    daemons[2] = lab.hosts[2].client("")?;
    assert_share(lab.download(&lab.hosts[2], &file)?, SIZE, resent);

    // An agent that has forgotten all is soon told that the client has not.
    daemons[3].kill()?;
    eventually("the agent is missed", || Ok(daemons[2].agents()?.is_empty()))?;
    daemons[3] = lab.agents[0].agent(&[SERVERS])?;
    eventually("the agent is back", || Ok(daemons[2].agents()? == ["a1"]))?;
    assert_share(lab.download(&lab.hosts[2], &file)?, SIZE, 0.0..30.0);
    Ok(())
}

#[test]
fn stalled_streams_hold_back_their_servers_and_no_other_stream() -> Result<()> {
    let (lab, daemons) = across(Shape::PLAIN, "")?;
    let server = Server::on(&lab.dc, "198.51.100.7:9000")?;
    let programs = lab.hosts[0].lender(RUN)?;
    let mut stalled = Vec::new();
    for seed in ["a", "b"] {
        let ends = [programs.connect(server.address)?, server.accept()?];
        for mut end in &ends {
            end.set_write_timeout(Some(Duration::from_secs(1)))?;
            let error = io::copy(&mut noise(seed, 200 * MIB), &mut end).expect_err("the tunnel took it all");
            assert_eq!(error.kind(), ErrorKind::WouldBlock);
        }
        stalled.push(ends);
    }
    let file = lab.raw("file", noise("file", 16 * MIB))?;
    lab.download(&lab.hosts[0], &file)?;
    lab.upload(&lab.hosts[0], &file)?;
    drop(stalled);
    eventually(
        "all have ended",
        || Ok(daemons[0].count("/connections/open")? + daemons[1].count("/serving/open")? == 0),
    )
}

#[test]
fn a_stream_outlasts_a_stopping_agent_and_is_reset_by_a_killed_one() -> Result<()> {
    let (lab, mut daemons) = across(Shape::PLAIN, "")?;
    let file = lab.raw("file", noise("file", 96 * MIB))?;
    let (mut transfer, _server) = lab.begin_download(&lab.hosts[0], RUN, &file)?;
    transfer.read(MIB)?;
    daemons[1].process.signal(Signal::SIGTERM)?;
    eventually("it is stopping", || Ok(daemons[1].status()?["stopping"] == true))?;
    assert_eq!(seen_from(&lab, RUN, "198.51.100.7")?, "10.1.0.11");
    transfer.finish()?;
    assert!(daemons[1].process.ended()?.success());

    eventually("the agent is missed", || Ok(daemons[0].agents()?.is_empty()))?;
    daemons[1] = lab.agents[0].agent(&[SERVERS])?;
    eventually("the agent is back", || Ok(daemons[0].agents()? == ["a1"]))?;
    let server = Server::on(&lab.dc, "198.51.100.7:9000")?;
    let programs = lab.hosts[0].lender(RUN)?;
    let ends = [programs.connect(server.address)?, server.accept()?];
    daemons[1].kill()?;
    for end in ends.iter() {
        assert_eq!(end.rest(), (Vec::new(), Some(ErrorKind::ConnectionReset)));
    }
    Ok(())
}

#[test]
fn keepalive_finds_an_agent_that_is_cut_off_and_without_it_a_stream_waits() -> Result<()> {
    let (lab, _daemons) = across(Shape::PLAIN, "")?;
    let server = Server::on(&lab.dc, "198.51.100.7:9000")?;
    let programs = lab.hosts[0].lender(RUN)?;
    let pair = || anyhow::Ok((programs.connect(server.address)?, server.accept()?));
    let (watchful, _server) = pair()?;
    let (patient, server) = pair()?;
    lab.router.sh("nft 'table inet t { chain c { type filter hook forward priority 0; drop; }; }'")?;
    let second = Duration::from_secs(1);
    socket2::SockRef::from(&watchful)
        .set_tcp_keepalive(&socket2::TcpKeepalive::new().with_time(second).with_interval(second).with_retries(1))?;
    patient.say("meanwhile")?;
    assert_eq!(watchful.rest(), (Vec::new(), Some(ErrorKind::ConnectionReset)));
    lab.router.sh("nft flush ruleset")?;
    server.hear("meanwhile")
}

#[test]
fn the_best_agent_is_used_then_the_next_and_then_none() -> Result<()> {
    let lab = Lab::shaped(Shape { agents: 3, ..Shape::PLAIN })?;
    lab.share_key()?;
    lab.cap(&lab.agents[0], "4mbit")?;
    let serves = [SERVERS, SERVERS, "198.51.100.8:9000"];
    let agents: Vec<Daemon> =
        lab.agents.iter().zip(serves).map(|(host, range)| host.agent(&[range])).collect::<Result<_>>()?;
    let config = format!(
        "{}fleet.peers = ['a1', 'a2', 'a3']\ntunnel.patience = '3s'\nranking = {{ round_trip = 0, health = 0",
        Daemon::KEYED
    );
    let client = lab.hosts[0].daemon(&format!("{config} }}"))?;
    eventually("the slow one is last", || {
        let measured =
            client.status()?["agents"].as_array().unwrap().iter().filter(|one| one["bandwidth"].is_number()).count();
        Ok(measured == 3 && client.agents()?[2] == "a1")
    })?;
    assert_eq!(
        [seen_from(&lab, RUN, "198.51.100.7")?, seen_from(&lab, RUN, "198.51.100.8")?],
        ["198.51.100.102", "198.51.100.103"]
    );

    lab.hosts[0].configure(&format!("{config}, prefer = ['A1'] }}"))?;
    client.process.signal(Signal::SIGHUP)?;
    eventually("it has reloaded", || Ok(client.agents()?[0] == "a1"))?;
    let shown = lab.hosts[0].sh("nearwire status | grep a1")?;
    assert!(["score", " ms, ", "iB/s, health", "preferred"].iter().all(|word| shown.contains(word)), "{shown}");
    for (agent, source) in agents.iter().zip(["198.51.100.101", "198.51.100.102", "10.1.0.11"]) {
        assert_eq!(seen_from(&lab, RUN, "198.51.100.7")?, source);
        agent.process.signal(Signal::SIGSTOP)?;
    }
    Ok(())
}

#[test]
fn a_server_that_the_agent_cannot_reach_or_verify_is_reached_direct() -> Result<()> {
    let lab = Lab::shaped(Shape { agents: 1, ..Shape::PLAIN })?;
    let origin = lab.secure_origin()?;
    lab.agents[0].sh("rm -r /etc/ssl/certs; mkdir /etc/ssl/certs")?;
    let daemons = crate::dedup::start(&lab, LISTED)?;
    let file = origin.publish("file", KIB)?.at("https://origin.test");
    assert_eq!(met(&lab.hosts[0], &file.url)?, "Nearwire 2");
    assert_eq!((origin.answers(&file)?, daemons[1].count("/store/objects")?), (vec![200], 0));

    for (server, verdict) in [("198.51.100.7", "reject"), ("198.51.100.8", "drop")] {
        let rule = format!("type filter hook input priority 0; ip saddr 198.51.100.101 ip daddr {server} {verdict};");
        lab.dc.sh(&format!("nft 'table ip t {{ chain c {{ {rule} }}; }}'"))?;
        lab.hosts[0]
            .configure(&format!("{}fleet.site = 'h'\nfleet.peers = ['a1']\ntunnel.patience = '1s'", Daemon::KEYED))?;
        daemons[0].process.signal(Signal::SIGHUP)?;
        assert_eq!(seen_from(&lab, RUN, server)?, "10.1.0.11");
    }
    Ok(())
}

#[test]
fn an_agent_dials_only_what_it_serves() -> Result<()> {
    let lab = Lab::shaped(Shape { agents: 1, ..Shape::PLAIN })?;
    lab.share_key()?;
    let agent = lab.agents[0].agent(&["198.51.100.7:9000"])?;
    let servers = ["198.51.100.7:9000", "198.51.100.7:9001", "198.51.100.8:9000"]
        .map(|address| Server::on(&lab.dc, address).unwrap());
    let mut link = Member::with_keys(&lab.hosts[0], &lab.hosts[0])?.dial("198.51.100.101:7420")?;
    let answers = servers.each_ref().map(|server| link.open_tunnel(server.address).map_err(|error| error.to_string()));
    assert_eq!(answers, [Ok(()), Err("403 Forbidden".into()), Err("403 Forbidden".into())]);
    for server in &servers[1..] {
        server.listener.set_nonblocking(true)?;
        assert!(server.accept().is_err());
    }

    // What it does not serve is not even intercepted.
    let client = lab.hosts[0].client("")?;
    drop(servers);
    assert_eq!((&*seen_from(&lab, RUN, "198.51.100.8")?, client.count("/connections/intercepted")?), ("10.1.0.11", 0));
    lab.agents[0].configure(&format!("{}fleet.site = 'dc'", Daemon::KEYED))?;
    agent.process.signal(Signal::SIGHUP)?;
    eventually("it has reloaded", || Ok(agent.status()?["serving"].is_null()))?;
    assert_eq!(seen_from(&lab, RUN, "198.51.100.7")?, "10.1.0.11");
    Ok(())
}

#[test]
fn two_hosts_need_only_a_key_and_one_address_and_not_even_a_standing_client() -> Result<()> {
    let lab = Lab::shaped(Shape { agents: 1, rate: "100mbit", round_trip_ms: 20, ..Shape::PLAIN })?;
    let origin = lab.origin()?;
    lab.share_key()?;
    let _agent = lab.agents[0].daemon(&format!("{}agent.serves = ['198.51.100.7']", Daemon::KEYED))?;
    lab.hosts[0].configure(&format!("{}fleet.peers = ['a1']\ntunnel.patience = '20s'", Daemon::KEYED))?;
    let file = lab.raw("file", noise("file", 8 * MIB))?;
    for share in [WHOLE, 0.0..10.0] {
        assert_share(lab.download(&lab.hosts[0], &file)?, 8 * MIB, share);
    }
    Transfer::all_at_once(&lab.hosts, &Transfer::under_run(), &origin.publish("file", MIB)?)?;

    // The program ends when its socket has taken the last byte, long before the WAN has.
    let upload = lab.raw("upload", noise("upload", 16 * MIB))?;
    let receiving = lab.dc.transfer("nc -dl", &upload.on(9000))?;
    lab.dc.wait_for_port(9000)?;
    let _sender = lab.hosts[0].spawn(&format!("{RUN} bash -c 'cat ../dc/upload >/dev/tcp/198.51.100.7/9000'"))?;
    receiving.finish()
}

#[test]
fn status_says_why_a_listed_peer_is_not_used_and_one_that_is_unlisted_is_dropped() -> Result<()> {
    let lab = Lab::shaped(Shape { agents: 3, ..Shape::PLAIN })?;
    lab.share_key()?;
    lab.agents[1].sh("cd /etc/nearwire; rm fleet.key; nearwire keygen fleet.key")?;
    let _agents = [lab.agents[0].agent(&[SERVERS])?, lab.agents[1].agent(&[SERVERS])?, lab.agents[2].agent(&[])?];
    let client = lab.hosts[0]
        .daemon(&format!("{}fleet.peers = ['a1', 'a2', 'a3', 'h1', 'none.test', 'origin.test']", Daemon::KEYED))?;
    let warnings = || lab.hosts[0].sh("nearwire status | grep Warning");
    eventually("all have been tried", || Ok(warnings()?.lines().count() == 4 && client.agents()? == ["a1"]))?;
    for (line, why) in warnings()?.lines().zip(["another fleet key", "no agent", "has no address", "refused"]) {
        assert!(line.contains(why), "{line}");
    }
    lab.hosts[0].configure(Daemon::KEYED)?;
    client.process.signal(Signal::SIGHUP)?;
    eventually("it has dropped the agent", || Ok(client.agents()?.is_empty() && warnings().is_err()))?;
    assert_eq!(seen_from(&lab, RUN, "198.51.100.7")?, "10.1.0.11");
    Ok(())
}
