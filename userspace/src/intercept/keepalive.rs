//! Finds the flow that the kernel's word of a keepalive setting is about.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::ebpf::Keepalive;
use crate::stream::Mirror;

/// The mirrors of all open flows, by the cookie of the program's socket.
#[derive(Default)]
pub struct Mirrors(Mutex<HashMap<u64, Weak<Listed>>>);

/// Keeps a mirror in the list.
pub struct Listed {
    all: Arc<Mirrors>,
    cookie: u64,
    pub mirror: Arc<Mirror>,
}

impl Mirrors {
    pub fn open(self: &Arc<Self>, cookie: u64) -> Arc<Listed> {
        let listed = Arc::new(Listed { all: self.clone(), cookie, mirror: Arc::default() });
        self.0.lock().insert(cookie, Arc::downgrade(&listed));
        listed
    }

    pub fn update(&self, cookie: u64, settings: Keepalive) {
        let listed = self.0.lock().get(&cookie).and_then(Weak::upgrade);
        listed.inspect(|listed| listed.mirror.set(settings));
    }
}

impl Drop for Listed {
    fn drop(&mut self) {
        let mut all = self.all.0.lock();
        // A socket that connects again has a new mirror under the same cookie.
        if all.get(&self.cookie).is_some_and(|listed| listed.strong_count() == 0) {
            all.remove(&self.cookie);
        }
    }
}
