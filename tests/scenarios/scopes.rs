//! Whose connections are intercepted.

use anyhow::Result;
use nearwire_lab::{Daemon, KIB, Lab, Published, Transfer, eventually};

/// Whether a download, by curl after the words `under`, goes through the daemon.
pub fn is_intercepted(daemon: &Daemon, under: &str, file: &Published) -> Result<bool> {
    let before = daemon.count("/connections/intercepted")?;
    daemon.host.transfer(&format!("{under} {}", Transfer::CURL), file)?.finish()?;
    Ok(daemon.count("/connections/intercepted")? > before)
}

fn in_cgroup(name: &str) -> String {
    format!(r#"sh -c 'echo $$ >/sys/fs/cgroup/{name}/cgroup.procs && exec "$@"' sh"#)
}

#[test]
fn each_scope_takes_its_own_and_commands_under_run() -> Result<()> {
    let lab = Lab::new(2)?;
    let (origin, host) = (lab.origin()?, &lab.hosts[0]);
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
    let (origin, daemon) = (lab.origin()?, lab.hosts[0].daemon("intercept.scope = ['/ci']")?);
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
    let (origin, daemon) = (lab.origin()?, lab.hosts[0].daemon("intercept.bypass = ['2001:db8::7']")?);
    let file = origin.publish("file", KIB)?;
    let relay = "server { listen 80; location / { proxy_pass http://198.51.100.7; } }";
    let (_near, _far) = (lab.hosts[1].nginx(relay, 80)?, lab.router.nginx(&relay.replace("80;", "81;"), 81)?);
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
    let (origin, mut daemon) = (lab.origin()?, lab.hosts[0].daemon("intercept.scope = 'host'")?);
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
