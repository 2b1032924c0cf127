//! A site downloads everything once.

use anyhow::Result;
use nearwire_lab::{Daemon, KIB, Lab, MIB, Published, Shape, Transfer, eventually};

pub fn assert_copies(wan: u64, file: &Published, most: f64) {
    let copies = wan as f64 / file.size as f64;
    assert!(copies <= most, "{copies:.3} copies of {} crossed the WAN", file.url);
}

#[test]
fn four_hosts_fetch_one_copy_in_turn_and_all_at_once() -> Result<()> {
    let lab = Lab::shaped(Shape { hosts: 4, rate: "400mbit", round_trip_ms: 20, ..Shape::PLAIN })?;
    let origin = lab.origin()?;
    let daemons = lab.site()?;
    let first = origin.publish("first", 64 * MIB)?;
    let second = origin.publish("second", 64 * MIB)?;

    let in_turn = lab.wan_cost(|| lab.hosts.iter().try_for_each(|host| host.fetch(&first)))?;
    assert!(in_turn > first.size);
    assert_copies(in_turn, &first, 1.05);
    lab.hosts[3].fetch(&first)?;
    let bytes = |local: u64, peers: u64, wan: u64| serde_json::json!({ "local": local, "peers": peers, "wan": wan });
    assert_eq!(daemons[0].status()?["bytes"], bytes(0, 0, first.size));
    assert_eq!(daemons[3].status()?["bytes"], bytes(first.size, first.size, 0));
    assert!(daemons[1].count("/served_bytes")? > 0, "a later host used only the first holder");

    let at_once = || Transfer::all_at_once(&lab.hosts, &Transfer::under_run(), &second);
    assert_copies(lab.wan_cost(at_once)?, &second, 1.05);
    Ok(())
}

#[test]
fn a_peer_streams_an_object_that_is_still_arriving_even_when_the_first_program_pauses_or_quits() -> Result<()> {
    let lab = Lab::new(2)?;
    let origin = lab.origin()?;
    let _daemons = lab.site()?;
    for (path, quits) in [("paused", false), ("quit", true), ("chunked/paused", false)] {
        let file = origin.publish(path, 48 * MIB)?;
        let wan = lab.wan_cost(|| {
            let mut first = lab.hosts[0].begin(&file)?;
            first.read(MIB)?;
            let mut second = lab.hosts[1].begin(&file)?;
            second.read(2 * MIB)?;
            let first = (!quits).then_some(first);
            second.finish()?;
            first.map_or(Ok(()), Transfer::finish)
        })?;
        // When all its readers have gone quiet, a download is given up with what was in flight.
        assert_copies(wan, &file, if quits { 1.3 } else { 1.05 });
    }
    Ok(())
}

#[test]
fn programs_on_one_host_share_a_download_over_ipv6() -> Result<()> {
    let lab = Lab::shaped(Shape { hosts: 1, rate: "400mbit", round_trip_ms: 20, ..Shape::PLAIN })?;
    let origin = lab.origin()?;
    let _daemon = lab.hosts[0].daemon("")?;
    let file = Published { url: "http://origin6.test/file".into(), ..origin.publish("file", 16 * MIB)? };
    let at_once = || Transfer::all_at_once([&lab.hosts[0]; 6], &Transfer::under_run(), &file);
    assert_copies(lab.wan_cost(at_once)?, &file, 1.05);
    Ok(())
}

#[test]
fn no_content_is_lost_when_directory_owners_leave_and_join() -> Result<()> {
    let lab = Lab::new(5)?;
    let origin = lab.origin()?;
    lab.share_key()?;
    let start = |index: usize| lab.hosts[index].daemon(Daemon::KEYED);
    let holder = start(0)?;
    let mut leaver = start(1)?;
    let mut victim = start(2)?;
    let stayer = start(3)?;
    eventually("the site has formed", || Ok(holder.peers()?.len() == 3 && stayer.peers()?.len() == 3))?;
    // So many keys that every member owns some.
    let files: Vec<Published> = (0..40).map(|n| origin.publish(&format!("f{n}"), 20 * KIB)).collect::<Result<_>>()?;
    let (some, others) = files.split_at(20);
    files.iter().try_for_each(|file| holder.host.fetch(file))?;

    leaver.stop()?;
    victim.kill()?;
    some.iter().try_for_each(|file| stayer.host.fetch(file))?;
    let joiner = start(4)?;
    eventually("the joiner has its peers", || Ok(joiner.peers()? == ["h1", "h4"]))?;
    others.iter().chain(some).try_for_each(|file| joiner.host.fetch(file))?;

    assert_eq!((stayer.count("/bytes/wan")?, joiner.count("/bytes/wan")?), (0, 0));
    Ok(())
}

#[test]
fn a_restarted_holder_tells_the_site_what_its_store_has() -> Result<()> {
    let lab = Lab::new(3)?;
    let origin = lab.origin()?;
    let mut daemons = lab.site()?;
    let files: Vec<Published> = (0..10).map(|n| origin.publish(&format!("f{n}"), 100 * KIB)).collect::<Result<_>>()?;
    files.iter().try_for_each(|file| lab.hosts[0].fetch(file))?;
    daemons[0].stop()?;
    daemons[0] = lab.hosts[0].daemon(Daemon::KEYED)?;
    for daemon in &daemons {
        eventually("the holder is back", || Ok(daemon.peers()?.len() == 2))?;
    }
    files.iter().try_for_each(|file| lab.hosts[1].fetch(file))?;
    assert_eq!(daemons[1].count("/bytes/peers")?, 1000 * KIB);
    Ok(())
}
