//! Bounds the calls on the control socket: of each user, and of all but root together.

use std::sync::Arc;

use parking_lot::Mutex;

/// It is free again when this is dropped.
pub type Permit = Arc<u32>;

pub struct Admission {
    /// In all, and of one user.
    most: (usize, usize),
    taken: Mutex<Vec<Permit>>,
}

impl Admission {
    pub fn new(most: (usize, usize)) -> Self {
        Self { most, taken: Mutex::default() }
    }

    pub fn take(&self, uid: u32) -> Option<Permit> {
        let mut taken = self.taken.lock();
        taken.retain(|permit| Arc::strong_count(permit) > 1);
        let own = taken.iter().filter(|permit| ***permit == uid).count();
        (own < self.most.1 && (uid == 0 || taken.len() < self.most.0)).then(|| taken.push_mut(uid.into()).clone())
    }
}
