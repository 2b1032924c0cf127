//! What is served from the cache, and what is not, against nginx.

use std::io::Read;

use anyhow::Result;
use nearwire_lab::{Host, KIB, Lab, MIB, Published, Transfer, eventually, noise};

use crate::site::assert_copies;

fn fetch_with(host: &Host, options: &str, file: &Published) -> Result<()> {
    host.transfer(&format!("nearwire run -- {} {options}", Transfer::CURL), file)?.finish()
}

#[test]
fn an_unchanged_file_costs_a_304_and_a_changed_one_is_seen_when_its_freshness_ends() -> Result<()> {
    let lab = Lab::new(2)?;
    let (origin, _daemons) = (lab.origin()?, lab.site()?);
    let old = origin.publish("short/file", 4 * MIB)?;
    lab.hosts[0].fetch(&old)?;
    let wan = lab.wan_cost(|| {
        eventually("a peer's copy is confirmed", || {
            lab.hosts[1].fetch(&old).and_then(|()| Ok(origin.answers(&old)?.len() > 1))
        })
    })?;
    assert_eq!(origin.answers(&old)?, [200, 304]);
    assert_copies(wan, &old, 0.02);

    let new = origin.publish_from("short/file", noise("new", old.size))?;
    // The lifetime is two seconds, and its end is the promise under test.
    std::thread::sleep(std::time::Duration::from_millis(2100));
    let wan = lab.wan_cost(|| lab.hosts.iter().try_for_each(|host| host.fetch(&new)))?;
    assert_copies(wan, &new, 1.05);
    Ok(())
}

#[test]
fn each_variant_is_kept_apart() -> Result<()> {
    let lab = Lab::new(2)?;
    let (origin, _daemons) = (lab.origin()?, lab.site()?);
    let file = origin.publish_from("gzip/text", "words ".repeat(50_000).as_bytes())?;
    for host in lab.hosts.iter().chain(&lab.hosts) {
        fetch_with(host, "--compressed", &file)?;
        host.fetch(&file)?;
    }
    assert_eq!(origin.answers(&file)?, [200, 200]);
    Ok(())
}

#[test]
fn a_forged_host_poisons_no_name_and_is_still_served() -> Result<()> {
    let lab = Lab::new(2)?;
    let (origin, _daemons) = (lab.origin()?, lab.site()?);
    let honest = origin.publish("file", 100 * KIB)?;
    lab.dc.write("other/file", "forged")?;
    let forged = Published { url: "http://198.51.100.8/file".into(), size: 6, hash: blake3::hash(b"forged") };
    for host in &lab.hosts {
        fetch_with(host, "-H 'Host: origin.test'", &forged)?;
        host.fetch(&honest)?;
        fetch_with(host, "-H 'Host: origin.test'", &forged)?;
    }
    assert_eq!(origin.answers(&honest)?, [200, 200]);
    Ok(())
}

#[test]
fn a_name_is_one_object_at_all_its_addresses() -> Result<()> {
    let lab = Lab::new(1)?;
    let (origin, host) = (lab.origin()?, &lab.hosts[0]);
    host.sh("echo 2001:db8::7 origin.test >>/etc/hosts")?;
    let file = origin.publish("file", 100 * KIB)?;
    ["-4", "-6"].iter().try_for_each(|family| fetch_with(host, family, &file))?;
    assert_eq!(origin.answers(&file)?, [200]);
    Ok(())
}

#[test]
fn what_is_private_or_asked_for_with_credentials_always_comes_from_the_server() -> Result<()> {
    let lab = Lab::new(1)?;
    let (origin, daemon) = (lab.origin()?, lab.hosts[0].daemon("")?);
    for (path, options) in [("private/file", ""), ("file", "--user a:b"), ("plain/file", "--cookie a=b")] {
        let file = origin.publish(path, 100 * KIB)?;
        (0..2).try_for_each(|_| fetch_with(&daemon.host, options, &file))?;
        assert_eq!(origin.answers(&file)?, [200, 200], "{path}");
    }
    assert_eq!((daemon.count("/store/objects")?, daemon.count("/bytes/wan")?), (0, 600 * KIB));
    Ok(())
}

#[test]
fn ranges_come_from_whole_objects_and_fill_partial_ones() -> Result<()> {
    let lab = Lab::new(2)?;
    let (origin, _daemons) = (lab.origin()?, lab.site()?);
    let file = origin.publish("file", 12 * MIB)?;
    let mut content = Vec::new();
    noise("file", file.size).read_to_end(&mut content)?;
    let fetch_range = |host: usize, first: usize, end: usize| {
        let part = Published { hash: blake3::hash(&content[first..end]), ..file.clone() };
        fetch_with(&lab.hosts[host], &format!("--range {first}-{}", end - 1), &part)
    };
    let wan = lab.wan_cost(|| {
        fetch_range(0, 3_000_001, 6_000_000)?;
        fetch_range(1, 9_000_000, content.len())?;
        fetch_range(1, 2_000_000, 4_000_000)?;
        lab.hosts.iter().try_for_each(|host| host.fetch(&file))?;
        fetch_range(1, 5, 6)?;
        fetch_range(0, 5_999_990, 9_000_010)
    })?;
    assert_copies(wan, &file, 1.05);
    Ok(())
}

#[test]
fn parts_of_two_versions_are_never_mixed() -> Result<()> {
    let lab = Lab::new(1)?;
    let (origin, daemon) = (lab.origin()?, lab.hosts[0].daemon("")?);
    for (path, range) in [("start", "0-999999"), ("end", "1000000-")] {
        let old = origin.publish(path, 2 * MIB)?;
        daemon.host.sh(&format!("nearwire run -- curl -sSf -o /dev/null --range {range} {}", old.url))?;
        daemon.host.fetch(&origin.publish_from(path, noise("new", old.size))?)?;
    }
    Ok(())
}

#[test]
fn a_name_that_another_host_maps_to_another_server_is_confirmed_with_our_own() -> Result<()> {
    let lab = Lab::new(2)?;
    let (origin, _daemons) = (lab.origin()?, lab.site()?);
    let ours = origin.publish("file", 100 * KIB)?;
    lab.dc.write("other/file", "staging")?;
    lab.hosts[1].write("/etc/hosts", "198.51.100.8 origin.test")?;
    let theirs = Published { size: 7, hash: blake3::hash(b"staging"), ..ours.clone() };
    (0..2).try_for_each(|_| lab.hosts[1].fetch(&theirs).and_then(|()| lab.hosts[0].fetch(&ours)))?;
    assert_eq!(origin.answers(&ours)?, [200, 200]);
    Ok(())
}
