//! The receiver: puts literals, referred chunks and framing back in order.

use std::collections::VecDeque;

use bytes::{Bytes, BytesMut};

use super::{BATCH, FIRST_WINDOW, MAX_WINDOW, MIN_WINDOW, Malformed};
use crate::chunk::{Chunk, ChunkRef, MAX_CHUNK};
use crate::metrics::Source;
use crate::stream::{Ended, Taken};
use crate::tunnel::frames::{Ack, Cut, Data, FramingBytes, Keep, Packed};

const ACK_EVERY: u64 = MIN_WINDOW / 2;
/// A stream that flows gets this many times as much room as it has used.
const WINDOW_GROWTH: u64 = 3;

/// A reference whose chunk is to be found.
#[derive(Clone, Copy)]
pub struct Wanted {
    pub place: u64,
    pub name: ChunkRef,
    pub is_fresh: bool,
}

pub struct Kept {
    pub chunk: Chunk,
    pub keep: Keep,
    pub is_literal: bool,
}

/// A run of the content.
struct Slot {
    end: u64,
    state: State,
}

enum State {
    Ready {
        bytes: Bytes,
        kept: Option<Kept>,
        source: Source,
    },
    /// The first `early` bytes of the chunk are in earlier slots.
    Awaited {
        name: ChunkRef,
        keep: Keep,
        early: usize,
    },
}

/// What is next in the stream.
#[derive(Default)]
pub struct Delivery {
    pub parts: Vec<Taken>,
    /// The chunks that end in them.
    pub kept: Vec<Kept>,
    /// How many of their bytes came from this host, and from its peers.
    pub spared: [u64; 2],
}

#[derive(Default)]
pub struct Decoder {
    slots: VecDeque<Slot>,
    /// Each with the content that comes before it.
    framing: VecDeque<(u64, FramingBytes)>,
    /// What was sent early, and is in no chunk yet.
    early: BytesMut,
    /// How much content and how many bytes of framing have been announced.
    content: u64,
    framing_len: u64,
    last_framing: u64,
    ended: Option<Ended>,
    delivered: Ack,
    acked: Ack,
    /// The sender keeps a chunk that has been delivered.
    owes_ack: bool,
}

impl Decoder {
    /// Returns the literal chunks that are to be kept, and the references.
    pub fn push(&mut self, Data { framing, cuts, literal, .. }: Data) -> Result<(Vec<Chunk>, Vec<Wanted>), Malformed> {
        if self.ended.is_some() || self.held() > MAX_WINDOW + 4 * BATCH as u64 {
            return Err(Malformed("data past the end or the window"));
        }
        for (after, framing_bytes) in framing {
            self.last_framing = self.last_framing.saturating_add(after);
            if self.last_framing < self.delivered.content || framing_bytes.len() == 0 {
                return Err(Malformed("framing that is late or empty"));
            }
            self.framing_len += framing_bytes.len();
            self.framing.push_back((self.last_framing, framing_bytes));
        }
        let mut literal = literal.unpack()?;
        let mut chunks = Vec::new();
        let mut wanted = Vec::new();
        for cut in cuts {
            let (Cut::Literal(len, keep) | Cut::Reference(ChunkRef { len, .. }, keep, _)) = cut;
            let len = usize::from(len);
            let early = self.early.split_to(self.early.len().min(len));
            let rest = len - early.len();
            match cut {
                Cut::Literal(..) if (1..=MAX_CHUNK).contains(&len) && rest <= literal.len() => {
                    let bytes = literal.split_to(rest);
                    let whole = || if early.is_empty() { bytes.clone() } else { [&early[..], &bytes].concat().into() };
                    let chunk = (keep != Keep::Nowhere).then(|| Chunk::hashed(whole()));
                    chunks.extend(chunk.clone());
                    let kept = chunk.map(|chunk| Kept { chunk, keep, is_literal: true });
                    self.add(rest, State::Ready { bytes, kept, source: Source::Wan });
                }
                Cut::Reference(name, _, is_fresh) if len <= MAX_CHUNK && rest > 0 => {
                    self.add(rest, State::Awaited { name, keep, early: early.len() });
                    wanted.push(Wanted { place: self.content, name, is_fresh });
                }
                _ => return Err(Malformed("a chunk of an impossible length")),
            }
        }
        if self.early.len() + literal.len() > MAX_CHUNK {
            return Err(Malformed("more than a chunk that is in none"));
        }
        if self.early.is_empty() {
            self.early = BytesMut::new();
        }
        if !literal.is_empty() {
            self.early.extend_from_slice(&literal);
            self.add(literal.len(), State::Ready { bytes: literal, kept: None, source: Source::Wan });
        }
        Ok((chunks, wanted))
    }

    fn add(&mut self, len: usize, state: State) {
        self.content += len as u64;
        self.slots.push_back(Slot { end: self.content, state });
    }

    pub fn end(&mut self, how: Ended) -> Result<(), Malformed> {
        if self.last_framing > self.content || self.ended.replace(how).is_some() {
            return Err(Malformed("an end that comes too soon or again"));
        }
        Ok(())
    }

    fn awaited(&mut self, place: u64) -> Result<(&mut State, ChunkRef), Malformed> {
        let index = self.slots.partition_point(|slot| slot.end < place);
        match self.slots.get_mut(index).filter(|slot| slot.end == place).map(|slot| &mut slot.state) {
            Some(state @ &mut State::Awaited { name, .. }) => Ok((state, name)),
            _ => Err(Malformed("a chunk that was not asked for")),
        }
    }

    /// Gives it the chunk of a reference.
    pub fn supply(&mut self, place: u64, chunk: Chunk, source: Source) -> Result<(), Malformed> {
        match self.awaited(place)? {
            (state @ &mut State::Awaited { keep, early, .. }, name) if name == chunk.name() => {
                let bytes = chunk.bytes().slice(early..);
                *state = State::Ready { bytes, kept: Some(Kept { chunk, keep, is_literal: false }), source };
                Ok(())
            }
            _ => Err(Malformed("another chunk than the one that it named")),
        }
    }

    /// Takes the chunks that were lacking.
    pub fn supply_again(&mut self, places: &[u64], packed: Packed) -> Result<(), Malformed> {
        let mut bytes = packed.unpack()?;
        for &place in places {
            let len = bytes.len().min(self.awaited(place)?.1.len.into());
            self.supply(place, Chunk::hashed(bytes.split_to(len)), Source::Wan)?;
        }
        Ok(())
    }

    /// The next parts of the stream, as far as they have all arrived. `None` if there are none.
    pub fn deliver(&mut self) -> Option<Delivery> {
        let mut delivery = Delivery::default();
        let until = self.delivered.total() + 2 * BATCH as u64;
        while self.delivered.total() < until {
            let position = self.delivered.content;
            if let Some((_, framing_bytes)) = self.framing.pop_front_if(|(at, _)| *at == position) {
                self.delivered.framing += framing_bytes.len();
                delivery.parts.push(match framing_bytes {
                    FramingBytes::Bytes(bytes) => Taken::Bytes(bytes),
                    FramingBytes::Urgent(byte) => Taken::Urgent(byte),
                });
                continue;
            }
            let before_aside = self.framing.front().map_or(u64::MAX, |(at, _)| at - position);
            let Some(State::Ready { bytes, kept, source }) = self.slots.front_mut().map(|slot| &mut slot.state) else {
                break;
            };
            let part = bytes.split_to((bytes.len() as u64).min(before_aside) as usize);
            self.delivered.content += part.len() as u64;
            if let Some(spared) = delivery.spared.get_mut(*source as usize) {
                *spared += part.len() as u64;
            }
            delivery.parts.extend((!part.is_empty()).then_some(Taken::Bytes(part)));
            if bytes.is_empty() {
                self.owes_ack |= kept.as_ref().is_some_and(|kept| !kept.is_literal);
                delivery.kept.extend(kept.take());
                self.slots.pop_front();
            }
        }
        if self.slots.is_empty() && self.framing.is_empty() {
            (self.slots, self.framing) = Default::default();
            delivery.parts.extend(self.ended.filter(|_| !self.delivered.has_ended).map(Taken::End));
            self.delivered.has_ended = self.ended.is_some();
        }
        (!delivery.parts.is_empty() || !delivery.kept.is_empty()).then_some(delivery)
    }

    /// How many bytes it has been told of and has not delivered.
    pub fn held(&self) -> u64 {
        self.content + self.framing_len - self.delivered.total()
    }

    /// What to tell the sender of the deliveries so far, if anything. It may have up to `most` under way.
    pub fn ack(&mut self, most: u64) -> Option<Ack> {
        let is_due = self.delivered.total() - self.acked.total() >= ACK_EVERY
            || self.delivered.has_ended != self.acked.has_ended
            || self.owes_ack && self.slots.is_empty();
        is_due.then(|| {
            let window = (FIRST_WINDOW + WINDOW_GROWTH * self.delivered.total()).min(MAX_WINDOW).min(most);
            self.acked = Ack { window, ..self.delivered };
            self.owes_ack = false;
            self.acked
        })
    }
}
