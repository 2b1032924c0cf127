//! The peer role: answers the other members of the site.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::TryFutureExt;
use futures_util::future::join_all;
use http::StatusCode;
use tokio::time::{sleep, timeout};

use crate::chunk::Locator;
use crate::fleet::{Asked, Call, Channel, Fleet, Hello, Probe, Proof, Routes};
use crate::metrics::Source;
use crate::store::{Access, Description, unix_millis};
use crate::swarm::catalog::Manage;
use crate::swarm::messages::{
    Advertisement, Claim, Describe, Described, GetNote, Join, Lease, List, Listed, MAX_WANTED, PutNote, Release, Want,
};
use crate::swarm::search::{Found, Search};
use crate::swarm::{Extent, Holding, Holdings, Site};

/// A list call is answered after this long, news or no news.
const LIST_WAIT: Duration = Duration::from_secs(1);
/// Well within the time that a caller allows for an answer.
const FIRST_CHUNK_TIMEOUT: Duration = Duration::from_millis(400);
const MAX_DESCRIBE_WAIT: Duration = Duration::from_secs(10);
/// The most extents in one list answer.
const MAX_EXTENTS: usize = 64;

#[derive(Clone)]
pub struct Peer {
    pub fleet: Arc<Fleet>,
    pub site: Arc<Site>,
}

impl Routes for Peer {
    async fn route(&self, asked: Asked) {
        let channel = asked.channel;
        let from = asked.from;
        let site = &self.site;
        let withholds = site.shares() == Some(false);
        let lease = |turn: u64| Lease { node: channel.other, turn };
        match asked.route.as_str() {
            Hello::ROUTE => asked.answer_now(|hello: Hello| self.fleet.welcome(&hello, channel.other, from)).await,
            Probe::ROUTE => asked.answer_now(|probe: Probe| self.fleet.probed(probe)).await,
            Claim::ROUTE => {
                let claim = |Claim { key, turn, over }| {
                    site.with_directory(|directory, nodes| {
                        directory.claim(key, lease(turn), over, nodes, Instant::now())
                    })
                };
                asked.answer_now(claim).await;
            }
            Release::ROUTE => {
                let release = |Release { key, turn, role }| {
                    site.with_directory(|directory, nodes| directory.release(key, lease(turn), role, nodes))
                };
                asked.answer_now(release).await;
            }
            Advertisement::ROUTE => {
                let advertisement = |Advertisement { keys, view }| {
                    site.with_directory(|directory, nodes| {
                        directory.add_advertisement(channel.other, &keys, view, nodes)
                    })
                };
                asked.answer_now(advertisement).await;
            }
            Join::ROUTE => {
                asked.answer_now(|call: Join| site.trees.lock().join(channel.other, &call, Instant::now())).await
            }
            Describe::ROUTE if withholds => {
                asked.answer_now(|_: Describe| Described { now: unix_millis(), ..Described::default() }).await;
            }
            List::ROUTE if withholds => asked.answer_now(|_: List| Listed::default()).await,
            Want::ROUTE if withholds => asked.answer_now(|_: Want| Vec::new()).await,
            Search::ROUTE if withholds => {
                asked.answer_now(|_: Search| Found { is_all: true, ..Found::default() }).await
            }
            Search::ROUTE => asked.answer(|call| site.search(call)).await,
            Describe::ROUTE => asked.answer(|call| self.describe(call)).await,
            List::ROUTE => asked.answer(|call| self.list(call, channel)).await,
            GetNote::ROUTE => asked.answer(|call| site.own_note(call)).await,
            PutNote::ROUTE => asked.answer(|call| site.keep_note(call)).await,
            Manage::ROUTE => asked.answer(|call| site.manage(call, true).map_err(|error| error.to_string())).await,
            Want::ROUTE => {
                asked
                    .answer_large(|Want(wanted)| (wanted.len() <= MAX_WANTED).then(|| self.chunks(wanted, channel)))
                    .await
            }
            _ => asked.refuse(StatusCode::NOT_FOUND),
        }
    }
}

impl Peer {
    async fn describe(&self, Describe { key, wait }: Describe) -> Described {
        let wait = Duration::from_millis(wait.into()).min(MAX_DESCRIBE_WAIT);
        let busy = match self.site.turn(&key) {
            Some(turn) => wait.is_zero() || timeout(wait, turn.cancelled()).await.is_err(),
            None => false,
        };
        let earlier = self.site.holdings(key).await;
        let _ =
            timeout(FIRST_CHUNK_TIMEOUT, join_all(earlier.downloads().iter().map(|download| download.flowing()))).await;
        let holdings = self.site.holdings(key).await;
        let mut descriptions: Vec<&Arc<Description>> = holdings.descriptions().collect();
        descriptions.sort_by_key(|description| std::cmp::Reverse(description.validated));
        let mut objects: Vec<(Arc<Description>, Vec<Extent>)> = Vec::new();
        for description in descriptions {
            if objects.iter().all(|(newer, _)| newer.version != description.version) {
                let mut description = description.clone();
                if description.access != Access::Public {
                    let concealed = Arc::make_mut(&mut description);
                    concealed.access = Access::Restricted(None);
                    concealed.url = String::new();
                    concealed.digest = None;
                }
                objects.push((
                    description.clone(),
                    holdings.of(description.version, true).map(|(extent, _)| extent).collect(),
                ));
            }
        }
        Described { now: unix_millis(), objects, hit_for_pass: self.site.is_hit_for_pass(&key), busy }
    }

    async fn list(&self, call: List, channel: Channel) -> Listed {
        let deadline = Instant::now() + LIST_WAIT;
        loop {
            let holdings = self.site.holdings(call.key).await;
            let mut held: Vec<(Extent, Holding)> = holdings.of(call.version, true).collect();
            let is_permitted = |description: &Arc<Description>| match description.access {
                Access::Public => true,
                Access::Restricted(prefix_key) => {
                    prefix_key.zip(call.proof).is_some_and(|(prefix_key, proof)| channel.accepts(&prefix_key.0, &proof))
                }
            };
            if !holdings.descriptions().filter(|description| description.version == call.version).all(is_permitted) {
                return Listed::default();
            }
            held.retain(|(extent, holding)| extent.end > call.position || matches!(holding, Holding::Arriving(_)));
            held.sort_by_key(|(extent, _)| extent.start);
            held.truncate(MAX_EXTENTS);

            let position = call.from.unwrap_or(call.position);
            let growing = held.iter().find_map(|(extent, holding)| match holding {
                Holding::Arriving(download) if extent.reach(position).is_some() || extent.fetching.is_none() => {
                    Some((extent.end, download))
                }
                _ => None,
            });
            // Peers that follow each other must not keep each other's downloads alive. In a distribution tree, no two do.
            if let Some((_, download)) = growing.filter(|(_, download)| download.source == Source::Wan || call.is_child)
            {
                download.wanted_by_peer(position);
                // The peer may leave a reader here behind.
                if let Some(body) = &download.body
                    && !download.description.has_ranges
                {
                    body.mark_irreplaceable();
                }
            }
            let listed = self.listed(&call, &holdings, &held).await;
            let left = deadline.saturating_duration_since(Instant::now());
            let ends = |extents: &[Extent]| {
                extents.iter().map(|extent| (extent.end, extent.fetching.map(|f| f.until))).collect::<Vec<_>>()
            };
            if !listed.chunks.is_empty()
                || call.seen.as_deref().map(ends) != Some(ends(&listed.extents))
                || left.is_zero()
            {
                return listed;
            }
            match growing {
                Some((end, download)) => drop(timeout(left, download.stored_beyond(end)).await),
                None => sleep(left.min(Duration::from_millis(50))).await,
            }
        }
    }

    async fn listed(&self, call: &List, holdings: &Holdings, held: &[(Extent, Holding)]) -> Listed {
        let mut listed = Listed { length: holdings.length(call.version), ..Listed::default() };
        listed.extents = held.iter().map(|(extent, _)| *extent).collect();
        let Some(from) = call.from else { return listed };
        let Some((extent, holding)) =
            held.iter().filter(|(e, _)| (e.start..e.end).contains(&from)).max_by_key(|(e, _)| e.end)
        else {
            return listed;
        };
        let body = self.site.body(holding);
        match async { body?.list(from - extent.start).await.ok() }.await {
            Some((start, chunks)) => (listed.start, listed.chunks) = (extent.start + start, chunks),
            None => listed.extents.retain(|other| other != extent),
        }
        if call.seen.is_none() && matches!(holding, Holding::Stored(_)) {
            self.site.store.touch(call.key);
        }
        listed
    }

    async fn chunks(&self, wanted: Vec<(Locator, Proof)>, channel: Channel) -> Vec<Option<Bytes>> {
        let read = self.site.store.off_thread(move |store| {
            store.read_chunks(wanted.iter().map(|(locator, _)| *locator), |index, id| {
                channel.accepts(id, &wanted[index].1)
            })
        });
        let chunks = read.await.unwrap_or_default();
        let bytes: u64 = chunks.iter().flatten().map(|bytes| bytes.len() as u64).sum();
        let Some(wait) = self.site.uploads.lock().admit(bytes, Instant::now()) else { return Vec::new() };
        if !wait.is_zero() {
            sleep(wait).await;
        }
        self.site.metrics.served.add(bytes);
        chunks
    }
}
