//! Finds the chunks that a sender has referred to: in this host's store, at its peers, or else from the sender.

use std::sync::Arc;

use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::carrier::Carrier;
use super::codec::Wanted;
use super::frames::Frame;
use crate::chunk::{Chunk, ChunkRef};
use crate::fleet::{Member, NodeId};
use crate::metrics::Source;

pub const MAX_BATCH_CHUNKS: usize = 32;
const BATCHES_AT_ONCE: usize = 8;
/// A peer that takes longer is not asked again for this stream.
const PEER_TIMEOUT: Duration = Duration::from_secs(2);
/// How many peers stand in for those that the sender named and that have since restarted or left.
const STAND_INS: usize = 3;
/// The pauses between looks for chunks that are on their way to the site. Those for this host were sent before
/// the reference was, and get only the first two.
const LOOK_AGAIN_MS: [u64; 6] = [10, 20, 40, 80, 160, 320];

pub struct Batch {
    pub wanted: Vec<Wanted>,
    pub peers: Vec<NodeId>,
}

pub(super) struct Resolver<'a> {
    carrier: &'a Carrier,
    failed_peers: Mutex<Vec<NodeId>>,
    backoff: Mutex<Backoff>,
}

/// Whether it pays to wait for chunks that are on their way to the site. Their host may have had one slow moment,
/// or may never get them.
#[derive(Default)]
struct Backoff {
    /// The batches that have gone without such chunks since the last that got them.
    misses: usize,
}

impl Backoff {
    /// One slow moment fails all the batches under way. After a second, ever fewer try.
    fn is_worth_waiting(&self) -> bool {
        self.misses < 2 * BATCHES_AT_ONCE || self.misses.is_power_of_two()
    }

    fn note(&mut self, have_come: bool) {
        self.misses = if have_come { 0 } else { self.misses + 1 };
    }
}

impl<'a> Resolver<'a> {
    pub fn new(carrier: &'a Carrier) -> Self {
        Self { carrier, failed_peers: Mutex::default(), backoff: Mutex::default() }
    }

    /// Returns when the queue has ended, and all in it has been resolved.
    pub async fn run(&self, mut queue: mpsc::UnboundedReceiver<Batch>) {
        let mut resolving = FuturesUnordered::new();
        loop {
            tokio::select! {
                Some(batch) = queue.recv(), if resolving.len() < BATCHES_AT_ONCE => {
                    resolving.push(Box::pin(self.resolve(batch)));
                }
                Some(()) = resolving.next() => {}
                else => return,
            }
        }
    }

    async fn resolve(&self, Batch { mut wanted, peers }: Batch) {
        let site = &self.carrier.tunnels.site;
        let has_fresh = wanted.iter().any(|one| one.is_fresh);
        let looks = match (self.backoff.lock().is_worth_waiting(), peers.is_empty()) {
            (false, _) => 0,
            (true, true) => 2,
            (true, false) => LOOK_AGAIN_MS.len(),
        };
        let mut pauses = LOOK_AGAIN_MS.into_iter().take(looks);
        let names = |wanted: &[Wanted]| wanted.iter().map(|one| one.name).collect::<Vec<ChunkRef>>();
        loop {
            let own = site.own_chunks(&names(&wanted)).await;
            self.supply(&mut wanted, own, Source::Local).await;
            for peer in self.holders(&peers) {
                let mut found = vec![None; wanted.len()];
                if site.ask_for_chunks(&peer, &names(&wanted), &mut found, PEER_TIMEOUT).await.is_err() {
                    self.failed_peers.lock().push(peer.node);
                }
                self.supply(&mut wanted, found, Source::Peers).await;
            }
            let awaits_fresh = wanted.iter().any(|one| one.is_fresh);
            let pause =
                pauses.next().filter(|_| awaits_fresh && (peers.is_empty() || !self.holders(&peers).is_empty()));
            let lacking: Vec<u64> =
                wanted.extract_if(.., |one| !one.is_fresh || pause.is_none()).map(|one| one.place).collect();
            if !lacking.is_empty() {
                self.carrier.say(&Frame::Lacks(lacking));
            }
            match pause {
                Some(millis) => tokio::time::sleep(Duration::from_millis(millis)).await,
                None if has_fresh => return self.backoff.lock().note(!awaits_fresh),
                None => return,
            }
        }
    }

    /// The peers to ask, best first.
    fn holders(&self, named: &[NodeId]) -> Vec<Arc<Member>> {
        let fleet = &self.carrier.tunnels.fleet;
        let failed_peers = self.failed_peers.lock();
        let members = fleet.members();
        let other = self.carrier.ends.other.node;
        let mut holders: Vec<&Arc<Member>> = named.iter().filter_map(|node| members.get(node)).collect();
        if holders.is_empty() && !named.is_empty() {
            holders = members.values().filter(|member| member.node != other).take(STAND_INS).collect();
        }
        holders.retain(|member| !failed_peers.contains(&member.node));
        fleet.rank(holders, |member| member).into_iter().map(|ranked| ranked.member.clone()).collect()
    }

    /// Gives the decoder what was `found`, and leaves the rest in `wanted`.
    async fn supply(&self, wanted: &mut Vec<Wanted>, found: Vec<Option<Chunk>>, source: Source) {
        let mut decoder = self.carrier.decoder.lock().await;
        let mut found = found.into_iter();
        wanted
            .retain(|one| found.next().flatten().is_none_or(|chunk| decoder.supply(one.place, chunk, source).is_err()));
        self.carrier.deliverable.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_moment_does_not_end_the_waiting_and_a_host_that_never_delivers_costs_few_waits() {
        let mut backoff = Backoff::default();
        for _ in 0..BATCHES_AT_ONCE {
            backoff.note(false);
        }
        assert!(backoff.is_worth_waiting());
        let waits = (0..10_000).filter(|_| (backoff.is_worth_waiting(), backoff.note(false)).0).count();
        assert!((BATCHES_AT_ONCE + 2..3 * BATCHES_AT_ONCE).contains(&waits), "{waits}");
        backoff.note(true);
        assert!(backoff.is_worth_waiting());
    }
}
