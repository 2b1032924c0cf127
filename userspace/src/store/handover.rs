//! Gives the store up to another process, while the bodies that are open here stay readable.
//!
//! The next owner only appends to a pack or deletes it whole, so a pack that is open here keeps its bytes. Only the
//! index is lost, and the chunk lists of open bodies are first copied from that to memory.

use std::collections::HashSet;
use std::sync::Arc;

use super::body::Page;
use super::object::BodyId;
use super::open::Need;
use super::pending::Batch;
use super::reserve::measure_disk;
use super::room::{Footprint, Room};
use super::{Result, Store, WriteBack};
use crate::chunk::Locator;

#[derive(Clone, Copy, PartialEq)]
pub enum Ownership {
    Ours,
    HandedOver,
}

impl Store {
    /// Commits what is pending, and unlocks the folder. From then on, nothing is found and nothing is written.
    pub fn hand_over(&self, write_back: WriteBack) -> Result<()> {
        // This waits for the appends that are under way, so the last commit covers every byte in the packs.
        *self.ownership.write() = Ownership::HandedOver;
        drop(write_back);
        let uncommitted: HashSet<u32> = {
            let mut pending = self.pending.lock();
            pending.hot_objects.clear();
            let chunks = pending.chunks.values().filter(|_| pending.failure.is_some());
            chunks.map(|chunk| chunk.stored().pack).collect()
        };
        // After a failed commit, the next owner would cut these short and write other bytes where ours are being read.
        uncommitted.into_iter().try_for_each(|pack| self.packs.delete(pack))?;
        self.packs.close();
        self.close_unused_packs();
        Ok(self.lock.unlock()?)
    }

    /// For after the handover. A pack that the next owner deletes keeps its space for as long as it is open here.
    /// So on a disk that is short, a body that can be had elsewhere is given up too.
    pub fn close_unused_packs(&self) {
        let disk = measure_disk(self.packs.folder());
        let pending = &mut *self.pending.lock();
        pending.chunks.clear();
        pending.batch = Batch::default();
        pending.pages.retain(|(body, _), _| pending.open.contains(*body));
        if disk.is_ok_and(|disk| Room::new(&pending.limits, Footprint::default(), disk).is_short()) {
            let irreplaceable = pending.open.ids(Need::Irreplaceable);
            pending.pages.retain(|(body, _), _| irreplaceable.contains(body));
        }
    }

    /// Comes between the last commit and the closing of the index.
    pub(super) fn keep_open_bodies_readable(&self) {
        if *self.ownership.read() == Ownership::Ours {
            return;
        }
        let open = [Need::Replaceable, Need::Irreplaceable].map(|need| self.pending.lock().open.ids(need));
        for body in open.into_iter().flatten() {
            if let Err(error) = self.load_pages(body) {
                tracing::warn!("a download from the store has to go on from another source: {error}");
            }
        }
    }

    fn load_pages(&self, body: BodyId) -> Result<()> {
        let mut offset = 0;
        while let Some((start, stored)) = self.index.page(body, offset)?.filter(|(start, _)| *start == offset) {
            let locators: Vec<Locator> = stored.iter().map(|chunk| chunk.name.id.locator()).collect();
            // Compaction may have moved a chunk since its page was written.
            let places = stored.iter().zip(self.find(&locators)?).map(|(chunk, found)| {
                found.filter(|found| found.name == chunk.name).unwrap_or_else(|| self.packs.place(chunk))
            });
            let page = Page { start, chunks: places.collect(), written: Vec::new() };
            self.pending.lock().pages.insert((body, start), Arc::new(page));
            offset += stored.iter().map(|chunk| chunk.name.size()).sum::<u64>().max(1);
        }
        Ok(())
    }
}
