//! Finds the cgroup v2 limits that a command would no longer see from a cgroup below its own.
//!
//! Runtimes size their heaps and thread pools by the files of their own cgroup. The kernel gives a cgroup no such
//! files while its parent has processes.

use std::fs;
use std::path::Path;

/// Each is empty, or begins with `max`, unless a limit is set.
const LIMITS: [&str; 9] = [
    "memory.max",
    "memory.high",
    "memory.swap.max",
    "memory.swap.high",
    "cpu.max",
    "cpuset.cpus",
    "cpuset.mems",
    "pids.max",
    "io.max",
];
/// These show what the cgroups above allow.
const INHERITED: [&str; 2] = ["cpuset.cpus.effective", "cpuset.mems.effective"];

/// Whether the files of the cgroup in `folder` show a limit. `root` is the top of the hierarchy.
pub fn has_limit(folder: &Path, root: &Path) -> bool {
    let read = |cgroup: &Path, name: &str| fs::read_to_string(cgroup.join(name)).ok();
    let is_set = |value: String| value.split_whitespace().next().is_some_and(|first| first != "max");
    let is_narrowed = |name: &&str| read(folder, name).is_some_and(|own| Some(own) != read(root, name));
    LIMITS.iter().filter_map(|name| read(folder, name)).any(is_set) || INHERITED.iter().any(is_narrowed)
}
