//! The index in redb: its tables and records, which are format 1, and how they are read.

mod edit;
mod notes;
mod standing;

use std::collections::BTreeMap;
use std::fs;
use std::ops::Bound;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use parking_lot::RwLock;
use redb::{Database, ReadOnlyTable, ReadableDatabase, ReadableTable, TableDefinition};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::object::{BodyId, CacheKey, Object};
use super::{Result, StoreError};
use crate::chunk::{ChunkRef, Locator};
pub use edit::Edit;
use standing::Place;
pub use standing::{Event, Standing};

type Record = &'static [u8];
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
/// [`ChunkRecord`] by locator.
const CHUNKS: TableDefinition<[u8; 16], Record> = TableDefinition::new("chunks");
/// The locator of each live chunk, by pack and offset.
const CONTENTS: TableDefinition<(u32, u32), [u8; 16]> = TableDefinition::new("contents");
/// [`PackRecord`] by pack.
const PACKS: TableDefinition<u32, Record> = TableDefinition::new("packs");

const CACHE_BYTES: usize = 24 << 20;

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

fn encode(record: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(record).expect("records are plain data")
}

fn decode<T: DeserializeOwned>(record: &redb::AccessGuard<'_, Record>) -> Result<T> {
    postcard::from_bytes(record.value()).map_err(|_| StoreError::Damaged)
}

fn decode_found<T: DeserializeOwned>(record: Option<redb::AccessGuard<'_, Record>>) -> Result<Option<T>> {
    record.as_ref().map(decode).transpose()
}

pub struct Index {
    path: PathBuf,
    /// `None` between a failure and the next successful opening.
    database: RwLock<Option<Database>>,
}

impl Index {
    /// Opens the index. One that is damaged is set aside, and the store starts empty.
    pub fn open(folder: &Path) -> Result<(Self, Totals, BTreeMap<u32, PackRecord>)> {
        let index = Self { path: folder.join("index.redb"), database: RwLock::new(None) };
        let read = || index.reopen().and_then(|()| index.edit(|edit| Ok((edit.totals.clone(), edit.packs.clone()))));
        // redb trusts its file, and can panic on one that was changed behind its back.
        let first_try = std::panic::catch_unwind(std::panic::AssertUnwindSafe(read));
        let (totals, packs) = match first_try.unwrap_or(Err(StoreError::Damaged)) {
            Ok(found) => found,
            Err(error) if !is_damage(&error) => {
                return Err(StoreError::Folder(folder.into(), std::io::Error::other(error.to_string())));
            }
            Err(error) => {
                let aside = folder.join("index.redb.damaged");
                tracing::warn!("{error}; the index is set aside as {}, and the store starts empty", aside.display());
                fs::rename(&index.path, aside)?;
                read()?
            }
        };
        Ok((index, totals, packs))
    }

    /// After a disk error, redb refuses everything until it is opened again.
    pub fn reopen(&self) -> Result<()> {
        let mut database = self.database.write();
        *database = None;
        *database = Some(Database::builder().set_cache_size(CACHE_BYTES).create(&self.path)?);
        Ok(())
    }

    pub fn close(&self) {
        *self.database.write() = None;
    }

    pub fn size(&self) -> u64 {
        fs::metadata(&self.path).map_or(0, |file| file.len().max(file.blocks() * 512))
    }

    fn begin_write(&self) -> Result<redb::WriteTransaction> {
        let mut transaction = self.database.read().as_ref().ok_or(StoreError::Damaged)?.begin_write()?;
        // Makes a start after a crash as quick as any other.
        transaction.set_quick_repair(true);
        Ok(transaction)
    }

    /// Runs `work` in one transaction, and commits it durably.
    pub fn edit<T>(&self, work: impl FnOnce(&mut Edit<'_>) -> Result<T>) -> Result<T> {
        let transaction = self.begin_write()?;
        let mut edit = Edit::begin(&transaction)?;
        let result = work(&mut edit)?;
        edit.finish()?;
        transaction.commit()?;
        Ok(result)
    }

    fn table<K: redb::Key, V: redb::Value>(&self, table: TableDefinition<K, V>) -> Result<ReadOnlyTable<K, V>> {
        Ok(self.database.read().as_ref().ok_or(StoreError::Damaged)?.begin_read()?.open_table(table)?)
    }

    pub fn objects(&self, key: &CacheKey) -> Result<Vec<Object>> {
        let entry: Option<Entry> = decode_found(self.table(OBJECTS)?.get(key.0)?)?;
        Ok(entry.map(|entry| entry.objects).unwrap_or_default())
    }

    pub fn standing(&self, key: &CacheKey) -> Result<Option<Standing>> {
        let entry: Option<Entry> = decode_found(self.table(OBJECTS)?.get(key.0)?)?;
        Ok(entry.map(|entry| Standing::of(entry.place)))
    }

    pub fn keys(&self, after: Bound<CacheKey>, limit: usize) -> Result<Vec<CacheKey>> {
        let objects = self.table(OBJECTS)?;
        let rows = objects.range((after.map(|key| key.0), Bound::Unbounded))?;
        rows.take(limit).map(|row| Ok(CacheKey(row?.0.value()))).collect()
    }

    /// The last page of `body` that starts at or before `offset`, with its start.
    pub fn page(&self, body: BodyId, offset: u64) -> Result<Option<(u64, Vec<StoredChunk>)>> {
        let pages = self.table(PAGES)?;
        let row = pages.range((body.0, 0)..=(body.0, offset))?.next_back().transpose()?;
        row.map(|(key, page)| Ok((key.value().1, decode(&page)?))).transpose()
    }

    pub fn chunks(&self) -> Result<Chunks> {
        self.table(CHUNKS).map(Chunks)
    }
}

fn is_damage(error: &StoreError) -> bool {
    use std::io::ErrorKind::{InvalidData, UnexpectedEof};
    match error {
        StoreError::Index(error) => match &**error {
            redb::Error::Io(cause) => matches!(cause.kind(), InvalidData | UnexpectedEof),
            _ => true,
        },
        _ => true,
    }
}

/// The chunk table as of one moment.
pub struct Chunks(ReadOnlyTable<[u8; 16], Record>);

impl Chunks {
    pub fn get(&self, locator: &Locator) -> Result<Option<StoredChunk>> {
        Ok(decode_found::<ChunkRecord>(self.0.get(locator.as_bytes())?)?.map(|record| record.chunk))
    }
}
