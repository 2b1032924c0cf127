//! How old a stored response is, and whether it may still be used without asking the server.

use std::time::Duration;

use super::directives::{Directives, FOREVER, date, seconds};
use crate::message::{Request, Response};
use crate::store::Description;

const GUESSABLE: [u16; 12] = [200, 203, 204, 206, 300, 301, 308, 404, 405, 410, 414, 501];

/// When a request left and its response arrived, in Unix milliseconds.
#[derive(Clone, Copy)]
pub struct Timing {
    pub sent: i64,
    pub received: i64,
}

/// The age of a response on arrival, in milliseconds.
pub fn initial_age(response: &Response, timing: Timing) -> u64 {
    let since = |time: i64| timing.received.saturating_sub(time).max(0) as u64;
    // Of a list, the first member counts, and an invalid one does not (RFC 9111, section 5.1).
    let stated = response.fields.list("age").next().and_then(seconds).unwrap_or(0);
    // A date has whole seconds, so the response may be up to one younger than it looks.
    let apparent = date(&response.fields, "date").map_or(0, |date| since(date).saturating_sub(999));
    apparent.max(stated * 1000 + since(timing.sent))
}

/// In milliseconds. If the clock was set back, the age is unknown and so too great.
pub fn age(description: &Description, now: i64) -> u64 {
    match now.saturating_sub(description.validated) {
        ..-1000 => FOREVER * 1000,
        resident => description.initial_age.saturating_add(resident.max(0) as u64),
    }
}

/// `description`, too old for any request until the server has confirmed it.
pub fn expired(description: &Description) -> Description {
    Description { initial_age: 2 * FOREVER * 1000, ..description.clone() }
}

/// The lifetime that the server gave to a shared cache, in milliseconds.
pub fn stated_lifetime(response: &Response) -> Option<u64> {
    Directives(&response.fields).seconds("s-maxage").map(|seconds| seconds * 1000).or_else(|| client_lifetime(response))
}

/// The lifetime that the server gave to every client, in milliseconds.
fn client_lifetime(response: &Response) -> Option<u64> {
    let fields = &response.fields;
    if let Some(seconds) = Directives(fields).seconds("max-age") {
        return Some(seconds * 1000);
    }
    let left = date(fields, "expires").zip(date(fields, "date")).map_or(0, |(expires, date)| expires - date);
    fields.has("expires").then_some(left.max(0) as u64)
}

pub fn may_guess(response: &Response) -> bool {
    GUESSABLE.contains(&response.status) || Directives(&response.fields).has("public")
}

/// A tenth of the time since the response last changed, in milliseconds.
fn heuristic_lifetime(request: &Request, response: &Response) -> u64 {
    // A query or a cookie suggests a page that is made anew each time.
    let is_plain = !request.target().contains(&b'?') && !request.fields.has("cookie");
    let dates = date(&response.fields, "date").zip(date(&response.fields, "last-modified"));
    let unchanged = dates.filter(|_| is_plain && may_guess(response)).map_or(0, |(date, changed)| date - changed);
    unchanged.max(0) as u64 / 10
}

fn asks_for_validation(request: &Request) -> bool {
    let pragma = !request.fields.has("cache-control") && request.fields.lists("pragma", "no-cache");
    pragma || Directives(&request.fields).has("no-cache")
}

/// Whether the confirmation of `response` for another request, at the same time, may count for `request` too.
pub fn may_share_confirmation(request: &Request, response: &Response) -> bool {
    // With a cookie, the server may have another answer for this request.
    !request.fields.has("cookie")
        && !asks_for_validation(request)
        && Directives(&request.fields).seconds("max-age") != Some(0)
        && !Directives(&response.fields).has("no-cache")
}

/// How long responses stay fresh.
#[derive(Clone, Copy)]
pub struct Freshness {
    /// The longest lifetime that a response gets beyond what its server gave to every client.
    pub max_guess: Duration,
}

impl Freshness {
    /// In milliseconds. `s-maxage` is meant for a CDN that the server can purge, so what only that grants is a guess.
    fn lifetime(self, request: &Request, response: &Response) -> u64 {
        let longest = stated_lifetime(response).unwrap_or_else(|| heuristic_lifetime(request, response));
        longest.min(client_lifetime(response).unwrap_or(0).max(self.max_guess.as_millis() as u64))
    }

    /// The whole seconds of freshness that are left at this `age`.
    pub fn ttl(self, request: &Request, response: &Response, age: u64) -> i64 {
        (self.lifetime(request, response) as i64).saturating_sub_unsigned(age) / 1000
    }

    /// Whether a stored `response` of this `age` may answer `request` unconfirmed.
    pub fn is_fresh(self, request: &Request, response: &Response, age: u64) -> bool {
        let asked = Directives(&request.fields);
        let told = Directives(&response.fields);
        let is_too_old = asked.seconds("max-age").is_some_and(|most| age >= most * 1000);
        if told.has("no-cache") || asks_for_validation(request) || is_too_old {
            return false;
        }
        let strict = ["must-revalidate", "proxy-revalidate", "s-maxage"].iter().any(|directive| told.has(directive));
        let grace = asked.seconds_or("max-stale", FOREVER).filter(|_| !strict).unwrap_or(0);
        let needed = age.saturating_add(asked.seconds("min-fresh").unwrap_or(0) * 1000);
        needed < self.lifetime(request, response) + grace * 1000
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::message::tests::{request, response};

    const DATE: &str = "Date: Thu, 01 Jan 2026 00:00:00 GMT";

    fn first_stale(max_guess: u64, asked: &str, told: &str) -> Option<u64> {
        let freshness = Freshness { max_guess: Duration::from_secs(max_guess) };
        let response = response(200, &format!("{DATE}|{told}"));
        (0..4000).find(|second| !freshness.is_fresh(&request(asked), &response, second * 1000))
    }

    #[test]
    fn a_response_is_fresh_for_as_long_as_both_sides_allow() {
        for (asked, told, fresh_for) in [
            ("", "Cache-Control: MAX-AGE=60", 60),
            ("", "Cache-Control: max-age=60|Cache-Control: s-maxage=\"7\"", 7),
            ("", "Cache-Control: max-age=60, max-age=30", 30),
            ("", "Cache-Control: x=\"max-age=60\"", 0),
            ("", "Cache-Control: max-age=-1|Expires: Thu, 01 Jan 2026 00:01:00 GMT", 0),
            ("", "Cache-Control: max-age=60, No-Cache", 0),
            ("", "Expires: Thu, 01 Jan 2026 00:01:00 GMT", 60),
            ("", "Expires: 0|Last-Modified: Wed, 31 Dec 2025 23:00:00 GMT", 0),
            ("", "Last-Modified: Wed, 31 Dec 2025 23:00:00 GMT", 360),
            ("", "Last-Modified: Wed, 01 Jan 2020 00:00:00 GMT", 3600),
            ("Cookie: a=b", "Last-Modified: Wed, 01 Jan 2020 00:00:00 GMT", 0),
            ("Cache-Control: max-age=0", "Cache-Control: max-age=60", 0),
            ("Cache-Control: max-age=10", "Cache-Control: max-age=60", 10),
            ("Pragma: no-cache", "Cache-Control: max-age=60", 0),
            ("Cache-Control: min-fresh=20", "Cache-Control: max-age=60", 40),
            ("Cache-Control: max-stale=20", "Cache-Control: max-age=60", 80),
            ("Cache-Control: max-stale", "Cache-Control: max-age=60, must-revalidate", 60),
        ] {
            assert_eq!(first_stale(3600, asked, told), Some(fresh_for), "{asked} / {told}");
        }
    }

    #[test]
    fn what_no_client_may_count_on_lasts_no_longer_than_a_guess() {
        for (told, without_guesses, with_guesses) in [
            ("Last-Modified: Wed, 01 Jan 2020 00:00:00 GMT", 0, 600),
            ("Cache-Control: s-maxage=31536000", 0, 600),
            ("Cache-Control: max-age=0, s-maxage=60", 0, 60),
            ("Cache-Control: max-age=900, s-maxage=31536000", 900, 900),
            ("Cache-Control: s-maxage=31536000|Expires: Thu, 01 Jan 2026 00:01:00 GMT", 60, 600),
            ("Cache-Control: max-age=900, s-maxage=7", 7, 7),
        ] {
            assert_eq!(
                [0, 600].map(|guess| first_stale(guess, "", told).unwrap()),
                [without_guesses, with_guesses],
                "{told}"
            );
        }
    }

    #[test]
    fn age_on_arrival_counts_earlier_caches_the_trip_and_the_date() {
        let midnight: i64 = 1_767_225_600_000;
        let age = |fields, late: i64| {
            initial_age(&response(200, fields), Timing { sent: midnight + late - 200, received: midnight + late })
        };
        assert_eq!(
            [
                age("Age: 30", 500),
                age("Age: old", 500),
                age("Age: 7, 9|Age: 8", 500),
                age(DATE, 500),
                age(DATE, 10_999),
                age(DATE, -9000)
            ],
            [30_200, 200, 7200, 200, 10_000, 200]
        );
    }
}
