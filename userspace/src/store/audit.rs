//! Removes the objects that have lost chunks with a pack, so that the store lists only what it can serve.

use std::collections::BTreeSet;

use super::object::{BodyId, CacheKey};
use super::pack::{NO_PACK, Placed};
use super::{Result, Store, StoreError};

/// This many keys are checked between two commits.
const KEYS_IN_A_STEP: usize = 1024;

/// The keys that are yet to be checked.
#[derive(Clone, Copy, PartialEq)]
pub enum Audit {
    Done,
    FromStart,
    After(CacheKey),
}

impl Store {
    /// Checks the next keys, if any are due.
    pub(super) fn audit_step(&self) -> Result<()> {
        let audit = std::mem::replace(&mut self.pending.lock().audit, Audit::Done);
        let after = match audit {
            Audit::Done => return Ok(()),
            Audit::FromStart => None,
            Audit::After(key) => Some(key),
        };
        let checked = self.remove_incomplete(after);
        let mut pending = self.pending.lock();
        // A loss in the meantime has started it anew.
        if pending.audit == Audit::Done {
            pending.audit = *checked.as_ref().unwrap_or(&audit);
        }
        pending.urgent = true;
        checked.map(drop)
    }

    fn remove_incomplete(&self, after: Option<CacheKey>) -> Result<Audit> {
        let keys = self.keys(after, KEYS_IN_A_STEP)?;
        for key in &keys {
            for object in self.peek(*key)? {
                for piece in &object.pieces {
                    if self.packs_of(piece.body)?.contains(&NO_PACK) {
                        self.remove(*key, Some(object.description.version))?;
                        break;
                    }
                }
            }
        }
        Ok(keys.last().map_or(Audit::Done, |key| Audit::After(*key)))
    }

    /// The packs that have a body's chunks, with [`NO_PACK`] for those that are lost.
    pub(super) fn packs_of(&self, body: BodyId) -> Result<BTreeSet<u32>> {
        let existing = |chunk: &Placed| chunk.pack.as_ref().map(|pack| pack.id).filter(|id| self.packs.has(*id));
        let mut packs = BTreeSet::new();
        let mut offset = 0;
        loop {
            let page = match self.page(body, offset) {
                Ok(page) if page.end() > offset => page,
                Ok(_) | Err(StoreError::Damaged) => return Ok(packs),
                Err(error) => return Err(error),
            };
            let mut moved = Vec::new();
            for chunk in &page.chunks {
                match existing(chunk) {
                    Some(pack) => drop(packs.insert(pack)),
                    None => moved.push(chunk.name.id.locator()),
                }
            }
            let found = self.find(&moved)?;
            packs.extend(found.iter().map(|chunk| chunk.as_ref().and_then(existing).unwrap_or(NO_PACK)));
            offset = page.end();
        }
    }
}
