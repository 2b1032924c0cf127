//! The sender: cuts content into chunks, and sends each as a reference or as a literal.

use std::collections::VecDeque;

use bytes::{Bytes, BytesMut};

use super::flush_delay::FlushDelay;
use super::packing::Packer;
use super::{BATCH, FIRST_WINDOW, MAX_WINDOW, Malformed};
use crate::chunk::{Chunk, Chunker};
use crate::fleet::NodeId;
use crate::tunnel::frames::{Ack, Cut, Data, Frame, FramingBytes, Keep};
use crate::tunnel::splitter::Run;

/// Fewer bytes than this are not worth the round trip of a wrong guess.
const WORTH_NAMING: usize = 1024;
/// Nor is a run of content that is shorter than this, unless the receiver is known to have more than we sent.
const GUESS_AFTER: u64 = 256 * 1024;
const MAX_WRONG_IN_A_ROW: usize = 16;
/// A wrong guess must be sent after all, and its writer has taken it for sent. So only this much follows the first
/// guess until the receiver has answered. It is more than a receiver delivers between two acknowledgements.
const FIRST_GUESS_WINDOW: u64 = 320 * 1024;
/// That window grows by this many times what the receiver did not lack.
const GUESS_WINDOW_GROWTH: u64 = 8;
const MAX_PEERS: usize = 4;

/// What is remembered of a chunk that the receiver's site has been sent.
#[derive(Default)]
pub struct Held {
    /// Who got it, apart from the receiver.
    pub peers: Vec<NodeId>,
    /// It may not have arrived yet.
    pub is_fresh: bool,
}

pub struct Encoded {
    pub data: Option<Data>,
    /// The chunks that it completes.
    pub chunks: Vec<(Chunk, Keep)>,
    /// Whether one of them had been sent before.
    pub has_repeated: bool,
}

pub struct Encoder {
    chunker: Chunker,
    pub packer: Packer,
    pub flush_delay: FlushDelay,
    /// How much content has been taken, how much of that is in chunks, and how much has been sent.
    taken: u64,
    cut: u64,
    sent: u64,
    framing: u64,
    last_framing: u64,
    /// Where the present body is kept, and whether its first chunk is yet to come.
    keep: Keep,
    is_first: bool,
    /// Where it began, or the other end last spoke.
    run: u64,
    /// How far into a run to refer to chunks that we have never sent, since the receiver may have them from elsewhere.
    pub(super) guesses_after: Option<u64>,
    /// The end of the last chunk that was lacking, and how many were in a row.
    wrong: (u64, usize),
    /// Where the first guess began, and how many bytes have been lacking since.
    first_guess: Option<u64>,
    lacked: u64,
    /// The chunks that were referred to, by place, until they are delivered.
    referred: VecDeque<(u64, Chunk)>,
    lacking: VecDeque<(u64, Chunk)>,
    acked: Ack,

    /// The next frame, and what it is made of.
    data: Data,
    literal: BytesMut,
    chunks: Vec<(Chunk, Keep)>,
    has_repeated: bool,
}

impl Encoder {
    pub fn new(guesses: bool) -> Self {
        Self {
            chunker: Chunker::default(),
            packer: Packer::default(),
            flush_delay: FlushDelay::default(),
            taken: 0,
            cut: 0,
            sent: 0,
            framing: 0,
            last_framing: 0,
            keep: Keep::Disk,
            is_first: true,
            run: 0,
            guesses_after: guesses.then_some(GUESS_AFTER),
            wrong: (0, 0),
            first_guess: None,
            lacked: 0,
            referred: VecDeque::new(),
            lacking: VecDeque::new(),
            acked: Ack { window: FIRST_WINDOW, ..Ack::default() },
            data: Data::default(),
            literal: BytesMut::new(),
            chunks: Vec::new(),
            has_repeated: false,
        }
    }

    /// Takes `bytes`, which `runs` divide. `recall` is told of each chunk that is sent, and says whether it was before.
    pub fn push(&mut self, mut bytes: Bytes, runs: &[Run], mut recall: impl FnMut(&Chunk, Keep) -> Option<Held>) {
        let mut chunks = Vec::new();
        for run in runs {
            match *run {
                Run::Framing(len) => self.push_framing(FramingBytes::Bytes(bytes.split_to(len))),
                Run::Content(len) => {
                    self.taken += len as u64;
                    self.chunker.push(bytes.split_to(len), &mut chunks);
                }
                Run::Begin(_) | Run::Resume(_) => self.chunker.finish(&mut chunks),
            }
            for chunk in chunks.drain(..) {
                self.add(chunk, &mut recall);
            }
            match *run {
                Run::Begin(keep) => {
                    self.keep = keep;
                    self.is_first = true;
                    self.run = self.cut;
                    self.chunker = Chunker::default();
                    self.flush_delay = FlushDelay::default();
                }
                Run::Resume(keep) => (self.keep, self.is_first) = (keep, false),
                _ => {}
            }
        }
    }

    /// Notes that the other end has spoken, so that what follows may be a short reply.
    pub fn note_turn(&mut self) {
        self.run = self.taken;
    }

    /// Notes that the receiver had a chunk which we had never sent.
    pub fn note_had(&mut self) {
        self.guesses_after = Some(0);
    }

    pub fn push_framing(&mut self, framing_bytes: FramingBytes) {
        self.framing += framing_bytes.len();
        self.data.framing.push((self.taken - std::mem::replace(&mut self.last_framing, self.taken), framing_bytes));
    }

    fn add(&mut self, chunk: Chunk, recall: &mut impl FnMut(&Chunk, Keep) -> Option<Held>) {
        let name = chunk.name();
        let into_run = self.cut.saturating_sub(self.run);
        let is_first = std::mem::take(&mut self.is_first);
        let unsent = &chunk.bytes()[(self.sent - self.cut).min(name.size()) as usize..];
        self.cut += name.size();
        self.sent = self.sent.max(self.cut);
        let keep = match self.keep {
            _ if chunk.bytes().len() < WORTH_NAMING => Keep::Nowhere,
            // A password or a token comes at the start of a stream, or is all of a small body.
            Keep::Disk if is_first => Keep::Memory,
            keep => keep,
        };
        let held = (keep != Keep::Nowhere).then(|| recall(&chunk, keep)).flatten();
        self.has_repeated |= held.is_some();
        let is_guess =
            held.is_none() && keep == Keep::Disk && self.guesses_after.is_some_and(|after| into_run >= after);
        if is_guess && self.first_guess.is_none() {
            self.first_guess = Some(self.cut - name.size());
            self.lacked = 0;
        }
        let held = held.or_else(|| is_guess.then(Held::default));
        if held.is_some() {
            self.flush_delay.earn(chunk.bytes().len());
        }
        match held.filter(|_| unsent.len() >= WORTH_NAMING) {
            Some(Held { peers, is_fresh }) => {
                for peer in peers {
                    if self.data.peers.len() < MAX_PEERS && !self.data.peers.contains(&peer) {
                        self.data.peers.push(peer);
                    }
                }
                self.data.cuts.push(Cut::Reference(name, keep, is_fresh));
                self.referred.push_back((self.cut, chunk.clone()));
            }
            None => {
                self.data.cuts.push(Cut::Literal(name.len, keep));
                self.literal.extend_from_slice(unsent);
            }
        }
        self.chunks.push((chunk, keep));
    }

    /// The content that waits for the rest of its chunk.
    pub fn unsent(&self) -> usize {
        (self.taken - self.sent) as usize
    }

    /// Whether framing cannot be delivered before content that is unsent.
    pub fn is_behind_framing(&self) -> bool {
        self.last_framing > self.sent
    }

    /// The frame for all that was pushed. With `flush`, it has the unsent bytes too, and the chunker keeps its place.
    pub fn frame(&mut self, flush: bool) -> Encoded {
        if flush {
            self.literal.extend_from_slice(&self.chunker.pending()[(self.sent - self.cut) as usize..]);
            self.sent = self.taken;
        }
        let mut data = std::mem::take(&mut self.data);
        let literal = std::mem::take(&mut self.literal);
        let is_empty = data.framing.is_empty() && data.cuts.is_empty() && literal.is_empty();
        data.literal = self.packer.pack(literal.freeze());
        let chunks = std::mem::take(&mut self.chunks);
        let has_repeated = std::mem::take(&mut self.has_repeated);
        Encoded { data: (!is_empty).then_some(data), chunks, has_repeated }
    }

    /// All that was taken, framing included.
    pub fn total(&self) -> u64 {
        self.taken + self.framing
    }

    /// Whether more may be pushed, if no more than `most` may be under way.
    pub fn has_room(&self, most: u64) -> bool {
        self.total() - self.acked.total() < self.acked.window.min(MAX_WINDOW).min(most) && self.has_room_for_guesses()
    }

    fn has_room_for_guesses(&self) -> bool {
        // Once the receiver has said that it has more than we sent, a guess is likely to be right.
        let Some(first) = self.first_guess.filter(|_| self.guesses_after == Some(GUESS_AFTER)) else { return true };
        let answered = self.acked.content.max(first);
        let right = (answered - first).saturating_sub(self.lacked);
        self.cut.saturating_sub(answered) < FIRST_GUESS_WINDOW + GUESS_WINDOW_GROWTH * right
    }

    /// About how many bytes it keeps for the receiver.
    pub fn held(&self) -> u64 {
        self.referred.front().map_or(0, |(first, chunk)| self.cut - first + chunk.name().size())
    }

    pub fn is_end_delivered(&self) -> bool {
        self.acked.has_ended
    }

    pub fn acknowledge(&mut self, ack: Ack) -> Result<(), Malformed> {
        if ack.content > self.sent || ack.framing > self.framing {
            return Err(Malformed("an acknowledgement of what was not sent"));
        }
        while self.referred.pop_front_if(|(place, _)| *place <= ack.content).is_some() {}
        if self.referred.is_empty() {
            self.referred = VecDeque::new();
        }
        self.acked = ack;
        Ok(())
    }

    /// Notes that the receiver cannot find these chunks.
    pub fn lacks(&mut self, places: &[u64]) -> Result<(), Malformed> {
        for &place in places {
            let found = self.referred.binary_search_by_key(&place, |(place, _)| *place);
            let found = found.ok().filter(|_| self.lacking.len() < self.referred.len());
            let chunk =
                self.referred[found.ok_or(Malformed("a request for a chunk that it was not told of"))?].1.clone();
            self.wrong = (place, if self.wrong.0 + chunk.name().size() == place { self.wrong.1 + 1 } else { 1 });
            self.lacked += chunk.name().size();
            self.guesses_after.take_if(|_| self.wrong.1 >= MAX_WRONG_IN_A_ROW);
            self.lacking.push_back((place, chunk));
        }
        Ok(())
    }

    pub fn has_lacking(&self) -> bool {
        !self.lacking.is_empty()
    }

    /// The next of the chunks that are lacking.
    pub fn again(&mut self) -> Frame {
        let mut places = Vec::new();
        let mut bytes = BytesMut::new();
        while let Some((place, chunk)) = self.lacking.pop_front_if(|_| bytes.len() < BATCH) {
            places.push(place);
            bytes.extend_from_slice(chunk.bytes());
        }
        Frame::Again(places, self.packer.pack(bytes.freeze()))
    }
}
