//! The rules of the disk: how much of it the store may use, and when it gives some back.
//!
//! `store.min_free` is left to other programs. Above that, the store leaves a margin for its index and one compaction.

use std::time::{Duration, Instant};

use crate::config::{self, MinFree};

const PACKS_IN_A_STORE: u64 = 64;
const MIN_PACK: u64 = 256 << 10;
const MAX_PACK: u64 = 256 << 20;
/// With a lower ceiling, nothing is stored.
const MIN_CEILING: u64 = 1 << 20;
/// How long eviction has to restore the reserve, before whole packs are discarded.
const EVICTION_TIMEOUT: Duration = Duration::from_secs(1);
/// The disk is measured before a program that writes this many bytes a second could reach the reserve.
const FAST_WRITER: u64 = 2 << 30;
const MIN_INTERVAL: Duration = Duration::from_millis(100);
const MAX_INTERVAL: Duration = Duration::from_secs(2);

/// A file system, in bytes.
#[derive(Clone, Copy, Debug)]
pub struct Disk {
    pub free: u64,
    pub size: u64,
}

/// The store's files, in bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Footprint {
    pub packs: u64,
    pub index: u64,
}

/// What one measurement of the disk allows, in bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Room {
    pub used: Footprint,
    pub free: u64,
    pub min_free: u64,
    /// The most that writers may have in packs.
    pub ceiling: u64,
    pub pack_size: u64,
    /// The most that one compaction may copy.
    pub spare: u64,
}

impl Room {
    pub fn new(limits: &config::Store, used: Footprint, disk: Disk) -> Self {
        let max_size = limits.max_size.0;
        let min_free = limits.min_free.on_disk_of(disk.size);
        let index_growth = (used.index / 2).max(1 << 20).min(max_size / 8);
        let by_config = max_size.saturating_sub(used.index + index_growth);
        let by_disk = (used.packs + disk.free).saturating_sub(min_free.saturating_add(index_growth));
        let pack_size = (max_size.min(by_disk) / PACKS_IN_A_STORE).clamp(MIN_PACK, MAX_PACK);
        let ceiling = Some(by_config.min(by_disk).saturating_sub(pack_size)).filter(|bytes| *bytes >= MIN_CEILING);
        let ceiling = ceiling.unwrap_or(0);
        let spare = by_disk.saturating_sub(used.packs.max(ceiling));
        Self { used, free: disk.free, min_free, ceiling, pack_size, spare }
    }

    pub fn is_full(&self) -> bool {
        self.ceiling == 0
    }

    /// Whether other programs have less than their reserve.
    pub fn is_short(&self) -> bool {
        self.free < self.min_free.max(MIN_CEILING)
    }

    /// Whether other programs' writes are about to fail.
    pub fn is_critical(&self) -> bool {
        self.free < (self.min_free / 2).max(MIN_CEILING)
    }

    /// The bytes of packs that are above the ceiling.
    pub fn excess(&self) -> u64 {
        self.used.packs.saturating_sub(self.ceiling)
    }

    pub fn measure_again_in(&self) -> Duration {
        if self.is_full() && self.used.packs == 0 {
            return MAX_INTERVAL;
        }
        let millis = self.free.saturating_sub(self.min_free) / (FAST_WRITER / 1000);
        Duration::from_millis(millis).clamp(MIN_INTERVAL, MAX_INTERVAL)
    }
}

impl MinFree {
    pub fn on_disk_of(self, size: u64) -> u64 {
        match self {
            Self::Auto => (size / 10).min(2 << 30),
            Self::Bytes(bytes) => bytes,
        }
    }
}

#[derive(Debug, PartialEq)]
pub enum Remedy {
    None,
    /// Evict keys in their order, which takes a commit and so a little free space.
    Evict,
    /// Delete whole packs, which takes none.
    Discard,
}

/// Chooses how space is given back, from one measurement after another.
#[derive(Default)]
pub struct Shortage {
    since: Option<Instant>,
    excess: u64,
}

impl Shortage {
    pub fn remedy(&mut self, room: &Room, now: Instant) -> Remedy {
        self.since = (room.is_short() && room.excess() > 0).then(|| self.since.unwrap_or(now));
        // What eviction could not free before, it cannot now.
        let has_grown = room.excess() > std::mem::replace(&mut self.excess, room.excess());
        match self.since {
            Some(since) if room.is_critical() || now - since >= EVICTION_TIMEOUT => {
                self.since = None;
                Remedy::Discard
            }
            _ if has_grown => Remedy::Evict,
            _ => Remedy::None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;
    const GIB: u64 = 1 << 30;

    fn room(packs: u64, free: u64, size: u64) -> Room {
        Room::new(&config::Store::default(), Footprint { packs, index: MIB }, Disk { free, size })
    }

    #[test]
    fn a_small_disk_lowers_the_ceiling() {
        assert!((19 * GIB..20 * GIB).contains(&room(0, 500 * GIB, 900 * GIB).ceiling));
        assert!((2 * GIB..3 * GIB).contains(&room(GIB, 4 * GIB, 900 * GIB).ceiling));
        assert!(room(0, 2 * GIB, 900 * GIB).is_full());
    }

    #[test]
    fn packs_are_sized_by_the_room_that_there_is() {
        assert_eq!(room(0, 500 * GIB, 900 * GIB).pack_size, MAX_PACK);
        assert!((3 * MIB..4 * MIB).contains(&room(0, 256 * MIB, 256 * MIB).pack_size));
    }

    #[test]
    fn writers_and_a_compaction_together_leave_the_reserve() {
        for packs in (0..1024).step_by(37).map(|mib| mib * MIB) {
            for free in (0..GIB - packs).step_by(13 << 20) {
                let room = room(packs, free, GIB);
                let written = room.ceiling.saturating_sub(packs) + room.spare;
                assert!(written <= free.saturating_sub(room.min_free), "{room:?}");
            }
        }
    }

    #[test]
    fn eviction_has_a_second_before_packs_are_discarded() {
        let mut shortage = Shortage::default();
        let start = Instant::now();
        let short = room(600 * MIB, 60 * MIB, GIB);
        assert_eq!(shortage.remedy(&room(600 * MIB, 300 * MIB, GIB), start), Remedy::None);
        assert_eq!(shortage.remedy(&short, start), Remedy::Evict);
        assert_eq!(shortage.remedy(&short, start + EVICTION_TIMEOUT / 2), Remedy::None);
        assert_eq!(shortage.remedy(&short, start + EVICTION_TIMEOUT), Remedy::Discard);
    }

    #[test]
    fn a_disk_that_is_nearly_full_does_not_wait_for_eviction() {
        assert_eq!(Shortage::default().remedy(&room(600 * MIB, 0, GIB), Instant::now()), Remedy::Discard);
        assert_eq!(Shortage::default().remedy(&room(0, 0, GIB), Instant::now()), Remedy::None);
    }

    #[test]
    fn the_disk_is_measured_more_often_near_the_reserve() {
        assert_eq!(room(GIB, 500 * GIB, 900 * GIB).measure_again_in(), MAX_INTERVAL);
        assert_eq!(room(GIB, 2 * GIB, 900 * GIB).measure_again_in(), MIN_INTERVAL);
    }
}
