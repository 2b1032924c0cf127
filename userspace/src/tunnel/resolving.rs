//! Finds the chunks that a sender has referred to: in this host's store, at its peers, or else from the sender.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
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

pub const MOST_IN_A_BATCH: usize = 32;
const BATCHES_AT_ONCE: usize = 8;
/// A peer that takes longer is not asked again for this stream.
const PEER_WITHIN: Duration = Duration::from_secs(2);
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
    shunned: Mutex<Vec<NodeId>>,
    /// Cleared once a wait for fresh chunks has been in vain.
    waits: AtomicBool,
}

impl<'a> Resolver<'a> {
    pub fn new(carrier: &'a Carrier) -> Self {
        Self { carrier, shunned: Mutex::default(), waits: true.into() }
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
        let (site, mut pauses) =
            (&self.carrier.tunnels.site, LOOK_AGAIN_MS.into_iter().take(if peers.is_empty() { 2 } else { usize::MAX }));
        let names = |wanted: &[Wanted]| wanted.iter().map(|one| one.name).collect::<Vec<ChunkRef>>();
        loop {
            let own = site.own_chunks(&names(&wanted)).await;
            self.supply(&mut wanted, own, Source::Local).await;
            for peer in self.holders(&peers) {
                let mut found = vec![None; wanted.len()];
                if site.ask_for_chunks(&peer, &names(&wanted), &mut found, PEER_WITHIN).await.is_err() {
                    self.shunned.lock().push(peer.node);
                }
                self.supply(&mut wanted, found, Source::Peers).await;
            }
            let may_come = self.waits.load(Relaxed) && (peers.is_empty() || !self.holders(&peers).is_empty());
            let pause = pauses.next().filter(|_| may_come);
            self.waits.fetch_and(pause.is_some() || !may_come || !wanted.iter().any(|one| one.is_fresh), Relaxed);
            let lacking: Vec<u64> =
                wanted.extract_if(.., |one| !one.is_fresh || pause.is_none()).map(|one| one.place).collect();
            if !lacking.is_empty() {
                self.carrier.say(&Frame::Lacks(lacking));
            }
            match pause.filter(|_| !wanted.is_empty()) {
                Some(millis) => tokio::time::sleep(Duration::from_millis(millis)).await,
                None => return,
            }
        }
    }

    /// The peers to ask, best first.
    fn holders(&self, named: &[NodeId]) -> Vec<Arc<Member>> {
        let (fleet, shunned) = (&self.carrier.tunnels.fleet, self.shunned.lock());
        let (members, other) = (fleet.members(), self.carrier.ends.other.node);
        let mut holders: Vec<&Arc<Member>> = named.iter().filter_map(|node| members.get(node)).collect();
        if holders.is_empty() && !named.is_empty() {
            holders = members.values().filter(|member| member.node != other).take(STAND_INS).collect();
        }
        holders.retain(|member| !shunned.contains(&member.node));
        fleet.rank(holders, |member| member).into_iter().map(|ranked| ranked.member.clone()).collect()
    }

    /// Gives the decoder what was `found`, and leaves the rest in `wanted`.
    async fn supply(&self, wanted: &mut Vec<Wanted>, found: Vec<Option<Chunk>>, source: Source) {
        let (mut decoder, mut found) = (self.carrier.decoder.lock().await, found.into_iter());
        wanted
            .retain(|one| found.next().flatten().is_none_or(|chunk| decoder.supply(one.place, chunk, source).is_err()));
        self.carrier.deliverable.notify_one();
    }
}
