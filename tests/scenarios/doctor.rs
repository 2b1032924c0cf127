//! `nearwire doctor`, on hosts that are well and on hosts with one fault each.

use anyhow::Result;
use nearwire_lab::{Daemon, Host, Lab, Shape, eventually};
use serde_json::Value;

use crate::commands::{AS_NOBODY, run_cgroups, without_bpf};
use crate::dedup::SERVERS;
use crate::scopes::{hold_hook, in_cgroup};

/// The findings, each as `verdict check: found; mend`. It checks the exit status.
fn examine(host: &Host, under: &str) -> Result<Vec<String>> {
    let done = host.command(&format!("{under} nearwire doctor --json")).output()?;
    let line = |finding: &Value| {
        let [verdict, check, found, mend] =
            ["verdict", "check", "found", "mend"].map(|key| finding[key].as_str().unwrap_or(""));
        assert_eq!(mend.is_empty(), matches!(verdict, "ok" | "skipped"), "{finding}");
        format!("{verdict} {check}: {found}; {mend}")
    };
    let findings: Vec<String> = serde_json::from_slice::<Vec<Value>>(&done.stdout)?.iter().map(line).collect();
    assert_eq!(done.status.success(), !findings.iter().any(|finding| finding.starts_with("failed")));
    Ok(findings)
}

fn assert_finds(findings: &[String], start: &str, part: &str) {
    assert!(
        findings.iter().any(|finding| finding.starts_with(start) && finding.contains(part)),
        "{start}, {part}: {findings:#?}"
    );
}

#[test]
fn it_proves_interception_sends_no_packet_and_leaves_nothing() -> Result<()> {
    let lab = Lab::new(1)?;
    let host = &lab.hosts[0];
    host.sh(
        "nft 'table inet t { chain c { type filter hook output priority 0; meta l4proto tcp counter; }; }'; mkdir tmp",
    )?;
    for config in [None, Some("intercept.scope = 'host'\nintercept.containers = true")] {
        let _daemon = config.map(|config| host.daemon(config)).transpose()?;
        let findings = examine(host, "TMPDIR=$PWD/tmp")?;
        for check in ["kernel", "cgroup2", "privileges", "config", "key", "interception"].iter() {
            assert_finds(&findings, &format!("ok {check}"), "");
        }
        assert_finds(&findings, if config.is_some() { "ok daemon" } else { "warning daemon" }, "");
        assert_eq!((run_cgroups(host)?, host.sh("ls -A tmp")?), (String::new(), String::new()));
        assert_eq!(host.sh("ls /var/lib/nearwire")?.is_empty(), config.is_none());
    }
    assert!(
        host.sh("nft list table inet t")?.contains("packets 0 ") && host.sh("nearwire doctor")?.contains("0 failures")
    );
    Ok(())
}

#[test]
fn each_fault_of_a_host_is_found_and_its_mend_named() -> Result<()> {
    let lab = Lab::new(1)?;
    let host = &lab.hosts[0];
    host.sh("cd /etc/nearwire; nearwire keygen good.key; install -m 644 good.key open.key; mkdir -p /run/{full,fixed,roomy,newer/store,systemd/system}
        mount -t tmpfs -o size=1g none /run/roomy
        mount -t tmpfs -o size=1m none /run/full; mount -t tmpfs -o ro none /run/fixed; echo 2 >/run/newer/store/format")?;
    let no_cgroups = r#"unshare --mount sh -c 'umount -l /sys/fs/cgroup; mount -t tmpfs none /sys; exec "$@"' sh setpriv --bounding-set -sys_admin"#;
    for (config, under, start, mend) in [
        ("", "setarch --uname-2.6", "ok kernel", "Linux 2.6."),
        ("", "unshare --map-root-user", "failed kernel", "run Nearwire on the host"),
        ("", AS_NOBODY, "skipped kernel", "without the privileges"),
        ("", no_cgroups, "failed cgroup2", "mount -t cgroup2"),
        ("", AS_NOBODY, "failed privileges", "sudo"),
        ("", "setpriv --bounding-set -net_raw", "failed privileges", "CAP_NET_RAW"),
        ("", &without_bpf(), "failed kernel", "seccomp profile"),
        ("\n[fleet]\nsiet = 'a'", "", "failed config", "line 3: unknown key `siet`; did you mean `site`?"),
        ("agent.serves = ['192.0.2.1']", "", "warning config", "fleet.key_file"),
        ("fleet.key_file = 'open.key'", "", "failed key", "chmod 600 /etc/nearwire/open.key"),
        ("fleet.key_file = 'no.key'", "", "failed key", "nearwire keygen"),
        ("state_dir = '/run/full/a'", "", "failed disk", "free some space"),
        ("state_dir = '/run/fixed'", "", "failed disk", "Read-only"),
        ("state_dir = '/run/newer'", "", "failed disk", "upgrade"),
        ("state_dir = '/run/roomy'\nstore.max_size = '100 MiB'", "", "warning disk", "ends with each boot"),
        ("state_dir = '/usr/nearwire'", "", "warning disk", "ReadWritePaths=/usr/nearwire"),
        ("store.max_size = '900 TiB'", "", "warning disk", "lower store.max_size"),
        ("https.hosts = ['a.test']\nintercept.scope = 'host'", "", "warning https", "nearwire trust install"),
        ("https.hosts = ['a.test']\nhttps.extra_roots = ['good.key']", "", "failed https", "PEM"),
    ] {
        host.configure(config)?;
        assert_finds(&examine(host, under)?, start, mend);
    }
    Ok(())
}

#[test]
fn a_program_that_has_a_hook_to_itself_is_found_above_the_scope_and_above_the_caller() -> Result<()> {
    let lab = Lab::new(1)?;
    let host = &lab.hosts[0];
    host.sh("mkdir -p /sys/fs/cgroup/{pods/job,free}")?;
    let program = hold_hook(host, "pods", "exclusive")?;
    host.configure("intercept.scope = ['/pods/job', '/free', '/later']")?;
    let findings = examine(host, &in_cgroup("pods/job"))?;
    let cause = format!("program {program} has the hook cgroup_inet4_connect of the cgroup /pods to itself");
    assert_finds(&findings, "ok kernel", "");
    assert_finds(&findings, "failed scope", &cause);
    assert_finds(&findings, "ok scope", "/free");
    assert_finds(&findings, "skipped scope", "/later");
    assert_finds(&findings, "failed interception", &cause);
    Ok(())
}

#[test]
fn it_reaches_peers_agents_and_coordinators_and_says_what_is_wrong_with_each() -> Result<()> {
    let lab = Lab::shaped(Shape { hosts: 4, branch: 1, agents: 2, ..Shape::PLAIN })?;
    let host = &lab.hosts[0];
    lab.share_key()?;
    lab.hosts[2].sh("rm /etc/nearwire/fleet.key; nearwire keygen /etc/nearwire/fleet.key")?;
    let elsewhere = format!("{}fleet.site = 'branch'", Daemon::KEYED);
    let others = [
        lab.hosts[1].daemon(Daemon::KEYED)?,
        lab.hosts[2].daemon(Daemon::KEYED)?,
        lab.branch[0].daemon(&elsewhere)?,
        lab.agents[0].agent(&[SERVERS])?,
    ];
    lab.agents[1].configure(Daemon::KEYED)?;
    let _coordinator = lab.agents[1].spawn("nearwire coordinator 2>/dev/null")?;
    lab.agents[1].wait_for_port(7421)?;

    host.configure(&format!(
        "{}fleet.peers = ['h2', 'h3', 'h4', 'b1', 'a1', 'nowhere']\nfleet.coordinators = ['a2', 'a1', 'a1:7420']",
        Daemon::KEYED
    ))?;
    let findings = examine(host, "")?;
    for (start, part) in [
        ("ok peers", "h2 at 10.1.0.12:7420 answers in"),
        ("failed peers: h3", "copy the same fleet key"),
        ("failed peers: h4", "let TCP port 7420 through"),
        ("failed peers: b1", "the same fleet.site"),
        ("failed peers: nowhere", "DNS"),
        ("ok agents: a1", SERVERS),
        ("ok coordinators: a2", "answers"),
        ("failed coordinators: a1 at 198.51.100.101:7421", "start nearwire-coordinator"),
        ("failed coordinators: a1 at 198.51.100.101:7420", "list daemons in fleet.peers"),
        ("ok clock", "0 s from the fleet's"),
    ] {
        assert_finds(&findings, start, part);
    }
    assert!(others[0].peers()?.is_empty(), "the doctor has joined the site");

    let daemon = host.daemon(Daemon::KEYED)?;
    eventually("mDNS has shown it its peer", || Ok(daemon.peers()? == ["h2"]))?;
    assert_finds(&examine(host, "")?, "ok peers", "h2 at");
    assert_finds(&examine(&lab.hosts[2], "")?, "warning peers", "UDP port 5353");
    Ok(())
}
