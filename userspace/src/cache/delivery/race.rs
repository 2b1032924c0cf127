//! Decides between slow peers and the server. No I/O, and no clock.

use std::time::Duration;

use crate::cache::server_rates::measuring_time;
use crate::swarm::Estimate;

/// One source replaces another only if it is this many times as fast.
const MARGIN: f64 = 1.5;
const MIN_SAVED_SECONDS: f64 = 0.05;
/// A server that has not been measured is taken to be this fast, so it gets a try.
const ASSUMED: Estimate = Estimate { latency: Duration::from_millis(30), rate: 12.5e6 };
/// A connection with TLS and a request, over a satellite.
const HEAD_TIMEOUT: Duration = Duration::from_secs(3);
/// Less than this may be a shaper's burst.
const MIN_SAMPLE_BYTES: u64 = 512 * 1024;
const MAX_BUFFERED_BYTES: u64 = 4 << 20;
/// How long the program may get nothing while the server repeats what has been sent.
const MAX_CATCH_UP_SECONDS: f64 = 2.0;
/// A server that has won is compared with the peers again after each such time of waiting for it.
pub const REVIEW_INTERVAL: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug)]
pub struct Work {
    /// The bytes that either source is to give.
    pub wanted: u64,
    /// What the server sends before those, if it cannot begin in mid-body.
    pub repeated: u64,
}

/// How far the request to the server has come.
#[derive(Clone, Copy, Debug, Default)]
pub struct Progress {
    pub elapsed: Duration,
    /// When its head arrived.
    pub latency: Option<Duration>,
    pub received: u64,
}

impl Progress {
    pub fn estimate(&self) -> Estimate {
        let latency = self.latency.unwrap_or(self.elapsed);
        let flowing = self.elapsed.saturating_sub(latency).max(Duration::from_millis(1));
        Estimate { latency, rate: self.received as f64 / flowing.as_secs_f64() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    Undecided,
    Server,
    Peers,
}

impl Work {
    /// Whether to ask the server, by what it did lately.
    pub fn is_worth_a_hedge(&self, peers: Estimate, server: Option<Estimate>) -> bool {
        let server = server.unwrap_or(ASSUMED);
        let at_server = server.seconds_for(self.wanted + self.repeated);
        peers.seconds_for(self.wanted) > MARGIN * at_server + MIN_SAVED_SECONDS && self.catches_up(server.rate, 0)
    }

    pub fn judge(&self, peers: Estimate, progress: Progress) -> Verdict {
        let at_peers = peers.seconds_for(self.wanted);
        let is_overdue = progress.elapsed.as_secs_f64() > at_peers;
        let Some(latency) = progress.latency else {
            return if is_overdue || progress.elapsed > HEAD_TIMEOUT { Verdict::Peers } else { Verdict::Undecided };
        };
        let left = (self.wanted + self.repeated).saturating_sub(progress.received);
        let rate = progress.estimate().rate;
        let is_faster = MARGIN * (left as f64) < at_peers * rate && self.catches_up(rate, progress.received);
        let is_measured =
            progress.elapsed > latency + measuring_time(latency) || progress.received >= MAX_BUFFERED_BYTES;
        let must_decide = is_measured || is_overdue;
        if left == 0 || is_faster && (must_decide || progress.received >= MIN_SAMPLE_BYTES) {
            Verdict::Server
        } else if must_decide {
            Verdict::Peers
        } else {
            Verdict::Undecided
        }
    }

    fn catches_up(&self, rate: f64, received: u64) -> bool {
        self.repeated.saturating_sub(received) as f64 <= MAX_CATCH_UP_SECONDS * rate
    }
}

/// Whether a server that has won should give way to the peers again.
pub fn has_fallen_behind(server: Estimate, peers: Estimate) -> bool {
    MARGIN * server.rate < peers.rate
}

#[cfg(test)]
mod tests {
    use super::*;

    const MB: u64 = 1_000_000;

    fn link(megabits: f64, latency_millis: u64) -> Estimate {
        Estimate { latency: Duration::from_millis(latency_millis), rate: megabits * 125_000.0 }
    }

    fn work(wanted: u64) -> Work {
        Work { wanted, repeated: 0 }
    }

    /// Runs a hedge in virtual time, against a server in slow start whose shaper lets 128 KiB through at once.
    fn run(work: Work, peers: Estimate, server: Estimate) -> (Verdict, Progress) {
        let at = |elapsed: Duration| {
            let Some(flowing) = elapsed.checked_sub(server.latency) else {
                return Progress { elapsed, ..Progress::default() };
            };
            let window = 14_000.0 * (2.0_f64.powf(flowing.div_duration_f64(server.latency).floor() + 1.0) - 1.0);
            let received = window.min(131_072.0 + server.rate * flowing.as_secs_f64()) as u64;
            Progress { elapsed, latency: Some(server.latency), received: received.min(work.wanted + work.repeated) }
        };
        let steps = (0..).map(|millis| at(Duration::from_millis(millis)));
        let mut verdicts = steps.map(|progress| (work.judge(peers, progress), progress));
        verdicts.find(|(verdict, _)| *verdict != Verdict::Undecided).unwrap()
    }

    #[test]
    fn a_server_is_tried_unless_it_is_known_to_be_no_faster_or_little_can_be_saved() {
        let peers = link(8.0, 0);
        assert!(work(16 * MB).is_worth_a_hedge(peers, None));
        assert!(work(16 * MB).is_worth_a_hedge(peers, Some(link(100.0, 600))));
        assert!(!work(MB / 2).is_worth_a_hedge(peers, Some(link(100.0, 600))));
        assert!(!work(16 * MB).is_worth_a_hedge(peers, Some(link(10.0, 5))));
        assert!(!work(50_000).is_worth_a_hedge(peers, None));
    }

    #[test]
    fn a_fast_server_wins_on_a_short_link_and_a_long_one() {
        let (verdict, progress) = run(work(16 * MB), link(8.0, 0), link(100.0, 2));
        assert_eq!(verdict, Verdict::Server);
        assert!(progress.elapsed < Duration::from_millis(50));
        assert_eq!(run(work(16 * MB), link(8.0, 0), link(100.0, 100)).0, Verdict::Server);
        assert_eq!(run(work(16 * MB), link(1.0, 0), link(100.0, 600)).0, Verdict::Server);
    }

    #[test]
    fn a_thin_link_loses_in_spite_of_its_burst_and_costs_little() {
        let (verdict, progress) = run(work(16 * MB), link(8.0, 0), link(2.0, 2));
        assert_eq!(verdict, Verdict::Peers);
        assert!(progress.received < MB / 2);
    }

    #[test]
    fn a_silent_server_is_waited_for_no_longer_than_the_peers_would_take() {
        let silent = link(100.0, 3_600_000);
        assert_eq!(run(work(MB / 2), link(8.0, 0), silent).1.elapsed.as_millis(), 501);
        assert_eq!(run(work(16 * MB), link(8.0, 0), silent).1.elapsed.as_millis(), 3001);
    }

    #[test]
    fn a_server_that_must_repeat_much_is_not_used() {
        let early = Work { wanted: 500 * MB, repeated: 10 * MB };
        let late = Work { wanted: 500 * MB, repeated: 100 * MB };
        assert_eq!(run(early, link(8.0, 0), link(100.0, 2)).0, Verdict::Server);
        assert_eq!(run(late, link(8.0, 0), link(100.0, 2)).0, Verdict::Peers);
        assert!(!late.is_worth_a_hedge(link(8.0, 0), None));
    }
}
