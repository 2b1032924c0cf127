//! How much may wait to be sent on a connection: what its other end takes in a moment. No I/O and no clock.
//!
//! The kernel would size these buffers by the speed of loopback. A program would then take an upload for sent long
//! before it is, and a download would run megabytes ahead of a program that has stopped reading.

use std::time::{Duration, Instant};

pub const MIN_BACKLOG: usize = 16 * 1024;
const MAX_BACKLOG: usize = 4 << 20;
/// The backlog is what is taken in this time. The rate is measured over as long.
const INTERVAL: Duration = Duration::from_millis(50);
/// The first bytes only fill buffers, and show no rate. So the backlog is at most this fraction of all that was taken.
const SHARE_OF_TOTAL: u64 = 8;

/// Measures the rate of one direction of a connection.
pub struct Backpressure {
    total: u64,
    since: Instant,
    taken: usize,
    limit: usize,
}

impl Backpressure {
    pub fn new(now: Instant) -> Self {
        Self { total: 0, since: now, taken: 0, limit: MIN_BACKLOG }
    }

    pub fn total(&self) -> u64 {
        self.total
    }

    pub fn limit(&self) -> usize {
        self.limit
    }

    /// Notes that `bytes` were taken, and returns the new limit if it changes.
    pub fn add(&mut self, bytes: usize, now: Instant) -> Option<usize> {
        self.total += bytes as u64;
        self.taken += bytes;
        let elapsed = now - self.since;
        let wanted = if elapsed < INTERVAL {
            self.taken.max(self.limit)
        } else {
            self.since = now;
            (std::mem::take(&mut self.taken) as f64 * INTERVAL.div_duration_f64(elapsed)) as usize
        };
        let most = (self.total / SHARE_OF_TOTAL).min(MAX_BACKLOG as u64) as usize;
        let limit = 1 << wanted.min(most).max(MIN_BACKLOG).ilog2();
        (std::mem::replace(&mut self.limit, limit) != limit).then_some(limit)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The limit after a second at each of `rates`, in bytes a second.
    fn limit_after(rates: &[usize]) -> usize {
        let mut now = Instant::now();
        let mut backpressure = Backpressure::new(now);
        for rate in rates.iter().flat_map(|rate| [*rate; 1000]) {
            now += Duration::from_millis(1);
            backpressure.add(rate / 1000, now);
        }
        backpressure.limit()
    }

    #[test]
    fn the_limit_follows_the_rate_up_and_down() {
        assert_eq!(limit_after(&[250_000]), MIN_BACKLOG);
        assert_eq!(limit_after(&[12_500_000]), 512 * 1024);
        assert_eq!(limit_after(&[125_000_000]), MAX_BACKLOG);
        assert_eq!(limit_after(&[125_000_000, 250_000]), MIN_BACKLOG);
    }

    #[test]
    fn a_burst_that_fills_the_buffers_does_not_raise_the_limit() {
        let now = Instant::now();
        assert_eq!(Backpressure::new(now).add(200_000, now), None);
    }
}
