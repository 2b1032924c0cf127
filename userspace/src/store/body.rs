//! Bodies: written chunk by chunk, and readable while they grow.
//!
//! A body's chunk list is kept in pages, so memory does not grow with the body.

use std::collections::HashMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use bytes::{Buf, Bytes};
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

use super::eviction::{admits, largest_body, under_pressure};
use super::object::{BodyId, CacheKey, Piece};
use super::pack::Placed;
use super::pending::MAX_PENDING;
use super::{Ownership, Result, Store, StoreError, pool};
use crate::chunk::{Chunk, ChunkRef, Locator};

/// About 4 MiB of content.
const PAGE_CHUNKS: usize = 256;
/// Bodies up to this size are served from memory while they are in use.
const SMALL_BODY: u64 = 64 * 1024;
/// How long a writer waits for eviction before its body goes unstored.
const WAIT_FOR_ROOM: Duration = Duration::from_secs(3);

/// A run of a body's chunk list.
#[derive(Clone, Default)]
pub struct Page {
    pub start: u64,
    pub chunks: Vec<Placed>,
    /// The locators of the chunks that were written for this page, and not found in the store.
    pub written: Vec<Locator>,
}

impl Page {
    pub fn end(&self) -> u64 {
        self.start + self.chunks.iter().map(|chunk| chunk.name.size()).sum::<u64>()
    }

    /// The chunks that end after `offset`, each with its own offset in the body.
    fn from(&self, offset: u64) -> impl Iterator<Item = (u64, &Placed)> {
        let mut end = self.start;
        let with_start = self.chunks.iter().map(move |chunk| {
            end += chunk.name.size();
            (end - chunk.name.size(), chunk)
        });
        with_start.skip_while(move |(start, chunk)| start + chunk.name.size() <= offset)
    }
}

/// Verified bytes of a body, ready to send.
pub enum Span {
    Memory(Bytes),
    File(FileSpan),
}

pub struct FileSpan {
    file: Arc<File>,
    pub offset: u64,
    pub len: u64,
}

impl FileSpan {
    pub fn file(&self) -> &File {
        &self.file
    }

    async fn read_some(&self) -> std::io::Result<Bytes> {
        let file = self.file.clone();
        let offset = self.offset;
        let mut bytes = vec![0; self.len.min(256 * 1024) as usize];
        // What is in the page cache is not worth a change of threads.
        if let Ok(read @ 1..) = crate::syscall::read_if_cached(&file, &mut bytes, offset) {
            bytes.truncate(read);
            return Ok(bytes.into());
        }
        pool::spawn(move || file.read_exact_at(&mut bytes, offset).map(|()| bytes.into())).await?
    }
}

impl Span {
    pub fn len(&self) -> u64 {
        match self {
            Self::Memory(bytes) => bytes.len() as u64,
            Self::File(span) => span.len,
        }
    }

    /// The span's first bytes, for a receiver that cannot be handed a file.
    pub async fn load(&self) -> std::io::Result<Bytes> {
        match self {
            Self::Memory(bytes) => Ok(bytes.clone()),
            Self::File(span) => span.read_some().await,
        }
    }

    pub fn in_memory(&self) -> Option<&Bytes> {
        if let Self::Memory(bytes) = self { Some(bytes) } else { None }
    }

    pub fn advance(&mut self, by: u64) {
        match self {
            Self::Memory(bytes) => bytes.advance(by as usize),
            Self::File(span) => (span.offset, span.len) = (span.offset + by, span.len - by),
        }
    }

    pub fn truncate(&mut self, len: u64) {
        match self {
            Self::Memory(bytes) => bytes.truncate(usize::try_from(len).unwrap_or(usize::MAX)),
            Self::File(span) => span.len = span.len.min(len),
        }
    }
}

/// An open body. It is not deleted while a handle lives, even if its object is.
#[derive(Clone)]
pub struct Body(Arc<Handle>);

struct Handle {
    store: Arc<Store>,
    id: BodyId,
    len: AtomicU64,
    /// It was opened by its piece, so `len` is final. A writer's handle may have only the start so far.
    is_whole: bool,
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.store.pending.lock().open.remove(self.id);
    }
}

impl Store {
    /// Opens the body of `piece`, unless it is being deleted.
    pub fn open_body(self: &Arc<Self>, piece: &Piece) -> Option<Body> {
        let id = piece.body;
        let len = piece.end - piece.start;
        let mut pending = self.pending.lock();
        if pending.closing || pending.dying.contains(&id) {
            return None;
        }
        pending.open.add(id, len);
        Some(Body(Arc::new(Handle { store: self.clone(), id, len: len.into(), is_whole: true })))
    }

    /// Brings the objects under `key` into memory, with the content of the newest if that is small. A lookup and a read
    /// would each change threads.
    pub async fn warm(self: &Arc<Self>, key: CacheKey) {
        let warming = move |store: &Arc<Self>| {
            let objects = store.objects(key)?;
            let Some([piece]) = objects.first().map(|object| &object.pieces[..]) else { return Ok(None) };
            store.open_body(piece).filter(|body| body.len() <= SMALL_BODY).map(|body| body.spans(0)).transpose()
        };
        if self.pending.lock().objects(&key).is_none() {
            // The reader meets the same error, and knows what to do.
            let _ = self.off_thread(warming).await;
        }
    }

    pub(super) fn page(&self, id: BodyId, offset: u64) -> Result<Arc<Page>> {
        let pending = self.pending.lock().pages.range((id, 0)..=(id, offset)).next_back().map(|(_, page)| page.clone());
        if let Some(page) = pending.filter(|page| page.from(offset).next().is_some()) {
            return Ok(page);
        }
        let (start, stored) = self.index.page(id, offset)?.ok_or(StoreError::Damaged)?;
        let chunks = stored.iter().map(|chunk| self.packs.place(chunk)).collect();
        Ok(Arc::new(Page { start, chunks, written: Vec::new() }))
    }

    /// Begins a body, unless the store is failing or cannot promise room for one of `length` bytes.
    pub fn begin_body(self: &Arc<Self>, length: Option<u64>) -> Option<BodyWriter> {
        let length = length.unwrap_or(0);
        let mut pending = self.pending.lock();
        let held = pending.pinned + pending.open.bytes();
        if pending.closing
            || pending.failure.is_some()
            || self.is_stuck()
            || !admits(length, held, pending.room.ceiling)
        {
            return None;
        }
        pending.next_body += 1;
        let id = BodyId(pending.next_body);
        pending.open.add(id, length);
        let body = Body(Arc::new(Handle { store: self.clone(), id, len: 0.into(), is_whole: false }));
        Some(BodyWriter { body, page: Page::default() })
    }
}

impl Body {
    pub(super) fn id(&self) -> BodyId {
        self.0.id
    }

    /// Keeps the body while it is open even if the disk fills, for a reader that could not resume from elsewhere.
    pub fn mark_irreplaceable(&self) {
        self.0.store.pending.lock().open.mark_irreplaceable(self.id());
    }

    /// How many bytes can be read so far.
    pub fn len(&self) -> u64 {
        self.0.len.load(SeqCst)
    }

    /// The next bytes from `offset`, which must be below `len`: at least one, and up to a page.
    pub async fn read(&self, offset: u64) -> Result<Vec<Span>> {
        if let Some(bytes) = self.0.store.hot_body(self.id()).filter(|bytes| offset < bytes.len() as u64) {
            return Ok(vec![Span::Memory(bytes.slice(offset as usize..))]);
        }
        let body = self.clone();
        self.0.store.off_thread(move |_| body.spans(offset)).await
    }

    /// The next part of the chunk list, from the chunk that holds `offset`, and where that chunk starts.
    pub async fn list(&self, offset: u64) -> Result<(u64, Vec<ChunkRef>)> {
        let body = self.clone();
        let page = self.0.store.off_thread(move |_| body.page(offset)).await?;
        let (start, _) = page.from(offset).next().ok_or(StoreError::Damaged)?;
        Ok((start, page.from(offset).map(|(_, chunk)| chunk.name).collect()))
    }

    fn page(&self, offset: u64) -> Result<Arc<Page>> {
        self.0.store.page(self.id(), offset)
    }

    pub(super) fn spans(&self, offset: u64) -> Result<Vec<Span>> {
        self.0.store.packs.unverify_changed();
        let page = self.page(offset)?;
        if offset == 0 && self.0.is_whole && self.len() <= SMALL_BODY {
            let read = Placed::read_all(&page.chunks.iter().cloned().map(Some).collect::<Vec<Option<Placed>>>());
            let chunks = page
                .chunks
                .iter()
                .zip(read)
                .map(|(chunk, read)| read.map_or_else(|| self.intact(chunk, Placed::read), Ok));
            let bytes = Bytes::from(chunks.collect::<Result<Vec<Bytes>>>()?.concat());
            self.0.store.pending.lock().keep_hot(self.id(), bytes.clone());
            return Ok(vec![Span::Memory(bytes)]);
        }

        let mut spans: Vec<FileSpan> = Vec::new();
        for (start, chunk) in page.from(offset) {
            let place = self.intact(chunk, |chunk| Ok((chunk.verify()?, u64::from(chunk.offset))));
            let (file, at) = match place {
                Ok(place) => place,
                Err(error) if spans.is_empty() => return Err(error),
                Err(_) => break,
            };
            let skip = offset.saturating_sub(start);
            let span = FileSpan { file, offset: at + skip, len: chunk.name.size() - skip };
            match spans.last_mut() {
                Some(last) if Arc::ptr_eq(&last.file, &span.file) && last.offset + last.len == span.offset => {
                    last.len += span.len
                }
                _ => spans.push(span),
            }
        }
        for span in &spans {
            // Starts any disk read here, so that the thread that sends seldom waits for one.
            let _ = posix_fadvise(
                span.file(),
                span.offset as i64,
                span.len as i64,
                PosixFadviseAdvice::POSIX_FADV_WILLNEED,
            );
        }
        if spans.is_empty() { Err(StoreError::Damaged) } else { Ok(spans.into_iter().map(Span::File).collect()) }
    }

    /// Checks the chunks of the page that has `offset` anew, and returns where the next page starts.
    pub(super) fn recheck(&self, offset: u64) -> Result<u64> {
        let page = self.page(offset)?;
        let ends = page
            .from(offset)
            .map(|(start, chunk)| self.intact(chunk, Placed::recheck).map(|()| start + chunk.name.size()));
        // All are checked, so that a new download replaces every one that is damaged.
        ends.collect::<Vec<Result<u64>>>()
            .into_iter()
            .try_fold(None, |_, end| end.map(Some))?
            .ok_or(StoreError::Damaged)
    }

    /// Uses a chunk where its page says it is, or else where compaction or a new download has put it.
    fn intact<T>(&self, chunk: &Placed, using: impl Fn(&Placed) -> Result<T>) -> Result<T> {
        using(chunk).or_else(|error| {
            let moved = self.0.store.find(&[chunk.name.id.locator()])?.pop().flatten();
            using(&moved.filter(|moved| moved.name == chunk.name).ok_or(error)?)
        })
    }
}

/// Appends to a body. Unless the body is then put under a key, it goes when its last handle does.
pub struct BodyWriter {
    body: Body,
    page: Page,
}

impl BodyWriter {
    pub fn body(&self) -> &Body {
        &self.body
    }

    /// Adds chunks to the body, and writes those that the store lacks.
    pub fn append(&mut self, chunks: &[Chunk]) -> Result<()> {
        let store = self.body.0.store.clone();
        let ownership = store.ownership.read();
        if *ownership == Ownership::HandedOver {
            return Err(StoreError::Full);
        }
        let pack_size = store.pending.lock().room.pack_size;
        let most = (pack_size as usize / crate::chunk::MAX_CHUNK).clamp(1, PAGE_CHUNKS);
        store.packs.unverify_changed();
        let mut rest = chunks;
        while !rest.is_empty() {
            let some;
            (some, rest) = rest.split_at(rest.len().min(most).min(PAGE_CHUNKS - self.page.chunks.len()));
            self.append_to_page(&store, some)?;
            if self.page.chunks.len() == PAGE_CHUNKS {
                self.seal();
            }
        }
        Ok(())
    }

    fn append_to_page(&mut self, store: &Store, chunks: &[Chunk]) -> Result<()> {
        let locators: Vec<Locator> = chunks.iter().map(|chunk| chunk.name().id.locator()).collect();
        let mut places: HashMap<Locator, Placed> = HashMap::new();
        let mut written: Vec<Locator> = Vec::new();
        let mut missing: Vec<(ChunkRef, &[u8])> = Vec::new();
        for ((chunk, locator), found) in chunks.iter().zip(&locators).zip(store.find(&locators)?) {
            // Checking the copy that we have is what heals a damaged one.
            match found.filter(|found| found.name == chunk.name() && found.verify().is_ok()) {
                Some(found) => drop(places.insert(*locator, found)),
                None if written.contains(locator) => {}
                None => {
                    written.push(*locator);
                    missing.push((chunk.name(), chunk.bytes()));
                }
            }
        }
        places.extend(written.iter().copied().zip(self.write(store, &missing)?));

        self.page.chunks.extend(locators.iter().map(|locator| places[locator].clone()));
        let page = Arc::new(self.page.clone());
        let mut pending = store.pending.lock();
        pending.chunks.extend(written.iter().map(|locator| (*locator, places[locator].clone())));
        pending.pages.insert((self.body.id(), page.start), page);
        self.page.written.extend(written);
        self.body.0.len.fetch_add(chunks.iter().map(|chunk| chunk.name().size()).sum(), SeqCst);
        Ok(())
    }

    fn write(&self, store: &Store, chunks: &[(ChunkRef, &[u8])]) -> Result<Vec<Placed>> {
        let deadline = Instant::now() + WAIT_FOR_ROOM;
        loop {
            // Another program may have taken the room since it was last measured.
            let room = store.measure_room()?;
            let ceiling = room.ceiling;
            let mut pending = store.pending.lock();
            let round = pending.rounds;
            let behind =
                pending.chunks.len() >= MAX_PENDING || pending.batch.pages.len() >= MAX_PENDING / PAGE_CHUNKS * 64;
            if pending.failure.is_some() || behind || room.is_full() || self.body.len() > largest_body(ceiling) {
                return Err(StoreError::Full);
            }
            if under_pressure(store.packs.size(), ceiling) && pending.commit_within(Duration::from_millis(50)) {
                store.work.notify_one();
            }
            drop(pending);
            if chunks.is_empty() {
                return Ok(Vec::new());
            }
            match store.packs.append(chunks, room.pack_size, ceiling) {
                Err(StoreError::Full) if Instant::now() < deadline => {
                    let mut pending = store.pending.lock();
                    pending.urgent = true;
                    store.work.notify_one();
                    store.round_done.wait_while_until(&mut pending, |pending| pending.rounds == round, deadline);
                }
                Err(StoreError::Disk(error)) => {
                    store.fail(&error);
                    return Err(error.into());
                }
                done => return done,
            }
        }
    }

    fn seal(&mut self) {
        if !self.page.chunks.is_empty() {
            let page = std::mem::replace(&mut self.page, Page { start: self.body.len(), ..Page::default() });
            self.body.0.store.pending.lock().seal(self.body.id(), Arc::new(page));
            self.body.0.store.work.notify_one();
        }
    }

    /// Ends the body.
    pub fn finish(self) -> Body {
        self.body.clone()
    }
}

impl Drop for BodyWriter {
    fn drop(&mut self) {
        self.seal();
    }
}
