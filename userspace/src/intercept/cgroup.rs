//! Finds the cgroup2 hierarchy, wherever it is mounted or hidden.

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::sys::statfs::{CGROUP2_SUPER_MAGIC, fstatfs};

use super::InterceptError;

const DESCRIPTORS: &str = "/proc/self/fd";

/// The cgroup2 hierarchy from the root of our cgroup namespace down.
pub struct Hierarchy {
    root: File,
}

struct Mount<'a> {
    /// The cgroup at the top of the mount. Outside our cgroup namespace it starts with `/..`.
    top: &'a str,
    point: &'a str,
    writable: bool,
    options: &'a str,
}

impl Hierarchy {
    pub fn find() -> Result<Self, InterceptError> {
        let mountinfo = fs::read_to_string("/proc/self/mountinfo").map_err(InterceptError::NoCgroup2)?;
        let visible = mounts(&mountinfo)
            .filter(|mount| mount.top == "/" && mount.writable)
            .filter_map(|mount| File::open(mount.point).ok())
            .find(|root| fstatfs(root).is_ok_and(|found| found.filesystem_type() == CGROUP2_SUPER_MAGIC));
        Ok(Self { root: visible.map_or_else(mount_privately, Ok).map_err(InterceptError::NoCgroup2)? })
    }

    /// The folder of a cgroup, which is named as in `/proc/PID/cgroup`.
    pub fn folder(&self, cgroup: &Path) -> PathBuf {
        Path::new(DESCRIPTORS).join(self.root.as_raw_fd().to_string()).join(cgroup.strip_prefix("/").unwrap_or(cgroup))
    }

    /// The name and the folder of the cgroup in a [`Self::folder`], and then of each above it.
    pub(super) fn lineage(folder: &Path) -> impl Iterator<Item = (PathBuf, &Path)> {
        folder.ancestors().map_while(|folder| {
            let mut parts = folder.strip_prefix(DESCRIPTORS).ok()?.components();
            let _descriptor = parts.next()?;
            Some((Path::new("/").join(parts), folder))
        })
    }

    /// The cgroup that the configuration means. It may name it by its usual folder.
    pub fn name(written: &Path) -> PathBuf {
        let below = ["/sys/fs/cgroup/unified", "/sys/fs/cgroup"].iter().find_map(|top| written.strip_prefix(top).ok());
        Path::new("/").join(below.unwrap_or(written))
    }

    pub fn cgroup_of(pid: u32) -> io::Result<PathBuf> {
        let listing = fs::read_to_string(format!("/proc/{pid}/cgroup"))?;
        match listing.lines().find_map(|line| line.strip_prefix("0::")) {
            Some(cgroup) if !Path::new(cgroup).starts_with("/..") => Ok(cgroup.into()),
            _ => Err(io::Error::other("the process is outside the daemon's cgroup namespace")),
        }
    }
}

fn mounts(mountinfo: &str) -> impl Iterator<Item = Mount<'_>> {
    mountinfo.lines().filter_map(|line| {
        let (mount, file_system) = line.split_once(" - cgroup2 ")?;
        let [top, point, flags] = mount.split(' ').skip(3).take(3).collect::<Vec<_>>().try_into().ok()?;
        Some(Mount { top, point, writable: flags.starts_with("rw"), options: file_system.rsplit(' ').next()? })
    })
}

/// Mounts cgroup2 where nobody sees it: in the mount namespace of a thread that then ends.
fn mount_privately() -> io::Result<File> {
    // A mount sets the options of the whole hierarchy, so repeat those that it has.
    let init = fs::read_to_string("/proc/1/mountinfo").unwrap_or_default();
    let options = mounts(&init).next().map_or("", |mount| mount.options).to_owned();
    let mounting = std::thread::spawn(move || {
        unshare(CloneFlags::CLONE_NEWNS)?;
        mount(None::<&str>, "/", None::<&str>, MsFlags::MS_REC | MsFlags::MS_PRIVATE, None::<&str>)?;
        mount(Some("none"), "/proc", Some("cgroup2"), MsFlags::empty(), Some(options.as_str()))?;
        File::open("/proc")
    });
    mounting.join().map_err(|_| io::Error::other("the mount failed"))?
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cgroup2_is_found_on_a_hybrid_host() {
        let mountinfo = "41 32 0:38 / /sys/fs/cgroup/systemd rw shared:5 - cgroup cgroup rw,name=systemd\n\
                         42 32 0:39 /.. /sys/fs/cgroup/unified ro,relatime shared:6 - cgroup2 cgroup2 rw,nsdelegate\n";
        let found: Vec<_> =
            mounts(mountinfo).map(|mount| (mount.top, mount.point, mount.writable, mount.options)).collect();
        assert_eq!(found, [("/..", "/sys/fs/cgroup/unified", false, "rw,nsdelegate")]);
    }

    #[test]
    fn a_lineage_ends_at_the_root_of_the_hierarchy() {
        let names: Vec<PathBuf> =
            Hierarchy::lineage(Path::new("/proc/self/fd/7/ci/job")).map(|(name, _)| name).collect();
        assert_eq!(names, ["/ci/job", "/ci", "/"].map(PathBuf::from));
    }

    #[test]
    fn a_cgroup_may_be_named_by_its_folder() {
        for written in
            ["ci.slice/job", "/ci.slice/job/", "/sys/fs/cgroup/ci.slice/job", "/sys/fs/cgroup/unified/ci.slice/job"]
        {
            assert_eq!(Hierarchy::name(Path::new(written)), Path::new("/ci.slice/job"));
        }
    }
}
