//! Tells, without a lock, whether anything may have happened to a key since some moment.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use super::{CacheKey, Store};

/// Keys with the same first byte share a count.
pub struct Stamps([AtomicU64; 256]);

#[derive(Clone, Copy)]
pub struct Stamp(u8, u64);

impl Default for Stamps {
    fn default() -> Self {
        Self([const { AtomicU64::new(0) }; 256])
    }
}

impl Store {
    fn count(&self, first_byte: u8) -> &AtomicU64 {
        &self.stamps.0[usize::from(first_byte)]
    }

    pub fn stamp(&self, key: CacheKey) -> Stamp {
        Stamp(key.0[0], self.count(key.0[0]).load(SeqCst))
    }

    pub fn is_current(&self, Stamp(first_byte, count): Stamp) -> bool {
        self.count(first_byte).load(SeqCst) == count
    }

    /// It comes after the change can be seen.
    pub fn outdate_stamps(&self, key: CacheKey) {
        self.count(key.0[0]).fetch_add(1, SeqCst);
    }
}
