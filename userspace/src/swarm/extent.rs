//! Which bytes of a version a host has, or soon will.

use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Waiting for a download that is this far short of an offset beats asking the server for it.
const NEAR: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Extent {
    pub start: u64,
    /// The end of the chunks that can be asked for now.
    pub end: u64,
    pub fetching: Option<Fetching>,
}

/// The progress of a download from the server.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Fetching {
    pub received: u64,
    /// Where it will end: `u64::MAX` when the server did not say.
    pub until: u64,
    /// For how many milliseconds it has waited for its source in vain.
    pub starved: u32,
}

impl Fetching {
    pub fn has_starved(&self, for_longer_than: Duration) -> bool {
        u128::from(self.starved) > for_longer_than.as_millis()
    }
}

impl Extent {
    pub fn stored(range: Range<u64>) -> Self {
        Self { start: range.start, end: range.end, fetching: None }
    }

    /// How far a reader at `position` can get with this extent, if anywhere.
    pub fn reach(&self, position: u64) -> Option<u64> {
        let soon = self.fetching.filter(|fetching| position <= fetching.received.saturating_add(NEAR));
        let end = soon.map_or(self.end, |fetching| fetching.until);
        (self.start..end).contains(&position).then_some(end)
    }
}

/// The first offset from `position` on that none of `extents` gives.
pub fn first_gap(extents: &[Extent], mut position: u64) -> u64 {
    while let Some(end) = extents.iter().filter_map(|extent| extent.reach(position)).max() {
        position = end;
    }
    position
}

/// Where a download that fills the gap at `position` should stop. It runs through small extents,
/// since each stop costs a round trip.
pub fn gap_end(extents: &[Extent], position: u64, wanted_end: u64) -> u64 {
    let worth_a_stop =
        |start: &u64| *start > position && first_gap(extents, *start) >= wanted_end.min(start.saturating_add(NEAR / 4));
    extents.iter().map(|extent| extent.start).filter(worth_a_stop).fold(wanted_end, u64::min)
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    #[test]
    fn a_download_counts_only_for_readers_that_are_near_it() {
        let fetching =
            Extent { start: 0, end: MIB, fetching: Some(Fetching { received: MIB + 9, until: 100 * MIB, starved: 0 }) };
        assert_eq!(
            [0, 2 * MIB, 3 * MIB].map(|position| first_gap(&[fetching], position)),
            [100 * MIB, 100 * MIB, 3 * MIB]
        );
    }

    #[test]
    fn gaps_lie_between_extents_that_are_worth_using() {
        let extents = [0..MIB, MIB / 2..2 * MIB, 3 * MIB..3 * MIB + 10, 5 * MIB..8 * MIB].map(Extent::stored);
        assert_eq!(first_gap(&extents, 0), 2 * MIB);
        assert_eq!(gap_end(&extents, 2 * MIB, 9 * MIB), 5 * MIB);
        assert_eq!(gap_end(&extents, 8 * MIB, 9 * MIB), 9 * MIB);
    }
}
