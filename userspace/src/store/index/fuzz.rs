//! The value of a stored record, for [`crate::fuzz`].

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::record::{decode, encode};
use super::{ChunkRecord, Entry, Event, PackRecord, Segment, StoredChunk, Totals};

/// A value passes its checksum only under its own key. Returns it if this version would write it so.
fn read<T: Serialize + DeserializeOwned>(input: &[u8]) -> Option<T> {
    drop(decode::<T>(b"key", input));
    let record = encode(b"key", &postcard::from_bytes::<T>(input).ok()?);
    assert!(decode::<T>(b"kez", &record).is_err());
    Some(decode(b"key", &record).expect("it has just been written")).filter(|_| record[..record.len() - 4] == *input)
}

pub fn record(input: &[u8]) -> bool {
    let entry = read::<Entry>(input).inspect(|entry| {
        let segment = Segment::of(entry.place).after(Event::AskedFor);
        assert!(segment.queue().contains(&segment.place(1)));
        for object in &entry.objects {
            assert!(
                object.merged(&object.description, object.pieces.first().copied()).pieces.len() <= object.pieces.len()
            );
        }
    });
    entry.is_some()
        | read::<Vec<StoredChunk>>(input).is_some()
        | read::<ChunkRecord>(input).is_some()
        | read::<PackRecord>(input).is_some()
        | read::<Totals>(input).is_some()
}
