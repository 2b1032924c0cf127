//! Keeps `store.min_free` free, on a thread that never waits for a commit.
//!
//! Its last resort is to delete whole packs, which writes nothing and so works on a disk without a free byte.

use std::collections::HashMap;
use std::fs;
use std::io;
use std::path::Path;
use std::time::Instant;

use nix::sys::statvfs::statvfs;

use super::index::Segment;
use super::open::Need;
use super::room::{Disk, Footprint, Remedy, Room, Shortage};
use super::{Result, Store, StoreError};
use crate::config;

/// Packs are ranked by this many of the pinned keys and of the protected ones, so that ranking is quick.
const MAX_RANKED_KEYS: usize = 16_384;

/// The most valuable content of a pack. Packs are discarded in this order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Rank {
    Other,
    Protected,
    Pinned,
    /// A body that is being read or written.
    Open,
    /// A body whose reader would fail without it. Its packs are never discarded.
    Irreplaceable,
}

pub fn measure_disk(folder: &Path) -> io::Result<Disk> {
    let disk = statvfs(folder)?;
    // A file system that states no size, as ramfs and some of FUSE, has no limit that we could keep.
    if disk.blocks() == 0 {
        return Ok(Disk { free: u64::MAX / 2, size: u64::MAX / 2 });
    }
    Ok(Disk { free: disk.blocks_available() * disk.fragment_size(), size: disk.blocks() * disk.fragment_size() })
}

/// Deletes the oldest packs of a store whose disk is too full to open the index. Returns whether there were any.
pub fn discard_unopened(packs: &Path, limits: &config::Store) -> io::Result<bool> {
    let disk = measure_disk(packs)?;
    let mut files: Vec<_> = fs::read_dir(packs)?.collect::<io::Result<_>>()?;
    files.retain(|file| super::pack::pack_id(&file.path()).is_some());
    files.sort_by_key(fs::DirEntry::file_name);
    let sizes: Vec<u64> = files.iter().map(|file| Ok(file.metadata()?.len())).collect::<io::Result<_>>()?;
    let room = Room::new(limits, Footprint { packs: sizes.iter().sum(), index: 0 }, disk);
    let mut freed = 0;
    for (file, size) in files.iter().zip(sizes) {
        if !room.is_critical() || freed >= room.excess() {
            break;
        }
        fs::remove_file(file.path())?;
        freed += size;
    }
    Ok(freed > 0)
}

impl Store {
    /// Measures the disk, and has all that follows go by the result.
    pub(super) fn measure_room(&self) -> Result<Room> {
        let index = self.index.size();
        let packs_before = self.packs.written();
        let disk = measure_disk(self.packs.folder())?;
        // Bytes that are written or deleted meanwhile must not count both as ours and as free.
        let used = Footprint { packs: packs_before.min(self.packs.written()), index };
        let mut pending = self.pending.lock();
        let room = Room::new(&pending.limits, used, disk);
        let before = std::mem::replace(&mut pending.room, room);
        if room.measure_again_in() < before.measure_again_in() / 2 {
            self.measure_now.notify_one();
        }
        Ok(room)
    }

    pub(super) fn keep_reserve(&self) {
        let mut shortage = Shortage::default();
        let mut was_full = false;
        loop {
            // The write-back thread meets the same error, and reports it.
            let room = self.measure_room().unwrap_or_else(|_| self.pending.lock().room);
            match shortage.remedy(&room, Instant::now()) {
                Remedy::None => {}
                Remedy::Evict => self.wake_write_back(),
                Remedy::Discard => self.discard_packs(&room),
            }
            match (was_full, room.is_full()) {
                (false, true) => tracing::warn!("caching is off for now, and traffic goes on: {}", StoreError::NoDisk),
                (true, false) => tracing::info!("the disk has room again"),
                _ => {}
            }
            was_full = room.is_full();
            let mut pending = self.pending.lock();
            if !pending.closing {
                self.measure_now.wait_for(&mut pending, room.measure_again_in());
            }
            if pending.closing {
                return;
            }
        }
    }

    /// Deletes packs until the rest are below the ceiling.
    fn discard_packs(&self, room: &Room) {
        let ranks = self.rank_packs();
        let rank = |id: u32| ranks.get(&id).copied().unwrap_or(Rank::Other);
        let mut packs = self.packs.all().0;
        packs.retain(|pack| rank(pack.id) < Rank::Irreplaceable);
        packs.sort_by_key(|pack| rank(pack.id));
        let mut freed = 0;
        for pack in packs {
            if self.packs.size() <= room.ceiling {
                break;
            }
            match self.packs.discard(pack.id) {
                Ok(()) => freed += pack.len(),
                Err(error) => tracing::warn!("cannot delete a pack: {error}"),
            }
        }
        if freed > 0 {
            tracing::info!("gave back {freed} bytes, since the disk had less than store.min_free free");
            let mut pending = self.pending.lock();
            pending.note_loss();
            // A commit that has failed for lack of space can succeed now.
            pending.due = Some(Instant::now());
            self.work.notify_one();
        }
    }

    /// What a failing index cannot tell is left out.
    fn rank_packs(&self) -> HashMap<u32, Rank> {
        let in_queue = |segment| self.index.newest_bodies(segment, MAX_RANKED_KEYS).unwrap_or_default();
        let open = |need| self.pending.lock().open.ids(need);
        let ascending = [
            (Rank::Protected, in_queue(Segment::Protected)),
            (Rank::Pinned, in_queue(Segment::Pinned(u64::MAX))),
            (Rank::Open, open(Need::Replaceable)),
            (Rank::Irreplaceable, open(Need::Irreplaceable)),
        ];
        let mut ranks = HashMap::new();
        for (rank, bodies) in ascending {
            let packs = bodies.into_iter().flat_map(|body| self.packs_of(body).unwrap_or_default());
            ranks.extend(packs.map(|pack| (pack, rank)));
        }
        ranks
    }
}
