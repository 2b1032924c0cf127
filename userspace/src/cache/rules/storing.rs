//! Which requests the cache may answer, which responses it may keep, and what it keeps of them.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::credentials::{anonymous, has_credentials, is_credential};
use super::directives::{Directives, date};
use super::freshness::{Timing, initial_age, may_guess, stated_lifetime};
use super::selection::{OF_ONE_BODY, content_range, has_word, variant};
use super::validation::{CONDITIONS, has_hash_tag, strong_validator};
use crate::activity::NoCacheReason;
use crate::cache::resource::Resource;
use crate::message::{Fields, Request, Response, is, is_any};
use crate::store::{Access, Description, Version};

/// These belong to one connection or one transfer, and are written anew each time.
const NOT_STORED: [&str; 12] = [
    "age",
    "connection",
    "content-length",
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
const COOKIES: [&str; 2] = ["set-cookie", "set-cookie2"];
/// Servers act on these, and seldom say so in `Vary`. One program could choose what all others get.
const STEERING_PREFIXES: [&str; 7] =
    ["x-forwarded-", "forwarded", "x-original-", "x-rewrite-", "x-http-method", "x-method-", "x-host"];
/// These judge the request, its sender or the moment, and say nothing of the resource. Nor does any from 500 on.
const ABOUT_THE_REQUEST: [u16; 22] =
    [304, 401, 402, 403, 406, 407, 408, 409, 411, 412, 413, 416, 417, 421, 423, 424, 425, 426, 428, 429, 431, 451];
/// A field with one of these words in its name asks for a part, or sets a condition, in a way that we cannot follow.
const CONDITION_WORDS: [&str; 5] = ["if", "unless", "range", "offset", "expect"];

/// Why the cache must stay out of `request`, if it must. `shares_authorized` is about its host.
pub fn bypass(request: &Request, shares_authorized: impl FnOnce() -> bool) -> Option<NoCacheReason> {
    let starts = |name: &[u8], prefix: &str| name.get(..prefix.len()).is_some_and(|start| is(start, prefix));
    let names = || request.fields.iter().map(|(name, _)| name);
    if request.method() != b"GET" {
        Some(NoCacheReason::Method)
    } else if !request.target().starts_with(b"/") || request.fields.one("host").is_none() {
        Some(NoCacheReason::Target)
    } else if has_credentials(request) && !shares_authorized() {
        Some(NoCacheReason::Credentials)
    } else if names().any(|name| STEERING_PREFIXES.iter().any(|prefix| starts(name, prefix))) {
        Some(NoCacheReason::Steering)
    } else if names().any(|name| has_word(name, &CONDITION_WORDS) && !is_any(name, &CONDITIONS)) {
        Some(NoCacheReason::Precondition)
    } else {
        Directives(&request.fields).has("no-store").then_some(NoCacheReason::NoStore)
    }
}

pub fn is_about_the_resource(status: u16) -> bool {
    (200..500).contains(&status) && !ABOUT_THE_REQUEST.contains(&status)
}

/// Whether nobody has asked for it yet.
pub fn is_prefetch(request: &Request) -> bool {
    request.fields.all("sec-purpose").any(|purpose| purpose.starts_with(b"prefetch"))
}

/// Whether a response may be kept for others, or else why not.
pub fn is_storable(request: &Request, response: &Response) -> Result<(), NoCacheReason> {
    let fields = &response.fields;
    let directives = Directives(&response.fields);
    let is_stream = fields
        .one("content-type")
        .is_some_and(|kind| kind.starts_with(b"text/event-stream") || kind.starts_with(b"multipart/"));
    let has_validator = fields.has("etag") || fields.has("last-modified");
    let is_public = stated_lifetime(response).is_some() || directives.has("public");
    // A lifetime of nothing is how many servers say that a page is personal.
    let is_reusable = stated_lifetime(response).is_some_and(|time| time > 0) && !directives.has("no-cache");
    // A CDN puts its own cookie on files too. Such a file is kept without it.
    let is_file = directives.has("public") && (directives.has("immutable") || fields.has("etag"));
    let is_unknown =
        http::StatusCode::from_u16(response.status).ok().and_then(|status| status.canonical_reason()).is_none();
    let refusals = [
        (directives.has("no-store"), NoCacheReason::NoStore),
        (directives.has("private"), NoCacheReason::Private),
        (COOKIES.iter().any(|name| fields.has(name)) && !is_file, NoCacheReason::SetCookie),
        (request.fields.has("cookie") && !is_reusable && !directives.has("public"), NoCacheReason::Cookie),
        (!is_about_the_resource(response.status), NoCacheReason::Status),
        (is_unknown && directives.has("must-understand"), NoCacheReason::Status),
        (fields.lists("vary", "*"), NoCacheReason::Vary),
        (is_stream || fields.has("trailer"), NoCacheReason::Stream),
        // The query may be a signature that runs out long before the redirect does.
        (fields.all("location").any(|location| location.contains(&b'?')), NoCacheReason::Redirect),
        (
            !(stated_lifetime(response).is_some_and(|time| time > 0)
                || has_validator && (is_public || may_guess(response))),
            NoCacheReason::NoLifetime,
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

/// Describes a response with a body of `length` bytes, and gives the offset of that body in the whole
/// content. Fails with the reason why it cannot be kept. Only what [`kept`] leaves may be stored.
pub fn describe(
    request: &Request,
    response: &Response,
    length: Option<u64>,
    resource: &Resource,
    timing: Timing,
) -> Result<(Description, u64), NoCacheReason> {
    let anonymous = resource.is_restricted.then(|| anonymous(request).ok_or(NoCacheReason::LargeHead)).transpose()?;
    let request = anonymous.as_ref().unwrap_or(request);
    let is_part = response.status == 206;
    let mut fields = stored_fields(&response.fields, timing.received);
    fields.retain(|(name, _)| !is_part || !is_any(name, &OF_ONE_BODY));
    let (status, reason) = if is_part { (200, &b"OK"[..]) } else { (response.status, response.reason()) };
    let stored = Response::build(status, reason, fields.iter().map(|(name, value)| (*name, &value[..])))
        .ok_or(NoCacheReason::LargeHead)?;
    // Both, because a field can be for this hop alone and still forbid storing. Restricted content
    // needs no lifetime, since the server is asked each time.
    let but_for_lifetime = |verdict: Result<(), NoCacheReason>| {
        verdict.or_else(|why| if why == NoCacheReason::NoLifetime { Ok(()) } else { Err(why) })
    };
    but_for_lifetime(is_storable(request, response))?;
    if !resource.is_restricted {
        is_storable(request, &stored)?;
    }

    let (start, whole) = match content_range(response) {
        _ if !is_part => (0, length),
        _ if !request.fields.has("range") => return Err(NoCacheReason::Range),
        // With `If-Range`, a server may leave out the fields that describe the content.
        Some((range, whole)) if length == Some(range.end - range.start) && response.fields.has("content-type") => {
            (range.start, Some(whole))
        }
        _ => return Err(NoCacheReason::Range),
    };
    let variant = variant(request, &stored);
    let digest = resource.digest.clone().filter(|_| status == 200);
    let name = |by: &[u8]| {
        let mut hash = blake3::Hasher::new_derive_key("nearwire 1 version");
        let mut version = [0; 16];
        hash.update(&variant.0).update(&whole.unwrap_or(u64::MAX).to_le_bytes()).update(by).update(b"\n");
        // Two servers of one name may have the same tag or date for different content.
        if resource.may_have_other_servers() && digest.is_none() && !has_hash_tag(&stored) && !resource.is_restricted {
            hash.update(&resource.fingerprint.to_le_bytes());
        }
        stored.fields.all("content-encoding").fold(&mut hash, |hash, coding| hash.update(coding));
        hash.finalize_xof().fill(&mut version);
        version
    };
    // Two users can be sent different content with one date.
    let may_name = status == 200 && whole.is_some() && (stored.fields.has("etag") || !resource.is_restricted);
    let version = match (&digest, strong_validator(&stored).filter(|_| may_name)) {
        (Some(_), _) if stored.fields.has("content-encoding") => return Err(NoCacheReason::Digest),
        (Some(digest), _) => Version::Digest(name(&digest.value)),
        _ if resource.is_restricted
            && stored.fields.list("vary").any(|name| is_credential(name) || is(name, "cookie")) =>
        {
            return Err(NoCacheReason::Vary);
        }
        (None, Some(validator)) => Version::Validated(name(validator)),
        (None, None) if resource.is_restricted => return Err(NoCacheReason::NoValidator),
        (None, None) if is_part => return Err(NoCacheReason::Range),
        (None, None) => Version::draw(),
    };
    let description = Description {
        version,
        variant,
        url: resource.url.clone(),
        head: stored.fields.raw().clone(),
        length: whole,
        has_ranges: version.is_validated() && (is_part || response.fields.lists("accept-ranges", "bytes")),
        fingerprint: resource.fingerprint,
        access: if resource.is_restricted { Access::Restricted(None) } else { Access::Public },
        had_cookie: request.fields.has("cookie"),
        digest,
        changed: timing.received,
        validated: timing.received,
        initial_age: initial_age(response, timing),
    };
    Ok((description, start))
}

/// What others may get of a description: no cookie, and of restricted content no head at all.
pub fn kept(shown: &Arc<Description>) -> Arc<Description> {
    let head = Response::parse(&shown.head).complete().filter(|_| shown.access == Access::Public).and_then(|head| {
        Response::build(head.status, head.reason(), head.fields.iter().filter(|(name, _)| !is_any(name, &COOKIES)))
    });
    Arc::new(Description {
        head: head.map(|head| head.fields.raw().clone()).unwrap_or_default(),
        ..Description::clone(shown)
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache::resource::tests::resource;
    use crate::message::tests::{request, response};

    fn described(asked: &str, status: u16, told: &str) -> Result<(Description, u64), NoCacheReason> {
        describe(
            &request(asked),
            &response(status, told),
            Some(10),
            &resource("/", false),
            Timing { sent: 0, received: 0 },
        )
    }

    #[test]
    fn requests_that_may_be_personal_or_steered_pass_the_cache_by() {
        for (fields, why) in [
            ("Accept: */*|Keep-Alive: 5|Cookie: a=b", None),
            ("AUTHORIZATION: Basic eA==", Some(NoCacheReason::Credentials)),
            ("Private-Token: x", Some(NoCacheReason::Credentials)),
            ("X-Api-Key: x", Some(NoCacheReason::Credentials)),
            ("X-JFrog-Art-Api: x", Some(NoCacheReason::Credentials)),
            ("npm-auth-type: web|npm-session: 1", None),
            ("X-Forwarded-Host: evil.test", Some(NoCacheReason::Steering)),
            ("Host: second.test", Some(NoCacheReason::Target)),
            ("If-Match: \"a\"", Some(NoCacheReason::Precondition)),
            ("x-ms-range: bytes=2-4", Some(NoCacheReason::Precondition)),
            ("X-Goog-If-Generation-Match: 7", Some(NoCacheReason::Precondition)),
            ("Range: bytes=2-4|If-Range: \"a\"|X-Verify: 1", None),
            ("Cache-Control: No-Store", Some(NoCacheReason::NoStore)),
        ] {
            assert_eq!(bypass(&request(fields), || false), why, "{fields}");
        }
    }

    #[test]
    fn only_what_is_meant_for_everyone_is_kept() {
        for (asked, status, told, why) in [
            ("", 200, "ETag: \"a\"", None),
            ("", 302, "Cache-Control: max-age=9|Location: /a", None),
            ("Cookie: a=b", 200, "Cache-Control: max-age=9", None),
            ("", 200, "", Some(NoCacheReason::NoLifetime)),
            ("", 302, "ETag: \"a\"", Some(NoCacheReason::NoLifetime)),
            ("", 200, "Cache-Control: max-age=9, PRIVATE=\"x\"", Some(NoCacheReason::Private)),
            ("", 200, "Cache-Control: max-age=9|cache-control: No-Store", Some(NoCacheReason::NoStore)),
            ("", 200, "ETag: \"a\"|Cache-Control: no-store|Connection: cache-control", Some(NoCacheReason::NoStore)),
            ("", 200, "Cache-Control: max-age=9|SET-COOKIE: a=b", Some(NoCacheReason::SetCookie)),
            ("Cookie: a=b", 200, "ETag: \"a\"", Some(NoCacheReason::Cookie)),
            ("Cookie: a=b", 200, "ETag: \"a\"|Expires: 0", Some(NoCacheReason::Cookie)),
            ("Cookie: a=b", 200, "ETag: \"a\"|Cache-Control: no-cache, max-age=9", Some(NoCacheReason::Cookie)),
            ("", 200, "Cache-Control: max-age=9|Vary: a|Vary: *", Some(NoCacheReason::Vary)),
            ("", 401, "Cache-Control: max-age=9", Some(NoCacheReason::Status)),
            ("", 503, "Cache-Control: max-age=9", Some(NoCacheReason::Status)),
            ("", 206, "ETag: \"a\"|Content-Type: a/b|Content-Range: bytes 5-14/20", Some(NoCacheReason::Range)),
            ("", 301, "Cache-Control: max-age=9|Location: /a?sig=1", Some(NoCacheReason::Redirect)),
            (
                "Range: bytes=5-",
                206,
                "ETag: W/\"a\"|Content-Type: a/b|Content-Range: bytes 5-14/20",
                Some(NoCacheReason::Range),
            ),
            (
                "Range: bytes=5-",
                206,
                "ETag: \"a\"|Content-Type: a/b|Content-Range: bytes 5-15/20",
                Some(NoCacheReason::Range),
            ),
        ] {
            assert_eq!(described(asked, status, told).err(), why, "{status} {told}");
        }
    }

    #[test]
    fn what_is_kept_has_no_cookie_and_of_restricted_content_no_field_or_trace_of_a_credential() {
        let timing = Timing { sent: 0, received: 0 };
        let keep = |asked, told, is_restricted| {
            describe(&request(asked), &response(200, told), Some(10), &resource("/", is_restricted), timing)
                .map(|(shown, _)| kept(&Arc::new(shown)))
        };
        let public = keep(
            "",
            "Cache-Control: public, immutable, max-age=9|SET-cookie: a=b|Date: Thu, 01 Jan 1970 00:00:00 GMT",
            false,
        );
        assert_eq!(
            public.unwrap().head,
            "HTTP/1.1 200 Reason\r\nCache-Control: public, immutable, max-age=9\r\nDate: Thu, 01 Jan 1970 00:00:00 GMT\r\n\r\n"
        );

        let told = "ETag: \"a\"|X-User: a";
        let [one, other] =
            ["Authorization: a|Cookie: a", "Authorization: b"].map(|asked| keep(asked, told, true).unwrap());
        assert!(one == other && one.head.is_empty());
        for told in [
            "ETag: W/\"a\"",
            "Last-Modified: Thu, 01 Jan 1960 00:00:00 GMT",
            "ETag: \"a\"|Cache-Control: Private",
            "ETag: \"a\"|Vary: Authorization",
        ] {
            assert!(keep("Authorization: a", told, true).is_err(), "{told}");
        }
    }

    #[test]
    fn a_part_has_the_version_of_the_whole_and_no_field_of_the_connection_is_kept() {
        let (part, start) = described(
            "Range: bytes=5-14",
            206,
            "ETag: \"a\"|Content-Type: a/b|Content-Range: bytes 5-14/20|Connection: x|X: 1|Age: 3",
        )
        .unwrap();
        let whole = describe(
            &request(""),
            &response(200, "ETag: \"a\"|Content-Type: a/b"),
            Some(20),
            &resource("/", false),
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
