//! Users who are not root, the rules that bind them, and daemons side by side.

mod fetching;

use std::io::ErrorKind::ConnectionReset;

use anyhow::Result;
use nearwire_lab::{KIB, Lab, Transfer};

use crate::commands::{AS_NOBODY, run_cgroups};
use crate::differential::{Route, compare};
use crate::scopes::is_intercepted;
use crate::script::End;

#[test]
fn a_user_or_group_that_the_firewall_bars_stays_barred() -> Result<()> {
    let observed = compare(Route::ALL, |way| {
        let server = format!("{} daddr {}", way.pick("ip", "ip6"), way.address.ip());
        let rules = format!("{server} meta skuid 7 reject; {server} meta skgid 8 reject;");
        way.host.sh(&format!("nft 'table inet t {{ chain c {{ type filter hook output priority 0; {rules} }}; }}'"))?;
        let connects = |ids: &str| {
            Ok(way.host.lender(&format!("{} setpriv --clear-groups {ids}", way.under))?.connect(way.address).is_ok())
        };
        ["--reuid 7 --regid 0", "--euid 7 --regid 0", "--regid 8", "--reuid 9 --regid 9"]
            .into_iter()
            .map(connects)
            .collect::<Result<Vec<bool>>>()
    })?;
    assert_eq!(observed, [[false, false, false, true]; 2]);
    Ok(())
}

#[test]
fn a_barred_user_gets_nothing_from_the_cache_either() -> Result<()> {
    let lab = Lab::new(1)?;
    let origin = lab.origin()?;
    let daemon = lab.hosts[0].daemon("intercept.trust_recent = '1h'")?;
    let file = origin.publish("file", KIB)?;
    let as_nobody = format!("{AS_NOBODY} nearwire run --");
    daemon.host.sh(
        "nft 'table ip t { chain c { type filter hook output priority 0; oif eth0 meta skuid 65534 reject; }; }'",
    )?;
    daemon.host.fetch(&file)?;
    assert!(is_intercepted(&daemon, &as_nobody, &file).unwrap_err().to_string().contains("exit status: 7"));
    daemon.host.sh("nft flush ruleset")?;
    assert!(is_intercepted(&daemon, &as_nobody, &file)?);
    assert_eq!(origin.answers(&file)?, [200]);
    Ok(())
}

#[test]
fn a_user_can_enrol_only_their_own_process_and_cannot_read_the_store() -> Result<()> {
    let lab = Lab::new(1)?;
    let origin = lab.origin()?;
    let host = &lab.hosts[0];
    let daemon = host.daemon_by("umask 0; exec nearwire daemon")?;
    let file = origin.publish("secret-name", KIB)?;
    assert!(is_intercepted(&daemon, &format!("{AS_NOBODY} nearwire run --"), &file)?);
    assert_eq!(run_cgroups(host)?, "");

    let mut roots = host.spawn("nearwire run -- sh -c 'echo; exec cat'")?;
    roots.line()?;
    let as_nobody = |line: &str| host.sh(&format!("{AS_NOBODY} {line}"));
    let cgroup = run_cgroups(host)?;
    for call in [format!(r#"{{"enrol":{{"pid":{}}}}}"#, daemon.process.id()), r#""leave""#.into()] {
        assert!(
            as_nobody(&format!("nc -U /run/nearwire/control-1.sock <<<'{call}'"))?.starts_with(r#"{"failed""#),
            "{call}"
        );
    }
    assert_eq!(run_cgroups(host)?, cgroup);

    let flood = "import socket, time; s = [socket.socket(1) for _ in range(700)]; [c.connect(\"/run/nearwire/control-1.sock\") for c in s]; print(flush=True); time.sleep(600)";
    let mut flooding = host.spawn(&format!("{AS_NOBODY} python3 -c '{flood}'"))?;
    flooding.line()?;
    assert!(is_intercepted(&daemon, "nearwire run --", &file)?);
    drop(flooding);

    let status = as_nobody("nearwire status --json")?;
    assert!(!["secret-name", "origin.test", "198.51.100"].iter().any(|word| status.contains(word)), "{status}");
    assert!(as_nobody("ls /var/lib/nearwire/store").is_err());
    let open =
        "find /var/lib/nearwire /run/nearwire /sys/fs/cgroup/nearwire* -writable -not -type s 2>/dev/null || true";
    assert_eq!(as_nobody(open)?, "");
    Ok(())
}

#[test]
fn a_program_that_dials_the_listener_is_turned_away() -> Result<()> {
    let lab = Lab::new(1)?;
    let host = &lab.hosts[0];
    let daemon = lab.hosts[0].daemon("dashboard.listen = 'off'")?;
    let listeners = host.sh("ss -Hltn | awk '{ print $4 }'")?;
    let ports: Vec<&str> = listeners.lines().filter_map(|listener| listener.rsplit(':').next()).collect();
    // Even with the listener's own port among those to intercept.
    host.configure(&format!(
        "dashboard.listen = 'off'\nintercept.scope = 'host'\nintercept.http_ports = [{}]",
        ports.join(",")
    ))?;
    daemon.process.signal(nix::sys::signal::SIGHUP)?;
    nearwire_lab::eventually("it has reloaded", || Ok(daemon.status()?["scope"] == "host"))?;
    let programs = host.lender("")?;
    for listener in listeners.lines() {
        // The reset can come before `connect()` has returned.
        if let Ok(program) = programs.connect(listener.parse()?) {
            assert_eq!(program.rest(), (Vec::new(), Some(ConnectionReset)));
        }
    }
    assert_eq!((daemon.count("/connections/turned_away")?, daemon.count("/connections/intercepted")?), (2, 0));
    Ok(())
}

#[test]
fn of_two_daemons_on_one_machine_one_takes_each_connection() -> Result<()> {
    let lab = Lab::new(1)?;
    let origin = lab.origin()?;
    let host = &lab.hosts[0];
    let mut first = host.daemon("intercept.scope = 'host'")?;
    let file = origin.publish("private/file", 100 * KIB)?;
    host.write("second.toml", "state_dir = 'state2'\nruntime_dir = 'run2'\nintercept.scope = 'host'")?;
    let _second = host.spawn("nearwire daemon --config second.toml 2>/dev/null")?;
    let second = || -> Result<u64> {
        let status: serde_json::Value = serde_json::from_str(&host.sh("nearwire status --json --config second.toml")?)?;
        Ok(status["connections"]["intercepted"].as_u64().unwrap())
    };
    nearwire_lab::eventually("the second daemon answers", || Ok(second()? == 0))?;

    let fetch = |under: &str| host.transfer(&format!("{under} {}", Transfer::CURL), &file)?.finish();
    fetch("nearwire run --")?;
    fetch("nearwire run --config second.toml --")?;
    assert_eq!((first.count("/connections/intercepted")?, second()?), (1, 1));
    fetch("")?;
    let before = second()?;
    assert_eq!(first.count("/connections/intercepted")? + before, 3);
    first.kill()?;
    fetch("")?;
    assert_eq!((second()?, origin.answers(&file)?.len()), (before + 1, 4));
    Ok(())
}
