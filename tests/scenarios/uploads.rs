//! A writer feels a thin link as it would direct.

use anyhow::Result;
use nearwire_lab::{Lab, MIB, Shape};

use crate::dedup::SERVERS;
use crate::https::LISTED;

/// What lies between the host and the server.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Path {
    Plain,
    Agent,
}

fn put(path: Path, client: &str, server: &str) -> Result<String> {
    let lab = Lab::shaped(Shape { agents: usize::from(path == Path::Agent), ..Shape::PLAIN })?;
    let host = &lab.hosts[0];
    drop(lab.secure_origin()?);
    let _nginx = lab.dc.nginx(
        "server { listen 80; include tls.conf; root www; dav_methods PUT; create_full_put_path on; client_max_body_size 0; }",
        80,
    )?;
    // With the lab's usual burst and queue, or with BBR, a socket buffers about 5 s of this link direct too.
    lab.router.sh("tc qdisc replace dev wan root tbf rate 2mbit burst 16kb latency 50ms")?;
    host.sh("echo reno >/proc/sys/net/ipv4/tcp_congestion_control")?;
    let (_agent, daemon) = if path == Path::Agent {
        lab.share_key()?;
        (Some(lab.agents[0].agent(&[SERVERS])?), host.client(LISTED)?)
    } else {
        (None, host.daemon(LISTED)?)
    };
    host.write("uploads.py", include_str!("uploads.py"))?;
    host.write("uploads.js", include_str!("uploads.js"))?;
    let status = host.sh(&format!("NODE_EXTRA_CA_CERTS=root.pem {client} {server}/file {}", 3 * MIB))?;
    if path == Path::Agent {
        assert!(daemon.count("/agents/0/carried/sent")? >= 3 * MIB, "it did not go through the agent");
    }
    Ok(status)
}

#[test]
fn an_upload_on_a_thin_link_gets_its_answer_within_the_same_timeout_as_direct() {
    let cases = [
        (Path::Plain, "python3 uploads.py", "http://origin.test"),
        (Path::Plain, "nearwire run -- python3 uploads.py", "http://origin.test"),
        (Path::Plain, "nearwire run -- python3 uploads.py", "https://origin.test"),
        // This one is spliced, since its name is not listed.
        (Path::Plain, "nearwire run -- python3 uploads.py", "https://other.test"),
        (Path::Plain, "node uploads.js", "https://origin.test"),
        (Path::Plain, "nearwire run -- node uploads.js", "https://origin.test"),
        (Path::Agent, "nearwire run -- python3 uploads.py", "http://origin.test"),
        (Path::Agent, "nearwire run -- node uploads.js", "https://origin.test"),
    ];
    std::thread::scope(|scope| {
        for (path, client, server) in cases {
            scope.spawn(move || assert_eq!(put(path, client, server).unwrap(), "201", "{path:?} {client} {server}"));
        }
    });
}

#[test]
fn a_program_can_write_as_much_as_direct_to_a_server_that_does_not_read() -> Result<()> {
    let lab = Lab::shaped(Shape { round_trip_ms: 20, ..Shape::PLAIN })?;
    let host = &lab.hosts[0];
    let _daemon = host.daemon(LISTED)?;
    for on in [host, &lab.dc] {
        on.write("unread.py", include_str!("unread.py"))?;
    }
    for port in [80, 443] {
        let _server = lab.dc.spawn(&format!("python3 unread.py serve {port}"))?;
        lab.dc.wait_for_port(port)?;
        let direct: u64 = host.sh(&format!("python3 unread.py write {port}"))?.parse()?;
        let written: u64 = host.sh(&format!("nearwire run -- python3 unread.py write {port}"))?.parse()?;
        assert!(written >= direct / 4 * 3, "{written} against {direct} on port {port}");
    }
    Ok(())
}
