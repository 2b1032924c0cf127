//! The control calls that take long and answer in many lines: `preload` and `cache`.

use std::io;
use std::io::ErrorKind::{HostUnreachable, NetworkUnreachable, PermissionDenied};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};
use tokio::net::unix::{OwnedReadHalf, OwnedWriteHalf};
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::Daemon;
use super::control::{Answer, say};
use super::runs::{Caller, Network};
use crate::cache::Endpoint;
use crate::fleet::Member;
use crate::prefetch::{Preload, Router};
use crate::swarm::catalog::{Action, Listing, Manage, Managed};

const MAX_LIST_LEN: u64 = 4 << 20;
const LIST_TIMEOUT: Duration = Duration::from_secs(10);
/// A peer may have large objects to verify.
const PAGE_TIMEOUT: Duration = Duration::from_secs(600);

#[derive(Serialize, Deserialize)]
pub struct Cache {
    pub action: Action,
    /// Whether the public objects of peers count too.
    pub site: bool,
}

/// An object, and the peer that has it unless that is this host.
#[derive(Serialize, Deserialize)]
pub struct Held {
    pub host: Option<String>,
    #[serde(flatten)]
    pub listing: Listing,
}

/// The line after the call, which has its URLs.
async fn urls(reader: BufReader<OwnedReadHalf>) -> io::Result<Vec<String>> {
    let mut line = String::new();
    timeout(LIST_TIMEOUT, reader.take(MAX_LIST_LEN).read_line(&mut line)).await??;
    serde_json::from_str(&line).map_err(|_| io::Error::other("the list of URLs is too long; split it"))
}

/// The daemon's network may reach what the caller's does not.
fn require_same_network(caller: Caller) -> io::Result<()> {
    match caller.network {
        Network::Same => Ok(()),
        Network::Other => Err(io::Error::other(
            "the daemon fetches nothing for a process in another network namespace; run this in the daemon's",
        )),
    }
}

impl Daemon {
    /// Gives the ways to servers that a program of the caller's has.
    pub(super) fn router(self: &Arc<Self>, caller: Caller) -> io::Result<Router> {
        require_same_network(caller)?;
        let Caller { uid, gid, .. } = caller;
        let daemon = Arc::downgrade(self);
        let route = move |endpoint: Endpoint| {
            let daemon = daemon.upgrade().ok_or("the daemon is stopping")?;
            let dialer = daemon.interceptor.dialer(endpoint.address, uid, gid).ok_or("the daemon is stopping")?;
            let route = daemon.client.route(dialer.clone(), endpoint.certified.as_deref())?;
            // What a peer has would be fetched with no dial for a rule to stop.
            match dialer.way_out().map_err(|error| error.kind()) {
                Err(PermissionDenied | NetworkUnreachable | HostUnreachable) => {
                    Err("the firewall or the routes keep this user from its server")
                }
                _ => Ok(route),
            }
        };
        Ok(Router { uid: uid.into(), gid: gid.into(), route: Box::new(route) })
    }

    pub(super) async fn preload(
        self: &Arc<Self>,
        caller: Caller,
        options: Preload,
        (reader, writer): (BufReader<OwnedReadHalf>, &mut OwnedWriteHalf),
    ) -> io::Result<Answer> {
        let urls = urls(reader).await?;
        let (progress, mut reports) = mpsc::channel(64);
        if options.pin.is_some() && caller.uid != 0 {
            return Err(io::Error::other("--pin needs root; use sudo"));
        }
        let router = self.router(caller)?;
        let reporting = async move {
            while let Some(report) = reports.recv().await {
                say(writer, &Answer::Progress(report)).await?;
            }
            io::Result::Ok(())
        };
        let (is_done, reported) = tokio::join!(self.prefetch.preload(router, options, urls, progress), reporting);
        reported.map(|()| if is_done { Answer::Done } else { Answer::Stopping })
    }

    pub(super) async fn cache(
        &self,
        caller: Caller,
        Cache { action, site }: Cache,
        (reader, writer): (BufReader<OwnedReadHalf>, &mut OwnedWriteHalf),
    ) -> io::Result<Answer> {
        let patterns = urls(reader).await?;
        if caller.uid != 0 {
            return Err(io::Error::other(
                "the store is root's alone, since it shows what every user has fetched; use sudo",
            ));
        }
        let mut peers: Vec<Arc<Member>> = Vec::new();
        if site {
            require_same_network(caller)?;
            let membership = self.membership.as_ref().ok_or_else(|| io::Error::other("--site needs fleet.key_file"))?;
            membership.fleet.discovered().await;
            peers.extend(membership.fleet.members().values().cloned());
        }
        let mut failures: Vec<String> = Vec::new();
        for peer in [None].into_iter().chain(peers.iter().map(Some)) {
            let mut call = Manage { action, patterns: patterns.clone(), after: None };
            let host = peer.map(|peer| peer.host.clone());
            loop {
                let Managed { objects, next } = match self.page(peer, &call).await {
                    Ok(page) => page,
                    Err(why) => {
                        failures.push(format!("on {}: {why}", host.as_deref().unwrap_or("this host").escape_debug()));
                        break;
                    }
                };
                for listing in objects {
                    say(writer, &Answer::Held(Held { host: host.clone(), listing })).await?;
                }
                call.after = next;
                if next.is_none() {
                    break;
                }
            }
        }
        Ok(if failures.is_empty() { Answer::Done } else { Answer::Failed(failures.join("; ")) })
    }

    async fn page(&self, peer: Option<&Arc<Member>>, call: &Manage) -> Result<Managed, String> {
        let Some(peer) = peer else {
            return self.site.manage(call.clone(), false).await.map_err(|error| error.to_string());
        };
        let calling = async { peer.bulk().await?.call(call, PAGE_TIMEOUT).await };
        calling.await.map_err(|error| error.to_string())?
    }
}
