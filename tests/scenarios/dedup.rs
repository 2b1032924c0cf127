//! What a stream through an agent costs on the WAN the second time. Each is checked by its hash.

use std::io::Read;

use anyhow::Result;
use nearwire_lab::{Daemon, KIB, Lab, MIB, Published, Shape, Transfer, eventually, noise};

use crate::https::LISTED;

pub const SERVERS: &str = "198.51.100.0/28";

/// A site with `hosts` hosts that have found each other and the agent, which comes last.
pub fn across(shape: Shape, config: &str) -> Result<(Lab, Vec<Daemon>)> {
    let lab = Lab::shaped(Shape { agents: 1, ..shape })?;
    let daemons = start(&lab, config)?;
    Ok((lab, daemons))
}

pub fn start(lab: &Lab, config: &str) -> Result<Vec<Daemon>> {
    lab.share_key()?;
    let agent = lab.agents[0].agent(&[SERVERS])?;
    let mut daemons: Vec<Daemon> =
        lab.hosts.iter().chain(&lab.branch).map(|host| host.client(config)).collect::<Result<_>>()?;
    for daemon in &daemons[..lab.hosts.len()] {
        eventually("the site has formed", || Ok(daemon.peers()?.len() == lab.hosts.len() - 1))?;
    }
    daemons.push(agent);
    Ok(daemons)
}

#[track_caller]
pub fn assert_share(wan: u64, size: u64, percent: std::ops::Range<f64>) {
    let share = wan as f64 * 100.0 / size as f64;
    eprintln!("{share:.2}% at {}", std::panic::Location::caller());
    assert!(percent.contains(&share), "{share:.2}% of {size} bytes crossed the WAN");
}

pub const WHOLE: std::ops::Range<f64> = 100.0..103.0;

pub fn bytes(seed: &str, size: u64) -> Vec<u8> {
    let mut bytes = Vec::new();
    noise(seed, size).read_to_end(&mut bytes).unwrap();
    bytes
}

#[test]
fn random_bytes_cross_once_each_way_for_a_whole_site_and_edits_cost_little() -> Result<()> {
    const SIZE: u64 = 64 * MIB;
    let (lab, daemons) = across(Shape { hosts: 2, ..Shape::PLAIN }, "")?;
    let first = &lab.hosts[0];
    let second = &lab.hosts[1];
    for (name, transfer) in [("down", Lab::download as fn(&Lab, &_, &_) -> _), ("up", Lab::upload)] {
        let mut content = bytes(name, SIZE);
        let file = lab.raw(name, &content[..])?;
        assert_share(transfer(&lab, first, &file)?, SIZE, WHOLE);
        assert_share(transfer(&lab, first, &file)?, SIZE, 0.0..1.0);
        assert_share(transfer(&lab, second, &file)?, SIZE, 0.0..2.0);
        for edit in (0..100).rev() {
            let at = edit * 660_000 + edit * edit * 7 + 5000;
            content.splice(at..at + edit % 2 * 40, vec![b'x'; (1 - edit % 2) * 25]);
        }
        assert_share(transfer(&lab, first, &lab.raw(name, &content[..])?)?, SIZE, 1.0..5.0);
    }
    // What one host has sent, its neighbour gets from it.
    let sent = lab.raw("sent", noise("sent", 8 * MIB))?;
    lab.upload(first, &sent)?;
    assert_share(lab.download(second, &sent)?, 8 * MIB, 0.0..10.0);

    let at_client = daemons[1].status()?;
    let at_agent = daemons[2].status()?;
    let carried = &at_client["agents"][0]["carried"];
    assert_eq!([&carried["connections"], &carried["sent"], &carried["received"]], [3, SIZE, SIZE + 8 * MIB]);
    assert!(daemons[1].count("/agents/0/carried/wire_received")? < 2 * MIB && daemons[1].count("/bytes/peers")? > SIZE);
    let site = &at_agent["serving"]["sites"][0];
    assert_eq!((&site["site"], &site["carried"]["connections"]), (&"h".into(), &10.into()));
    Ok(())
}

#[test]
fn hosts_that_get_the_same_stream_at_once_share_it() -> Result<()> {
    let (lab, _daemons) = across(Shape { hosts: 3, rate: "100mbit", round_trip_ms: 20, ..Shape::PLAIN }, "")?;
    let file = lab.raw("file", noise("file", 32 * MIB))?;
    let wan = lab.wan_cost(|| {
        let begun = lab.hosts.iter().map(|host| lab.begin_download(host, "nearwire run --", &file));
        let (transfers, _servers): (Vec<Transfer>, Vec<_>) = begun.collect::<Result<_>>()?;
        Transfer::finish_all(transfers)
    })?;
    assert_share(wan, 32 * MIB, 100.0..150.0);
    Ok(())
}

#[test]
fn a_dump_of_postgresql_costs_little_after_some_rows_have_changed() -> Result<()> {
    let (lab, _daemons) = across(Shape::PLAIN, "")?;
    let as_owner = "setpriv --reuid 65534 --regid 65534 --clear-groups";
    let bin = lab.dc.sh("ls -d /usr/lib/postgresql/*/bin | tail -1")?;
    lab.dc.sh(&format!(
        "install -d -o 65534 data; {as_owner} {bin}/initdb -D data -U lab --no-sync --no-locale >/dev/null
         echo 'host all all all trust' >>data/pg_hba.conf"
    ))?;
    let _server = lab.dc.spawn(&format!("{as_owner} {bin}/postgres -D data -h 198.51.100.7 -k '' -F 2>/dev/null"))?;
    let options = "'host=198.51.100.7 user=lab dbname=postgres'";
    let sql = |text: &str| lab.dc.sh(&format!("{bin}/psql -qX {options} -c \"{text}\""));
    eventually("PostgreSQL answers", || sql("select 1").map(|_| true))?;
    sql(
        "create table t as select id, md5(id::text) || md5((-id)::text) as a, id * 79 % 10007 as b from generate_series(1, 300000) id",
    )?;

    // Newer versions put a random key in each dump.
    let dump = format!("{bin}/pg_dump {options} | grep -v '^.\\(un\\)\\?restrict' | tee >(wc -c >size) | sha256sum");
    let cost = || {
        let expected = lab.dc.sh(&dump)?;
        let wan = lab.wan_cost(|| {
            assert_eq!(lab.hosts[0].sh(&format!("nearwire run -- {dump}"))?, expected);
            Ok(())
        })?;
        anyhow::Ok((wan, lab.dc.sh("cat size")?.parse()?))
    };
    let (first, size) = cost()?;
    assert_share(first, size, 30.0..70.0);
    sql("update t set a = md5(a) where id % 60000 between 20000 and 20599")?;
    let (second, size) = cost()?;
    assert_share(second, size, 0.0..10.0);
    assert!(second < first / 10, "{second} after {first}");
    Ok(())
}

#[test]
fn rsync_into_an_empty_folder_costs_little_the_second_time() -> Result<()> {
    let (lab, _daemons) = across(Shape::PLAIN, "")?;
    let sizes: Vec<u64> = (0..300).map(|number| 300 + number * number * 3).collect();
    for size in &sizes {
        lab.dc.write(&format!("tree/{}/{size}", size % 7), bytes(&size.to_string(), *size))?;
    }
    lab.dc.write("rsyncd.conf", format!("[tree]\npath = {}\nuid = 0\ngid = 0\n", lab.dc.path("tree").display()))?;
    let _server = lab.dc.spawn("rsync --daemon --no-detach --config rsyncd.conf </dev/null")?;
    lab.dc.wait_for_port(873)?;
    let hashes = "find . -type f | sort | xargs sha256sum";
    for share in [WHOLE, 0.0..10.0] {
        let pull = format!("rm -rf tree; nearwire run -- rsync -a rsync://origin.test/tree tree; cd tree; {hashes}");
        let expected = lab.dc.sh(&format!("cd tree; {hashes}"))?;
        let wan = lab.wan_cost(|| lab.hosts[0].sh(&pull).map(|found| assert_eq!(found, expected)))?;
        assert_share(wan, sizes.iter().sum(), share);
    }
    Ok(())
}

/// Whether some of `content`, from well inside it, is in a file of the host's state.
pub fn is_on_disk(daemon: &Daemon, content: &[u8]) -> Result<bool> {
    let pieces: Vec<&str> =
        content.chunks(50_000).filter_map(|piece| str::from_utf8(piece.get(9000..9040)?).ok()).collect();
    daemon.host.write("pieces", pieces.join("\n"))?;
    Ok(!daemon.host.sh("grep -rlFf pieces /var/lib/nearwire || true")?.is_empty())
}

/// Lines of hex digits, which compress to a little over half.
pub fn text(seed: &str, size: u64) -> Vec<u8> {
    bytes(seed, size / 2).iter().flat_map(|byte| format!("{byte:02x}").into_bytes()).collect()
}

#[test]
fn a_page_that_cannot_be_cached_costs_little_and_with_no_store_is_on_no_disk() -> Result<()> {
    let lab = Lab::shaped(Shape { agents: 1, ..Shape::PLAIN })?;
    let origin = lab.secure_origin()?;
    let mut daemons = start(&lab, LISTED)?;
    let mut pages = Vec::new();
    for folder in ["no-store", "private"] {
        for (server, options) in [("http", ""), ("https", "--http1.1"), ("https", "--http2")] {
            let mut page = text(&format!("{folder}{server}{options}"), 500 * KIB);
            for share in [50.0..65.0, 0.0..10.0, 0.0..10.0] {
                page.splice(300..300, *b"the time is now");
                page[250_000] ^= 1;
                let file: Published =
                    origin.publish_from(&format!("{folder}/page"), &page[..])?.at(&format!("{server}://origin.test"));
                let options = format!("{options} -H 'Cookie: {}'", "sesame".repeat(500));
                assert_share(lab.wan_cost(|| lab.hosts[0].fetch_with(&options, &file))?, file.size, share);
            }
            pages.push((folder, page));
        }
    }
    for daemon in &mut daemons {
        daemon.stop()?;
        assert!(!is_on_disk(daemon, "sesame".repeat(2000).as_bytes())?);
        for (folder, page) in &pages {
            assert_eq!(is_on_disk(daemon, page)?, (*folder, &*daemon.host.name) == ("private", "h1"), "{folder}");
        }
    }
    Ok(())
}

#[test]
fn a_second_site_is_answered_by_the_agent_s_cache() -> Result<()> {
    let lab = Lab::shaped(Shape { branch: 1, agents: 1, ..Shape::PLAIN })?;
    let origin = lab.secure_origin()?;
    let daemons = start(&lab, LISTED)?;
    // Only the agent can reach the server, so only it can have made the TLS connection.
    lab.dc.sh("nft 'table ip t { chain c { type filter hook input priority 0; ip saddr 10.0.0.0/8 drop; }; }'")?;
    for (path, server, options) in [("a", "http", ""), ("b", "https", "--http1.1"), ("c", "https", "--http2")] {
        let mut content = bytes(path, 8 * MIB);
        let file = origin.publish_from(path, &content[..])?.at(&format!("{server}://origin.test"));
        for (host, share) in [(&lab.hosts[0], WHOLE), (&lab.branch[0], WHOLE), (&lab.hosts[0], 0.0..0.1)] {
            assert_share(lab.wan_cost(|| host.fetch_with(options, &file))?, file.size, share);
        }
        assert_eq!(origin.answers(&file)?, [200]);

        content[4_000_000] ^= 1;
        let rebuilt = origin.publish_from(path, &content[..])?.at(&format!("{server}://origin.test"));
        let options = format!("{options} -H 'Cache-Control: no-cache'");
        assert_share(lab.wan_cost(|| lab.branch[0].fetch_with(&options, &rebuilt))?, file.size, 0.0..3.0);
    }
    // The tunnel and the cache share one copy.
    assert!(daemons[0].host.sh("du -sb /var/lib/nearwire/store/packs | cut -f1")?.parse::<u64>()? < 25 * MIB);
    assert_eq!(daemons[2].count("/serving/bytes/local")?, 24 * MIB);
    Ok(())
}

#[test]
fn what_never_repeats_takes_no_room_in_any_store() -> Result<()> {
    let lab = Lab::shaped(Shape { agents: 1, ..Shape::PLAIN })?;
    let origin = lab.secure_origin()?;
    let daemons = start(&lab, "")?;
    let packs = || {
        anyhow::Ok(lab.hosts[0].sh("cat /var/lib/nearwire/store/packs/* 2>/dev/null | wc -c || true")?.parse::<u64>()?)
    };
    lab.hosts[0].fetch(&origin.publish("file", 16 * MIB)?.at("https://origin.test"))?;
    assert!(daemons[0].count("/agents/0/carried/received")? > 16 * MIB);
    assert_eq!(packs()?, 0);

    // Encryption that has no greeting is found out by its server's record.
    let _server = lab.dc.spawn("bash -c 'while :; do head -c 17M /dev/urandom | nc -Nl 9000; done'")?;
    let download = || {
        lab.dc.wait_for_port(9000)?;
        assert_eq!(lab.hosts[0].sh("nearwire run -- nc -d 198.51.100.7 9000 | wc -c")?.parse::<u64>()?, 17 * MIB);
        packs()
    };
    let sizes: Vec<u64> = (0..10).map(|_| download()).collect::<Result<_>>()?;
    assert!(sizes[0] > 16 * MIB && sizes[9] - sizes[8] < 2 * MIB, "{sizes:?}");
    Ok(())
}

#[test]
fn responses_that_take_turns_on_http2_are_mostly_found_on_the_disk() -> Result<()> {
    let lab = Lab::shaped(Shape { agents: 1, ..Shape::PLAIN })?;
    let origin = lab.secure_origin()?;
    let mut daemons = start(&lab, LISTED)?;
    (1..=4).try_for_each(|number| origin.publish(&format!("private/{number}"), 12 * MIB).map(drop))?;
    let fetch = "nearwire run -- curl -sSfZ --http2 -o '#1' 'https://origin.test/private/[1-4]'; for n in 1 2 3 4; do cmp $n ../dc/www/private/$n; done";
    for share in [WHOLE, 0.0..30.0] {
        assert_share(lab.wan_cost(|| lab.hosts[0].sh(fetch).map(drop))?, 48 * MIB, share);
        daemons[0].stop()?;
        daemons[0] = lab.hosts[0].client(LISTED)?;
    }
    Ok(())
}
