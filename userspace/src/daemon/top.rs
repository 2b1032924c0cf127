//! The control call behind `nearwire top`: the busiest connections and the last requests, once a second.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use tokio::net::unix::OwnedWriteHalf;

use super::Daemon;
use super::control::{Answer, say};
use super::runs::Caller;
use crate::activity::{Entry, Flow, FlowView, Received};
use crate::metrics::Traffic;

const FIRST_AFTER: Duration = Duration::from_millis(250);
const EVERY: Duration = Duration::from_secs(1);
const MAX_FLOWS: usize = 200;

#[derive(Serialize, Deserialize)]
pub struct Snapshot {
    /// Of the whole host: since the start, and in a second.
    pub bytes: Traffic,
    pub rate: Traffic,
    /// How many connections the caller may know of. Not all are listed.
    pub open: usize,
    pub flows: Vec<Live>,
    pub recent: Vec<Entry>,
}

#[derive(Serialize, Deserialize)]
pub struct Live {
    pub flow: FlowView,
    /// Bytes a second.
    pub down: u64,
    pub up: u64,
    /// Where the most is coming from, or while it is idle, has come from.
    pub source: Option<String>,
}

/// The counts at one moment.
struct Reading {
    at: Instant,
    bytes: Traffic,
    flows: HashMap<u64, (Received, u64)>,
}

impl Daemon {
    /// Returns when the caller hangs up.
    pub(super) async fn top(&self, caller: Caller, writer: &mut OwnedWriteHalf) -> io::Result<Answer> {
        let mut before = self.read(&self.activity.flows(caller.uid));
        let mut pause = FIRST_AFTER;
        loop {
            tokio::time::sleep(std::mem::replace(&mut pause, EVERY)).await;
            let snapshot = tokio::task::block_in_place(|| self.snapshot(caller, &mut before));
            say(writer, &Answer::Top(snapshot.into())).await?;
        }
    }

    fn read(&self, flows: &[Arc<Flow>]) -> Reading {
        let flows = flows.iter().map(|flow| (flow.id, (flow.received(), flow.meter.sent()))).collect();
        Reading { at: Instant::now(), bytes: self.site.metrics.traffic.read(), flows }
    }

    fn snapshot(&self, caller: Caller, last: &mut Reading) -> Snapshot {
        let mut flows = self.activity.flows(caller.uid);
        let before = std::mem::replace(last, self.read(&flows));
        let now = &*last;
        let rate = |bytes: u64| (bytes as f64 / (now.at - before.at).as_secs_f64()) as u64;
        let both = |flow: &Flow| (now.flows[&flow.id], before.flows.get(&flow.id).copied().unwrap_or_default());
        let rates = |flow: &Flow| {
            let (now, then) = both(flow);
            (rate(now.0.total() - then.0.total()), rate(now.1 - then.1))
        };
        flows.sort_by_cached_key(|flow| std::cmp::Reverse((rates(flow).0 + rates(flow).1, flow.id)));
        let live = |flow: &Arc<Flow>| {
            let (down, up) = rates(flow);
            let ((now, _), (then, _)) = both(flow);
            let source = now.source_since(&then).or_else(|| now.source_since(&Received::default()));
            Live { flow: flow.view(), down, up, source: source.map(str::to_owned) }
        };
        let Traffic { local, peers, wan } = now.bytes.since(before.bytes);
        Snapshot {
            bytes: now.bytes,
            rate: Traffic { local: rate(local), peers: rate(peers), wan: rate(wan) },
            open: flows.len(),
            flows: flows.iter().take(MAX_FLOWS).map(live).collect(),
            recent: self.activity.recent(caller.uid),
        }
    }
}
