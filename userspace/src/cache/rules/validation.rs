//! Asking the server whether a stored response still holds, or for a missing part of it.

use std::ops::Range;

use super::directives::{Directives, date};
use super::freshness::{Timing, initial_age};
use super::selection::{OF_ONE_BODY, content_range};
use super::storing::stored_fields;
use crate::message::{Request, Response, is_any};
use crate::store::{Description, PREFIX_LEN};

/// The fields by which a program asks for less than the whole response.
pub const CONDITIONS: [&str; 4] = ["if-none-match", "if-modified-since", "if-range", "range"];

pub fn same_tag(one: &[u8], other: &[u8]) -> bool {
    one.strip_prefix(b"W/").unwrap_or(one) == other.strip_prefix(b"W/").unwrap_or(other)
}

/// No file on the web is really older. Reproducible builds give every version of a file such a date.
const EARLIEST_DATE: i64 = 662_688_000_000;
/// The digits of SHA-1 in base64. Tags that are made of a file's date and size have no run this long.
const MIN_HASH_DIGITS: usize = 27;

fn reliable_tag(response: &Response) -> Option<&[u8]> {
    response.fields.one("etag").filter(|_| !has_unreliable_tag(response))
}

/// Whether the tag is made of a date that may stay the same when the content changes.
pub fn has_unreliable_tag(response: &Response) -> bool {
    let Some((tag, modified)) = response.fields.one("etag").zip(date(&response.fields, "last-modified")) else {
        return false;
    };
    // A tag that holds the date's second, as nginx's does, stays the same within that second.
    let second = modified / 1000;
    let holds = |digits: &String| tag.windows(digits.len()).any(|part| part == digits.as_bytes());
    let is_open = |time: i64| time < 1000 && [format!("{second:x}"), second.to_string()].iter().any(holds);
    !has_hash_tag(response) && (modified < EARLIEST_DATE || unchanged_for(response).is_some_and(is_open))
}

/// Whether the tag looks like a hash, so that no other content on any server has it.
pub fn has_hash_tag(response: &Response) -> bool {
    let runs = response.fields.one("etag").unwrap_or_default();
    let mut runs = runs.split(|byte| !byte.is_ascii_alphanumeric() && !b"+/".contains(byte));
    runs.any(|run| run.len() >= MIN_HASH_DIGITS)
}

/// For how many milliseconds the file had been unchanged when it was sent, if its date is a real one.
fn unchanged_for(response: &Response) -> Option<i64> {
    let modified = date(&response.fields, "last-modified").filter(|modified| *modified >= EARLIEST_DATE)?;
    Some(date(&response.fields, "date")? - modified)
}

/// A file can change again within the second that its date names.
fn is_settled(response: &Response) -> bool {
    unchanged_for(response).is_some_and(|time| time >= 2000)
}

/// Whether a server other than the one that sent `response` can confirm it.
pub fn is_portable(description: &Description, response: &Response) -> bool {
    description.digest.is_some() || response.status == 200 && has_hash_tag(response)
}

/// The value for `If-Range`, if the response has one that changes whenever its bytes do.
pub fn strong_validator(response: &Response) -> Option<&[u8]> {
    let fields = &response.fields;
    if fields.has("etag") {
        return reliable_tag(response).filter(|tag| tag.len() > 2 && tag.starts_with(b"\"") && tag.ends_with(b"\""));
    }
    fields.one("last-modified").filter(|_| is_settled(response) && !fields.has("content-encoding"))
}

/// `request`, asking for a 304 if `stored` still holds.
pub fn revalidation(request: &Request, stored: &Response) -> Option<Request> {
    // A file may be replaced by one with the same date. `no-cache` gets past that.
    let trusts_dates = !Directives(&request.fields).has("no-cache") && !request.fields.lists("pragma", "no-cache");
    let date = stored.fields.one("last-modified").filter(|_| trusts_dates && is_settled(stored));
    // One condition is enough, and a server that checks the date first would miss a new tag.
    let tag = reliable_tag(stored).map(|tag| ("If-None-Match", tag));
    request.changed(&CONDITIONS[..2], &[tag.or(date.map(|date| ("If-Modified-Since", date)))?])
}

/// Whether the 304 `answer` to `conditional` would also be given for an older file, such as one that was put back.
pub fn is_vague(conditional: &Request, answer: &Response) -> bool {
    conditional.fields.has("if-modified-since") && date(&answer.fields, "last-modified").is_none()
}

/// `request`, asking only for the head of the whole content.
pub fn head_request(request: &Request) -> Option<Request> {
    request.changed(&CONDITIONS, &[])?.with_method("HEAD")
}

/// Whether no validator that `answer` gives contradicts `stored`.
fn agrees(stored: &Response, answer: &Response, same_tag: fn(&[u8], &[u8]) -> bool) -> bool {
    match (stored.fields.one("etag"), answer.fields.one("etag")) {
        (Some(ours), Some(theirs)) => same_tag(ours, theirs),
        _ => date(&answer.fields, "last-modified")
            .is_none_or(|theirs| date(&stored.fields, "last-modified").is_none_or(|ours| ours == theirs)),
    }
}

/// The stored response and its description as a 304 updates them, unless that is about another version.
pub fn confirmed(
    description: &Description,
    stored: &Response,
    answer: &Response,
    timing: Timing,
) -> Option<(Description, Response)> {
    // These describe the stored bytes, which a 304 does not change. Some servers put their default type on it.
    const FIXED: [&str; 3] = ["content-encoding", "content-type", "etag"];
    let mut news = stored_fields(&answer.fields, timing.received);
    news.retain(|(name, _)| !is_any(name, &FIXED) && !is_any(name, &OF_ONE_BODY));
    let kept = stored.fields.iter().filter(|(name, _)| !news.iter().any(|(new, _)| new.eq_ignore_ascii_case(name)));
    let updated = Response::build(
        stored.status,
        stored.reason(),
        kept.chain(news.iter().map(|(name, value)| (*name, &value[..]))),
    )?;
    let head = updated.fields.raw().clone();
    let initial_age = initial_age(answer, timing);
    agrees(stored, answer, same_tag)
        .then(|| (Description { head, validated: timing.received, initial_age, ..description.clone() }, updated))
}

/// `request`, asking for `range` of exactly the content that `stored` describes.
pub fn range_request(request: &Request, stored: &Response, range: &Range<u64>) -> Option<Request> {
    let bytes = format!("bytes={}-{}", range.start, range.end - 1);
    request.changed(&CONDITIONS, &[("Range", bytes.as_bytes()), ("If-Range", strong_validator(stored)?)])
}

/// `request`, asking for the opening of its content. One with a condition is cheap as it is.
pub fn probe(request: &Request) -> Option<Request> {
    let has_condition = CONDITIONS[..2].iter().any(|name| request.fields.has(name));
    request
        .changed(&CONDITIONS, &[("Range", format!("bytes=0-{}", PREFIX_LEN - 1).as_bytes())])
        .filter(|_| !has_condition)
}

/// If `answer`, with a body of `length`, is more of the same content as `stored`: the offset at which it starts.
pub fn continues(stored: &Response, whole: u64, answer: &Response, length: Option<u64>) -> Option<u64> {
    let validator = if stored.fields.has("etag") { "etag" } else { "last-modified" };
    // A server that ignores `If-Range` sends a part of whatever it has now, so the part must name its version.
    let is_same = answer.fields.has(validator) && agrees(stored, answer, <[u8]>::eq);
    let same_coding = answer.fields.all("content-encoding").eq(stored.fields.all("content-encoding"));
    match (answer.status, content_range(answer)) {
        _ if !is_same => None,
        (200, _) => (same_coding && length == Some(whole)).then_some(0),
        (206, Some((range, of))) => {
            let is_sound = of == whole && length.is_none_or(|length| length == range.end - range.start);
            (is_sound && (same_coding || !answer.fields.has("content-encoding"))).then_some(range.start)
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache::resource::tests::resource;
    use crate::cache::rules::describe;
    use crate::message::tests::{request, response};

    #[test]
    fn only_a_part_of_the_same_version_continues_a_body() {
        let stored = response(200, "ETag: \"a\"");
        for (status, fields, length, start) in [
            (206, "ETag: \"a\"|Content-Range: bytes 40-99/100", 60, Some(40)),
            (200, "ETag: \"a\"", 100, Some(0)),
            (206, "ETag: \"b\"|Content-Range: bytes 40-99/100", 60, None),
            (206, "ETag: W/\"a\"|Content-Range: bytes 40-99/100", 60, None),
            (206, "Content-Range: bytes 40-99/100", 60, None),
            (206, "ETag: \"a\"|Content-Range: bytes 40-99/101", 60, None),
            (206, "ETag: \"a\"|Content-Range: bytes 40-99/100", 59, None),
            (200, "ETag: \"a\"|Content-Encoding: gzip", 100, None),
            (403, "ETag: \"a\"", 100, None),
        ] {
            assert_eq!(continues(&stored, 100, &response(status, fields), Some(length)), start, "{status} {fields}");
        }
    }

    #[test]
    fn a_date_is_a_condition_only_when_it_can_be_trusted() {
        let asks = |asked, second| {
            let told =
                format!("Last-Modified: Thu, 01 Jan 2026 00:00:00 GMT|Date: Thu, 01 Jan 2026 00:00:0{second} GMT");
            revalidation(&request(asked), &response(200, &told))
                .is_some_and(|request| request.fields.has("if-modified-since"))
        };
        assert_eq!([asks("", 2), asks("", 1), asks("Cache-Control: no-cache", 2)], [true, false, false]);
    }

    #[test]
    fn a_tag_that_holds_a_date_is_a_condition_only_once_that_second_is_over() {
        for (tag, modified, sent, is_condition) in [
            ("6955b900-3", "Thu, 01 Jan 2026 00:00:00", 0, false),
            ("1767225600.0-3", "Thu, 01 Jan 2026 00:00:00", 0, false),
            ("6955b900-3", "Thu, 01 Jan 2026 00:00:00", 1, true),
            ("version-2", "Thu, 01 Jan 2026 00:00:00", 0, true),
            ("3-7438674ba0", "Sat, 26 Oct 1985 08:15:00", 1, false),
            ("1-3", "Thu, 01 Jan 1970 00:00:01", 1, false),
            ("9e107d9d372bb6826bd81d3542a419d6", "Thu, 01 Jan 1970 00:00:01", 1, true),
        ] {
            let told =
                format!("ETag: \"{tag}\"|Last-Modified: {modified} GMT|Date: Thu, 01 Jan 2026 00:00:0{sent} GMT");
            let stored = response(200, &told);
            assert_eq!(revalidation(&request(""), &stored).is_some(), is_condition, "{told}");
            assert_eq!(strong_validator(&stored).is_some(), is_condition, "{told}");
        }
    }

    #[test]
    fn a_304_updates_the_fields_that_it_names_if_it_is_about_our_version() {
        let stored = response(200, "ETag: \"a\"|X: old|Y: old|Date: Thu, 01 Jan 1970 00:00:00 GMT");
        let (description, _) =
            describe(&request(""), &stored, Some(1), &resource("/", false), Timing { sent: 0, received: 0 }).unwrap();
        let after =
            |fields| confirmed(&description, &stored, &response(304, fields), Timing { sent: 4900, received: 5000 });
        let (renewed, _) = after("x: new|Content-Type: text/html|Content-Length: 0|Content-Encoding: br").unwrap();
        assert_eq!(
            renewed.head,
            "HTTP/1.1 200 Reason\r\nETag: \"a\"\r\nY: old\r\nx: new\r\nDate: Thu, 01 Jan 1970 00:00:05 GMT\r\n\r\n"
        );
        assert_eq!((renewed.validated, renewed.initial_age, renewed.version), (5000, 100, description.version));
        assert!(after("ETag: \"b\"").is_none());
    }
}
