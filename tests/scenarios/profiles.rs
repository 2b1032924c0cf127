//! `run --profile`: what one run teaches the next, on any host of the site.

use anyhow::Result;
use nearwire_lab::{KIB, Lab, MIB, eventually};

use crate::commands::AS_NOBODY;
use crate::https::LISTED;

#[test]
fn the_next_run_of_the_same_user_on_another_host_fetches_ahead_and_unused_entries_fade() -> Result<()> {
    let lab = Lab::new(2)?;
    let (origin, daemons) = (lab.secure_origin()?, lab.site_with(LISTED)?);
    ["1", "2", "3", "basic/4", "private/5", "6"]
        .iter()
        .try_for_each(|name| origin.publish(name, 10 * KIB).map(drop))?;
    let urls = "origin.test/1 https://origin.test/2 origin.test/3 origin.test/private/5 'origin.test/6?key=sesame'";
    let job = format!("curl -sSf {urls} -: -sSf -u alice:alices-password origin.test/basic/4 >/dev/null");
    lab.hosts[0].sh(&format!("nearwire run --profile build -- {job}"))?;
    let (other, fetched) = (&lab.hosts[1], || daemons[1].count("/prefetch/profiles/fetched_objects"));
    let evict = || other.sh("nearwire cache rm --site '*'");
    evict()?;

    other.sh(&format!(
        "{AS_NOBODY} nearwire run --profile build -- sleep 0.5; nearwire run --profile other -- sleep 0.5"
    ))?;
    assert_eq!(fetched()?, 0);
    for (run, expected) in [3, 6, 9, 10].into_iter().enumerate() {
        let before = origin.requests()?.len();
        let mut job = other.spawn(
            "nearwire run --profile build -- sh -c 'read go; curl -sSf https://origin.test/2 | cmp - ../dc/www/2'",
        )?;
        eventually("it has fetched ahead", || Ok(fetched()? == expected))?;
        std::io::Write::write_all(job.stdin.as_mut().unwrap(), b"\n")?;
        assert!(job.ended()?.success());
        let mut asked = origin.requests()?.split_off(before);
        asked.sort();
        assert_eq!(
            asked,
            if run < 3 { &["/1", "/2", "/3"][..] } else { &["/2"] }
                .iter()
                .map(|target| (target.to_string(), true))
                .collect::<Vec<_>>()
        );
        evict()?;
    }
    assert_eq!(daemons[1].count("/prefetch/profiles/used_bytes")?, 40 * KIB);
    Ok(())
}

#[test]
fn what_is_outstanding_ends_with_the_run_and_a_barred_user_s_profile_fetches_nothing() -> Result<()> {
    let lab = Lab::new(1)?;
    let (origin, host) = (lab.origin()?, &lab.hosts[0]);
    let (daemon, file) = (host.daemon("")?, origin.publish("file", 32 * MIB)?);
    let run = format!("{AS_NOBODY} nearwire run --profile p --");
    host.transfer(&format!("{run} curl -sSf"), &file)?.finish()?;
    host.sh("nearwire cache rm '*'")?;
    lab.cap(&lab.dc, "1mbit")?;
    let mut job = host.spawn(&format!("{run} cat"))?;
    eventually("it has begun", || Ok(daemon.count("/prefetch/profiles/fetched_bytes")? > 0))?;
    drop(job.stdin.take());
    assert!(job.ended()?.success());
    eventually("it has hung up", || Ok(lab.dc.sh("ss -Htn state established sport = 80")?.is_empty()))?;

    host.sh("nearwire cache rm '*' || true; nft 'table ip t { chain c { type filter hook output priority 0; oif eth0 meta skuid 65534 counter reject; }; }'")?;
    let _job = host.spawn(&format!("{run} cat"))?;
    eventually("it has been stopped", || Ok(!host.sh("nft list ruleset")?.contains("packets 0")))?;
    assert_eq!(origin.answers(&file)?.len(), 2);
    Ok(())
}
