//! The rules of the size limit: how much may be written, and what gives way when it is reached.
//!
//! Keys wait in two queues. A new key is on probation, and becomes protected when it is asked for
//! again. Probation is evicted first, so one pass over much new content flushes only other new content.
//! What was fetched ahead and never asked for goes before either, and what is pinned not at all.

pub fn largest_body(ceiling: u64) -> u64 {
    ceiling / 4 * 3
}

/// Whether a new body will fit beside the `held` bytes that are pinned or open, and so cannot give way to it.
pub fn admits(length: u64, held: u64, ceiling: u64) -> bool {
    length <= largest_body(ceiling) && held.saturating_add(length) < ceiling
}

/// Whether to make room, which begins early so that writers seldom wait for it.
pub fn under_pressure(packs: u64, ceiling: u64) -> bool {
    packs > ceiling / 10 * 9
}

/// A pack that is neither appended to nor named by an uncommitted page.
#[derive(Clone, Copy, Debug)]
pub struct Settled {
    pub id: u32,
    pub len: u64,
    pub live: u64,
}

#[derive(Clone, Debug, Default)]
pub struct Occupancy {
    pub max_size: u64,
    pub ceiling: u64,
    pub packs: u64,
    /// The most that a compaction may copy.
    pub spare: u64,
    /// Other programs have less than their reserve.
    pub is_short: bool,
    pub record_bytes: u64,
    pub protected_bytes: u64,
    pub settled: Vec<Settled>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    Rest,
    /// Evict a key, from the protected queue first or from probation first.
    Evict {
        protected: bool,
    },
    /// Copy the live chunks out of a pack, and delete it.
    Compact(u32),
}

impl Occupancy {
    pub fn next_step(&self, can_evict: bool) -> Step {
        let garbage = |pack: &Settled| pack.len.saturating_sub(pack.live);
        let live = self.packs.saturating_sub(self.settled.iter().map(garbage).sum());
        let share = |pack: &&Settled| (garbage(pack) * 100).checked_div(pack.len).unwrap_or(100);
        let emptiest = self.settled.iter().filter(|pack| pack.live <= self.spare).max_by_key(share);
        let compact_from =
            |percent: u64| emptiest.filter(|pack| share(pack) >= percent).map(|pack| Step::Compact(pack.id));
        let evict = can_evict.then_some(Step::Evict { protected: self.protected_bytes > self.ceiling / 5 * 3 });

        // Countless tiny objects must not make the index the whole store.
        if self.record_bytes > self.max_size / 16
            && let Some(evict) = evict
        {
            return evict;
        }
        let step = if under_pressure(self.packs, self.ceiling) {
            // A pack with too much to copy is emptied by eviction. In a shortage, it costs less to discard it.
            let is_blocked = !self.is_short && self.settled.iter().any(|pack| share(&pack) >= 10);
            compact_from(50)
                .or(evict.filter(|_| live > self.ceiling / 4 * 3))
                .or(compact_from(10))
                .or(evict.filter(|_| is_blocked))
        } else {
            compact_from(100)
        };
        step.unwrap_or(Step::Rest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with_live(live: &[u64]) -> Occupancy {
        let settled: Vec<_> = (1..).zip(live).map(|(id, &live)| Settled { id, len: 100, live }).collect();
        Occupancy {
            max_size: 1100,
            ceiling: 1000,
            spare: 100,
            packs: settled.len() as u64 * 100,
            settled,
            ..Occupancy::default()
        }
    }

    #[test]
    fn with_room_to_spare_only_dead_packs_go() {
        assert_eq!(with_live(&[100, 1, 100]).next_step(true), Step::Rest);
        assert_eq!(with_live(&[100, 0, 100]).next_step(true), Step::Compact(2));
    }

    #[test]
    fn garbage_gives_way_before_content() {
        assert_eq!(with_live(&[100; 10]).next_step(true), Step::Evict { protected: false });
        assert_eq!(with_live(&[100, 100, 40, 100, 100, 100, 100, 100, 100, 100]).next_step(true), Step::Compact(3));
        assert_eq!(with_live(&[70, 70, 70, 60, 70, 70, 70, 70, 70, 70]).next_step(true), Step::Compact(4));
        assert_eq!(with_live(&[100; 10]).next_step(false), Step::Rest);
    }

    #[test]
    fn protected_keys_cannot_starve_new_ones() {
        let crowded = Occupancy { protected_bytes: 700, ..with_live(&[100; 10]) };
        assert_eq!(crowded.next_step(true), Step::Evict { protected: true });
    }

    #[test]
    fn compaction_copies_no_more_than_the_disk_can_spare() {
        let tight = Occupancy { spare: 30, ..with_live(&[40; 10]) };
        assert_eq!(tight.next_step(true), Step::Evict { protected: false });
        assert_eq!(Occupancy { is_short: true, ..tight.clone() }.next_step(true), Step::Rest);
        assert_eq!(Occupancy { spare: 40, ..tight }.next_step(true), Step::Compact(10));
    }

    #[test]
    fn a_dead_pack_goes_with_nothing_to_spare() {
        let full = Occupancy { spare: 0, is_short: true, ceiling: 0, ..with_live(&[100, 0, 100]) };
        assert_eq!(full.next_step(true), Step::Compact(2));
    }

    #[test]
    fn a_body_is_admitted_only_beside_what_cannot_be_evicted() {
        assert!(admits(700, 0, 1000));
        assert!(!admits(800, 0, 1000));
        assert!(!admits(700, 400, 1000));
        assert!(!admits(0, 0, 0));
    }
}
