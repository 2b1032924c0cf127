//! Finds the network namespaces of containers when they first connect, and lets go when they end.
//!
//! A scan of `/proc` can take seconds. So it runs on a blocking thread, with no lock that the heartbeat needs.

use std::cell::LazyCell;
use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use super::machine::{CAP_SYS_ADMIN, CAP_SYS_PTRACE, capabilities};
use super::namespace::{Namespace, Served};
use super::{BEAT_EVERY, Shared, ticks};
use crate::ebpf::Event;

/// Well below the size of the kernel's map, since some may be on their way when we stop taking more.
const MAX_CONTAINERS: usize = 1024;
/// A SYN beyond this many is answered when the program sends it again.
const MAX_WAITING_EVENTS: usize = 1024;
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

    fn is_still_there(self) -> bool {
        Self::of(self.thread).is_some_and(|now| now.inode == self.inode)
    }

    fn door(self) -> PathBuf {
        format!("/proc/{}/ns/net", self.thread).into()
    }
}

/// Every process but ours, whose threads only visit. `/proc` is not read until the first is wanted.
fn processes() -> impl Iterator<Item = Occupant> {
    let entries = std::iter::once("/proc").flat_map(fs::read_dir).flatten().flatten();
    let pids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    pids.filter(|pid| *pid != std::process::id()).filter_map(Occupant::of)
}

/// The namespace that an event came from. One that is new is served from now on. If it has to be searched for, there
/// is none yet, and the event is handled again after the search.
pub fn namespace_of(shared: &Arc<Shared>, event: &Event) -> Option<Arc<Namespace>> {
    let cookie = event.destination.namespace;
    if let Some(served) = shared.namespaces.lock().get(&cookie) {
        return Some(served.namespace.clone());
    }
    if shared.unserved.lock().iter().any(|(known, _)| *known == cookie) {
        return None;
    }
    // The thread that connected is nearly always still there.
    let connecting = Occupant::of(event.newcomer).map(|occupant| (occupant, occupant.door()));
    if let Some(found) = enter(cookie, connecting.into_iter()).transpose() {
        return adopt(shared, event, found);
    }
    let mut waiting = shared.awaiting_search.lock();
    if waiting.is_empty() {
        tokio::spawn(search(shared.clone()));
    }
    if waiting.len() < MAX_WAITING_EVENTS {
        waiting.push(*event);
    }
    None
}

/// Searches for one namespace after another, until no event waits.
async fn search(shared: Arc<Shared>) {
    let mut next = shared.awaiting_search.lock().first().copied();
    while let Some(event) = next {
        let cookie = event.destination.namespace;
        let Ok(found) = tokio::task::spawn_blocking(move || enter(cookie, all_doors())).await else { return };
        let found = found.and_then(|found| found.ok_or_else(|| io::Error::other("no process is in it")));
        // Events are handled under this lock, so none comes between the adoption and those that have waited.
        let mut handshakes = shared.handshakes.lock();
        let is_served = shared.namespaces.lock().contains_key(&cookie)
            || !shared.stopped.load(Relaxed) && adopt(&shared, &event, found).is_some();
        let mut waiting = shared.awaiting_search.lock();
        let events: Vec<Event> = waiting.extract_if(.., |event| event.destination.namespace == cookie).collect();
        next = waiting.first().copied();
        drop(waiting);
        if is_served {
            for event in events.iter() {
                handshakes.on_event(&shared, event);
            }
        }
    }
}

/// A way into each namespace that has a process or a name.
fn all_doors() -> impl Iterator<Item = (Occupant, PathBuf)> {
    let named = NAMED.into_iter().flat_map(fs::read_dir).flatten().flatten();
    let named = named
        .filter_map(|entry| Some((Occupant { thread: 0, inode: entry.path().metadata().ok()?.ino() }, entry.path())));
    let mut seen: HashSet<u64> = HashSet::new();
    let occupied = processes().map(|occupant| (occupant, occupant.door()));
    occupied.chain(named).filter(move |(occupant, _)| seen.insert(occupant.inode))
}

/// Whether `error` says that we are out of descriptors or memory.
pub fn is_shortage(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE | libc::ENOBUFS | libc::ENOMEM))
}

struct Found {
    namespace: Namespace,
    occupant: Occupant,
}

/// Opens the namespace with this cookie, if one of the paths leads to it. It fails only for a lack of resources.
fn enter(cookie: u64, doors: impl Iterator<Item = (Occupant, PathBuf)>) -> io::Result<Option<Found>> {
    for (occupant, door) in doors {
        match File::open(door).and_then(Namespace::container) {
            Ok(namespace) if namespace.cookie == cookie => return Ok(Some(Found { namespace, occupant })),
            Err(error) if is_shortage(&error) => return Err(error),
            _ => {}
        }
    }
    Ok(None)
}

/// Serves the namespace of `event`, or else has its connections go direct.
fn adopt(shared: &Arc<Shared>, event: &Event, found: io::Result<Found>) -> Option<Arc<Namespace>> {
    let cookie = event.destination.namespace;
    let mut namespaces = shared.namespaces.lock();
    let mut unserved = shared.unserved.lock();
    let start = |found: Found| Served::start(shared, found.namespace, shared.container_port, Some(found.occupant));
    let adopted = match found.and_then(start) {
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
    shared.takes_containers.store(namespaces.len() + unserved.len() < MAX_CONTAINERS, Relaxed);
    adopted
}

/// Lets go of the namespaces that no process is in, since our sockets would keep them alive.
pub async fn release_ended(shared: Arc<Shared>) {
    let mut rounds = ticks(BEAT_EVERY);
    loop {
        rounds.tick().await;
        let occupant = |(cookie, served): (&u64, &Served)| Some((*cookie, served.occupant?));
        let occupants: Vec<(u64, Occupant)> = shared.namespaces.lock().iter().filter_map(occupant).collect();
        if !occupants.is_empty() {
            let shared = shared.clone();
            let _ = tokio::task::spawn_blocking(move || release_vacant(&shared, occupants)).await;
        }
        let namespaces = shared.namespaces.lock();
        let mut unserved = shared.unserved.lock();
        for (cookie, _) in unserved.extract_if(.., |(_, since)| since.elapsed() > TRY_AGAIN_AFTER) {
            shared.kernel.lock().forget_listeners(cookie);
        }
        shared.takes_containers.store(namespaces.len() + unserved.len() < MAX_CONTAINERS, Relaxed);
    }
}

fn release_vacant(shared: &Shared, mut vacant: Vec<(u64, Occupant)>) {
    if shared.config.borrow().containers {
        vacant.retain(|(_, occupant)| !occupant.is_still_there());
        keep_occupied(shared, &mut vacant);
        // A process that enters after this counts as a newcomer. One that entered just before is found now.
        for (cookie, _) in vacant.iter() {
            shared.kernel.lock().forget_listeners(*cookie);
        }
        keep_occupied(shared, &mut vacant);
    }
    for (cookie, _) in vacant {
        shared.namespaces.lock().remove(&cookie);
    }
}

/// Takes the namespaces that any process is in out of `vacant`, and goes on serving them.
fn keep_occupied(shared: &Shared, vacant: &mut Vec<(u64, Occupant)>) {
    let by_inode = LazyCell::new(|| processes().map(|process| (process.inode, process)).collect::<HashMap<_, _>>());
    vacant.retain(|(cookie, last)| {
        let Some(successor) = by_inode.get(&last.inode) else { return true };
        let mut namespaces = shared.namespaces.lock();
        let Some(served) = namespaces.get_mut(cookie) else { return false };
        served.occupant = Some(*successor);
        served.announce().is_err()
    });
}
