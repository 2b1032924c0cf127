//! Orders the hosts that want one large object at the same time, so that each passes it on to two more. No I/O.
//!
//! A host's *leaders* all joined before it, so no two wait for each other.

use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use lru::LruCache;

use super::messages::Join;
use crate::fleet::NodeId;
use crate::store::{CacheKey, Version};

/// For less than this, another hop costs more than it spares the holder.
pub const WORTH_A_LINE: u64 = 8 << 20;
const FOLLOWERS: usize = 2;
/// A host is told of its leader, and of those that it can turn to if that one fails.
pub const MAX_LEADERS: usize = 4;
const MAX_LINE_LEN: usize = 4096;
const MAX_LINES: NonZeroUsize = NonZeroUsize::new(256).expect("not zero");
/// After such a pause, those who came before are likely to be holders, or gone.
const CLOSES_AFTER: Duration = Duration::from_secs(10);

/// The lines for content that this host holds, each with when it was last joined.
pub struct Lines(LruCache<(CacheKey, Version), (Vec<NodeId>, Instant)>);

impl Default for Lines {
    fn default() -> Self {
        Self(LruCache::new(MAX_LINES))
    }
}

impl Lines {
    /// Returns the leaders of `node`, nearest first. Those at the front have none, and use the holders.
    pub fn join(&mut self, node: NodeId, call: &Join, now: Instant) -> Vec<NodeId> {
        let (line, joined) = self.0.get_or_insert_mut((call.key, call.version), || (Vec::new(), now));
        if now - std::mem::replace(joined, now) > CLOSES_AFTER {
            line.clear();
        }
        let place = line.iter().position(|other| *other == node).unwrap_or(line.len());
        if call.passes_on && place == line.len() && place < MAX_LINE_LEN {
            line.push(node);
        }
        let leader = |place: &usize| Some(place.checked_sub(FOLLOWERS * usize::from(call.holders.max(1)))? / FOLLOWERS);
        std::iter::successors(leader(&place), leader).take(MAX_LEADERS).map(|place| line[place]).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NO_LEADER: [u8; 0] = [];

    #[test]
    fn each_holder_and_each_host_that_passes_on_gets_two_followers() {
        let (mut lines, now, version) = (Lines::default(), Instant::now(), Version::draw());
        let mut join = |node: u8, holders, passes_on, now| {
            let call = Join { key: CacheKey([1; 32]), version, holders, passes_on };
            lines.join(NodeId([node; 16]), &call, now).iter().map(|leader| leader.0[0]).collect::<Vec<u8>>()
        };
        let first: Vec<_> = (0..7).map(|node| join(node, 1, true, now)).collect();
        assert_eq!(first, [&[][..], &[], &[0], &[0], &[1], &[1], &[2, 0]]);
        assert_eq!(
            [join(9, 1, false, now), join(7, 1, true, now), join(2, 1, true, now)],
            [&[2, 0][..], &[2, 0], &[0]]
        );
        assert_eq!([join(8, 6, true, now), join(20, 1, true, now + CLOSES_AFTER * 2)], [NO_LEADER; 2]);
    }
}
