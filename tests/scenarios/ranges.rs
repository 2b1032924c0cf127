//! Parts of objects: resumed, parallel, sought and aborted downloads.

use std::io::{Read, Write};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use anyhow::Result;
use nearwire_lab::{Lab, MIB, Published, Shape, eventually, noise};

use crate::mock::{Message, Mock};
use crate::script::{End, SERVER4, Server};
use crate::site::assert_copies;

#[test]
fn ranges_come_from_whole_objects_and_fill_partial_ones() -> Result<()> {
    let lab = Lab::new(2)?;
    let origin = lab.origin()?;
    let _daemons = lab.site()?;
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
    let origin = lab.origin()?;
    let daemon = lab.hosts[0].daemon("")?;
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
    let origin = lab.origin()?;
    let daemon = lab.hosts[0].daemon("")?;
    let file = origin.publish("no-ranges/file", 2 * MIB)?;
    let parted = origin.publish("parted", 2 * MIB)?;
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
    let origin = lab.origin()?;
    let daemons = lab.site()?;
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
    let origin = lab.origin()?;
    let _daemons = lab.site()?;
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
    let origin = lab.origin()?;
    let daemons = lab.site()?;
    let file = origin.publish("film", 128 * MIB)?;
    let mut content = Vec::new();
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

/// Backends that take turns, each with a tag of its own for the same file.
fn backends(lab: &Lab, content: &[u8], turns: &'static [u8]) -> Result<Mock> {
    let content = content.to_vec();
    let asked = AtomicUsize::new(0);
    Mock::on(&lab.dc, SERVER4, move |request| {
        let backend = turns[asked.fetch_add(1, Relaxed) % turns.len()];
        let fields = format!("Cache-Control: max-age=600|Accept-Ranges: bytes|Content-Type: a/b|ETag: \"{backend}\"");
        request.answer_with(&fields, &content)
    })
}

#[test]
fn a_part_from_one_backend_breaks_no_download_from_another() -> Result<()> {
    let lab = Lab::new(1)?;
    let _daemon = lab.hosts[0].daemon("")?;
    let programs = lab.hosts[0].lender("nearwire run --")?;
    let mut content = Vec::new();
    noise("file", 4 * MIB).read_to_end(&mut content)?;
    // One backend gives the parts, and may answer more before the other's turn comes.
    let cases: [(&[&str], &[u8]); 4] = [
        (&["0-999999"], &[1, 1, 2]),
        (&["0-999999"], &[1, 2, 2]),
        (&["1000000-1999999"], &[1, 1, 2]),
        (&["0-999999", "2000000-2999999"], &[1, 1, 1, 2, 2]),
    ];
    for (n, (parts, turns)) in cases.into_iter().enumerate() {
        let server = backends(&lab, &content, turns)?;
        let start = format!("GET /{n}");
        parts.iter().try_for_each(|part| server.ask(&programs, &start, &format!("Range: bytes={part}")).map(drop))?;
        assert!(server.ask(&programs, &start, "")?.body == content, "{parts:?}");
    }
    Ok(())
}

#[test]
fn a_file_that_changes_while_its_stored_start_is_being_read_arrives_as_it_was() -> Result<()> {
    let lab = Lab::new(1)?;
    let origin = lab.origin()?;
    let daemon = lab.hosts[0].daemon("")?;
    let old = origin.publish("file", 40 * MIB)?;
    daemon.host.sh(&format!("nearwire run -- curl -sSf -o /dev/null --range 0-{} {}", 32 * MIB, old.url))?;
    let mut download = daemon.host.begin(&old)?;
    download.read(1)?;
    origin.publish_from("file", noise("new", old.size))?;
    download.finish()
}

#[test]
fn a_download_whose_peer_dies_goes_on_from_a_backend_with_another_tag() -> Result<()> {
    let lab = Lab::new(2)?;
    let mut daemons = lab.site()?;
    let mut content = Vec::new();
    noise("file", 48 * MIB).read_to_end(&mut content)?;
    let _server = backends(&lab, &content, &[1, 2, 2, 2])?;
    let file = Published { url: format!("http://{SERVER4}/file"), size: 48 * MIB, hash: blake3::hash(&content) };
    lab.hosts[0].fetch(&file)?;
    let mut download = lab.hosts[1].begin(&file)?;
    download.read(MIB)?;
    daemons[0].kill()?;
    download.finish()
}

#[test]
fn a_file_with_several_gaps_comes_from_a_server_that_answers_one_connection_at_a_time() -> Result<()> {
    let lab = Lab::new(1)?;
    let daemon = lab.hosts[0].daemon("")?;
    let server = Server::on(&lab.dc, SERVER4)?;
    let mut content = Vec::new();
    noise("file", 24 * MIB).read_to_end(&mut content)?;
    let file = Published { url: format!("http://{SERVER4}/file"), size: 24 * MIB, hash: blake3::hash(&content) };
    std::thread::spawn(move || {
        while let Ok(mut connection) = server.accept() {
            let Ok(head) = connection.head() else { continue };
            let fields = "Cache-Control: max-age=600|Connection: close|Content-Type: a/b|ETag: \"1\"";
            let answer = Message { head, body: Vec::new() }.answer_with(fields, &content);
            let _ = connection.say(&answer.head).and_then(|()| connection.write_all(&answer.body));
        }
    });
    for range in ["0-999999", "20000000-20999999"] {
        daemon.host.sh(&format!("nearwire run -- curl -sSf -o /dev/null --range {range} {}", file.url))?;
    }
    daemon.host.fetch_with("--max-time 45", &file)
}
