//! The units, under a real systemd.
//!
//! It runs as a user manager for root, which leaves the machine's settings alone, and knows only our units.

mod features;

use anyhow::Result;
use nearwire_lab::{Daemon, Host, Lab, MIB, Process, Transfer, eventually};

use crate::commands::AS_NOBODY;
use crate::handover::{LARGE, begin_and_pause};
use crate::installing::{INSTALL, prepare};

/// Starts systemd, so that `systemctl` works. `units` is the folder in which ours are, or will be.
pub fn boot(host: &Host, units: &str) -> Result<Process> {
    host.sh(&format!("mkdir -p /run/systemd/system /run/lab /sys/fs/cgroup/manager; rm -f /usr/sbin/policy-rc.d; cd /run/lab
        for target in basic shutdown network multi-user; do printf '[Unit]\nDefaultDependencies=no\n' >$target.target; done
        for unit in nearwire nearwire-coordinator; do ln -s {units}/$unit.service; mkdir $unit.service.d
            printf '[Service]\nStandardOutput=append:/run/%s.log\nStandardError=inherit\n' $unit >$unit.service.d/log.conf; done"))?;
    let alone = "XDG_RUNTIME_DIR=/run SYSTEMD_UNIT_PATH=/run/lab SYSTEMD_GENERATOR_PATH=/run/none SYSTEMD_ENVIRONMENT_GENERATOR_PATH=/run/none";
    // It makes folders there for the units, and is killed before it can remove them.
    let own_tmp = "cd /; mount -t tmpfs none /tmp; mount -t tmpfs none /var/tmp";
    let manager = format!(
        "echo $$ >/sys/fs/cgroup/manager/cgroup.procs; {own_tmp}; {alone} exec /lib/systemd/systemd --user --unit=basic.target --log-target=null"
    );
    let systemd = host.spawn(&format!("unshare --mount --propagation slave sh -ec '{manager}'"))?;
    eventually("systemd is up", || Ok(host.sh("systemctl is-active basic.target")? == "active")).map(|()| systemd)
}

fn installed(host: &Host) -> Result<Process> {
    prepare(host)?;
    host.sh(INSTALL)?;
    boot(host, "/usr/local/lib/systemd/system")
}

fn property(host: &Host, unit: &str, name: &str) -> Result<String> {
    host.sh(&format!("systemctl show --value -p {name} {unit}"))
}

#[test]
fn the_units_pass_systemd_s_own_checks() -> Result<()> {
    let lab = Lab::new(1)?;
    let host = &lab.hosts[0];
    prepare(host)?;
    host.sh(INSTALL)?;
    for (unit, exposure) in [("nearwire", 40), ("nearwire-coordinator", 22)] {
        let file = format!("/usr/local/lib/systemd/system/{unit}.service");
        assert_eq!(host.sh(&format!("systemd-analyze verify {file} 2>&1"))?, "");
        host.sh(&format!("systemd-analyze security --offline=true --threshold={exposure} {file} >&2"))?;
    }
    Ok(())
}

#[test]
fn a_second_host_joins_by_the_key_and_the_service_does_all_its_jobs_within_its_confinement() -> Result<()> {
    let lab = Lab::new(2)?;
    let origin = lab.secure_origin()?;
    let host = &lab.hosts[0];
    let _managers = [installed(host)?, installed(&lab.hosts[1])?];
    // Each returns when the daemon has said that it is ready.
    host.sh("systemctl start nearwire; nearwire status")?;
    assert_eq!(host.sh("ss -Hltun | grep -vE ' (127.0.0.1|\\[::1\\]):' || true")?, "");
    let file = origin.publish("file", 4 * MIB)?;
    host.transfer(Transfer::CURL, &file)?.finish()?;
    assert!(host.sh("nearwire status")?.contains(" 0 intercepted"));

    lab.share_key()?;
    host.sh("systemctl restart nearwire")?;
    lab.hosts[1].sh("systemctl start nearwire")?;
    eventually("the site has formed", || {
        Ok(lab.hosts.iter().all(|host| host.sh("nearwire status").is_ok_and(|status| status.contains("1 peer,"))))
    })?;
    // As in a login session, whose cgroup is the user's.
    let as_a_user =
        format!("sh -c 'echo $$ >/sys/fs/cgroup/user/cgroup.procs; exec {AS_NOBODY} {} $0'", Transfer::under_run());
    for host in &lab.hosts {
        host.sh("mkdir /sys/fs/cgroup/user; chown -R 65534 /sys/fs/cgroup/user")?;
        host.transfer(&as_a_user, &file)?.finish()?;
    }
    assert_eq!(origin.answers(&file)?, [200, 200]);

    host.sh(
        r#"sed -i -e 's/^scope = .*/scope = "host"/; s/^# layers = .*/layers = true/; s/^# access = /access = /' \
            -e '0,/^# hosts = .*/s//hosts = ["origin.test"]/' /etc/nearwire/nearwire.toml
        systemctl reload nearwire; nearwire trust install"#,
    )?;
    let secure = file.at("https://origin.test");
    (0..2).try_for_each(|_| host.transfer(Transfer::CURL, &secure)?.finish())?;
    assert_eq!(origin.answers(&file)?, [200; 3]);
    eventually("it is logged", || Ok(host.sh("grep -c '\"process\":\"curl\"' /var/log/nearwire/access.log")? == "2"))?;
    assert!(!host.sh("nearwire status")?.contains("Warning"));

    let pid = property(host, "nearwire", "MainPID")?;
    assert!(host.sh("echo 'wrong = 1' >>/etc/nearwire/nearwire.toml; systemctl reload nearwire").is_err());
    assert_eq!(
        (property(host, "nearwire", "MainPID")?, property(host, "nearwire", "ActiveState")?),
        (pid, "active".into())
    );
    assert!(host.sh("systemctl restart nearwire").is_err());
    assert_eq!(property(host, "nearwire", "SubState")?, "failed", "a wrong config is tried again and again");
    Ok(())
}

#[test]
fn the_watchdog_leaves_a_sound_process_alone_and_replaces_a_frozen_one() -> Result<()> {
    let lab = Lab::new(1)?;
    let host = &lab.hosts[0];
    let _manager = installed(host)?;
    lab.share_key()?;
    host.sh("for unit in /run/lab/*.d; do printf '[Service]\nWatchdogSec=4\nWatchdogSignal=SIGKILL\nRestartSec=0\n' >$unit/quick.conf; done
        systemctl daemon-reload; systemctl start nearwire nearwire-coordinator; systemctl reload nearwire-coordinator
        curl -sf localhost:7422/healthz localhost:7423/healthz")?;
    for unit in ["nearwire", "nearwire-coordinator"] {
        let time = |name: &str| anyhow::Ok(property(host, unit, &format!("{name}TimestampMonotonic"))?.parse::<u64>()?);
        eventually("it has outlived the watchdog's time", || {
            Ok(time("Watchdog")? > time("ExecMainStart")? + 5_000_000)
        })?;
    }
    let pids = || host.sh("systemctl show --value -p MainPID nearwire nearwire-coordinator | xargs");
    let before = pids()?;
    host.sh(&format!("kill -STOP {before}"))?;
    eventually("both are new", || Ok(pids()?.split(' ').all(|pid| pid != "0" && !before.contains(pid))))?;
    eventually("the daemon answers", || host.sh("nearwire status").map(|_| true))?;
    host.sh("grep 'reloaded the config' /run/nearwire-coordinator.log").map(drop)
}

#[test]
fn an_upgrade_hands_over_within_the_unit_and_systemd_supervises_the_new_daemon() -> Result<()> {
    let lab = Lab::new(1)?;
    let host = &lab.hosts[0];
    let origin = lab.origin()?;
    let _manager = installed(host)?;
    host.configure("intercept.scope = 'host'\nintercept.drain = '0s'")?;
    host.sh("systemctl start nearwire")?;
    let main_pid = || property(host, "nearwire", "MainPID");
    let old = main_pid()?;
    let download = begin_and_pause(host, &origin.publish("large", LARGE)?)?;

    host.sh(INSTALL)?;
    let new = main_pid()?;
    assert_ne!(new, old);
    let manager = host.sh("cat /sys/fs/cgroup/manager/init.scope/cgroup.procs")?;
    assert_eq!(host.sh(&format!("cut -d' ' -f4 /proc/{new}/stat"))?, manager);
    download.finish()?;
    eventually("the old daemon has ended", || Ok(host.sh(&format!("kill -0 {old}")).is_err()))?;
    let last_ping = || property(host, "nearwire", "WatchdogTimestampMonotonic");
    let before = last_ping()?;
    eventually("the new daemon feeds the watchdog", || Ok(last_ping()? != before))?;
    assert_eq!(main_pid()?, new);
    assert_eq!(property(host, "nearwire", "SubState")?, "running");
    Ok(())
}

#[test]
fn under_the_journal_each_line_has_its_priority_and_no_time() -> Result<()> {
    let lab = Lab::new(1)?;
    let host = &lab.hosts[0];
    let journal =
        "touch log; export JOURNAL_STREAM=$(stat -c %d:%i log) NEARWIRE_LOG=info; exec nearwire daemon 2>>log";
    host.configure("fleet.peers = ['a']")?;
    let mut daemon: Daemon = host.daemon_by(journal)?;
    daemon.stop()?;
    host.configure("wrong = 1")?;
    assert!(host.sh(journal).is_err());
    assert_eq!(host.sh("cut -c1-12 log")?, "<4>fleet.pee\n<6>ready, wi\n<3>nearwire:\n<3>    wrong");
    Ok(())
}
