//! Whom a download in a [distribution tree](crate::swarm::distribution) follows, and when it turns to the next.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

const PERIOD: Duration = Duration::from_secs(1);
/// A parent must give this much in a period, if the first holder had as much at its start.
const MIN_PACE: u64 = 4 << 20;

pub struct Ancestors {
    /// Indices of holders, nearest first.
    chain: VecDeque<usize>,
    period_ends: Instant,
    goal: u64,
    /// The first holder has not been asked in this period how far it is.
    owes_look: bool,
}

impl Ancestors {
    pub fn new(chain: impl IntoIterator<Item = usize>, goal: u64, now: Instant) -> Self {
        Self { chain: chain.into_iter().collect(), period_ends: now + PERIOD, goal, owes_look: false }
    }

    /// Where a download at `position` should be after a period, when the first holder has all before `available`.
    pub fn goal(position: u64, available: u64) -> u64 {
        available.min(position.saturating_add(MIN_PACE))
    }

    pub fn parent(&self) -> Option<usize> {
        self.chain.front().copied()
    }

    pub fn remove(&mut self, holder: usize) {
        self.chain.retain(|parent| *parent != holder);
    }

    /// The time that our own reader made us wait is not held against the parent.
    pub fn excuse(&mut self, waited: Duration) {
        self.period_ends += waited;
    }

    pub fn judge(&mut self, position: u64, available: u64, now: Instant) {
        if now >= self.period_ends {
            self.chain.pop_front_if(|_| position < self.goal);
            self.period_ends = now + PERIOD;
            self.goal = Self::goal(position, available);
            self.owes_look = true;
        }
    }

    pub fn take_look(&mut self) -> bool {
        std::mem::take(&mut self.owes_look)
    }
}
