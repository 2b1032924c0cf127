//! What a head says about the version of its content, so that two heads can be compared without their bodies.

use std::hash::{DefaultHasher, Hash, Hasher};

use serde::{Deserialize, Serialize};

use super::directives::date;
use super::selection::content_range;
use crate::message::{Response, number};

/// Values of any length are kept as hashes. `None` is what the head does not say.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Summary {
    /// A part and a confirmation count as 200.
    status: u16,
    coding: Option<u64>,
    tag: Option<u64>,
    location: Option<u64>,
    modified: Option<i64>,
    length: Option<u64>,
}

fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

fn differ<T: PartialEq>(one: Option<T>, other: Option<T>) -> bool {
    one.zip(other).is_some_and(|(one, other)| one != other)
}

impl Summary {
    /// Of the answer to a GET or a HEAD.
    pub fn of(response: &Response) -> Self {
        let length = match response.status {
            200 => response.fields.one("content-length").and_then(number),
            206 => content_range(response).map(|(_, whole)| whole),
            _ => None,
        };
        Self::with_length(response, length)
    }

    /// Of a stored head, which has no `Content-Length`.
    pub fn with_length(response: &Response, length: Option<u64>) -> Self {
        let fields = &response.fields;
        Self {
            status: if matches!(response.status, 206 | 304) { 200 } else { response.status },
            coding: (response.status != 304).then(|| hash(fields.one("content-encoding"))),
            tag: fields.one("etag").map(|tag| hash(tag.strip_prefix(b"W/").unwrap_or(tag))),
            location: fields.one("location").map(hash),
            modified: date(fields, "last-modified"),
            length,
        }
    }

    /// Whether it is about the resource, and not about the request or the server's health.
    pub fn is_informative(&self) -> bool {
        matches!(self.status, 200..400 | 404 | 410)
    }

    /// Whether it says nothing but the status that `other` has too, as a 304 with no validator does.
    pub fn adds_nothing_to(&self, other: &Self) -> bool {
        *self == Self { status: other.status, coding: None, tag: None, location: None, modified: None, length: None }
    }

    /// Whether the two may be of different versions. Two encodings may be, unless they have a validator in common.
    pub fn contradicts(&self, other: &Self) -> bool {
        let is_other_version = match differ(self.coding, other.coding) {
            true => !self.shares_a_validator(other),
            false => differ(self.tag, other.tag) || differ(self.length, other.length),
        };
        self.status != other.status
            || differ(self.modified, other.modified)
            || differ(self.location, other.location)
            || is_other_version
    }

    /// Whether it says all that `other` does, or names the same version by a validator.
    pub fn matches(&self, other: &Self) -> bool {
        self == other || self.shares_a_validator(other) && !self.contradicts(other)
    }

    fn shares_a_validator(&self, other: &Self) -> bool {
        self.tag.is_some() && self.tag == other.tag || self.modified.is_some() && self.modified == other.modified
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::message::tests::response;

    #[test]
    fn only_what_both_heads_say_can_contradict_and_only_a_validator_can_match() {
        let stored = Summary::with_length(&response(200, "ETag: \"a\""), Some(5));
        for (status, fields, contradicts, matches) in [
            (200, "ETag: \"a\"|Content-Length: 5", false, true),
            (304, "ETag: W/\"a\"", false, true),
            (206, "ETag: \"a\"|Content-Range: bytes 0-1/5|Content-Length: 2", false, true),
            (200, "Content-Length: 5", false, false),
            (200, "ETag: W/\"a\"|Content-Encoding: gzip|Content-Length: 3", false, true),
            (200, "Content-Encoding: gzip", true, false),
            (200, "ETag: \"b\"", true, false),
            (200, "ETag: \"a\"|Content-Length: 6", true, false),
            (404, "", true, false),
        ] {
            let other = Summary::of(&response(status, fields));
            assert_eq!((other.contradicts(&stored), other.matches(&stored)), (contradicts, matches), "{fields}");
        }
    }
}
