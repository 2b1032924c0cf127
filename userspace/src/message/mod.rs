//! The heads of HTTP requests and responses, kept exactly as they were written.

pub mod framing;

use std::io::Write;
use std::mem::MaybeUninit;
use std::ops::Range;

use bytes::Bytes;

/// A longer head, or one with more fields, is not read. Its connection is relayed instead.
pub const MAX_HEAD_LEN: usize = 64 * 1024;
const MAX_FIELDS: usize = 256;

pub enum Parsed<T> {
    Complete(T),
    Partial,
    /// Not HTTP/1.0 or 1.1, or written so that two readers could disagree about it.
    Foreign,
}

#[derive(Clone, Debug)]
pub struct Fields {
    /// The whole head, from its first line to the blank one.
    raw: Bytes,
    places: Vec<(Range<usize>, Range<usize>)>,
}

impl Fields {
    fn of(head: &[u8], fields: &[httparse::Header<'_>]) -> Self {
        let places = fields.iter().map(|field| (place(head, field.name.as_bytes()), place(head, field.value)));
        Self { raw: Bytes::copy_from_slice(head), places: places.collect() }
    }

    pub fn raw(&self) -> &Bytes {
        &self.raw
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> + Clone {
        self.places.iter().map(|(name, value)| (&self.raw[name.clone()], &self.raw[value.clone()]))
    }

    /// The value of each line with this name.
    pub fn all<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a [u8]> {
        self.iter().filter(move |(found, _)| is(found, name)).map(|(_, value)| value)
    }

    pub fn has(&self, name: &str) -> bool {
        self.all(name).next().is_some()
    }

    /// The value of a field that is given exactly once.
    pub fn one<'a>(&'a self, name: &'a str) -> Option<&'a [u8]> {
        let mut values = self.all(name);
        values.next().filter(|_| values.next().is_none())
    }

    /// The members of a comma-separated field, over all its lines.
    pub fn list<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a [u8]> {
        self.all(name).flat_map(members)
    }

    pub fn lists(&self, name: &str, member: &str) -> bool {
        self.list(name).any(|found| is(found, member))
    }
}

/// Compares without regard to case.
pub fn is(found: &[u8], expected: &str) -> bool {
    found.eq_ignore_ascii_case(expected.as_bytes())
}

pub fn is_any(found: &[u8], expected: &[&str]) -> bool {
    expected.iter().any(|expected| is(found, expected))
}

/// Splits at the commas that are outside quotes.
fn members(value: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut quoted = false;
    let mut escaped = false;
    let separates = move |byte: &u8| {
        let is_plain = !std::mem::take(&mut escaped);
        escaped = is_plain && quoted && *byte == b'\\';
        quoted ^= is_plain && *byte == b'"';
        *byte == b',' && !quoted
    };
    value.split(separates).map(<[u8]>::trim_ascii).filter(|member| !member.is_empty())
}

/// A number of digits alone.
pub fn number(digits: &[u8]) -> Option<u64> {
    str::from_utf8(digits).ok().filter(|digits| !digits.starts_with('+'))?.parse().ok()
}

fn place(head: &[u8], part: &[u8]) -> Range<usize> {
    let start = if part.is_empty() { 0 } else { part.as_ptr().addr() - head.as_ptr().addr() };
    start..start + part.len()
}

fn head_of(bytes: &[u8], status: httparse::Result<usize>) -> Parsed<&[u8]> {
    match status {
        Ok(httparse::Status::Complete(len)) => {
            let head = &bytes[..len];
            let bare_line_feed = head.windows(2).any(|pair| pair[1] == b'\n' && pair[0] != b'\r');
            if len > MAX_HEAD_LEN || bare_line_feed || !head[0].is_ascii_alphabetic() {
                Parsed::Foreign
            } else {
                Parsed::Complete(head)
            }
        }
        Ok(httparse::Status::Partial) if bytes.len() <= MAX_HEAD_LEN => Parsed::Partial,
        _ => Parsed::Foreign,
    }
}

impl<T> Parsed<T> {
    pub fn map<U>(self, change: impl FnOnce(T) -> U) -> Parsed<U> {
        match self {
            Self::Complete(parsed) => Parsed::Complete(change(parsed)),
            Self::Partial => Parsed::Partial,
            Self::Foreign => Parsed::Foreign,
        }
    }

    pub fn complete(self) -> Option<T> {
        if let Self::Complete(parsed) = self { Some(parsed) } else { None }
    }
}

/// Writes field lines and the blank line after `head`'s first line.
pub fn write_fields<'a>(mut head: Vec<u8>, fields: impl IntoIterator<Item = (&'a [u8], &'a [u8])>) -> Vec<u8> {
    for (name, value) in fields {
        for part in [name, b": ", value, b"\r\n"].iter() {
            head.extend_from_slice(part);
        }
    }
    head.extend_from_slice(b"\r\n");
    head
}

pub fn status_line(status: u16, reason: &[u8]) -> Vec<u8> {
    let mut line = Vec::with_capacity(512);
    let _ = write!(line, "HTTP/1.1 {status} ");
    line.extend_from_slice(reason);
    line.extend_from_slice(b"\r\n");
    line
}

/// Whether a connection stays open after a message with this minor version and these fields.
fn persists(minor: u8, fields: &Fields) -> bool {
    !fields.lists("connection", "close") && (minor > 0 || fields.lists("connection", "keep-alive"))
}

#[derive(Clone, Debug)]
pub struct Request {
    method: Range<usize>,
    target: Range<usize>,
    pub minor: u8,
    pub fields: Fields,
}

impl Request {
    pub fn parse(bytes: &[u8]) -> Parsed<Self> {
        let mut room = [const { MaybeUninit::uninit() }; MAX_FIELDS];
        let mut parsed = httparse::Request::new(&mut []);
        head_of(bytes, parsed.parse_with_uninit_headers(bytes, &mut room)).map(|head| Self {
            method: place(head, parsed.method.unwrap_or_default().as_bytes()),
            target: place(head, parsed.path.unwrap_or_default().as_bytes()),
            minor: parsed.version.unwrap_or_default(),
            fields: Fields::of(head, parsed.headers),
        })
    }

    pub fn method(&self) -> &[u8] {
        &self.fields.raw[self.method.clone()]
    }

    pub fn target(&self) -> &[u8] {
        &self.fields.raw[self.target.clone()]
    }

    pub fn persists(&self) -> bool {
        persists(self.minor, &self.fields)
    }

    pub fn with_method(&self, method: &str) -> Option<Self> {
        Self::parse(&[method.as_bytes(), &self.fields.raw[self.method.end..]].concat()).complete()
    }

    /// This request without the fields named in `without`, and with those in `with`. It offers no other
    /// protocol, since its answer is for us to read.
    pub fn changed(&self, without: &[&str], with: &[(&str, &[u8])]) -> Option<Self> {
        let first_line = self.fields.raw.split_inclusive(|byte| *byte == b'\n').next()?;
        let offer: &[&str] =
            if self.fields.has("upgrade") { &["upgrade", "http2-settings", "connection"] } else { &[] };
        let kept = self.fields.iter().filter(|(name, _)| !is_any(name, without) && !is_any(name, offer));
        let added = with.iter().map(|(name, value)| (name.as_bytes(), *value));
        Self::parse(&write_fields(first_line.to_vec(), kept.chain(added))).complete()
    }
}

#[derive(Clone, Debug)]
pub struct Response {
    pub status: u16,
    pub minor: u8,
    pub fields: Fields,
}

impl Response {
    pub fn parse(bytes: &[u8]) -> Parsed<Self> {
        let mut room = [const { MaybeUninit::uninit() }; MAX_FIELDS];
        let mut parsed = httparse::Response::new(&mut []);
        let status =
            httparse::ParserConfig::default().parse_response_with_uninit_headers(&mut parsed, bytes, &mut room);
        head_of(bytes, status).map(|head| Self {
            status: parsed.code.unwrap_or_default(),
            minor: parsed.version.unwrap_or_default(),
            fields: Fields::of(head, parsed.headers),
        })
    }

    pub fn build<'a>(
        status: u16,
        reason: &[u8],
        fields: impl IntoIterator<Item = (&'a [u8], &'a [u8])>,
    ) -> Option<Self> {
        Self::parse(&write_fields(status_line(status, reason), fields)).complete()
    }

    pub fn reason(&self) -> &[u8] {
        let first_line = self.fields.raw.split(|byte| *byte == b'\r').next().unwrap_or_default();
        first_line.get("HTTP/1.1 200 ".len()..).unwrap_or_default()
    }

    pub fn is_interim(&self) -> bool {
        (100..200).contains(&self.status) && self.status != 101
    }

    pub fn persists(&self) -> bool {
        persists(self.minor, &self.fields)
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;

    /// A GET with these field lines, which `|` separates.
    pub fn request(fields: &str) -> Request {
        Request::parse(head("GET /file HTTP/1.1|Host: files.test", fields).as_bytes()).complete().unwrap()
    }

    pub fn response(status: u16, fields: &str) -> Response {
        Response::parse(head(&format!("HTTP/1.1 {status} Reason"), fields).as_bytes()).complete().unwrap()
    }

    fn head(start: &str, fields: &str) -> String {
        format!("{}||", format!("{start}|{fields}").trim_end_matches('|')).replace('|', "\r\n")
    }

    #[test]
    fn lists_split_outside_quotes_and_across_lines() {
        let request = request(r#"A: x, "y, \" z" ,,|B: 1|a: w"#);
        assert_eq!(request.fields.list("a").collect::<Vec<_>>(), [&b"x"[..], br#""y, \" z""#, b"w"]);
        assert_eq!((request.fields.one("a"), request.fields.one("b")), (None, Some(&b"1"[..])));
    }

    #[test]
    fn what_two_readers_could_disagree_on_is_foreign() {
        let too_long = format!("GET / HTTP/1.1\r\nA: {}", "a".repeat(MAX_HEAD_LEN));
        let too_many = format!("GET / HTTP/1.1\r\n{}\r\n", "A: b\r\n".repeat(MAX_FIELDS + 1));
        for head in [
            "GET / HTTP/1.1\nHost: a\r\n\r\n",
            "GET / HTTP/1.1\r\nHost : a\r\n\r\n",
            "GET / HTTP/1.1\r\nA: b\r\n c\r\n\r\n",
            "\r\nGET / HTTP/1.1\r\n\r\n",
            "GET /\r\n",
            "PRI * HTTP/2.0\r\n\r\n",
            "\x16\x03\x01",
            &too_long,
            &too_many,
        ] {
            assert!(matches!(Request::parse(head.as_bytes()), Parsed::Foreign), "{head:.40?}");
        }
    }

    #[test]
    fn no_damaged_head_makes_us_panic() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut parsed = 0;
        for _ in 0..20_000 {
            let mut bytes = random
                .choice([&b"HTTP/1.1 200 OK\r\nA: b\r\nC:\r\n\r\n"[..], b"GET /a HTTP/1.1\r\nA: b\r\nC:\r\n\r\n"])
                .unwrap()
                .to_vec();
            let at = random.usize(..bytes.len());
            bytes.splice(at..(at + random.usize(0..4)).min(bytes.len()), random.choice(*b"\r\n :a\x80\0"));
            if let Some(response) = Response::parse(&bytes).complete() {
                assert_eq!(
                    Response::build(200, response.reason(), response.fields.iter()).unwrap().reason(),
                    response.reason()
                );
                parsed += 1;
            }
            if let Some(request) = Request::parse(&bytes).complete() {
                assert_eq!(request.changed(&["a"], &[]).unwrap().target(), request.target());
            }
        }
        assert!(parsed > 500);
    }
}
