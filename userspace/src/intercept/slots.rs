//! Counts the handshakes and flows that are open, in all and for each user.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;

type ByUser = Arc<Mutex<HashMap<u32, usize>>>;

#[derive(Default)]
pub struct Slots {
    all: TaskTracker,
    by_user: ByUser,
}

/// Counts one for as long as it lives.
pub struct Slot {
    _token: TaskTrackerToken,
    by_user: ByUser,
    user: u32,
}

impl Slots {
    pub fn take(&self, user: u32) -> Slot {
        *self.by_user.lock().entry(user).or_default() += 1;
        Slot { _token: self.all.token(), by_user: self.by_user.clone(), user }
    }

    pub fn len(&self) -> usize {
        self.all.len()
    }

    /// The user who has three quarters of the `most` that there is room for, unless that is root.
    pub fn crowding_user(&self, most: usize) -> Option<u32> {
        let share = most - most / 4;
        let find = || self.by_user.lock().iter().find(|(_, open)| **open >= share).map(|(user, _)| *user);
        (self.len() >= share).then(find).flatten().filter(|user| *user != 0)
    }

    pub async fn all_ended(&self) {
        self.all.close();
        self.all.wait().await;
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let mut by_user = self.by_user.lock();
        match by_user.get_mut(&self.user) {
            Some(open @ 2..) => *open -= 1,
            _ => drop(by_user.remove(&self.user)),
        }
    }
}
