//! Where candidates for membership come from: mDNS, the names in `fleet.peers`, and the last start.

use std::collections::{BTreeMap, HashMap};
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::join_all;
use mdns_sd::{IfKind, ServiceDaemon, ServiceEvent, ServiceInfo};

use super::{CallError, Fleet};
use crate::config::HostPort;
use crate::file::replace_file;

const SERVICE: &str = "_nearwire._tcp.local.";
const RESOLVE_EVERY: Duration = Duration::from_secs(15);
const AGENTS_FORMAT: &str = "nearwire-agents-1";

/// The entries of `fleet.peers` with their addresses, and why each of those has failed.
#[derive(Default)]
pub struct Named {
    peers: BTreeMap<String, Vec<SocketAddr>>,
    failures: HashMap<SocketAddr, String>,
}

impl Fleet {
    pub(super) fn note_try(&self, address: SocketAddr, failure: Option<&CallError>) {
        let mut named = self.named.lock();
        let Named { peers, failures } = &mut *named;
        failures.retain(|failed, _| *failed != address && peers.values().flatten().any(|named| named == failed));
        failures.extend(failure.map(|failure| (address, failure.to_string())));
    }

    /// A sentence for each entry of `fleet.peers` that leads to no member.
    pub fn warnings(&self) -> Vec<String> {
        let named = self.named.lock();
        let warning = |(peer, addresses): (&String, &Vec<SocketAddr>)| {
            let failures: Vec<&String> =
                addresses.iter().map(|address| named.failures.get(address)).collect::<Option<_>>()?;
            Some(format!(
                "{peer} of fleet.peers is not used: {}",
                failures.first().map_or("its name has no address", |why| why)
            ))
        };
        named.peers.iter().filter_map(warning).collect()
    }
}

pub fn resolve_peers(fleet: Arc<Fleet>, peers: Vec<HostPort>) -> impl Future<Output = ()> {
    fleet.named.lock().peers.clear();
    let follow = |peer: HostPort| {
        let fleet = fleet.clone();
        let mut untried = Some(fleet.untried.token());
        async move {
            loop {
                let addresses: Vec<SocketAddr> =
                    tokio::net::lookup_host((peer.host.as_str(), peer.port)).await.into_iter().flatten().collect();
                fleet.named.lock().peers.insert(peer.to_string(), addresses.clone());
                for address in addresses {
                    fleet.suggest(address);
                }
                drop(untried.take());
                tokio::time::sleep(RESOLVE_EVERY).await;
            }
        }
    };
    join_all(peers.into_iter().map(follow)).map(drop)
}

/// Tries the agents of the last start, since the coordinators may be down. Returns whether that left a list.
pub fn recall_agents(fleet: &Arc<Fleet>, file: &Path) -> bool {
    let text = std::fs::read_to_string(file).unwrap_or_default();
    let list = text.strip_prefix(AGENTS_FORMAT).filter(|list| list.starts_with('\n'));
    for address in list.into_iter().flat_map(str::lines).flat_map(str::parse) {
        fleet.suggest(address);
    }
    list.is_some()
}

/// Keeps the list for [`recall_agents`]. An outage does not empty it, and one of a newer format is left alone.
pub async fn remember_agents(fleet: Arc<Fleet>, file: PathBuf) {
    let mut agents = fleet.watch_agents();
    let mut written = std::fs::read_to_string(&file).unwrap_or_default();
    let is_ours = written.is_empty() || written.lines().next() == Some(AGENTS_FORMAT);
    while is_ours && agents.changed().await.is_ok() {
        let mut lines: Vec<String> = agents.borrow().values().map(|agent| format!("{}\n", agent.address)).collect();
        lines.sort();
        let text = format!("{AGENTS_FORMAT}\n{}", lines.concat());
        let file = file.clone();
        if text != written && (!lines.is_empty() || written.is_empty()) {
            written.clone_from(&text);
            // Without it, the next start only has to ask a coordinator.
            let _ = tokio::task::spawn_blocking(move || replace_file(&file, text.as_bytes(), 0o644)).await;
        }
    }
}

/// The mDNS thread, which ends when this is dropped.
struct Responder(ServiceDaemon);

impl Drop for Responder {
    fn drop(&mut self) {
        let _ = self.0.shutdown();
    }
}

/// Announces this daemon and listens for others. `tag` tells our site from other sites and fleets
/// on the same network, and reveals neither its name nor its key.
pub async fn multicast(fleet: Arc<Fleet>, listen: IpAddr, tag: String) {
    if let Err(error) = browse(&fleet, listen, &tag).await {
        tracing::warn!("mDNS does not work here, so list the site's hosts in fleet.peers: {error}");
    }
}

async fn browse(fleet: &Arc<Fleet>, listen: IpAddr, tag: &str) -> mdns_sd::Result<()> {
    let responder = Responder(ServiceDaemon::new()?);
    responder.0.disable_interface(vec![IfKind::LoopbackV4, IfKind::LoopbackV6])?;
    let name = fleet.node().to_string();
    let properties = [("v", "1"), ("site", tag)];
    let host = format!("{name}.local.");
    let mut service = match listen.is_unspecified() {
        true => ServiceInfo::new(SERVICE, &name, &host, (), fleet.port, &properties[..])?.enable_addr_auto(),
        false => ServiceInfo::new(SERVICE, &name, &host, listen, fleet.port, &properties[..])?,
    };
    // The name is random, so there is no conflict to probe for.
    service.set_requires_probe(false);
    responder.0.register(service)?;

    let events = responder.0.browse(SERVICE)?;
    while let Ok(event) = events.recv_async().await {
        let ServiceEvent::ServiceResolved(found) = event else { continue };
        if found.get_property_val_str("site") != Some(tag) || found.fullname.starts_with(&name) {
            continue;
        }
        for address in found.addresses.iter().map(|address| address.to_ip_addr()) {
            // Such an address means nothing without its interface, so members could not pass it on.
            if !matches!(address, IpAddr::V6(address) if address.is_unicast_link_local()) {
                fleet.suggest(SocketAddr::new(address, found.port));
            }
        }
    }
    Ok(())
}
