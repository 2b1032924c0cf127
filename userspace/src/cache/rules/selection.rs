//! Which stored response suits a request, and which part of it is the answer.

use std::cmp::Ordering;
use std::ops::Range;

use super::directives::{Directives, date};
use super::validation::{same_tag, strong_validator};
use crate::message::{Request, Response, is, is_any, number};
use crate::store::Variant;

/// These describe the bytes of one response, and are wrong for another part of the content.
pub const OF_ONE_BODY: [&str; 3] = ["content-range", "content-md5", "content-digest"];

/// A field with one of these words in its name chooses among the forms of a document.
const NEGOTIATING_WORDS: [&str; 4] = ["version", "prefer", "tenant", "requested"];

/// Whether one of `words` is among those that hyphens separate in a field's name.
pub fn has_word(name: &[u8], words: &[&str]) -> bool {
    name.split(|byte| matches!(byte, b'-' | b'_')).any(|word| is_any(word, words))
}

/// A hash of the request's values for the fields that `response` varies by.
pub fn variant(request: &Request, response: &Response) -> Variant {
    hash_of(request, response, &[])
}

/// Whether a `response` that was stored as `stored` may answer `request`. So may one that was given to the same
/// request without its cookie or, if the response is not encoded, without its `Accept-Encoding: identity`.
pub fn suits(request: &Request, response: &Response, stored: Variant) -> bool {
    let may_lack = |name: &&str| match *name {
        "cookie" => request.fields.has("cookie") && !response.fields.lists("vary", "cookie"),
        _ => request.fields.one(name) == Some(b"identity") && !response.fields.has("content-encoding"),
    };
    let lacking: [&[&str]; 4] = [&[], &["cookie"], &["accept-encoding"], &["cookie", "accept-encoding"]];
    lacking.iter().any(|names| names.iter().all(may_lack) && hash_of(request, response, names) == stored)
}

fn lower(name: &[u8]) -> String {
    String::from_utf8_lossy(name).to_ascii_lowercase()
}

/// The fields that servers often negotiate by, and leave out of `Vary`.
fn unlisted(request: &Request, response: &Response) -> Vec<String> {
    let mut names: Vec<String> = Vec::new();
    if response.fields.has("content-encoding") {
        names.push("accept-encoding".into());
    }
    if response.fields.has("content-language") && request.fields.has("accept-language") {
        names.push("accept-language".into());
    }
    let kind = response.fields.one("content-type").unwrap_or_default();
    if kind.windows(4).any(|word| is(word, "json") || is(word, "html")) {
        names.push("accept".into());
        let asked = request.fields.iter().map(|(name, _)| name);
        // A client's own version, and what a browser says of itself, choose nothing.
        let chooses = |name: &&[u8]| has_word(name, &NEGOTIATING_WORDS) && !has_word(name, &["client", "sec"]);
        names.extend(asked.filter(chooses).map(lower));
    }
    let is_xml = [&b"application/xml"[..], b"text/xml"].iter().any(|xml| kind.starts_with(xml));
    if is_xml && request.fields.all("accept").any(|accepted| accepted != b"*/*") {
        names.push("accept".into());
    }
    // Only a request from another origin is told whether it may read the answer.
    let origin = request.fields.one("origin").map(|origin| origin.rsplit(|byte| *byte == b'/').next());
    if origin.is_some_and(|host| host != request.fields.one("host")) {
        names.push("origin".into());
    }
    names
}

/// The fields in `lacking` count as absent.
fn hash_of(request: &Request, response: &Response, lacking: &[&str]) -> Variant {
    let has = |name: &str| request.fields.has(name) && !lacking.contains(&name);
    let mut names: Vec<String> = response.fields.list("vary").map(lower).chain(unlisted(request, response)).collect();
    // A page that was made for a cookie seldom says so.
    if has("cookie") && !["public", "s-maxage"].iter().any(|directive| Directives(&response.fields).has(directive)) {
        names.push("cookie".into());
    }
    names.sort();
    names.dedup();

    let mut hash = blake3::Hasher::new();
    // One odd field can get a request refused, which must not then happen to everyone's.
    if response.status == 400 {
        request.fields.iter().fold(&mut hash, |hash, (name, _)| hash.update(lower(name).as_bytes()).update(b"\0"));
    }
    for name in &names {
        // This asks for what a request without the field gets.
        let is_absent = !has(name) || name == "accept" && request.fields.one(name) == Some(b"*/*");
        hash.update(name.as_bytes()).update(if is_absent { b"\0" } else { b":" });
        let has_case = !matches!(name.as_str(), "accept-encoding" | "accept-language");
        let members = request.fields.list(name).filter(|_| !is_absent);
        let mut members: Vec<Vec<u8>> =
            members.map(|member| if has_case { member.to_vec() } else { member.to_ascii_lowercase() }).collect();
        // In these, weights state a preference, and order does not.
        if !has_case {
            members.sort();
        }
        members.iter().fold(&mut hash, |hash, member| hash.update(member).update(b"\r"));
        hash.update(b"\n");
    }
    Variant(hash.finalize().into())
}

#[derive(Clone, Debug, PartialEq)]
pub enum Plan {
    NotModified,
    Whole,
    Part(Range<u64>),
}

/// How a stored response with content of `length` answers `request`. With `None`, only the server can say.
pub fn plan(request: &Request, response: &Response, length: Option<u64>) -> Option<Plan> {
    let asked = &request.fields;
    let told = &response.fields;
    if !(200..300).contains(&response.status) {
        return Some(Plan::Whole);
    }
    if asked.has("if-none-match") {
        if asked
            .list("if-none-match")
            .any(|tag| tag == b"*" || told.one("etag").is_some_and(|ours| same_tag(tag, ours)))
        {
            return Some(Plan::NotModified);
        }
    } else if asked.has("if-modified-since") {
        match date(asked, "if-modified-since")?.cmp(&date(told, "last-modified")?) {
            Ordering::Equal => return Some(Plan::NotModified),
            Ordering::Less => {}
            // Some servers say "not modified" to a later date, and others send the older file that was put back.
            Ordering::Greater => return None,
        }
    }
    if !asked.has("range") || response.status != 200 {
        return Some(Plan::Whole);
    }
    // A server that encodes as it sends has no ranges of that, and need not encode the same way twice.
    if told.has("content-encoding") {
        strong_validator(response)?;
    }
    if asked.has("if-range") {
        let condition = asked.one("if-range")?;
        let is_same_date = told.one("last-modified") == Some(condition);
        strong_validator(response).filter(|validator| *validator == condition || is_same_date)?;
    }
    single_range(asked.one("range")?, length?).map(Plan::Part)
}

/// The fields of a stored `response` that go into an answer with `status`.
pub fn fields_for(response: &Response, status: u16) -> impl Iterator<Item = (&[u8], &[u8])> {
    response.fields.iter().filter(move |(name, _)| match status {
        304 => name.get(..8).is_none_or(|start| !is(start, "content-")) || is(name, "content-location"),
        206 => !is_any(name, &OF_ONE_BODY),
        _ => true,
    })
}

/// The one satisfiable range that a `Range` field asks for.
fn single_range(value: &[u8], length: u64) -> Option<Range<u64>> {
    let (first, last) = split(value.strip_prefix(b"bytes=")?, b'-')?;
    let range = match (first, last) {
        ([], suffix) => length.saturating_sub(number(suffix)?)..length,
        (first, []) => number(first)?..length,
        (first, last) => number(first)?..number(last)?.saturating_add(1).min(length),
    };
    (!range.is_empty()).then_some(range)
}

/// The range that a 206 holds, and the length of the whole content.
pub fn content_range(response: &Response) -> Option<(Range<u64>, u64)> {
    let (range, whole) = split(response.fields.one("content-range")?.strip_prefix(b"bytes ")?, b'/')?;
    let (first, last) = split(range, b'-')?;
    let first = number(first)?;
    let last = number(last)?;
    let whole = number(whole)?;
    (first <= last && last < whole && whole <= i64::MAX as u64).then(|| (first..last + 1, whole))
}

fn split(text: &[u8], at: u8) -> Option<(&[u8], &[u8])> {
    text.iter().position(|byte| *byte == at).map(|index| (&text[..index], &text[index + 1..]))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::message::tests::{request, response};

    #[test]
    fn requests_share_a_variant_only_when_they_agree_on_all_that_varies() {
        for (told, one, other, same) in [
            ("", "A: 1", "A: 2", true),
            ("Vary: a|VARY: B", "A: 1|B: 1", "A: 1|B: 2", false),
            ("Vary: a", "A: 1, 2", "A: 1|a: 2", true),
            ("Vary: a", "A:", "", false),
            ("Cache-Control: max-age=9", "Cookie: a=b", "", false),
            ("Cache-Control: max-age=9", "Cookie: a=b", "Cookie: a=c", false),
            ("Cache-Control: public", "Cookie: a=b", "", true),
            ("Cache-Control: max-age=9", "", "Cookie: a=b", true),
            ("Vary: Cookie", "", "Cookie: a=b", false),
            ("Vary: a, b", "A: 1", "B: 1", false),
            ("Vary: accept-encoding", "", "Accept-Encoding: identity", true),
            ("Vary: accept-encoding", "Accept-Encoding: identity", "", false),
            ("Content-Encoding: gzip", "Accept-Encoding: gzip", "", false),
            ("Content-Encoding: gzip", "", "Accept-Encoding: identity", false),
            ("Content-Type: application/xml", "", "Accept: application/json", false),
            ("Content-Language: de", "Accept-Language: de", "Accept-Language: fr", false),
            ("Content-Type: application/json", "", "X-Api-Version: 2", false),
            ("Content-Type: application/json", "", "X-Client-Version: 2", true),
            ("", "", "Origin: https://other.test", false),
            ("", "", "Origin: https://files.test", true),
            ("Content-Type: application/json", "Accept: application/json", "Accept: text/html", false),
        ] {
            let response = response(200, told);
            assert_eq!(
                suits(&request(other), &response, variant(&request(one), &response)),
                same,
                "{told}: {one} / {other}"
            );
        }
    }

    #[test]
    fn conditions_and_ranges_are_answered_only_when_the_answer_is_certain() {
        let stored = response(200, "ETag: \"a\"|Last-Modified: Thu, 01 Jan 2026 00:00:00 GMT");
        for (asked, expected) in [
            ("If-None-Match: \"b\", W/\"a\"", Some(Plan::NotModified)),
            ("If-None-Match: \"b\"|If-Modified-Since: Thu, 01 Jan 2026 00:00:00 GMT", Some(Plan::Whole)),
            ("If-Modified-Since: Thursday, 01-Jan-26 00:00:00 GMT", Some(Plan::NotModified)),
            ("If-Modified-Since: Wed, 31 Dec 2025 00:00:00 GMT", Some(Plan::Whole)),
            ("If-Modified-Since: Fri, 02 Jan 2026 00:00:00 GMT", None),
            ("Range: bytes=10-19", Some(Plan::Part(10..20))),
            ("Range: bytes=90-|If-Range: \"a\"", Some(Plan::Part(90..100))),
            ("Range: bytes=-500", Some(Plan::Part(0..100))),
            ("Range: bytes=99-18446744073709551615", Some(Plan::Part(99..100))),
            ("Range: bytes=90-|If-Range: \"b\"", None),
            ("Range: bytes=100-", None),
            ("Range: bytes=-0", None),
            ("Range: bytes=0-1,5-6", None),
        ] {
            assert_eq!(plan(&request(asked), &stored, Some(100)), expected, "{asked}");
        }
    }
}
