//! Who holds which key, in eight bytes for each holder of a key, so that millions fit.
//!
//! A key is known by 46 of its bits. One that is taken for another costs a call to a member that lacks it, and no more.

use std::collections::HashMap;

use crate::fleet::NodeId;
use crate::store::CacheKey;

const BUCKETS: u16 = 1 << 14;
/// Past this, a bucket forgets the keys that were used least lately. That is about four million holdings in all.
const BUCKET_SIZE: usize = 256;
/// A daemon is a new member after each start, so those that have left are swept out once they are this many.
const MAX_GONE: usize = 1024;

#[derive(Clone, Copy)]
struct Held {
    tag: u32,
    member: u32,
}

#[derive(Default)]
pub struct Holders {
    /// The holders of one key are side by side, and those of the latest are last.
    buckets: HashMap<u16, Vec<Held>>,
    members: Vec<NodeId>,
    numbers: HashMap<NodeId, u32>,
}

fn bucket_and_tag(CacheKey([a, b, c, d, e, f, ..]): CacheKey) -> (u16, u32) {
    (u16::from_le_bytes([a, b]) % BUCKETS, u32::from_le_bytes([c, d, e, f]))
}

impl Holders {
    /// Lets `using` see and change the holders of `key`, in their order. `site` is every member.
    pub fn with<T>(&mut self, key: CacheKey, site: &[NodeId], using: impl FnOnce(&mut Vec<NodeId>) -> T) -> T {
        if self.members.len() > site.len() + MAX_GONE {
            self.sweep(site);
        }
        let (bucket, tag) = bucket_and_tag(key);
        let mut bucket_held = self.buckets.remove(&bucket).unwrap_or_default();
        let taken = bucket_held.extract_if(.., |held| held.tag == tag);
        let mut holders: Vec<NodeId> = taken.map(|held| self.members[held.member as usize]).collect();
        let result = using(&mut holders);

        bucket_held.drain(..(bucket_held.len() + holders.len()).saturating_sub(BUCKET_SIZE).min(bucket_held.len()));
        bucket_held.extend(holders.into_iter().map(|node| Held { tag, member: self.number(node) }));
        if !bucket_held.is_empty() {
            self.buckets.insert(bucket, bucket_held);
        }
        result
    }

    fn number(&mut self, node: NodeId) -> u32 {
        *self.numbers.entry(node).or_insert_with(|| {
            self.members.push(node);
            self.members.len() as u32 - 1
        })
    }

    fn sweep(&mut self, site: &[NodeId]) {
        let before = std::mem::take(&mut self.members);
        self.numbers.clear();
        let renumbered: Vec<Option<u32>> =
            before.into_iter().map(|node| site.contains(&node).then(|| self.number(node))).collect();
        for bucket in self.buckets.values_mut() {
            bucket.retain_mut(|held| renumbered[held.member as usize].map(|member| held.member = member).is_some());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn node(number: usize) -> NodeId {
        NodeId((number as u128).to_le_bytes())
    }

    /// All are in one bucket.
    fn key(number: usize) -> CacheKey {
        let mut key = [0; 32];
        key[2..6].copy_from_slice(&(number as u32).to_le_bytes());
        CacheKey(key)
    }

    #[test]
    fn those_of_the_site_are_kept_in_order_while_thousands_come_and_go() {
        let site = [node(0), node(1), node(2)];
        let mut random = fastrand::Rng::with_seed(1);
        let mut holders = Holders::default();
        let mut expected = vec![Vec::new(); 20];
        for step in 3..5000 {
            let index = random.usize(..expected.len());
            let mut next = [&site[..], &[node(step)]].concat();
            random.shuffle(&mut next);
            next.truncate(random.usize(..=4));
            let mut found = holders.with(key(index), &site, |held| std::mem::replace(held, next.clone()));
            for nodes in [&mut found, &mut next] {
                nodes.retain(|node| site.contains(node));
            }
            assert_eq!(found, std::mem::replace(&mut expected[index], next));
            assert!(holders.members.len() <= site.len() + MAX_GONE + 1);
        }
    }

    #[test]
    fn a_full_bucket_forgets_the_key_that_was_used_least_lately() {
        let site = [node(0)];
        let mut holders = Holders::default();
        for number in 0..=BUCKET_SIZE {
            holders.with(key(number), &site, |held| held.push(node(0)));
            holders.with(key(0), &site, |_| ());
        }
        assert_eq!([0, 1, 2].map(|number| holders.with(key(number), &site, |held| held.len())), [1, 0, 1]);
    }
}
