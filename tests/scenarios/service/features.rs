//! Each feature has its effect within the units' confinement, or the log says why it cannot.

use anyhow::Result;
use nearwire_lab::{Host, KIB, Lab, MIB, Process, Shape, Transfer, eventually};
use serde_json::Value;

use super::{installed, property};
use crate::agents::{RUN, seen_from};
use crate::commands::AS_NOBODY;
use crate::dedup::SERVERS;
use crate::https::LISTED;

/// Adds settings to the daemon's unit, as `systemctl edit` does.
fn edit(host: &Host, settings: &str) -> Result<()> {
    host.write("/run/lab/nearwire.service.d/edit.conf", format!("[Service]\n{settings}\n"))?;
    host.sh("systemctl daemon-reload").map(drop)
}

/// Starts the service. A system call that the unit refuses ends it for good, so that none can fail unseen.
fn start(host: &Host, config: &str) -> Result<Process> {
    let manager = installed(host)?;
    host.configure(config)?;
    edit(host, "SystemCallErrorNumber=\nRestart=no")?;
    host.sh("systemctl start nearwire").map(|_| manager)
}

fn status(host: &Host, pointer: &str) -> Result<Value> {
    let status: Value = serde_json::from_str(&host.sh("nearwire status --json")?)?;
    Ok(status.pointer(pointer).cloned().unwrap_or_default())
}

fn wait_for_log(host: &Host, words: &str) -> Result<()> {
    eventually(&format!("the log has {words}"), || Ok(host.sh("cat /run/nearwire.log")?.contains(words)))
}

/// Puts the real disk at `/srv` and `/home`. Mounts made there reach the service, as they do on a real host.
fn share_folders(host: &Host) -> Result<()> {
    host.sh("for top in srv home; do mkdir -p $top/{layers/app,empty/layer,merged}; head -c 1M /dev/urandom >$top/layers/app/file
        sync $top/layers/app/file; chown -R 7 $top/layers; chmod -R go= $top/layers
        mount --bind $top /$top; mount --make-shared /$top; done")
        .map(drop)
}

fn mount_layer(host: &Host, top: &str) -> Result<()> {
    host.sh(&format!("mount -t overlay none {top}/merged -o lowerdir={top}/layers/app:{top}/empty/layer")).map(drop)
}

#[test]
fn layers_are_released_and_preloaded() -> Result<()> {
    let lab = Lab::new(1)?;
    let host = &lab.hosts[0];
    share_folders(host)?;
    let _manager = start(host, "prefetch.layers = true")?;
    for top in ["/srv", "/home"] {
        let resident =
            || anyhow::Ok(host.sh(&format!("fincore -bno RES {top}/layers/app/file"))?.trim().parse::<u64>()?);
        let before = status(host, "/prefetch/layers/mounted")?;
        mount_layer(host, top)?;
        eventually(&format!("the mount in {top} is noticed"), || {
            Ok(status(host, "/prefetch/layers/mounted")? != before)
        })?;
        host.sh(&format!("cat {top}/merged/file >/dev/null; umount {top}/merged"))?;
        eventually("the pages are gone", || Ok(resident()? == 0))?;
        mount_layer(host, top)?;
        eventually("the pages are back", || Ok(resident()? == MIB))?;
    }
    assert_eq!(status(host, "/warnings")?, serde_json::json!([]));
    Ok(())
}

#[test]
fn the_log_names_each_feature_that_the_unit_stands_in_the_way_of() -> Result<()> {
    let lab = Lab::new(1)?;
    let host = &lab.hosts[0];
    share_folders(host)?;
    let _manager = installed(host)?;
    host.configure("prefetch.layers = true\nintercept.containers = true\nlog.access = '/tmp/access.log'")?;
    edit(host, "SystemCallFilter=~mincore\nInaccessiblePaths=/home/layers")?;
    host.sh("systemctl start nearwire")?;
    let log = host.sh("cat /run/nearwire.log")?;
    assert!(log.contains("intercept.containers has no effect"), "{log}");
    assert!(log.contains("log.access is in the service's own"), "{log}");

    mount_layer(host, "/home")?;
    wait_for_log(host, "cannot find the layer /home/layers/app")?;
    let before = status(host, "/prefetch/layers/mounted")?;
    mount_layer(host, "/srv")?;
    eventually("the mount is noticed", || Ok(status(host, "/prefetch/layers/mounted")? != before))?;
    host.sh("umount /srv/merged")?;
    wait_for_log(host, "cannot look into the layer /srv/layers/app")?;
    assert!(host.sh("nearwire status")?.contains("prefetch.layers"));
    Ok(())
}

#[test]
fn fetching_ahead_the_store_s_commands_and_the_dashboard_have_their_effect() -> Result<()> {
    let lab = Lab::new(1)?;
    let origin = lab.secure_origin()?;
    let host = &lab.hosts[0];
    let _manager = start(host, &format!("{LISTED}prefetch.links = true\ncache.share_authorized = ['origin.test']"))?;

    origin.publish_page("site", "")?;
    host.sh("nearwire run -- curl -sSf https://origin.test/site/index.html")?;
    eventually("the page's links are fetched", || Ok(status(host, "/prefetch/links/fetched_objects")? == 60))?;

    let file = origin.publish("file", 4 * MIB)?.at("http://origin6.test");
    let profiled = format!("{AS_NOBODY} nearwire run --profile job --");
    host.transfer(&format!("{profiled} {}", Transfer::CURL), &file)?.finish()?;
    host.sh("nearwire cache rm '*'")?;
    let job = host.spawn(&format!("{profiled} cat"))?;
    eventually("the profile is fetched", || Ok(status(host, "/prefetch/profiles/fetched_bytes")? == file.size))?;
    drop(job);

    let restricted = origin.publish("basic/file", MIB)?;
    let fetch_restricted = || host.fetch_with("-u alice:alices-password", &restricted);
    fetch_restricted()?;
    assert!(lab.wan_cost(fetch_restricted)? < 100 * KIB);
    let relayed = origin.publish("relayed", MIB)?.at("https://other.test");
    host.sh(&format!("nearwire run -- curl -sSf {} | cmp - ../dc/www/relayed", relayed.url))?;
    assert!(host.sh("nearwire top")?.contains("curl"));

    let pinned = origin.publish("pinned", MIB)?;
    host.sh(&format!("nearwire preload --pin 1h {}; systemctl stop nearwire", pinned.url))?;
    assert_eq!(property(host, "nearwire", "Result")?, "success");
    host.sh("systemctl start nearwire; nearwire cache verify")?;
    assert!(host.sh("nearwire cache search pinned")?.contains("pinned until"));
    host.fetch(&pinned)?;
    assert_eq!(origin.answers(&pinned)?, [200]);
    let metrics = host.sh("curl -sSf localhost:7422/metrics")?;
    assert!(metrics.contains(&format!("nearwire_received_bytes_total{{source=\"here\"}} {MIB}")), "{metrics}");
    host.sh("nearwire doctor >&2")?;
    Ok(())
}

#[test]
fn a_coordinator_introduces_an_agent_which_then_carries_a_client_s_connections() -> Result<()> {
    let lab = Lab::shaped(Shape { agents: 1, ..Shape::PLAIN })?;
    lab.share_key()?;
    let client = &lab.hosts[0];
    let agent = &lab.agents[0];
    let fleet = "fleet.key_file = 'fleet.key'\nfleet.coordinators = ['a1']\ntunnel.patience = '20s'
        coordinator = { interval = '1s', dashboard = '127.0.0.1:7423' }";
    let _far = start(agent, &format!("{fleet}\nfleet.site = 'dc'\nagent.serves = ['{SERVERS}']"))?;
    agent.sh("systemctl start nearwire-coordinator")?;
    let _near = start(client, fleet)?;
    eventually("the client has its agent", || Ok(status(client, "/agents/0/host")? == "a1"))?;
    assert_eq!(seen_from(&lab, RUN, "198.51.100.7")?, "198.51.100.101");
    assert!(agent.sh("curl -sSf localhost:7423/metrics")?.contains("nearwire_fleet_members 2"));
    Ok(())
}

#[test]
fn a_container_is_served_once_the_unit_has_the_capabilities_that_the_manual_names() -> Result<()> {
    let lab = Lab::new(1)?;
    let origin = lab.origin()?;
    let host = &lab.hosts[0];
    let _manager = installed(host)?;
    host.configure("intercept.containers = true")?;
    edit(host, "SystemCallErrorNumber=\nRestart=no\nCapabilityBoundingSet=CAP_SYS_ADMIN CAP_SYS_PTRACE")?;
    lab.router.sh("ip route add 10.1.5.0/24 via 10.1.0.11")?;
    let mut container = host.spawn("unshare --net sh -c 'echo; exec cat'")?;
    container.line()?;
    let enter = format!("nsenter -n -t {}", container.id());
    host.sh(&format!(
        "systemctl start nearwire; echo 1 >/proc/sys/net/ipv4/ip_forward
        ip link add box up type veth peer name eth0 netns {}; ip address add 10.1.5.1/24 dev box
        {enter} sh -ec 'ip link set lo up; ip link set eth0 up; ip address add 10.1.5.2/24 dev eth0
            ip route add default via 10.1.5.1'",
        container.id()
    ))?;
    let file = origin.publish("file", MIB)?;
    (0..2).try_for_each(|_| host.transfer(&format!("{enter} {}", Transfer::under_run()), &file)?.finish())?;
    assert_eq!(origin.answers(&file)?, [200]);
    Ok(())
}

/// Makes each read of the index take this many milliseconds, under a unit that allows four seconds for the start.
fn slow_down_index(host: &Host, delay_ms: u32) -> Result<()> {
    let strace = "/usr/bin/strace -DD -f -o /dev/null -P /var/lib/nearwire/store/index.redb";
    let slowly = format!("{strace} -e inject=pread64:delay_enter={delay_ms}ms /usr/local/bin/nearwire daemon");
    host.sh("nearwire run true; touch /var/lib/nearwire/store/index.redb.suspect")?;
    edit(host, &format!("TimeoutStartSec=4\nRestart=no\nSystemCallFilter=@debug @ipc\nExecStart=\nExecStart={slowly}"))
}

#[test]
fn a_check_of_the_index_may_outlast_the_start_timeout() -> Result<()> {
    let lab = Lab::new(1)?;
    let host = &lab.hosts[0];
    let _manager = installed(host)?;
    slow_down_index(host, 700)?;
    host.sh("systemctl start nearwire || { cat /run/nearwire.log; systemctl show -p Result nearwire; false; } >&2")?;
    let time =
        |name: &str| anyhow::Ok(property(host, "nearwire", &format!("{name}TimestampMonotonic"))?.parse::<u64>()?);
    assert!(time("ActiveEnter")? > time("ExecMainStart")? + 4_000_000, "the check was too short to show anything");
    assert!(!host.path("/var/lib/nearwire/store/index.redb.suspect").exists());
    Ok(())
}

#[test]
fn a_stop_does_not_wait_for_a_check_of_the_index() -> Result<()> {
    let lab = Lab::new(1)?;
    let host = &lab.hosts[0];
    let _manager = installed(host)?;
    slow_down_index(host, 3000)?;
    host.sh("systemctl start --no-block nearwire")?;
    eventually("it says what it is doing", || Ok(property(host, "nearwire", "StatusText")?.contains("index")))?;
    host.sh("systemctl stop nearwire")?;
    assert_eq!(property(host, "nearwire", "Result")?, "success");
    assert!(host.path("/var/lib/nearwire/store/index.redb.suspect").exists(), "the check ran to its end");
    Ok(())
}
