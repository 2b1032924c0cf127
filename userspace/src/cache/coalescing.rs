//! Which confirmations a request may share with those that arrived with it. No I/O and no clock.

use std::time::Duration;

use crate::store::Description;

/// A request that arrives this soon after an unanswered confirmation has left counts as arriving together with it.
const TOGETHER: Duration = Duration::from_millis(250);

/// One request's view of the answers that other requests get. Times are Unix milliseconds.
pub struct Coalescing {
    arrived: i64,
    /// When it first saw an answer that came after it had arrived.
    saw_answer: Option<i64>,
}

impl Coalescing {
    pub fn new(arrived: i64) -> Self {
        Self { arrived, saw_answer: None }
    }

    pub fn is_answered_since(&self, description: &Description) -> bool {
        description.validated > self.arrived
    }

    /// Whether the server's latest word on `description` is recent enough for this request.
    pub fn shares(&mut self, description: &Description, now: i64) -> bool {
        if !self.is_answered_since(description) {
            return false;
        }
        // The age on arrival includes the round trip, so the request left no earlier than this.
        let asked = description.validated.saturating_sub_unsigned(description.initial_age);
        let is_together = self.arrived.saturating_sub(asked) <= TOGETHER.as_millis() as i64;
        // Requests take turns, so the one after an answer that we waited for left after we had arrived.
        let is_next_turn = description.validated > *self.saw_answer.get_or_insert(now);
        is_together || is_next_turn
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn answer(asked: i64, received: i64) -> Description {
        let initial_age = (received - asked) as u64;
        let any = crate::store::tests::description(0);
        Description { validated: received, initial_age, ..Description::clone(&any) }
    }

    #[test]
    fn a_request_shares_only_a_confirmation_that_was_young_and_unanswered_when_it_arrived() {
        for (description, shares) in [
            (answer(990, 1600), true),
            (answer(1100, 1600), true),
            (answer(990, 999), false),
            (answer(700, 1600), false),
        ] {
            assert_eq!(Coalescing::new(1000).shares(&description, 1601), shares, "{description:?}");
        }
    }

    #[test]
    fn a_late_request_shares_the_next_confirmation_however_old_another_cache_says_that_it_is() {
        let mut late = Coalescing::new(1000);
        assert!(!late.shares(&answer(700, 1600), 1601));
        assert!(!late.shares(&answer(700, 1600), 1700));
        assert!(late.shares(&answer(-50_000, 2500), 2501));
    }
}
