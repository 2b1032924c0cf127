//! Finds the network namespaces of containers when they first connect, and lets go when they end.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::sync::{Arc, LazyLock};

use nearwire_ebpf::Event;

use super::Shared;
use super::namespace::{Namespace, Served};

/// Whether the thread ids that the kernel programs report are the ones in our `/proc`.
pub fn are_visible() -> bool {
    const FIRST_PID_NAMESPACE: u64 = 0xefff_fffc;
    static VISIBLE: LazyLock<bool> = LazyLock::new(|| {
        fs::metadata("/proc/self/ns/pid").is_ok_and(|namespace| namespace.ino() == FIRST_PID_NAMESPACE)
    });
    *VISIBLE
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
    match adopt(shared, cookie, event.newcomer) {
        Ok(served) => Some(namespaces.entry(cookie).insert_entry(served).get().namespace.clone()),
        Err(error) => {
            // Unless the shortage is ours or the program is gone, later connections must not wait too.
            if !shared.note_shortage(&error) && Occupant::of(event.newcomer).is_some() {
                tracing::warn!("cannot serve the network namespace of process {}: {error}", event.newcomer);
                let _ = shared.kernel.lock().set_listeners(cookie, 0, 0);
            }
            None
        }
    }
}

fn adopt(shared: &Arc<Shared>, cookie: u64, thread: u32) -> io::Result<Served> {
    let occupant = Occupant::of(thread).ok_or(io::ErrorKind::NotFound)?;
    let namespace = Namespace::container(File::open(format!("/proc/{thread}/ns/net"))?)?;
    if namespace.cookie != cookie {
        return Err(io::Error::other("its socket was made in another network namespace"));
    }
    Served::start(shared, namespace, shared.container_port, Some(occupant))
}

/// Lets go of the namespaces that no process is in, since our sockets would keep them alive.
pub fn release_ended(shared: &Shared) {
    let wanted = shared.config.borrow().containers;
    shared.namespaces.lock().retain(|cookie, served| {
        let Some(occupant) = served.occupant else { return true };
        if let Some(occupant) = occupant.or_successor().filter(|_| wanted) {
            served.occupant = Some(occupant);
            return true;
        }
        // A process that enters after this counts as a newcomer. One that entered just before is found now.
        shared.kernel.lock().forget_listeners(*cookie);
        wanted && occupant.or_successor().is_some() && served.announce().is_ok()
    });
}
