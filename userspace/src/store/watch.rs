//! Says when packs can no longer be taken to be as they were checked.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify};

/// A disk can change what it holds without a word.
const CHECKED_FOR: Duration = Duration::from_secs(3600);

pub enum Change {
    /// Another program has written to this file.
    Written(PathBuf),
    All,
}

pub struct Watch {
    /// `None` where the machine has no watch to spare.
    inotify: Option<Inotify>,
    since: Instant,
}

impl Watch {
    /// We close a pack only after deleting it, so any other close is another program's.
    pub fn new(folder: &Path) -> Self {
        let inotify = Inotify::init(InitFlags::IN_NONBLOCK | InitFlags::IN_CLOEXEC).ok();
        let inotify = inotify.filter(|inotify| inotify.add_watch(folder, AddWatchFlags::IN_CLOSE_WRITE).is_ok());
        Self { inotify, since: Instant::now() }
    }

    /// Those that have come up since the last call.
    pub fn changes(&mut self) -> Vec<Change> {
        let events = std::iter::from_fn(|| self.inotify.as_ref()?.read_events().ok()).flatten();
        let mut changes: Vec<Change> =
            events.map(|event| event.name.map_or(Change::All, |name| Change::Written(name.into()))).collect();
        if self.since.elapsed() > CHECKED_FOR {
            self.since = Instant::now();
            changes.push(Change::All);
        }
        changes
    }
}
