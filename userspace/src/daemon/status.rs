//! What `nearwire status --json` prints. A field is never removed or renamed.

use std::net::SocketAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Daemon, Life, Membership, confinement};
use crate::config::Served;
use crate::fleet::coordination::Release;
use crate::fleet::{self, Enrolled, Measures, Ranked};
use crate::intercept::WentDirect;
use crate::metrics::Traffic;
use crate::prefetch::Use;
use crate::prefetch::layers::LayerUse;
use crate::store::Usage;
use crate::tls::Spliced;
use crate::tunnel::Carried;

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
    /// Both best first.
    pub peers: Vec<Member>,
    pub agents: Vec<Agent>,
    /// Set if this daemon is an agent.
    pub serving: Option<Serving>,
    pub coordinators: Vec<Enrolled>,
    /// A newer version that a coordinator has told of.
    pub update: Option<Release>,
    pub bytes: Traffic,
    pub prefetch: Ahead,
    pub served_bytes: u64,
    pub bad_chunks: u64,
    pub store: Usage,
    pub connections: Connections,
    pub runs: usize,
    pub containers: usize,
    /// The programs that rejected our certificate. A user sees only their own.
    pub spliced: Vec<Spliced>,
    pub dashboard: Option<SocketAddr>,
    /// Whether peers are given content, and at most how many bytes a second.
    pub shares: bool,
    pub upload_limit: Option<u64>,
    pub warnings: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Ahead {
    pub links: Use,
    pub profiles: Use,
    pub preload: Use,
    pub layers: LayerUse,
}

#[derive(Serialize, Deserialize)]
pub struct Member {
    pub node: String,
    pub host: String,
    pub address: SocketAddr,
    pub score: f64,
    #[serde(flatten)]
    pub measures: Measures,
}

#[derive(Serialize, Deserialize)]
pub struct Agent {
    #[serde(flatten)]
    pub member: Member,
    pub site: String,
    pub serves: Vec<Served>,
    pub carried: Carried,
}

#[derive(Serialize, Deserialize)]
pub struct Serving {
    pub serves: Vec<Served>,
    pub open: usize,
    /// What its clients were sent, by where it came from.
    pub bytes: Traffic,
    pub sites: Vec<FarSite>,
}

#[derive(Serialize, Deserialize)]
pub struct FarSite {
    pub site: String,
    pub carried: Carried,
}

impl From<&Ranked<Arc<fleet::Member>>> for Member {
    fn from(Ranked { member, measures, score }: &Ranked<Arc<fleet::Member>>) -> Self {
        let node = member.node.to_string();
        let host = member.host.clone();
        Self { node, host, address: member.address, score: *score, measures: *measures }
    }
}

impl Membership {
    fn peers(&self) -> Vec<Member> {
        let mut members: Vec<Arc<fleet::Member>> = self.fleet.members().values().cloned().collect();
        members.sort_by(|one, other| (&one.host, one.address).cmp(&(&other.host, other.address)));
        self.fleet.rank(members, |member| member).iter().map(Member::from).collect()
    }

    fn agents(&self) -> Vec<Agent> {
        let agent = |ranked: &Ranked<Arc<fleet::Member>>| Agent {
            member: ranked.into(),
            site: ranked.member.site.clone(),
            serves: ranked.member.serves(),
            carried: self.agents.carried(&ranked.member),
        };
        self.agents.ranked().iter().map(agent).collect()
    }

    fn serving(&self, serves: &[Served]) -> Option<Serving> {
        let mut sites: Vec<FarSite> =
            self.agent.sites().into_iter().map(|(site, carried)| FarSite { site, carried }).collect();
        sites.sort_by(|one, other| one.site.cmp(&other.site));
        let open = self.agent.open_connections();
        let bytes = self.agent.meter.read();
        (!serves.is_empty()).then(|| Serving { serves: serves.to_vec(), open, bytes, sites })
    }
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
        let config = self.config.lock().clone();
        let metrics = &self.site.metrics;
        let store = self.site.store.usage();
        // An agent that is shown is then also in force in the kernel.
        let membership = self.membership.as_ref();
        let agents = membership.map(Membership::agents).unwrap_or_default();
        self.follow_agents();
        let enrolments = membership.map(|membership| membership.fleet.enrolments()).unwrap_or_default();
        let releases = enrolments.iter().filter_map(|enrolment| enrolment.release());
        let [links, profiles, preload] = self.prefetch.uses();
        let mut warnings = config.warnings();
        warnings.extend(membership.iter().flat_map(|membership| membership.fleet.warnings()));
        warnings.extend(confinement::warnings(&config));
        warnings.extend(self.layers.warning().filter(|_| config.prefetch.layers));
        warnings.extend(self.scope.lock().warnings());
        warnings.extend(self.dashboard.warning().into_iter().chain(self.activity.warning()));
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
            site: membership.map(|_| config.fleet.site),
            peers: membership.map(Membership::peers).unwrap_or_default(),
            agents,
            serving: membership.and_then(|membership| membership.serving(&config.agent.serves)),
            coordinators: enrolments.iter().map(|enrolment| enrolment.enrolled()).collect(),
            update: releases.max_by_key(|release| release.version.parse::<semver::Version>().ok()),
            bytes: metrics.traffic.read(),
            prefetch: Ahead { links, profiles, preload, layers: self.layers.totals() },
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
            dashboard: self.dashboard.address(),
            shares: self.site.shares() == Some(true),
            upload_limit: config.fleet.upload_limit,
            warnings,
        }
    }
}
