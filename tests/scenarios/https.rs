//! Which TLS connections are opened, and which are spliced.

use anyhow::Result;
use nearwire_lab::{Host, KIB, Lab, MIB, Transfer};

use crate::site::assert_copies;

pub const LISTED: &str =
    "https = { hosts = ['origin.test', 'origin6.test', '*.wild.test'], ports = [443, 8443, 9443] }\n";

/// Who issued the certificate that curl is shown, and the version of HTTP that it then speaks.
pub fn met(host: &Host, arguments: &str) -> Result<String> {
    let said =
        host.sh(&format!("nearwire run -- curl -sS -o /dev/null -w '%{{http_version}}\\n%{{certs}}' {arguments}"))?;
    let issuer = said.lines().find_map(|line| line.strip_prefix("Issuer:CN = ")?.split(' ').next());
    Ok(format!("{} {}", issuer.unwrap_or_default(), said.lines().next().unwrap_or_default()))
}

#[test]
fn a_listed_name_is_shared_over_either_version_of_http_and_tls() -> Result<()> {
    let lab = Lab::new(3)?;
    let origin = lab.secure_origin()?;
    let _daemons = lab.site_with(LISTED)?;
    for (path, server, first) in [
        ("a", "https://origin.test", "--http2"),
        ("b", "https://origin6.test", "--http1.1 --tls-max 1.2"),
        ("c", "https://origin.test:8443", "--http2"),
        ("chunked/d", "https://origin.test", "--http2"),
    ] {
        let file = origin.publish(path, 8 * MIB)?.at(server);
        let wan = lab.wan_cost(|| {
            lab.hosts[0].fetch_with(first, &file)?;
            ["--http1.1", "--http2", "--no-alpn"]
                .iter()
                .zip(&lab.hosts)
                .try_for_each(|(version, host)| host.fetch_with(version, &file))
        })?;
        assert_copies(wan, &file, 1.05);
    }
    let host = &lab.hosts[0];
    assert_eq!(
        [met(host, "https://origin.test")?, met(host, "https://origin.test:8443")?],
        ["Nearwire 2", "Nearwire 1.1"]
    );

    let file = origin.publish("together", 32 * MIB)?.at("https://origin.test");
    assert_copies(lab.wan_cost(|| Transfer::all_at_once(&lab.hosts, &Transfer::under_run(), &file))?, &file, 1.05);
    Ok(())
}

#[test]
fn another_name_or_none_is_spliced_untouched() -> Result<()> {
    let lab = Lab::new(1)?;
    let origin = lab.secure_origin()?;
    let daemon = lab.hosts[0].daemon(LISTED)?;
    let file = origin.publish("file", MIB)?;
    for server in ["https://other.test", "https://198.51.100.7"] {
        assert_eq!(met(&daemon.host, server)?, "Lab 2");
        (0..2).try_for_each(|_| daemon.host.fetch(&file.at(server)))?;
    }
    assert_eq!((origin.answers(&file)?.len(), daemon.count("/connections/intercepted")?), (4, 6));
    let other_protocol = "nearwire run -- openssl s_client -connect origin.test:443 -alpn imap 2>&1 </dev/null || true";
    assert!(
        daemon.host.sh(other_protocol)?.contains("no application protocol"),
        "the server's own refusal did not arrive"
    );
    Ok(())
}

#[test]
fn a_hello_in_many_packets_is_read_and_a_tunnel_inside_tls_is_relayed() -> Result<()> {
    let lab = Lab::new(1)?;
    let _origin = lab.secure_origin()?;
    let daemon = lab.hosts[0].daemon(LISTED)?;
    let _echo = lab.dc.spawn(r#"node -e 'require("tls").createServer({ key: fs.readFileSync("server.key"), cert: fs.readFileSync("server.pem") }, s => s.pipe(s)).listen(9443)'"#)?;
    lab.dc.wait_for_port(9443)?;
    daemon.host.write("client.py", r#"
import os, socket, ssl, threading, time
near, far = socket.socketpair()
wire = socket.create_connection(("origin.test", 9443))
wire.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
def carry(source, sink, slow):
    while data := source.recv(50 if slow > 0 else 65536):
        sink.sendall(data)
        slow -= 1
        time.sleep(0.01 if slow > 0 else 0)
threading.Thread(target=carry, args=(far, wire, 10), daemon=True).start()
threading.Thread(target=carry, args=(wire, far, 0), daemon=True).start()
tls = ssl.create_default_context().wrap_socket(near, server_hostname="origin.test")
reader = tls.makefile("rb")
for sent in [b"GET / HTTP/1.1\r\nHost: origin.test\r\nUpgrade: websocket\r\n\r\n"] + [os.urandom(30000) for _ in range(99)]:
    tls.sendall(sent)
    assert reader.read(len(sent)) == sent
print(tls.getpeercert()["issuer"][0][0][1].split()[0])
"#)?;
    assert_eq!(daemon.host.sh("nearwire run -- python3 client.py")?, "Nearwire");
    Ok(())
}

#[test]
fn a_server_that_fails_verification_or_wants_a_client_certificate_is_left_to_the_program() -> Result<()> {
    let lab = Lab::new(1)?;
    let _origin = lab.secure_origin()?;
    let host = &lab.hosts[0];
    let daemon = host.daemon(LISTED)?;
    // The server's certificate is not for this name.
    let wrong_name = "--resolve a.wild.test:443:198.51.100.7 https://a.wild.test";
    assert!(met(host, wrong_name).unwrap_err().to_string().contains("(60)"));
    assert_eq!(met(host, &format!("--insecure {wrong_name}"))?, "Lab 2");

    let _mutual = lab.dc.spawn("openssl s_server -quiet -www -port 9443 -cert server.pem -key server.key -CAfile root.pem -Verify 1 2>/dev/null")?;
    lab.dc.wait_for_port(9443)?;
    for version in ["--tlsv1.3", "--tls-max 1.2"] {
        assert_eq!(
            met(host, &format!("{version} --cert ../dc/server.pem --key ../dc/server.key https://origin.test:9443"))?,
            "Lab 1"
        );
    }
    assert_eq!(daemon.status()?["spliced"], serde_json::json!([]));
    drop(daemon);

    // Without the server's root, only a program that has it connects, until the daemon is given it too.
    host.sh("head -n -$(wc -l <root.pem) /etc/ssl/certs/ca-certificates.crt >roots; cp roots /etc/ssl/certs/ca-certificates.crt; cp root.pem /etc/nearwire")?;
    for (config, issuer) in [("", "Lab 2"), ("extra_roots = ['root.pem']", "Nearwire 2")] {
        let _daemon = host.daemon(&format!("[https]\nhosts = ['origin.test']\n{config}"))?;
        assert_eq!(met(host, "--insecure https://origin.test")?, issuer);
    }
    Ok(())
}

#[test]
fn a_program_that_rejects_our_certificate_is_spliced_from_then_on() -> Result<()> {
    let lab = Lab::new(1)?;
    let origin = lab.secure_origin()?;
    let daemon = lab.hosts[0].daemon(LISTED)?;
    let host = &daemon.host;
    let url = origin.publish("file", KIB)?.at("https://origin.test").url;
    let node =
        r#"node -e 'https.get(process.argv[1], { ca: fs.readFileSync("root.pem") }, response => response.resume())'"#;
    let python = r#"python3 -c 'import ssl, sys, urllib.request as u; u.urlopen(sys.argv[1], context=ssl.create_default_context(cafile="root.pem"))'"#;
    // The first two say why, and the others hang up after the handshake.
    for (client, executable) in [
        ("curl -sSf --cacert root.pem", "curl"),
        (python, "python3"),
        (node, "node"),
        ("wget -qO- --ca-certificate root.pem --ca-directory /none", "wget"),
    ] {
        let fetch = || host.sh(&format!("nearwire run -- {client} {url} | wc -c"));
        assert!(fetch().is_err(), "{executable} took our certificate");
        nearwire_lab::eventually("the status says so", || {
            Ok(daemon.status()?["spliced"].to_string().contains(&format!("/{executable}")))
        })?;
        (0..2).try_for_each(|_| fetch().map(drop))?;
    }
    let spliced = &daemon.status()?["spliced"];
    assert_eq!(spliced[0], serde_json::json!({ "program": "/usr/bin/curl", "uid": 0, "host": "origin.test" }));
    let as_nobody = crate::commands::AS_NOBODY;
    assert!(!host.sh(&format!("{as_nobody} nearwire status"))?.contains("Spliced"));
    host.sh("install -dm 1777 tmp")?;
    let other_user = host.sh(&format!("TMPDIR=$PWD/tmp {as_nobody} nearwire run -- curl -sSI {url}"))?;
    assert!(other_user.contains("cache-status: nearwire"), "{other_user}");
    Ok(())
}
