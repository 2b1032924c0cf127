//! Figures as people read them.

use std::time::Duration;

use bytesize::ByteSize;

use crate::daemon::status::Status;
use crate::metrics::Traffic;
use crate::tls::Spliced;

fn size(bytes: u64) -> String {
    ByteSize(bytes).display().iec().to_string()
}

/// Rounded down, so that 100% means all.
fn share(part: u64, whole: u64) -> String {
    format!("{}%", (u128::from(part) * 100).checked_div(whole.into()).unwrap_or(0))
}

fn count(number: u64, thing: &str) -> String {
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
    lines.extend(
        status.peers.iter().map(|peer| format!("  {:<24} {}", peer.host.escape_debug().to_string(), peer.address)),
    );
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
