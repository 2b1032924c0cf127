//! Gives our connection to a server the keepalive and user timeout that the program gave its own.
//!
//! The program's probes reach only us. It counts on them to hold a NAT open, or to find a dead server.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use nearwire_ebpf::Keepalive;
use parking_lot::Mutex;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;

use crate::stream::Stream;

/// The mirrors of all open flows, by the cookie of the program's socket.
#[derive(Default)]
pub struct Mirrors(Mutex<HashMap<u64, Weak<Mirror>>>);

pub struct Mirror {
    all: Arc<Mirrors>,
    cookie: u64,
    /// The program's settings, and the latest connection that we dialled for it.
    state: Mutex<(Keepalive, Weak<TcpStream>)>,
}

impl Mirrors {
    pub fn open(self: &Arc<Self>, cookie: u64) -> Arc<Mirror> {
        let mirror = Arc::new(Mirror { all: self.clone(), cookie, state: Mutex::default() });
        self.0.lock().insert(cookie, Arc::downgrade(&mirror));
        mirror
    }

    pub fn update(&self, cookie: u64, settings: Keepalive) {
        let Some(mirror) = self.0.lock().get(&cookie).and_then(Weak::upgrade) else { return };
        let mut state = mirror.state.lock();
        state.0 = settings;
        state.1.upgrade().inspect(|server| apply(server, settings));
    }
}

impl Mirror {
    pub fn follow(&self, server: &Stream) {
        let mut state = self.state.lock();
        state.1 = server.downgrade();
        if state.0 != Keepalive::default() {
            apply(server.socket(), state.0);
        }
    }
}

impl Drop for Mirror {
    fn drop(&mut self) {
        let mut all = self.all.0.lock();
        // A socket that connects again has a new mirror under the same cookie.
        if all.get(&self.cookie).is_some_and(|mirror| mirror.strong_count() == 0) {
            all.remove(&self.cookie);
        }
    }
}

/// The kernel has accepted each of these values once, so only a connection that has ended refuses one.
fn apply(server: &TcpStream, Keepalive { idle, interval, probes, user_timeout }: Keepalive) {
    let (socket, seconds) = (SockRef::from(server), |seconds: u32| Duration::from_secs(seconds.into()));
    let keepalive = TcpKeepalive::new().with_time(seconds(idle)).with_interval(seconds(interval)).with_retries(probes);
    let _ = if idle == 0 { socket.set_keepalive(false) } else { socket.set_tcp_keepalive(&keepalive) };
    let _ = socket.set_tcp_user_timeout(Some(Duration::from_millis(user_timeout.into())));
}
