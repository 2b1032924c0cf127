//! Write-back: the one thread that commits to the index, evicts and compacts.

use std::collections::HashSet;
use std::fmt::Display;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use super::audit::Audit;
use super::body::Page;
use super::eviction::{Occupancy, Settled, Step};
use super::index::{Edit, Event, Segment, StoredChunk};
use super::object::{BodyId, CacheKey, unix_millis};
use super::pack::{NO_PACK, Placed};
use super::pending::Batch;
use super::room::Room;
use super::{Result, Store, StoreError};
use crate::chunk::Locator;

/// How long caching stays off after the disk has failed or filled.
const RETRY_AFTER: Duration = Duration::from_secs(5);
/// One commit evicts at most this many keys, so that new writes do not wait behind it.
const EVICTIONS_PER_COMMIT: usize = 1024;

/// Owns the write-back thread and the reserve's. Dropping it commits what is pending and closes the index.
pub struct WriteBack {
    store: Arc<Store>,
    threads: Vec<JoinHandle<()>>,
}

impl WriteBack {
    pub(super) fn start(store: Arc<Store>) -> Result<Self> {
        store.measure_room()?;
        let mut write_back = Self { store, threads: Vec::new() };
        write_back.spawn("write-back", Store::keep)?;
        write_back.spawn("reserve", Store::keep_reserve)?;
        Ok(write_back)
    }

    fn spawn(&mut self, name: &str, work: fn(&Store)) -> Result<()> {
        let store = self.store.clone();
        self.threads.push(thread::Builder::new().name(name.into()).spawn(move || work(&store))?);
        Ok(())
    }
}

impl Drop for WriteBack {
    fn drop(&mut self) {
        self.store.pending.lock().closing = true;
        self.store.work.notify_one();
        self.store.measure_now.notify_one();
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
        self.store.keep_open_bodies_readable();
        self.store.index.close();
    }
}

/// What a commit leaves to do in memory and on disk.
struct Committed {
    changed: Vec<CacheKey>,
    objects: u64,
    pinned: u64,
    emptied: Option<u32>,
    more_to_do: bool,
}

impl Store {
    /// Turns caching off until the write-back thread next succeeds.
    pub(super) fn fail(&self, cause: &dyn Display) {
        let mut pending = self.pending.lock();
        if pending.failure.replace(cause.to_string()).is_none() {
            tracing::warn!("caching is off for now, and traffic goes on: {cause}");
        }
        pending.due = Some(Instant::now() + RETRY_AFTER);
        self.work.notify_one();
    }

    /// Has the write-back thread open the index again after a read has failed. No write would come to wake it.
    pub(super) fn notice_failed_read(&self) {
        let is_noticed = || self.pending.lock().failure.is_some();
        if let Some(cause) = self.index.failure().filter(|_| !is_noticed()) {
            self.fail(&cause);
        }
    }

    pub(super) fn wake_write_back(&self) {
        self.pending.lock().urgent = true;
        self.work.notify_one();
    }

    fn keep(&self) {
        // A batch whose commit failed is tried again before any later one.
        let mut retry: Option<Batch> = None;
        loop {
            let closing = self.wait_for_work();
            let reopened = self.mend_index(retry.is_some() || self.index.failure().is_some());
            let audited = reopened.and_then(|()| self.audit_step());
            let batch = retry.take().unwrap_or_else(|| {
                let mut pending = self.pending.lock();
                pending.batches += 1;
                std::mem::take(&mut pending.batch)
            });
            let result = audited.and_then(|()| self.commit(&batch));
            if let Err(error) = &result {
                self.fail(error);
                retry = Some(batch);
            }
            let mut pending = self.pending.lock();
            pending.dying.clear();
            pending.rounds += 1;
            self.round_done.notify_all();
            let queued = !pending.batch.pages.is_empty()
                || !pending.batch.changes.is_empty()
                || !pending.batch.events.is_empty();
            if closing && (result.is_err() || !queued) {
                return;
            }
            if queued && result.is_ok() {
                pending.commit_within(Duration::from_secs(1));
            }
        }
    }

    fn mend_index(&self, has_failed: bool) -> Result<()> {
        if !self.index.is_damaged() {
            return if has_failed { self.index.reopen() } else { Ok(()) };
        }
        self.index.set_aside()?;
        // The packs then count as garbage, which later rounds remove.
        let mut pending = self.pending.lock();
        pending.hot_objects.clear();
        pending.urgent = true;
        Ok(())
    }

    /// Returns whether the store is closing.
    fn wait_for_work(&self) -> bool {
        let mut pending = self.pending.lock();
        loop {
            let urgent = pending.urgent && pending.failure.is_none();
            if pending.closing || urgent || pending.due.is_some_and(|due| due <= Instant::now()) {
                pending.due = None;
                pending.urgent = false;
                return pending.closing;
            }
            match pending.due {
                Some(due) => drop(self.work.wait_until(&mut pending, due)),
                None => self.work.wait(&mut pending),
            }
        }
    }

    fn commit(&self, batch: &Batch) -> Result<()> {
        let room = self.measure_room()?;
        let mut locators: Vec<Locator> = Vec::new();
        let done = self.index.edit(|edit| {
            for (body, page) in &batch.pages {
                self.add_page(edit, *body, page, &room, &mut locators)?;
            }
            for (key, change) in &batch.changes {
                let pinned = edit.totals.pinned_bytes;
                edit.update(*key, Event::Changed, |objects| change.applied_to(objects))?;
                if edit.totals.pinned_bytes > pinned.max(room.ceiling / 2) {
                    tracing::warn!("a pinned object has grown and is unpinned, since {}", StoreError::TooManyPins);
                    edit.update(*key, Event::Unpinned, <[_]>::to_vec)?;
                }
            }
            for (key, event) in &batch.events {
                edit.update(*key, *event, <[_]>::to_vec)?;
            }
            while let Some(key) = edit.oldest(Segment::Pinned(unix_millis() as u64 / 1000), |_| true)? {
                edit.update(key, Event::Unpinned, <[_]>::to_vec)?;
            }
            for key in &batch.touched {
                edit.update(*key, Event::AskedFor, <[_]>::to_vec)?;
            }
            let (emptied, more_to_do) = self.make_room(edit, &room, &locators)?;

            // Chunk bytes are durable before the commit that names them.
            self.packs.sync()?;
            let (packs, _, next_pack) = self.packs.all();
            for pack in packs.iter().filter(|pack| Some(pack.id) != emptied) {
                edit.packs.entry(pack.id).or_default().len = pack.len();
            }
            edit.totals.next_pack = next_pack;
            edit.totals.next_body = self.pending.lock().next_body;
            let changed = std::mem::take(&mut edit.changed);
            Ok(Committed {
                changed,
                objects: edit.totals.objects,
                pinned: edit.totals.pinned_bytes,
                emptied,
                more_to_do,
            })
        })?;
        self.forget_committed(batch, &locators, &done);
        if let Some(error) = done.emptied.and_then(|pack| self.packs.delete(pack).err()) {
            tracing::warn!("cannot delete an emptied pack: {error}");
        }
        // The batch is committed, so a failure here is left to the next round.
        let _ = self.measure_room();
        if self.pending.lock().failure.take().is_some() {
            tracing::info!("caching is on again");
        }
        Ok(())
    }

    fn forget_committed(&self, batch: &Batch, locators: &[Locator], done: &Committed) {
        let mut pending = self.pending.lock();
        pending.commits += 1;
        pending.pinned = done.pinned;
        pending.urgent |= done.more_to_do;
        for locator in locators {
            pending.chunks.remove(locator);
        }
        for (body, page) in &batch.pages {
            pending.pages.remove(&(*body, page.start));
        }
        let batches = pending.batches;
        pending.changed.retain(|_, (_, batch)| *batch >= batches);
        for key in &done.changed {
            pending.hot_objects.pop(key);
        }
        pending.committed_objects = done.objects;
        pending.added_objects = 0;
    }

    fn add_page(
        &self,
        edit: &mut Edit<'_>,
        body: BodyId,
        page: &Page,
        room: &Room,
        locators: &mut Vec<Locator>,
    ) -> Result<()> {
        let exists = |chunk: &StoredChunk| self.packs.has(chunk.pack);
        let mut lines = Vec::with_capacity(page.chunks.len());
        for placed in &page.chunks {
            let ours = placed.stored();
            let locator = placed.name.id.locator();
            locators.push(locator);
            lines.push(edit.use_chunk(locator.as_bytes(), |known| match known.filter(exists) {
                // A chunk that was written although the index knew it replaces a damaged copy.
                Some(known) if !exists(&ours) || !page.written.contains(&locator) => Ok(known),
                _ if exists(&ours) => Ok(ours),
                // It was evicted, and its pack deleted, since the writer found it.
                _ => self.copy(placed, room, room.used.packs.max(room.ceiling) + room.spare),
            })?);
        }
        edit.add_page(body, page.start, &lines)
    }

    /// Copies a chunk to the active pack. One that cannot be read, or finds no room, is left without bytes.
    fn copy(&self, chunk: &Placed, room: &Room, ceiling: u64) -> Result<StoredChunk> {
        let append = |bytes: bytes::Bytes| self.packs.append(&[(chunk.name, &bytes)], room.pack_size, ceiling);
        match chunk.read().map(append) {
            Ok(Ok(placed)) => Ok(placed[0].stored()),
            Ok(Err(StoreError::Disk(error))) if error.kind() != std::io::ErrorKind::StorageFull => Err(error.into()),
            _ => {
                self.pending.lock().note_loss();
                Ok(StoredChunk { name: chunk.name, pack: NO_PACK, offset: 0 })
            }
        }
    }

    /// Evicts and compacts. Returns the pack that it emptied, if any, and whether there is more to do.
    fn make_room(&self, edit: &mut Edit<'_>, room: &Room, committing: &[Locator]) -> Result<(Option<u32>, bool)> {
        self.packs.retire_above(room.pack_size.min(room.ceiling));
        // The record of a lost pack stays until the audit is done, so that a restart resumes that.
        let is_audited = self.pending.lock().audit == Audit::Done;
        let unsettled = self.unsettled_packs(committing);
        let mut can_evict = true;
        for _ in 0..EVICTIONS_PER_COMMIT {
            self.collect_loose_bodies(edit)?;
            let settled = edit.packs.iter().filter(|(id, _)| !unsettled.contains(id));
            let settled = settled.filter_map(|(&id, record)| match self.packs.get(id) {
                Some(pack) => Some(Settled { id, len: pack.len(), live: record.live }),
                None => is_audited.then_some(Settled { id, len: 0, live: 0 }),
            });
            let occupancy = Occupancy {
                max_size: self.max_size(),
                ceiling: room.ceiling,
                spare: room.spare,
                is_short: room.is_short(),
                packs: self.packs.size(),
                record_bytes: edit.totals.record_bytes,
                protected_bytes: edit.totals.protected_bytes + edit.totals.pinned_bytes,
                settled: settled.collect(),
            };
            match occupancy.next_step(can_evict) {
                Step::Rest => return Ok((None, false)),
                Step::Compact(id) => {
                    edit.empty_pack(id, |chunk| self.copy(&self.packs.place(&chunk), room, u64::MAX))?;
                    return Ok((Some(id), true));
                }
                Step::Evict { protected } => {
                    let idle = |body: BodyId| !self.pending.lock().open.contains(body);
                    let mut queues = [Segment::Speculative, Segment::Probation, Segment::Protected];
                    queues[1..].rotate_left(protected.into());
                    match queues.into_iter().find_map(|queue| edit.oldest(queue, idle).transpose()).transpose()? {
                        Some(key) => edit.update(key, Event::Changed, |_| Vec::new())?,
                        None => can_evict = false,
                    }
                }
            }
        }
        Ok((None, true))
    }

    /// The packs whose live bytes the index does not fully know yet.
    fn unsettled_packs(&self, committing: &[Locator]) -> HashSet<u32> {
        let committing: HashSet<&Locator> = committing.iter().collect();
        let active = self.packs.all().1;
        let pending = self.pending.lock();
        let later = pending.chunks.iter().filter(|(locator, _)| !committing.contains(locator));
        later.map(|(_, chunk)| chunk.stored().pack).chain(active).collect()
    }

    fn collect_loose_bodies(&self, edit: &mut Edit<'_>) -> Result<()> {
        for body in edit.loose_bodies()? {
            let unused = {
                let mut pending = self.pending.lock();
                !pending.batch.bodies.contains(&body) && !pending.open.contains(body) && pending.dying.insert(body)
            };
            if unused {
                edit.delete_body(body)?;
            }
        }
        Ok(())
    }
}
