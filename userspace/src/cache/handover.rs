//! Lets a program read its own writes across a handover, while two daemons carry its connections.
//!
//! The new daemon is given what the old one has observed, and is told of each later write before the program has the
//! answer to that. The old daemon is not told of the new one's writes, so it answers nothing from the cache any more.

use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use super::{Cache, Observed};
use crate::store::CacheKey;

/// The answer to a write waits this long for the new daemon. One that is slower to start is told when it is ready.
const FORWARD_TIMEOUT: Duration = Duration::from_secs(3);

/// A write that the new daemon is to be told of.
pub struct ForwardedWrite {
    pub key: CacheKey,
    /// Dropped when it has been told, or cannot be.
    _pending: oneshot::Sender<()>,
}

impl Cache {
    /// From now on, every request passes the cache by, and writes are sent to `successor`.
    pub fn hand_over(&self, successor: mpsc::Sender<ForwardedWrite>) {
        let _ = self.successor.set(successor);
    }

    pub(super) fn has_handed_over(&self) -> bool {
        self.successor.get().is_some()
    }

    /// After [`Self::hand_over`], each write is either among these or forwarded.
    pub fn observed(&self) -> Vec<(CacheKey, Observed)> {
        self.observations.all()
    }

    pub fn take_over(&self, observed: &[(CacheKey, Observed)]) {
        for (key, theirs) in observed.iter() {
            self.observations.update(*key, |ours| *ours = *theirs);
        }
    }

    /// For a write that has gone through an earlier daemon.
    pub async fn invalidate_key(&self, key: CacheKey) {
        self.note_write(key, |_| true).await;
        self.forward_writes(&[key]).await;
    }

    pub(super) async fn forward_writes(&self, keys: &[CacheKey]) {
        let Some(successor) = self.successor.get() else { return };
        let forwarding = async {
            let mut last = None;
            for key in keys {
                let (pending, told) = oneshot::channel();
                let _ = successor.send(ForwardedWrite { key: *key, _pending: pending }).await;
                last = Some(told);
            }
            // They are forwarded in order.
            if let Some(told) = last {
                let _ = told.await;
            }
        };
        let _ = timeout(FORWARD_TIMEOUT, forwarding).await;
    }
}
