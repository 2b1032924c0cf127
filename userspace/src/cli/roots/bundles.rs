//! The folder of files that `run` writes for its commands, and the removal of those that are no longer needed.
//!
//! A process that a command leaves behind may read its file at any time. So a file goes only when it is old, the
//! daemon has no record of its commands any more, and no process names it in its environment.

use std::cmp::Reverse;
use std::collections::HashSet;
use std::fs::{self, DirEntry, File, Permissions};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};
use std::{env, io};

use crate::file::replace_file;

/// A file is old when no command has been given it for this long, or when this many others were given later.
const MAX_AGE: Duration = Duration::from_secs(7 * 86_400);
const MAX_FILES: usize = 32;
/// The command may become another user, who can then open a file by its name and cannot list the others.
const FOLDER_MODE: u32 = 0o711;
const NAME_LEN: usize = 32;
/// It is shared while files are given out, and exclusive while they are removed.
const LOCK: &str = ".lock";
/// Begins the name of a lease: a file with the path of the daemon's record of a command, and then a line for each of its files.
const LEASE: &str = ".lease-";

pub struct Bundles {
    folder: PathBuf,
    lock: File,
    given: Vec<String>,
}

impl Bundles {
    pub fn open(runtime_dir: &Path) -> io::Result<Self> {
        let folder = own_folder(runtime_dir)?;
        fs::set_permissions(&folder, Permissions::from_mode(FOLDER_MODE))?;
        let lock = File::options().read(true).append(true).create(true).mode(0o600).open(folder.join(LOCK))?;
        lock.lock_shared()?;
        Ok(Self { folder, lock, given: Vec::new() })
    }

    /// Writes a file that every user can read. Commands that need the same content share it.
    pub fn write_public(&mut self, content: &[u8]) -> io::Result<PathBuf> {
        self.write(&blake3::hash(content).to_hex()[..NAME_LEN], content, 0o644)
    }

    /// Writes a file that only this user can read. Its name says nothing of its content.
    pub fn write_private(&mut self, content: &[u8]) -> io::Result<PathBuf> {
        self.write(&format!("{:0NAME_LEN$x}", fastrand::u128(..)), content, 0o600)
    }

    fn write(&mut self, name: &str, content: &[u8], mode: u32) -> io::Result<PathBuf> {
        let path = self.folder.join(name);
        if touch(&path).is_err() {
            replace_file(&path, content, mode)?;
        }
        self.given.push(name.into());
        Ok(path)
    }

    /// Keeps what was written for as long as the file `record` exists, and removes old files.
    pub fn lease(self, record: &Path) -> io::Result<()> {
        let lease = self.folder.join(format!("{LEASE}{:016x}", fastrand::u64(..)));
        fs::write(lease, format!("{}\n{}\n", record.display(), self.given.join("\n")))?;
        self.lock.unlock()?;
        // Whatever is left now, a later command removes.
        let _ = self.prune();
        Ok(())
    }

    fn prune(&self) -> io::Result<()> {
        let old = self.old_files()?;
        // This can take long, so it comes before the lock. A command that starts meanwhile has a lease.
        let mut needed = if old.is_empty() { HashSet::new() } else { self.named_by_processes()? };
        self.lock.try_lock()?;
        needed.extend(self.leased()?);
        for name in old {
            let path = self.folder.join(&name);
            let _ = if needed.contains(&name) { touch(&path) } else { fs::remove_file(path) };
        }
        Ok(())
    }

    fn old_files(&self) -> io::Result<Vec<String>> {
        let dated =
            |entry: DirEntry| Some((entry.file_name().into_string().ok()?, entry.metadata().ok()?.modified().ok()?));
        let mut files: Vec<(String, SystemTime)> = fs::read_dir(&self.folder)?.flatten().filter_map(dated).collect();
        files.retain(|(name, _)| !name.starts_with('.'));
        files.sort_by_key(|(_, given)| Reverse(*given));
        let recent = files.iter().take_while(|(_, given)| !given.elapsed().is_ok_and(|age| age > MAX_AGE)).count();
        Ok(files.into_iter().skip(recent.min(MAX_FILES)).map(|(name, _)| name).collect())
    }

    /// The files of the leases that are in force. It removes the other leases.
    fn leased(&self) -> io::Result<Vec<String>> {
        let is_lease = |entry: &DirEntry| entry.file_name().to_string_lossy().starts_with(LEASE);
        let mut names = Vec::new();
        for entry in fs::read_dir(&self.folder)?.flatten().filter(is_lease) {
            let lease = fs::read_to_string(entry.path())?;
            let mut lines = lease.lines();
            if lines.next().is_some_and(|record| Path::new(record).exists()) {
                names.extend(lines.map(str::to_owned));
            } else {
                fs::remove_file(entry.path())?;
            }
        }
        Ok(names)
    }

    /// The files in the environments of processes, and those that the settings of apt and wget among them name.
    fn named_by_processes(&self) -> io::Result<HashSet<String>> {
        let environments = fs::read_dir("/proc")?.flatten().flat_map(|entry| fs::read(entry.path().join("environ")));
        let direct: HashSet<String> = environments.flat_map(|environment| self.named_in(&environment)).collect();
        let contents = direct.iter().flat_map(|name| fs::read(self.folder.join(name)));
        Ok(contents.flat_map(|content| self.named_in(&content)).chain(direct.iter().cloned()).collect())
    }

    fn named_in(&self, text: &[u8]) -> Vec<String> {
        let prefix = format!("{}/", self.folder.display());
        let text = String::from_utf8_lossy(text);
        let names = text.split(&prefix).skip(1).filter_map(|rest| rest.get(..NAME_LEN));
        names.filter(|name| name.bytes().all(|byte| byte.is_ascii_hexdigit())).map(str::to_owned).collect()
    }
}

fn touch(path: &Path) -> io::Result<()> {
    File::open(path)?.set_modified(SystemTime::now())
}

/// A folder that only this user can write to. In a shared place it has a random name, and is found again by its owner.
fn own_folder(runtime_dir: &Path) -> io::Result<PathBuf> {
    let uid = nix::unistd::geteuid();
    let is_own = |folder: &Path| {
        let found = folder.symlink_metadata();
        found.is_ok_and(|found| found.is_dir() && found.uid() == uid.as_raw() && found.mode() & 0o022 == 0)
    };
    if uid.is_root() {
        let folder = std::path::absolute(runtime_dir)?.join("roots");
        match fs::DirBuilder::new().mode(FOLDER_MODE).create(&folder) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => return Err(error),
            _ if is_own(&folder) => return Ok(folder),
            _ => return Err(io::Error::other(format!("{} is not root's alone; remove it", folder.display()))),
        }
    }
    let shared = std::path::absolute(env::temp_dir())?;
    let prefix = format!("nearwire-roots-{uid}-");
    let entries = fs::read_dir(&shared).into_iter().flatten().flatten();
    let named = entries.filter(|entry| entry.file_name().to_string_lossy().starts_with(&prefix));
    if let Some(folder) = named.map(|entry| entry.path()).filter(|folder| is_own(folder)).min() {
        return Ok(folder);
    }
    let mode = Permissions::from_mode(FOLDER_MODE);
    Ok(tempfile::Builder::new().prefix(&prefix).rand_bytes(12).permissions(mode).tempdir_in(shared)?.keep())
}
