//! What is going on: the open connections, and what became of each request and why.
//!
//! Nothing here ever holds a header, a query or a body, so nothing that shows it can give away a credential.

mod flow;
mod log;
mod reasons;
mod record;
mod status;

use std::collections::{BTreeMap, VecDeque};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::{Mutex, RwLock};

use crate::metrics::{Counter, Meter, Origin, Origins};
pub use flow::{Flow, FlowView, Listed, Party, Trace};
use log::AccessLog;
pub use reasons::{Detail, Forward, NoCacheReason, RelayReason};
use record::Record;
pub use record::{Entry, Received};
pub use status::{CacheStatus, Outcome, Sharing};

const RECENT: usize = 256;

#[derive(Default)]
pub struct Activity {
    flows: Mutex<BTreeMap<u64, Arc<Flow>>>,
    last_flow: AtomicU64,
    past: Mutex<Past>,
    log: RwLock<Option<AccessLog>>,
    /// The lines that the access log has lost.
    pub unlogged: Arc<Counter>,
}

#[derive(Default)]
struct Past {
    recent: VecDeque<Record>,
    outcomes: BTreeMap<Outcome, u64>,
    /// Of public content alone: for this host's programs, and with what an agent gave its clients.
    own_origins: Origins,
    origins: Origins,
}

impl Activity {
    /// Lists a connection until the result is dropped. Its bytes also count on `whole`.
    pub fn open(self: &Arc<Self>, party: Party, whole: &Arc<Meter>) -> Listed {
        let flow = Arc::new(Flow::new(self.last_flow.fetch_add(1, Relaxed), self.clone(), party, whole));
        self.flows.lock().insert(flow.id, flow.clone());
        Listed(flow)
    }

    /// The open connections that the user `asker` may know of, oldest first.
    pub fn flows(&self, asker: u32) -> Vec<Arc<Flow>> {
        self.flows.lock().values().filter(|flow| flow.party.is_shown_to(asker)).cloned().collect()
    }

    /// The last requests that the user `asker` may know of, newest first.
    pub fn recent(&self, asker: u32) -> Vec<Entry> {
        let recent: Vec<Record> = self.past.lock().recent.iter().rev().cloned().collect();
        recent.iter().filter(|record| record.party.is_shown_to(asker)).map(Record::entry).collect()
    }

    pub fn outcomes(&self) -> [(Outcome, u64); Outcome::ALL.len()] {
        let past = self.past.lock();
        Outcome::ALL.map(|outcome| (outcome, past.outcomes.get(&outcome).copied().unwrap_or(0)))
    }

    pub fn top_origins(&self, count: usize) -> Vec<Origin> {
        self.past.lock().origins.top(count)
    }

    /// Without the requests of clients, who count those themselves.
    pub fn top_own_origins(&self, count: usize) -> Vec<Origin> {
        self.past.lock().own_origins.top(count)
    }

    /// Writes the access log to `path` from now on, or nowhere.
    pub fn log_to(&self, path: Option<&Path>) {
        if self.log.read().as_ref().map(AccessLog::path) != path {
            let earlier =
                std::mem::replace(&mut *self.log.write(), path.map(|path| AccessLog::open(path, &self.unlogged)));
            drop(earlier);
        }
    }

    pub fn warning(&self) -> Option<String> {
        self.log.read().as_ref()?.failure()
    }

    fn note(&self, record: Record) {
        if let Some(log) = &*self.log.read() {
            log.write(record.clone());
        }
        let mut past = self.past.lock();
        *past.outcomes.entry(record.asked.outcome()).or_default() += 1;
        if let Some(host) = record.asked.public_host() {
            past.origins.add(host, 1, record.traffic);
            if record.party.site.is_none() {
                past.own_origins.add(host, 1, record.traffic);
            }
        }
        let oldest = if past.recent.len() == RECENT { past.recent.pop_front() } else { None };
        past.recent.push_back(record);
        drop(past);
        drop(oldest);
    }
}
