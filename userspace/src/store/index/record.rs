//! A record of the index: its value, and a checksum of that and its key.
//!
//! redb checks nothing as it reads. A changed bit could otherwise give one object the content of another.

use redb::AccessGuard;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::store::{Result, StoreError};

pub type Record = &'static [u8];

fn checksum(key: &[u8], value: &[u8]) -> [u8; 4] {
    let mut sum = crc32fast::Hasher::new();
    sum.update(key);
    sum.update(value);
    sum.finalize().to_le_bytes()
}

pub fn corrupted(what: &str) -> StoreError {
    StoreError::Index(redb::Error::Corrupted(what.into()).into())
}

pub fn encode(key: &[u8], value: &impl Serialize) -> Vec<u8> {
    let mut record = postcard::to_stdvec(value).expect("records are plain data");
    record.extend(checksum(key, &record));
    record
}

pub fn decode<T: DeserializeOwned>(key: &[u8], record: &[u8]) -> Result<T> {
    let value = record.split_last_chunk().filter(|(value, sum)| checksum(key, value) == **sum);
    value.and_then(|(value, _)| postcard::from_bytes(value).ok()).ok_or_else(|| corrupted("a record is wrong"))
}

pub fn decode_found<T: DeserializeOwned>(key: &[u8], found: Option<AccessGuard<'_, Record>>) -> Result<Option<T>> {
    found.map(|record| decode(key, record.value())).transpose()
}

pub fn page_key((body, start): (u64, u64)) -> [u8; 16] {
    (u128::from(start) << 64 | u128::from(body)).to_le_bytes()
}
