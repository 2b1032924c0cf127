//! A piece of content while it arrives, and the programs and peers that read it meanwhile.
//!
//! The newest bytes wait in a small window in memory, from which they are stored. A reader that
//! falls behind the window reads from the store, so it holds up nobody. The download runs a little
//! ahead of its foremost reader, and stops when it has none.

mod feeder;
mod reader;
mod storing;

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::sync::watch;

use super::extent::{Extent, Fetching};
use super::pull_status::PullStatus;
use crate::chunk::Chunk;
use crate::metrics::Source;
use crate::store::{Body, CacheKey, Description};
pub use feeder::Feeder;
pub use reader::{Read, Reader};

const MAX_READ_AHEAD: u64 = 2 << 20;
const WINDOW: u64 = 4 << 20;
/// How much of the window is kept for slower readers once it is stored. The rest is room for more.
const KEPT: u64 = WINDOW * 3 / 4;
/// Bytes are stored when this many wait. A smaller batch loses more to changes of thread, and a larger one fills the window.
const STORE_BATCH: u64 = WINDOW / 4;
/// The most runs of bytes in the window. Each takes memory of its own, however short it is.
const MAX_RUNS: usize = 8192;
/// A peer that has not asked for this long has stopped reading.
const PEER_LEASE: Duration = Duration::from_secs(3);
const FIRST_READER: u64 = 1;

/// How far the server may be read ahead of a program that has taken this much. It may stop at any time.
pub fn read_ahead(taken: u64) -> u64 {
    (taken / 16).clamp(1, MAX_READ_AHEAD)
}

#[derive(Clone, Debug, PartialEq)]
pub enum Ending {
    /// With the response's trailer section as it was written, if it had one.
    Complete(Option<Bytes>),
    /// The source closed early.
    Closed,
    /// The peers are there, and have sent nothing for too long.
    Stalled,
    /// The source failed, or nobody wanted more.
    Broken,
}

/// Bytes from a server, or a chunk from a peer.
#[derive(Clone)]
pub enum Arrived {
    Bytes(Bytes),
    Chunk(Chunk),
}

impl Arrived {
    fn bytes(&self) -> &Bytes {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Chunk(chunk) => chunk.bytes(),
        }
    }
}

/// All offsets count from the start of the whole content.
struct State {
    source: Source,
    start: u64,
    window: VecDeque<(u64, Arrived)>,
    received: u64,
    /// How far the store can give the bytes back.
    stored: u64,
    storing: bool,
    ending: Option<Ending>,
    /// The store has all that it will get.
    settled: bool,
    /// Its digest has not been found right. Only the program that asked for it gets more than is stored.
    unchecked: bool,
    readers: HashMap<u64, u64>,
    next_reader: u64,
    peer_demand: Option<(u64, Instant)>,
    /// Since when there has been room for more, and none has come.
    hungry: Option<Instant>,
}

impl State {
    fn window_start(&self) -> u64 {
        self.window.front().map_or(self.received, |(offset, _)| *offset)
    }

    /// The position of the foremost reader, here or at a peer.
    fn demand(&self) -> Option<u64> {
        let peers = self.peer_demand.filter(|(_, at)| at.elapsed() < PEER_LEASE).map(|(position, _)| position);
        self.readers.values().copied().chain(peers).max()
    }

    /// Drops what all have read, and what is stored and more than `keep` bytes old.
    fn trim(&mut self, keep: u64) {
        let keep = if self.window.len() > MAX_RUNS / 2 { 0 } else { keep };
        let slowest = self.readers.values().copied().min().unwrap_or(u64::MAX);
        let needless = slowest.max(self.stored.min(self.received.saturating_sub(keep)));
        let limit = if self.storing { needless.min(self.stored) } else { needless };
        while self.window.pop_front_if(|(offset, arrived)| *offset + arrived.bytes().len() as u64 <= limit).is_some() {}
    }

    /// With no store to fall back on, one paused reader would hold up the rest. So those behind are
    /// let go, and ask the server for what they miss. Where it has no ranges, only those who joined
    /// later can do that.
    fn part_readers(&mut self, has_ranges: bool) {
        let Some(foremost) = self.demand() else { return };
        let is_near = |position: &u64| *position + MAX_READ_AHEAD > foremost;
        match self.readers.get(&FIRST_READER) {
            Some(position) if !has_ranges && !is_near(position) => self.readers.retain(|id, _| *id == FIRST_READER),
            _ => self.readers.retain(|_, position| is_near(position)),
        }
    }

    /// Other readers than the first may wait for whole chunks to be stored, and bytes from peers cost nothing.
    fn read_ahead(&self, demand: u64) -> u64 {
        let is_alone = self.peer_demand.is_none() && self.readers.keys().all(|id| *id == FIRST_READER);
        match self.source {
            Source::Wan if is_alone => read_ahead(demand.saturating_sub(self.start)),
            _ => MAX_READ_AHEAD,
        }
    }

    fn has_room(&self) -> bool {
        let wanted = self.demand().is_some_and(|demand| self.received < demand.saturating_add(self.read_ahead(demand)));
        wanted && self.received - self.window_start() < WINDOW && self.window.len() < MAX_RUNS
    }
}

pub struct Download {
    pub key: CacheKey,
    pub description: Arc<Description>,
    /// It ends at `u64::MAX` when the length is unknown.
    pub range: Range<u64>,
    pub source: Source,
    /// `None` when the store could not take it.
    pub body: Option<Body>,
    /// Set if it is filled from peers.
    pub pull: OnceLock<Arc<PullStatus>>,
    state: watch::Sender<State>,
}

impl Download {
    pub(super) fn new(
        key: CacheKey,
        description: Arc<Description>,
        range: Range<u64>,
        source: Source,
        body: Option<Body>,
    ) -> Arc<Self> {
        let is_whole = description.is_whole(&range);
        let state = State {
            source,
            start: range.start,
            window: VecDeque::new(),
            received: range.start,
            stored: range.start,
            storing: body.is_some(),
            ending: None,
            settled: body.is_none(),
            unchecked: description.digest.is_some() && is_whole,
            readers: HashMap::new(),
            next_reader: 0,
            peer_demand: None,
            hungry: Some(Instant::now()),
        };
        Arc::new(Self {
            key,
            description,
            range,
            source,
            body,
            pull: OnceLock::new(),
            state: watch::Sender::new(state),
        })
    }

    /// What a new reader on this host could get from it.
    pub fn local_extent(&self) -> Option<Extent> {
        let state = self.state.borrow();
        let until = if state.ending.is_some() { state.received } else { self.range.end };
        let starved = state.hungry.filter(|_| state.ending.is_none()).map_or(0, |since| since.elapsed().as_millis());
        let fetching =
            Some(Fetching { received: state.received, until, starved: starved.try_into().unwrap_or(u32::MAX) });
        state.storing.then_some(Extent { start: self.range.start, end: state.stored, fetching })
    }

    /// What a peer could get from it. One that only follows other peers promises nothing.
    pub fn shared_extent(&self) -> Option<Extent> {
        let extent = self.local_extent()?;
        Some(Extent {
            fetching: extent.fetching.filter(|_| self.source == Source::Wan && !self.may_trickle()),
            ..extent
        })
    }

    /// Peers get only whole chunks, which would hold back a stream that comes a line at a time.
    fn may_trickle(&self) -> bool {
        let state = self.state.borrow();
        self.range.end == u64::MAX && state.stored == self.range.start && state.ending.is_none()
    }

    /// Returns when it is plain that this is no such stream.
    pub async fn flowing(&self) {
        if self.may_trickle() {
            self.stored_beyond(self.range.start).await;
        }
    }

    /// Notes that a peer is reading at `position`.
    pub fn wanted_by_peer(&self, position: u64) {
        self.state.send_modify(|state| {
            let furthest = state.peer_demand.map_or(position, |(earlier, _)| earlier.max(position));
            state.peer_demand = Some((furthest, Instant::now()));
        });
    }

    /// Returns when the store has more than `end`, or will get no more.
    pub async fn stored_beyond(&self, end: u64) {
        self.until(|state| state.stored > end || state.settled).await;
    }

    async fn until(&self, condition: impl FnMut(&State) -> bool) {
        // The sender is ours, so this cannot fail.
        let _ = self.state.subscribe().wait_for(condition).await;
    }

    /// Changes the state without waking anyone, and returns what `change` does.
    fn quietly<T>(&self, change: impl FnOnce(&mut State) -> T) -> T {
        let mut result = None;
        self.state.send_if_modified(|state| {
            result = Some(change(state));
            false
        });
        result.expect("the change has run")
    }

    pub fn follow(self: &Arc<Self>, position: u64) -> Reader {
        let mut id = 0;
        self.state.send_modify(|state| {
            state.next_reader += 1;
            id = state.next_reader;
            state.readers.insert(id, position);
        });
        Reader { download: self.clone(), id }
    }

    /// The trailer section of a response that is complete.
    pub fn trailers(&self) -> Option<Bytes> {
        if let Some(Ending::Complete(trailers)) = &self.state.borrow().ending { trailers.clone() } else { None }
    }

    pub fn has_ended(&self) -> bool {
        self.state.borrow().ending.is_some()
    }

    /// Whether it has all of its range, and can be shared as it is.
    pub(super) fn is_complete(&self) -> bool {
        let state = self.state.borrow();
        state.ending == Some(Ending::Complete(None)) && !state.unchecked
    }

    /// The length of the whole content, if that was unknown and this download has come to its end.
    pub(super) fn found_length(&self) -> Option<u64> {
        (self.range.end == u64::MAX && self.is_complete()).then(|| self.state.borrow().received)
    }

    pub(super) fn settle(&self) {
        self.state.send_modify(|state| state.settled = true);
    }
}
