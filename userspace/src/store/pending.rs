//! What the store holds in memory: writes that await their commit, open bodies, and hot objects.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use lru::LruCache;

use super::audit::Audit;
use super::body::Page;
use super::index::{Event, Totals};
use super::object::{BodyId, CacheKey, Description, Object, Piece, Variants, Version};
use super::open::OpenBodies;
use super::pack::Placed;
use super::room::Room;
use super::{Result, StoreError};
use crate::chunk::Locator;
use crate::config;

const COMMIT_AFTER: Duration = Duration::from_secs(1);
/// Touches alone are not worth a commit each second.
const COMMIT_TOUCHES_AFTER: Duration = Duration::from_secs(30);
/// With more uncommitted chunks, changes or touches than this, the disk is not keeping up.
pub const MAX_PENDING: usize = 1 << 17;
const MAX_VARIANTS: usize = 8;
const HOT_KEYS: NonZeroUsize = NonZeroUsize::new(8192).expect("not zero");
const HOT_BYTES: usize = 16 << 20;

pub enum Change {
    /// Without a piece, it only renews the description of a version that is stored.
    Put(Arc<Description>, Option<Piece>),
    Remove(Option<Version>),
}

impl Change {
    pub fn applied_to(&self, objects: &[Object]) -> Vec<Object> {
        let kept = objects.iter().cloned();
        match self {
            Self::Put(description, piece) => {
                let new = match (objects.iter().find(|old| old.description.version == description.version), piece) {
                    (Some(old), _) => old.merged(description, *piece),
                    (None, Some(piece)) => Object { description: description.clone(), pieces: vec![*piece] },
                    (None, None) => return kept.collect(),
                };
                let others = kept.filter(|old| !description.displaces(&old.description));
                [new].into_iter().chain(others).take(MAX_VARIANTS).collect()
            }
            Self::Remove(None) => Vec::new(),
            Self::Remove(Some(version)) => kept.filter(|old| old.description.version != *version).collect(),
        }
    }
}

/// The writes of one commit.
#[derive(Default)]
pub struct Batch {
    pub pages: Vec<(BodyId, Arc<Page>)>,
    pub changes: Vec<(CacheKey, Change)>,
    pub touched: HashSet<CacheKey>,
    pub events: Vec<(CacheKey, Event)>,
    /// The bytes that those pin.
    pub pinned: u64,
    /// The bodies that these pages and changes name, which must last until their commit.
    pub bodies: HashSet<BodyId>,
}

pub struct Pending {
    pub batch: Batch,
    /// When the batch should be committed.
    pub due: Option<Instant>,
    /// Someone waits for room.
    pub urgent: bool,
    pub closing: bool,
    /// Counts the batches taken for a commit, the commits, and the write-back thread's rounds.
    pub batches: u64,
    pub commits: u64,
    pub rounds: u64,
    pub failure: Option<String>,
    pub limits: config::Store,
    /// As last measured.
    pub room: Room,
    pub audit: Audit,
    /// Bodies up to this one were begun before the last loss of chunks, and may lack some.
    pub last_suspect_body: BodyId,

    pub chunks: HashMap<Locator, Placed>,
    pub pages: BTreeMap<(BodyId, u64), Arc<Page>>,
    /// The keys that the index has wrong, each with the batch that will mend it.
    pub changed: BTreeMap<CacheKey, (Variants, u64)>,
    pub committed_objects: u64,
    pub added_objects: i64,
    pub pinned: u64,

    pub next_body: u64,
    pub open: OpenBodies,
    /// Bodies that the write-back thread is deleting, which must not be opened.
    pub dying: HashSet<BodyId>,

    pub hot_objects: LruCache<CacheKey, Variants>,
    pub hot_bodies: LruCache<BodyId, Bytes>,
    hot_bytes: usize,
}

impl Pending {
    pub fn new(totals: &Totals, limits: config::Store, audit: Audit) -> Self {
        Self {
            batch: Batch::default(),
            due: None,
            urgent: true,
            closing: false,
            batches: 0,
            commits: 0,
            rounds: 0,
            failure: None,
            limits,
            room: Room::default(),
            audit,
            last_suspect_body: BodyId(0),
            chunks: HashMap::new(),
            pages: BTreeMap::new(),
            changed: BTreeMap::new(),
            committed_objects: totals.objects,
            added_objects: 0,
            pinned: totals.pinned_bytes,
            next_body: totals.next_body,
            open: OpenBodies::default(),
            dying: HashSet::new(),
            hot_objects: LruCache::new(HOT_KEYS),
            hot_bodies: LruCache::unbounded(),
            hot_bytes: 0,
        }
    }

    /// The objects under `key`, when memory knows them.
    pub fn objects(&mut self, key: &CacheKey) -> Option<Variants> {
        self.changed.get(key).map(|(objects, _)| objects).or_else(|| self.hot_objects.get(key)).cloned()
    }

    /// Queues a change to a key that has `stored` under it.
    pub fn change(&mut self, key: CacheKey, stored: &Variants, change: Change) -> Result<()> {
        let before = self.objects(&key).unwrap_or_else(|| stored.clone());
        match &change {
            Change::Put(..) if self.batch.changes.len() >= MAX_PENDING => {
                return Err(StoreError::Full);
            }
            Change::Put(_, Some(piece)) => {
                self.batch.bodies.insert(piece.body);
                if piece.body <= self.last_suspect_body {
                    self.audit = Audit::FromStart;
                }
            }
            Change::Put(_, None) => {}
            Change::Remove(_) if before.is_empty() => return Ok(()),
            Change::Remove(_) => {}
        }
        let after = change.applied_to(&before);
        self.added_objects += after.len() as i64 - before.len() as i64;
        self.changed.insert(key, (after.into(), self.batches));
        self.batch.changes.push((key, change));
        self.commit_within(COMMIT_AFTER);
        Ok(())
    }

    /// Has every object checked for chunks that are gone, also those that are still being written.
    pub fn note_loss(&mut self) {
        self.audit = Audit::FromStart;
        self.last_suspect_body = BodyId(self.next_body);
        self.urgent = true;
    }

    pub fn seal(&mut self, body: BodyId, page: Arc<Page>) {
        self.batch.bodies.insert(body);
        self.batch.pages.push((body, page));
        self.commit_within(COMMIT_AFTER);
    }

    /// Returns whether the write-back thread must be told.
    pub fn touch(&mut self, key: CacheKey) -> bool {
        let is_new = self.batch.touched.len() < MAX_PENDING && self.batch.touched.insert(key);
        is_new && self.commit_within(COMMIT_TOUCHES_AFTER)
    }

    /// Returns whether that is sooner than planned.
    pub fn commit_within(&mut self, time: Duration) -> bool {
        let due = Instant::now() + time;
        let sooner = self.due.is_none_or(|planned| due < planned);
        if sooner {
            self.due = Some(due);
        }
        sooner
    }

    pub fn keep_hot(&mut self, body: BodyId, bytes: Bytes) {
        let cost = |bytes: &Bytes| bytes.len() + 128;
        self.hot_bytes += cost(&bytes);
        self.hot_bytes -= self.hot_bodies.put(body, bytes).as_ref().map_or(0, cost);
        while self.hot_bytes > HOT_BYTES {
            self.hot_bytes -= self.hot_bodies.pop_lru().map_or(self.hot_bytes, |(_, bytes)| cost(&bytes));
        }
    }
}
