//! Another daemon that we hold a working link to, and what we have measured of it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::identity::{Channel, Identity, NodeId};
use super::link::{Call, CallError, Link, routes};
use super::ranking::{Gauge, Load, Measures};
use crate::config::{HostPort, Served};

/// The size of a transfer that is made only to be timed.
pub(super) const PADDING: u32 = 512 * 1024;
const PADDED_PROBE_TIMEOUT: Duration = Duration::from_secs(30);

/// What a daemon says of itself.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct MemberStatus {
    pub serves: Vec<Served>,
    pub load: Load,
}

/// Asks a member how it is, and for so many bytes beside.
#[derive(Serialize, Deserialize)]
pub struct Probe {
    pub padding: u32,
}

routes! {
    Probe: "/v1/probe" => (MemberStatus, Bytes);
}

pub struct Member {
    pub node: NodeId,
    pub host: String,
    pub site: String,
    pub address: SocketAddr,
    pub(super) control: Link,
    pub(super) identity: Arc<Identity>,
    pub(super) status: Mutex<MemberStatus>,
    pub(super) gauge: Mutex<Gauge>,
    /// When a transfer was last timed.
    pub(super) timed: Mutex<Option<Instant>>,
    pub(super) is_suspected: AtomicBool,
    pub(super) bulk: tokio::sync::Mutex<Option<Arc<Link>>>,
}

impl Member {
    /// A member that does not answer in time is dropped, so that it costs that wait only once. It
    /// is taken back when it answers again.
    pub async fn call<C: Call>(&self, call: &C, within: Duration) -> Result<C::Answer, CallError> {
        let answer = self.control.call(call, within).await;
        if matches!(answer, Err(CallError::Timeout)) {
            self.give_up();
        }
        answer
    }

    /// Drops it until it answers again.
    pub fn give_up(&self) {
        self.control.close();
    }

    /// That of the link which [`Self::call`] uses.
    pub fn channel(&self) -> &Channel {
        &self.control.channel
    }

    /// A second link, for what may take long, so that nothing urgent queues behind it.
    pub async fn bulk(&self) -> Result<Arc<Link>, CallError> {
        let mut bulk = self.bulk.lock().await;
        match bulk.as_ref().filter(|link| !link.is_closed()) {
            Some(link) => Ok(link.clone()),
            None => Ok(bulk.insert(self.dial().await?).clone()),
        }
    }

    /// One more link.
    pub async fn dial(&self) -> Result<Arc<Link>, CallError> {
        Link::dial(&self.identity, self.address).await.map(Arc::new)
    }

    pub fn serves(&self) -> Vec<Served> {
        self.status.lock().serves.clone()
    }

    pub fn round_trip(&self) -> Duration {
        self.gauge.lock().round_trip()
    }

    /// Notes that `bytes` came from it within `took`.
    pub fn add_transfer(&self, bytes: u64, took: Duration) {
        self.gauge.lock().add_transfer(bytes, took);
        *self.timed.lock() = Some(Instant::now());
    }

    /// Times a transfer, unless one was `within` this long.
    pub async fn time_transfer(&self, within: Duration) {
        if self.timed.lock().is_some_and(|at| at.elapsed() < within) {
            return;
        }

        // A link of its own keeps the other measures clean.
        let Ok(link) = self.dial().await else { return };
        let began = Instant::now();
        if let Ok((_, padding)) = link.call(&Probe { padding: PADDING }, PADDED_PROBE_TIMEOUT).await {
            self.add_transfer(padding.len() as u64, began.elapsed());
        }
    }

    pub(super) fn measures(&self, prefer: &[HostPort]) -> Measures {
        let health = self.status.lock().load.health();
        let gauge = self.gauge.lock();
        let address = self.address.ip().to_string();
        Measures {
            round_trip_ms: gauge.round_trip().as_secs_f64() * 1e3,
            bandwidth: gauge.bandwidth(),
            health,
            preferred: prefer
                .iter()
                .position(|name| name.host == address || name.host.eq_ignore_ascii_case(&self.host)),
        }
    }
}
