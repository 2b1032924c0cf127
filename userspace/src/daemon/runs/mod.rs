//! The commands under `nearwire run`. Each has a cgroup of its own below the one that it came from,
//! unless that would hide a limit from it. It then stays where it is, and is known by its process tree.
//!
//! Either kind has the name of a cgroup. A file in the runtime folder has that name, so that the next daemon picks
//! the command up.

mod limits;
mod shared;

use std::collections::HashMap;
use std::ffi::OsString;
use std::io::Write;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;
use std::{fs, io};

use parking_lot::Mutex;

use crate::intercept::{Attachment, Hierarchy, Interceptor, Process, RUN_PREFIX, Trees};
use crate::metrics::{Meters, RunMeter, Traffic};
use shared::SharedCgroups;

const RECORDS: &str = "runs";
/// Each run holds a descriptor for every kernel program, so other users than root get only so many.
const MAX_RUNS_PER_USER: usize = 256;

/// A process at the other end of the control socket.
#[derive(Clone, Copy)]
pub struct Caller {
    pub pid: u32,
    pub uid: u32,
    pub gid: u32,
    pub network: Network,
}

/// The network namespace that a caller is in.
#[derive(Clone, Copy, PartialEq)]
pub enum Network {
    /// The daemon's own.
    Same,
    Other,
}

impl Caller {
    fn cgroup(self) -> io::Result<PathBuf> {
        if self.pid == 0 {
            return Err(io::Error::other("the process is outside the daemon's PID namespace"));
        }
        // The process that connected may have ended, and its number gone to another user's.
        if self.uid != 0 && fs::metadata(format!("/proc/{}", self.pid))?.uid() != self.uid {
            return Err(io::Error::other("the process is another user's"));
        }
        Hierarchy::cgroup_of(self.pid)
    }
}

struct Run {
    id: u64,
    uid: u32,
    place: Place,
}

enum Place {
    OwnCgroup {
        _attachment: Attachment,
    },
    /// In the cgroup with this id, where `caller` started the command.
    SharedCgroup {
        cgroup: u64,
        caller: Process,
    },
}

#[derive(Default)]
struct State {
    by_cgroup: HashMap<PathBuf, Run>,
    shared: SharedCgroups,
    has_had_any: bool,
    closed: bool,
}

impl State {
    /// The caller's run, with its name.
    fn run_of(&self, caller: Caller) -> io::Result<(&PathBuf, &Run)> {
        let cgroup = caller.cgroup()?;
        let process = Process::of(caller.pid);
        let is_its_own = |run: &Run| matches!(run.place, Place::SharedCgroup { caller, .. } if Some(caller) == process);
        let found = self.by_cgroup.iter().find(|(_, run)| is_its_own(run));
        found
            .or_else(|| self.by_cgroup.get_key_value(&cgroup))
            .ok_or_else(|| io::Error::other("the process is not under `run`"))
    }
}

pub struct Runs {
    runtime_dir: PathBuf,
    meters: Meters,
    trees: Arc<Trees>,
    state: Mutex<State>,
}

impl Runs {
    pub fn new(runtime_dir: PathBuf, meters: Meters, trees: Arc<Trees>) -> Self {
        Self { runtime_dir, meters, trees, state: Mutex::default() }
    }

    pub fn len(&self) -> usize {
        self.state.lock().by_cgroup.len()
    }

    /// Has the caller intercepted, and returns the name of its run. `None` when no more runs are taken.
    pub fn enrol(&self, caller: Caller, cgroups: &Hierarchy, interceptor: &Interceptor) -> io::Result<Option<PathBuf>> {
        let mut state = self.state.lock();
        if state.closed {
            return Ok(None);
        }
        if caller.uid != 0 && state.by_cgroup.values().filter(|run| run.uid == caller.uid).count() >= MAX_RUNS_PER_USER
        {
            return Err(io::Error::new(
                io::ErrorKind::QuotaExceeded,
                format!("has {MAX_RUNS_PER_USER} commands of this user, or what they left behind"),
            ));
        }
        let parent = caller.cgroup()?;
        let stays = limits::has_limit(&cgroups.folder(&parent), &cgroups.folder(Path::new("/")));
        let staying = Process::of(caller.pid).filter(|_| stays);
        let tag = staying.map_or_else(|| fastrand::u32(..).into(), |process| process.started);
        let cgroup = parent.join(format!("{RUN_PREFIX}{}-{tag:08x}", caller.pid));
        if state.by_cgroup.contains_key(&cgroup) {
            return Ok(Some(cgroup));
        }
        let folder = cgroups.folder(&cgroup);
        let enrolled = (|| {
            fs::create_dir_all(self.runtime_dir.join(RECORDS))?;
            let mut record = fs::File::create(self.record(&cgroup))?;
            record.write_all(cgroup.as_os_str().as_bytes())?;
            // This is when the command started. The kernel's own time for a file may be some milliseconds behind.
            record.set_modified(SystemTime::now())?;
            if let Some(process) = staying {
                return self.share(&mut state, &cgroup, caller.uid, process, cgroups, interceptor);
            }
            fs::create_dir(&folder).map_err(|error| match error.kind() {
                io::ErrorKind::WouldBlock => io::Error::other(
                    "the cgroup allows no more below it; raise its cgroup.max.depth or cgroup.max.descendants",
                ),
                _ => error,
            })?;
            self.attach(&mut state, &cgroup, caller.uid, cgroups, interceptor)?;
            fs::write(folder.join("cgroup.procs"), caller.pid.to_string())
        })();
        state.has_had_any = true;
        if enrolled.is_err() {
            self.remove_if_empty(&mut state, &cgroup, cgroups);
        }
        enrolled.map(|()| Some(cgroup))
    }

    fn attach(
        &self,
        state: &mut State,
        cgroup: &Path,
        uid: u32,
        cgroups: &Hierarchy,
        interceptor: &Interceptor,
    ) -> io::Result<()> {
        let folder = cgroups.folder(cgroup);
        let place = Place::OwnCgroup { _attachment: interceptor.attach(&folder)? };
        self.add(state, cgroup, Run { id: folder.metadata()?.ino(), uid, place });
        Ok(())
    }

    fn share(
        &self,
        state: &mut State,
        name: &Path,
        uid: u32,
        caller: Process,
        cgroups: &Hierarchy,
        interceptor: &Interceptor,
    ) -> io::Result<()> {
        // No cgroup has an id this high.
        let id = fastrand::u64(1 << 63..);
        let folder = parent_folder(name, cgroups);
        // This comes first, so that no other process there is ever taken for one in the scope.
        self.trees.set(id, folder.clone(), vec![caller]);
        let cgroup = state.shared.join(&folder, interceptor).inspect_err(|_| self.trees.remove(id))?;
        self.add(state, name, Run { id, uid, place: Place::SharedCgroup { cgroup, caller } });
        Ok(())
    }

    fn add(&self, state: &mut State, name: &Path, run: Run) {
        let recorded = self.record(name).metadata().and_then(|record| record.modified());
        let started = recorded.unwrap_or_else(|_| SystemTime::now());
        self.meters.parts.write().insert(run.id, RunMeter { meter: self.meters.whole.part().into(), started });
        state.by_cgroup.insert(name.to_owned(), run);
    }

    /// The id of the caller's run.
    pub fn id_of(&self, caller: Caller) -> Option<u64> {
        self.state.lock().run_of(caller).ok().map(|(_, run)| run.id)
    }

    /// Moves the caller back, and says what its command received. Processes that the command left
    /// behind stay intercepted, unless they are moved back `with_the_rest`.
    pub fn leave(&self, caller: Caller, with_the_rest: bool, cgroups: &Hierarchy) -> io::Result<Traffic> {
        let mut state = self.state.lock();
        let (cgroup, run) = state.run_of(caller)?;
        let cgroup = cgroup.clone();
        let traffic = self.meters.of_run(run.id).unwrap_or_default().read();
        match run.place {
            Place::OwnCgroup { .. } => leave_cgroup(&cgroups.folder(&cgroup), (!with_the_rest).then_some(caller.pid))?,
            Place::SharedCgroup { caller, .. } => {
                let folder = parent_folder(&cgroup, cgroups);
                let left_behind = if with_the_rest { Vec::new() } else { caller.children(&folder) };
                self.trees.set(run.id, folder, left_behind);
            }
        }
        self.remove_if_empty(&mut state, &cgroup, cgroups);
        Ok(traffic)
    }

    /// Picks up the commands of an earlier daemon.
    pub fn recover(&self, cgroups: &Hierarchy, interceptor: &Interceptor) {
        let mut state = self.state.lock();
        for record in fs::read_dir(self.runtime_dir.join(RECORDS)).into_iter().flatten().flatten() {
            let cgroup = PathBuf::from(OsString::from_vec(fs::read(record.path()).unwrap_or_default()));
            if !record.file_name().as_bytes().starts_with(RUN_PREFIX.as_bytes()) {
                continue;
            }
            if self.record(&cgroup) != record.path() {
                let _ = fs::remove_file(record.path());
                continue;
            }
            let recovered = match caller_in(&cgroup).filter(|caller| caller.is_alive()) {
                Some(caller) => self.share(&mut state, &cgroup, 0, caller, cgroups, interceptor),
                None if self.remove_if_empty(&mut state, &cgroup, cgroups) => continue,
                None => self.attach(&mut state, &cgroup, 0, cgroups, interceptor),
            };
            if let Err(error) = recovered {
                tracing::warn!("cannot pick up the command in {}: {error}", cgroup.display());
            }
        }
    }

    /// Removes the runs whose last process has ended.
    pub fn sweep(&self, cgroups: &Hierarchy, interceptor: &Interceptor) {
        // The lock is held for as long as the kernel takes to move a process. The next sweep will do.
        let Some(mut state) = self.state.try_lock() else { return };
        for cgroup in state.by_cgroup.keys().cloned().collect::<Vec<PathBuf>>() {
            self.remove_if_empty(&mut state, &cgroup, cgroups);
        }
        state.shared.sweep(interceptor);
    }

    fn remove_if_empty(&self, state: &mut State, cgroup: &Path, cgroups: &Hierarchy) -> bool {
        let folder = cgroups.folder(cgroup);
        let is_populated =
            fs::read_to_string(folder.join("cgroup.events")).is_ok_and(|events| events.contains("populated 1"));
        let has_processes = is_populated || state.by_cgroup.get(cgroup).is_some_and(|run| self.trees.is_alive(run.id));
        if has_processes || remove_tree(&folder).is_err_and(|error| error.kind() != io::ErrorKind::NotFound) {
            return false;
        }
        let _ = fs::remove_file(self.record(cgroup));
        if let Some(run) = state.by_cgroup.remove(cgroup) {
            self.meters.parts.write().remove(&run.id);
            if let Place::SharedCgroup { cgroup, .. } = run.place {
                state.shared.leave(cgroup);
                self.trees.remove(run.id);
            }
        }
        true
    }

    fn record(&self, cgroup: &Path) -> PathBuf {
        run_record(&self.runtime_dir, cgroup)
    }

    /// Takes no more runs.
    pub fn close(&self) {
        self.state.lock().closed = true;
    }

    pub fn is_closed(&self) -> bool {
        self.state.lock().closed
    }

    /// Closes, and says so, if the last run has ended, or the first `is_overdue`.
    pub fn close_if_none(&self, is_overdue: bool) -> bool {
        let mut state = self.state.lock();
        state.closed |= state.by_cgroup.is_empty() && (state.has_had_any || is_overdue);
        state.closed
    }
}

fn parent_folder(name: &Path, cgroups: &Hierarchy) -> PathBuf {
    cgroups.folder(name.parent().unwrap_or(name))
}

/// The process that the name of a run in a shared cgroup stands for. Another run's name stands for no live one.
fn caller_in(name: &Path) -> Option<Process> {
    let (pid, started) = name.file_name()?.to_str()?.strip_prefix(RUN_PREFIX)?.split_once('-')?;
    Some(Process { pid: pid.parse().ok()?, started: u64::from_str_radix(started, 16).ok()? })
}

/// The file that exists for as long as the run in `cgroup` has a process.
pub fn run_record(runtime_dir: &Path, cgroup: &Path) -> PathBuf {
    runtime_dir.join(RECORDS).join(cgroup.file_name().unwrap_or_default())
}

/// Moves one process, or with `None` all, from a run's cgroup to its parent, and removes it if that empties it.
pub fn leave_cgroup(folder: &Path, pid: Option<u32>) -> io::Result<()> {
    let parent = folder.with_file_name("cgroup.procs");
    match pid {
        Some(pid) => fs::write(parent, pid.to_string())?,
        // A process may end, or fork, while the others are moved.
        None => {
            for _ in 0..8 {
                for pid in fs::read_to_string(folder.join("cgroup.procs"))?.lines() {
                    let _ = fs::write(&parent, pid);
                }
            }
        }
    }
    let _ = fs::remove_dir(folder);
    Ok(())
}

/// Removes an empty cgroup, and those that its command made in it.
fn remove_tree(folder: &Path) -> io::Result<()> {
    for entry in fs::read_dir(folder)?.flatten().filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir())) {
        remove_tree(&entry.path())?;
    }
    fs::remove_dir(folder)
}
