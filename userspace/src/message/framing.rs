//! Where an HTTP/1 body ends, and which of its bytes are content. No I/O.

use crate::message::{Fields, Request, Response, is, number};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Framing {
    /// This many bytes are left.
    Length(u64),
    Chunked(Chunked),
}

/// What a run of a body's bytes is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Part {
    Content,
    /// Chunk sizes and line ends.
    Frame,
    /// The trailer section, with its blank line.
    Trailers,
}

/// What is expected next in a chunked body.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Chunked {
    FirstDigit,
    Digits(u64),
    /// Spaces after the size.
    Padding(u64),
    Extension(u64),
    SizeFeed(u64),
    Content(u64),
    ContentReturn,
    ContentFeed,
    TrailerStart,
    Trailer,
    TrailerFeed,
    LastFeed,
}

impl Framing {
    pub const DONE: Self = Self::Length(0);

    /// `None` when two readers could disagree on it, or when HTTP may end with this request.
    pub fn of_request(request: &Request) -> Option<Self> {
        // Some clients offer HTTP/2 with every GET, and wait to see whether it is taken.
        let may_decline = request.method() == b"GET" && request.fields.one("upgrade") == Some(b"h2c");
        let is_tunnel = request.method() == b"CONNECT" || request.fields.has("upgrade") && !may_decline;
        Self::stated(&request.fields, request.minor).filter(|_| !is_tunnel).map(|stated| stated.unwrap_or(Self::DONE))
    }

    /// `None` when only the end of the connection is sure to end it.
    pub fn of_response(response: &Response, to_head: bool) -> Option<Self> {
        match response.status {
            101 => None,
            _ if to_head => Some(Self::DONE),
            100..200 | 204 | 304 => Some(Self::DONE),
            _ => Self::stated(&response.fields, response.minor).flatten(),
        }
    }

    fn stated(fields: &Fields, minor: u8) -> Option<Option<Self>> {
        match (fields.has("transfer-encoding"), fields.has("content-length")) {
            (false, false) => Some(None),
            (false, true) => {
                let length = number(fields.one("content-length")?).filter(|length| *length <= i64::MAX as u64)?;
                Some(Some(Self::Length(length)))
            }
            (true, false) if minor > 0 && is(fields.one("transfer-encoding")?, "chunked") => {
                Some(Some(Self::Chunked(Chunked::FirstDigit)))
            }
            (true, _) => None,
        }
    }

    pub fn is_done(&self) -> bool {
        *self == Self::DONE
    }

    /// Takes the first run of `bytes`, which are not empty, of a body that is not done. `None` when
    /// the first byte is malformed.
    pub fn next(&mut self, bytes: &[u8]) -> Option<(Part, usize)> {
        let state = match *self {
            Self::Length(left) | Self::Chunked(Chunked::Content(left)) => {
                let taken = left.min(bytes.len() as u64);
                *self = match (*self, left - taken) {
                    (Self::Length(_), left) => Self::Length(left),
                    (_, 0) => Self::Chunked(Chunked::ContentReturn),
                    (_, left) => Self::Chunked(Chunked::Content(left)),
                };
                return Some((Part::Content, taken as usize));
            }
            // An extension may be of any length, and is skipped unread.
            Self::Chunked(Chunked::Extension(_)) if !b"\r\n".contains(&bytes[0]) => {
                let end = bytes.iter().position(|byte| matches!(byte, b'\r' | b'\n'));
                return Some((Part::Frame, end.unwrap_or(bytes.len())));
            }
            Self::Chunked(state) => state,
        };
        *self = state.after(bytes[0])?;
        let is_trailer =
            matches!(state, Chunked::TrailerStart | Chunked::Trailer | Chunked::TrailerFeed | Chunked::LastFeed);
        Some((if is_trailer { Part::Trailers } else { Part::Frame }, 1))
    }

    /// As [`Self::next`], but a line may end in a bare line feed. It is for a body that is framed anew.
    pub fn next_leniently(&mut self, bytes: &[u8]) -> Option<(Part, usize)> {
        self.next(bytes)
            .or_else(|| if bytes[0] == b'\n' { self.next(b"\r").and_then(|_| self.next(bytes)) } else { None })
    }

    /// Takes as much of `bytes` as is well-formed and belongs to the body, and says how much that is.
    pub fn skip(&mut self, bytes: &[u8]) -> usize {
        self.read(bytes, |_| {})
    }

    /// As [`Self::skip`], and shows the content among them to `seeing`.
    pub fn read(&mut self, bytes: &[u8], mut seeing: impl FnMut(&[u8])) -> usize {
        let mut taken = 0;
        while taken < bytes.len() && !self.is_done() {
            let Some((part, len)) = self.next(&bytes[taken..]) else { break };
            if part == Part::Content {
                seeing(&bytes[taken..][..len]);
            }
            taken += len;
        }
        taken
    }
}

impl Chunked {
    fn after(self, byte: u8) -> Option<Framing> {
        let digit = char::from(byte).to_digit(16).map(u64::from);
        Some(Framing::Chunked(match (self, byte, digit) {
            (Self::FirstDigit, _, Some(digit)) => Self::Digits(digit),
            (Self::Digits(size), _, Some(digit)) => Self::Digits(size.checked_mul(16)? + digit),
            (Self::Digits(size) | Self::Padding(size), b' ' | b'\t', _) => Self::Padding(size),
            (Self::Digits(size) | Self::Padding(size), b';', _) => Self::Extension(size),
            (Self::Digits(size) | Self::Padding(size) | Self::Extension(size), b'\r', _) => Self::SizeFeed(size),
            (Self::SizeFeed(0), b'\n', _) | (Self::TrailerFeed, b'\n', _) => Self::TrailerStart,
            (Self::SizeFeed(size), b'\n', _) => Self::Content(size),
            (Self::ContentReturn, b'\r', _) => Self::ContentFeed,
            (Self::ContentFeed, b'\n', _) => Self::FirstDigit,
            (Self::LastFeed, b'\n', _) => return Some(Framing::DONE),
            (_, b'\n', _) => return None,
            (Self::TrailerStart, b'\r', _) => Self::LastFeed,
            (Self::Trailer, b'\r', _) => Self::TrailerFeed,
            (Self::TrailerStart | Self::Trailer, ..) => Self::Trailer,
            _ => return None,
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::message::tests::{request, response};

    const CHUNKED: Framing = Framing::Chunked(Chunked::FirstDigit);

    #[test]
    fn a_body_is_framed_only_when_its_head_leaves_no_doubt() {
        for (fields, framing) in [
            ("Content-Length: 7", Some(Framing::Length(7))),
            ("Transfer-Encoding: Chunked", Some(CHUNKED)),
            ("Content-Length: 7|Content-Length: 7", None),
            ("Content-Length: +7", None),
            ("Content-Length: 18446744073709551615", None),
            ("Content-Length: 7|Transfer-Encoding: chunked", None),
            ("Transfer-Encoding: gzip, chunked", None),
        ] {
            assert_eq!(Framing::of_request(&request(fields)), framing, "{fields}");
            assert_eq!(Framing::of_response(&response(200, fields), false), framing, "{fields}");
            assert_eq!(Framing::of_response(&response(304, fields), false), Some(Framing::DONE));
        }
        assert_eq!(Framing::of_request(&request("")), Some(Framing::DONE));
        assert_eq!(Framing::of_request(&request("Upgrade: websocket")), None);
        assert_eq!(Framing::of_response(&response(200, ""), false), None);
    }

    #[test]
    fn a_chunked_body_decodes_the_same_however_it_is_split() {
        for seed in 0..300 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut wire = Vec::new();
            let mut content = Vec::new();
            for _ in 0..random.usize(0..5) {
                let chunk: Vec<u8> = (0..random.usize(1..300)).map(|_| random.choice(*b"\r\n0a;").unwrap()).collect();
                let extra = random.choice(["", "  ", ";a=b"]).unwrap();
                wire.extend([format!("{:03X}{extra}\r\n", chunk.len()).as_bytes(), &chunk, b"\r\n"].concat());
                content.extend(chunk);
            }
            let trailers = random.choice(["\r\n", "A: b\r\nC: d\r\n\r\n"]).unwrap();
            wire.extend(format!("0\r\n{trailers}next").bytes());

            let mut framing = CHUNKED;
            let mut rest = &wire[..];
            let mut found = [Vec::new(), Vec::new(), Vec::new()];
            while !framing.is_done() {
                let (part, len) = framing.next(&rest[..random.usize(1..=rest.len())]).unwrap();
                found[part as usize].extend(rest.split_off(..len).unwrap());
            }
            assert_eq!((&found[0], &found[2][..], rest), (&content, trailers.as_bytes(), &b"next"[..]), "seed {seed}");
            assert_eq!({ CHUNKED }.skip(&wire), wire.len() - 4);
        }
    }

    #[test]
    fn a_malformed_chunk_stops_at_its_first_wrong_byte() {
        for (wire, sound) in
            [("g", 0), ("1\nx", 1), ("1 1", 2), ("1\r\nxy", 4), ("1;a\nb", 3), ("10000000000000000", 16)]
        {
            assert_eq!({ CHUNKED }.skip(wire.as_bytes()), sound, "{wire:?}");
        }
    }
}
