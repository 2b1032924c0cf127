//! Finds the flow that the kernel's word of a keepalive setting, or of a low-water mark, is about.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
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
    has_low_water_mark: AtomicBool,
}

impl Listed {
    /// Whether the program has asked to be woken only when many bytes have come.
    pub fn has_low_water_mark(&self) -> bool {
        self.has_low_water_mark.load(Relaxed)
    }
}

impl Mirrors {
    pub fn open(self: &Arc<Self>, cookie: u64) -> Arc<Listed> {
        let listed =
            Arc::new(Listed { all: self.clone(), cookie, mirror: Arc::default(), has_low_water_mark: false.into() });
        self.0.lock().insert(cookie, Arc::downgrade(&listed));
        listed
    }

    pub fn update(&self, cookie: u64, settings: Keepalive) {
        if let Some(listed) = self.find(cookie) {
            listed.mirror.set(settings);
        }
    }

    pub fn note_low_water_mark(&self, cookie: u64) {
        if let Some(listed) = self.find(cookie) {
            listed.has_low_water_mark.store(true, Relaxed);
        }
    }

    fn find(&self, cookie: u64) -> Option<Arc<Listed>> {
        self.0.lock().get(&cookie).and_then(Weak::upgrade)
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
