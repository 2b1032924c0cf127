//! What format 1 wrote, in `fixtures/format-1`. Every later version must accept it, so those files never change.

use std::path::Path;

use anyhow::Result;
use nearwire_lab::{Lab, Published, noise};

use crate::wire::Member;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/format-1");

#[test]
fn a_store_a_config_and_the_calls_of_format_1_work_with_this_daemon() -> Result<()> {
    let lab = Lab::new(2)?;
    let origin = lab.origin()?;
    let host = &lab.hosts[0];
    lab.share_key()?;
    host.sh(&format!("cp -r {FIXTURES}/store /var/lib/nearwire; cp {FIXTURES}/nearwire.toml /etc/nearwire"))?;
    let daemon = host.daemon_by("exec nearwire daemon")?;
    assert_eq!((&daemon.status()?["site"], daemon.count("/store/max_size")?), (&"office".into(), 2 << 30));

    // The origin has none of these.
    for (path, size) in [("small", 1000), ("large", 70_000), ("chunked/pinned", 9000)] {
        let hash = blake3::Hasher::new().update_reader(noise(path, size))?.finalize();
        let file = Published { url: format!("http://origin.test/{path}"), size, hash };
        host.fetch_with("-H 'Cache-Control: max-stale'", &file)?;
        assert!(origin.answers(&file)?.is_empty());
    }
    assert!(!host.sh("nearwire cache verify; nearwire cache ls --json '*pinned'")?.contains(r#""pinned_until":null"#));

    let mut link = Member::with_keys(&lab.hosts[1], host)?.dial("10.1.0.11:7420")?;
    for file in std::fs::read_dir(Path::new(FIXTURES).join("messages"))? {
        let recorded = std::fs::read(file?.path())?;
        let seams: Vec<usize> = (0..recorded.len()).filter(|at| recorded[*at..].starts_with(b"\n-----\n")).collect();
        let route = str::from_utf8(&recorded["/v1/".len()..seams[0]])?;
        // Those are for a coordinator or an agent.
        if !["report", "agents", "goodbye", "tunnel"].contains(&route) {
            link.call(route, recorded[seams[0] + 7..seams[1]].into())
                .map_err(|error| error.context(route.to_owned()))?;
        }
    }
    Ok(())
}
