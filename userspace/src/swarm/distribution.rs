//! Orders the hosts that want one large object at the same time, so that each passes it on to two more. No I/O.
//!
//! A host's ancestors all joined before it, so no two wait for each other.

use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use lru::LruCache;

use super::messages::Join;
use crate::fleet::NodeId;
use crate::store::{CacheKey, Version};

/// For less than this, another hop costs more than it spares the holder.
pub const MIN_TREE_SIZE: u64 = 8 << 20;
const CHILDREN: usize = 2;
/// A host is told of its parent, and of those that it can turn to if that one fails.
pub const MAX_ANCESTORS: usize = 4;
const MAX_TREE_NODES: usize = 4096;
const MAX_TREES: NonZeroUsize = NonZeroUsize::new(256).expect("not zero");
/// After such a pause, those who came before are likely to be holders, or gone.
const CLOSES_AFTER: Duration = Duration::from_secs(10);

/// The trees for content that this host holds, each with when it was last joined.
pub struct DistributionTrees(LruCache<(CacheKey, Version), (Vec<NodeId>, Instant)>);

impl Default for DistributionTrees {
    fn default() -> Self {
        Self(LruCache::new(MAX_TREES))
    }
}

impl DistributionTrees {
    /// Returns the ancestors of `node`, nearest first. Those at the front have none, and use the holders.
    pub fn join(&mut self, node: NodeId, call: &Join, now: Instant) -> Vec<NodeId> {
        let (tree, joined) = self.0.get_or_insert_mut((call.key, call.version), || (Vec::new(), now));
        if now - std::mem::replace(joined, now) > CLOSES_AFTER {
            tree.clear();
        }
        let place = tree.iter().position(|other| *other == node).unwrap_or(tree.len());
        if call.passes_on && place == tree.len() && place < MAX_TREE_NODES {
            tree.push(node);
        }
        let parent = |place: &usize| Some(place.checked_sub(CHILDREN * usize::from(call.holders.max(1)))? / CHILDREN);
        std::iter::successors(parent(&place), parent).take(MAX_ANCESTORS).map(|place| tree[place]).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NO_PARENT: [u8; 0] = [];

    #[test]
    fn each_holder_and_each_host_that_passes_on_gets_two_followers() {
        let mut trees = DistributionTrees::default();
        let now = Instant::now();
        let version = Version::draw();
        let mut join = |node: u8, holders, passes_on, now| {
            let call = Join { key: CacheKey([1; 32]), version, holders, passes_on };
            trees.join(NodeId([node; 16]), &call, now).iter().map(|parent| parent.0[0]).collect::<Vec<u8>>()
        };
        let first: Vec<_> = (0..7).map(|node| join(node, 1, true, now)).collect();
        assert_eq!(first, [&[][..], &[], &[0], &[0], &[1], &[1], &[2, 0]]);
        assert_eq!(
            [join(9, 1, false, now), join(7, 1, true, now), join(2, 1, true, now)],
            [&[2, 0][..], &[2, 0], &[0]]
        );
        assert_eq!([join(8, 6, true, now), join(20, 1, true, now + CLOSES_AFTER * 2)], [NO_PARENT; 2]);
    }
}
