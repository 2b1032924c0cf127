//! Reads `Cache-Control`, and dates.

use std::time::SystemTime;

use crate::message::{Fields, is, number};

/// RFC 9111's stand-in for a time too long to count.
pub const FOREVER: u64 = 1 << 31;

#[derive(Clone, Copy)]
pub struct Directives<'a>(pub &'a Fields);

impl Directives<'_> {
    /// The argument of each occurrence of a directive, without its quotes.
    fn arguments(&self, directive: &str) -> impl Iterator<Item = Option<&[u8]>> {
        self.0.list("cache-control").filter_map(move |member| {
            let mut parts = member.splitn(2, |byte| *byte == b'=');
            let name = parts.next()?;
            let argument = parts.next();
            let unquoted =
                argument.map(|text| text.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\"")).unwrap_or(text));
            // With a space before the `=`, it is the directive, and its argument is malformed.
            is(name.trim_ascii(), directive).then_some(if is(name, directive) { unquoted } else { Some(&b""[..]) })
        })
    }

    pub fn has(&self, directive: &str) -> bool {
        self.arguments(directive).next().is_some()
    }

    /// The least of a directive's times, in seconds. A malformed one is 0, and a missing one is `bare`.
    pub fn seconds_or(&self, directive: &str, bare: u64) -> Option<u64> {
        self.arguments(directive).map(|argument| argument.map_or(bare, |digits| seconds(digits).unwrap_or(0))).min()
    }

    pub fn seconds(&self, directive: &str) -> Option<u64> {
        self.seconds_or(directive, 0)
    }
}

pub fn seconds(digits: &[u8]) -> Option<u64> {
    (!digits.is_empty() && digits.iter().all(u8::is_ascii_digit))
        .then(|| number(digits).map_or(FOREVER, |n| n.min(FOREVER)))
}

/// A date field's value in Unix milliseconds.
pub fn date(fields: &Fields, name: &str) -> Option<i64> {
    let time = httpdate::parse_http_date(str::from_utf8(fields.one(name)?).ok()?).ok()?;
    Some(time.duration_since(SystemTime::UNIX_EPOCH).ok()?.as_millis() as i64)
}
