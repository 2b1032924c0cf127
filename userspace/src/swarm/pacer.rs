//! Spaces the answers to peers so that they keep to `fleet.upload_limit`. No I/O, and no clock.

use std::time::{Duration, Instant};

/// An asker gives up on a source that stands still for a little longer. It is better told to go elsewhere.
const MAX_WAIT: Duration = Duration::from_secs(4);
/// Time that went unused counts for this long, so that a late timer does not lower the rate.
const SLACK: Duration = Duration::from_millis(50);

#[derive(Default)]
pub struct Pacer {
    /// In bytes a second.
    pub rate: Option<u64>,
    /// When all that has been admitted is paid for.
    free_at: Option<Instant>,
}

impl Pacer {
    /// How long an answer of `bytes` must wait, or `None` if it is not to be sent.
    pub fn admit(&mut self, bytes: u64, now: Instant) -> Option<Duration> {
        let Some(rate) = self.rate.filter(|_| bytes > 0) else { return Some(Duration::ZERO) };
        let start = self.free_at.unwrap_or(now).max(now.checked_sub(SLACK).unwrap_or(now));
        let wait = Some(start.saturating_duration_since(now)).filter(|wait| *wait <= MAX_WAIT)?;
        self.free_at = Some(start + Duration::from_secs_f64(bytes as f64 / rate as f64));
        Some(wait)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_stretch_of_time_has_more_than_its_share_and_one_answer() {
        const RATE: u64 = 1 << 20;
        const LARGEST: u64 = 512 * 1024;
        for seed in 0..20 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut pacer = Pacer { rate: Some(RATE), free_at: None };
            let began = Instant::now();
            let mut sent = Vec::<(Duration, u64)>::new();
            let mut now = Duration::ZERO;
            for _ in 0..300 {
                now += Duration::from_millis(random.u64(..10 + 40 * seed));
                let bytes = random.u64(1..=LARGEST);
                sent.extend(pacer.admit(bytes, began + now).map(|wait| (now + wait, bytes)));
            }
            for first in 0..sent.len() {
                (first..sent.len()).fold(0, |sum, last| {
                    let share = (sent[last].0 - sent[first].0 + SLACK).as_secs_f64() * RATE as f64;
                    assert!(sum <= share as u64 + 1, "seed {seed}");
                    sum + sent[last].1
                });
            }
            let all = sent.iter().map(|(_, bytes)| bytes).sum::<u64>();
            let took = sent.last().unwrap().0;
            assert!(seed > 5 || all as f64 > 0.99 * RATE as f64 * took.as_secs_f64(), "seed {seed}");
            assert!(took <= now + MAX_WAIT);
        }
    }
}
