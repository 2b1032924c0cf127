//! How long bytes that are in no chunk yet may wait for the rest of theirs.
//!
//! What is sent early is sent in full, so a repeat whose source pauses would lose a chunk at each
//! pause. But a stream waits no longer than its references have saved, and a conversation not at all.

use std::time::Duration;

/// What a byte that goes as a reference saves, on a link of 1 Gbit/s.
const SAVED_PER_BYTE: Duration = Duration::from_nanos(8);
const MAX_CREDIT: Duration = Duration::from_millis(25);
/// A timer measures no less.
const MIN_WAIT: Duration = Duration::from_millis(1);
/// This much is part of a transfer, whose next part is probably being written.
const BULK: usize = 4096;
const BULK_WAITS: Duration = Duration::from_millis(2);
const BULK_IN_A_BODY_WAITS: Duration = Duration::from_millis(10);

#[derive(Default)]
pub struct FlushDelay {
    credit: Duration,
}

impl FlushDelay {
    pub fn earn(&mut self, repeated: usize) {
        self.credit = (self.credit + SAVED_PER_BYTE * repeated as u32).min(MAX_CREDIT);
    }

    /// Notes that the wait was in vain.
    pub fn spend(&mut self) {
        if self.credit >= MIN_WAIT {
            self.credit = Duration::ZERO;
        }
    }

    /// `is_reply` says that the other end has spoken since we last did.
    pub fn wait(&self, unsent: usize, is_in_body: bool, is_reply: bool) -> Duration {
        let credit = if self.credit >= MIN_WAIT { self.credit } else { Duration::ZERO };
        match unsent {
            BULK.. if is_in_body => credit + BULK_IN_A_BODY_WAITS,
            BULK.. => credit + BULK_WAITS,
            _ if is_reply => Duration::ZERO,
            _ => credit,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_transfer_waits_and_a_repeat_waits_longer_once() {
        let mut flush_delay = FlushDelay::default();
        assert_eq!(
            (flush_delay.wait(1, true, false), flush_delay.wait(9000, false, true)),
            (Duration::ZERO, BULK_WAITS)
        );
        for _ in 0..1000 {
            flush_delay.earn(16_000);
        }
        assert_eq!((flush_delay.wait(1, false, false), flush_delay.wait(1, false, true)), (MAX_CREDIT, Duration::ZERO));
        flush_delay.spend();
        assert_eq!(flush_delay.wait(1, false, false), Duration::ZERO);
    }
}
