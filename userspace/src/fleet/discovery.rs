//! Where candidates for membership come from: mDNS, and the names in `fleet.peers`.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use mdns_sd::{IfKind, ServiceDaemon, ServiceEvent, ServiceInfo};

use super::Fleet;
use crate::config::HostPort;

const SERVICE: &str = "_nearwire._tcp.local.";
const RESOLVE_EVERY: Duration = Duration::from_secs(15);

pub async fn resolve_peers(fleet: Arc<Fleet>, peers: Vec<HostPort>) {
    let follow = async |peer: &HostPort| loop {
        match tokio::net::lookup_host((peer.host.as_str(), peer.port)).await {
            Ok(addresses) => addresses.for_each(|address| fleet.suggest(address)),
            Err(error) => tracing::debug!("cannot resolve the peer {}: {error}", peer.host),
        }
        tokio::time::sleep(RESOLVE_EVERY).await;
    };
    join_all(peers.iter().map(follow)).await;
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
    let (name, properties) = (fleet.node().to_string(), [("v", "1"), ("site", tag)]);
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
