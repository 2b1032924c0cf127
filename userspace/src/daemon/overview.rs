//! What a daemon shows on its dashboard, and tells coordinators for theirs.

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::Daemon;
use super::status::{Member, Status};
use crate::dashboard::{Exposition, Node, Overview, Results, SEARCH_TIMEOUT, Span, Subject, TOP_ORIGINS, gather};
use crate::fleet::coordination::{Figures, MAX_IN_FIGURES};
use crate::fleet::host_name;
use crate::swarm::search::Search;

/// No program runs as this user, so a status for it names none.
pub const NOBODY: u32 = u32::MAX;
const OWN_ID: &str = "self";

impl Daemon {
    pub(super) fn note_figures(&self) {
        let traffic = self.site.metrics.traffic.read();
        self.history.lock().note(traffic, self.started.elapsed());
        if let Some(membership) =
            self.membership.as_ref().filter(|membership| !membership.fleet.enrolments().is_empty())
        {
            let stored = self.site.store.usage().size;
            let origins = self.activity.top_own_origins(MAX_IN_FIGURES);
            membership.fleet.set_figures(Figures { traffic, stored, origins, ..Figures::default() });
        }
    }
}

fn node(member: &Member) -> Node {
    Node { id: member.node.clone(), host: member.host.clone(), health: Some(member.measures.health), ..Node::default() }
}

fn map(overview: Overview, Status { site, peers, agents, serving, .. }: &Status) -> Overview {
    let own =
        Node { id: OWN_ID.into(), host: host_name(), is_self: true, is_agent: serving.is_some(), ..Node::default() };
    let mut hosts = vec![(site.as_deref(), Some(own))];
    let mut spans = Vec::new();
    for peer in peers {
        let is_agent = agents.iter().any(|agent| agent.member.node == peer.node);
        hosts.push((site.as_deref(), Some(Node { is_agent, quality: Some(peer.measures.into()), ..node(peer) })));
    }
    for agent in agents.iter().filter(|agent| Some(&agent.site) != site.as_ref()) {
        hosts.push((Some(&agent.site), Some(Node { is_agent: true, ..node(&agent.member) })));
        let quality = Some(agent.member.measures.into());
        let agent = agent.member.node.clone();
        spans.push(Span { site: site.clone().unwrap_or_default(), agent, quality });
    }
    for far in serving.iter().flat_map(|serving| &serving.sites).filter(|far| Some(&far.site) != site.as_ref()) {
        hosts.push((Some(&far.site), None));
        spans.push(Span { site: far.site.clone(), agent: OWN_ID.into(), quality: None });
    }
    overview.with_map(hosts, spans)
}

impl Subject for Daemon {
    fn overview(&self) -> Overview {
        self.note_figures();
        let status = self.status(NOBODY);
        let carried = self.membership.as_ref().map(|all| all.tunnels.totals.read());
        let overview = Overview {
            host: host_name(),
            version: env!("CARGO_PKG_VERSION"),
            uptime_seconds: status.uptime_seconds,
            bytes: status.bytes,
            tunnelled: carried.map(|all| [all.sent + all.received, all.wire_sent + all.wire_received]),
            stored: status.store.size,
            max_stored: Some(status.store.max_size),
            history: self.history.lock().series(),
            origins: self.activity.top_origins(TOP_ORIGINS),
            // The lines after the first quote the config, which not every user may be able to read.
            warnings: status.warnings.iter().filter_map(|warning| warning.lines().next()).map(str::to_owned).collect(),
            ..Overview::default()
        };
        map(overview, &status)
    }

    fn search(&self, search: Search) -> BoxFuture<'_, Results> {
        let peers = self.membership.as_ref().map(|membership| membership.fleet.members()).unwrap_or_default();
        let mut hosts = vec![(host_name(), self.site.search(search.clone()).map(Some).boxed())];
        for peer in peers.values().cloned() {
            let host = peer.host.clone();
            let search = search.clone();
            hosts.push((host, async move { peer.bulk().await.ok()?.call(&search, SEARCH_TIMEOUT).await.ok() }.boxed()));
        }
        gather(hosts).boxed()
    }

    fn measure(&self, metrics: &Exposition) -> prometheus::Result<()> {
        self.expose(metrics)
    }

    fn ailment(&self) -> Option<&'static str> {
        let stalled = (!self.interceptor.is_alive()).then_some("stalled, so connections go direct");
        self.runs.is_closed().then_some("stopping").or(stalled)
    }
}
