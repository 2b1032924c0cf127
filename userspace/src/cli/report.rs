//! Figures as people read them.

use std::time::Duration;

use bytesize::ByteSize;

use crate::config::Served;
use crate::daemon::status::{Agent, Ahead, FarSite, Member, Status};
use crate::fleet::Measures;
use crate::metrics::Traffic;
use crate::tls::Spliced;
use crate::tunnel::Carried;

pub fn size(bytes: u64) -> String {
    ByteSize(bytes).display().iec().to_string()
}

/// Rounded down, so that 100% means all.
fn share(part: u64, whole: u64) -> String {
    format!("{}%", (u128::from(part) * 100).checked_div(whole.into()).unwrap_or(0))
}

pub fn count(number: u64, thing: &str) -> String {
    format!("{number} {thing}{}", if number == 1 { "" } else { "s" })
}

/// The line that ends `nearwire run`.
pub fn saved(bytes: &Traffic) -> String {
    if bytes.total() == 0 {
        return "saved nothing: the command received nothing on an intercepted connection".into();
    }
    let [saved, total, local, peers, wan] =
        [bytes.saved(), bytes.total(), bytes.local, bytes.peers, bytes.wan].map(size);
    let share = share(bytes.saved(), bytes.total());
    format!("saved {saved} of {total} ({share}): {local} from this host, {peers} from peers, {wan} from the WAN")
}

pub fn status(status: &Status) -> String {
    let Status { version, scope, bytes, store, connections, .. } = status;
    let uptime = humantime::format_duration(Duration::from_secs(status.uptime_seconds));
    let stopping = if status.stopping { ", stopping" } else { "" };
    let mut lines = vec![format!("Nearwire {version}, up {uptime}, scope {scope}{stopping}"), String::new()];

    lines.push(format!("Received     {}", size(bytes.total())));
    for (source, part) in [("this host", bytes.local), ("peers", bytes.peers), ("the WAN", bytes.wan)] {
        lines.push(format!("  from {source:<10}{:>11}{:>6}", size(part), share(part, bytes.total())));
    }
    lines.push(format!(
        "Store        {} of {}, {}",
        size(store.size),
        size(store.max_size),
        count(store.objects, "object")
    ));
    let mut flows = format!("Connections  {} intercepted, {} open", connections.intercepted, connections.open);
    if let direct @ 1.. = connections.direct.no_heartbeat + connections.direct.no_room {
        flows += &format!(", {direct} sent direct while the daemon was stalled or full");
    }
    lines.push(flows);
    lines.push(match &status.site {
        Some(site) => format!(
            "Site         {site}: {}, {} served",
            count(status.peers.len() as u64, "peer"),
            size(status.served_bytes)
        ),
        None => "Site         this host alone; set fleet.key_file to share with others".into(),
    });
    lines.extend(status.peers.iter().map(ranked));
    lines.extend(across_sites(status));
    lines.extend(ahead(&status.prefetch));
    lines.extend(status.spliced.iter().map(|Spliced { program, uid, host }| {
        format!("Spliced      {} of user {uid}, which rejected our certificate for {host}", program.escape_debug())
    }));
    if status.bad_chunks > 0 {
        lines
            .push(format!("Warning: peers sent wrong chunks {}; the log names them", count(status.bad_chunks, "time")));
    }
    lines.extend(status.warnings.iter().map(|warning| format!("Warning: {warning}")));
    lines.join("\n") + "\n"
}

/// A member, with what its place rests on.
fn ranked(Member { host, address, score, measures, .. }: &Member) -> String {
    let Measures { round_trip_ms, bandwidth, health, preferred } = measures;
    let bandwidth = bandwidth.map_or("bandwidth not measured".into(), |bytes| format!("{}/s", size(bytes as u64)));
    let (host, preferred) = (host.escape_debug().to_string(), if preferred.is_some() { ", preferred" } else { "" });
    format!(
        "  {host:<16} {:<22} score {score:.2}: {round_trip_ms:.1} ms, {bandwidth}, health {health:.2}{preferred}",
        address.to_string()
    )
}

fn carried(Carried { connections, sent, received, wire_sent, wire_received }: &Carried) -> String {
    let [sent, received, wire_sent, wire_received] = [*sent, *received, *wire_sent, *wire_received].map(size);
    format!("{}: sent {sent} as {wire_sent}, received {received} as {wire_received}", count(*connections, "connection"))
}

fn ranges(serves: &[Served]) -> String {
    serves.iter().map(Served::to_string).collect::<Vec<String>>().join(", ")
}

fn ahead(Ahead { links, profiles, preload, layers }: &Ahead) -> Vec<String> {
    let ways = [("by links", links), ("by profiles", profiles), ("by preload", preload)].into_iter();
    let mut lines: Vec<String> = (ways.filter(|(_, way)| way.fetched_objects > 0))
        .map(|(name, way)| {
            let (objects, used) = (count(way.fetched_objects, "object"), share(way.used_bytes, way.fetched_bytes));
            format!("Ahead        {name}: {} in {objects}, {used} used", size(way.fetched_bytes))
        })
        .collect();
    if layers.preloaded_bytes + layers.released_bytes > 0 {
        let (preloaded, released) = (size(layers.preloaded_bytes), size(layers.released_bytes));
        let used = if layers.checked_bytes > 0 {
            format!(", about {} used", share(layers.used_bytes, layers.checked_bytes))
        } else {
            String::new()
        };
        lines
            .push(format!("Layers       {} mounted, {preloaded} preloaded{used}, {released} released", layers.mounted));
    }
    lines
}

fn across_sites(status: &Status) -> Vec<String> {
    let mut lines = Vec::new();
    if !status.agents.is_empty() {
        lines.push(format!("Agents       {}, best first", status.agents.len()));
    }
    for Agent { member, site, serves, carried: bytes } in &status.agents {
        let about = format!("    at site {}, for {}", site.escape_debug(), ranges(serves));
        lines.extend([ranked(member), about, format!("    {}", carried(bytes))]);
    }
    if let Some(serving) = &status.serving {
        let (open, cached) = (count(serving.open as u64, "connection"), size(serving.bytes.saved()));
        lines.push(format!("Serving      {}: {open} open, {cached} from the cache", ranges(&serving.serves)));
        let line = |far: &FarSite| format!("  {:<16} {}", far.site.escape_debug().to_string(), carried(&far.carried));
        lines.extend(serving.sites.iter().map(line));
    }
    lines.extend(status.coordinators.iter().map(|one| match &one.failure {
        Some(failure) => format!("Coordinator  {} cannot be reached: {}", one.address, failure.escape_debug()),
        None => format!("Coordinator  {}: {}", one.address, count(one.members.into(), "member")),
    }));
    lines.extend(status.update.iter().map(|update| {
        let place = update.url.as_ref().map(|url| format!(", at {}", url.escape_debug())).unwrap_or_default();
        format!("Update       version {} is available{place}", update.version.escape_debug())
    }));
    lines
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_savings_line_adds_up_and_never_rounds_up_to_all() {
        assert_eq!(
            saved(&Traffic { local: 1 << 20, peers: 63 << 20, wan: 300 }),
            "saved 64.0 MiB of 64.0 MiB (99%): 1.0 MiB from this host, 63.0 MiB from peers, 300 B from the WAN"
        );
    }
}
