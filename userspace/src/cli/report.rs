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
pub fn share(part: u64, whole: u64) -> String {
    format!("{}%", (u128::from(part) * 100).checked_div(whole.into()).unwrap_or(0))
}

pub fn count(number: u64, thing: &str) -> String {
    format!("{number} {thing}{}", if number == 1 { "" } else { "s" })
}

/// Text from elsewhere, with all that a terminal would act on or hide spelled out.
pub fn printable(text: &str) -> String {
    let spelled = text.chars().map(|c| if "'\"\\".contains(c) { c.to_string() } else { c.escape_debug().to_string() });
    spelled.collect()
}

/// The first few of a list, and how many more there are.
fn few<T>(all: &[T], most: usize, lines: impl Fn(&T) -> Vec<String>) -> Vec<String> {
    let shown = if all.len() > most { most - 1 } else { all.len() };
    let more = (shown < all.len()).then(|| format!("  and {} more, which --json lists", all.len() - shown));
    all[..shown].iter().flat_map(lines).chain(more).collect()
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

    let saved = size(bytes.saved());
    let total = size(bytes.total());
    lines.push(format!("Saved        {saved} of {total} ({})", share(bytes.saved(), bytes.total())));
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
    let limit = match status.upload_limit {
        _ if !status.shares => ", receiving only".into(),
        Some(limit) => format!(" at up to {}/s", size(limit)),
        None => String::new(),
    };
    lines.push(match &status.site {
        Some(site) => format!(
            "Site         {}: {}, {} served{limit}",
            printable(site),
            count(status.peers.len() as u64, "peer"),
            size(status.served_bytes)
        ),
        None => "Site         this host alone, since it has no fleet key".into(),
    });
    lines.extend(few(&status.peers, 4, |peer| vec![ranked(peer)]));
    lines.extend(across_sites(status));
    lines.extend(ahead(&status.prefetch));
    lines.extend(status.dashboard.map(|address| format!("Dashboard    http://{address}/")));
    lines.extend(few(&status.spliced, 3, |Spliced { program, uid, host }| {
        vec![printable(&format!("Spliced      {program} of user {uid}, which rejected our certificate for {host}"))]
    }));
    if status.bad_chunks > 0 {
        lines
            .push(format!("Warning: peers sent wrong chunks {}; the log names them", count(status.bad_chunks, "time")));
    }
    let warning = |warning: &String| format!("Warning: {warning}").lines().map(printable).collect();
    lines.extend(few(&status.warnings, 5, warning));
    lines.join("\n") + "\n"
}

/// A member, with what its place rests on.
fn ranked(Member { host, address, score, measures, .. }: &Member) -> String {
    let Measures { round_trip_ms, bandwidth, health, preferred } = measures;
    let bandwidth = bandwidth.map_or("rate unknown".into(), |bytes| format!("{}/s", size(bytes as u64)));
    let host = host.escape_debug().to_string();
    let preferred = if preferred.is_some() { ", preferred" } else { "" };
    format!(
        "  {host:<10} {:<15} score {score:.2}: {round_trip_ms:.1} ms, {bandwidth}, health {health:.2}{preferred}",
        address.ip().to_string()
    )
}

fn carried(Carried { connections, sent, received, wire_sent, wire_received }: &Carried) -> String {
    let [sent, received, wire_sent, wire_received] = [*sent, *received, *wire_sent, *wire_received].map(size);
    format!("{}: sent {sent} as {wire_sent}, received {received} as {wire_received}", count(*connections, "connection"))
}

fn ranges(serves: &[Served]) -> String {
    let more = (serves.len() > 3).then(|| format!("and {} more", serves.len() - 3));
    serves.iter().take(3).map(Served::to_string).chain(more).collect::<Vec<String>>().join(", ")
}

fn ahead(Ahead { links, profiles, preload, layers }: &Ahead) -> Vec<String> {
    let ways = [("by links", links), ("by profiles", profiles), ("by preload", preload)].into_iter();
    let mut lines: Vec<String> = (ways.filter(|(_, way)| way.fetched_objects > 0))
        .map(|(name, way)| {
            let objects = count(way.fetched_objects, "object");
            let used = share(way.used_bytes, way.fetched_bytes);
            format!("Ahead        {name}: {} in {objects}, {used} used", size(way.fetched_bytes))
        })
        .collect();
    if layers.preloaded_bytes + layers.released_bytes > 0 {
        let preloaded = size(layers.preloaded_bytes);
        let released = size(layers.released_bytes);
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
    lines.extend(few(&status.agents, 3, |Agent { member, site, serves, carried: bytes }| {
        let about = format!("    at site {}, for {}", site.escape_debug(), ranges(serves));
        [ranked(member), about]
            .into_iter()
            .chain((bytes.connections > 0).then(|| format!("    {}", carried(bytes))))
            .collect()
    }));
    if let Some(serving) = &status.serving {
        let open = count(serving.open as u64, "connection");
        let cached = size(serving.bytes.saved());
        lines.push(format!("Serving      {}: {open} open, {cached} from the cache", ranges(&serving.serves)));
        let line = |far: &FarSite| format!("  {:<16} {}", far.site.escape_debug().to_string(), carried(&far.carried));
        lines.extend(few(&serving.sites, 3, |far| vec![line(far)]));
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
