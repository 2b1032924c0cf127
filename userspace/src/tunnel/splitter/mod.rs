//! Follows both directions of a stream, to say which of its bytes are content and where that may be kept. No I/O.
//!
//! Of HTTP only bodies are content. So a head, with its credentials, is neither kept nor compressed,
//! and a body has the same chunks however it is framed. Of TLS and SSH, which never repeat, nothing is
//! content. A mistake here costs savings, and never changes a byte. In doubt, nothing goes to a disk.

mod http1;
mod http2;
mod records;

use std::collections::VecDeque;

use super::frames::{Keep, Spoken};
use crate::message::framing::{Framing, Part};
use http1::Asked;
use http2::{Frames, Unstorable};
use records::Records;

#[derive(Clone, Copy, PartialEq)]
pub enum Direction {
    ToServer,
    ToProgram,
}

/// What the next bytes are.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Run {
    Content(usize),
    Framing(usize),
    /// The content so far has ended, and what follows is to be kept there.
    Begin(Keep),
    /// The same, where what follows is more of a body that was interrupted.
    Resume(Keep),
}

#[derive(Default)]
struct Runs(Vec<Run>);

impl Runs {
    /// Returns how many bytes `run` has.
    fn add(&mut self, run: Run) -> usize {
        match (self.0.last_mut(), run) {
            (_, Run::Content(0) | Run::Framing(0)) => {}
            (Some(Run::Content(len)), Run::Content(more)) | (Some(Run::Framing(len)), Run::Framing(more)) => {
                *len += more
            }
            _ => self.0.push(run),
        }
        if let Run::Content(len) | Run::Framing(len) = run { len } else { 0 }
    }
}

enum State {
    /// With as much of it as has come.
    Head(Vec<u8>),
    Body(Framing),
    /// A body that ends with the connection.
    LastBody,
    Frames(Box<Frames>),
    Records(Records),
    /// Not HTTP, or HTTP that we cannot follow.
    Unframed(Keep),
    Opaque,
}

pub struct Splitter {
    states: [State; 2],
    asked: VecDeque<Asked>,
    unstorable: Unstorable,
    is_http: bool,
}

/// Whether a read begins with the greeting of SSH, or with either hello of TLS.
fn begins_encryption(bytes: &[u8]) -> bool {
    matches!(bytes, [22, 3, 0..=4, 0..=64, _, 1 | 2, 0, _, _, 3, 0..=3, ..])
        || bytes.starts_with(b"SSH-2.0-")
        || bytes.starts_with(b"SSH-1.99-")
}

impl Splitter {
    pub fn new(spoken: Spoken) -> Self {
        let state = |direction| match spoken {
            Spoken::Anything => State::Head(Vec::new()),
            Spoken::Http2 => State::Frames(Frames::new(direction).into()),
            Spoken::Records => State::Records(Records::default()),
        };
        let states = [Direction::ToServer, Direction::ToProgram].map(state);
        Self { states, asked: VecDeque::new(), unstorable: Unstorable::default(), is_http: spoken != Spoken::Anything }
    }

    /// Divides the next bytes of one direction.
    pub fn split(&mut self, direction: Direction, mut bytes: &[u8]) -> Vec<Run> {
        let mut runs = Runs::default();
        let side = direction as usize;
        if !matches!(self.states[side], State::Body(_) | State::Frames(_) | State::Records(_))
            && begins_encryption(bytes)
        {
            self.states = [State::Opaque, State::Opaque];
        }
        // HTTP may begin after a proxy's own greeting.
        self.is_http |= self.is_unknown(direction) && http1::looks_like_a_head(bytes);
        while !bytes.is_empty() {
            let taken = match &mut self.states[side] {
                State::Head(_) => self.head(direction, bytes, &mut runs),
                State::Body(framing) => {
                    let next = framing.next_leniently(bytes);
                    let taken = next
                        .map(|(part, len)| if part == Part::Content { Run::Content(len) } else { Run::Framing(len) });
                    let taken = taken.map(|run| runs.add(run));
                    if framing.is_done() {
                        runs.add(Run::Begin(Keep::Memory));
                        self.states[side] = State::Head(Vec::new());
                    }
                    taken
                }
                State::Frames(frames) => frames.next(bytes, &mut self.unstorable, &mut runs),
                State::Records(records) => Some(records.next(bytes, &mut runs)),
                State::Unframed(Keep::Disk) if self.is_http => None,
                State::Unframed(_) | State::LastBody => Some(runs.add(Run::Content(bytes.len()))),
                State::Opaque => {
                    runs.add(Run::Begin(Keep::Memory));
                    Some(runs.add(Run::Framing(bytes.len())))
                }
            };
            match taken {
                Some(len) => bytes = &bytes[len..],
                None => {
                    let keep = if self.is_http { Keep::Memory } else { Keep::Disk };
                    runs.add(Run::Begin(keep));
                    self.states[side] = State::Unframed(keep);
                }
            }
        }
        runs.0
    }

    /// Whether more of the content is sure to follow.
    pub fn is_in_body(&self, direction: Direction) -> bool {
        matches!(
            self.states[direction as usize],
            State::Body(_) | State::LastBody | State::Frames(_) | State::Records(_)
        )
    }

    /// Whether it is of a protocol that we know nothing about.
    pub fn is_unknown(&self, direction: Direction) -> bool {
        matches!(self.states[direction as usize], State::Unframed(_))
    }

    /// From now on, nothing in this direction is content.
    pub fn give_up(&mut self, direction: Direction) {
        self.states[direction as usize] = State::Opaque;
    }
}

/// Whether a member of `Cache-Control` forbids a disk.
fn is_no_store(value: &[u8]) -> bool {
    value.windows("no-store".len()).any(|word| crate::message::is(word, "no-store"))
}

#[cfg(test)]
pub mod tests {
    use super::Direction::{ToProgram, ToServer};
    use super::*;

    /// The bodies of one direction, with where each is kept.
    pub type Bodies = Vec<(Keep, String)>;

    /// Follows a conversation that is read `step` bytes at a time.
    pub fn bodies(mut splitter: Splitter, talk: &[(Direction, Vec<u8>)], step: usize) -> [Bodies; 2] {
        let mut found = [(); 2].map(|()| vec![(Keep::Disk, String::new())]);
        for (direction, mut read) in talk.iter().flat_map(|(to, bytes)| bytes.chunks(step).map(|read| (*to, read))) {
            let bodies = &mut found[direction as usize];
            for run in splitter.split(direction, read) {
                match run {
                    Run::Begin(keep) | Run::Resume(keep) => bodies.push((keep, String::new())),
                    Run::Framing(len) => read = &read[len..],
                    Run::Content(len) => {
                        bodies.last_mut().unwrap().1 += &String::from_utf8_lossy(read.split_off(..len).unwrap())
                    }
                }
            }
            assert!(read.is_empty());
        }
        found.map(|bodies| bodies.into_iter().filter(|(_, text)| !text.is_empty()).collect())
    }

    fn sorted(talk: &[(Direction, &str)], step: usize) -> [Bodies; 2] {
        let talk: Vec<_> = talk.iter().map(|(to, text)| (*to, text.replace('|', "\r\n").into_bytes())).collect();
        bodies(Splitter::new(Spoken::Anything), &talk, step)
    }

    pub fn kept(bodies: &[(Keep, &str)]) -> Bodies {
        bodies.iter().map(|(keep, text)| (*keep, text.to_string())).collect()
    }

    #[test]
    fn of_http_only_bodies_are_content_and_no_store_from_either_side_keeps_them_off_the_disk() {
        let talk = [
            (ToServer, "HEAD / HTTP/1.1|Authorization: secret||PUT / HTTP/1.1|Content-Length: 2||up"),
            (ToProgram, "HTTP/1.1 200 OK|Content-Length: 9||HTTP/1.1 100 Go||"),
            (ToProgram, "HTTP/1.1 200 OK|Transfer-Encoding: chunked||2|do|2;a|wn|0|A: b||"),
            (ToServer, "GET / HTTP/1.1||POST / HTTP/1.1|Cache-Control: no-store|Content-Length: 1||xGET / HTTP/1.0||"),
            (ToProgram, "HTTP/1.1 200 OK|Cache-Control: private, No-Store|Content-Length: 1||a"),
            (ToProgram, "HTTP/1.1 200 OK|Content-Length: 1||bHTTP/1.0 200 OK||last"),
        ];
        let down = kept(&[(Keep::Disk, "down"), (Keep::Memory, "a"), (Keep::Memory, "b"), (Keep::Disk, "last")]);
        for step in [1, 7, 1000] {
            assert_eq!(sorted(&talk, step), [kept(&[(Keep::Disk, "up"), (Keep::Memory, "x")]), down.clone()]);
        }
    }

    #[test]
    fn http_that_cannot_be_followed_goes_to_no_disk() {
        for talk in [
            [(ToServer, "GET / HTTP/1.1\nA: b\n\n"), (ToProgram, "HTTP/1.1 200 OK|Content-Length: 1||a")],
            [(ToServer, "GET / HTTP/1.1||"), (ToProgram, "HTTP/1.1 200 OK\nCache-Control: no-store\n\na")],
            [(ToServer, "GET / HTTP/1.1|Upgrade: a||b"), (ToProgram, "HTTP/1.1 101 OK||a")],
            [(ToServer, "CONNECT a:1 HTTP/1.1||b"), (ToProgram, "HTTP/1.1 200 OK||a")],
            [(ToProgram, "\x05\0"), (ToProgram, "HTTP/1.1 200 OK||a")],
            [(ToServer, "PRI * HTTP/2.0||SM||"), (ToProgram, "\0\0\0\x04")],
        ] {
            let [up, mut down] = sorted(&talk, 1000);
            down.retain(|(_, text)| text != "\x05\0");
            assert!(
                !down.is_empty() && up.iter().chain(&down).all(|(keep, _)| *keep == Keep::Memory),
                "{:?}",
                talk[0].1
            );
        }
    }

    #[test]
    fn other_protocols_are_all_content_until_they_turn_to_tls_or_ssh() {
        for secure in ["\x16\x03\x01\x02\0\x01\0\x01\x7d\x03\x03", "SSH-2.0-OpenSSH"] {
            let talk = [(ToServer, "\0a"), (ToProgram, "S"), (ToServer, secure), (ToProgram, "b"), (ToServer, "c")];
            assert_eq!(sorted(&talk, 1000), [kept(&[(Keep::Disk, "\0a")]), kept(&[(Keep::Disk, "S")])]);
        }
    }
}
