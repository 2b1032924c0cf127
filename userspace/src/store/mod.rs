//! The store: objects, the bodies that hold their pieces as chunk lists, and the chunks themselves.
//!
//! What is written can be read at once, and reaches the disk within about a second, on the write-back
//! thread. A crash loses only what had not. No read returns a chunk that was not checked against its
//! hash within the hour, and since another program last wrote to its pack.
//! Methods that are not `async` and return a `Result` may wait for the disk.

mod audit;
mod body;
mod digest;
mod eviction;
mod handover;
mod index;
mod layout;
mod memory;
mod object;
mod open;
mod pack;
mod pending;
mod pool;
mod reserve;
mod room;
mod stamps;
#[cfg(test)]
pub mod tests;
mod upkeep;
mod watch;
mod write_back;

use std::io;
use std::ops::Bound;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::{Condvar, Mutex, RwLock};
use serde::{Deserialize, Serialize};

use crate::chunk::{Chunk, ChunkId, Locator};
use crate::config;
use audit::Audit;
pub use body::{Body, BodyWriter, Span};
pub use digest::{Algorithm, Check, Digest};
use handover::Ownership;
use index::Index;
#[cfg(any(test, feature = "fuzzing"))]
pub use index::fuzz;
pub use index::{Event, Segment};
pub use layout::has_store;
use memory::Memory;
pub use memory::{MEMORY_LASTS, Passing};
use object::BodyId;
pub use object::{
    Access, CacheKey, Description, Object, PREFIX_LEN, Piece, UNRESOLVED, Variant, Variants, Version, unix_millis,
};
use pack::{Packs, Placed};
use pending::{Change, Pending};
pub use stamps::Stamp;
use stamps::Stamps;
pub use upkeep::{from_note, to_note};
pub use write_back::WriteBack;

const STUCK_AFTER: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("the store in {0} has format {1}, which needs a newer Nearwire; upgrade, or set another state_dir")]
    Newer(PathBuf, String),
    #[error("the store in {0} is in use by another daemon; stop that one, or set another state_dir")]
    InUse(PathBuf),
    #[error("{0} is locked by another process, which `lslocks` shows; let that end, and try again")]
    Locked(PathBuf),
    #[error("cannot use {0} for the store: {1}; mend that, or set another state_dir")]
    Folder(PathBuf, io::Error),
    #[error("there is no room in the store")]
    Full,
    #[error("the disk is full, but for what store.min_free leaves to other programs")]
    NoDisk,
    #[error("pins may take only half of the store; unpin something, or raise store.max_size")]
    TooManyPins,
    #[error("the disk does not answer")]
    Stuck,
    #[error("stored content is damaged or gone")]
    Damaged,
    #[error("the disk failed: {0}")]
    Disk(#[from] io::Error),
    #[error("the index failed: {0}")]
    Index(Box<redb::Error>),
}

type Result<T> = std::result::Result<T, StoreError>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Usage {
    pub objects: u64,
    /// Bytes on disk: packs and index.
    pub size: u64,
    pub max_size: u64,
    /// Bytes of the disk that are left to other programs.
    #[serde(default)]
    pub min_free: u64,
    /// Why nothing is being stored, if so.
    pub failure: Option<String>,
}

pub struct Store {
    index: Index,
    packs: Packs,
    memory: Mutex<Memory>,
    overdue: AtomicU64,
    stamps: Stamps,
    pending: Mutex<Pending>,
    /// Wakes the write-back thread.
    work: Condvar,
    /// Tells writers that the write-back thread has finished a round.
    round_done: Condvar,
    /// Wakes the thread that keeps the reserve.
    measure_now: Condvar,
    /// An append holds it for reading.
    ownership: RwLock<Ownership>,
    lock: std::fs::File,
}

impl Store {
    /// Opens or makes the store in `folder`. Dropping the [`WriteBack`] commits what is pending.
    pub fn open(folder: &Path, limits: config::Store) -> Result<(Arc<Self>, WriteBack)> {
        let lock = layout::prepare(folder)?;
        let packs_folder = folder.join("packs");
        let (index, totals, pack_records) = match Index::open(folder) {
            Err(StoreError::Folder(..)) if reserve::discard_unopened(&packs_folder, &limits).unwrap_or(false) => {
                Index::open(folder)?
            }
            opened => opened?,
        };
        let packs = Packs::open(&packs_folder, &pack_records, totals.next_pack)
            .map_err(|cause| StoreError::Folder(folder.into(), cause))?;
        let has_lost = pack_records.keys().any(|id| !packs.has(*id));
        let audit = if has_lost { Audit::FromStart } else { Audit::Done };
        let store = Arc::new(Self {
            index,
            packs,
            memory: Mutex::default(),
            overdue: 0.into(),
            stamps: Stamps::default(),
            pending: Mutex::new(Pending::new(&totals, limits, audit)),
            work: Condvar::new(),
            round_done: Condvar::new(),
            measure_now: Condvar::new(),
            ownership: RwLock::new(Ownership::Ours),
            lock,
        });
        let write_back = WriteBack::start(store.clone())?;
        Ok((store, write_back))
    }

    /// The objects stored under `key`. A failing index has none.
    pub async fn lookup(self: &Arc<Self>, key: CacheKey) -> Variants {
        if self.is_stuck() {
            return Variants::default();
        }
        if let Some(objects) = self.pending.lock().objects(&key) {
            return objects;
        }
        self.off_thread(move |store| store.objects(key)).await.unwrap_or_default()
    }

    pub fn objects(&self, key: CacheKey) -> Result<Variants> {
        let commits = {
            let mut pending = self.pending.lock();
            match pending.objects(&key) {
                Some(objects) => return Ok(objects),
                None => pending.commits,
            }
        };
        let objects: Variants = self.index.objects(&key)?.into();
        let mut pending = self.pending.lock();
        // After a commit in between, what was read may be out of date for good.
        if pending.commits == commits {
            pending.hot_objects.put(key, objects.clone());
        }
        Ok(pending.objects(&key).unwrap_or(objects))
    }

    /// As [`Self::objects`], for a scan, which must not push out of memory what is in use.
    pub fn peek(&self, key: CacheKey) -> Result<Vec<Object>> {
        let changed = self.pending.lock().changed.get(&key).map(|(objects, _)| objects.to_vec());
        changed.map_or_else(|| self.index.objects(&key), Ok)
    }

    /// Notes that `key` was asked for again, which protects it from eviction.
    pub fn touch(&self, key: CacheKey) {
        if self.pending.lock().touch(key) {
            self.work.notify_one();
        }
    }

    /// Stores `body` as the content from `start` on. Any other version of the same variant goes.
    pub fn put(&self, key: CacheKey, description: Arc<Description>, start: u64, body: &Body) -> Result<()> {
        self.change(key, Change::Put(description, Some(Piece { start, end: start + body.len(), body: body.id() })))
    }

    /// Notes that the server has confirmed a version.
    pub fn renew(&self, key: CacheKey, description: Arc<Description>) -> Result<()> {
        self.change(key, Change::Put(description, None))
    }

    /// Forgets the objects under `key`: all of them, or those of one version.
    pub fn remove(&self, key: CacheKey, version: Option<Version>) -> Result<()> {
        self.change(key, Change::Remove(version))
    }

    fn change(&self, key: CacheKey, change: Change) -> Result<()> {
        let current = self.objects(key)?;
        self.pending.lock().change(key, &current, change)?;
        self.outdate_stamps(key);
        self.work.notify_one();
        Ok(())
    }

    /// The bytes of each chunk that the store has intact, if `may_read` accepts its index and id.
    pub fn read_chunks(
        &self,
        locators: impl Iterator<Item = Locator>,
        may_read: impl Fn(usize, &ChunkId) -> bool,
    ) -> Result<Vec<Option<Bytes>>> {
        self.packs.unverify_changed();
        let locators: Vec<Locator> = locators.collect();
        // In this order, a chunk that is being stored is seen twice and not missed.
        let mut in_memory: Vec<Option<Chunk>> =
            locators.iter().map(|locator| self.memory.lock().get(locator)).collect();
        let mut placed = self.find(&locators)?;
        for (index, (chunk, place)) in in_memory.iter_mut().zip(&mut placed).enumerate() {
            let name = chunk.as_ref().map(Chunk::name).or(place.as_ref().map(|place| place.name));
            let is_refused = name.is_some_and(|name| !may_read(index, &name.id));
            place.take_if(|_| is_refused || chunk.is_some());
            chunk.take_if(|_| is_refused);
        }
        let in_memory = in_memory.into_iter().map(|chunk| chunk.map(|chunk| chunk.bytes().clone()));
        Ok(in_memory.zip(Placed::read_all(&placed)).map(|(in_memory, stored)| in_memory.or(stored)).collect())
    }

    /// The content of `piece`, if it is small and in use.
    pub fn in_memory(&self, piece: &Piece) -> Option<Bytes> {
        self.hot_body(piece.body).filter(|bytes| bytes.len() as u64 == piece.end - piece.start)
    }

    fn hot_body(&self, body: BodyId) -> Option<Bytes> {
        self.pending.lock().hot_bodies.get(&body).cloned()
    }

    /// Whether a chunk is on disk.
    pub fn holds(&self, chunk: &ChunkId) -> bool {
        self.find(&[chunk.locator()]).is_ok_and(|found| found[0].is_some())
    }

    /// The bytes of all packs that have been deleted since the start.
    pub fn replaced(&self) -> u64 {
        self.packs.deleted()
    }

    fn find(&self, locators: &[Locator]) -> Result<Vec<Option<Placed>>> {
        let mut found: Vec<Option<Placed>> = {
            let pending = self.pending.lock();
            locators.iter().map(|locator| pending.chunks.get(locator).cloned()).collect()
        };
        if found.iter().any(Option::is_none) {
            let unknown = locators.iter().zip(&found).filter(|(_, slot)| slot.is_none()).map(|(locator, _)| locator);
            let stored = self.index.chunks(unknown)?;
            for (slot, stored) in found.iter_mut().filter(|slot| slot.is_none()).zip(stored) {
                *slot = stored.map(|stored| self.packs.place(&stored));
            }
        }
        Ok(found)
    }

    /// Up to about `limit` keys in order, from the one after `after`. None are left when it returns none.
    pub fn keys(&self, after: Option<CacheKey>, limit: usize) -> Result<Vec<CacheKey>> {
        let after = after.map_or(Bound::Unbounded, Bound::Excluded);
        let mut keys: Vec<CacheKey> =
            self.pending.lock().changed.range((after, Bound::Unbounded)).map(|(key, _)| *key).take(limit).collect();
        keys.extend(self.index.keys(after, limit)?);
        keys.sort_unstable();
        keys.dedup();
        keys.truncate(limit);
        Ok(keys)
    }

    pub fn set_limits(&self, limits: config::Store) {
        self.pending.lock().limits = limits;
        self.wake_write_back();
        self.measure_now.notify_one();
    }

    pub fn max_size(&self) -> u64 {
        self.pending.lock().limits.max_size.0
    }

    /// It never waits for the disk.
    pub fn usage(&self) -> Usage {
        let pending = self.pending.lock();
        let stuck = self.is_stuck().then_some(StoreError::Stuck);
        let obstacle = stuck.or(pending.room.is_full().then_some(StoreError::NoDisk));
        Usage {
            objects: pending.committed_objects.saturating_add_signed(pending.added_objects),
            size: self.packs.size() + pending.room.used.index,
            max_size: pending.limits.max_size.0,
            min_free: pending.room.min_free,
            failure: pending.failure.clone().or(obstacle.map(|error| error.to_string())),
        }
    }

    /// Runs disk work or hashing away from the threads that move bytes. While any such work is
    /// overdue, all fails at once, so that a disk which hangs holds up no traffic.
    pub async fn off_thread<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Arc<Self>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let store = self.clone();
        if self.is_stuck() {
            return Err(StoreError::Stuck);
        }
        let mut working = pool::spawn(move || work(&store));
        if let Ok(done) = tokio::time::timeout(STUCK_AFTER, &mut working).await {
            self.notice_failed_read();
            return done.map_err(io::Error::other)?;
        }
        if self.overdue.fetch_add(1, Ordering::Relaxed) == 0 {
            tracing::warn!("caching is off for now, and traffic goes on: {}", StoreError::Stuck);
        }
        let store = self.clone();
        tokio::spawn(async move {
            drop(working.await);
            store.overdue.fetch_sub(1, Ordering::Relaxed);
        });
        Err(StoreError::Stuck)
    }

    pub fn is_stuck(&self) -> bool {
        self.overdue.load(Ordering::Relaxed) > 0
    }
}
