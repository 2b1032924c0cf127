//! A layer's files in the page cache: which parts are there, reading them in, and letting them go.
//!
//! Only the layer's own folder is opened, never the overlay, so no mount is kept busy. Every call here blocks.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};

use nix::fcntl::{AtFlags, OFlag, PosixFadviseAdvice, openat, posix_fadvise};
use nix::sys::stat::{Mode, fstatat};

use super::mounts::is_read_only;
use super::usage::Resident;
use crate::syscall::resident_pages;

const MAX_FILES: usize = 200_000;
/// Parts that are closer together than this are read as one.
const GAP: u64 = 64 * 1024;
/// The kernel reads no more than its read-ahead for one piece of advice.
const ADVISED_AT_ONCE: u64 = 128 * 1024;
/// The share of time that tasks wait for memory, and of memory that is available, at which it is under pressure.
const PRESSURE: (f64, f64) = (0.01, 0.1);

/// Whether the layer at this true path is one to tend. A folder of the system itself has other readers. One on a
/// filesystem of its own, or on a read-only image, loses its pages with that, whose unmount we would hold up.
pub fn is_fit(path: &Path, mountinfo: &[u8]) -> bool {
    let device = |path: &Path| fs::metadata(path).map(|found| found.dev()).ok();
    path.components().count() > 2 && device(path) == path.parent().and_then(device) && !is_read_only(mountinfo, path)
}

/// What a look at a layer has found.
#[derive(Default)]
pub struct Look {
    pub resident: Resident,
    /// The size of all files.
    pub total: u64,
    /// The first, if any file could not be looked at.
    pub failure: Option<io::Error>,
}

impl Look {
    fn note(&mut self, error: io::Error) {
        // An image may be removed as soon as its container has ended.
        if error.kind() != io::ErrorKind::NotFound {
            self.failure.get_or_insert(error);
        }
    }
}

pub struct Layer(pub PathBuf);

impl Layer {
    /// `None` for what is no regular file on the layer's own filesystem. An image chooses the names in its layers, so
    /// no link is followed. `openat2` would see to that in one call, but systemd's `RestrictSUIDSGID=` forbids it.
    fn open(&self, within: &[u8]) -> io::Result<Option<File>> {
        let flags = OFlag::O_RDONLY | OFlag::O_CLOEXEC | OFlag::O_NOFOLLOW;
        let within = Path::new(OsStr::from_bytes(within));
        let is_below = within.components().all(|part| matches!(part, Component::Normal(_)));
        let Some(name) = within.file_name().filter(|_| is_below) else { return Ok(None) };
        let mut folder = File::open(&self.0)?;
        let device = folder.metadata()?.dev();
        for part in within.parent().into_iter().flatten() {
            folder = openat(&folder, part, flags | OFlag::O_PATH, Mode::empty())?.into();
            let found = folder.metadata()?;
            if !found.is_dir() || found.dev() != device {
                return Ok(None);
            }
        }
        if fstatat(&folder, name, AtFlags::AT_SYMLINK_NOFOLLOW)?.st_mode & libc::S_IFMT != libc::S_IFREG {
            return Ok(None);
        }
        Ok(Some(openat(&folder, name, flags | OFlag::O_NONBLOCK | OFlag::O_NOCTTY, Mode::empty())?.into()))
    }

    /// The parts of a file of `len` bytes that are in memory.
    fn resident_parts(&self, path: &[u8], len: u64) -> io::Result<Vec<Range<u64>>> {
        let mut parts: Vec<Range<u64>> = Vec::new();
        if let Some(file) = self.open(path)? {
            resident_pages(file, len, |page| match parts.last_mut() {
                Some(last) if page.start <= last.end + GAP => last.end = page.end,
                _ => parts.push(page),
            })?;
        }
        Ok(parts)
    }

    /// Looks at each regular file. `None` if `goes_on` has ended that early.
    pub fn look(&self, goes_on: impl Fn() -> bool) -> Option<Look> {
        let mut look = Look::default();
        let mut folders = vec![PathBuf::new()];
        let mut left = MAX_FILES;
        let device = fs::metadata(&self.0).map(|top| top.dev()).ok();
        while let Some(folder) = folders.pop() {
            let entries = fs::read_dir(self.0.join(&folder)).map_err(|error| look.note(error));
            for entry in entries.into_iter().flatten().flatten().take(left) {
                let Ok(found) = entry.metadata() else { continue };
                let path = folder.join(entry.file_name());
                left -= 1;
                if found.is_dir() && Some(found.dev()) == device {
                    folders.push(path);
                } else if found.is_file() && found.len() > 0 {
                    let path = path.into_os_string().into_vec();
                    look.total += found.len();
                    match self.resident_parts(&path, found.len()) {
                        Ok(parts) => look.resident.extend((!parts.is_empty()).then_some((path, parts))),
                        Err(error) => look.note(error),
                    }
                }
                if !goes_on() {
                    return None;
                }
            }
        }
        Some(look)
    }

    /// Starts to read parts of a file. Returns whether `may_read` has allowed every piece.
    pub fn preload(&self, path: &[u8], parts: &[Range<u64>], mut may_read: impl FnMut(u64) -> bool) -> bool {
        let Ok(Some(file)) = self.open(path) else { return true };
        let pieces = parts.iter().flat_map(|part| {
            part.clone().step_by(ADVISED_AT_ONCE as usize).map(|at| (at, ADVISED_AT_ONCE.min(part.end - at)))
        });
        pieces.into_iter().all(|(at, len)| {
            may_read(len)
                && posix_fadvise(&file, at as i64, len as i64, PosixFadviseAdvice::POSIX_FADV_WILLNEED).is_ok()
        })
    }

    /// Drops a file's pages, but for those that a process has mapped.
    pub fn release(&self, path: &[u8]) {
        if let Ok(Some(file)) = self.open(path) {
            // A page that has not been written yet would stay.
            let _ = crate::syscall::write_back(&file);
            let _ = posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
        }
    }
}

pub fn is_memory_short() -> bool {
    let read = |path: &str| fs::read_to_string(path).unwrap_or_default();
    is_short(&read("/proc/pressure/memory"), &read("/proc/meminfo"))
}

fn is_short(pressure: &str, meminfo: &str) -> bool {
    let number = |text: &str, before: &str| {
        text.split_once(before).and_then(|(_, rest)| rest.split_whitespace().next()?.parse::<f64>().ok())
    };
    let available =
        number(meminfo, "MemAvailable:").zip(number(meminfo, "MemTotal:")).map(|(available, total)| available / total);
    number(pressure, "avg10=").is_some_and(|percent| percent / 100.0 >= PRESSURE.0)
        || available.is_some_and(|share| share < PRESSURE.1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn memory_is_short_when_tasks_wait_for_it_or_little_is_left() {
        let meminfo = |available: u32| format!("MemTotal:  1000 kB\nMemFree: 1 kB\nMemAvailable:  {available} kB\n");
        let verdicts = [("some avg10=0.20 avg60=9.00", 500), ("some avg10=3.00 avg60=0.00", 500), ("", 99), ("", 100)];
        assert_eq!(
            verdicts.map(|(pressure, available)| is_short(pressure, &meminfo(available))),
            [false, true, true, false]
        );
    }

    #[test]
    fn no_name_leads_out_of_a_layer() {
        let folder = tempfile::tempdir().unwrap();
        let layer = Layer(folder.path().join("layer"));
        fs::create_dir(&layer.0).unwrap();
        for folder in [folder.path(), &layer.0].iter() {
            fs::write(folder.join("file"), "a").unwrap();
        }
        std::os::unix::fs::symlink(folder.path(), layer.0.join("link")).unwrap();
        std::os::unix::fs::symlink("../file", layer.0.join("alias")).unwrap();
        assert!(layer.open(b"file").unwrap().is_some());
        for path in ["../file", "link/file", "alias", folder.path().join("file").to_str().unwrap()] {
            assert!(layer.open(path.as_bytes()).unwrap().is_none(), "{path}");
        }
        assert!(layer.look(|| true).unwrap().resident.keys().eq([b"file"]));
        assert!(!is_fit(Path::new("/usr"), b""));
        assert!(!is_fit(Path::new("/"), b""));
    }
}
