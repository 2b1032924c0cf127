//! HTTP/2 on both sides, between Node's client and Node's server.

use anyhow::Result;
use nearwire_lab::{Lab, MIB};

use crate::https::LISTED;
use crate::store::damage_packs;

#[test]
fn streams_trailers_resets_and_goaway_are_observed_as_they_are_direct() -> Result<()> {
    let lab = Lab::new(1)?;
    let _origin = lab.secure_origin()?;
    let daemon = lab.hosts[0].daemon(LISTED)?;
    [&lab.dc, &daemon.host].iter().try_for_each(|host| host.write("http2.js", include_str!("http2.js")))?;
    let _server = lab.dc.spawn("node http2.js serve")?;
    lab.dc.wait_for_port(9443)?;
    let observe =
        |under: &str| daemon.host.sh(&format!("NODE_EXTRA_CA_CERTS=root.pem timeout 60 {under} node http2.js"));
    let direct = observe("")?;
    for sign in [r#""sum":"7""#, r#""sum":"4""#, r#""interim":103"#, r#""reset":13"#, r#""/cut","reset":2"#, "/leave"] {
        assert!(direct.contains(sign), "{direct}");
    }
    assert_eq!(observe("nearwire run --")?, direct);
    assert_eq!(daemon.count("/bytes/local")?, 7 * (20 << 20), "the eight streams did not share one download");

    // Node's client can hang when an upload is refused, direct too.
    let upload = "head -c 50M /dev/zero >upload; nearwire run -- curl -s -m 60 -T upload -w ' %{http_code}' https://origin.test:9443/refuse";
    assert_eq!(daemon.host.sh(upload)?, "too large 413");
    Ok(())
}

#[test]
fn a_body_that_is_fetched_again_may_end_with_an_empty_frame() -> Result<()> {
    let lab = Lab::new(1)?;
    let _origin = lab.secure_origin()?;
    let host = &lab.hosts[0];
    host.configure(LISTED)?;
    lab.dc.write("http2.js", include_str!("http2.js"))?;
    let _server = lab.dc.spawn("node http2.js serve")?;
    lab.dc.wait_for_port(9443)?;
    let fetch = |under: &str| host.sh(&format!("{under} curl -sSf https://origin.test:9443/late-end | sha256sum"));
    let direct = fetch("")?;
    assert_eq!(fetch("nearwire run --")?, direct);
    damage_packs(host, MIB)?;
    assert_eq!(fetch("nearwire run --")?, direct);
    Ok(())
}
