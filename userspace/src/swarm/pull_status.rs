//! What a download from peers is waiting for, as its readers see it.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::fleet::Member;

#[derive(Clone, Default)]
pub enum Awaited {
    /// A chunk list, or nothing.
    #[default]
    List,
    /// Chunks that these `holders` have, up to the offset `held_until`.
    Chunks { holders: Vec<Arc<Member>>, held_until: u64 },
    /// A peer that answers, and whose own download has brought nothing `since` then.
    Fetcher { since: Instant },
}

#[derive(Default)]
pub struct PullStatus {
    pub(super) awaited: Mutex<Awaited>,
    /// Held by the one reader that is trying the server in its place.
    pub hedging: tokio::sync::Mutex<()>,
    /// Cancelling it ends the download, so that its readers look for another.
    pub replaced: CancellationToken,
}

impl PullStatus {
    pub fn awaited(&self) -> Awaited {
        self.awaited.lock().clone()
    }
}
