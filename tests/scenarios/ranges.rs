//! Parts of objects: resumed, parallel, sought and aborted downloads.

use std::io::Read;

use anyhow::Result;
use nearwire_lab::{Lab, MIB, Published, Shape, eventually, noise};

use crate::site::assert_copies;

#[test]
fn ranges_come_from_whole_objects_and_fill_partial_ones() -> Result<()> {
    let lab = Lab::new(2)?;
    let (origin, _daemons) = (lab.origin()?, lab.site()?);
    let file = origin.publish("file", 12 * MIB)?;
    let mut content = Vec::new();
    noise("file", file.size).read_to_end(&mut content)?;
    let fetch_range = |host: usize, first: usize, end: usize| {
        let part = Published { hash: blake3::hash(&content[first..end]), ..file.clone() };
        lab.hosts[host].fetch_with(&format!("--range {first}-{}", end - 1), &part)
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
fn a_server_that_answers_a_range_with_the_whole_body_is_not_taken_for_a_part() -> Result<()> {
    let lab = Lab::new(1)?;
    let (origin, daemon) = (lab.origin()?, lab.hosts[0].daemon("")?);
    let (file, parted) = (origin.publish("no-ranges/file", 2 * MIB)?, origin.publish("parted", 2 * MIB)?);
    daemon.host.fetch_with("--range 1000000-", &file)?;
    daemon.host.fetch(&file)?;
    assert_eq!(origin.answers(&file)?, [200]);

    // This one gives a range once, and then no more.
    daemon.host.sh(&format!("nearwire run -- curl -sSf -o /dev/null --range 0-999999 {}", parted.url))?;
    drop(origin.nginx);
    let _nginx = lab.dc.nginx("server { listen 80; root www; expires 1h; max_ranges 0; }", 80)?;
    daemon.host.fetch(&parted)
}

#[test]
fn an_aborted_download_keeps_what_it_had_and_curl_resumes_it() -> Result<()> {
    let lab = Lab::shaped(Shape { hosts: 2, rate: "200mbit", round_trip_ms: 0, ..Shape::PLAIN })?;
    let (origin, daemons) = (lab.origin()?, lab.site()?);
    let file = origin.publish("file", 48 * MIB)?;
    let wan = lab.wan_cost(|| {
        lab.hosts[0].sh(&format!("(nearwire run -- curl -s {} || true) | head -c 20000000 >file", file.url))?;
        eventually("its part is stored", || Ok(daemons[0].count("/store/objects")? == 1))?;
        lab.hosts[0].sh(&format!("nearwire run -- curl -sSf -C - -o file {}; cmp file ../dc/www/file", file.url))?;
        lab.hosts[1].fetch(&file)
    })?;
    // What was in flight at the abort is lost.
    assert_copies(wan, &file, 1.25);
    Ok(())
}

#[test]
fn aria2_with_eight_connections_shares_with_the_site() -> Result<()> {
    let lab = Lab::shaped(Shape { hosts: 2, rate: "200mbit", round_trip_ms: 10, ..Shape::PLAIN })?;
    let (origin, _daemons) = (lab.origin()?, lab.site()?);
    let file = origin.publish("file", 48 * MIB)?;
    let aria2 = format!("nearwire run -- aria2c -q -x8 -s8 -k1M {}; cmp file ../dc/www/file", file.url);
    lab.hosts[0].sh(&aria2)?;
    assert!(origin.answers(&file)?.iter().filter(|status| **status == 206).count() >= 7);
    assert_copies(lab.wan_cost(|| lab.hosts[1].sh(&aria2).map(drop))?, &file, 0.05);
    Ok(())
}

#[test]
fn a_player_that_seeks_gets_the_right_bytes_and_a_second_one_gets_them_from_the_site() -> Result<()> {
    let lab = Lab::new(2)?;
    let (origin, daemons) = (lab.origin()?, lab.site()?);
    let (file, mut content) = (origin.publish("film", 128 * MIB)?, Vec::new());
    noise("film", file.size).read_to_end(&mut content)?;
    // As players do: each seek asks for all the rest, and hangs up at the next.
    for daemon in &daemons {
        for start in [0, 127 << 20, 70_000_001, 30_000_007, 69_500_000] {
            let mut curl = daemon.host.spawn(&format!("nearwire run -- curl -s --range {start}- {}", file.url))?;
            let mut played = vec![0; MIB as usize];
            curl.stdout.take().unwrap().read_exact(&mut played)?;
            assert!(played == content[start..][..played.len()], "at {start}");
            curl.ended()?;
        }
    }
    assert!(daemons[1].count("/bytes/peers")? >= 4 * MIB);
    Ok(())
}
