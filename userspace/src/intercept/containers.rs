//! Finds the network namespaces of containers when they first connect, and lets go when they end.

use std::collections::HashSet;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use super::Shared;
use super::machine::{CAP_SYS_ADMIN, CAP_SYS_PTRACE, capabilities};
use super::namespace::{Namespace, Served};
use crate::ebpf::Event;

/// Well below the size of the kernel's map, since some may be on their way when we stop taking more.
const MOST_CONTAINERS: usize = 1024;
const TRY_AGAIN_AFTER: Duration = Duration::from_secs(600);
/// Where `ip netns` and container runtimes keep namespaces that no process need be in.
const NAMED: [&str; 2] = ["/run/netns", "/run/docker/netns"];

/// Whether the thread ids that the kernel programs report are the ones in our `/proc`.
pub fn are_visible() -> bool {
    const FIRST_PID_NAMESPACE: u64 = 0xefff_fffc;
    static VISIBLE: LazyLock<bool> = LazyLock::new(|| {
        fs::metadata("/proc/self/ns/pid").is_ok_and(|namespace| namespace.ino() == FIRST_PID_NAMESPACE)
    });
    *VISIBLE
}

/// Why no container can be served, if so. Its first connection would then wait for us in vain.
pub fn obstacle() -> Option<&'static str> {
    const TO_ENTER: u64 = CAP_SYS_ADMIN | CAP_SYS_PTRACE;
    static MAY_ENTER: LazyLock<bool> = LazyLock::new(|| capabilities() & TO_ENTER == TO_ENTER);
    match (are_visible(), *MAY_ENTER) {
        (false, _) => Some("intercept.containers has no effect: the daemon must be in the host's PID namespace"),
        (_, false) => Some(
            "intercept.containers has no effect: the daemon needs CAP_SYS_ADMIN and CAP_SYS_PTRACE; \
             `systemctl cat nearwire` shows how to grant them",
        ),
        _ => None,
    }
}

/// A thread, and the inode of the network namespace that it was in.
#[derive(Clone, Copy)]
pub struct Occupant {
    thread: u32,
    inode: u64,
}

impl Occupant {
    fn of(thread: u32) -> Option<Self> {
        Some(Self { thread, inode: fs::metadata(format!("/proc/{thread}/ns/net")).ok()?.ino() })
    }

    /// This thread if it is still there, or else any process that is.
    fn or_successor(self) -> Option<Self> {
        Self::of(self.thread).into_iter().chain(processes()).find(|other| other.inode == self.inode)
    }
}

/// Every process but ours, whose threads only visit. `/proc` is not read until the first is wanted.
fn processes() -> impl Iterator<Item = Occupant> {
    let entries = std::iter::once("/proc").flat_map(fs::read_dir).flatten().flatten();
    let pids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    pids.filter(|pid| *pid != std::process::id()).filter_map(Occupant::of)
}

/// The namespace that an event came from. One that is new is served from now on.
pub fn namespace_of(shared: &Arc<Shared>, event: &Event) -> Option<Arc<Namespace>> {
    let cookie = event.destination.namespace;
    let mut namespaces = shared.namespaces.lock();
    if let Some(served) = namespaces.get(&cookie) {
        return Some(served.namespace.clone());
    }
    let mut unserved = shared.unserved.lock();
    if unserved.iter().any(|(known, _)| *known == cookie) {
        return None;
    }
    let adopted = match adopt(shared, cookie, event.newcomer) {
        Ok(served) => Some(namespaces.entry(cookie).insert_entry(served).get().namespace.clone()),
        // The program's next SYN finds us with descriptors again.
        Err(error) if shared.note_shortage(&error) => None,
        // Later connections must not wait too.
        Err(error) => {
            tracing::warn!("cannot serve the network namespace of process {}: {error}", event.newcomer);
            let _ = shared.kernel.lock().set_listeners(cookie, 0, 0);
            unserved.push((cookie, Instant::now()));
            None
        }
    };
    shared.takes_containers.store(namespaces.len() + unserved.len() < MOST_CONTAINERS, Relaxed);
    adopted
}

/// The thread that connected is nearly always still there. If not, any other way into the namespace will do.
fn adopt(shared: &Arc<Shared>, cookie: u64, thread: u32) -> io::Result<Served> {
    let occupants = Occupant::of(thread).into_iter().chain(processes());
    let occupied = occupants.map(|occupant| (occupant, PathBuf::from(format!("/proc/{}/ns/net", occupant.thread))));
    let named = NAMED.into_iter().flat_map(fs::read_dir).flatten().flatten();
    let named = named
        .filter_map(|entry| Some((Occupant { thread: 0, inode: entry.path().metadata().ok()?.ino() }, entry.path())));
    let mut tried: HashSet<u64> = HashSet::new();
    for (occupant, door) in occupied.chain(named).filter(|(occupant, _)| tried.insert(occupant.inode)) {
        match File::open(door).and_then(Namespace::container) {
            Ok(found) if found.cookie == cookie => {
                return Served::start(shared, found, shared.container_port, Some(occupant));
            }
            Err(error) if shared.note_shortage(&error) => return Err(error),
            _ => {}
        }
    }
    Err(io::Error::other("no process is in it"))
}

/// Lets go of the namespaces that no process is in, since our sockets would keep them alive.
pub fn release_ended(shared: &Shared) {
    let wanted = shared.config.borrow().containers;
    let mut namespaces = shared.namespaces.lock();
    namespaces.retain(|cookie, served| {
        let Some(occupant) = served.occupant else { return true };
        if let Some(occupant) = occupant.or_successor().filter(|_| wanted) {
            served.occupant = Some(occupant);
            return true;
        }
        // A process that enters after this counts as a newcomer. One that entered just before is found now.
        shared.kernel.lock().forget_listeners(*cookie);
        wanted && occupant.or_successor().is_some() && served.announce().is_ok()
    });
    let mut unserved = shared.unserved.lock();
    for (cookie, _) in unserved.extract_if(.., |(_, since)| since.elapsed() > TRY_AGAIN_AFTER) {
        shared.kernel.lock().forget_listeners(cookie);
    }
    shared.takes_containers.store(namespaces.len() + unserved.len() < MOST_CONTAINERS, Relaxed);
}
