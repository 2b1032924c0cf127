//! Gives a connection to a server the keepalive and user timeout that the program gave its own.
//!
//! The program's probes reach only us. It counts on them to hold a NAT open, or to find a dead server.

use std::sync::Weak;
use std::time::Duration;

use parking_lot::Mutex;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;
use tokio::sync::Notify;

use super::Stream;
use crate::ebpf::Keepalive;

#[derive(Default)]
pub struct SharedKeepalive {
    /// The program's settings, and the latest connection that we dialled for it.
    state: Mutex<(Keepalive, Weak<TcpStream>)>,
    changed: Notify,
}

impl SharedKeepalive {
    pub fn get(&self) -> Keepalive {
        self.state.lock().0
    }

    pub fn set(&self, settings: Keepalive) {
        let mut state = self.state.lock();
        state.0 = settings;
        state.1.upgrade().inspect(|server| apply(server, settings));
        self.changed.notify_waiters();
    }

    pub fn follow(&self, server: &Stream) {
        let (mut state, Some(server)) = (self.state.lock(), server.tcp()) else { return };
        state.1 = server.downgrade();
        if state.0 != Keepalive::default() {
            apply(server.socket(), state.0);
        }
    }

    /// Returns the settings once they are not `known`.
    pub async fn other_than(&self, known: Keepalive) -> Keepalive {
        loop {
            let changed = self.changed.notified();
            match self.get() {
                settings if settings != known => return settings,
                _ => changed.await,
            }
        }
    }
}

/// A kernel has accepted each of these values once, so only a connection that has ended refuses one.
fn apply(server: &TcpStream, Keepalive { idle, interval, probes, user_timeout }: Keepalive) {
    let socket = SockRef::from(server);
    let seconds = |seconds: u32| Duration::from_secs(seconds.into());
    let keepalive = TcpKeepalive::new().with_time(seconds(idle)).with_interval(seconds(interval)).with_retries(probes);
    let _ = if idle == 0 { socket.set_keepalive(false) } else { socket.set_tcp_keepalive(&keepalive) };
    let _ = socket.set_tcp_user_timeout(Some(Duration::from_millis(user_timeout.into())));
}
