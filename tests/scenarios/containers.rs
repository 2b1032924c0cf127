//! Containers of a real OCI runtime, each in a network namespace of its own.

use anyhow::{Result, ensure};
use nearwire_lab::{Daemon, Host, KIB, Lab, MIB, Process, Published, eventually};
use serde_json::json;

use crate::commands::AS_NOBODY;
use crate::scopes::is_intercepted;
use crate::script::{End, SERVER4, Server};
use crate::site::assert_copies;

const SERVED: &str = "intercept.scope = 'host'\nintercept.containers = true";
/// Run with `pid` set: gives that process's namespace the address 10.1.5.2, behind the host.
const WIRE: &str = "ip link add box up type veth peer name eth0 netns $pid; ip address add 10.1.5.1/24 dev box
    ip address add fd00:1::5:1/112 dev box nodad
    nsenter -n -t $pid sh -ec 'ip link set lo up; ip link set eth0 up; ip address add 10.1.5.2/24 dev eth0
        ip route add default via 10.1.5.1; ip address add fd00:1::5:2/112 dev eth0 nodad; ip route add ::/0 via fd00:1::5:1'";

fn lab() -> Result<Lab> {
    let lab = Lab::new(1)?;
    lab.router.sh("ip route add 10.1.5.0/24 via 10.1.0.11; ip route add fd00:1::5:0/112 via fd00:1::11")?;
    lab.hosts[0].sh("echo 1 | tee /proc/sys/net/ipv4/ip_forward /proc/sys/net/ipv6/conf/all/forwarding
        mkdir -p rootfs/{bin,etc,proc}; cp /bin/busybox rootfs/bin; cp /etc/hosts rootfs/etc")?;
    Ok(lab)
}

/// Runs a script in a new container, after `prepare` has run in its network namespace. Returns its output.
fn container(host: &Host, prepare: &str, script: &str) -> Result<String> {
    let hook = format!("pid=$(grep -oE '\"pid\": ?[0-9]+' | grep -oE '[0-9]+'); {WIRE}; nsenter -n -t $pid {prepare}");
    let config = json!({
        "ociVersion": "1.0.2",
        "root": { "path": "rootfs", "readonly": true },
        "process": { "cwd": "/", "user": { "uid": 1000, "gid": 1000 }, "args": ["/bin/busybox", "sh", "-c", script] },
        "mounts": [{ "destination": "/proc", "type": "proc" }, { "destination": "/dev", "type": "tmpfs" }],
        "hooks": { "createRuntime": [{ "path": "/bin/sh", "args": ["sh", "-ec", hook], "env": ["PATH=/usr/sbin:/usr/bin"] }] },
        "linux": { "namespaces": (["network", "pid", "mount", "ipc", "uts", "cgroup"].map(|kind| json!({ "type": kind }))) },
    });
    host.write("config.json", config.to_string())?;
    let printed = host.sh("timeout 60 crun run job")?;
    // Its end of the link goes only with its namespace.
    eventually("the container's namespace is gone", || Ok(host.sh("ip link show box").is_err()))?;
    Ok(printed)
}

fn download(lab: &Lab, file: &Published) -> Result<()> {
    let expected = lab.dc.sh(&format!("sha256sum <www/{}", file.url.rsplit('/').next().unwrap()))?;
    let got = container(&lab.hosts[0], "true", &format!("busybox wget -qO- {} | busybox sha256sum", file.url))?;
    ensure!(got == expected, "{} came wrong", file.url);
    Ok(())
}

#[test]
fn two_containers_in_a_row_take_one_copy_from_their_first_connection_on() -> Result<()> {
    let lab = lab()?;
    let origin = lab.origin()?;
    let daemon = lab.hosts[0].daemon(SERVED)?;
    for (name, server) in [("four", "origin.test"), ("six", "origin6.test")] {
        let file = Published { url: format!("http://{server}/{name}"), ..origin.publish(name, 16 * MIB)? };
        assert_copies(lab.wan_cost(|| (0..2).try_for_each(|_| download(&lab, &file)))?, &file, 1.05);
    }
    assert_eq!((daemon.count("/connections/intercepted")?, daemon.count("/containers")?), (4, 0));
    Ok(())
}

#[test]
fn a_container_s_own_firewall_and_routes_apply_even_to_what_is_cached() -> Result<()> {
    let lab = lab()?;
    let origin = lab.origin()?;
    let daemon = lab.hosts[0].daemon(SERVED)?;
    let file = origin.publish("file", KIB)?;
    download(&lab, &file)?;
    let twice = format!("for n in 1 2; do busybox wget -qO- {} 2>&1; done; true", file.url);
    for (prepare, error) in [
        (
            "nft 'table ip t { chain c { type filter hook output priority 0; oif eth0 meta skuid 1000 reject; }; }'",
            "Connection refused",
        ),
        ("ip route del default", "Network is unreachable"),
    ] {
        let printed = container(&daemon.host, prepare, &twice)?;
        assert_eq!(printed.matches(error).count(), 2, "{printed}");
    }
    Ok(())
}

#[test]
fn without_the_setting_other_namespaces_are_untouched() -> Result<()> {
    let lab = lab()?;
    let origin = lab.origin()?;
    let daemon = lab.hosts[0].daemon("intercept.scope = 'host'")?;
    let file = origin.publish("file", KIB)?;
    (0..2).try_for_each(|_| download(&lab, &file))?;
    let script =
        format!("busybox wget -qO /dev/null {}; busybox netstat -ltn | busybox grep -c LISTEN; true", file.url);
    assert_eq!(container(&daemon.host, "true", &script)?, "0");
    assert_eq!((origin.answers(&file)?.len(), daemon.count("/connections/intercepted")?), (3, 0));
    Ok(())
}

/// A network namespace that `unshare` makes after the words `under`, and the words that enter it.
fn namespace(daemon: &Daemon, under: &str) -> Result<(Process, String)> {
    let mut holder = daemon.host.spawn(&format!("{under} --net sh -c 'echo; exec cat'"))?;
    holder.line()?;
    daemon.host.sh(&format!("pid={}; {WIRE}", holder.id()))?;
    let enter = format!("nsenter -n -t {}", holder.id());
    Ok((holder, enter))
}

#[test]
fn a_first_connection_shows_true_addresses_also_when_it_is_to_a_neighbour() -> Result<()> {
    for address in [SERVER4, "10.1.5.1:8080", "[fd00:1::5:1]:8080"] {
        let lab = lab()?;
        let daemon = lab.hosts[0].daemon(SERVED)?;
        let (_holder, enter) = namespace(&daemon, "unshare")?;
        let server = Server::on(if address == SERVER4 { &lab.dc } else { &daemon.host }, address)?;
        // The thread that connects is not in the namespace, so the daemon must find that by itself.
        let programs = daemon.host.lender(&enter)?;
        for _ in 0..2 {
            let program = programs.connect(server.address)?;
            let accepted = server.accept()?;
            assert_eq!((program.peer_addr()?, program.local_addr()?), (server.address, accepted.peer_addr()?));
            accepted.say("hello")?;
            program.hear("hello")?;
        }
        assert_eq!(daemon.count("/connections/intercepted")?, if address == SERVER4 { 2 } else { 1 });
    }
    Ok(())
}

#[test]
fn a_namespace_whose_routes_a_user_controls_adds_nothing_to_the_cache() -> Result<()> {
    let lab = lab()?;
    let origin = lab.origin()?;
    let daemon = lab.hosts[0].daemon(SERVED)?;
    let file = origin.publish("file", KIB)?;
    let (_holder, enter) = namespace(&daemon, &format!("{AS_NOBODY} unshare --map-root-user"))?;
    let intercepted = [is_intercepted(&daemon, &enter, &file)?, is_intercepted(&daemon, &enter, &file)?];
    assert_eq!((intercepted, daemon.count("/store/objects")?), ([true, false], 0));
    Ok(())
}

#[test]
fn a_slow_scan_of_processes_holds_up_no_other_connection() -> Result<()> {
    for is_ending in [true, false] {
        let lab = lab()?;
        let origin = lab.origin()?;
        let file = origin.publish("file", KIB)?;
        let daemon = lab.hosts[0].daemon(SERVED)?;
        let host = &daemon.host;
        let (holder, enter) = namespace(&daemon, "unshare")?;
        let hang = "-P /proc -e trace=getdents64 -e inject=getdents64:delay_enter=600s";
        let mut tracer = host.spawn(&format!("strace -f -p {} -o strace.log {hang} 2>&1", daemon.process.id()))?;
        assert!(tracer.line()?.contains("attached"));
        // The daemon looks for other processes when one ends, and when the thread that connects is elsewhere.
        let _socket = if is_ending {
            assert!(is_intercepted(&daemon, &enter, &file)?);
            drop(holder);
            None
        } else {
            let address: std::net::SocketAddr = SERVER4.parse()?;
            let socket = socket2::Socket::from(host.lender(&enter)?.socket_for(address)?);
            socket.set_nonblocking(true)?;
            assert_eq!(socket.connect(&address.into()).unwrap_err().raw_os_error(), Some(libc::EINPROGRESS));
            Some(socket)
        };
        eventually("the scan hangs", || Ok(std::fs::read_to_string(host.path("strace.log"))?.contains("getdents64")))?;
        assert!(is_intercepted(&daemon, "", &file)?);
    }
    Ok(())
}
