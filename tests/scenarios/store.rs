//! The store on a real disk, under a real daemon.

mod index;

use std::io::Read;
use std::os::unix::fs::FileExt;

use anyhow::Result;
use nearwire_lab::{Host, Lab, MIB, eventually, noise};

fn disk_used(host: &Host) -> Result<u64> {
    Ok(host.sh("du -sB1 /var/lib/nearwire | cut -f1")?.parse()?)
}

/// Changes a byte in every 4 KiB of each pack, from `from` on, as a failing disk might. A daemon learns of it
/// when the files are closed.
pub fn damage_packs(host: &Host, from: u64) -> Result<Vec<std::fs::File>> {
    let mut packs = Vec::new();
    for pack in std::fs::read_dir(host.path("/var/lib/nearwire/store/packs"))? {
        let pack = std::fs::File::options().read(true).write(true).open(pack?.path())?;
        for offset in (from..pack.metadata()?.len()).step_by(4096) {
            let mut byte = [0];
            pack.read_exact_at(&mut byte, offset)?;
            pack.write_all_at(&[!byte[0]], offset)?;
        }
        packs.push(pack);
    }
    Ok(packs)
}

#[test]
fn two_files_that_share_most_content_take_little_more_disk_than_one() -> Result<()> {
    let lab = Lab::new(1)?;
    let origin = lab.origin()?;
    let host = &lab.hosts[0];
    host.fetch(&origin.publish("one", 32 * MIB)?)?;
    let one = disk_used(host)?;
    // What is put in front shifts every byte after it.
    host.fetch(
        &origin
            .publish_from("two", noise("front", 100_001).chain(noise("one", 31 * MIB)).chain(noise("back", 300_000)))?,
    )?;
    let two = disk_used(host)?;
    assert!(one > 32 * MIB && two < one + one / 20, "{one} bytes, and then {two}");
    Ok(())
}

#[test]
fn the_store_survives_a_kill_in_mid_write() -> Result<()> {
    let lab = Lab::new(1)?;
    let origin = lab.origin()?;
    let host = &lab.hosts[0];
    let kept = origin.publish("kept", 8 * MIB)?;
    let cut = origin.publish("cut", 64 * MIB)?;
    host.fetch(&kept)?;
    let mut daemon = host.daemon("")?;
    let mut transfer = host.begin(&cut)?;
    transfer.read(16 * MIB)?;
    daemon.kill()?;
    assert!(transfer.finish().unwrap_err().to_string().contains("failed"), "a cut body passed for a whole one");

    let daemon = host.daemon("")?;
    [&kept, &cut, &cut].iter().try_for_each(|file| host.fetch(file))?;
    assert_eq!(origin.answers(&kept)?, [200]);
    assert!(daemon.count("/bytes/local")? >= kept.size + cut.size);
    Ok(())
}

#[test]
fn the_store_keeps_its_limit_and_what_is_in_use() -> Result<()> {
    let lab = Lab::new(1)?;
    let origin = lab.origin()?;
    let daemon = lab.hosts[0].daemon("store.max_size = '48 MiB'")?;
    let favourite = origin.publish("favourite", 4 * MIB)?;
    (0..3).try_for_each(|_| daemon.host.fetch(&favourite))?;
    for n in 0..24 {
        daemon.host.fetch(&origin.publish(&format!("scan{n}"), if n == 12 { 60 * MIB } else { 6 * MIB })?)?;
        eventually("the folder holds still", || {
            disk_used(&daemon.host).map(|used| assert!(used <= 48 * MIB, "{used}")).map(|()| true)
        })?;
    }
    daemon.host.fetch(&favourite)?;
    assert_eq!(origin.answers(&favourite)?, [200]);
    assert!(disk_used(&daemon.host)? > 24 * MIB);
    Ok(())
}

#[test]
fn damage_on_disk_is_fetched_again_and_never_served() -> Result<()> {
    let lab = Lab::new(1)?;
    let origin = lab.origin()?;
    let host = &lab.hosts[0];
    for (path, from) in [("file", 5 * MIB), ("no-ranges/file", 5 * MIB), ("chunked/file", 5 * MIB), ("first-byte", 0)] {
        host.sh("rm -rf /var/lib/nearwire/store")?;
        let file = origin.publish(path, 8 * MIB)?;
        host.fetch(&file)?;
        damage_packs(host, from)?;
        host.fetch(&file)?;
        assert_eq!(origin.answers(&file)?.len(), 2, "{path}");
    }
    Ok(())
}

#[test]
fn a_full_disk_stops_caching_and_not_traffic() -> Result<()> {
    let lab = Lab::new(1)?;
    let origin = lab.origin()?;
    let host = &lab.hosts[0];
    host.sh("mount -t tmpfs -o size=8m none /var/lib/nearwire")?;
    let daemon = host.daemon("")?;
    let file = origin.publish("file", 32 * MIB)?;
    (0..3).try_for_each(|_| host.fetch(&file))?;
    assert!(daemon.count("/bytes/wan")? > 2 * file.size);
    Ok(())
}

#[test]
fn a_newer_store_is_refused_untouched() -> Result<()> {
    let lab = Lab::new(1)?;
    let host = &lab.hosts[0];
    host.sh("nearwire run true && echo 2 >/var/lib/nearwire/store/format")?;
    let contents = || host.sh("find /var/lib/nearwire -type f -exec sha256sum {} + -printf '%T@\n'");
    let before = contents()?;
    assert!(host.sh("nearwire daemon").unwrap_err().to_string().contains("needs a newer Nearwire"));
    assert_eq!(contents()?, before);
    Ok(())
}

#[test]
fn a_paused_reader_holds_up_nobody_when_the_body_outgrows_the_store() -> Result<()> {
    let lab = Lab::new(1)?;
    let origin = lab.origin()?;
    let daemon = lab.hosts[0].daemon("store.max_size = '32 MiB'")?;
    let file = origin.publish("chunked/file", 64 * MIB)?;
    let mut paused = daemon.host.begin(&file)?;
    paused.read(1)?;
    // It would otherwise be let go only after 30 s without a byte.
    daemon.host.transfer("nearwire run -- curl -sSf --speed-limit 1 --speed-time 20", &file)?.finish()?;
    paused.finish()
}
