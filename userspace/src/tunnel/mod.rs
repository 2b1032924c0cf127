//! The tunnel: carries a connection between a client and an agent, and sends only what the other side lacks.
//!
//! Each is one HTTP/2 stream with a window of its own, so one that stalls holds up no other. At each
//! end it appears as a [`Stream`](crate::stream::Stream), with the half-closes and resets of TCP.

mod agents;
mod bypass;
mod carrier;
mod codec;
mod frames;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzz;
mod keep;
mod ledger;
mod receiving;
mod resolving;
mod sending;
mod splitter;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::fleet::Fleet;
use crate::metrics::{Counter, Pulse};
use crate::swarm::Site;
pub use agents::{Agents, Missed, TunnelRequest};
use bypass::DedupBypass;
pub use carrier::{Ends, Role};
use codec::MIN_WINDOW;
pub use codec::release_spares;
pub use frames::{Inside, Open, Opened, RECORD_HEADER, Spoken};
use ledger::Ledger;
pub use ledger::Receiver;

/// What all streams together may hold for each other's sake, beyond the least that each has.
const MAX_HELD: u64 = 512 << 20;

/// What the tunnels of one daemon share, as a client and as an agent.
pub struct Tunnels {
    site: Arc<Site>,
    pub fleet: Arc<Fleet>,
    began: Instant,
    /// Of all agents and sites, and of those that have gone.
    pub totals: Account,
    ledger: Mutex<Ledger>,
    dedup_bypass: Mutex<DedupBypass>,
    held: AtomicU64,
    store_lagged: Mutex<Option<Instant>>,
    /// Counts the streams that still have bytes to deliver.
    open: TaskTracker,
    stopped: CancellationToken,
}

impl Tunnels {
    pub fn new(site: Arc<Site>, fleet: Arc<Fleet>) -> Arc<Self> {
        let (ledger, dedup_bypass, held, store_lagged, open, stopped) = Default::default();
        Arc::new(Self {
            site,
            fleet,
            began: Instant::now(),
            totals: Account::default(),
            ledger,
            dedup_bypass,
            held,
            store_lagged,
            open,
            stopped,
        })
    }

    /// The most that one more stream may hold. Streams that have stalled thus leave some for the rest.
    fn allowance(&self) -> u64 {
        (MAX_HELD.saturating_sub(self.held.load(Relaxed)) / 8).max(MIN_WINDOW)
    }

    pub fn open_streams(&self) -> usize {
        self.open.len()
    }

    /// Returns when every stream has delivered all.
    pub async fn drain(&self) {
        self.open.close();
        self.open.wait().await;
    }

    /// Resets every stream.
    pub fn stop(&self) {
        self.stopped.cancel();
    }
}

/// One direction's part of what all streams hold.
struct Share(Arc<Tunnels>, AtomicU64);

impl Share {
    fn set(&self, held: u64) {
        self.0.held.fetch_add(held.wrapping_sub(self.1.swap(held, Relaxed)), Relaxed);
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.set(0);
    }
}

/// Counts the tunnels to one agent, or from one site.
#[derive(Default)]
pub struct Account {
    streams: Counter,
    sent: Counter,
    received: Counter,
    wire_sent: Counter,
    wire_received: Counter,
    /// Of what is sent for programs.
    pub pulse: Arc<Pulse>,
}

/// The bytes of the connections, and those that stood for them in the tunnel.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Carried {
    pub connections: u64,
    pub sent: u64,
    pub received: u64,
    pub wire_sent: u64,
    pub wire_received: u64,
}

impl Account {
    pub fn read(&self) -> Carried {
        let [connections, sent, received, wire_sent, wire_received] =
            [&self.streams, &self.sent, &self.received, &self.wire_sent, &self.wire_received].map(Counter::get);
        Carried { connections, sent, received, wire_sent, wire_received }
    }
}
