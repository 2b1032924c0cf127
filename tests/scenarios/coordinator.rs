//! Real coordinators and their members. The rules of the roster have unit tests.

use anyhow::Result;
use nearwire_lab::{Daemon, Host, Lab, Process, Shape, eventually};
use nix::sys::signal::Signal;

use crate::agents::{RUN, seen_from};
use crate::dedup::SERVERS;

fn coordinator(host: &Host, config: &str) -> Result<Process> {
    host.write("coordinator.toml", format!("fleet.key_file = 'key'\n[coordinator]\ninterval = '1s'\n{config}"))?;
    // It needs no privilege.
    host.sh("install -m 600 -o 65534 /etc/nearwire/fleet.key key")?;
    let process = host.spawn(&format!(
        "{} nearwire coordinator --config coordinator.toml 2>>coordinator.log",
        crate::commands::AS_NOBODY
    ))?;
    host.wait_for_port(7421).map(|()| process)
}

fn member(host: &Host, site: &str, config: &str) -> Result<Daemon> {
    host.sh("nft 'table inet t { chain c { type filter hook input priority 0; udp dport 5353 drop; }; }'")?;
    let fleet = format!("fleet.site = '{site}'\nfleet.coordinators = ['a2', '198.51.100.103:7421']");
    host.daemon(&format!("{}{fleet}\ntunnel.patience = '20s'\n{config}", Daemon::KEYED))
}

#[test]
fn coordinators_introduce_members_and_agents_and_the_fleet_goes_on_without_them() -> Result<()> {
    let lab = Lab::shaped(Shape { hosts: 2, branch: 1, agents: 3, ..Shape::PLAIN })?;
    lab.share_key()?;
    let release = "latest_version = '99.1.0'\ndownload_url = 'https://files.test/nearwire'";
    let mut coordinators = [coordinator(&lab.agents[1], release)?, coordinator(&lab.agents[2], "")?];
    let mut office = [member(&lab.hosts[0], "office", "")?, member(&lab.hosts[1], "office", "")?];
    let mut branch = member(&lab.branch[0], "branch", "")?;
    let agent = member(&lab.agents[0], "dc", &format!("agent.serves = ['{SERVERS}']"))?;
    for (daemon, peers) in [(&office[0], &["h2"][..]), (&office[1], &["h1"]), (&branch, &[])] {
        eventually("it has been introduced", || Ok(daemon.peers()? == peers && daemon.agents()? == ["a1"]))?;
    }
    assert_eq!((&*seen_from(&lab, RUN, "198.51.100.7")?, agent.agents()?), ("198.51.100.101", vec![]));
    let mac = lab.hosts[0].sh("cat /sys/class/net/eth0/address")?;
    assert!(lab.agents[1].sh("grep 'h1 of site office' coordinator.log")?.contains(&mac));
    assert!(
        lab.hosts[0].sh("nearwire status")?.contains("version 99.1.0 is available, at https://files.test/nearwire")
    );

    let counts = |daemon: &Daemon, members: u64| {
        eventually("both have counted", || {
            Ok([daemon.count("/coordinators/0/members")?, daemon.count("/coordinators/1/members")?] == [members; 2])
        })
    };
    counts(&office[0], 4)?;
    branch.stop()?;
    office[1].process.signal(Signal::SIGSTOP)?;
    counts(&office[0], 2)?;
    lab.agents[2].sh(
        "grep 'b1 of site branch said goodbye' coordinator.log; grep 'h2 of site office has missed' coordinator.log",
    )?;
    office[1].process.signal(Signal::SIGCONT)?;
    counts(&office[0], 3)?;

    coordinators[0].signal(Signal::SIGTERM)?;
    assert!(coordinators[0].ended()?.success());
    coordinators[1].signal(Signal::SIGSTOP)?;
    eventually("it is missed", || Ok(lab.hosts[0].sh("nearwire status")?.contains("a2:7421 cannot be reached")))?;
    assert_eq!(seen_from(&lab, RUN, "198.51.100.7")?, "198.51.100.101");
    office[0].stop()?;
    office[0] = member(&lab.hosts[0], "office", "")?;
    eventually("it has recalled its agent", || Ok(office[0].agents()? == ["a1"]))?;

    coordinators[0] = coordinator(&lab.agents[1], "")?;
    eventually("a new one knows all", || Ok(office[0].count("/coordinators/0/members")? == 3))?;
    assert!(office[0].status()?["update"].is_null());
    Ok(())
}

#[test]
fn a_range_beyond_the_first_few_gets_its_agent_after_one_connection() -> Result<()> {
    let lab = Lab::shaped(Shape { agents: 3, ..Shape::PLAIN })?;
    lab.share_key()?;
    let _coordinator = coordinator(&lab.agents[1], "")?;
    let many: Vec<String> = (1..=16).map(|number| format!("192.0.2.{number}")).collect();
    let first = member(&lab.agents[2], "one", &format!("agent.serves = {many:?}"))?;
    eventually("it has signed up", || Ok(first.count("/coordinators/0/members")? == 1))?;
    let last = member(&lab.agents[0], "other", "agent.serves = ['198.51.100.7:9000']")?;
    eventually("it has signed up", || Ok(last.count("/coordinators/0/members")? == 2))?;
    let client = member(&lab.hosts[0], "office", "")?;
    eventually("it has the first agent", || Ok(client.agents()? == ["a3"]))?;
    assert_eq!(seen_from(&lab, RUN, "198.51.100.7")?, "10.1.0.11");
    eventually("it has asked for the other", || Ok(client.agents()?.len() == 2))?;
    assert_eq!(seen_from(&lab, RUN, "198.51.100.7")?, "198.51.100.101");
    Ok(())
}

#[test]
fn a_coordinator_without_a_key_or_a_port_says_what_to_do() -> Result<()> {
    let lab = Lab::new(1)?;
    let complaint = |line: &str| lab.hosts[0].sh(line).unwrap_err().to_string();
    assert!(complaint("nearwire coordinator").contains("fleet.key_file"));
    lab.share_key()?;
    let _first = coordinator(&lab.hosts[0], "")?;
    assert!(
        complaint(&format!("{} nearwire coordinator --config coordinator.toml", crate::commands::AS_NOBODY))
            .contains("coordinator.listen")
    );
    Ok(())
}
