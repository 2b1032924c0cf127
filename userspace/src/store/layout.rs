//! The store's folder: who owns it, and which format it has.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use super::{Result, StoreError};
use crate::file::replace_file;

const FORMAT: &str = "1";

/// Makes the folder ready, and locks it for as long as the result lives. A store of another format
/// is refused before anything in it is opened for writing.
pub fn prepare(folder: &Path) -> Result<File> {
    let unusable = |cause: io::Error| StoreError::Folder(folder.into(), cause);
    if let Some(parent) = folder.parent() {
        fs::create_dir_all(parent).map_err(unusable)?;
    }
    DirBuilder::new().mode(0o700).recursive(true).create(folder).map_err(unusable)?;
    let lock = File::open(folder).map_err(unusable)?;
    lock.try_lock().map_err(|error| match error {
        TryLockError::WouldBlock => StoreError::InUse(folder.into()),
        TryLockError::Error(cause) => unusable(cause),
    })?;
    match fs::read_to_string(folder.join("format")) {
        Ok(format) if format.trim() == FORMAT => {}
        Ok(format) => {
            return Err(StoreError::Newer(folder.into(), format.trim().escape_debug().to_string()));
        }
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => {
            replace_file(&folder.join("format"), format!("{FORMAT}\n").as_bytes(), 0o644).map_err(unusable)?
        }
        Err(cause) => return Err(unusable(cause)),
    }
    Ok(lock)
}
