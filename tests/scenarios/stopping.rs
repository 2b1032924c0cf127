//! A program that cancels or pauses a download costs about the WAN bytes that it would direct.

use std::time::Duration;

use anyhow::Result;
use nearwire_lab::{Lab, MIB, Shape, eventually};

use crate::https::LISTED;

/// Each reads 64 kB of the URL in `$1`, and hangs up after `$2` seconds.
const PYTHON: &str = "python3 stopping.py $1 $2";
const NODE: &str = "NODE_EXTRA_CA_CERTS=${NODE_EXTRA_CA_CERTS:-root.pem} node stopping.js $1 $2";
const CURL: &str = "curl -s $1 | { head -c 64000 | wc -c; sleep $2; }";
/// The kernel grows a socket's buffer by its timing, direct too, so one try may be far off.
const TRIES: usize = 3;

/// The WAN bytes of a command, with those that are still on their way when it ends.
fn cost(lab: &Lab, command: &str) -> Result<u64> {
    let wait = || {
        std::thread::sleep(Duration::from_millis(250));
        Ok(())
    };
    lab.wan_cost(|| {
        assert_eq!(lab.hosts[0].sh(command)?, "64000");
        eventually("the link is quiet", || Ok(lab.wan_cost(wait)? == 0))
    })
}

fn stops_as_cheaply_as_direct(shape: Shape, pause: u32) -> Result<()> {
    let lab = Lab::shaped(shape)?;
    let origin = lab.secure_origin()?;
    let host = &lab.hosts[0];
    let _daemon = host.daemon(LISTED)?;
    host.write("stopping.py", include_str!("stopping.py"))?;
    host.write("stopping.js", include_str!("stopping.js"))?;
    origin.publish("private/file", 16 * MIB)?;
    let mut files = 0..;
    for (client, folder) in [
        (PYTHON, "http://origin.test"),
        // This one is passed on, and not stored.
        (PYTHON, "http://origin.test/private"),
        (PYTHON, "https://origin.test:8443"),
        // This one is spliced, since its name is not listed.
        (PYTHON, "https://other.test"),
        (CURL, "https://origin.test"),
        (NODE, "https://origin.test"),
    ] {
        host.write("client", client)?;
        let mut ratios: Vec<f64> = Vec::new();
        for file in files.by_ref().take(TRIES) {
            origin.host.sh(&format!("ln www/private/file www/{file}; ln www/private/file www/private/{file}"))?;
            let command = format!("sh client {folder}/{file} {pause}");
            let direct = cost(&lab, &command)?;
            ratios.push(cost(&lab, &format!("nearwire run -- {command}"))? as f64 / direct as f64);
            if ratios.iter().any(|ratio| *ratio <= 1.5) {
                break;
            }
        }
        assert!(ratios.iter().any(|ratio| *ratio <= 1.5), "{client} {folder}: {ratios:?}");
    }
    Ok(())
}

#[test]
fn a_paused_download_costs_at_most_half_again_as_much_as_direct() -> Result<()> {
    stops_as_cheaply_as_direct(Shape::PLAIN, 1)
}

#[test]
fn a_cancelled_download_costs_at_most_half_again_as_much_as_direct() -> Result<()> {
    stops_as_cheaply_as_direct(Shape { rate: "100mbit", ..Shape::PLAIN }, 0)
}

#[test]
fn a_program_that_waits_for_many_bytes_before_it_reads_is_given_them() -> Result<()> {
    let lab = Lab::new(1)?;
    let origin = lab.origin()?;
    let host = &lab.hosts[0];
    let _daemon = host.daemon("")?;
    host.write("waiting.py", include_str!("waiting.py"))?;
    for (how, path, length) in
        [("mark", "a", 2 * MIB), ("mark", "private/a", 2 * MIB), ("peek", "b", 60_000), ("peek", "private/b", 60_000)]
    {
        origin.publish(path, length)?;
        for prefix in ["", "nearwire run --"] {
            let command = format!("{prefix} python3 waiting.py {how} {path} {length}");
            assert_eq!(host.sh(&command)?, length.to_string(), "{command}");
        }
    }
    Ok(())
}

#[test]
fn a_server_with_a_short_timeout_can_finish_for_a_paused_program_as_it_does_direct() -> Result<()> {
    let lab = Lab::shaped(Shape { round_trip_ms: 40, ..Shape::PLAIN })?;
    let host = &lab.hosts[0];
    let origin = lab.secure_origin()?;
    let file = origin.publish("file", 400_000)?.at("https://origin.test");
    drop(origin);
    let site = "server { listen 80; listen 9443 ssl http2 sndbuf=1m; include tls.conf; root www; send_timeout 3s; }";
    let _nginx = lab.dc.nginx(site, 80)?;
    let _daemon = host.daemon(LISTED)?;
    let url = file.at("https://origin.test:9443").url;
    for prefix in ["", "nearwire run --"] {
        let read = host.sh(&format!("{prefix} curl -sS -D head {url} | {{ sleep 5; wc -c; }}"))?;
        assert_eq!(read, "400000", "{prefix}");
    }
    assert!(host.sh("cat head")?.contains("nearwire"));
    Ok(())
}

#[test]
fn a_hundred_unread_streams_cost_little_more_than_direct_and_hold_up_no_other() -> Result<()> {
    let lab = Lab::new(1)?;
    let host = &lab.hosts[0];
    let origin = lab.secure_origin()?;
    let _daemon = host.daemon(LISTED)?;
    origin.publish("large", 16 * MIB)?;
    origin.publish("other", 4 * MIB)?;
    host.write("unread.js", include_str!("unread.js"))?;
    let cost = |prefix: &str| {
        lab.wan_cost(|| {
            assert_eq!(
                host.sh(&format!("NODE_EXTRA_CA_CERTS=root.pem {prefix} node unread.js"))?,
                (4 * MIB).to_string()
            );
            Ok(())
        })
    };
    let direct = cost("")?;
    let intercepted = cost("nearwire run --")?;
    // Each unread stream costs the program's window, and one of ours.
    assert!(intercepted < 2 * direct, "{intercepted} against {direct}");
    Ok(())
}
