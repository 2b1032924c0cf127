//! What is served from the cache, and what is not, against nginx.

use anyhow::Result;
use nearwire_lab::{KIB, Lab, MIB, Published, eventually, noise};

use crate::site::assert_copies;

#[test]
fn an_unchanged_file_costs_a_304_and_a_changed_one_is_seen_when_its_freshness_ends() -> Result<()> {
    let lab = Lab::new(2)?;
    let origin = lab.origin()?;
    let _daemons = lab.site()?;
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
    let origin = lab.origin()?;
    let _daemons = lab.site()?;
    let file = origin.publish_from("gzip/text", "words ".repeat(50_000).as_bytes())?;
    for host in lab.hosts.iter().chain(&lab.hosts) {
        host.fetch_with("--compressed", &file)?;
        host.fetch(&file)?;
    }
    assert_eq!(origin.answers(&file)?, [200, 200]);
    Ok(())
}

#[test]
fn a_forged_host_poisons_no_name_and_is_still_served() -> Result<()> {
    let lab = Lab::new(2)?;
    let origin = lab.origin()?;
    let _daemons = lab.site()?;
    let honest = origin.publish("file", 100 * KIB)?;
    lab.dc.write("other/file", "forged")?;
    let forged = Published { url: "http://198.51.100.8/file".into(), size: 6, hash: blake3::hash(b"forged") };
    for host in &lab.hosts {
        host.fetch_with("-H 'Host: origin.test'", &forged)?;
        host.fetch(&honest)?;
        host.fetch_with("-H 'Host: origin.test'", &forged)?;
    }
    assert_eq!(origin.answers(&honest)?, [200, 200]);
    Ok(())
}

#[test]
fn a_name_is_one_object_at_all_its_addresses() -> Result<()> {
    let lab = Lab::new(1)?;
    let origin = lab.origin()?;
    let host = &lab.hosts[0];
    host.sh("echo 2001:db8::7 origin.test >>/etc/hosts")?;
    let file = origin.publish("file", 100 * KIB)?;
    ["-4", "-6"].iter().try_for_each(|family| host.fetch_with(family, &file))?;
    assert_eq!(origin.answers(&file)?, [200]);
    Ok(())
}

#[test]
fn what_is_private_or_asked_for_with_credentials_always_comes_from_the_server() -> Result<()> {
    let lab = Lab::new(1)?;
    let origin = lab.origin()?;
    let daemon = lab.hosts[0].daemon("")?;
    for (path, options) in [("private/file", ""), ("file", "--user a:b"), ("plain/file", "--cookie a=b")] {
        let file = origin.publish(path, 100 * KIB)?;
        (0..2).try_for_each(|_| daemon.host.fetch_with(options, &file))?;
        assert_eq!(origin.answers(&file)?, [200, 200], "{path}");
    }
    assert_eq!((daemon.count("/store/objects")?, daemon.count("/bytes/wan")?), (0, 600 * KIB));
    Ok(())
}

#[test]
fn a_name_that_another_host_maps_to_another_server_is_confirmed_with_our_own() -> Result<()> {
    let lab = Lab::new(2)?;
    let origin = lab.origin()?;
    let _daemons = lab.site()?;
    let ours = origin.publish("file", 100 * KIB)?;
    lab.dc.write("other/file", "staging")?;
    lab.hosts[1].write("/etc/hosts", "198.51.100.8 origin.test")?;
    let theirs = Published { size: 7, hash: blake3::hash(b"staging"), ..ours.clone() };
    (0..2).try_for_each(|_| lab.hosts[1].fetch(&theirs).and_then(|()| lab.hosts[0].fetch(&ours)))?;
    assert_eq!(origin.answers(&ours)?, [200, 200]);
    Ok(())
}

#[test]
fn a_program_that_resolves_a_name_otherwise_than_the_daemon_is_served() -> Result<()> {
    let lab = Lab::new(1)?;
    let origin = lab.origin()?;
    let daemon = lab.hosts[0].daemon("")?;
    let file = origin.publish("file", 100 * KIB)?;
    for name in ["other.test", "unknown.test"] {
        let resolved = format!("--resolve {name}:80:198.51.100.7");
        (0..2).try_for_each(|_| daemon.host.fetch_with(&resolved, &file.at(&format!("http://{name}"))))?;
    }
    assert_eq!(origin.answers(&file)?, [200, 200]);
    Ok(())
}
