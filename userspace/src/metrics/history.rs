//! Traffic over time, in a fixed amount of memory. No I/O, and no clock.

use std::collections::VecDeque;
use std::time::Duration;

use serde::Serialize;

use super::Traffic;

/// The seconds of a step and the number of steps, for ten minutes, an hour, a day and a week.
const SPANS: [(u64, usize); 4] = [(10, 60), (60, 60), (900, 96), (7200, 84)];

#[derive(Clone, Debug, Serialize)]
pub struct Series {
    pub step_seconds: u64,
    /// Oldest first. The last is still going on.
    pub steps: VecDeque<Traffic>,
}

pub struct History {
    series: [Series; SPANS.len()],
    /// The last totals, and their second.
    last: (Traffic, u64),
}

impl Default for History {
    fn default() -> Self {
        let series =
            SPANS.map(|(step_seconds, steps)| Series { step_seconds, steps: vec![Traffic::default(); steps].into() });
        Self { series, last: Default::default() }
    }
}

impl History {
    /// Takes the `totals` as they are this long after the start.
    pub fn note(&mut self, totals: Traffic, now: Duration) {
        let (before, then) = self.last;
        let now = now.as_secs().max(self.last.1);
        for Series { step_seconds, steps } in &mut self.series {
            for _ in 0..(now / *step_seconds - then / *step_seconds).min(steps.len() as u64) {
                steps.pop_front();
                steps.push_back(Traffic::default());
            }
            if let Some(step) = steps.back_mut() {
                *step = step.plus(totals.since(before));
            }
        }
        self.last = (totals, now);
    }

    pub fn series(&self) -> Vec<Series> {
        self.series.to_vec()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_series_has_what_came_within_its_span_in_the_right_step() {
        let mut history = History::default();
        for (second, wan) in [(1, 5), (9, 7), (25, 10), (1000, 30)] {
            history.note(Traffic { wan, ..Traffic::default() }, Duration::from_secs(second));
        }
        let steps_back = |series: &Series| -> Vec<(usize, u64)> {
            series.steps.iter().rev().map(|step| step.wan).enumerate().filter(|(_, wan)| *wan > 0).collect()
        };
        let found: Vec<_> = history.series().iter().map(steps_back).collect();
        assert_eq!(found, [vec![(0, 20)], vec![(0, 20), (16, 10)], vec![(0, 20), (1, 10)], vec![(0, 30)]]);
    }
}
