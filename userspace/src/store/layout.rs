//! The store's folder: who owns it, and which format it has.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;
use std::time::{Duration, Instant};

use super::{Result, StoreError};
use crate::file::replace_file;

const FORMAT: &str = "1";
/// A daemon that has said that it has ended keeps the lock until its process is gone.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(3);

/// Makes the folder ready, and locks it for as long as the result lives. A store of another format
/// is refused before anything in it is opened for writing.
pub fn prepare(folder: &Path) -> Result<File> {
    let unusable = |cause: io::Error| StoreError::Folder(folder.into(), cause);
    if let Some(parent) = folder.parent() {
        fs::create_dir_all(parent).map_err(unusable)?;
    }
    DirBuilder::new().mode(0o700).recursive(true).create(folder).map_err(unusable)?;
    let lock = File::open(folder).map_err(unusable)?;
    let deadline = Instant::now() + RELEASE_TIMEOUT;
    while let Err(error) = lock.try_lock() {
        match error {
            TryLockError::WouldBlock if Instant::now() < deadline => std::thread::sleep(Duration::from_millis(5)),
            TryLockError::WouldBlock => return Err(StoreError::InUse(folder.into())),
            TryLockError::Error(cause) => return Err(unusable(cause)),
        }
    }
    if !has_store(folder)? {
        replace_file(&folder.join("format"), format!("{FORMAT}\n").as_bytes(), 0o644).map_err(unusable)?;
    }
    Ok(lock)
}

/// Fails for one of another format. It changes nothing.
pub fn has_store(folder: &Path) -> Result<bool> {
    match fs::read_to_string(folder.join("format")) {
        Ok(format) if format.trim() == FORMAT => Ok(true),
        Ok(format) => Err(StoreError::Newer(folder.into(), format.trim().escape_debug().to_string())),
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(false),
        Err(cause) => Err(StoreError::Folder(folder.into(), cause)),
    }
}
