//! Measures how fast one peer sends chunks, and tells a slow link from a busy daemon. No I/O, and no clock.
//!
//! Only the time in which chunks are owed counts, so a peer that waits for its own download is not slow. Time counts
//! against the link while bytes trickle in, or while the peer's kernel does not answer either. That shows a slow link
//! within a tenth of a second. All other waiting counts against the daemon, which is given much longer.

use std::time::{Duration, Instant};

/// How often a call that waits takes a sample.
pub const SAMPLE_INTERVAL: Duration = Duration::from_millis(20);
/// The rest of a longer step is time in which this daemon did not run.
const MAX_STEP: Duration = Duration::from_millis(40);
/// More than this in one step is a burst from a daemon that is short of processor time, and shows nothing of the link.
const MAX_TRICKLE_BYTES: u64 = 100_000;
/// A smaller transfer shows the round trip, and not the rate.
const MIN_TIMED_BYTES: u64 = 128 * 1024;
/// A packet of this size may be about to arrive, so no rate is taken to be zero.
const BYTES_IN_FLIGHT: f64 = 16_384.0;
/// What a fast past can make up for.
const MAX_CREDIT_BYTES: f64 = 8e6;
/// A measurement is dropped after this long without a call. That doubles each time that the peer is found slow again.
const MIN_LIFETIME: Duration = Duration::from_secs(10);
const MAX_LIFETIME: Duration = Duration::from_secs(160);

/// When an average shows a slow peer. Rates are in bytes a second.
struct Threshold {
    rate: f64,
    min_seconds: f64,
    window_seconds: f64,
}

const LINK: Threshold = Threshold { rate: 5e6, min_seconds: 0.1, window_seconds: 1.0 };
const DAEMON: Threshold = Threshold { rate: 1.25e6, min_seconds: 2.0, window_seconds: 3.0 };

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Speed {
    Unknown,
    /// It is used however fast the server is.
    Fast,
    /// In bytes a second.
    Slow(f64),
}

/// What the caller is to do after a sample.
#[derive(Debug, PartialEq)]
pub enum Next {
    Wait,
    /// Find out whether the peer's kernel answers, and report that to [`PeerRate::probed`].
    Probe,
}

/// Why nothing has arrived lately.
#[derive(Clone, Copy, PartialEq)]
enum Silence {
    None,
    /// A probe is under way, and this much time awaits its result.
    Unexplained(Duration),
    Link,
    Daemon,
}

#[derive(Default)]
struct Average {
    bytes: f64,
    seconds: f64,
}

impl Average {
    fn add(&mut self, bytes: u64, time: Duration, threshold: &Threshold) {
        self.bytes += bytes as f64;
        self.seconds += time.as_secs_f64();
        let excess = (self.bytes / MAX_CREDIT_BYTES).max(self.seconds / threshold.window_seconds).max(1.0);
        self.bytes /= excess;
        self.seconds /= excess;
    }

    fn slow_rate(&self, threshold: &Threshold) -> Option<f64> {
        let rate = self.bytes.max(BYTES_IN_FLIGHT) / self.seconds;
        (self.seconds >= threshold.min_seconds && rate < threshold.rate).then_some(rate)
    }
}

pub struct PeerRate {
    link: Average,
    daemon: Average,
    /// The bytes of the calls that are under way.
    owed: u64,
    step_began: Instant,
    step_bytes: u64,
    silence: Silence,
    lifetime: Duration,
}

impl PeerRate {
    pub fn new(now: Instant) -> Self {
        Self {
            link: Average::default(),
            daemon: Average::default(),
            owed: 0,
            step_began: now,
            step_bytes: 0,
            silence: Silence::None,
            lifetime: MIN_LIFETIME,
        }
    }

    pub fn speed(&self, now: Instant) -> Speed {
        if self.has_expired(now) { Speed::Unknown } else { self.measured() }
    }

    pub fn is_idle(&self) -> bool {
        self.owed == 0
    }

    fn has_expired(&self, now: Instant) -> bool {
        self.is_idle() && now.saturating_duration_since(self.step_began) > self.lifetime
    }

    fn measured(&self) -> Speed {
        let rates = [self.link.slow_rate(&LINK), self.daemon.slow_rate(&DAEMON)];
        match rates.into_iter().flatten().reduce(f64::min) {
            Some(rate) => Speed::Slow(rate),
            None if self.link.bytes >= (2 * MIN_TIMED_BYTES) as f64 => Speed::Fast,
            None => Speed::Unknown,
        }
    }

    /// A call for `bytes` has begun.
    pub fn asked(&mut self, bytes: u64, now: Instant) {
        if self.has_expired(now) {
            let lifetime = match self.measured() {
                Speed::Slow(_) => MAX_LIFETIME.min(2 * self.lifetime),
                Speed::Unknown | Speed::Fast => MIN_LIFETIME,
            };
            *self = Self { lifetime, ..Self::new(now) };
        }
        if self.is_idle() {
            self.step_began = now;
        }
        self.owed += bytes;
    }

    /// A call is still waiting, and `received` bytes have come since the last report.
    pub fn sample(&mut self, received: u64, now: Instant) -> Next {
        self.step_bytes += received;
        if now.saturating_duration_since(self.step_began) < SAMPLE_INTERVAL {
            return Next::Wait;
        }
        let has_bytes = self.step_bytes > 0;
        let is_trickle = has_bytes && self.step_bytes < MAX_TRICKLE_BYTES;
        let step = self.end_step(now);
        let before = self.silence;
        self.silence = match before {
            _ if has_bytes => Silence::None,
            Silence::None => Silence::Unexplained(step),
            Silence::Unexplained(earlier) => Silence::Unexplained(earlier + step),
            Silence::Link | Silence::Daemon => before,
        };
        if self.silence == Silence::Link || is_trickle && before != Silence::Daemon {
            self.link.add(0, step, &LINK);
        }
        if before == Silence::None && !has_bytes { Next::Probe } else { Next::Wait }
    }

    pub fn probed(&mut self, kernel_answered: bool) {
        let Silence::Unexplained(time) = self.silence else { return };
        if kernel_answered {
            self.silence = Silence::Daemon;
        } else {
            self.silence = Silence::Link;
            self.link.add(0, time, &LINK);
        }
    }

    /// The call for `bytes` has ended, in whatever way.
    pub fn ended(&mut self, bytes: u64, received: u64, now: Instant) {
        self.step_bytes += received;
        self.end_step(now);
        self.silence = Silence::None;
        self.owed = self.owed.saturating_sub(bytes);
    }

    /// Counts the step's bytes, and its time against the daemon. Returns that time.
    fn end_step(&mut self, now: Instant) -> Duration {
        let step = now.saturating_duration_since(self.step_began).min(MAX_STEP);
        let bytes = std::mem::take(&mut self.step_bytes);
        self.step_began = now;
        self.link.add(bytes, Duration::ZERO, &LINK);
        self.daemon.add(bytes, if self.owed >= MIN_TIMED_BYTES { step } else { Duration::ZERO }, &DAEMON);
        step
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BATCH: u64 = 512 * 1024;

    /// A peer in virtual time.
    struct Timeline {
        rate: PeerRate,
        now: Instant,
    }

    impl Timeline {
        fn asked_for(bytes: u64) -> Self {
            let now = Instant::now();
            let mut rate = PeerRate::new(now);
            rate.asked(bytes, now);
            Self { rate, now }
        }

        fn wait(&mut self, millis: u64, bytes_per_sample: u64, kernel_answers: bool) {
            for _ in 0..millis / 20 {
                self.now += SAMPLE_INTERVAL;
                if self.rate.sample(bytes_per_sample, self.now) == Next::Probe {
                    self.rate.probed(kernel_answers);
                }
            }
        }

        fn speed(&self) -> Speed {
            self.rate.speed(self.now)
        }

        fn is_slow(&self) -> bool {
            matches!(self.speed(), Speed::Slow(_))
        }
    }

    #[test]
    fn a_trickle_shows_its_rate_within_an_eighth_of_a_second() {
        let mut peer = Timeline::asked_for(BATCH);
        peer.wait(120, 20_000, true);
        assert!(matches!(peer.speed(), Speed::Slow(rate) if (rate - 1e6).abs() < 1.0));
    }

    #[test]
    fn silence_shows_a_slow_link_at_once_and_a_slow_daemon_only_after_two_seconds() {
        let mut behind_a_queue = Timeline::asked_for(BATCH);
        behind_a_queue.wait(120, 0, false);
        assert!(behind_a_queue.is_slow());

        let mut busy = Timeline::asked_for(BATCH);
        busy.wait(1900, 0, true);
        assert!(!busy.is_slow());
        busy.wait(200, 0, true);
        assert!(busy.is_slow());
    }

    #[test]
    fn bursts_from_a_busy_host_are_not_a_slow_link() {
        let mut peer = Timeline::asked_for(BATCH);
        for _ in 0..200 {
            peer.now += SAMPLE_INTERVAL;
            peer.wait(20, 128 * 1024, true);
            assert!(!peer.is_slow());
        }
    }

    #[test]
    fn a_pause_of_our_own_is_not_held_against_the_peer() {
        let mut peer = Timeline::asked_for(BATCH);
        peer.now += Duration::from_secs(5);
        peer.wait(20, 1000, true);
        assert!(!peer.is_slow());
    }

    #[test]
    fn a_peer_that_passes_on_a_thin_download_is_not_slow() {
        let mut peer = Timeline::asked_for(0);
        for _ in 0..500 {
            peer.rate.asked(16_000, peer.now);
            peer.wait(40, 0, true);
            peer.rate.ended(16_000, 16_000, peer.now);
            peer.now += Duration::from_millis(60);
        }
        assert_eq!(peer.speed(), Speed::Fast);
    }

    #[test]
    fn a_fast_past_makes_up_for_a_short_slow_stretch_only() {
        let mut peer = Timeline::asked_for(BATCH);
        peer.wait(10_000, 2_000_000, true);
        peer.wait(1000, 20_000, true);
        assert_eq!(peer.speed(), Speed::Fast);
        peer.wait(1000, 20_000, true);
        assert!(peer.is_slow());
    }

    #[test]
    fn a_slow_peer_is_tried_again_after_ever_longer_pauses() {
        let mut peer = Timeline::asked_for(BATCH);
        for seconds in [10, 20, 40, 80, 160, 160] {
            peer.wait(120, 2000, true);
            peer.rate.ended(BATCH, 0, peer.now);
            peer.now += Duration::from_secs(seconds);
            assert!(peer.is_slow());
            peer.now += Duration::from_secs(1);
            assert_eq!(peer.speed(), Speed::Unknown);
            peer.rate.asked(BATCH, peer.now);
        }
    }
}
