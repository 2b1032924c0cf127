//! A writer feels a thin link as it would direct.

use anyhow::Result;
use nearwire_lab::{Lab, MIB};

use crate::https::LISTED;

fn put(client: &str, server: &str) -> Result<String> {
    let lab = Lab::new(1)?;
    drop(lab.secure_origin()?);
    let _nginx = lab.dc.nginx(
        "server { listen 80; include tls.conf; root www; dav_methods PUT; create_full_put_path on; client_max_body_size 0; }",
        80,
    )?;
    // With the lab's usual burst and queue, or with BBR, a socket buffers about 5 s of this link direct too.
    lab.router.sh("tc qdisc replace dev wan root tbf rate 2mbit burst 16kb latency 50ms")?;
    lab.hosts[0].sh("echo reno >/proc/sys/net/ipv4/tcp_congestion_control")?;
    let daemon = lab.hosts[0].daemon(LISTED)?;
    daemon.host.write("uploads.py", include_str!("uploads.py"))?;
    daemon.host.write("uploads.js", include_str!("uploads.js"))?;
    daemon.host.sh(&format!("NODE_EXTRA_CA_CERTS=root.pem {client} {server}/file {}", 3 * MIB))
}

#[test]
fn an_upload_on_a_thin_link_gets_its_answer_within_the_same_timeout_as_direct() {
    let cases = [
        ("python3 uploads.py", "http://origin.test"),
        ("nearwire run -- python3 uploads.py", "http://origin.test"),
        ("nearwire run -- python3 uploads.py", "https://origin.test"),
        // This one is spliced, since its name is not listed.
        ("nearwire run -- python3 uploads.py", "https://other.test"),
        ("node uploads.js", "https://origin.test"),
        ("nearwire run -- node uploads.js", "https://origin.test"),
    ];
    std::thread::scope(|scope| {
        for (client, server) in cases {
            scope.spawn(move || assert_eq!(put(client, server).unwrap(), "201", "{client} {server}"));
        }
    });
}
