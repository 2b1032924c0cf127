//! Counts what was fetched ahead and how much was then used, and holds the rest to a budget. No I/O, and no clock.

use std::time::{Duration, Instant};

use lru::LruCache;
use serde::{Deserialize, Serialize};

use super::origin::Name;

/// What is still unused after this long is written off, and no longer counts against the budget.
const WRITTEN_OFF_AFTER: Duration = Duration::from_secs(3600);
const MAX_TRACKED: usize = 65_536;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Use {
    pub fetched_objects: u64,
    pub fetched_bytes: u64,
    pub used_objects: u64,
    pub used_bytes: u64,
}

struct Entry {
    bytes: u64,
    is_used: bool,
    at: Instant,
}

pub struct Tally {
    pub totals: Use,
    entries: LruCache<Name, Entry>,
    unused: u64,
    /// For the bytes that are known to be on their way.
    reserved: u64,
}

impl Default for Tally {
    fn default() -> Self {
        Self { totals: Use::default(), entries: LruCache::unbounded(), unused: 0, reserved: 0 }
    }
}

impl Tally {
    /// Notes that an object has begun to arrive. An earlier copy that was never used stays in the budget.
    pub fn begin(&mut self, name: Name, now: Instant) {
        self.totals.fetched_objects += 1;
        let bytes = self.entries.pop(&name).filter(|earlier| !earlier.is_used).map_or(0, |earlier| earlier.bytes);
        self.entries.put(name, Entry { bytes, is_used: false, at: now });
        self.expire(now);
    }

    pub fn add(&mut self, name: Name, bytes: u64) {
        self.totals.fetched_bytes += bytes;
        if let Some(entry) = self.entries.peek_mut(&name) {
            entry.bytes += bytes;
            *if entry.is_used { &mut self.totals.used_bytes } else { &mut self.unused } += bytes;
        }
    }

    /// Notes that a program has been given an object. Returns whether it was fetched ahead and unused.
    pub fn mark_used(&mut self, name: Name) -> bool {
        let Some(entry) = self.entries.peek_mut(&name).filter(|entry| !entry.is_used) else { return false };
        entry.is_used = true;
        self.unused -= entry.bytes;
        self.totals.used_objects += 1;
        self.totals.used_bytes += entry.bytes;
        true
    }

    pub fn is_unused(&self, name: Name) -> bool {
        self.entries.peek(&name).is_some_and(|entry| !entry.is_used)
    }

    pub fn expire(&mut self, now: Instant) {
        while self
            .entries
            .peek_lru()
            .is_some_and(|(_, entry)| self.entries.len() > MAX_TRACKED || now - entry.at > WRITTEN_OFF_AFTER)
        {
            self.unused -=
                self.entries.pop_lru().filter(|(_, entry)| !entry.is_used).map_or(0, |(_, entry)| entry.bytes);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn left_of(&self, budget: u64) -> u64 {
        budget.saturating_sub(self.unused).saturating_sub(self.reserved)
    }

    /// Sets `bytes` aside, if that much is left of `budget`.
    pub fn reserve(&mut self, bytes: u64, budget: u64) -> bool {
        let fits = bytes <= self.left_of(budget);
        self.reserved += if fits { bytes } else { 0 };
        fits
    }

    pub fn release(&mut self, bytes: u64) {
        self.reserved -= bytes;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::prefetch::Origin;

    #[test]
    fn only_what_is_unused_takes_the_budget_and_not_for_ever() {
        let origin = Origin {
            server: "192.0.2.1:80".parse().unwrap(),
            certified: None,
            host: "a".into(),
            values: Default::default(),
        };
        let [used, unused] = ["/a", "/b"].map(|target| origin.name(target));
        let mut tally = Tally::default();
        let now = Instant::now();
        for name in [used, unused] {
            tally.begin(name, now);
            tally.add(name, 30);
        }
        assert_eq!((tally.left_of(100), tally.mark_used(used), tally.mark_used(used)), (40, true, false));
        tally.add(used, 5);
        assert_eq!(
            (tally.left_of(100), tally.totals),
            (70, Use { fetched_objects: 2, fetched_bytes: 65, used_objects: 1, used_bytes: 35 })
        );
        assert!(tally.reserve(60, 100) && !tally.reserve(11, 100));
        tally.release(60);
        tally.expire(now + WRITTEN_OFF_AFTER * 2);
        assert!(tally.left_of(100) == 100 && tally.is_empty());
    }
}
