//! The command line, as people and scripts use it.

mod signals;

use std::os::unix::process::ExitStatusExt;

use anyhow::Result;
use nearwire_lab::{Host, Lab, MIB, Transfer, eventually};
use nix::sys::signal::Signal;

use crate::script::{SERVER4, Server};

pub const AS_NOBODY: &str = "setpriv --reuid 65534 --regid 65534 --clear-groups";

/// The words that run a command under a seccomp filter which forbids `bpf()`.
pub fn without_bpf() -> String {
    format!("python3 {}/scenarios/without_bpf.py", env!("CARGO_MANIFEST_DIR"))
}

pub fn run_cgroups(host: &Host) -> Result<String> {
    host.sh("find /sys/fs/cgroup -mindepth 1 -type d")
}

#[test]
fn run_passes_on_streams_status_and_signals_and_leaves_nothing() -> Result<()> {
    let lab = Lab::new(1)?;
    let host = &lab.hosts[0];
    for is_standing in [false, true] {
        let _daemon = is_standing.then(|| host.daemon("")).transpose()?;
        let done = host.command("echo in | nearwire run -- sh -c 'cat; echo err >&2; exit 7'").output()?;
        assert_eq!((done.status.code(), &done.stdout[..], &done.stderr[..]), (Some(7), &b"in\n"[..], &b"err\n"[..]));
        assert_eq!(host.command("nearwire run no-such-program").output()?.status.code(), Some(127));
        assert_eq!(host.command("nearwire run /etc/hosts").output()?.status.code(), Some(126));
        let signals = "grep -E 'SigBlk|SigIgn' /proc/self/status";
        for under in ["env", "timeout 60 env --ignore-signal=CHLD"] {
            assert_eq!(host.sh(&format!("{under} nearwire run {signals}"))?, host.sh(&format!("{under} {signals}"))?);
        }

        let mut trapping =
            host.spawn("nearwire run -- bash -c 'trap \"exit 9\" USR1; echo; while :; do read -t 0.05; done'")?;
        let mut dying = host.spawn("nearwire run -- sh -c 'cat /proc/self/cgroup | grep ^0::; exec cat'")?;
        assert!(trapping.line()?.is_empty() && dying.line()?.starts_with("0::/nearwire-run-"));
        trapping.signal(Signal::SIGUSR1)?;
        assert_eq!(trapping.ended()?.code(), Some(9));
        dying.signal(Signal::SIGTERM)?;
        assert_eq!(dying.ended()?.signal(), Some(libc::SIGTERM));

        assert_eq!(run_cgroups(host)?, "");
        assert_eq!(host.sh("nearwire status").is_ok(), is_standing);
    }
    Ok(())
}

#[test]
fn commands_that_overlap_share_an_embedded_daemon_which_ends_with_the_last() -> Result<()> {
    let lab = Lab::new(1)?;
    let origin = lab.origin()?;
    let host = &lab.hosts[0];
    let file = origin.publish("file", 4 * MIB)?;
    Transfer::all_at_once([host; 6], &Transfer::under_run(), &file)?;
    assert_eq!(origin.answers(&file)?, [200]);

    let mut first = host.spawn("flock job.lock nearwire run -- sh -c 'echo; exec cat'")?;
    first.line()?;
    let mut killed = host.spawn("nearwire run -- sh -c 'echo; exec sleep 1000'")?;
    killed.line()?;
    assert!(first.wait()?.success());
    host.sh("nearwire status && flock --nonblock job.lock true")?;
    killed.kill()?;
    host.sh("nearwire run -- sh -c 'sleep 1000 >/dev/null 2>&1 &'")?;
    eventually("all is gone", || Ok(run_cgroups(host)?.is_empty() && host.sh("nearwire status").is_err()))
}

#[test]
fn a_command_runs_beside_long_calls_with_a_mistake_in_the_config_and_while_the_daemon_is_away() -> Result<()> {
    let lab = Lab::new(1)?;
    let host = &lab.hosts[0];
    let mut daemon = lab.hosts[0].daemon("")?;
    let cgroup = || host.sh(&format!("{AS_NOBODY} nearwire run cat /proc/self/cgroup 2>said"));
    // The server takes connections and never answers, so each preload keeps its call.
    let server = Server::on(&lab.dc, SERVER4)?;
    let preload = |number| {
        let process = host.spawn(&format!("{AS_NOBODY} nearwire preload http://{SERVER4}/{number} 2>/dev/null"))?;
        Ok((process, server.accept()?))
    };
    let preloads = (0..20).map(preload).collect::<Result<Vec<_>>>()?;
    assert!(cgroup()?.contains("nearwire-run-"));
    drop(preloads);

    host.configure("oops = 1")?;
    assert!(cgroup()?.contains("nearwire-run-") && host.sh("cat said")?.contains("unknown key `oops`"));
    assert!(daemon.status()?["version"].is_string() && host.sh("nearwire reload").is_err());

    host.configure("")?;
    daemon.kill()?;
    assert!(!cgroup()?.contains("nearwire-run-") && host.sh("cat said")?.contains("runs without it"));
    Ok(())
}

#[test]
fn on_a_terminal_run_ends_with_what_it_saved() -> Result<()> {
    let lab = Lab::new(2)?;
    let origin = lab.origin()?;
    let _daemons = lab.site()?;
    let file = origin.publish("file", 3 * MIB)?;
    lab.hosts[0].fetch(&file)?;
    let line = format!("script -qec 'nearwire run -- curl -s {0} {0} >/dev/null' /dev/null", file.url);
    assert_eq!(
        lab.hosts[1].sh(&line)?,
        "nearwire: saved 6.0 MiB of 6.0 MiB (100%): 3.0 MiB from this host, 3.0 MiB from peers, 0 B from the WAN"
    );
    let status = lab.hosts[1].sh("nearwire status | tr -s ' '")?;
    for line in [" from this host 3.0 MiB 50%", " from peers 3.0 MiB 50%", " from the WAN 0 B 0%", "\n h1 "] {
        assert!(status.contains(line), "{status}");
    }
    Ok(())
}

#[test]
fn what_is_wrong_is_said_with_its_mend_and_nothing_is_left() -> Result<()> {
    let lab = Lab::new(1)?;
    let host = &lab.hosts[0];
    host.sh(
        "nearwire keygen good.key; install -m 644 good.key open.key; head -c 40 good.key >cut.key; chmod 600 cut.key",
    )?;
    let keyed = |key: &str| format!("fleet.key_file = '{}'\n", host.path(key).display());
    for (config, under, mend) in [
        (String::new(), AS_NOBODY, "sudo"),
        (String::new(), "setpriv --bounding-set -net_raw", "CAP_NET_RAW"),
        (String::new(), &without_bpf(), "a seccomp filter forbids bpf()"),
        (String::new(), "unshare --map-root-user", "this is a user namespace"),
        (String::new(), "unshare --net", "ip link set lo up"),
        (
            String::new(),
            r#"unshare --mount sh -c 'umount -l /sys/fs/cgroup; mount -t tmpfs none /sys; exec "$@"' sh setpriv --bounding-set -sys_admin"#,
            "mount -t cgroup2",
        ),
        ("[store]\nmax_sise = 1".into(), "", "line 2: unknown key `max_sise`; did you mean `max_size`?"),
        ("state_dir = '/etc/hosts'".into(), "", "set another state_dir"),
        (keyed("no.key"), "", "nearwire keygen"),
        (keyed("open.key"), "", "chmod 600"),
        (keyed("cut.key"), "", "copy it again"),
        (keyed("good.key") + "fleet.listen = '192.0.2.1'", "", "set fleet.listen"),
    ] {
        host.configure(&config)?;
        let is_misconfigured = ["line 2", "keygen", "chmod", "again"].iter().any(|word| mend.contains(word));
        for (command, code) in [("daemon", if is_misconfigured { 78 } else { 1 }), ("run echo ran", 125)] {
            let done = host.command(&format!("timeout 60 {under} nearwire {command}")).output()?;
            let said = String::from_utf8(done.stderr)?;
            assert!(said.starts_with("nearwire: ") && said.contains(mend), "{command}: {said}");
            assert_eq!((done.status.code(), done.stdout.len(), run_cgroups(host)?.len()), (Some(code), 0, 0), "{said}");
        }
    }
    let refusal = |line: &str| host.sh(line).unwrap_err().to_string();
    assert!(refusal("nearwire keygen good.key").contains("never overwritten"));
    assert!(refusal("nearwire status").contains("no daemon is running"));
    let _daemon = host.daemon("")?;
    assert!(refusal("nearwire daemon").contains("already running"));
    Ok(())
}
