//! Those who follow a download wait out a stalled link, and replace a fetcher whose connection alone has hung.

use std::time::Duration;

use anyhow::Result;
use nearwire_lab::{Host, KIB, Lab, MIB, Published, Shape, Transfer};

use crate::site::assert_copies;

const STALL: Duration = Duration::from_secs(10);

fn thin_lab(hosts: usize, round_trip_ms: u32) -> Result<Lab> {
    Lab::shaped(Shape { hosts, rate: "2mbit", round_trip_ms, ..Shape::PLAIN })
}

/// Has the router drop the packets that `rules` match.
fn block(lab: &Lab, rules: &str) -> Result<()> {
    let chain = format!("chain c {{ type filter hook forward priority 0; {rules}; }}");
    lab.router.sh(&format!("nft 'table inet stall {{ {chain}; }}'")).map(drop)
}

/// Starts a download on each of `hosts`, and returns when all have bytes.
fn begin_all(hosts: &[&Host], client: &str, file: &Published) -> Result<Vec<Transfer>> {
    let begin = |host: &&Host| {
        let mut transfer = host.transfer(client, file)?;
        transfer.read(16 * KIB)?;
        Ok(transfer)
    };
    hosts.iter().map(begin).collect()
}

/// The WAN bytes of downloads during which the uplink stalls.
fn cost_with_stall(lab: &Lab, hosts: &[&Host], client: &str, file: &Published) -> Result<u64> {
    lab.wan_cost(|| {
        let transfers = begin_all(hosts, client, file)?;
        std::thread::scope(|scope| {
            let finishing = scope.spawn(|| Transfer::finish_all(transfers));
            block(lab, "iifname wan drop; oifname wan drop")?;
            std::thread::sleep(STALL);
            lab.router.sh("nft delete table inet stall")?;
            finishing.join().unwrap()
        })
    })
}

#[test]
fn direct_a_download_outlasts_a_stalled_uplink() -> Result<()> {
    let lab = thin_lab(1, 0)?;
    let origin = lab.origin()?;
    let file = origin.publish("file", 2 * MIB)?;
    assert_copies(cost_with_stall(&lab, &[&lab.hosts[0]], Transfer::CURL, &file)?, &file, 1.3);
    Ok(())
}

#[test]
fn three_hosts_fetch_one_copy_over_an_uplink_that_stalls() -> Result<()> {
    let lab = thin_lab(3, 0)?;
    let origin = lab.origin()?;
    let _daemons = lab.site()?;
    let file = origin.publish("file", 2 * MIB)?;
    let hosts: Vec<&Host> = lab.hosts.iter().collect();
    assert_copies(cost_with_stall(&lab, &hosts, &Transfer::under_run(), &file)?, &file, 1.3);
    Ok(())
}

#[test]
fn programs_on_one_host_fetch_one_copy_over_a_long_uplink_that_stalls() -> Result<()> {
    let lab = thin_lab(1, 600)?;
    let origin = lab.origin()?;
    let _daemon = lab.hosts[0].daemon("")?;
    let file = origin.publish("file", MIB)?;
    assert_copies(cost_with_stall(&lab, &[&lab.hosts[0]; 3], &Transfer::under_run(), &file)?, &file, 1.3);
    Ok(())
}

#[test]
fn a_fetcher_whose_connection_has_hung_is_replaced_by_one_follower() -> Result<()> {
    let lab = thin_lab(2, 20)?;
    let origin = lab.origin()?;
    let _daemons = lab.site()?;
    let file = origin.publish("file", 2 * MIB)?;
    let fetcher = &lab.hosts[0];
    let wan = lab.wan_cost(|| {
        let mut transfers = begin_all(&[fetcher], &Transfer::under_run(), &file)?;
        let port = lab.dc.sh("ss -Htn state established sport = 80 | awk '{ print $4 }' | cut -d: -f2")?;
        transfers.extend(begin_all(&[fetcher, &lab.hosts[1]], &Transfer::under_run(), &file)?);
        block(&lab, &format!("tcp dport {port} drop"))?;
        // The first program waits for its own connection, as it would direct.
        Transfer::finish_all(transfers.split_off(1))
    })?;
    assert_copies(wan, &file, 1.3);
    Ok(())
}

#[test]
fn a_request_outlasts_a_stall_in_the_handshake_with_a_trusted_server() -> Result<()> {
    let lab = Lab::new(1)?;
    let origin = lab.secure_origin()?;
    let host = &lab.hosts[0];
    let _daemon = host.daemon(crate::https::LISTED)?;
    let curl = |path: &str| {
        let url = origin.publish(path, 1000)?.at("https://origin.test").url;
        anyhow::Ok(format!("nearwire run -- curl -sSf -o /dev/null -w '%header{{cache-status}}' {url}"))
    };
    host.sh(&curl("first")?)?;
    let stalled = curl("second")?;
    origin.nginx.0.signal(nix::sys::signal::Signal::SIGSTOP)?;
    let status = std::thread::scope(|scope| {
        let fetching = scope.spawn(|| host.sh(&stalled));
        // A first handshake is given 10 s.
        std::thread::sleep(std::time::Duration::from_secs(12));
        origin.nginx.0.signal(nix::sys::signal::Signal::SIGCONT)?;
        fetching.join().unwrap()
    })?;
    assert!(status.contains("stored"), "{status}");
    Ok(())
}
