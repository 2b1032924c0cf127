//! The index in redb: its tables and records, which are format 1, and how they are read.

mod edit;
mod faults;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzz;
mod notes;
mod panics;
mod record;
mod segment;

use std::collections::BTreeMap;
use std::ops::Bound;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{fs, io};

use parking_lot::{Mutex, RwLock};
use redb::{Database, ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition};
use serde::{Deserialize, Serialize};

use super::object::{BodyId, CacheKey, Object};
use super::{Result, StoreError};
use crate::chunk::{ChunkRef, Locator};
pub use edit::Edit;
use faults::{is_damage, is_disk_failure, refusal};
use record::{Record, corrupted, decode_found, page_key};
use segment::Place;
pub use segment::{Event, Segment};

/// [`Totals`].
const TOTALS: TableDefinition<(), Record> = TableDefinition::new("totals");
/// [`Entry`] by cache key.
const OBJECTS: TableDefinition<[u8; 32], Record> = TableDefinition::new("objects");
/// Cache keys in order of eviction, by [`Entry::place`].
const QUEUE: TableDefinition<(bool, u64), [u8; 32]> = TableDefinition::new("queue");
/// A list of [`StoredChunk`] by body and offset. The places are where the chunks were first found.
const PAGES: TableDefinition<(u64, u64), Record> = TableDefinition::new("pages");
/// The bodies that no object owns.
const LOOSE: TableDefinition<u64, ()> = TableDefinition::new("loose");
/// [`ChunkRecord`] by locator, which as a number is quicker to compare.
const CHUNKS: TableDefinition<u128, Record> = TableDefinition::new("chunks");
/// The locator of each live chunk, by pack and offset.
const CONTENTS: TableDefinition<(u32, u32), [u8; 16]> = TableDefinition::new("contents");
/// [`PackRecord`] by pack.
const PACKS: TableDefinition<u32, Record> = TableDefinition::new("packs");
/// The bytes of each note.
const NOTES: TableDefinition<[u8; 32], Record> = TableDefinition::new("notes");

const CACHE_BYTES: usize = 24 << 20;
/// A smaller index is checked when it is opened. A larger one would take too long, and is checked record by record.
const CHECKED_WHOLE: u64 = 64 << 20;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Totals {
    pub next_body: u64,
    pub next_pack: u32,
    pub next_turn: u64,
    pub objects: u64,
    /// The bytes of all [`Entry`] records, and an allowance for what goes with each.
    pub record_bytes: u64,
    /// The body bytes of the objects that were asked for again.
    pub protected_bytes: u64,
    pub pinned_bytes: u64,
}

#[derive(Serialize, Deserialize)]
struct Entry {
    place: Place,
    objects: Vec<Object>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct StoredChunk {
    pub name: ChunkRef,
    pub pack: u32,
    pub offset: u32,
}

#[derive(Serialize, Deserialize)]
struct ChunkRecord {
    chunk: StoredChunk,
    /// How many lines of pages name it.
    uses: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct PackRecord {
    pub len: u64,
    pub live: u64,
}

macro_rules! index_errors {
    ($($error:ty),*) => {$(
        impl From<$error> for StoreError {
            fn from(error: $error) -> Self {
                Self::Index(Box::new(error.into()))
            }
        }
    )*};
}
index_errors!(redb::DatabaseError, redb::TransactionError, redb::TableError, redb::StorageError, redb::CommitError);

pub struct Index {
    path: PathBuf,
    /// `None` between a failure and the next successful opening.
    database: RwLock<Option<Database>>,
    is_damaged: AtomicBool,
    /// The error of the disk since which redb refuses everything.
    failure: Mutex<Option<String>>,
    /// While this file exists, the index is checked whole however large it is.
    suspect: Arc<Path>,
}

impl Index {
    /// Opens the index. One that is damaged is set aside, and the store starts empty. Any other failure leaves it as it is.
    pub fn open(folder: &Path) -> Result<(Self, Totals, BTreeMap<u32, PackRecord>)> {
        let index = Self {
            path: folder.join("index.redb"),
            database: RwLock::new(None),
            is_damaged: false.into(),
            failure: Mutex::default(),
            suspect: folder.join("index.redb.suspect").into(),
        };
        let read = || index.edit(|edit| Ok((edit.totals.clone(), edit.packs.clone())));
        let (totals, packs) = match index.reopen().and_then(|()| read()) {
            Ok(found) => found,
            Err(_) if index.is_damaged() => index.set_aside().and_then(|()| read())?,
            Err(error @ StoreError::Index(_)) => {
                return Err(StoreError::Folder(folder.into(), io::Error::other(error)));
            }
            Err(error) => return Err(error),
        };
        Ok((index, totals, packs))
    }

    /// After a disk error, redb refuses everything until it is opened again.
    pub fn reopen(&self) -> Result<()> {
        self.guarded(|| {
            let mut database = self.database.write();
            let mut builder = Database::builder();
            *database = None;
            builder
                .set_cache_size(CACHE_BYTES)
                .set_check_integrity_on_open(self.size() < CHECKED_WHOLE || self.suspect.exists());
            let is_new = self.size() == 0;
            let opened = builder.create(&self.path).map_err(|error| refusal(&self.path, error))?;
            // A reader that found no tables would take that for damage.
            if is_new {
                let transaction = begin_write(&opened)?;
                Edit::begin(&transaction)?.finish()?;
                transaction.commit()?;
            }
            *database = Some(opened);
            *self.failure.lock() = None;
            let _ = fs::remove_file(&self.suspect);
            Ok(())
        })
    }

    /// Whether anything in it has been found wrong.
    pub fn is_damaged(&self) -> bool {
        self.is_damaged.load(Relaxed)
    }

    /// Why it has to be opened again, if so.
    pub fn failure(&self) -> Option<String> {
        self.failure.lock().clone()
    }

    /// Puts an empty index in its place.
    pub fn set_aside(&self) -> Result<()> {
        let aside = self.path.with_extension("redb.damaged");
        tracing::warn!("the index is damaged, and is set aside as {}; the store begins anew", aside.display());
        // Closing it would write to it.
        std::mem::forget(self.database.write().take());
        fs::rename(&self.path, aside)?;
        self.is_damaged.store(false, Relaxed);
        self.reopen()
    }

    fn guarded<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let done = panics::caught(&self.suspect, work).unwrap_or_else(|| Err(corrupted("it cannot be read")));
        done.inspect_err(|error| {
            self.is_damaged.fetch_or(is_damage(error), Relaxed);
            if is_disk_failure(error) {
                self.failure.lock().get_or_insert_with(|| error.to_string());
            }
        })
    }

    pub fn close(&self) {
        let database = self.database.write().take();
        panics::caught(&self.suspect, || drop(database));
    }

    pub fn size(&self) -> u64 {
        fs::metadata(&self.path).map_or(0, |file| file.len().max(file.blocks() * 512))
    }

    fn begin_write(&self) -> Result<redb::WriteTransaction> {
        begin_write(self.database.read().as_ref().ok_or(StoreError::Damaged)?)
    }

    /// Runs `work` in one transaction, and commits it durably.
    pub fn edit<T>(&self, work: impl FnOnce(&mut Edit<'_>) -> Result<T>) -> Result<T> {
        self.guarded(|| {
            let transaction = self.begin_write()?;
            let mut edit = Edit::begin(&transaction)?;
            let result = work(&mut edit)?;
            edit.finish()?;
            transaction.commit()?;
            Ok(result)
        })
    }

    fn read<K: redb::Key, T>(
        &self,
        table: TableDefinition<K, Record>,
        reading: impl FnOnce(&ReadOnlyTable<K, Record>) -> Result<T>,
    ) -> Result<T> {
        self.guarded(|| {
            let transaction = self.database.read().as_ref().ok_or(StoreError::Damaged)?.begin_read()?;
            reading(&transaction.open_table(table)?)
        })
    }

    fn entry(&self, key: &CacheKey) -> Result<Option<Entry>> {
        self.read(OBJECTS, |objects| decode_found(&key.0, objects.get(key.0)?))
    }

    pub fn objects(&self, key: &CacheKey) -> Result<Vec<Object>> {
        Ok(self.entry(key)?.map(|entry| entry.objects).unwrap_or_default())
    }

    pub fn segment(&self, key: &CacheKey) -> Result<Option<Segment>> {
        Ok(self.entry(key)?.map(|entry| Segment::of(entry.place)))
    }

    pub fn keys(&self, after: Bound<CacheKey>, limit: usize) -> Result<Vec<CacheKey>> {
        self.read(OBJECTS, |objects| {
            let rows = objects.range((after.map(|key| key.0), Bound::Unbounded))?;
            rows.take(limit).map(|row| Ok(CacheKey(row?.0.value()))).collect()
        })
    }

    /// The bodies of the last `limit` keys in the queue of a segment.
    pub fn newest_bodies(&self, segment: Segment, limit: usize) -> Result<Vec<BodyId>> {
        self.guarded(|| {
            let transaction = self.database.read().as_ref().ok_or(StoreError::Damaged)?.begin_read()?;
            let queue = transaction.open_table(QUEUE)?;
            let objects = transaction.open_table(OBJECTS)?;
            let mut bodies = Vec::new();
            for row in queue.range(segment.queue())?.rev().take(limit) {
                let key = row?.1.value();
                let entry: Option<Entry> = decode_found(&key, objects.get(key)?)?;
                bodies.extend(entry.iter().flat_map(|entry| edit::bodies(&entry.objects)));
            }
            Ok(bodies)
        })
    }

    /// The last page of `body` that starts at or before `offset`, with its start.
    pub fn page(&self, body: BodyId, offset: u64) -> Result<Option<(u64, Vec<StoredChunk>)>> {
        self.read(PAGES, |pages| {
            let row = pages.range((body.0, 0)..=(body.0, offset))?.next_back().transpose()?;
            let start = row.as_ref().map_or(0, |(key, _)| key.value().1);
            let page = decode_found(&page_key((body.0, start)), row.map(|(_, page)| page))?;
            Ok(page.filter(|_| start <= offset).map(|page| (start, page)))
        })
    }

    pub fn chunks<'a>(&self, locators: impl Iterator<Item = &'a Locator>) -> Result<Vec<Option<StoredChunk>>> {
        self.read(CHUNKS, |chunks| {
            let record =
                |locator: &[u8; 16]| decode_found::<ChunkRecord>(locator, chunks.get(u128::from_le_bytes(*locator))?);
            locators.map(|locator| Ok(record(locator.as_bytes())?.map(|record| record.chunk))).collect()
        })
    }
}

fn begin_write(database: &Database) -> Result<redb::WriteTransaction> {
    let mut transaction = database.begin_write()?;
    // Makes a start after a crash as quick as any other.
    transaction.set_quick_repair(true);
    Ok(transaction)
}
