//! What `nearwire status --json` prints. A field is never removed or renamed.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::{Daemon, Life};
use crate::intercept::WentDirect;
use crate::metrics::Traffic;
use crate::store::Usage;
use crate::tls::Spliced;

#[derive(Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    pub pid: u32,
    pub uptime_seconds: u64,
    /// Started by `nearwire run`, for its command.
    pub embedded: bool,
    pub stopping: bool,
    pub scope: String,
    /// `None` without a fleet key.
    pub site: Option<String>,
    pub peers: Vec<Member>,
    pub agents: Vec<Member>,
    pub bytes: Traffic,
    pub served_bytes: u64,
    pub bad_chunks: u64,
    pub store: Usage,
    pub connections: Connections,
    pub runs: usize,
    pub containers: usize,
    /// The programs that rejected our certificate. A user sees only their own.
    pub spliced: Vec<Spliced>,
    pub warnings: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Member {
    pub node: String,
    pub host: String,
    pub address: SocketAddr,
}

#[derive(Serialize, Deserialize)]
pub struct Connections {
    pub intercepted: u64,
    pub open: usize,
    pub direct: WentDirect,
    pub turned_away: u64,
}

impl Daemon {
    pub(super) fn status(&self, asker: u32) -> Status {
        let (config, metrics, store) = (self.config.lock().clone(), &self.site.metrics, self.site.store.usage());
        let members = self.fleet.as_ref().map(|fleet| fleet.members()).unwrap_or_default();
        let mut peers: Vec<Member> = (members.values())
            .map(|member| Member { node: member.node.to_string(), host: member.host.clone(), address: member.address })
            .collect();
        peers.sort_by(|one, other| (&one.host, one.address).cmp(&(&other.host, other.address)));
        let mut warnings = config.warnings();
        warnings.extend(self.scope.lock().warnings());
        warnings.extend(self.reload_warning.lock().clone());
        warnings.extend(self.interceptor.warning().map(str::to_owned));
        warnings.extend(self.client.tls().and_then(|tls| tls.warning()).map(str::to_owned));
        warnings.extend(store.failure.iter().map(|failure| format!("nothing is being stored: {failure}")));
        Status {
            version: env!("CARGO_PKG_VERSION").into(),
            pid: std::process::id(),
            uptime_seconds: self.started.elapsed().as_secs(),
            embedded: self.life == Life::Embedded,
            stopping: self.runs.is_closed(),
            scope: if self.life == Life::Embedded { "run".into() } else { config.intercept.scope.to_string() },
            site: self.fleet.as_ref().map(|_| config.fleet.site),
            peers,
            agents: Vec::new(),
            bytes: metrics.traffic.read(),
            served_bytes: metrics.served.get(),
            bad_chunks: metrics.bad_chunks.get(),
            store,
            connections: Connections {
                intercepted: self.interceptor.intercepted(),
                open: self.interceptor.open_flows(),
                direct: self.interceptor.went_direct(),
                turned_away: self.interceptor.turned_away(),
            },
            runs: self.runs.len(),
            containers: self.interceptor.containers(),
            spliced: self.client.tls().map(|tls| tls.programs.spliced(asker)).unwrap_or_default(),
            warnings,
        }
    }
}
