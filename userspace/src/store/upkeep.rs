//! What is done to the store on purpose: pins, checks and notes. Each of these may wait for the disk.

use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::index::{Event, Segment};
use super::pending::MAX_PENDING;
use super::{CacheKey, Object, Result, Store, StoreError};

const COMMIT_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_NOTE_LEN: usize = 16 << 20;

impl Store {
    /// Returns when all that was written before is in the index.
    pub fn flush(&self) {
        let mut pending = self.pending.lock();
        let deadline = Instant::now() + COMMIT_TIMEOUT;
        // The round that is under way may have taken its batch already.
        for _ in 0..2 {
            let round = pending.rounds;
            pending.urgent = true;
            self.work.notify_one();
            self.round_done.wait_while_until(&mut pending, |pending| pending.rounds == round, deadline);
        }
    }

    /// Has the next commit apply `event` to a key, after its changes.
    pub fn mark(&self, key: CacheKey, event: Event) {
        let mut pending = self.pending.lock();
        if pending.batch.events.len() < MAX_PENDING {
            pending.batch.events.push((key, event));
            pending.commit_within(Duration::from_secs(1));
            self.work.notify_one();
        }
    }

    /// As of the last commit.
    pub fn segment(&self, key: CacheKey) -> Result<Option<Segment>> {
        self.index.segment(&key)
    }

    /// Unlike [`Self::segment`], it counts a pin that awaits its commit.
    pub fn is_pinned(&self, key: CacheKey) -> Result<bool> {
        let is_pin = |(marked, event): &(CacheKey, Event)| *marked == key && matches!(event, Event::Pinned(_));
        let is_pending = self.pending.lock().batch.events.iter().any(is_pin);
        Ok(is_pending || matches!(self.segment(key)?, Some(Segment::Pinned(_))))
    }

    /// Keeps a key from eviction until this Unix second. Pins may take half of the store, so that it can still cache.
    pub fn pin(&self, key: CacheKey, until: u64) -> Result<()> {
        let size: u64 = self.objects(key)?.iter().map(Object::stored_bytes).sum();
        if !matches!(self.segment(key)?, Some(Segment::Pinned(_))) {
            let pending = &mut *self.pending.lock();
            if pending.pinned + pending.batch.pinned + size > pending.room.ceiling / 2 {
                return Err(StoreError::TooManyPins);
            }
            pending.batch.pinned += size;
        }
        self.mark(key, Event::Pinned(until));
        Ok(())
    }

    /// Whether all that is stored of `object` is on the disk and matches its hashes, whatever was found before.
    pub async fn verify(self: &Arc<Self>, object: &Object) -> Result<bool> {
        for body in object.pieces.iter().filter_map(|piece| self.open_body(piece)) {
            let mut offset = 0;
            while offset < body.len() {
                let body = body.clone();
                offset = match self.off_thread(move |_| body.recheck(offset)).await {
                    Err(StoreError::Damaged | StoreError::Disk(_)) => return Ok(false),
                    next => next?,
                };
            }
        }
        self.matches_its_digest(object).await
    }

    async fn matches_its_digest(self: &Arc<Self>, object: &Object) -> Result<bool> {
        let body = object.pieces.first().and_then(|piece| self.open_body(piece));
        let Some((digest, body)) = object.description.digest.as_ref().zip(body) else { return Ok(true) };
        let mut check = digest.check();
        let mut offset = 0;
        while offset < body.len() {
            let bytes = body.read(offset).await?.first().ok_or(StoreError::Damaged)?.load().await?;
            check.add(&bytes);
            offset += bytes.len() as u64;
        }
        Ok(check.passes())
    }

    pub fn note(&self, key: CacheKey) -> Result<Option<Vec<u8>>> {
        self.index.note(key)
    }

    pub fn put_note(&self, key: CacheKey, note: &[u8]) -> Result<()> {
        if self.measure_room()?.is_short() {
            return Err(StoreError::NoDisk);
        }
        self.index.put_note(key, note, self.max_size() / 64)
    }
}

/// A value as a note: its format, and then postcard in zstd.
pub fn to_note(format: u8, value: &impl Serialize) -> Vec<u8> {
    [vec![format], zstd::bulk::compress(&postcard::to_stdvec(value).unwrap_or_default(), 3).unwrap_or_default()]
        .concat()
}

/// `None` for another format. A note that is empty or damaged gives the default.
pub fn from_note<T: DeserializeOwned + Default>(format: u8, note: &[u8]) -> Option<T> {
    let Some((found, packed)) = note.split_first() else { return Some(T::default()) };
    let value = || postcard::from_bytes(&zstd::bulk::decompress(packed, MAX_NOTE_LEN).ok()?).ok();
    (*found == format).then(|| value().unwrap_or_default())
}
