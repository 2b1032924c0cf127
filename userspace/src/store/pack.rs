//! Pack files: chunk bytes end to end, only ever appended to or deleted whole.
//!
//! A pack's number is never used again, so a place in a pack means the same bytes for as long as
//! the pack exists, and an open pack can still be read after compaction has deleted it. A pack that is
//! discarded is closed too, so that only the sends under way keep its space.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, IoSlice};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use bytes::Bytes;
use nix::sys::uio::pwritev;
use parking_lot::Mutex;

use super::index::{PackRecord, StoredChunk};
use super::watch::{Change, Watch};
use super::{Result, StoreError};
use crate::chunk::{ChunkId, ChunkRef};

/// The number that stands for no pack: the chunk is known, and its bytes are lost.
pub const NO_PACK: u32 = 0;
/// A pack forgets what it has verified rather than track more separate runs than this.
const MAX_VERIFIED_RUNS: usize = 8192;

/// About 256 KiB. For a larger write the kernel wants larger blocks of memory, which a virtual machine has often given back.
const CHUNKS_IN_A_WRITE: usize = 16;

pub struct Pack {
    pub id: u32,
    /// `None` once it is discarded.
    file: Mutex<Option<Arc<File>>>,
    len: AtomicU64,
    unsynced: AtomicBool,
    /// The runs that were checked against their hashes: end by start.
    verified: Mutex<BTreeMap<u32, u32>>,
}

impl Pack {
    fn new(id: u32, file: File, len: u64) -> Arc<Self> {
        let file = Mutex::new(Some(Arc::new(file)));
        Arc::new(Self { id, file, len: len.into(), unsynced: false.into(), verified: Mutex::default() })
    }

    pub fn file(&self) -> Result<Arc<File>> {
        self.file.lock().clone().ok_or(StoreError::Damaged)
    }

    pub fn len(&self) -> u64 {
        self.len.load(SeqCst)
    }

    fn is_verified(&self, start: u32, end: u32) -> bool {
        self.verified.lock().range(..=start).next_back().is_some_and(|(_, &run_end)| run_end >= end)
    }

    fn mark_verified(&self, mut start: u32, mut end: u32) {
        let mut runs = self.verified.lock();
        if runs.len() >= MAX_VERIFIED_RUNS {
            runs.clear();
        }
        if let Some((&earlier, &earlier_end)) = runs.range(..=start).next_back().filter(|run| *run.1 >= start) {
            start = earlier;
            end = end.max(earlier_end);
        }
        let end = runs.remove(&end).unwrap_or(end);
        runs.insert(start, end);
    }
}

/// A chunk and where its bytes are.
#[derive(Clone)]
pub struct Placed {
    pub name: ChunkRef,
    /// `None` when the pack is gone.
    pub pack: Option<Arc<Pack>>,
    pub offset: u32,
}

impl Placed {
    fn end(&self) -> u32 {
        self.offset.saturating_add(self.name.len.into())
    }

    pub fn stored(&self) -> StoredChunk {
        StoredChunk { name: self.name, pack: self.pack.as_ref().map_or(NO_PACK, |pack| pack.id), offset: self.offset }
    }

    /// The chunk's bytes, checked if this is their first read.
    pub fn read(&self) -> Result<Bytes> {
        let pack = self.pack.as_ref().ok_or(StoreError::Damaged)?;
        let mut bytes = vec![0; self.name.len.into()];
        pack.file()?.read_exact_at(&mut bytes, self.offset.into())?;
        self.checked(pack, bytes.into())
    }

    fn checked(&self, pack: &Pack, bytes: Bytes) -> Result<Bytes> {
        if !pack.is_verified(self.offset, self.end()) {
            if ChunkId::of(&bytes) != self.name.id {
                return Err(StoreError::Damaged);
            }
            pack.mark_verified(self.offset, self.end());
        }
        Ok(bytes)
    }

    /// As [`Self::read`] for each, with one read for those that lie side by side.
    pub fn read_all(chunks: &[Option<Self>]) -> Vec<Option<Bytes>> {
        let adjoin = |one: &Option<Self>, next: &Option<Self>| {
            one.as_ref()
                .zip(next.as_ref())
                .is_some_and(|(one, next)| (one.stored().pack, one.end()) == (next.stored().pack, next.offset))
        };
        let read_run = |run: &[Option<Self>]| -> Option<Vec<Option<Bytes>>> {
            let first = run.first()?.as_ref()?;
            let last = run.last()?.as_ref()?;
            let pack = first.pack.as_ref()?;
            let mut bytes = vec![0; (last.end() - first.offset) as usize];
            pack.file().ok()?.read_exact_at(&mut bytes, first.offset.into()).ok()?;
            let mut bytes = Bytes::from(bytes);
            Some(
                run.iter()
                    .flatten()
                    .map(|chunk| chunk.checked(pack, bytes.split_to(bytes.len().min(chunk.name.len.into()))).ok())
                    .collect(),
            )
        };
        chunks.chunk_by(adjoin).flat_map(|run| read_run(run).unwrap_or_else(|| vec![None; run.len()])).collect()
    }

    /// Checks the chunk's bytes even if they have been before. If they are wrong, none in the pack count as checked.
    pub fn recheck(&self) -> Result<()> {
        let checked = self
            .read()
            .and_then(|bytes| if ChunkId::of(&bytes) == self.name.id { Ok(()) } else { Err(StoreError::Damaged) });
        if let Some(pack) = &self.pack
            && checked.is_err()
        {
            pack.verified.lock().clear();
        }
        checked
    }

    /// The file of the chunk's pack, once its bytes there are known to be right.
    pub fn verify(&self) -> Result<Arc<File>> {
        let pack = self.pack.as_ref().ok_or(StoreError::Damaged)?;
        if !pack.is_verified(self.offset, self.end()) {
            self.read()?;
        }
        pack.file()
    }
}

pub struct Packs {
    folder: PathBuf,
    size: AtomicU64,
    /// The part of `size` that appends under way have yet to write.
    unwritten: AtomicU64,
    deleted: AtomicU64,
    set: Mutex<PackSet>,
    watch: Mutex<Watch>,
}

struct PackSet {
    by_id: BTreeMap<u32, Arc<Pack>>,
    /// The pack that is appended to.
    active: Option<Arc<Pack>>,
    next_id: u32,
    folder_unsynced: bool,
}

impl Packs {
    /// Opens the packs that the index names, and removes what a crash left beyond the last commit.
    pub fn open(folder: &Path, records: &BTreeMap<u32, PackRecord>, next_id: u32) -> io::Result<Self> {
        fs::create_dir_all(folder)?;
        let mut by_id = BTreeMap::new();
        for entry in fs::read_dir(folder)? {
            let path = entry?.path();
            let Some(id) = pack_id(&path) else { continue };
            let Some(record) = records.get(&id) else {
                fs::remove_file(path)?;
                continue;
            };
            let file = File::options().read(true).write(true).open(path)?;
            if file.metadata()?.len() > record.len {
                file.set_len(record.len)?;
            }
            // A pack that lost its end keeps its recorded length, so no place in it is used twice.
            by_id.insert(id, Pack::new(id, file, record.len));
        }
        let size: u64 = by_id.values().map(|pack| pack.len()).sum();
        let active = by_id.values().next_back().cloned();
        let set = PackSet { by_id, active, next_id: next_id.max(NO_PACK + 1), folder_unsynced: false };
        Ok(Self {
            folder: folder.into(),
            size: size.into(),
            unwritten: 0.into(),
            deleted: 0.into(),
            set: Mutex::new(set),
            watch: Watch::new(folder).into(),
        })
    }

    /// Has the chunks that may have changed checked again. It comes before any read.
    pub fn unverify_changed(&self) {
        let mut watch = self.watch.lock();
        for change in watch.changes() {
            let packs = match change {
                Change::Written(file) => pack_id(&file).and_then(|id| self.get(id)).into_iter().collect(),
                Change::All => self.all().0,
            };
            for pack in packs.iter() {
                pack.verified.lock().clear();
            }
        }
    }

    pub fn size(&self) -> u64 {
        self.size.load(SeqCst)
    }

    pub fn deleted(&self) -> u64 {
        self.deleted.load(SeqCst)
    }

    /// The bytes that have taken their space on the disk.
    pub fn written(&self) -> u64 {
        self.size().saturating_sub(self.unwritten.load(SeqCst))
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    pub fn has(&self, id: u32) -> bool {
        self.set.lock().by_id.contains_key(&id)
    }

    pub fn get(&self, id: u32) -> Option<Arc<Pack>> {
        self.set.lock().by_id.get(&id).cloned()
    }

    pub fn place(&self, stored: &StoredChunk) -> Placed {
        Placed { name: stored.name, pack: self.get(stored.pack), offset: stored.offset }
    }

    /// Every pack, the number of the active one, and the next number.
    pub fn all(&self) -> (Vec<Arc<Pack>>, Option<u32>, u32) {
        let set = self.set.lock();
        (set.by_id.values().cloned().collect(), set.active.as_ref().map(|pack| pack.id), set.next_id)
    }

    /// Writes chunks side by side. A new pack begins when the active one would pass `pack_size`.
    pub fn append(&self, chunks: &[(ChunkRef, &[u8])], pack_size: u64, ceiling: u64) -> Result<Vec<Placed>> {
        let total: u64 = chunks.iter().map(|(name, _)| name.size()).sum();
        let (pack, start) = self.allot(total, pack_size, ceiling)?;
        let written = pack.file().and_then(|file| Ok(write_chunks(&file, chunks, start)?));
        self.unwritten.fetch_sub(total, SeqCst);
        written?;
        pack.unsynced.store(true, SeqCst);

        let mut offset = start as u32;
        let place = |(name, _): &(ChunkRef, &[u8])| {
            let placed = Placed { name: *name, pack: Some(pack.clone()), offset };
            offset = placed.end();
            placed
        };
        Ok(chunks.iter().map(place).collect())
    }

    fn allot(&self, bytes: u64, pack_size: u64, ceiling: u64) -> Result<(Arc<Pack>, u64)> {
        let mut set = self.set.lock();
        if self.size() + bytes > ceiling {
            return Err(StoreError::Full);
        }
        let pack = match set.active.clone().filter(|pack| pack.len() + bytes <= pack_size) {
            Some(pack) => pack,
            None => {
                let id = set.next_id;
                let file = File::options().read(true).write(true).create_new(true).open(self.path(id))?;
                let pack = Pack::new(id, file, 0);
                set.by_id.insert(id, pack.clone());
                set.active = Some(pack.clone());
                set.next_id = id + 1;
                set.folder_unsynced = true;
                pack
            }
        };
        self.unwritten.fetch_add(bytes, SeqCst);
        self.size.fetch_add(bytes, SeqCst);
        let start = pack.len.fetch_add(bytes, SeqCst);
        Ok((pack, start))
    }

    /// Stops appending to a pack that is larger than packs now are, so that it can be compacted.
    pub fn retire_above(&self, pack_size: u64) {
        self.set.lock().active.take_if(|pack| pack.len() > pack_size);
    }

    /// Makes durable every append that has returned.
    pub fn sync(&self) -> io::Result<()> {
        for pack in self.all().0.iter().filter(|pack| pack.unsynced.swap(false, SeqCst)) {
            let Ok(file) = pack.file() else { continue };
            file.sync_data().inspect_err(|_| {
                // The kernel may now drop the pages that it could not write.
                pack.verified.lock().clear();
            })?;
        }
        if std::mem::take(&mut self.set.lock().folder_unsynced) {
            File::open(&self.folder)?.sync_all()?;
        }
        Ok(())
    }

    /// Deletes a pack whose chunks may be in use, and closes it.
    pub fn discard(&self, id: u32) -> io::Result<()> {
        let file = self.get(id).and_then(|pack| pack.file.lock().take());
        let deleted = self.delete(id);
        drop(file);
        deleted
    }

    pub fn delete(&self, id: u32) -> io::Result<()> {
        let pack = {
            let mut set = self.set.lock();
            set.active.take_if(|pack| pack.id == id);
            set.by_id.remove(&id)
        };
        if let Some(pack) = pack {
            self.size.fetch_sub(pack.len(), SeqCst);
            self.deleted.fetch_add(pack.len(), SeqCst);
            fs::remove_file(self.path(id))
                .or_else(|e| if e.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(e) })?;
        }
        Ok(())
    }

    /// Closes each pack as soon as nothing else holds it.
    pub fn close(&self) {
        let mut set = self.set.lock();
        set.by_id.clear();
        set.active = None;
    }

    fn path(&self, id: u32) -> PathBuf {
        self.folder.join(format!("{id:08}.pack"))
    }
}

fn write_chunks(file: &File, chunks: &[(ChunkRef, &[u8])], mut at: u64) -> io::Result<()> {
    let mut slices: Vec<IoSlice> = chunks.iter().map(|(_, bytes)| IoSlice::new(bytes)).collect();
    let mut rest = &mut slices[..];
    while !rest.is_empty() {
        let written = pwritev(file, &rest[..rest.len().min(CHUNKS_IN_A_WRITE)], at as i64)?;
        at += written as u64;
        IoSlice::advance_slices(&mut rest, written);
    }
    Ok(())
}

pub fn pack_id(path: &Path) -> Option<u32> {
    path.file_name()?.to_str()?.strip_suffix(".pack")?.parse().ok()
}
