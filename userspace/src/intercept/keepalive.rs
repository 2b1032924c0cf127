//! Finds the flow that the kernel's word of a keepalive setting, or of a low-water mark, is about.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::ebpf::Keepalive;
use crate::stream::SharedKeepalive;

/// The programs' sockets of all open flows, by their cookies.
#[derive(Default)]
pub struct OpenSockets(Mutex<HashMap<u64, Weak<OpenSocket>>>);

/// What the kernel has told us of a program's socket. Dropping it forgets the socket.
pub struct OpenSocket {
    all: Arc<OpenSockets>,
    cookie: u64,
    pub keepalive: Arc<SharedKeepalive>,
    has_low_water_mark: AtomicBool,
}

impl OpenSocket {
    /// Whether the program has asked to be woken only when many bytes have come.
    pub fn has_low_water_mark(&self) -> bool {
        self.has_low_water_mark.load(Relaxed)
    }
}

impl OpenSockets {
    pub fn open(self: &Arc<Self>, cookie: u64) -> Arc<OpenSocket> {
        let open_socket = Arc::new(OpenSocket {
            all: self.clone(),
            cookie,
            keepalive: Arc::default(),
            has_low_water_mark: false.into(),
        });
        self.0.lock().insert(cookie, Arc::downgrade(&open_socket));
        open_socket
    }

    pub fn update(&self, cookie: u64, settings: Keepalive) {
        if let Some(open_socket) = self.find(cookie) {
            open_socket.keepalive.set(settings);
        }
    }

    pub fn note_low_water_mark(&self, cookie: u64) {
        if let Some(open_socket) = self.find(cookie) {
            open_socket.has_low_water_mark.store(true, Relaxed);
        }
    }

    fn find(&self, cookie: u64) -> Option<Arc<OpenSocket>> {
        self.0.lock().get(&cookie).and_then(Weak::upgrade)
    }
}

impl Drop for OpenSocket {
    fn drop(&mut self) {
        let mut all = self.all.0.lock();
        // A socket that connects again has a new entry under the same cookie.
        if all.get(&self.cookie).is_some_and(|open_socket| open_socket.strong_count() == 0) {
            all.remove(&self.cookie);
        }
    }
}
