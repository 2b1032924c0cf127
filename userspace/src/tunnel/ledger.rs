//! Remembers which hosts of which site were sent which chunks, within a bound. No I/O, and no clock.
//!
//! It only ever guesses. Chunks are known by a few bits, and a host that it names may have lost them.

use std::collections::HashMap;
use std::time::Duration;

use super::codec::Held;
use super::frames::Keep;
use crate::chunk::ChunkId;
use crate::fleet::NodeId;
use crate::store::MEMORY_LASTS;

/// It has two generations of this many, which fill tables of 34 MiB and stand for 28 GiB of content each.
const GENERATION: usize = 1_800_000;
const TICK: Duration = Duration::from_millis(100);
/// A chunk that was sent less long ago may still be on its way.
const FRESH_FOR: Duration = Duration::from_secs(2);

/// The other end of a tunnel.
#[derive(Clone, Copy)]
pub struct Receiver {
    /// Names those that share their chunks.
    site: u64,
    pub node: NodeId,
}

impl Receiver {
    pub fn new(site: &str, node: NodeId) -> Self {
        Self { site: bits(blake3::hash(site.as_bytes()).as_bytes()), node }
    }
}

fn bits(hash: &[u8; 32]) -> u64 {
    hash.first_chunk().copied().map_or(0, u64::from_le_bytes)
}

#[derive(Clone, Copy)]
struct Entry {
    /// The last two, by their numbers.
    holders: [u16; 2],
    tick: u32,
}

pub struct Ledger {
    generation: usize,
    young: HashMap<u64, Entry>,
    old: HashMap<u64, Entry>,
    /// Hosts by number, and the other way. A number is used again when all have been.
    nodes: HashMap<u16, NodeId>,
    numbers: HashMap<NodeId, u16>,
    last_number: u16,
}

impl Default for Ledger {
    fn default() -> Self {
        let (young, old, nodes, numbers) = Default::default();
        Self { generation: GENERATION, young, old, nodes, numbers, last_number: 0 }
    }
}

impl Ledger {
    /// Notes that `to` has a chunk at the time `now`, and returns what was known of it before.
    pub fn note(&mut self, to: Receiver, chunk: &ChunkId, keep: Keep, now: Duration) -> Option<Held> {
        let key = to.site ^ bits(chunk.as_bytes());
        let number = self.number(to.node);
        let tick = (now.as_millis() / TICK.as_millis()) as u32;
        let age = |entry: &Entry| TICK * tick.wrapping_sub(entry.tick);
        let known = self.young.get(&key).or_else(|| self.old.get(&key)).copied();
        let known = known.filter(|entry| keep == Keep::Disk || age(entry) < MEMORY_LASTS);
        let is_fresh = known.is_some_and(|entry| age(&entry) < FRESH_FOR);
        let entry = match known {
            // Those who follow a transfer must all be sent to the host that got its bytes.
            Some(entry) if is_fresh => entry,
            Some(Entry { holders: [last, before], .. }) => {
                Entry { holders: [number, if last == number { before } else { last }], tick }
            }
            None => Entry { holders: [number; 2], tick },
        };
        if self.young.len() >= self.generation {
            self.old = std::mem::take(&mut self.young);
        }
        self.young.insert(key, entry);
        let others = known?.holders.into_iter().filter(|holder| *holder != number);
        Some(Held { peers: others.filter_map(|holder| self.nodes.get(&holder).copied()).collect(), is_fresh })
    }

    fn number(&mut self, node: NodeId) -> u16 {
        if let Some(number) = self.numbers.get(&node) {
            return *number;
        }
        self.last_number = self.last_number.wrapping_add(1);
        self.nodes.insert(self.last_number, node).and_then(|former| self.numbers.remove(&former));
        self.numbers.insert(node, self.last_number);
        self.last_number
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn node(number: u8) -> NodeId {
        NodeId([number; 16])
    }

    #[test]
    fn a_host_is_sent_to_the_last_others_at_its_own_site() {
        let mut ledger = Ledger::default();
        let mut note = |site, host, keep, seconds| {
            let held =
                ledger.note(Receiver::new(site, node(host)), &ChunkId::of(b"a"), keep, Duration::from_secs(seconds));
            held.map(|held| (held.peers, held.is_fresh))
        };
        assert_eq!((note("a", 1, Keep::Disk, 0), note("b", 9, Keep::Disk, 0)), (None, None));
        assert_eq!(note("a", 1, Keep::Disk, 10), Some((vec![], false)));
        assert_eq!(note("a", 2, Keep::Disk, 20), Some((vec![node(1); 2], false)));
        for follower in [3, 4] {
            assert_eq!(note("a", follower, Keep::Disk, 21), Some((vec![node(2), node(1)], true)));
        }
        assert!(note("a", 1, Keep::Disk, 9000).is_some() && note("a", 1, Keep::Memory, 18_000).is_none());
    }

    #[test]
    fn it_forgets_what_has_not_been_sent_for_longest() {
        let mut ledger = Ledger { generation: 100, ..Ledger::default() };
        let mut is_known = |chunk: u32| {
            ledger
                .note(Receiver::new("a", node(1)), &ChunkId::of(&chunk.to_le_bytes()), Keep::Disk, Duration::ZERO)
                .is_some()
        };
        assert!(!is_known(0) && (1..1000).all(|chunk| !is_known(chunk) && is_known(0)));
        assert!(is_known(950) && !is_known(1));
        assert!(ledger.young.len() + ledger.old.len() <= 200);
    }
}
