//! Which requests the cache may answer, which responses it may keep, and what it keeps of them.

use std::time::{Duration, SystemTime};

use super::directives::{Directives, date};
use super::freshness::{Timing, initial_age, may_guess, stated_lifetime};
use super::selection::{content_range, variant};
use super::validation::strong_validator;
use crate::cache::message::{Fields, Request, Response, is, is_any};
use crate::store::{Description, Version};

/// These belong to one connection or one transfer, and are written anew each time.
const NOT_STORED: [&str; 13] = [
    "age",
    "connection",
    "content-length",
    "content-range",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authentication-info",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];
/// A request field whose name contains one of these may carry a credential.
const CREDENTIAL_WORDS: [&str; 8] = ["auth", "token", "secret", "session", "password", "credential", "-key", "apikey"];
/// Servers act on these, and seldom say so in `Vary`. One program could choose what all others get.
const STEERING_PREFIXES: [&str; 7] =
    ["x-forwarded-", "forwarded", "x-original-", "x-rewrite-", "x-http-method", "x-method-", "x-host"];
/// These judge the request or its sender, and say nothing of the resource.
const ABOUT_THE_REQUEST: [u16; 15] = [304, 400, 401, 403, 406, 407, 408, 411, 412, 413, 416, 417, 421, 429, 431];

/// Why the cache must stay out of `request`, if it must.
pub fn bypass(request: &Request) -> Option<&'static str> {
    let contains = |name: &[u8], word: &str| name.windows(word.len()).any(|part| is(part, word));
    let starts = |name: &[u8], prefix: &str| name.get(..prefix.len()).is_some_and(|start| is(start, prefix));
    let names = || request.fields.iter().map(|(name, _)| name);
    if request.method() != b"GET" {
        Some("method")
    } else if !request.target().starts_with(b"/") || request.fields.one("host").is_none() {
        Some("target")
    } else if names().any(|name| CREDENTIAL_WORDS.iter().any(|word| contains(name, word))) {
        Some("credentials")
    } else if names().any(|name| STEERING_PREFIXES.iter().any(|prefix| starts(name, prefix))) {
        Some("forwarded")
    } else if names().any(|name| is_any(name, &["if-match", "if-unmodified-since", "expect"])) {
        Some("precondition")
    } else {
        Directives(&request.fields).has("no-store").then_some("no-store")
    }
}

/// Whether a response may be kept for others, or else why not.
pub fn is_storable(request: &Request, response: &Response) -> Result<(), &'static str> {
    let (fields, directives) = (&response.fields, Directives(&response.fields));
    let is_stream = fields
        .one("content-type")
        .is_some_and(|kind| kind.starts_with(b"text/event-stream") || kind.starts_with(b"multipart/"));
    let has_validator = fields.has("etag") || fields.has("last-modified");
    let is_public = stated_lifetime(response).is_some() || directives.has("public");
    // A lifetime of nothing is how many servers say that a page is personal.
    let is_reusable = stated_lifetime(response).is_some_and(|time| time > 0) && !directives.has("no-cache");
    let refusals = [
        (directives.has("no-store"), "no-store"),
        (directives.has("private"), "private"),
        (fields.has("set-cookie") || fields.has("set-cookie2"), "set-cookie"),
        (request.fields.has("cookie") && !is_reusable && !directives.has("public"), "cookie"),
        (response.status < 200 || ABOUT_THE_REQUEST.contains(&response.status), "status"),
        (fields.lists("vary", "*"), "vary"),
        (is_stream || fields.has("trailer"), "stream"),
        // The query may be a signature that runs out long before the redirect does.
        (fields.all("location").any(|location| location.contains(&b'?')), "redirect"),
        (
            !(stated_lifetime(response).is_some_and(|time| time > 0)
                || has_validator && (is_public || may_guess(response))),
            "no-lifetime",
        ),
    ];
    refusals.into_iter().find(|(applies, _)| *applies).map_or(Ok(()), |(_, why)| Err(why))
}

/// The fields of `response` that are kept, and a date if it has none.
pub fn stored_fields(fields: &Fields, received: i64) -> Vec<(&[u8], Vec<u8>)> {
    let has_date = date(fields, "date").is_some();
    let is_kept = |name: &[u8]| {
        let is_listed = fields.list("connection").any(|listed| listed.eq_ignore_ascii_case(name));
        !is_any(name, &NOT_STORED) && !is_listed && (has_date || !is(name, "date"))
    };
    let now = || httpdate::fmt_http_date(SystemTime::UNIX_EPOCH + Duration::from_millis(received.max(0) as u64));
    let kept = fields.iter().filter(|(name, _)| is_kept(name)).map(|(name, value)| (name, value.to_vec()));
    kept.chain((!has_date).then(|| (&b"Date"[..], now().into_bytes()))).collect()
}

/// Describes a response with a body of `length` bytes for the store, and gives the offset of that
/// body in the whole content. Fails with the reason why it cannot be kept.
pub fn describe(
    request: &Request,
    response: &Response,
    length: Option<u64>,
    url: String,
    timing: Timing,
) -> Result<(Description, u64), &'static str> {
    let fields = stored_fields(&response.fields, timing.received);
    let (status, reason) =
        if response.status == 206 { (200, &b"OK"[..]) } else { (response.status, response.reason()) };
    let stored =
        Response::build(status, reason, fields.iter().map(|(name, value)| (*name, &value[..]))).ok_or("head")?;
    // Both, because a field can be for this hop alone and still forbid storing.
    is_storable(request, response).or_else(|why| if why == "no-lifetime" { Ok(()) } else { Err(why) })?;
    is_storable(request, &stored)?;

    let (start, whole) = match (response.status, content_range(response)) {
        // With `If-Range`, a server may leave out the fields that describe the content.
        (206, Some((range, whole)))
            if length == Some(range.end - range.start) && response.fields.has("content-type") =>
        {
            (range.start, Some(whole))
        }
        (206, _) => return Err("range"),
        _ => (0, length),
    };
    let variant = variant(request, &stored);
    let version = match strong_validator(&stored).zip(whole).filter(|_| status == 200) {
        Some((validator, whole)) => {
            let mut hash = blake3::Hasher::new_derive_key("nearwire 1 version");
            let mut version = [0; 16];
            hash.update(&variant.0).update(&whole.to_le_bytes()).update(validator).update(b"\n");
            stored.fields.all("content-encoding").fold(&mut hash, |hash, coding| hash.update(coding));
            hash.finalize_xof().fill(&mut version);
            Version::Validated(version)
        }
        None if response.status == 206 => return Err("range"),
        None => Version::draw(),
    };
    let description = Description {
        version,
        variant,
        url,
        head: stored.fields.raw().clone(),
        length: whole,
        has_ranges: version.is_validated()
            && (response.status == 206 || response.fields.lists("accept-ranges", "bytes")),
        meaning: 0,
        changed: timing.received,
        validated: timing.received,
        initial_age: initial_age(response, timing),
    };
    Ok((description, start))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache::message::tests::{request, response};

    fn described(asked: &str, status: u16, told: &str) -> Result<(Description, u64), &'static str> {
        describe(&request(asked), &response(status, told), Some(10), String::new(), Timing { sent: 0, received: 0 })
    }

    #[test]
    fn requests_that_may_be_personal_or_steered_pass_the_cache_by() {
        for (fields, why) in [
            ("Accept: */*|Keep-Alive: 5|Cookie: a=b", None),
            ("AUTHORIZATION: Basic eA==", Some("credentials")),
            ("Private-Token: x", Some("credentials")),
            ("X-Api-Key: x", Some("credentials")),
            ("X-Forwarded-Host: evil.test", Some("forwarded")),
            ("Host: second.test", Some("target")),
            ("If-Match: \"a\"", Some("precondition")),
            ("Cache-Control: No-Store", Some("no-store")),
        ] {
            assert_eq!(bypass(&request(fields)), why, "{fields}");
        }
    }

    #[test]
    fn only_what_is_meant_for_everyone_is_kept() {
        for (asked, status, told, why) in [
            ("", 200, "ETag: \"a\"", None),
            ("", 302, "Cache-Control: max-age=9|Location: /a", None),
            ("Cookie: a=b", 200, "Cache-Control: max-age=9", None),
            ("", 200, "", Some("no-lifetime")),
            ("", 302, "ETag: \"a\"", Some("no-lifetime")),
            ("", 200, "Cache-Control: max-age=9, PRIVATE=\"x\"", Some("private")),
            ("", 200, "Cache-Control: max-age=9|cache-control: No-Store", Some("no-store")),
            ("", 200, "ETag: \"a\"|Cache-Control: no-store|Connection: cache-control", Some("no-store")),
            ("", 200, "Cache-Control: max-age=9|SET-COOKIE: a=b", Some("set-cookie")),
            ("Cookie: a=b", 200, "ETag: \"a\"", Some("cookie")),
            ("Cookie: a=b", 200, "ETag: \"a\"|Expires: 0", Some("cookie")),
            ("Cookie: a=b", 200, "ETag: \"a\"|Cache-Control: no-cache, max-age=9", Some("cookie")),
            ("", 200, "Cache-Control: max-age=9|Vary: a|Vary: *", Some("vary")),
            ("", 401, "Cache-Control: max-age=9", Some("status")),
            ("", 301, "Cache-Control: max-age=9|Location: /a?sig=1", Some("redirect")),
            ("", 206, "ETag: W/\"a\"|Content-Type: a/b|Content-Range: bytes 5-14/20", Some("range")),
            ("", 206, "ETag: \"a\"|Content-Type: a/b|Content-Range: bytes 5-15/20", Some("range")),
        ] {
            assert_eq!(described(asked, status, told).err(), why, "{status} {told}");
        }
    }

    #[test]
    fn a_part_has_the_version_of_the_whole_and_no_field_of_the_connection_is_kept() {
        let (part, start) =
            described("", 206, "ETag: \"a\"|Content-Type: a/b|Content-Range: bytes 5-14/20|Connection: x|X: 1|Age: 3")
                .unwrap();
        let whole = describe(
            &request(""),
            &response(200, "ETag: \"a\"|Content-Type: a/b"),
            Some(20),
            String::new(),
            Timing { sent: 0, received: 0 },
        );
        assert_eq!((start, part.version), (5, whole.unwrap().0.version));
        assert_eq!(
            part.head,
            "HTTP/1.1 200 OK\r\nETag: \"a\"\r\nContent-Type: a/b\r\nDate: Thu, 01 Jan 1970 00:00:00 GMT\r\n\r\n"
        );
        let weak = || described("", 200, "ETag: W/\"a\"").unwrap().0.version;
        assert_ne!(weak(), weak());
    }
}
