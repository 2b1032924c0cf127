//! Notes: small records of what has been learned, which outlast the eviction of objects.

use redb::{ReadableTable, TableDefinition};

use super::record::{decode_found, encode};
use super::{Index, NOTES};
use crate::store::{CacheKey, Result, StoreError};

/// For each note, the turn at which it was last written, and its size.
const AGES: TableDefinition<[u8; 32], (u64, u64)> = TableDefinition::new("note ages");
const MAX_NOTES: usize = 4096;

impl Index {
    pub fn note(&self, key: CacheKey) -> Result<Option<Vec<u8>>> {
        self.read(NOTES, |notes| decode_found(&key.0, notes.get(key.0)?))
    }

    /// The oldest notes give way, so that all take no more than `most_bytes`.
    pub fn put_note(&self, key: CacheKey, note: &[u8], most_bytes: u64) -> Result<()> {
        let left = most_bytes.checked_sub(note.len() as u64).ok_or(StoreError::Full)?;
        self.guarded(|| self.replace_note(key, note, left))
    }

    fn replace_note(&self, key: CacheKey, note: &[u8], mut left: u64) -> Result<()> {
        let transaction = self.begin_write()?;
        {
            let mut notes = transaction.open_table(NOTES)?;
            let mut ages = transaction.open_table(AGES)?;
            ages.remove(key.0)?;
            let others = ages.iter()?.map(|row| row.map(|(key, age)| (age.value(), key.value())));
            let mut others = others.collect::<std::result::Result<Vec<((u64, u64), [u8; 32])>, _>>()?;
            others.sort_unstable_by(|one, other| other.cmp(one));
            for (index, ((_, size), other)) in others.iter().enumerate() {
                left = left.saturating_sub(*size);
                if left == 0 || index + 1 >= MAX_NOTES {
                    notes.remove(other)?;
                    ages.remove(other)?;
                }
            }
            ages.insert(key.0, (others.first().map_or(0, |((turn, _), _)| turn + 1), note.len() as u64))?;
            notes.insert(key.0, &*encode(&key.0, &note))?;
        }
        Ok(transaction.commit()?)
    }
}
