//! A piece of content while it arrives, and the programs and peers that read it meanwhile.
//!
//! The newest bytes wait in a small window in memory, from which they are stored. A reader that
//! falls behind the window reads from the store, so it holds up nobody. The download runs a little
//! ahead of its foremost reader, and stops when it has none.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::sync::watch;
use tokio::time::timeout;

use super::extent::{Extent, Fetching};
use crate::chunk::{Chunk, Chunker};
use crate::metrics::Source;
use crate::store::{Body, BodyWriter, CacheKey, Description, Digest, Span, Store, StoreError};

const LOOKAHEAD: u64 = 2 << 20;
const WINDOW: u64 = 4 << 20;
/// Bytes are stored when this many wait, or after [`STORE_AFTER`].
const STORE_BATCH: u64 = 512 * 1024;
const STORE_AFTER: Duration = Duration::from_millis(10);
/// A peer that has not asked for this long has stopped reading.
const PEER_LEASE: Duration = Duration::from_secs(3);
const FIRST_READER: u64 = 1;
const TICK: Duration = Duration::from_secs(1);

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
    window: VecDeque<(u64, Arrived)>,
    received: u64,
    /// How far the store has been given bytes, and how far it can give them back.
    handed: u64,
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
        let is_near = |position: &u64| *position + LOOKAHEAD > foremost;
        match self.readers.get(&FIRST_READER) {
            Some(position) if !has_ranges && !is_near(position) => self.readers.retain(|id, _| *id == FIRST_READER),
            _ => self.readers.retain(|_, position| is_near(position)),
        }
    }

    fn has_room(&self) -> bool {
        let wanted = self.demand().is_some_and(|demand| self.received < demand.saturating_add(LOOKAHEAD));
        wanted && self.received - self.window_start() < WINDOW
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
        let state = State {
            window: VecDeque::new(),
            received: range.start,
            handed: range.start,
            stored: range.start,
            storing: body.is_some(),
            ending: None,
            settled: body.is_none(),
            unchecked: description.digest.is_some() && source == Source::Wan,
            readers: HashMap::new(),
            next_reader: 0,
            peer_demand: None,
            hungry: Some(Instant::now()),
        };
        Arc::new(Self { key, description, range, source, body, state: watch::Sender::new(state) })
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

    /// Stores the bytes as they arrive. Returns the body when it is one to keep.
    pub(super) async fn store(&self, store: &Arc<Store>, writer: BodyWriter) -> Option<Body> {
        let body = writer.body().clone();
        let check = self.description.digest.as_ref().filter(|_| self.state.borrow().unchecked).map(Digest::check);
        let mut tools = Some((writer, Chunker::default(), check));
        while let Some((mut writer, mut chunker, mut check)) = tools.take() {
            self.until(|state| state.handed < state.received || state.ending.is_some()).await;
            let enough = self.until(|state| state.received - state.handed >= STORE_BATCH || state.ending.is_some());
            let _ = timeout(STORE_AFTER, enough).await;
            let (batch, ending) = self.quietly(|state| {
                let from = std::mem::replace(&mut state.handed, state.received);
                let fresh = state.window.range(state.window.partition_point(|(offset, _)| *offset < from)..);
                (fresh.map(|(_, arrived)| arrived.clone()).collect::<Vec<Arrived>>(), state.ending.clone())
            });
            let complete = matches!(ending, Some(Ending::Complete(_)));
            // A part that is kept has all that its program was sent, or a gap would be left at every seam.
            let (description, is_last) =
                (self.description.clone(), complete || ending.is_some() && self.description.has_ranges);
            let written = store.off_thread(move |_| {
                let mut chunks: Vec<Chunk> = Vec::new();
                for arrived in batch {
                    check.iter_mut().for_each(|check| check.add(arrived.bytes()));
                    match arrived {
                        Arrived::Bytes(bytes) => chunker.push(bytes, &mut chunks),
                        Arrived::Chunk(chunk) => chunks.push(chunk),
                    }
                }
                if complete {
                    // The last chunks of content that is wrong are not stored, so no copy of it is ever whole.
                    if check.take().is_some_and(|check| !check.passes()) {
                        tracing::warn!(
                            "{} does not match the digest in its URL, and is not kept",
                            description.url.escape_debug()
                        );
                        return Err(StoreError::Damaged);
                    }
                }
                if is_last {
                    chunker.finish(&mut chunks);
                }
                writer.append(&chunks).map(|()| (writer, chunker, check))
            });
            tools = written.await.ok();
            self.state.send_modify(|state| {
                (state.stored, state.storing) = (self.range.start + body.len(), tools.is_some());
                state.unchecked &= !(complete && tools.is_some());
                state.trim(WINDOW * 3 / 4);
            });
            match ending {
                // Trailers belong to one response, and a copy without them would not be that response.
                Some(Ending::Complete(trailers)) => {
                    return tools.filter(|_| trailers.is_none()).map(|(writer, ..)| writer.finish());
                }
                Some(_) => {
                    return tools.filter(|_| body.len() > 0).map(|(writer, ..)| writer.finish());
                }
                None => {}
            }
        }
        None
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

/// Fills a download. Dropping it before the end breaks the download.
pub struct Feeder(pub(super) Arc<Download>);

impl Feeder {
    /// Begins a download that is not stored, for one reader at its start.
    pub fn private(key: CacheKey, description: Arc<Description>, range: Range<u64>) -> (Self, Reader) {
        let download = Download::new(key, description, range, Source::Wan, None);
        let reader = download.follow(download.range.start);
        (Self(download), reader)
    }

    pub fn download(&self) -> &Arc<Download> {
        &self.0
    }

    pub fn received(&self) -> u64 {
        self.0.state.borrow().received
    }

    /// Waits until more bytes are wanted and there is room for them.
    pub async fn room(&self) {
        while timeout(TICK, self.0.until(State::has_room)).await.is_err() {
            self.0.state.send_modify(|state| {
                state.trim(0);
                if !state.storing {
                    state.part_readers(self.0.description.version.is_validated());
                    state.trim(0);
                }
            });
        }
        self.0.quietly(|state| state.hungry = state.hungry.or_else(|| Some(Instant::now())));
    }

    /// Returns when nobody reads any more.
    pub async fn abandoned(&self) {
        while timeout(TICK, self.0.until(|state| state.demand().is_none())).await.is_err() {}
    }

    /// Adds the next bytes. With the last of a known length, the download is complete.
    pub fn push(&self, arrived: impl IntoIterator<Item = Arrived>) {
        self.0.state.send_modify(|state| {
            for arrived in arrived.into_iter().filter(|arrived| !arrived.bytes().is_empty()) {
                let offset = state.received;
                state.received += arrived.bytes().len() as u64;
                state.window.push_back((offset, arrived));
                state.hungry = None;
            }
            if state.received >= self.0.range.end {
                state.ending.get_or_insert(Ending::Complete(None));
            }
            state.trim(WINDOW * 3 / 4);
        });
    }

    pub fn end(&self, ending: Ending) {
        self.0.state.send_modify(|state| state.ending = state.ending.take().or(Some(ending)));
    }
}

impl Drop for Feeder {
    fn drop(&mut self) {
        self.end(Ending::Broken);
    }
}

pub enum Read {
    Spans(Vec<Span>),
    Ended(Ending),
    /// The bytes left the window, and the store cannot give them.
    Lost,
}

/// One program's place in a download.
pub struct Reader {
    download: Arc<Download>,
    id: u64,
}

impl Reader {
    pub fn download(&self) -> &Arc<Download> {
        &self.download
    }

    /// The next bytes from `position`, when there are some. All before it count as read.
    pub async fn read(&self, position: u64) -> Read {
        let download = &self.download;
        download.state.send_if_modified(|state| {
            let had_room = state.has_room();
            state.readers.entry(self.id).and_modify(|known| *known = position);
            state.trim(WINDOW * 3 / 4);
            state.has_room() != had_room
        });
        let is_held_back = |state: &State| state.unchecked && self.id != FIRST_READER;
        let is_lost = |state: &State| {
            !state.readers.contains_key(&self.id) || is_held_back(state) && (!state.storing || state.settled)
        };
        let end = |state: &State| if is_held_back(state) { state.stored } else { state.received };
        download
            .until(|state| position < end(state) || state.ending.is_some() && !is_held_back(state) || is_lost(state))
            .await;
        {
            let state = download.state.borrow();
            if is_lost(&state) {
                return Read::Lost;
            }
            if position >= state.received {
                return Read::Ended(state.ending.clone().unwrap_or(Ending::Broken));
            }
            if position >= state.window_start() && !is_held_back(&state) {
                let first = state.window.partition_point(|(offset, _)| *offset <= position) - 1;
                let near =
                    state.window.range(first..).take(64).take_while(|(offset, _)| *offset < position + STORE_BATCH);
                let unread = |(offset, arrived): &(u64, Arrived)| {
                    arrived.bytes().slice(position.saturating_sub(*offset) as usize..)
                };
                return Read::Spans(near.map(unread).map(Span::Memory).collect());
            }
        }
        let offset = position - download.range.start;
        match download.body.as_ref().filter(|body| offset < body.len()) {
            Some(body) => body.read(offset).await.map_or(Read::Lost, Read::Spans),
            None => Read::Lost,
        }
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.download.state.send_modify(|state| {
            state.readers.remove(&self.id);
            state.trim(WINDOW * 3 / 4);
        });
    }
}
