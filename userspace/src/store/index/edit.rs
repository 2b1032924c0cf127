//! One write transaction on the index. Every method leaves the tables and totals in agreement.

use std::collections::{BTreeMap, BTreeSet};

use redb::{ReadableTable, Table, WriteTransaction};

use super::record::{Record, corrupted, decode, decode_found, encode, page_key};
use super::{CHUNKS, CONTENTS, LOOSE, NOTES, OBJECTS, PACKS, PAGES, QUEUE, TOTALS};
use super::{ChunkRecord, Entry, Event, PackRecord, Segment, StoredChunk, Totals};
use crate::store::Result;
use crate::store::object::{BodyId, CacheKey, Object};
use crate::store::pack::NO_PACK;

/// What an object adds to the index besides its own record: queue, page and chunk rows.
const ROW_ALLOWANCE: u64 = 256;

pub(super) fn bodies(objects: &[Object]) -> impl Iterator<Item = BodyId> {
    objects.iter().flat_map(|object| &object.pieces).map(|piece| piece.body)
}

pub struct Edit<'t> {
    pub totals: Totals,
    pub packs: BTreeMap<u32, PackRecord>,
    /// The keys whose objects this transaction changed.
    pub changed: Vec<CacheKey>,
    packs_before: BTreeMap<u32, PackRecord>,
    totals_table: Table<'t, (), Record>,
    packs_table: Table<'t, u32, Record>,
    objects: Table<'t, [u8; 32], Record>,
    queue: Table<'t, (bool, u64), [u8; 32]>,
    pages: Table<'t, (u64, u64), Record>,
    loose: Table<'t, u64, ()>,
    chunks: Table<'t, u128, Record>,
    contents: Table<'t, (u32, u32), [u8; 16]>,
}

impl<'t> Edit<'t> {
    pub(super) fn begin(transaction: &'t WriteTransaction) -> Result<Self> {
        let totals_table = transaction.open_table(TOTALS)?;
        let packs_table = transaction.open_table(PACKS)?;
        let totals = decode_found(&[], totals_table.get(())?)?.unwrap_or_default();
        transaction.open_table(NOTES)?;
        let mut packs = BTreeMap::new();
        for row in packs_table.iter()? {
            let (id, record) = row?;
            packs.insert(id.value(), decode(&id.value().to_le_bytes(), record.value())?);
        }
        Ok(Self {
            totals,
            packs_before: packs.clone(),
            packs,
            changed: Vec::new(),
            totals_table,
            packs_table,
            objects: transaction.open_table(OBJECTS)?,
            queue: transaction.open_table(QUEUE)?,
            pages: transaction.open_table(PAGES)?,
            loose: transaction.open_table(LOOSE)?,
            chunks: transaction.open_table(CHUNKS)?,
            contents: transaction.open_table(CONTENTS)?,
        })
    }

    pub(super) fn finish(mut self) -> Result<()> {
        self.totals_table.insert((), &*encode(&[], &self.totals))?;
        for (id, record) in self.packs.iter().filter(|(id, record)| self.packs_before.get(id) != Some(record)) {
            self.packs_table.insert(id, &*encode(&id.to_le_bytes(), record))?;
        }
        for id in self.packs_before.keys().filter(|id| !self.packs.contains_key(id)) {
            self.packs_table.remove(id)?;
        }
        Ok(())
    }

    /// Adds a page to a body, which is loose until an object owns it.
    pub fn add_page(&mut self, body: BodyId, start: u64, chunks: &[StoredChunk]) -> Result<()> {
        if start == 0 {
            self.loose.insert(body.0, ())?;
        }
        self.pages.insert((body.0, start), &*encode(&page_key((body.0, start)), &chunks))?;
        Ok(())
    }

    /// Counts one more use of a chunk. `place` says where it is, given where the index has it.
    pub fn use_chunk(
        &mut self,
        locator: &[u8; 16],
        place: impl FnOnce(Option<StoredChunk>) -> Result<StoredChunk>,
    ) -> Result<StoredChunk> {
        let known = self.chunk(locator)?;
        let chunk = place(known.as_ref().map(|known| known.chunk))?;
        let uses = known.as_ref().map_or(0, |known| known.uses) + 1;
        self.set_chunk(locator, known.map(|known| known.chunk), Some(ChunkRecord { chunk, uses }))?;
        Ok(chunk)
    }

    fn chunk(&self, locator: &[u8; 16]) -> Result<Option<ChunkRecord>> {
        decode_found(locator, self.chunks.get(u128::from_le_bytes(*locator))?)
    }

    fn set_chunk(&mut self, locator: &[u8; 16], old: Option<StoredChunk>, new: Option<ChunkRecord>) -> Result<()> {
        let new_place = new.as_ref().map(|new| new.chunk);
        if old != new_place {
            if let Some(old) = old {
                self.contents.remove((old.pack, old.offset))?;
                self.packs.entry(old.pack).and_modify(|pack| pack.live = pack.live.saturating_sub(old.name.size()));
            }
            if let Some(new) = new_place.filter(|new| new.pack != NO_PACK) {
                self.contents.insert((new.pack, new.offset), locator)?;
                self.packs.entry(new.pack).or_default().live += new.name.size();
            }
        }
        match new {
            Some(record) => self.chunks.insert(u128::from_le_bytes(*locator), &*encode(locator, &record))?,
            None => self.chunks.remove(u128::from_le_bytes(*locator))?,
        };
        Ok(())
    }

    /// Replaces the objects under `key`, and moves it to the back of the queue that `event` gives it.
    pub fn update(&mut self, key: CacheKey, event: Event, change: impl FnOnce(&[Object]) -> Vec<Object>) -> Result<()> {
        let old = self.objects.remove(key.0)?.map(|row| (decode::<Entry>(&key.0, row.value()), row.value().len()));
        let mut entry = Entry { place: Segment::Probation.place(0), objects: Vec::new() };
        if let Some((old, record_len)) = old {
            entry = old?;
            self.queue.remove(entry.place)?;
            self.count(&entry, record_len, u64::saturating_sub);
        }
        let objects = change(&entry.objects);
        if objects != entry.objects {
            self.changed.push(key);
            let old: BTreeSet<BodyId> = bodies(&entry.objects).collect();
            let new: BTreeSet<BodyId> = bodies(&objects).collect();
            for body in old.difference(&new) {
                self.loose.insert(body.0, ())?;
            }
            for body in new.difference(&old) {
                self.loose.remove(body.0)?;
            }
        }
        // A pin is on the key, and so waits for its next version.
        let segment = Segment::of(entry.place).after(event);
        if !objects.is_empty() || matches!(segment, Segment::Pinned(_)) {
            self.totals.next_turn += 1;
            let entry = Entry { place: segment.place(self.totals.next_turn), objects };
            let record = encode(&key.0, &entry);
            self.objects.insert(key.0, &*record)?;
            self.queue.insert(entry.place, key.0)?;
            self.count(&entry, record.len(), u64::saturating_add);
        }
        Ok(())
    }

    fn count(&mut self, entry: &Entry, record_len: usize, step: fn(u64, u64) -> u64) {
        let totals = &mut self.totals;
        let objects = entry.objects.len() as u64;
        totals.objects = step(totals.objects, objects);
        totals.record_bytes = step(totals.record_bytes, record_len as u64 + objects * ROW_ALLOWANCE);
        let bytes = match Segment::of(entry.place) {
            Segment::Protected => &mut totals.protected_bytes,
            Segment::Pinned(_) => &mut totals.pinned_bytes,
            Segment::Speculative | Segment::Probation => return,
        };
        *bytes = step(*bytes, entry.objects.iter().map(Object::stored_bytes).sum());
    }

    /// The key that has waited longest in the queue of a segment, among those whose bodies all pass `idle`.
    pub fn oldest(&self, segment: Segment, idle: impl Fn(BodyId) -> bool) -> Result<Option<CacheKey>> {
        for row in self.queue.range(segment.queue())? {
            let key = row?.1.value();
            let entry: Option<Entry> = decode_found(&key, self.objects.get(key)?)?;
            if entry.is_some_and(|entry| bodies(&entry.objects).all(&idle)) {
                return Ok(Some(CacheKey(key)));
            }
        }
        Ok(None)
    }

    pub fn loose_bodies(&self) -> Result<Vec<BodyId>> {
        self.loose.iter()?.map(|row| Ok(BodyId(row?.0.value()))).collect()
    }

    /// Deletes a loose body, and the chunks that only it used.
    pub fn delete_body(&mut self, body: BodyId) -> Result<()> {
        self.loose.remove(body.0)?;
        loop {
            let first =
                self.pages.range((body.0, 0)..=(body.0, u64::MAX))?.next().transpose()?.map(|row| row.0.value());
            let Some(key) = first else { return Ok(()) };
            let page: Option<Vec<StoredChunk>> = decode_found(&page_key(key), self.pages.remove(key)?)?;
            for line in page.ok_or_else(|| corrupted("a page is out of order"))? {
                let locator = line.name.id.locator();
                let known = self.chunk(locator.as_bytes())?;
                if let Some(ChunkRecord { chunk, uses }) = known {
                    let rest = (uses > 1).then(|| ChunkRecord { chunk, uses: uses - 1 });
                    self.set_chunk(locator.as_bytes(), Some(chunk), rest)?;
                }
            }
        }
    }

    /// Forgets a pack. `rehome` gives each of its live chunks a new place.
    pub fn empty_pack(&mut self, id: u32, mut rehome: impl FnMut(StoredChunk) -> Result<StoredChunk>) -> Result<()> {
        let rows = self.contents.range((id, 0)..=(id, u32::MAX))?;
        for locator in rows.map(|row| Ok(row?.1.value())).collect::<Result<Vec<[u8; 16]>>>()? {
            let known = self.chunk(&locator)?;
            if let Some(ChunkRecord { chunk, uses }) = known {
                self.set_chunk(&locator, Some(chunk), Some(ChunkRecord { chunk: rehome(chunk)?, uses }))?;
            }
        }
        self.packs.remove(&id);
        Ok(())
    }
}
