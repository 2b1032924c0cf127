//! How old a stored response is, and whether it may still be used without asking the server.

use super::directives::{Directives, FOREVER, date, seconds};
use crate::message::{Request, Response};
use crate::store::Description;

/// A response that states no lifetime gets a tenth of the time since it changed, up to this. Past
/// it, asking costs one round trip, and guessing wrong hands out an old file.
const LONGEST_GUESS: u64 = 3_600_000;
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
    // With an age that is garbled or repeated, nobody knows how old it is.
    let stated =
        if response.fields.has("age") { response.fields.one("age").and_then(seconds).unwrap_or(FOREVER) } else { 0 };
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

/// The lifetime that the server gave, in milliseconds.
pub fn stated_lifetime(response: &Response) -> Option<u64> {
    let (fields, directives) = (&response.fields, Directives(&response.fields));
    if let Some(seconds) = directives.seconds("s-maxage").or_else(|| directives.seconds("max-age")) {
        return Some(seconds * 1000);
    }
    let left = date(fields, "expires").zip(date(fields, "date")).map_or(0, |(expires, date)| expires - date);
    fields.has("expires").then_some(left.max(0) as u64)
}

pub fn may_guess(response: &Response) -> bool {
    GUESSABLE.contains(&response.status) || Directives(&response.fields).has("public")
}

/// How long `response` is fresh for `request`, in milliseconds.
fn lifetime(request: &Request, response: &Response) -> u64 {
    stated_lifetime(response).unwrap_or_else(|| {
        // A query or a cookie suggests a page that is made anew each time.
        let is_plain = !request.target().contains(&b'?') && !request.fields.has("cookie");
        let unchanged = date(&response.fields, "date").zip(date(&response.fields, "last-modified"));
        let unchanged =
            unchanged.filter(|_| is_plain && may_guess(response)).map_or(0, |(date, changed)| date - changed);
        (unchanged.max(0) as u64 / 10).min(LONGEST_GUESS)
    })
}

/// The whole seconds of freshness that are left at this `age`.
pub fn ttl(request: &Request, response: &Response, age: u64) -> i64 {
    (lifetime(request, response) as i64).saturating_sub_unsigned(age) / 1000
}

/// Whether a stored `response` of this `age` may answer `request` unconfirmed.
pub fn is_fresh(request: &Request, response: &Response, age: u64) -> bool {
    let (asked, told) = (Directives(&request.fields), Directives(&response.fields));
    let pragma = !request.fields.has("cache-control") && request.fields.lists("pragma", "no-cache");
    if told.has("no-cache")
        || asked.has("no-cache")
        || pragma
        || asked.seconds("max-age").is_some_and(|most| age >= most * 1000)
    {
        return false;
    }
    let strict = ["must-revalidate", "proxy-revalidate", "s-maxage"].iter().any(|directive| told.has(directive));
    let grace = asked.seconds_or("max-stale", FOREVER).filter(|_| !strict).unwrap_or(0);
    age.saturating_add(asked.seconds("min-fresh").unwrap_or(0) * 1000) < lifetime(request, response) + grace * 1000
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::message::tests::{request, response};

    const DATE: &str = "Date: Thu, 01 Jan 2026 00:00:00 GMT";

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
            let (request, response) = (request(asked), response(200, &format!("{DATE}|{told}")));
            let first_stale = (0..4000).find(|second| !is_fresh(&request, &response, second * 1000));
            assert_eq!(first_stale, Some(fresh_for), "{asked} / {told}");
        }
    }

    #[test]
    fn age_on_arrival_counts_earlier_caches_the_trip_and_the_date() {
        let midnight: i64 = 1_767_225_600_000;
        let age = |fields, late: i64| {
            initial_age(&response(200, fields), Timing { sent: midnight + late - 200, received: midnight + late })
        };
        assert_eq!(
            [age("Age: 30", 500), age("Age: old", 500), age(DATE, 500), age(DATE, 10_999), age(DATE, -9000)],
            [30_200, FOREVER * 1000 + 200, 200, 10_000, 200]
        );
    }
}
