//! A daemon's `/metrics`. A name or a label is never removed or changed.

use super::Daemon;
use super::overview::NOBODY;
use super::status::Status;
use crate::dashboard::Exposition;

impl Daemon {
    pub(super) fn expose(&self, out: &Exposition) -> prometheus::Result<()> {
        let status = self.status(NOBODY);
        out.gauge("uptime_seconds", "Time since the start.", status.uptime_seconds as f64)?;
        out.gauge("warnings", "Warnings that `nearwire status` shows.", status.warnings.len() as f64)?;
        self.expose_traffic(out, &status)?;
        expose_store(out, &status)?;
        self.expose_fleet(out, &status)
    }

    fn expose_traffic(
        &self,
        out: &Exposition,
        Status { connections, prefetch, .. }: &Status,
    ) -> prometheus::Result<()> {
        let [all, spared] = self.site.metrics.traffic.read_apart();
        let sources = [("here", all.local), ("peer", all.peers), ("far", all.wan)];
        out.counters("received_bytes", "Bytes for programs. Far is from a server or an agent.", "source", sources)?;
        let sources = [("here", spared.local), ("peer", spared.peers)];
        out.counters("tunnel_spared_bytes", "Far bytes that a tunnel found at this site.", "source", sources)?;
        let outcomes = self.activity.outcomes().map(|(outcome, count)| (outcome.name(), count));
        out.counters("requests", "Requests, and connections that were relayed unread.", "outcome", outcomes)?;
        out.counter("connections", "Connections that were intercepted.", connections.intercepted)?;
        out.gauge("open_connections", "Intercepted connections that are open.", connections.open as f64)?;
        let reasons = [("no_heartbeat", connections.direct.no_heartbeat), ("no_room", connections.direct.no_room)];
        out.counters("direct_connections", "Chosen connections that went direct all the same.", "reason", reasons)?;
        let ways = [("links", prefetch.links), ("profiles", prefetch.profiles), ("preload", prefetch.preload)];
        out.counters("prefetched_bytes", "Bytes fetched ahead.", "by", ways.map(|(by, way)| (by, way.fetched_bytes)))?;
        out.counters(
            "prefetch_used_bytes",
            "Those that were then used.",
            "by",
            ways.map(|(by, way)| (by, way.used_bytes)),
        )?;
        out.counter("access_log_lost_lines", "Lines that the access log could not take.", self.activity.unlogged.get())
    }

    fn expose_fleet(&self, out: &Exposition, status: &Status) -> prometheus::Result<()> {
        let coordinators = status.coordinators.iter().filter(|one| one.failure.is_none()).count();
        let roles = [("peer", status.peers.len()), ("agent", status.agents.len()), ("coordinator", coordinators)];
        out.gauges("members", "Other members that answer.", "role", &roles.map(|(role, count)| (role, count as f64)))?;
        out.counter("served_bytes", "Chunk bytes sent to peers.", status.served_bytes)?;
        out.counter("bad_chunks", "Answers from peers with a chunk that did not match its hash.", status.bad_chunks)?;
        let carried = self.membership.as_ref().map(|membership| membership.tunnels.totals.read()).unwrap_or_default();
        let directions = [("sent", carried.sent), ("received", carried.received)];
        out.counters("tunnel_bytes", "Bytes of connections in tunnels, as client or agent.", "direction", directions)?;
        let directions = [("sent", carried.wire_sent), ("received", carried.wire_received)];
        out.counters("tunnel_wire_bytes", "Bytes that stood for those on the wire.", "direction", directions)?;
        let open = status.serving.as_ref().map_or(0, |serving| serving.open);
        out.gauge("agent_open_connections", "Connections that this agent carries for clients.", open as f64)
    }
}

fn expose_store(out: &Exposition, Status { store, .. }: &Status) -> prometheus::Result<()> {
    out.gauge("store_bytes", "Disk that the store takes.", store.size as f64)?;
    out.gauge("store_max_bytes", "The most that it may take.", store.max_size as f64)?;
    out.gauge("store_objects", "Stored objects.", store.objects as f64)?;
    out.gauge("store_failing", "1 while nothing can be stored.", u8::from(store.failure.is_some()).into())
}
