//! Whose connections are intercepted.

use anyhow::Result;
use nearwire_lab::{Daemon, Host, KIB, Lab, Published, Transfer, eventually};

use crate::commands::run_cgroups;

/// Whether a download, by curl after the words `under`, goes through the daemon.
pub fn is_intercepted(daemon: &Daemon, under: &str, file: &Published) -> Result<bool> {
    let before = daemon.count("/connections/intercepted")?;
    daemon.host.transfer(&format!("{under} {}", Transfer::CURL), file)?.finish()?;
    Ok(daemon.count("/connections/intercepted")? > before)
}

/// Attaches another program to the `connect4` hook of one of the host's cgroups, and returns its id.
pub fn hold_hook(host: &Host, cgroup: &str, mode: &str) -> Result<String> {
    host.sh(&format!("python3 {}/scenarios/hold_hook.py /sys/fs/cgroup/{cgroup} {mode}", env!("CARGO_MANIFEST_DIR")))
}

/// What a command says as it fails with `status`.
fn complaint(host: &Host, line: &str, status: i32) -> Result<String> {
    let done = host.command(&format!("timeout 60 {line}")).output()?;
    let said = String::from_utf8(done.stderr)?;
    assert_eq!(done.status.code(), Some(status), "{line}: {said}");
    Ok(said)
}

pub fn in_cgroup(name: &str) -> String {
    format!(r#"sh -c 'echo $$ >/sys/fs/cgroup/{name}/cgroup.procs && exec "$@"' sh"#)
}

#[test]
fn each_scope_takes_its_own_and_commands_under_run() -> Result<()> {
    let lab = Lab::new(2)?;
    let origin = lab.origin()?;
    let host = &lab.hosts[0];
    let file = origin.publish("file", KIB)?;
    host.sh("mkdir -p /sys/fs/cgroup/{ci/job,other}")?;
    for (scope, expected) in [("'run'", [false, false]), ("['/ci']", [true, false]), ("'host'", [true, true])] {
        let daemon = host.daemon(&format!("intercept.scope = {scope}"))?;
        for (cgroup, expected) in ["ci/job", "other"].into_iter().zip(expected) {
            assert_eq!(is_intercepted(&daemon, &in_cgroup(cgroup), &file)?, expected, "{scope}, {cgroup}");
        }
        assert!(is_intercepted(&daemon, "nearwire run -- nearwire run --", &file)?, "{scope}");
        let before = daemon.count("/connections/intercepted")?;
        lab.hosts[1].transfer(Transfer::CURL, &file)?.finish()?;
        assert_eq!(daemon.count("/connections/intercepted")?, before, "another host was intercepted");
    }
    Ok(())
}

#[test]
fn a_listed_cgroup_is_followed_as_it_comes_and_goes() -> Result<()> {
    let lab = Lab::new(1)?;
    let origin = lab.origin()?;
    let daemon = lab.hosts[0].daemon("intercept.scope = ['/ci']")?;
    let file = origin.publish("file", KIB)?;
    assert!(daemon.host.sh("nearwire status")?.contains("/ci of intercept.scope does not exist"));
    for _ in 0..2 {
        daemon.host.sh("mkdir /sys/fs/cgroup/ci")?;
        eventually("the cgroup is intercepted", || is_intercepted(&daemon, &in_cgroup("ci"), &file))?;
        daemon.host.sh("rmdir /sys/fs/cgroup/ci")?;
    }
    Ok(())
}

#[test]
fn other_ports_bypassed_ranges_and_the_own_subnet_are_left_alone() -> Result<()> {
    let lab = Lab::new(2)?;
    let origin = lab.origin()?;
    let daemon = lab.hosts[0].daemon("intercept.bypass = ['2001:db8::7']")?;
    let file = origin.publish("file", KIB)?;
    let relay = "server { listen 80; location / { proxy_pass http://198.51.100.7; } }";
    let _near = lab.hosts[1].nginx(relay, 80)?;
    let _far = lab.router.nginx(&relay.replace("80;", "81;"), 81)?;
    for (server, expected) in [
        ("origin.test", true),
        ("[::ffff:198.51.100.7]", true),
        ("[2001:db8::8]", true),
        ("origin6.test", false),
        ("h2", false),
        ("198.51.100.1:81", false),
    ] {
        let file = Published { url: format!("http://{server}/file"), ..file.clone() };
        assert_eq!(is_intercepted(&daemon, "nearwire run --", &file)?, expected, "{server}");
    }
    Ok(())
}

#[test]
fn with_the_daemon_killed_new_connections_go_direct() -> Result<()> {
    let lab = Lab::new(1)?;
    let origin = lab.origin()?;
    let mut daemon = lab.hosts[0].daemon("intercept.scope = 'host'")?;
    let file = origin.publish("file", KIB)?;
    assert!(is_intercepted(&daemon, "", &file)? && is_intercepted(&daemon, "", &file)?);
    daemon.kill()?;
    daemon.host.transfer(Transfer::CURL, &file)?.finish()?;
    assert_eq!(origin.answers(&file)?, [200, 200]);
    Ok(())
}

#[test]
fn cgroup2_is_found_even_when_none_is_mounted() -> Result<()> {
    let lab = Lab::new(1)?;
    let origin = lab.origin()?;
    lab.hosts[0].sh("umount /sys/fs/cgroup && mount -t tmpfs none /sys")?;
    assert!(is_intercepted(&lab.hosts[0].daemon("")?, "nearwire run --", &origin.publish("file", KIB)?)?);
    Ok(())
}

#[test]
fn a_program_that_has_a_hook_to_itself_is_named_and_never_overridden() -> Result<()> {
    for mode in ["exclusive", "override"] {
        let lab = Lab::new(1)?;
        let host = &lab.hosts[0];
        host.sh("mkdir -p /sys/fs/cgroup/pods/job")?;
        let cgroups = run_cgroups(host)?;
        let program = hold_hook(host, "pods", mode)?;
        let cause = format!("program {program} has the hook cgroup_inet4_connect of the cgroup /pods to itself");
        for scope in ["/pods", "/pods/job"] {
            host.configure(&format!("intercept.scope = ['{scope}']"))?;
            let said = complaint(host, "nearwire daemon", 1)?;
            assert!(said.contains(&cause), "{mode}, {scope}: {said}");
        }
        let said = complaint(host, &format!("{} nearwire run true", in_cgroup("pods/job")), 125)?;
        assert!(said.contains(&cause), "{mode}: {said}");
        assert_eq!(run_cgroups(host)?, cgroups);
    }
    Ok(())
}

#[test]
fn a_program_that_has_a_hook_to_itself_is_noticed_above_the_cgroup_namespace() -> Result<()> {
    for mode in ["exclusive", "override"] {
        let lab = Lab::new(1)?;
        let host = &lab.hosts[0];
        host.sh("mkdir -p /sys/fs/cgroup/pods/job")?;
        let program = hold_hook(host, "pods", mode)?;
        host.configure("intercept.scope = 'host'")?;
        let said = complaint(host, &format!("{} unshare --cgroup nearwire daemon", in_cgroup("pods/job")), 1)?;
        let cause = format!("program {program} has the hook cgroup_inet4_connect of a cgroup above");
        assert!(said.contains(&cause), "{mode}: {said}");
    }
    Ok(())
}

#[test]
fn a_hook_is_shared_with_a_program_that_allows_it() -> Result<()> {
    let lab = Lab::new(1)?;
    let host = &lab.hosts[0];
    let origin = lab.origin()?;
    host.sh("mkdir -p /sys/fs/cgroup/pods/job")?;
    hold_hook(host, "pods", "multi")?;
    let daemon = host.daemon("intercept.scope = ['/pods']")?;
    assert!(is_intercepted(&daemon, &in_cgroup("pods/job"), &origin.publish("file", KIB)?)?);
    Ok(())
}

#[test]
fn a_hook_that_is_full_is_named() -> Result<()> {
    const MAX_PROGRAMS: usize = 64;
    let lab = Lab::new(1)?;
    let host = &lab.hosts[0];
    host.sh("mkdir /sys/fs/cgroup/pods")?;
    for _ in 0..MAX_PROGRAMS {
        hold_hook(host, "pods", "multi")?;
    }
    host.configure("intercept.scope = ['/pods']")?;
    let said = complaint(host, "nearwire daemon", 1)?;
    assert!(said.contains("the hook cgroup_inet4_connect has as many programs as the kernel allows"), "{said}");
    Ok(())
}

#[test]
fn a_kernel_with_a_low_version_is_tried_and_still_attached_to_by_links() -> Result<()> {
    let lab = Lab::new(1)?;
    let host = &lab.hosts[0];
    let origin = lab.origin()?;
    let file = origin.publish("file", KIB)?;
    host.configure("intercept.scope = 'host'")?;
    let daemon = host.daemon_by("exec setarch --uname-2.6 nearwire daemon")?;
    assert!(is_intercepted(&daemon, "", &file)?);
    // Only a link ends with its process.
    let links = daemon.descriptors()?.into_iter().filter(|(_, target)| target.replace('-', "_").ends_with("bpf_link"));
    assert_eq!(links.count(), 9);
    Ok(())
}
