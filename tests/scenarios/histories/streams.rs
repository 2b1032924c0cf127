//! Histories of many streams on one HTTP/2 connection, to a server that allows few at a time. Node plays both ends.

use anyhow::Result;
use fastrand::Rng;
use nearwire_lab::{Lab, Shape};
use serde_json::{Value, json};

use super::seeds;
use crate::https::LISTED;

/// The server has a port for each of these limits on streams.
const LIMITS: [u16; 3] = [2, 10, 100];
const FIRST_PORT: u16 = 9443;
const BATCHES: usize = 2;
const STREAMS_IN_A_BATCH: usize = 40;
const FILES: usize = 12;

/// The streams of a batch are all asked for at once, on a new connection.
fn draw(seed: u64) -> Value {
    let mut random = Rng::with_seed(seed);
    let sizes: Vec<u32> = (0..FILES).map(|_| random.choice([100, 20_000, 150_000]).unwrap()).collect();
    let mut stream = || {
        let file = random.usize(..FILES);
        let kinds = ["get", "get", "get", "get", "pause", "cancel", "cancel-at-once", "throttled", "upload"];
        json!({ "kind": random.choice(kinds), "path": format!("/{seed}/{file}/{}", sizes[file]) })
    };
    let batches: Vec<Vec<Value>> = (0..BATCHES).map(|_| (0..STREAMS_IN_A_BATCH).map(|_| stream()).collect()).collect();
    json!({ "limit": seed as usize % LIMITS.len(), "batches": batches })
}

#[test]
fn every_http2_stream_ends_as_it_does_direct() -> Result<()> {
    // The delay lets requests get ahead of the server's settings.
    let lab = Lab::shaped(Shape { round_trip_ms: 40, ..Shape::PLAIN })?;
    let host = &lab.hosts[0];
    let _origin = lab.secure_origin()?;
    let daemon = host.daemon(LISTED)?;
    [&lab.dc, host].iter().try_for_each(|host| host.write("streams.js", include_str!("streams.js")))?;
    let _server = lab.dc.spawn(&format!("node streams.js serve {FIRST_PORT} '{LIMITS:?}'"))?;
    lab.dc.wait_for_port(FIRST_PORT + LIMITS.len() as u16 - 1)?;
    for seed in seeds(3)? {
        host.write("history.json", draw(seed).to_string())?;
        let play = |under: &str| {
            host.sh(&format!("NODE_EXTRA_CA_CERTS=root.pem timeout 60 {under} node streams.js play {FIRST_PORT}"))
        };
        let direct = play("")?;
        assert_eq!(
            direct.lines().filter(|line| line.ends_with(" right")).count(),
            BATCHES * STREAMS_IN_A_BATCH,
            "{direct}"
        );
        assert_eq!(play("nearwire run --")?, direct, "seed {seed}");
    }
    assert!(daemon.count("/bytes/local")? > 0, "the cache answered nothing");
    Ok(())
}
