//! One member's share of the site's directory: who holds each of its keys, and who has the lease.
//!
//! A lease is the turn to find out where some content should come from. It is short: its holder
//! gives it back as soon as others can see what it is downloading.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::holders::Holders;
use super::messages::{Claimed, Lease, Role, View};
use crate::fleet::NodeId;
use crate::store::CacheKey;

const MAX_HOLDERS: usize = 32;
/// A lease that is never given back ends after this.
const LEASE_LASTS: Duration = Duration::from_secs(10);

/// The member that keeps `key`, by rendezvous hashing: one that joins or leaves moves only its own keys.
pub fn owner(key: &CacheKey, site: impl IntoIterator<Item = NodeId>) -> Option<NodeId> {
    let word = |bytes: &[u8]| bytes.iter().take(8).fold(0, |word: u64, byte| word << 8 | u64::from(*byte));
    let key = word(&key.0);
    site.into_iter().max_by_key(|node| {
        // Both words are hashes already. SplitMix64's finaliser makes their order differ from key to key.
        let mixed = key ^ word(&node.0);
        let mixed = (mixed ^ mixed >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        (mixed ^ mixed >> 31, *node)
    })
}

#[derive(Default)]
pub struct Directory {
    /// The latest first, after the latest to fetch from the server.
    holders: Holders,
    leases: HashMap<CacheKey, (Lease, Instant)>,
    /// For each member, the view of the site under which it last told us all that it holds.
    advertised: HashMap<NodeId, View>,
}

impl Directory {
    /// Gives `asker` the lease if it is free, or if the asker knows it to be `over`. `site` is every member.
    pub fn claim(
        &mut self,
        key: CacheKey,
        asker: Lease,
        over: Option<Lease>,
        site: &[NodeId],
        now: Instant,
    ) -> Claimed {
        if self.leases.len() == self.leases.capacity() {
            self.leases.retain(|_, (_, until)| *until > now);
        }
        let lease = self
            .leases
            .get(&key)
            .filter(|(lease, until)| *until > now && lease.node != asker.node && Some(*lease) != over);
        let other = lease.map(|(lease, _)| *lease);
        if other.is_none() {
            self.leases.insert(key, (asker, now + LEASE_LASTS));
        }

        // A member that has not advertised to us since the site changed may hold anything.
        let view = View::of(site);
        let unadvertised = site.iter().filter(|node| self.advertised.get(node) != Some(&view));
        let mut holders: Vec<NodeId> = Vec::new();
        for node in self.holders.with(key, site, |known| known.clone()).iter().chain(unadvertised) {
            if *node != asker.node && !holders.contains(node) && holders.len() < 2 * MAX_HOLDERS {
                holders.push(*node);
            }
        }
        Claimed { other, holders }
    }

    /// Ends a lease, if it is the present one, and notes what its member now is to the key.
    pub fn release(&mut self, key: CacheKey, lease: Lease, role: Role, site: &[NodeId]) {
        if self.leases.get(&key).is_some_and(|(present, _)| *present == lease) {
            self.leases.remove(&key);
        }
        self.record(key, lease.node, role, site);
    }

    /// Notes keys that `node` holds. With `view`, it has now told us all that are ours under that view.
    pub fn add_advertisement(&mut self, node: NodeId, keys: &[CacheKey], view: Option<View>, site: &[NodeId]) {
        for key in keys.iter() {
            self.record(*key, node, Role::Holder, site);
        }
        if let Some(view) = view {
            if self.advertised.len() > 2 * site.len() {
                self.advertised.retain(|member, _| site.contains(member));
            }
            self.advertised.insert(node, view);
        }
    }

    fn record(&mut self, key: CacheKey, node: NodeId, role: Role, site: &[NodeId]) {
        self.holders.with(key, site, |holders| {
            if role == Role::Holder && holders.first() == Some(&node) {
                return;
            }
            holders.retain(|holder| *holder != node);
            if holders.len() >= MAX_HOLDERS {
                holders.retain(|holder| site.contains(holder));
                holders.truncate(MAX_HOLDERS - 1);
            }
            match role {
                Role::Fetcher => holders.insert(0, node),
                Role::Holder => holders.insert(holders.len().min(1), node),
                Role::Nothing => {}
            }
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const KEY: CacheKey = CacheKey([7; 32]);

    fn nodes(count: u8) -> Vec<NodeId> {
        (0..count).map(|n| NodeId(*blake3::hash(&[n]).as_bytes().first_chunk().unwrap())).collect()
    }

    fn first(node: NodeId) -> Lease {
        Lease { node, turn: 1 }
    }

    fn advertised(site: &[NodeId]) -> Directory {
        let mut directory = Directory::default();
        for node in site.iter() {
            directory.add_advertisement(*node, &[], Some(View::of(site)), site);
        }
        directory
    }

    #[test]
    fn keys_spread_evenly_and_a_joiner_takes_only_its_own() {
        let site = nodes(9);
        let mut share: HashMap<NodeId, usize> = HashMap::new();
        for n in 0..9000_u32 {
            let key = CacheKey(blake3::hash(&n.to_le_bytes()).into());
            let before = owner(&key, site[..8].to_vec()).unwrap();
            let after = owner(&key, site.clone()).unwrap();
            assert!(after == before || after == site[8]);
            *share.entry(after).or_default() += 1;
        }
        assert!(share.len() == 9 && share.values().all(|keys| (850..1150).contains(keys)), "{share:?}");
    }

    #[test]
    fn one_member_has_the_lease_until_it_gives_it_back_is_gone_or_runs_out_of_time() {
        let site = nodes(3);
        let now = Instant::now();
        let mut directory = advertised(&site);
        assert_eq!(directory.claim(KEY, first(site[0]), None, &site, now).other, None);
        directory.release(KEY, first(site[1]), Role::Nothing, &site);
        directory.release(KEY, Lease { node: site[0], turn: 0 }, Role::Nothing, &site);
        assert_eq!(directory.claim(KEY, first(site[1]), None, &site, now).other, Some(first(site[0])));
        assert_eq!(directory.claim(KEY, first(site[1]), Some(first(site[0])), &site, now).other, None);
        assert_eq!(directory.claim(KEY, first(site[2]), Some(first(site[0])), &site, now).other, Some(first(site[1])));
        assert_eq!(directory.claim(KEY, first(site[2]), None, &site, now + LEASE_LASTS).other, None);
        directory.release(KEY, first(site[2]), Role::Fetcher, &site);
        let claimed = directory.claim(KEY, first(site[0]), None, &site, now);
        assert_eq!((claimed.other, claimed.holders), (None, vec![site[2]]));
    }

    #[test]
    fn the_fetcher_stays_first_among_many_holders() {
        let site = nodes(100);
        let mut directory = advertised(&site);
        directory.release(KEY, first(site[1]), Role::Fetcher, &site);
        for node in site[1..].iter() {
            directory.release(KEY, first(*node), Role::Holder, &site);
        }
        let holders = directory.claim(KEY, first(site[0]), None, &site, Instant::now()).holders;
        assert_eq!((holders.len(), holders[0], holders[1]), (MAX_HOLDERS, site[1], site[99]));
    }

    #[test]
    fn after_the_site_changes_every_member_may_be_a_holder_until_it_has_advertised() {
        let site = nodes(4);
        let now = Instant::now();
        let mut directory = advertised(&site);
        assert_eq!(directory.claim(KEY, first(site[0]), None, &site, now).holders, []);
        let site = &site[..3];
        assert_eq!(directory.claim(KEY, first(site[0]), None, site, now).holders, site[1..]);
        directory.add_advertisement(site[1], &[], Some(View::of(site)), site);
        directory.add_advertisement(site[2], &[KEY], Some(View::of(site)), site);
        assert_eq!(directory.claim(KEY, first(site[0]), None, site, now).holders, [site[2]]);
    }
}
