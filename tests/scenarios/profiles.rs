//! `run --profile`: what one run teaches the next, on any host of the site.

use anyhow::Result;
use nearwire_lab::{KIB, Lab, Lender, MIB, eventually};

use crate::commands::AS_NOBODY;
use crate::https::LISTED;
use crate::script::{End, SERVER4, Server};

#[test]
fn the_next_run_of_the_same_user_on_another_host_fetches_ahead_and_unused_entries_fade() -> Result<()> {
    let lab = Lab::new(2)?;
    let origin = lab.secure_origin()?;
    let daemons = lab.site_with(LISTED)?;
    ["1", "2", "3", "basic/4", "private/5", "6"]
        .iter()
        .try_for_each(|name| origin.publish(name, 10 * KIB).map(drop))?;
    let urls = "origin.test/1 https://origin.test/2 origin.test/3 origin.test/private/5 'origin.test/6?key=sesame'";
    let job = format!("curl -sSf {urls} -: -sSf -u alice:alices-password origin.test/basic/4 >/dev/null");
    lab.hosts[0].sh(&format!("nearwire run --profile build -- {job}"))?;
    let other = &lab.hosts[1];
    let fetched = || daemons[1].count("/prefetch/profiles/fetched_objects");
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
    let origin = lab.origin()?;
    let host = &lab.hosts[0];
    let daemon = host.daemon("")?;
    let file = origin.publish("file", 32 * MIB)?;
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

#[test]
fn a_program_that_changes_something_is_not_given_what_was_fetched_ahead_of_that() -> Result<()> {
    let lab = Lab::new(1)?;
    let host = &lab.hosts[0];
    let _daemon = lab.hosts[0].daemon("intercept.trust_recent = 0")?;
    let server = Server::on(&lab.dc, SERVER4)?;
    let answer = |to: &std::net::TcpStream, body: &str| {
        to.say(&format!("HTTP/1.1 200 OK|Cache-Control: max-age=600|Content-Length: 3||{body}"))
    };
    let ask = |programs: &Lender, head: &str| {
        let program = programs.connect(server.address)?;
        program.say(&format!("{head} HTTP/1.1|Host: a||"))?;
        let asked = server.accept()?;
        asked.head().map(|_| (program, asked)).map_err(anyhow::Error::from)
    };
    let mut job = host.spawn(&format!("nearwire run --profile p -- curl -sSf -H Host:a http://{SERVER4}/latest"))?;
    let asked = server.accept()?;
    asked.head().and_then(|_| answer(&asked, "one"))?;
    assert!(job.ended()?.success());
    host.sh("nearwire cache rm '*'")?;

    // The prefetch is sent before the change, and answered after it.
    let programs = host.lender("nearwire run --profile p --")?;
    let ahead = server.accept()?;
    assert!(ahead.head()?.contains("prefetch"));
    std::thread::sleep(std::time::Duration::from_millis(5));
    let (program, posted) = ask(&programs, "POST /publish")?;
    posted.say("HTTP/1.1 204 Done||")?;
    program.head()?;
    answer(&ahead, "old")?;
    let (program, asked) = ask(&programs, "GET /latest")?;
    answer(&asked, "new")?;
    program.head()?;
    program.hear("new")
}
