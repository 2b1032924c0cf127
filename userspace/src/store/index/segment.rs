//! A key's segment of the segmented LRU, which decides when it is evicted, and its place in the queue, which encodes that.

use std::ops::RangeInclusive;

/// Whether it is protected or pinned, and its turn.
pub type Place = (bool, u64);

const ON_PROBATION: u64 = 1 << 62;
const PINNED: u64 = 1 << 63;
/// A pinned key's turn has the end of its pin above this many bits, which keep keys apart.
const TURN_BITS: u32 = 28;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Segment {
    /// Fetched ahead, and not asked for yet.
    Speculative,
    Probation,
    Protected,
    /// Until this Unix second.
    Pinned(u64),
}

/// What has happened to a key.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Event {
    Changed,
    AskedFor,
    Preloaded,
    Pinned(u64),
    Unpinned,
}

impl Segment {
    pub fn of((is_protected, turn): Place) -> Self {
        match (is_protected, turn) {
            (false, ..ON_PROBATION) => Self::Speculative,
            (false, _) => Self::Probation,
            (true, ..PINNED) => Self::Protected,
            (true, _) => Self::Pinned((turn - PINNED) >> TURN_BITS),
        }
    }

    pub fn place(self, turn: u64) -> Place {
        match self {
            Self::Speculative => (false, turn),
            Self::Probation => (false, ON_PROBATION + turn),
            Self::Protected => (true, turn),
            Self::Pinned(until) => {
                (true, PINNED | until.min((PINNED - 1) >> TURN_BITS) << TURN_BITS | (turn % (1 << TURN_BITS)))
            }
        }
    }

    /// The places of this segment. For a pin, those of all that end no later.
    pub fn queue(self) -> RangeInclusive<Place> {
        match self {
            Self::Pinned(_) => (true, PINNED)..=self.place((1 << TURN_BITS) - 1),
            _ => self.place(0)..=self.place(ON_PROBATION - 1),
        }
    }

    pub fn after(self, event: Event) -> Self {
        match (self, event) {
            (Self::Pinned(known), Event::Pinned(until)) => Self::Pinned(known.max(until)),
            (_, Event::Pinned(until)) => Self::Pinned(until),
            (Self::Pinned(_), Event::Unpinned) | (Self::Speculative, Event::Changed) => Self::Probation,
            (Self::Speculative | Self::Probation, Event::AskedFor) => Self::Protected,
            (Self::Probation, Event::Preloaded) => Self::Speculative,
            _ => self,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_segment_has_a_queue_of_its_own() {
        let all = [Segment::Speculative, Segment::Probation, Segment::Protected, Segment::Pinned(1_900_000_000)];
        for (segment, turn) in all.into_iter().flat_map(|segment| [(segment, 0), (segment, 1 << 40)]) {
            let place = segment.place(turn);
            assert_eq!(Segment::of(place), segment);
            assert!(all.iter().all(|other| other.queue().contains(&place) == (*other == segment)));
            assert!(!Segment::Pinned(1_899_999_999).queue().contains(&place));
        }
    }
}
