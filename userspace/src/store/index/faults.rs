//! Tells damage, which costs the whole store, from the failures that leave the index as good as it was.

use std::fs::File;
use std::io::ErrorKind::{InvalidData, UnexpectedEof};
use std::io::Read;
use std::path::Path;

use redb::{DatabaseError, Error, StorageError};

use crate::store::StoreError;

/// The version of redb's file format that we write, and where its header has the two copies of that.
const FILE_FORMAT: u8 = 3;
const FILE_FORMAT_AT: [usize; 2] = [64, 192];

/// Whether the file's content is wrong. A lock, a permission, a limit or an error of the disk says nothing of that.
pub fn is_damage(error: &StoreError) -> bool {
    let StoreError::Index(error) = error else { return false };
    match &**error {
        Error::Io(cause) => matches!(cause.kind(), InvalidData | UnexpectedEof),
        Error::Corrupted(_) => true,
        // No Nearwire has written an older file format, or other tables.
        Error::UpgradeRequired(_)
        | Error::TableDoesNotExist(_)
        | Error::TableIsMultimap(_)
        | Error::TableTypeMismatch(_)
        | Error::TypeDefinitionChanged(_) => true,
        _ => false,
    }
}

/// Whether a read or a write has failed, which is no fault of the content.
pub fn is_disk_failure(error: &StoreError) -> bool {
    !is_damage(error)
        && matches!(error, StoreError::Index(error) if matches!(**error, Error::Io(_) | Error::PreviousIo))
}

/// Why redb would not open the index at `path`.
pub fn refusal(path: &Path, error: DatabaseError) -> StoreError {
    match error {
        DatabaseError::DatabaseAlreadyOpen | DatabaseError::LockProtocolMismatch => StoreError::Locked(path.into()),
        DatabaseError::Storage(StorageError::Corrupted(_)) => match newer_format(path) {
            Some(version) => StoreError::Newer(path.into(), format!("redb {version}")),
            None => error.into(),
        },
        _ => error.into(),
    }
}

/// redb reports a later file format as corruption. Damage would not change both copies of the version alike.
fn newer_format(path: &Path) -> Option<u8> {
    let mut header = [0; 256];
    File::open(path).ok()?.read_exact(&mut header).ok()?;
    let [first, second] = FILE_FORMAT_AT.map(|at| header[at]);
    // A header that has been overwritten with one byte has it in the padding after the version too.
    let is_padded = header[FILE_FORMAT_AT[0] + 4] == 0;
    (header.starts_with(b"redb") && is_padded && first == second && first > FILE_FORMAT).then_some(first)
}
