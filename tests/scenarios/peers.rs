//! Peers that die, freeze or lie. The programs on other hosts still get the right file.

use std::time::Duration;

use anyhow::Result;
use nearwire_lab::{Lab, MIB, Shape, Transfer, eventually, noise};
use nix::sys::signal::Signal;

use crate::script::End;
use crate::site::assert_copies;
use crate::store::damage_packs;

#[test]
fn a_killed_peer_is_replaced_by_another_and_the_last_by_the_server() -> Result<()> {
    let lab = Lab::new(3)?;
    let origin = lab.origin()?;
    let mut daemons = lab.site()?;
    let file = origin.publish("file", 96 * MIB)?;
    lab.hosts[..2].iter().try_for_each(|host| host.fetch(&file))?;
    let mut transfer = lab.hosts[2].begin(&file)?;
    transfer.read(MIB)?;
    daemons[0].kill()?;
    transfer.read(40 * MIB)?;
    assert_eq!(origin.answers(&file)?, [200]);
    daemons[1].kill()?;
    assert_copies(lab.wan_cost(|| transfer.finish())?, &file, 0.6);
    assert_eq!(origin.answers(&file)?, [200, 206]);
    Ok(())
}

#[test]
fn when_the_fetcher_is_killed_one_follower_resumes_for_all() -> Result<()> {
    let lab = Lab::shaped(Shape { hosts: 3, rate: "200mbit", round_trip_ms: 10, ..Shape::PLAIN })?;
    let origin = lab.origin()?;
    let mut daemons = lab.site()?;
    let file = origin.publish("file", 64 * MIB)?;
    let wan = lab.wan_cost(|| {
        let mut first = lab.hosts[0].begin(&file)?;
        first.read(MIB)?;
        let mut followers = [lab.hosts[1].begin(&file)?, lab.hosts[2].begin(&file)?];
        (0..16).try_for_each(|_| followers.iter_mut().try_for_each(|follower| follower.read(MIB)))?;
        daemons[0].kill()?;
        Transfer::finish_all(followers)
    })?;
    assert!(origin.answers(&file)?.contains(&206));
    // What the fetcher had received and not yet shared is lost with it.
    assert_copies(wan, &file, 1.3);
    Ok(())
}

#[test]
fn a_frozen_fetcher_is_given_up_on() -> Result<()> {
    let lab = Lab::new(2)?;
    let origin = lab.origin()?;
    let daemons = lab.site()?;
    let file = origin.publish("file", 64 * MIB)?;
    let mut transfers = Vec::new();
    for host in &lab.hosts {
        transfers.push(host.begin(&file)?);
        transfers.last_mut().unwrap().read(MIB)?;
    }
    daemons[0].process.signal(Signal::SIGSTOP)?;
    transfers.pop().unwrap().finish()?;
    daemons[0].process.signal(Signal::SIGCONT)?;
    Transfer::finish_all(transfers)
}

#[test]
fn a_busy_peer_is_waited_for_and_one_whose_host_was_silent_is_used_again() -> Result<()> {
    let lab = Lab::new(2)?;
    let origin = lab.origin()?;
    let daemons = lab.site()?;
    let holder = &daemons[0];
    let mut names = 0..;
    let mut held = || {
        let file = origin.publish(&format!("file{}", names.next().unwrap()), 1000)?;
        holder.host.fetch(&file).map(|()| file)
    };
    let file = held()?;
    let unreached = held()?;

    let programs = lab.hosts[1].lender("nearwire run --")?;
    let program = programs.connect("198.51.100.7:80".parse()?)?;
    holder.process.signal(Signal::SIGSTOP)?;
    program.say("GET /file0 HTTP/1.1|Host: origin.test||")?;
    // Several times as long as a silent host is waited for.
    std::thread::sleep(Duration::from_millis(150));
    holder.process.signal(Signal::SIGCONT)?;
    assert!(program.head()?.contains("nearwire; hit"));
    assert_eq!(origin.answers(&file)?, [200]);

    holder.host.sh("nft 'table inet t { chain c { type filter hook input priority 0; iif eth0 drop; }; }'")?;
    lab.hosts[1].fetch(&unreached)?;
    holder.host.sh("nft delete table inet t")?;
    assert_eq!(origin.answers(&unreached)?, [200, 200]);
    eventually("the peer is used again", || {
        let file = held()?;
        lab.hosts[1].fetch(&file)?;
        Ok(origin.answers(&file)? == [200])
    })
}

#[test]
fn without_ranges_or_validators_a_body_is_resumed_only_if_it_is_the_same() -> Result<()> {
    const SIZE: u64 = 48 * MIB;
    // What the server has when it is asked again: a seed, and a size.
    for (path, change) in [
        ("no-ranges/file", None),
        ("chunked/file", None),
        ("chunked/file", Some(("other", SIZE))),
        ("chunked/file", Some(("chunked/file", SIZE + 1))),
        ("file", Some(("other", SIZE))),
    ] {
        let lab = Lab::new(2)?;
        let origin = lab.origin()?;
        let mut daemons = lab.site()?;
        let file = origin.publish(path, SIZE)?;
        lab.hosts[0].fetch(&file)?;
        eventually("its length is known", || Ok(daemons[0].count("/store/objects")? == 1))?;
        let mut transfer = lab.hosts[1].begin(&file)?;
        transfer.read(MIB)?;
        change.map(|(seed, size)| origin.publish_from(path, noise(seed, size))).transpose()?;
        daemons[0].kill()?;
        match transfer.finish() {
            Ok(()) => assert_eq!(change, None, "{path} was not cut short"),
            Err(error) => {
                assert!(change.is_some() && error.to_string().contains("failed"), "{path}: {error}")
            }
        }
    }
    Ok(())
}

#[test]
fn wrong_bytes_from_a_peer_reach_no_program() -> Result<()> {
    let lab = Lab::new(3)?;
    let origin = lab.origin()?;
    let daemons = lab.site()?;
    let file = origin.publish("file", 16 * MIB)?;
    (0..2).try_for_each(|_| lab.hosts[0].fetch(&file))?;
    // The daemon has checked these chunks, so it now sends them as they are.
    let _unnoticed = damage_packs(&lab.hosts[0], 4 * MIB)?;

    lab.hosts[1].fetch(&file)?;
    assert!(daemons[1].count("/bad_chunks")? > 0 && daemons[1].count("/bytes/wan")? >= 11 * MIB);
    lab.hosts[2].fetch(&file)?;
    assert_eq!(daemons[2].count("/bytes/peers")?, file.size, "the honest peer was not enough");
    Ok(())
}
