//! Chunks that are read like any other, and are on no disk: those that must not be, and those that are not yet.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lru::LruCache;

use super::Store;
use crate::chunk::{Chunk, Locator};

const MAX_HELD: usize = 64 << 20;
/// How long a chunk is held after it was last put here.
pub const MEMORY_LASTS: Duration = Duration::from_secs(3600);

pub struct Memory {
    held: LruCache<Locator, (Chunk, Instant)>,
    held_bytes: usize,
    /// Each with the number of its guards.
    passing: HashMap<Locator, (Chunk, usize)>,
}

impl Default for Memory {
    fn default() -> Self {
        Self { held: LruCache::unbounded(), held_bytes: 0, passing: HashMap::new() }
    }
}

impl Memory {
    pub fn get(&self, locator: &Locator) -> Option<Chunk> {
        let passing = self.passing.get(locator).map(|(chunk, _)| chunk);
        passing.or_else(|| self.held.peek(locator).map(|(chunk, _)| chunk)).cloned()
    }

    fn hold(&mut self, chunk: &Chunk, now: Instant) {
        let size = |(chunk, _): (Chunk, Instant)| chunk.bytes().len();
        self.held_bytes += chunk.bytes().len();
        self.held_bytes -= self.held.put(chunk.name().id.locator(), (chunk.detached(), now)).map_or(0, size);
        self.trim(now);
    }

    fn trim(&mut self, now: Instant) {
        while self.held.peek_lru().is_some_and(|(_, (_, at))| self.held_bytes > MAX_HELD || now - *at > MEMORY_LASTS) {
            self.held_bytes -= self.held.pop_lru().map_or(0, |(_, (chunk, _))| chunk.bytes().len());
        }
    }
}

/// Keeps a chunk readable while it is on its way to the disk.
pub struct Passing(Arc<Store>, Locator);

impl Drop for Passing {
    fn drop(&mut self) {
        if let Entry::Occupied(mut entry) = self.0.memory.lock().passing.entry(self.1) {
            entry.get_mut().1 -= 1;
            if entry.get().1 == 0 {
                entry.remove();
            }
        }
    }
}

impl Store {
    /// Keeps a chunk for a while, in memory alone.
    pub fn hold(&self, chunk: &Chunk) {
        self.memory.lock().hold(chunk, Instant::now());
    }

    pub fn release_expired(&self) {
        self.memory.lock().trim(Instant::now());
    }

    pub fn pass(self: &Arc<Self>, chunk: &Chunk) -> Passing {
        let locator = chunk.name().id.locator();
        self.memory.lock().passing.entry(locator).or_insert_with(|| (chunk.clone(), 0)).1 += 1;
        Passing(self.clone(), locator)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::chunk::tests::{cut, noise};

    #[test]
    fn the_oldest_chunks_go_when_memory_is_full_and_all_do_in_time() {
        let mut memory = Memory::default();
        let chunks = cut(&noise(1, MAX_HELD + 100_000));
        let now = Instant::now();
        for chunk in chunks.iter().chain(chunks.last()) {
            memory.hold(chunk, now);
        }
        let has = |memory: &Memory, index: usize| memory.get(&chunks[index].name().id.locator()).is_some();
        assert!(!has(&memory, 0) && has(&memory, 20) && memory.held_bytes <= MAX_HELD);
        memory.trim(now + MEMORY_LASTS * 2);
        assert_eq!((has(&memory, chunks.len() - 1), memory.held_bytes), (false, 0));
    }
}
