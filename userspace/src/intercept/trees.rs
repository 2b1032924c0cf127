//! Tells whose a connection is, in a cgroup that commands under `nearwire run` share with other processes.
//!
//! The kernel programs know only the cgroup. A command there is a process tree, which is looked up in `/proc`.

use std::collections::HashMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::containers;

/// The name of a command's own cgroup begins with this.
pub const RUN_PREFIX: &str = "nearwire-run-";
/// How long answers are reused. A process id is not given out twice in that time.
const CACHE_LIFETIME: Duration = Duration::from_secs(1);
/// A connection whose owner is not found in this time is relayed unread.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(1);
const MAX_ANCESTORS: usize = 1024;

/// A process. Its start time tells it from a later one with the same id.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Process {
    pub pid: u32,
    pub started: u64,
}

struct Stat {
    process: Process,
    parent: u32,
    is_zombie: bool,
}

impl Stat {
    fn of(pid: u32) -> Option<Self> {
        let line = fs::read(format!("/proc/{pid}/stat")).ok()?;
        let line = String::from_utf8_lossy(&line);
        // The program's name comes before these, and may have any character.
        let fields: Vec<&str> = line.rsplit_once(") ")?.1.split(' ').collect();
        Some(Self {
            process: Process { pid, started: fields.get(19)?.parse().ok()? },
            parent: fields.get(1)?.parse().ok()?,
            is_zombie: fields.first() == Some(&"Z"),
        })
    }
}

impl Process {
    pub fn of(pid: u32) -> Option<Self> {
        Stat::of(pid).map(|stat| stat.process)
    }

    pub fn is_alive(self) -> bool {
        Stat::of(self.pid).is_some_and(|stat| stat.process == self && !stat.is_zombie)
    }

    /// Its children in the cgroup in `folder`.
    pub fn children(self, folder: &Path) -> Vec<Self> {
        let stats = members(folder).into_iter().filter_map(Stat::of);
        stats.filter(|stat| stat.parent == self.pid).map(|stat| stat.process).collect()
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Owner {
    /// The connection's cgroup says whose it is.
    Cgroup,
    /// The command with this id.
    Run(u64),
    /// A process that is intercepted only because a command shares its cgroup.
    Other,
}

/// What the kernel programs know of the process that has connected.
#[derive(Clone, Copy)]
pub(super) struct Connector {
    pub cgroup: u64,
    pub process: u32,
    pub local_port: u16,
}

/// A read of `/proc` can hang with the process that it is about, so none is made under this lock.
#[derive(Default)]
pub struct Trees(Mutex<State>);

#[derive(Default)]
struct State {
    forest: Arc<Forest>,
    /// By cgroup and process.
    cache: HashMap<(u64, u32), Owner>,
    cached_since: Option<Instant>,
}

#[derive(Clone, Default)]
struct Forest {
    by_run: HashMap<u64, Tree>,
    /// The folders of the cgroups in `intercept.scope`.
    scope: Vec<PathBuf>,
}

#[derive(Clone)]
struct Tree {
    folder: PathBuf,
    roots: Vec<Process>,
}

impl Trees {
    /// Says that the command `run` is these processes and their descendants, in the cgroup in `folder`.
    pub fn set(&self, run: u64, folder: PathBuf, roots: Vec<Process>) {
        let mut state = self.0.lock();
        Arc::make_mut(&mut state.forest).by_run.insert(run, Tree { folder, roots });
        state.cache.clear();
    }

    pub fn is_alive(&self, run: u64) -> bool {
        let forest = self.0.lock().forest.clone();
        forest.by_run.get(&run).is_some_and(|tree| tree.roots.iter().any(|root| root.is_alive()))
    }

    pub fn remove(&self, run: u64) {
        Arc::make_mut(&mut self.0.lock().forest).by_run.remove(&run);
    }

    pub fn set_scope(&self, folders: Vec<PathBuf>) {
        Arc::make_mut(&mut self.0.lock().forest).scope = folders;
    }

    pub(super) async fn owner(&self, connector: Connector) -> Owner {
        let key = (connector.cgroup, connector.process);
        let forest = {
            let mut state = self.0.lock();
            if state.forest.by_run.is_empty() {
                return Owner::Cgroup;
            }
            if state.cached_since.is_none_or(|since| since.elapsed() > CACHE_LIFETIME) {
                state.cache.clear();
                state.cached_since = Some(Instant::now());
            }
            if let Some(owner) = state.cache.get(&key) {
                return *owner;
            }
            state.forest.clone()
        };
        let searched = forest.clone();
        let found = timeout(LOOKUP_TIMEOUT, spawn_blocking(move || searched.look_up(connector))).await;
        let owner = found.ok().and_then(Result::ok).unwrap_or(Owner::Other);
        let mut state = self.0.lock();
        if Arc::ptr_eq(&state.forest, &forest) {
            state.cache.insert(key, owner);
        }
        owner
    }
}

impl Forest {
    fn look_up(&self, Connector { cgroup, process, local_port }: Connector) -> Owner {
        let Some(folder) = self.by_run.values().find_map(|tree| find_cgroup(&tree.folder, cgroup)) else {
            return Owner::Cgroup;
        };
        // The kernel programs report an id of the first PID namespace, which means nothing in another.
        let pid = if containers::are_visible() { Some(process) } else { holder_of(local_port, &folder) };
        let ancestors = std::iter::successors(pid.and_then(Stat::of), |stat| Stat::of(stat.parent));
        let run = ancestors.take(MAX_ANCESTORS).find_map(|stat| {
            self.by_run.iter().find(|(_, tree)| tree.roots.contains(&stat.process)).map(|(run, _)| *run)
        });
        let is_in_scope = self.scope.iter().any(|listed| folder.starts_with(listed));
        let is_below_a_run = folder.iter().any(|name| name.as_encoded_bytes().starts_with(RUN_PREFIX.as_bytes()));
        match run {
            Some(run) => Owner::Run(run),
            None if is_in_scope || is_below_a_run => Owner::Cgroup,
            None => Owner::Other,
        }
    }
}

/// The folder of the cgroup with this id, if it is `top` or below it.
fn find_cgroup(top: &Path, id: u64) -> Option<PathBuf> {
    if top.metadata().ok()?.ino() == id {
        return Some(top.into());
    }
    let entries = fs::read_dir(top).ok()?.flatten();
    entries
        .filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()))
        .find_map(|entry| find_cgroup(&entry.path(), id))
}

fn members(folder: &Path) -> Vec<u32> {
    fs::read_to_string(folder.join("cgroup.procs")).unwrap_or_default().lines().flat_map(str::parse).collect()
}

/// The process of the cgroup in `folder` that has a TCP socket on this local port.
fn holder_of(port: u16, folder: &Path) -> Option<u32> {
    let tables: String = ["/proc/net/tcp", "/proc/net/tcp6"].into_iter().flat_map(fs::read_to_string).collect();
    let suffix = format!(":{port:04X}");
    let socket_of = |line: &str| {
        let mut fields = line.split_whitespace();
        fields.nth(1).filter(|local| local.ends_with(&suffix))?;
        Some(PathBuf::from(format!("socket:[{}]", fields.nth(7)?)))
    };
    let sockets: Vec<PathBuf> = tables.lines().filter_map(socket_of).collect();
    members(folder).into_iter().find(|pid| {
        let descriptors = fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
        descriptors.flat_map(|entry| entry.path().read_link()).any(|target| sockets.contains(&target))
    })
}
