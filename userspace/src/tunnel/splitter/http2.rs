//! Follows the frames of HTTP/2 as the caches at the two ends write them: without padding or priorities.
//!
//! Each run of one stream's data is cut by itself, so responses that take turns lose the chunks at each turn.

use std::collections::BTreeSet;

use super::{Direction, Run, Runs, is_no_store};
use crate::tunnel::frames::Keep;

const PREFACE: usize = 24;
const HEADER: usize = 9;
const DATA: u8 = 0;
const HEADERS: u8 = 1;
const CONTINUATION: u8 = 9;
const END_STREAM: u8 = 0x1;
const END_HEADERS: u8 = 0x4;
const PADDED_OR_PRIORITY: u8 = 0x28;
const MAX_BLOCK_LEN: usize = 2 << 20;
const MAX_UNSTORABLE: usize = 1024;

/// The streams with `no-store` in either head.
#[derive(Default)]
pub struct Unstorable {
    streams: BTreeSet<u32>,
    /// All up to this one count too, since we have forgotten which of them did.
    floor: u32,
}

impl Unstorable {
    fn add(&mut self, stream: u32) {
        self.streams.insert(stream);
        if self.streams.len() > MAX_UNSTORABLE {
            self.floor = self.floor.max(self.streams.pop_first().unwrap_or_default());
        }
    }

    fn keep(&self, stream: u32) -> Keep {
        if stream <= self.floor || self.streams.contains(&stream) { Keep::Memory } else { Keep::Disk }
    }
}

pub struct Frames {
    /// The present frame's header, as far as it has come.
    header: Vec<u8>,
    /// What is left of its payload, or of the preface.
    left: usize,
    /// Its type, flags and stream.
    frame: (u8, u8, u32),
    /// The stream whose data came last.
    body: Option<u32>,
    /// The recent streams that have had data.
    begun: BTreeSet<u32>,
    block: Vec<u8>,
    fields: loona_hpack::Decoder<'static>,
}

impl Frames {
    pub fn new(direction: Direction) -> Self {
        let left = if direction == Direction::ToServer { PREFACE } else { 0 };
        let frame = (u8::MAX, 0, 0);
        let fields = loona_hpack::Decoder::new();
        Self { header: Vec::new(), left, frame, body: None, begun: BTreeSet::new(), block: Vec::new(), fields }
    }

    /// Takes some of `bytes`. With `None`, what it has not added to `runs` cannot be followed.
    pub(super) fn next(&mut self, bytes: &[u8], unstorable: &mut Unstorable, runs: &mut Runs) -> Option<usize> {
        let len = bytes.len().min(if self.left > 0 { self.left } else { HEADER - self.header.len() });
        let is_content = self.left > 0 && self.frame.0 == DATA;
        if self.left > 0 {
            self.left -= len;
            if matches!(self.frame.0, HEADERS | CONTINUATION) {
                self.block.extend_from_slice(&bytes[..len]);
            }
        } else {
            self.header.extend_from_slice(&bytes[..len]);
            let &[high, middle, low, kind, flags, a, b, c, d] = &self.header[..] else {
                return Some(runs.add(Run::Framing(len)));
            };
            let stream = u32::from_be_bytes([a, b, c, d]);
            self.left = u32::from_be_bytes([0, high, middle, low]) as usize;
            self.frame = (kind, flags, stream);
            self.header.clear();
            if kind <= HEADERS && flags & PADDED_OR_PRIORITY != 0 || self.block.len() > MAX_BLOCK_LEN {
                return None;
            }
            if kind == DATA && self.body.replace(stream) != Some(stream) {
                let keep = unstorable.keep(stream);
                let is_first = self.begun.insert(stream);
                self.begun.extract_if(..stream.saturating_sub(2 * MAX_UNSTORABLE as u32), |_| true).for_each(drop);
                runs.add(if is_first { Run::Begin(keep) } else { Run::Resume(keep) });
            }
        }
        let (kind, flags, stream) = self.frame;
        if self.left == 0 && matches!(kind, HEADERS | CONTINUATION) && flags & END_HEADERS != 0 {
            let decoded = self.fields.decode_with_cb(&std::mem::take(&mut self.block), |name, value| {
                if *name == *b"cache-control" && is_no_store(&value) {
                    unstorable.add(stream);
                }
            });
            decoded.ok()?;
        }
        runs.add(if is_content { Run::Content(len) } else { Run::Framing(len) });
        if self.left == 0
            && kind <= HEADERS
            && flags & END_STREAM != 0
            && self.body.take_if(|body| *body == stream).is_some()
        {
            runs.add(Run::Begin(Keep::Memory));
        }
        Some(len)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tunnel::splitter::Splitter;
    use crate::tunnel::splitter::tests::{bodies, kept};

    fn frame(kind: u8, flags: u8, stream: u8, payload: &[u8]) -> Vec<u8> {
        [&[0, 0, payload.len() as u8, kind, flags, 0, 0, 0, stream], payload].concat()
    }

    #[test]
    fn data_is_content_and_no_store_is_found_in_the_table_of_fields_too() {
        let mut asking = loona_hpack::Encoder::new();
        let mut answering = loona_hpack::Encoder::new();
        let no_store = [(&b"cache-control"[..], &b"no-store"[..])];
        let first = answering.encode(no_store);
        let second = answering.encode(no_store);
        let up = [vec![0; PREFACE], frame(HEADERS, END_HEADERS, 7, &asking.encode(no_store)), frame(DATA, 1, 7, b"up")];
        let down = [
            frame(HEADERS, 0, 1, &first[..3]),
            frame(CONTINUATION, END_HEADERS, 1, &first[3..]),
            frame(HEADERS, END_HEADERS, 5, &second),
            frame(DATA, 0, 3, b"sto"),
            frame(6, 0, 0, b"pingping"),
            frame(DATA, END_STREAM, 3, b"red"),
            [1, 5, 7].map(|stream| frame(DATA, END_STREAM, stream, b"x")).concat(),
        ];
        let talk = [(Direction::ToServer, up.concat()), (Direction::ToProgram, down.concat())];
        let x = (Keep::Memory, "x");
        for step in [1, 5, 1000] {
            assert_eq!(
                bodies(Splitter::new(crate::tunnel::Spoken::Http2), &talk, step),
                [kept(&[(Keep::Memory, "up")]), kept(&[(Keep::Disk, "stored"), x, x, x])]
            );
        }
    }
}
