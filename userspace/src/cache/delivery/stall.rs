//! Decides when a download that another program or host has begun is given up. No I/O, and no clock.
//!
//! A second request helps only if the fetcher's connection has hung. If the link has stalled, that connection goes on
//! when the link does, and a second one would fetch the same bytes. So the server is probed first. All times count from
//! the download's last byte.

use std::time::Duration;

/// A probe that takes no longer met no stall. That is a connection with TLS and a request, at 600 ms a round trip.
const PROMPT_ANSWER: Duration = Duration::from_secs(2);
/// TCP's first retransmission timeout, on a link with a long queue or round trip.
const FIRST_RETRANSMISSION: Duration = Duration::from_secs(2);
/// Linux retransmits at least this often.
const MAX_RETRANSMISSION: Duration = Duration::from_secs(120);

#[derive(Clone, Copy)]
pub struct StallPolicy {
    /// How long a download may stand still on a link that works.
    pub timeout: Duration,
}

impl StallPolicy {
    /// For a download that has gone on after it stood still for `outage`. TCP may take that for a round trip, and then
    /// pause as long again at each loss.
    pub fn after_outage(self, outage: Duration) -> Self {
        if outage <= self.timeout {
            return self;
        }
        Self { timeout: self.timeout + MAX_RETRANSMISSION.min(2 * outage) }
    }

    /// When the server is probed. After a shorter stall, TCP goes on within the timeout.
    pub fn probe_at(&self) -> Duration {
        self.timeout * 2 / 5
    }

    /// When the download is given up, if a probe that was `sent` then was `answered` then.
    pub fn give_up_at(&self, sent: Duration, answered: Duration) -> Duration {
        let took = answered.saturating_sub(sent);
        if took <= PROMPT_ANSWER {
            return answered.max(self.timeout + took);
        }
        // TCP doubles its pauses, so the next retransmission may be as far off as the stall was long. That one may
        // only repeat bytes whose acknowledgement was lost, so the one after it is waited for too.
        self.timeout.max(answered + MAX_RETRANSMISSION.min(3 * answered) + FIRST_RETRANSMISSION)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const POLICY: StallPolicy = StallPolicy { timeout: Duration::from_secs(5) };

    /// The first try at or after `link_up`, of those that begin at `start` with a pause that doubles.
    fn first_try_after(link_up: f64, start: f64, mut pause: f64) -> f64 {
        let mut at = start;
        while at < link_up {
            at += pause;
            pause = (2.0 * pause).min(120.0);
        }
        at
    }

    #[test]
    fn a_hung_connection_is_given_up_after_the_timeout_and_the_time_of_a_request() {
        for millis in [1, 600, 1800] {
            let took = Duration::from_millis(millis);
            assert_eq!(POLICY.give_up_at(POLICY.probe_at(), POLICY.probe_at() + took), POLICY.timeout + took);
        }
    }

    #[test]
    fn a_download_that_has_outlasted_an_outage_may_pause_as_long_again() {
        let timeout_after = |seconds| POLICY.after_outage(Duration::from_secs(seconds)).timeout.as_secs();
        assert_eq!([0, 5, 21, 1000].map(timeout_after), [5, 5, 47, 125]);
    }

    #[test]
    fn a_fetcher_whose_first_retransmission_brings_nothing_new_is_waited_for() {
        // As traced at 2 Mbit/s and 600 ms, in a stall of 10 s.
        let answered = Duration::from_millis(12_500);
        assert!(POLICY.give_up_at(POLICY.probe_at(), answered) > Duration::from_secs(30));
    }

    #[test]
    fn after_a_long_stall_the_fetcher_retransmits_before_it_is_given_up() {
        let sent = POLICY.probe_at();
        for link_up in (4..600).map(f64::from) {
            let answered = Duration::from_secs_f64(first_try_after(link_up, sent.as_secs_f64(), 1.0));
            for first_pause in [0.2, 0.5, 0.9, 1.4, 2.0] {
                let resumes = first_try_after(link_up, 0.0, first_pause);
                assert!(resumes <= POLICY.give_up_at(sent, answered).as_secs_f64(), "{link_up} s, {first_pause} s");
            }
        }
    }
}
