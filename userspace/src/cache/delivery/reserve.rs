//! Makes sure of the rest of a part before its first byte is sent.
//!
//! Once a program has a byte, it can be given no other response. So the server is asked beforehand for each range
//! that the site lacks. Those responses are left unread until the delivery gets to them.

use std::ops::Range;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use tokio::time::timeout;

use super::Delivery;
use super::sources::{RangeError, ask_for_range};
use crate::cache::exchange::Exchange;
use crate::cache::sides::{Failure, Reply, Server};
use crate::swarm::{Extent, first_gap, gap_end};

/// Each takes a connection. With more gaps, the nearest are fetched as one.
const MAX_RESERVED: usize = 4;
/// A request beside the first may take this many times as long, since it needs a connection of its own.
const ROUND_TRIPS: u32 = 4;
const MIN_TIMEOUT: Duration = Duration::from_millis(500);

/// A range that the server has begun to send.
pub struct Reserved<I> {
    pub range: Range<u64>,
    /// The offset of the body's first byte, which is before the range if the server sends the whole.
    pub body_start: u64,
    pub incoming: I,
}

/// The ranges of `wanted` that `extents` lack, but for one at its very start.
pub fn later_gaps(extents: &[Extent], wanted: &Range<u64>) -> Vec<Range<u64>> {
    let mut gaps: Vec<Range<u64>> = Vec::new();
    let mut position = first_gap(extents, wanted.start);
    while position < wanted.end {
        let end = gap_end(extents, position, wanted.end);
        if position > wanted.start {
            gaps.push(position..end);
        }
        position = first_gap(extents, end);
    }
    while gaps.len() > MAX_RESERVED {
        let nearest = (1..gaps.len()).min_by_key(|index| gaps[*index].start - gaps[index - 1].end).unwrap_or(1);
        gaps[nearest - 1].end = gaps.remove(nearest).end;
    }
    gaps
}

impl<S: Server, R: Reply> Delivery<'_, '_, S, R> {
    /// Has the server begin to send each of `gaps`, unless it has already. `answered_in` is how long the server
    /// took over a request that is still open.
    pub(super) async fn reserve(
        &mut self,
        mut gaps: Vec<Range<u64>>,
        answered_in: Option<Duration>,
    ) -> Result<(), RangeError> {
        gaps.retain(|gap| !self.reserved.iter().any(|held| held.range.start <= gap.start && gap.end <= held.range.end));
        let Exchange { server, request, .. } = *self.exchange;
        let mut asking = gaps.into_iter().map(|gap| ask_for_range(server, request, &self.content, gap));
        let began = Instant::now();
        if answered_in.is_none()
            && self.reserved.is_empty()
            && let Some(first) = asking.next()
        {
            self.reserved.push(first.await?);
        }
        // A server with one worker answers no second request while the first is unread.
        let limit = MIN_TIMEOUT.max(ROUND_TRIPS * answered_in.unwrap_or(began.elapsed()));
        let others = timeout(limit, try_join_all(asking)).await.map_err(|_| RangeError::Failed(Failure::Broken))?;
        self.reserved.extend(others?);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    fn gaps(held: &[(u64, u64)], end: u64) -> Vec<(u64, u64)> {
        let extents: Vec<Extent> = held.iter().map(|(start, end)| Extent::stored(start * MIB..end * MIB)).collect();
        later_gaps(&extents, &(0..end * MIB)).iter().map(|gap| (gap.start / MIB, gap.end / MIB)).collect()
    }

    #[test]
    fn each_gap_after_the_start_is_reserved_and_the_nearest_are_joined() {
        assert_eq!(gaps(&[(0, 9)], 9), []);
        assert_eq!(gaps(&[], 9), []);
        assert_eq!(gaps(&[(0, 2), (4, 6)], 9), [(2, 4), (6, 9)]);
        assert_eq!(gaps(&[(2, 4)], 9), [(4, 9)]);
        assert_eq!(gaps(&[(0, 2), (3, 5), (6, 7), (8, 10), (11, 13)], 14), [(2, 3), (5, 8), (10, 11), (13, 14)]);
    }
}
