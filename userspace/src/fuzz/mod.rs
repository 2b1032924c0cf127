//! Feeds any bytes to the parsers, and what they accept to the code behind them. A finding is a panic.
//!
//! `cargo xtask fuzz` searches with coverage. The tests here run the seeds and each finding, and mutate them.

#[cfg(test)]
mod tests;

use std::net::IpAddr;
use std::time::Instant;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::coordinator::Coordinator;
use crate::fleet::coordination::{Consult, Goodbye, Report};
use crate::fleet::{Call, Hello, NodeId, Probe};
use crate::swarm::catalog::Manage;
use crate::swarm::messages::{Advertisement, Claim, Describe, GetNote, Join, List, PutNote, Release, Want};
use crate::swarm::search::Search;
use crate::tunnel::Open;
use crate::{cache, intercept, prefetch, store, swarm, tunnel};

/// Divides an input into the parts that a target takes.
const BETWEEN_PARTS: &[u8] = b"\n-----\n";

/// Runs one input, and says whether the parser took it as well-formed.
pub fn fuzz(target: &str, input: &[u8]) -> bool {
    let parts = parts(input);
    match target {
        "messages" => messages(&parts),
        "frames" => tunnel::fuzz::frames(&parts),
        "streams" => tunnel::fuzz::streams(&parts),
        "packets" => intercept::fuzz::packet(input),
        "records" => store::fuzz::record(input) | prefetch::fuzz::note(input),
        "headers" => cache::fuzz::exchange(&parts),
        _ => panic!("there is no target {target}"),
    }
}

fn parts(mut input: &[u8]) -> Vec<&[u8]> {
    let mut parts = Vec::new();
    while let Some(at) = input.windows(BETWEEN_PARTS.len()).position(|window| window == BETWEEN_PARTS) {
        parts.push(&input[..at]);
        input = &input[at + BETWEEN_PARTS.len()..];
    }
    parts.push(input);
    parts
}

/// Whether `bytes` are a `T`, exactly as this version would write it.
fn is_written_so<T: Serialize + DeserializeOwned>(bytes: &[u8]) -> bool {
    postcard::from_bytes::<T>(bytes).is_ok_and(|value| postcard::to_stdvec(&value).is_ok_and(|again| again == bytes))
}

type Check = fn(&[u8], &[u8]) -> bool;

fn route<C: Call>() -> (&'static str, Check) {
    (C::ROUTE, |call, answer| is_written_so::<C>(call) & is_written_so::<C::Answer>(answer))
}

fn routes() -> [(&'static str, Check); 17] {
    [
        route::<Hello>(),
        route::<Probe>(),
        route::<Claim>(),
        route::<Release>(),
        route::<Advertisement>(),
        route::<Describe>(),
        route::<List>(),
        route::<Join>(),
        route::<Want>(),
        route::<GetNote>(),
        route::<PutNote>(),
        route::<Manage>(),
        route::<Search>(),
        route::<Open>(),
        route::<Report>(),
        route::<Consult>(),
        route::<Goodbye>(),
    ]
}

/// A route, a call and its answer.
fn messages(parts: &[&[u8]]) -> bool {
    let [route, call, answer] = parts else { return false };
    let Some((route, check)) = routes().into_iter().find(|(known, _)| known.as_bytes() == *route) else { return false };
    swarm::fuzz::act_on(route, call, answer);
    if route == Report::ROUTE {
        let coordinator = Coordinator::new(&Default::default());
        let from = IpAddr::from([192, 0, 2, 1]);
        for node in [1, 2, 1].map(|node| NodeId([node; 16])) {
            let (Ok(report), mut roster) = (postcard::from_bytes(call), coordinator.roster()) else { break };
            roster.report(node, from, report, Instant::now());
            roster.advise(node, &[(from, 80).into()]).digest();
        }
    }
    check(call, answer)
}
