//! Counts the bodies that are open, and so cannot be evicted.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use super::object::BodyId;

/// Whether the readers of a body could get the rest of it elsewhere.
#[derive(Clone, Copy, PartialEq)]
pub enum Need {
    Replaceable,
    Irreplaceable,
}

struct Open {
    handles: usize,
    length: u64,
    need: Need,
}

#[derive(Default)]
pub struct OpenBodies {
    by_id: HashMap<BodyId, Open>,
    bytes: u64,
}

impl OpenBodies {
    /// Counts a handle. `length` is what the body has, or is announced to have when it is whole.
    pub fn add(&mut self, id: BodyId, length: u64) {
        let open = self.by_id.entry(id).or_insert_with(|| {
            self.bytes += length;
            Open { handles: 0, length, need: Need::Replaceable }
        });
        open.handles += 1;
    }

    pub fn remove(&mut self, id: BodyId) {
        if let Entry::Occupied(mut open) = self.by_id.entry(id) {
            open.get_mut().handles -= 1;
            if open.get().handles == 0 {
                self.bytes -= open.remove().length;
            }
        }
    }

    pub fn contains(&self, id: BodyId) -> bool {
        self.by_id.contains_key(&id)
    }

    pub fn mark_irreplaceable(&mut self, id: BodyId) {
        self.by_id.entry(id).and_modify(|open| open.need = Need::Irreplaceable);
    }

    pub fn ids(&self, need: Need) -> Vec<BodyId> {
        self.by_id.iter().filter(|(_, open)| open.need == need).map(|(id, _)| *id).collect()
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }
}
