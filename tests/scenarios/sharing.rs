//! How much a host gives its peers, and how a site forms under an orchestrator.

use std::time::Instant;

use anyhow::Result;
use nearwire_lab::{Daemon, Lab, MIB, Transfer, eventually};

#[test]
fn a_host_that_does_not_share_takes_from_its_peers_and_gives_nothing() -> Result<()> {
    let lab = Lab::new(3)?;
    let origin = lab.origin()?;
    let daemons = lab.site()?;
    let taker = &lab.hosts[0];
    let [earlier, theirs, ours, later] =
        ["earlier", "theirs", "ours", "later"].map(|name| origin.publish(name, 4 * MIB).unwrap());
    taker.fetch(&earlier)?;
    taker.configure(&format!("{}fleet.share = false", Daemon::KEYED))?;
    taker.sh("nearwire reload")?;
    lab.hosts[1].fetch(&theirs)?;
    taker.fetch(&theirs)?;
    assert!(taker.sh(&format!("nearwire run -- curl -sD- -o /dev/null {}", ours.url))?.contains("stored; share=off"));
    for file in [&earlier, &ours] {
        lab.hosts[1..].iter().try_for_each(|host| host.fetch(file))?;
    }
    assert_eq!([&earlier, &theirs, &ours].map(|file| origin.answers(file).unwrap().len()), [2, 1, 2]);
    taker.fetch(&later)?;
    assert_eq!((daemons[0].count("/served_bytes")?, daemons[0].count("/bytes/peers")?), (0, 4 * MIB));
    assert!(!lab.hosts[1].sh("curl -s localhost:7422/api/search")?.contains("later"));

    taker.configure(Daemon::KEYED)?;
    taker.sh("nearwire reload")?;
    let from_the_site =
        format!("nearwire run -- curl -sD- -o /dev/null -r 0-0 -H 'Cache-Control: only-if-cached' {}", later.url);
    eventually("it shares what it got meanwhile", || Ok(lab.hosts[1].sh(&from_the_site)?.contains("detail=peer")))
}

#[test]
fn the_upload_limit_caps_what_all_peers_together_are_sent() -> Result<()> {
    let lab = Lab::new(3)?;
    let origin = lab.origin()?;
    let daemons = lab.site_with("fleet.upload_limit = '4 MiB/s'\nfleet.prefer = 'bytes'")?;
    let files = [origin.publish("one", 8 * MIB)?, origin.publish("two", 8 * MIB)?];
    files.iter().try_for_each(|file| lab.hosts[0].fetch(file))?;
    let sent = || anyhow::Ok(lab.hosts[0].sh("cat /sys/class/net/eth0/statistics/tx_bytes")?.parse::<u64>()?);
    let began = Instant::now();
    let before = sent()?;
    Transfer::finish_all([lab.hosts[1].begin(&files[0])?, lab.hosts[2].begin(&files[1])?])?;
    // A slow machine only makes this easier to meet.
    assert!((sent()? - before - MIB) as f64 <= began.elapsed().as_secs_f64() * (4 * MIB) as f64 * 1.05);
    assert!(daemons[0].count("/served_bytes")? >= 16 * MIB && origin.answers(&files[0])? == [200]);
    Ok(())
}

#[test]
fn one_name_with_many_addresses_forms_a_site_of_daemons_with_only_the_documented_capabilities() -> Result<()> {
    let lab = Lab::new(3)?;
    let origin = lab.origin()?;
    lab.share_key()?;
    let start = |host: &nearwire_lab::Host| {
        host.sh("nft 'table inet t { chain c { type filter hook input priority 0; udp dport 5353 drop; }; }'
            printf '10.1.0.%s nearwire.svc\n' 10 11 12 13 >>/etc/hosts; echo 'multi on' >/etc/host.conf")?;
        host.configure(&format!(
            "{}fleet.peers = ['Nearwire.svc']\nintercept.scope = 'host'\nintercept.containers = true",
            Daemon::KEYED
        ))?;
        host.daemon_by(
            "exec setpriv --bounding-set -all,+bpf,+perfmon,+net_admin,+net_raw,+setuid,+setgid nearwire daemon",
        )
    };
    let daemons = lab.hosts.iter().map(start).collect::<Result<Vec<Daemon>>>()?;
    eventually("the site has formed", || Ok(daemons.iter().flat_map(Daemon::peers).flatten().count() == 6))?;
    let file = origin.publish("file", MIB)?;
    lab.hosts.iter().try_for_each(|host| host.transfer(Transfer::CURL, &file)?.finish())?;
    assert_eq!(origin.answers(&file)?, [200]);
    let warnings = daemons[0].status()?["warnings"].clone();
    assert!(warnings[0].as_str().unwrap().contains("CAP_SYS_ADMIN") && warnings[1].is_null(), "{warnings}");
    Ok(())
}
