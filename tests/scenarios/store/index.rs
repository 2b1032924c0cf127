//! Faults around a healthy index, none of which may cost the store.

use anyhow::Result;
use nearwire_lab::{Host, KIB, Lab, Origin, Published, eventually};

const INDEX: &str = "/var/lib/nearwire/store/index.redb";

/// A host whose store has one file, and whose daemon has ended.
fn rig() -> Result<(Lab, Origin, Published)> {
    let lab = Lab::new(1)?;
    let origin = lab.origin()?;
    let file = origin.publish("file", 100 * KIB)?;
    lab.hosts[0].fetch(&file)?;
    Ok((lab, origin, file))
}

fn is_set_aside(host: &Host) -> bool {
    host.path(&format!("{INDEX}.damaged")).exists()
}

fn assert_kept(host: &Host, origin: &Origin, file: &Published) -> Result<()> {
    assert!(!is_set_aside(host));
    host.fetch(file)?;
    assert_eq!(origin.answers(file)?, [200]);
    Ok(())
}

/// What a daemon says that is not to start, and then its exit status.
fn refusal(host: &Host, under: &str) -> Result<String> {
    host.sh(&format!("{under} timeout 10 nearwire daemon 2>&1 || echo status $?"))
}

/// The words that make system calls on the index fail, in strace's terms.
fn failing(injection: &str) -> String {
    format!("strace -D -f -o strace.log -P {INDEX} -e inject={injection}")
}

#[test]
fn a_daemon_that_finds_the_index_locked_says_so_and_leaves_it() -> Result<()> {
    let (lab, origin, file) = rig()?;
    let host = &lab.hosts[0];
    let lock = format!("import fcntl, sys; f = open(\"{INDEX}\", \"r+\"); fcntl.flock(f, 2); fcntl.lockf(f, 2)");
    let mut holder = host.spawn(&format!("python3 -c '{lock}; print(flush=True); sys.stdin.read()'"))?;
    holder.line()?;
    let said = refusal(host, "")?;
    assert!(said.contains("is locked by another process"), "{said}");
    assert!(said.ends_with("status 75"), "{said}");
    let ran = host.sh("nearwire run echo ran 2>&1")?;
    assert!(ran.ends_with("so the command runs without it\nran"), "{ran}");
    drop(holder);
    assert_kept(host, &origin, &file)
}

#[test]
fn an_index_in_a_newer_file_format_is_refused_untouched() -> Result<()> {
    let (lab, origin, file) = rig()?;
    let host = &lab.hosts[0];
    let set_version = |version: u8| {
        host.sh(&format!("for at in 64 192; do printf '\\{version}' | dd of={INDEX} bs=1 seek=$at conv=notrunc; done"))
    };
    set_version(4)?;
    let before = host.sh(&format!("sha256sum {INDEX}"))?;
    let said = refusal(host, "")?;
    assert!(said.contains("needs a newer Nearwire"), "{said}");
    assert_eq!(host.sh(&format!("sha256sum {INDEX}"))?, before);
    set_version(3)?;
    assert_kept(host, &origin, &file)
}

#[test]
fn no_failing_system_call_at_the_start_sets_the_index_aside() -> Result<()> {
    let (lab, origin, file) = rig()?;
    let host = &lab.hosts[0];
    let whole = ["EACCES", "EMFILE", "ENOMEM", "EROFS"].map(|error| format!("openat:error={error}"));
    let others = ["fcntl,flock:error=ENOLCK", "pwrite64:error=ENOSPC", "fdatasync:error=EIO"].map(str::to_owned);
    let reads = (1..=8).map(|number| format!("pread64:error=EIO:when={number}"));
    for injection in whole.into_iter().chain(others).chain(reads) {
        let said = refusal(host, &failing(&injection))?;
        assert!(said.ends_with("status 1"), "{injection}: {said}");
        assert!(!is_set_aside(host), "{injection}");
    }
    assert_kept(host, &origin, &file)
}

#[test]
fn a_disk_that_fails_later_stops_caching_for_that_time_and_costs_nothing_that_was_stored() -> Result<()> {
    let (lab, origin, file) = rig()?;
    let host = &lab.hosts[0];
    let mut daemon = host.daemon("")?;
    for (number, injection) in ["pwrite64,pread64:error=EIO", "fdatasync:error=ENOSPC"].iter().enumerate() {
        let pid = daemon.process.id();
        let mut tracer =
            host.spawn(&format!("strace -f -p {pid} -o strace.log -P {INDEX} -e inject={injection} 2>&1"))?;
        assert!(tracer.line()?.contains("attached"));
        host.fetch(&origin.publish(&format!("new{number}"), KIB)?)?;
        eventually("the failure is noticed", || Ok(!daemon.status()?["store"]["failure"].is_null()))?;
        drop(tracer);
        eventually("caching is on again", || Ok(daemon.status()?["store"]["failure"].is_null()))?;
    }
    daemon.stop()?;
    assert_kept(host, &origin, &file)
}
