//! A disk that the store shares with other programs, and one that hangs.

use std::fs;

use anyhow::{Result, ensure};
use nearwire_lab::{Daemon, Host, KIB, Lab, MIB, Origin, Published, Shape, Transfer, eventually, noise};

use crate::dedup::across;

const DISK: &str = "/var/lib/nearwire";
const SIZE: u64 = 128 * MIB;
/// The default of `store.min_free` on that disk.
const RESERVE: u64 = SIZE / 10;

struct Rig {
    origin: Origin,
    host: Host,
    _lab: Lab,
}

impl Rig {
    fn new() -> Result<Self> {
        let lab = Lab::new(1)?;
        let host = lab.hosts[0].clone();
        host.sh(&format!("mount -t tmpfs -o size={SIZE} none {DISK}"))?;
        Ok(Self { origin: lab.origin()?, host, _lab: lab })
    }

    fn free(&self) -> Result<u64> {
        self.host.free_space(DISK)
    }

    fn download(&self, name: &str, count: u64, size: u64) -> Result<Vec<Published>> {
        let download = |number| {
            let file = self.origin.publish(&format!("{name}{number}"), size)?;
            self.host.fetch(&file).map(|()| file)
        };
        (0..count).map(download).collect()
    }

    /// Another program takes so much at once that `left` bytes are free.
    fn leave(&self, left: u64) -> Result<()> {
        self.host.sh(&format!("fallocate -l {} $(mktemp -p {DISK} other.XXXX)", self.free()? - left)).map(drop)
    }

    /// Another program writes until the disk refuses.
    fn fill(&self) -> Result<()> {
        self.host.sh(&format!("! cat /dev/zero >>{DISK}/other.all")).map(drop)
    }

    fn wait_for_reserve(&self) -> Result<()> {
        eventually("the reserve is free", || Ok(self.free()? >= RESERVE))
    }

    /// Downloads a file, and returns its `Cache-Status`.
    fn cache_status(&self, file: &Published) -> Result<String> {
        self.host.sh(&format!("nearwire run -- curl -sSf -o /dev/null -w '%header{{cache-status}}' {}", file.url))
    }

    fn is_hit(&self, file: &Published) -> Result<bool> {
        let before = self.origin.answers(file)?.len();
        self.host.fetch(file)?;
        Ok(self.origin.answers(file)?.len() == before)
    }

    fn listed(&self) -> Result<String> {
        self.host.sh("nearwire cache ls --json")
    }

    /// Returns when no more is listed than the packs can hold.
    fn wait_for_true_list(&self, daemon: &Daemon, file_size: u64) -> Result<()> {
        eventually("only whole objects are listed", || {
            self.host.sh("nearwire cache verify")?;
            Ok(daemon.count("/store/objects")? * file_size <= daemon.count("/store/size")?)
        })
    }
}

#[test]
fn downloads_alone_leave_the_reserve_and_what_is_said_to_be_stored_is() -> Result<()> {
    let rig = Rig::new()?;
    let _daemon = rig.host.daemon("")?;
    for number in 0..20 {
        let file = rig.origin.publish(&format!("file{number}"), 8 * MIB)?;
        let status = rig.cache_status(&file)?;
        assert!(status.contains("stored"), "{number}: {status}");
        assert!(rig.is_hit(&file)?, "{number}");
        assert!(rig.free()? >= RESERVE, "{number}: {} bytes are free", rig.free()?);
    }
    Ok(())
}

#[test]
fn a_program_that_leaves_little_gets_the_reserve_back_and_a_download_takes_none_of_it() -> Result<()> {
    let rig = Rig::new()?;
    let small = rig.origin.publish("small", MIB)?;
    let download_and_write = |client: &str| {
        rig.host.transfer(client, &small)?.finish()?;
        rig.host.sh(&format!("head -c {} /dev/zero >{DISK}/other.more; rm {DISK}/other.*", 6 * MIB))
    };
    rig.leave(8 * MIB)?;
    download_and_write(Transfer::CURL)?;

    let _daemon = rig.host.daemon("")?;
    let files = rig.download("file", 9, 8 * MIB)?;
    rig.leave(8 * MIB)?;
    rig.wait_for_reserve()?;
    download_and_write(&Transfer::under_run())?;
    assert!(rig.is_hit(&files[8])?, "more was given back than was needed");
    Ok(())
}

#[test]
fn a_disk_without_a_free_byte_gets_space_back_and_pins_go_last() -> Result<()> {
    let rig = Rig::new()?;
    let daemon = rig.host.daemon("")?;
    let pinned = rig.download("pinned", 1, 4 * MIB)?.remove(0);
    rig.host.sh(&format!("nearwire preload --pin 1h {}", pinned.url))?;
    let files = rig.download("file", 16, 4 * MIB)?;
    rig.listed()?;
    // The write-back thread must find the disk full, and get no chance to evict while it fills.
    daemon.process.signal(nix::sys::signal::Signal::SIGSTOP)?;
    rig.fill()?;
    daemon.process.signal(nix::sys::signal::Signal::SIGCONT)?;
    rig.wait_for_reserve()?;
    eventually("what is gone is not listed", || Ok(!rig.listed()?.contains(&format!("{}\"", files[0].url))))?;
    rig.wait_for_true_list(&daemon, 4 * MIB)?;
    assert!(rig.is_hit(&pinned)?);
    assert!(rig.is_hit(&files[15])?);
    Ok(())
}

#[test]
fn a_replaced_daemon_gives_back_the_disk_of_a_paused_download() -> Result<()> {
    let rig = Rig::new()?;
    let _old = rig.host.daemon("")?;
    let file = rig.download("file", 1, 64 * MIB)?.remove(0);
    let mut paused = rig.host.begin(&file)?;
    paused.read(MIB)?;
    let _new = rig.host.successor_by("exec nearwire daemon --replace")?;
    eventually("the other program has nearly all", || {
        rig.fill()?;
        Ok(fs::metadata(rig.host.path(&format!("{DISK}/other.all")))?.len() > SIZE - 12 * MIB)
    })?;
    paused.finish()
}

#[test]
fn a_program_can_have_all_of_the_disk_and_a_paused_download_still_ends_well() -> Result<()> {
    let rig = Rig::new()?;
    let daemon = rig.host.daemon("")?;
    let file = rig.download("file", 1, 64 * MIB)?.remove(0);
    let mut paused = rig.host.begin(&file)?;
    paused.read(MIB)?;
    eventually("the other program has nearly all", || {
        rig.fill()?;
        Ok(fs::metadata(rig.host.path(&format!("{DISK}/other.all")))?.len() > SIZE - 12 * MIB)
    })?;
    paused.finish()?;

    let small = rig.origin.publish("small", KIB)?;
    rig.fill()?;
    eventually("it says why nothing is stored", || Ok(!daemon.status()?["store"]["failure"].is_null()))?;
    assert_eq!(rig.cache_status(&small)?, "nearwire; fwd=uri-miss; detail=disk");

    rig.host.sh(&format!("rm {DISK}/other.all"))?;
    eventually("caching is on again", || rig.is_hit(&small))
}

#[test]
fn a_hit_that_could_not_be_resumed_keeps_its_packs_until_it_ends() -> Result<()> {
    let rig = Rig::new()?;
    let daemon = rig.host.daemon("")?;
    let file = rig.download("no-ranges/file", 1, 32 * MIB)?.remove(0);
    rig.download("other", 1, 32 * MIB)?;
    let mut paused = rig.host.begin(&file)?;
    paused.read(MIB)?;
    let fill_until_store_is_below =
        |size| eventually("the store has shrunk", || rig.fill().and_then(|()| Ok(daemon.count("/store/size")? < size)));
    fill_until_store_is_below(40 * MIB)?;
    paused.finish()?;
    fill_until_store_is_below(8 * MIB)
}

#[test]
fn a_program_that_saves_a_download_to_the_same_disk_has_room_for_it() -> Result<()> {
    let rig = Rig::new()?;
    let file = rig.origin.publish("file", 76 * MIB)?;
    let save = |under: &str| {
        let curl = format!("{under} curl -sSf --limit-rate 16M -o {DISK}/saved {}", file.url);
        rig.host.sh(&format!("{curl}; cmp {DISK}/saved ../dc/www/file; rm {DISK}/saved"))
    };
    save("")?;
    let _daemon = rig.host.daemon("")?;
    save("nearwire run --").map(drop)
}

#[test]
fn a_daemon_that_starts_on_a_full_disk_gives_space_back() -> Result<()> {
    let rig = Rig::new()?;
    let mut daemon = rig.host.daemon("")?;
    let files = rig.download("file", 12, 4 * MIB)?;
    daemon.stop()?;
    rig.fill()?;
    let daemon = rig.host.daemon("")?;
    rig.wait_for_reserve()?;
    eventually("what is gone is not listed", || Ok(!rig.listed()?.contains(&format!("{}\"", files[0].url))))?;
    rig.wait_for_true_list(&daemon, 4 * MIB)?;
    assert!(rig.is_hit(&files[11])?);
    Ok(())
}

#[test]
fn of_two_downloads_that_do_not_fit_together_only_one_is_said_to_be_stored() -> Result<()> {
    let rig = Rig::new()?;
    let _daemon = rig.host.daemon("")?;
    let first = rig.origin.publish("first", 64 * MIB)?;
    let second = rig.origin.publish("second", 64 * MIB)?;
    let mut paused = rig.host.begin(&first)?;
    paused.read(MIB)?;
    assert_eq!(rig.cache_status(&second)?, "nearwire; fwd=uri-miss; detail=no-room");
    paused.finish()?;
    assert!(rig.is_hit(&first)?);
    Ok(())
}

#[test]
fn a_reload_puts_a_larger_reserve_in_force() -> Result<()> {
    let rig = Rig::new()?;
    let daemon = rig.host.daemon("store.min_free = 0")?;
    rig.download("file", 6, 8 * MIB)?;
    rig.host.configure("store.min_free = '100 MiB'")?;
    rig.host.sh("nearwire reload")?;
    eventually("the reserve is free", || Ok(rig.free()? >= 100 * MIB))?;
    assert_eq!(daemon.count("/store/min_free")?, 100 * MIB);
    Ok(())
}

#[test]
fn a_disk_that_hangs_holds_up_neither_a_tunnel_nor_the_status() -> Result<()> {
    /// Each takes a thread with it.
    const DOWNLOADS: usize = 80;
    let (lab, daemons) = across(Shape::PLAIN, "")?;
    let host = &lab.hosts[0];
    let origin = lab.origin()?;
    let raw = lab.raw("raw", noise("raw", 4 * MIB))?;
    for number in 0..DOWNLOADS {
        origin.publish(&format!("file{number}"), KIB)?;
    }
    let hang = "-e trace=pwritev -e inject=pwritev:delay_enter=600s";
    let mut tracer = host.spawn(&format!("strace -f -p {} -o strace.log {hang} 2>&1", daemons[0].process.id()))?;
    assert!(tracer.line()?.contains("attached"));
    let all = format!("'http://origin.test/file[0-{}]'", DOWNLOADS - 1);
    let _downloads = host
        .spawn(&format!("nearwire run -- curl --no-progress-meter -Z --parallel-max {DOWNLOADS} {all} >/dev/null"))?;
    eventually("every thread for the disk hangs, or the store has given up", || {
        let hanging = fs::read_to_string(host.path("strace.log"))?.matches("pwritev(").count();
        Ok(hanging >= 64 || !daemons[0].status()?["store"]["failure"].is_null())
    })?;

    for under in ["timeout 60", "nearwire run -- timeout 60"] {
        let (transfer, _server) = lab.begin_download(host, under, &raw)?;
        transfer.finish()?;
    }
    ensure!(daemons[0].count("/agents/0/carried/received")? >= raw.file.size, "it went around the tunnel");
    Ok(())
}

#[test]
fn the_status_does_not_wait_for_the_disk() -> Result<()> {
    let lab = Lab::new(1)?;
    let host = &lab.hosts[0];
    let daemon = host.daemon("")?;
    let hang = format!("-P {DISK}/store/index.redb -e inject=statx:delay_enter=600s");
    let mut tracer = host.spawn(&format!("strace -f -p {} -o strace.log {hang} 2>&1", daemon.process.id()))?;
    assert!(tracer.line()?.contains("attached"));
    assert!(daemon.count("/store/size")? > 0);
    Ok(())
}
