//! One connection, and its requests while they are being answered.

use std::net::SocketAddr;
use std::ops::Deref;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::{Instant, SystemTime};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::reasons::RelayReason;
use super::record::{Asked, Received, Record};
use super::{Activity, CacheStatus};
use crate::message::Request;
use crate::metrics::Meter;

/// Who has a connection, and with which server.
pub struct Party {
    pub(super) server: SocketAddr,
    /// For a program of this host.
    pub(super) uid: Option<u32>,
    pub(super) pid: Option<u32>,
    name: OnceLock<Option<String>>,
    /// For a client, whose agent this is.
    pub(super) site: Option<String>,
    pub(super) is_tunnelled: AtomicBool,
}

impl Party {
    pub fn program((pid, uid): (Option<u32>, u32), server: SocketAddr) -> Self {
        Self { server, uid: Some(uid), pid, name: OnceLock::new(), site: None, is_tunnelled: false.into() }
    }

    pub fn client(site: String, server: SocketAddr) -> Self {
        Self { uid: None, site: Some(site), ..Self::program((None, 0), server) }
    }

    pub(super) fn is_shown_to(&self, asker: u32) -> bool {
        asker == 0 || self.uid == Some(asker)
    }

    /// It is read when it is first wanted, which must be while the process is still there.
    pub(super) fn name(&self) -> Option<&str> {
        let read = || {
            let mut name = [0; 64];
            let len =
                std::io::Read::read(&mut std::fs::File::open(format!("/proc/{}/comm", self.pid?)).ok()?, &mut name);
            Some(String::from_utf8_lossy(name[..len.ok()?].trim_ascii_end()).into_owned())
        };
        self.name.get_or_init(read).as_deref()
    }
}

pub struct Flow {
    pub id: u64,
    activity: Arc<Activity>,
    pub(super) party: Arc<Party>,
    pub meter: Arc<Meter>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    latest: Option<Arc<Asked>>,
    /// What the bytes that are left to relay belong to.
    unfinished: Option<Box<Trace>>,
}

/// A connection as `top` shows it.
#[derive(Serialize, Deserialize)]
pub struct FlowView {
    pub pid: Option<u32>,
    pub process: Option<String>,
    pub client_site: Option<String>,
    pub server: SocketAddr,
    /// Those of its latest request.
    pub url: Option<String>,
    pub reason: Option<String>,
    pub received: Received,
}

impl Flow {
    pub(super) fn new(id: u64, activity: Arc<Activity>, party: Party, whole: &Arc<Meter>) -> Self {
        Self { id, activity, party: party.into(), meter: whole.part().into(), state: Mutex::default() }
    }

    /// Notes whether its server is reached through an agent.
    pub fn set_tunnelled(&self, is_tunnelled: bool) {
        self.party.is_tunnelled.store(is_tunnelled, Relaxed);
    }

    /// Begins the record of a request, which is `None` if its head could not be read.
    pub fn trace(&self, scheme: &str, request: Option<&Request>) -> Trace {
        self.begin(Some(request.map_or_else(Asked::default, |request| Asked::of(scheme, request))))
    }

    fn begin(&self, asked: Option<Asked>) -> Trace {
        let asked = asked.map(Arc::new);
        if asked.is_some() {
            self.party.name();
            self.state.lock().latest.clone_from(&asked);
        }
        let activity = self.activity.clone();
        let party = self.party.clone();
        let meter = self.meter.part();
        Trace { activity, party, asked, meter, began: Instant::now(), is_whole: false.into() }
    }

    /// Notes that the rest of a response is to be relayed.
    pub fn continue_in_relay(&self, trace: Trace) {
        self.state.lock().unfinished = Some(trace.into());
    }

    /// Notes why the connection is relayed from its start. `name` is the server's, if it has been said.
    pub fn relay_because(&self, why: RelayReason, name: Option<&str>) {
        if self.state.lock().latest.is_none() {
            self.continue_in_relay(self.begin(Some(Asked::relayed(why, name))));
        }
    }

    /// Counts all that the connection still carries.
    pub fn rest(&self) -> Box<Trace> {
        let unfinished = self.state.lock().unfinished.take();
        let rest = unfinished.unwrap_or_else(|| self.begin(None).into());
        rest.finish();
        rest
    }

    pub fn received(&self) -> Received {
        Received::of(self.meter.read(), &self.party)
    }

    pub fn view(&self) -> FlowView {
        let party = &self.party;
        let latest = self.state.lock().latest.clone();
        FlowView {
            pid: party.pid,
            process: party.name().map(str::to_owned),
            client_site: party.site.clone(),
            server: party.server,
            url: latest.as_ref().and_then(|asked| asked.url()),
            reason: latest.and_then(|asked| asked.reason()),
            received: self.received(),
        }
    }
}

/// Keeps a connection in the list.
pub struct Listed(pub Arc<Flow>);

impl Deref for Listed {
    type Target = Flow;

    fn deref(&self) -> &Flow {
        &self.0
    }
}

impl Drop for Listed {
    fn drop(&mut self) {
        self.activity.flows.lock().remove(&self.id);
    }
}

/// A request that is being answered. It is recorded when this is dropped, so one that is cut off is too.
pub struct Trace {
    activity: Arc<Activity>,
    party: Arc<Party>,
    asked: Option<Arc<Asked>>,
    pub meter: Meter,
    began: Instant,
    is_whole: AtomicBool,
}

impl Trace {
    pub fn answered(&self, code: u16, status: &CacheStatus) {
        if let Some(asked) = &self.asked {
            asked.answered(code, *status);
        }
    }

    /// Notes that the response has not broken off.
    pub fn finish(&self) {
        self.is_whole.store(true, Relaxed);
    }
}

impl Drop for Trace {
    fn drop(&mut self) {
        let Some(asked) = self.asked.take() else { return };
        self.activity.note(Record {
            ended: SystemTime::now(),
            took: self.began.elapsed(),
            party: self.party.clone(),
            asked,
            traffic: self.meter.read(),
            sent: self.meter.sent(),
            is_whole: *self.is_whole.get_mut(),
        });
    }
}
