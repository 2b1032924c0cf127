//! The fleet key: 32 random bytes in a file that only its owner can read.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use crate::config::read_text;

/// Names the format, and lets secret scanners know a key when they see one.
const PREFIX: &str = "nearwire-fleet-key-1:";

#[derive(Debug, thiserror::Error)]
pub enum KeyError {
    #[error("cannot read the fleet key {0}: {1}; copy it from another host, or make one with `nearwire keygen {0}`")]
    Unreadable(PathBuf, io::Error),
    #[error("other users have access to the fleet key {0}; run `chmod 600 {0}`")]
    Exposed(PathBuf),
    #[error("{0} is not a fleet key, or only part of one; copy it again, or make one with `nearwire keygen`")]
    Malformed(PathBuf),
    #[error("{0} exists, and a key is never overwritten; remove it first, or choose another name")]
    Exists(PathBuf),
    #[error("a coordinator needs the fleet's key; copy it to this host, and name its file in fleet.key_file")]
    Unnamed,
    #[error("cannot write {0}: {1}")]
    Unwritable(PathBuf, io::Error),
}

pub struct FleetKey([u8; 32]);

impl FleetKey {
    /// Writes a new key to a new file.
    pub fn generate(path: &Path) -> Result<(), KeyError> {
        let write = || {
            let mut key = [0; 32];
            getrandom::fill(&mut key)?;
            fs::create_dir_all(path.parent().unwrap_or(path))?;
            let mut file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
            let written = writeln!(file, "{PREFIX}{}", hex::encode(key)).and_then(|()| file.sync_all());
            written.inspect_err(|_| drop(fs::remove_file(path)))
        };
        write().map_err(|cause: io::Error| match cause.kind() {
            io::ErrorKind::AlreadyExists if path.exists() => KeyError::Exists(path.into()),
            _ => KeyError::Unwritable(path.into(), cause),
        })
    }

    pub fn load(path: &Path) -> Result<Self, KeyError> {
        let unreadable = |cause: io::Error| KeyError::Unreadable(path.into(), cause);
        let mut key = [0; 32];
        let text = read_text(path).map_err(unreadable)?;
        let parsed = text.trim().strip_prefix(PREFIX).and_then(|digits| hex::decode_to_slice(digits, &mut key).ok());
        parsed.ok_or_else(|| KeyError::Malformed(path.into()))?;
        if fs::metadata(path).map_err(unreadable)?.permissions().mode() & 0o077 != 0 {
            return Err(KeyError::Exposed(path.into()));
        }
        Ok(Self(key))
    }

    /// A secret for one purpose, which tells nothing about the key.
    pub(super) fn derive(&self, purpose: &str) -> [u8; 32] {
        blake3::derive_key(purpose, &self.0)
    }
}
