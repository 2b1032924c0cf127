//! A layer's files in the page cache: which parts are there, reading them in, and letting them go.
//!
//! Only the layer's own folder is opened, never the overlay, so no mount is kept busy. Every call here blocks.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::fcntl::{OFlag, OpenHow, PosixFadviseAdvice, ResolveFlag, openat2, posix_fadvise};
use nix::sys::statvfs::{FsFlags, statvfs};

use super::usage::Resident;
use crate::syscall::resident_pages;

const MOST_FILES: usize = 200_000;
/// Parts that are closer together than this are read as one.
const GAP: u64 = 64 * 1024;
/// The kernel reads no more than its read-ahead for one piece of advice.
const ADVISED_AT_ONCE: u64 = 128 * 1024;
/// The share of time that tasks wait for memory, and of memory that is available, at which it is under pressure.
const PRESSURE: (f64, f64) = (0.01, 0.1);

/// The true path of a layer, unless it is one to leave alone. A folder of the system itself has other
/// readers. One on a filesystem of its own loses its pages with that, whose unmount we would hold up.
pub fn fit_layer(path: &Path) -> Option<PathBuf> {
    let path = fs::canonicalize(path).ok().filter(|path| path.components().count() > 2)?;
    let is_own_filesystem = fs::metadata(&path).ok()?.dev() != fs::metadata(path.parent()?).ok()?.dev();
    (!is_own_filesystem && !statvfs(&path).ok()?.flags().contains(FsFlags::ST_RDONLY)).then_some(path)
}

pub struct Layer(pub PathBuf);

impl Layer {
    /// An image chooses the names in its layers, so none is followed out of one.
    fn open(&self, within: &[u8]) -> Option<File> {
        let flags = OFlag::O_RDONLY | OFlag::O_CLOEXEC | OFlag::O_NONBLOCK | OFlag::O_NOCTTY;
        let how = OpenHow::new()
            .flags(flags)
            .resolve(ResolveFlag::RESOLVE_BENEATH | ResolveFlag::RESOLVE_NO_SYMLINKS | ResolveFlag::RESOLVE_NO_XDEV);
        let is_file = fs::symlink_metadata(self.0.join(OsStr::from_bytes(within))).ok()?.is_file();
        is_file.then(|| openat2(File::open(&self.0).ok()?, within, how).ok().map(File::from))?
    }

    /// Shows each regular file to `seeing`, until that returns false. Returns whether it came to the end.
    fn walk(&self, mut seeing: impl FnMut(&[u8], &File, u64) -> bool) -> bool {
        let (mut folders, mut left, device) =
            (vec![PathBuf::new()], MOST_FILES, fs::metadata(&self.0).map(|top| top.dev()).ok());
        while let Some(folder) = folders.pop() {
            for entry in fs::read_dir(self.0.join(&folder)).into_iter().flatten().flatten().take(left) {
                let (path, Ok(found)) = (folder.join(entry.file_name()), entry.metadata()) else { continue };
                left -= 1;
                if found.is_dir() && Some(found.dev()) == device {
                    folders.push(path);
                } else if let Some(file) = (found.len() > 0).then(|| self.open(path.as_os_str().as_bytes())).flatten()
                    && !seeing(path.as_os_str().as_bytes(), &file, found.len())
                {
                    return false;
                }
            }
        }
        true
    }

    /// What is in memory, and the size of all files.
    pub fn resident(&self, goes_on: impl Fn() -> bool) -> Option<(Resident, u64)> {
        let (mut resident, mut total) = (Resident::new(), 0);
        let is_whole = self.walk(|path, file, len| {
            let mut parts: Vec<Range<u64>> = Vec::new();
            let _ = resident_pages(file, len, |page| match parts.last_mut() {
                Some(last) if page.start <= last.end + GAP => last.end = page.end,
                _ => parts.push(page),
            });
            resident.extend((!parts.is_empty()).then(|| (path.to_vec(), parts)));
            total += len;
            goes_on()
        });
        is_whole.then_some((resident, total))
    }

    /// Starts to read parts of a file. Returns whether `may_read` has allowed every piece.
    pub fn preload(&self, path: &[u8], parts: &[Range<u64>], mut may_read: impl FnMut(u64) -> bool) -> bool {
        let Some(file) = self.open(path) else { return true };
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
        if let Some(file) = self.open(path) {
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
        [folder.path(), &layer.0].iter().for_each(|folder| fs::write(folder.join("file"), "a").unwrap());
        std::os::unix::fs::symlink(folder.path(), layer.0.join("link")).unwrap();
        assert_eq!(
            [&b"file"[..], b"../file", b"link/file"].map(|path| layer.open(path).is_some()),
            [true, false, false]
        );
        assert!(layer.resident(|| true).unwrap().0.keys().eq([b"file"]));
        assert_eq!((fit_layer(Path::new("/usr")), fit_layer(Path::new("/"))), (None, None));
    }
}
