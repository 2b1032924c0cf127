//! A peer that is slower than the server gives way to it, and still delivers when the server does no better.

use std::time::{Duration, Instant};

use anyhow::Result;
use nearwire_lab::{Daemon, KIB, Lab, MIB, Origin, Published, Shape, Transfer, eventually};
use nix::sys::signal::Signal;

const LOGIN: &str = "-u alice:alices-password";

/// Two hosts, of which the first holds what the second asks for.
struct Pair {
    daemons: Vec<Daemon>,
    origin: Origin,
    lab: Lab,
}

impl Pair {
    fn new(wan_rate: &'static str) -> Result<Self> {
        let lab = Lab::shaped(Shape { hosts: 2, rate: wan_rate, ..Shape::PLAIN })?;
        let origin = lab.origin()?;
        let daemons = lab.site_with("cache.share_authorized = ['origin.test']")?;
        Ok(Self { daemons, origin, lab })
    }

    fn held(&self, path: &str, size: u64) -> Result<Published> {
        let file = self.origin.publish(path, size)?;
        self.lab.hosts[0].fetch_with(if path.starts_with("basic/") { LOGIN } else { "" }, &file)?;
        Ok(file)
    }

    /// An OCI blob, which cannot be continued by a range.
    fn held_blob(&self, size: u64) -> Result<Published> {
        self.origin.publish("blob", size)?;
        let sum = self.lab.dc.sh("sha256sum www/blob | cut -c-64")?;
        let content = nearwire_lab::noise("blob", size);
        let file = self.origin.publish_from(&format!("v2/a/blobs/sha256:{sum}"), content)?;
        self.lab.hosts[0].fetch(&file)?;
        Ok(file)
    }

    fn cap_peer(&self, rate: &str) -> Result<()> {
        self.lab.cap(&self.lab.hosts[0], rate)
    }

    fn fetch(&self, file: &Published) -> Result<()> {
        self.lab.hosts[1].fetch(file)
    }

    fn bytes_from(&self, source: &str) -> Result<u64> {
        self.daemons[1].count(&format!("/bytes/{source}"))
    }
}

#[test]
fn small_files_come_from_the_server_when_their_holder_is_slow() -> Result<()> {
    let pair = Pair::new("100mbit")?;
    let files: Vec<Published> = (0..4).map(|n| pair.held(&format!("f{n}"), 450_000)).collect::<Result<_>>()?;
    pair.cap_peer("1mbit")?;
    let host = &pair.lab.hosts[1];
    let direct =
        pair.lab.wan_cost(|| files.iter().try_for_each(|file| host.transfer(Transfer::CURL, file)?.finish()))?;

    let wan = pair.lab.wan_cost(|| files.iter().try_for_each(|file| pair.fetch(file)))?;
    assert_eq!(pair.bytes_from("peers")?, 0);
    assert!(wan as f64 <= direct as f64 * 1.1, "{wan} bytes crossed the WAN, and {direct} direct");
    assert!(pair.daemons[0].count("/served_bytes")? < 2 * 450_000, "the peer was asked again");

    files.iter().try_for_each(|file| pair.fetch(file))?;
    assert_eq!(pair.bytes_from("local")?, 4 * 450_000);
    Ok(())
}

#[test]
fn every_kind_of_content_leaves_a_slow_peer_and_is_stored() -> Result<()> {
    const SIZE: u64 = 16_000_000;
    for path in ["file", "no-ranges/file", "chunked/file", "basic/file", "blob"] {
        let pair = Pair::new("100mbit")?;
        let file = if path == "blob" { pair.held_blob(SIZE)? } else { pair.held(path, SIZE)? };
        eventually("its length is known", || Ok(pair.daemons[0].count("/store/objects")? == 1))?;
        pair.cap_peer("8mbit")?;
        let options = format!("-D head {}", if path.starts_with("basic/") { LOGIN } else { "" });
        pair.lab.hosts[1].fetch_with(&options, &file)?;
        assert!(pair.bytes_from("peers")? < SIZE / 8, "{path} came from the peer");
        let head = pair.lab.hosts[1].sh("cat head")?;
        assert!(pair.bytes_from("peers")? > 0 || head.contains("detail=slow-peer"), "{path}: {head}");

        let wan = pair.lab.wan_cost(|| pair.lab.hosts[1].fetch_with(&options, &file))?;
        assert!(wan < SIZE / 8, "{path} was not stored");
    }
    Ok(())
}

#[test]
fn a_peer_that_turns_slow_is_left_in_mid_body() -> Result<()> {
    for path in ["file", "blob"] {
        let pair = Pair::new("400mbit")?;
        let file = if path == "blob" { pair.held_blob(48 * MIB)? } else { pair.held(path, 48 * MIB)? };
        let mut transfer = pair.lab.hosts[1].begin(&file)?;
        transfer.read(MIB)?;
        pair.cap_peer("16mbit")?;
        transfer.finish()?;
        assert!(pair.bytes_from("wan")? > 8 * MIB, "{path} came from the peer");
    }
    Ok(())
}

#[test]
fn a_slow_peer_delivers_when_the_server_is_slower_silent_or_has_another_version() -> Result<()> {
    const SIZE: u64 = 3 * MIB;
    for fault in ["slower", "silent", "changed"] {
        let pair = Pair::new("100mbit")?;
        let file = pair.held("file", SIZE)?;
        pair.cap_peer("8mbit")?;
        match fault {
            "slower" => pair.lab.cap(&pair.lab.dc, "1mbit")?,
            "silent" => pair.origin.nginx.0.signal(Signal::SIGSTOP)?,
            _ => drop(pair.origin.publish_from("file", nearwire_lab::noise("other", SIZE))?),
        }
        let wan = pair.lab.wan_cost(|| pair.fetch(&file))?;
        assert_eq!(pair.bytes_from("peers")?, SIZE, "{fault}");
        assert!(wan < SIZE / 4, "{fault}: {wan} bytes crossed the WAN");
    }
    Ok(())
}

#[test]
fn a_peer_that_takes_over_five_seconds_for_a_batch_still_beats_a_thinner_link() -> Result<()> {
    let pair = Pair::new("100mbit")?;
    let file = pair.held("file", 1100 * KIB)?;
    pair.cap_peer("700kbit")?;
    pair.lab.cap(&pair.lab.dc, "200kbit")?;
    pair.fetch(&file)?;
    assert_eq!(pair.bytes_from("peers")?, file.size);
    Ok(())
}

#[test]
fn a_server_that_has_won_and_then_fails_or_slows_down_gives_way_to_the_peer() -> Result<()> {
    for fault in ["killed", "slower"] {
        let pair = Pair::new("40mbit")?;
        let file = pair.held("file", 8 * MIB)?;
        pair.cap_peer("12mbit")?;
        let mut transfer = pair.lab.hosts[1].begin(&file)?;
        transfer.read(2 * MIB)?;
        match fault {
            "killed" => drop(pair.lab.dc.sh("nft 'table inet t { chain c { type filter hook input priority 0;
                tcp dport 80 reject with tcp reset; }; }'")?),
            _ => pair.lab.cap(&pair.lab.dc, "1mbit")?,
        }
        transfer.finish()?;
        assert!(pair.bytes_from("wan")? > 0, "{fault}: the server was not used");
        assert!(pair.bytes_from("peers")? > MIB, "{fault}: the peer was not used again");
    }
    Ok(())
}

#[test]
fn a_peer_that_has_recovered_is_used_again() -> Result<()> {
    let pair = Pair::new("100mbit")?;
    let file = pair.held("file", MIB)?;
    pair.cap_peer("4mbit")?;
    pair.fetch(&file)?;
    assert_eq!(pair.bytes_from("peers")?, 0);
    pair.cap_peer("none")?;
    let mut names = 0..;
    eventually("the peer is used again", || {
        let file = pair.held(&format!("file{}", names.next().unwrap()), 4 * MIB)?;
        pair.fetch(&file)?;
        Ok(pair.origin.answers(&file)? == [200])
    })
}

#[test]
fn a_host_that_prefers_bytes_waits_for_a_slow_peer() -> Result<()> {
    let pair = Pair::new("100mbit")?;
    let first = pair.held("first", 2 * MIB)?;
    let second = pair.held("second", 2 * MIB)?;
    pair.cap_peer("4mbit")?;
    let host = &pair.lab.hosts[1];
    let prefer = |choice: &str| {
        host.configure(&format!("{}fleet.prefer = '{choice}'", Daemon::KEYED))?;
        host.sh("nearwire reload")
    };
    prefer("bytes")?;
    pair.fetch(&first)?;
    assert_eq!(pair.origin.answers(&first)?, [200]);
    prefer("time")?;
    pair.fetch(&second)?;
    assert_eq!(pair.bytes_from("wan")?, second.size);
    Ok(())
}

#[test]
fn a_peer_with_a_low_upload_limit_is_slow_like_any_other() -> Result<()> {
    let pair = Pair::new("100mbit")?;
    let file = pair.held("file", 8 * MIB)?;
    pair.lab.hosts[0].configure(&format!("{}fleet.upload_limit = '4 Mbit/s'", Daemon::KEYED))?;
    pair.lab.hosts[0].sh("nearwire reload")?;
    pair.fetch(&file)?;
    assert!(pair.bytes_from("peers")? < 3 * MIB);
    Ok(())
}

#[test]
fn a_peer_that_is_often_busy_or_follows_a_thin_link_costs_no_request() -> Result<()> {
    let pair = Pair::new("100mbit")?;
    let file = pair.held("file", 16 * MIB)?;
    let holder = &pair.daemons[0].process;
    let transfer = pair.lab.hosts[1].begin(&file)?;
    std::thread::scope(|scope| {
        let fetching = scope.spawn(|| transfer.finish());
        let began = Instant::now();
        while !fetching.is_finished() && began.elapsed() < Duration::from_millis(1200) {
            holder.signal(Signal::SIGSTOP)?;
            std::thread::sleep(Duration::from_millis(300));
            holder.signal(Signal::SIGCONT)?;
            std::thread::sleep(Duration::from_millis(10));
        }
        fetching.join().unwrap()
    })?;
    assert_eq!(pair.origin.answers(&file)?, [200]);

    pair.lab.cap(&pair.lab.dc, "2mbit")?;
    let arriving = pair.origin.publish("arriving", MIB)?;
    let mut first = pair.lab.hosts[0].begin(&arriving)?;
    first.read(64 * KIB)?;
    Transfer::finish_all([first, pair.lab.hosts[1].begin(&arriving)?])?;
    assert_eq!(pair.origin.answers(&arriving)?, [200]);
    Ok(())
}
