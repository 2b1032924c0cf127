//! What this host has under a key, stored or arriving, and how more of it is begun.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::Site;
use super::download::{Download, Feeder, Reader};
use super::extent::Extent;
use super::messages::{List, Listed};
use super::pull::{LIST_TIMEOUT, Pull, proof};
use super::survey::Offer;
use crate::fleet::NodeId;
use crate::metrics::Source;
use crate::store::{Body, BodyWriter, CacheKey, Description, Piece, Variants, Version};

/// The most holders that one download uses.
const MAX_HOLDERS: usize = 6;

/// A key's content on this host, as of one moment.
pub struct Holdings {
    stored: Variants,
    arriving: Vec<Arc<Download>>,
}

/// Where some of a version's bytes are on this host.
#[derive(Clone)]
pub enum Holding {
    Stored(Piece),
    Arriving(Arc<Download>),
}

/// A holding that is open for reading.
pub enum Supply {
    Stored { start: u64, body: Body },
    Arriving(Reader),
}

impl Holdings {
    pub fn descriptions(&self) -> impl Iterator<Item = &Arc<Description>> {
        let arriving = self.arriving.iter().map(|download| &download.description);
        arriving.chain(self.stored.iter().map(|object| &object.description))
    }

    /// The length of a version's whole content, if it is known yet.
    pub fn length(&self, version: Version) -> Option<u64> {
        let described = self
            .descriptions()
            .filter(|description| description.version == version)
            .find_map(|description| description.length);
        described.or_else(|| {
            self.arriving
                .iter()
                .filter(|download| download.description.version == version)
                .find_map(|download| download.found_length())
        })
    }

    /// The one piece that is all of a version, unless anything is arriving.
    pub fn settled_piece(&self, description: &Description) -> Option<&Piece> {
        let object = self
            .stored
            .iter()
            .find(|object| object.description.version == description.version && self.arriving.is_empty())?;
        object.pieces.iter().find(|piece| piece.start == 0 && Some(piece.end) == description.length)
    }

    pub fn downloads(&self) -> &[Arc<Download>] {
        &self.arriving
    }

    /// Leaves out what is stored, unless `stored`, and the downloads that are not `usable`.
    pub fn retain(&mut self, stored: bool, usable: impl Fn(&Arc<Download>) -> bool) {
        self.arriving.retain(usable);
        if !stored {
            self.stored = Variants::default();
        }
    }

    /// A version's holdings with their extents, as they are to a reader here or at a peer.
    pub fn of(&self, version: Version, for_peer: bool) -> impl Iterator<Item = (Extent, Holding)> {
        let stored = self.stored.iter().filter(move |object| object.description.version == version);
        let stored = stored
            .flat_map(|object| &object.pieces)
            .map(|piece| (Extent::stored(piece.start..piece.end), Holding::Stored(*piece)));
        let arriving = self.arriving.iter().filter(move |download| download.description.version == version);
        let arriving = arriving.filter_map(move |download| {
            let extent = if for_peer { download.shared_extent() } else { download.local_extent() };
            Some((extent?, Holding::Arriving(download.clone())))
        });
        arriving.chain(stored)
    }
}

impl Site {
    pub async fn holdings(&self, key: CacheKey) -> Holdings {
        // In this order, a download that ends meanwhile is seen twice and not missed.
        let arriving = self.downloads.lock().get(&key).cloned().unwrap_or_default();
        Holdings { stored: self.store.lookup(key).await, arriving }
    }

    /// Returns when the downloads under `key` that have ended are in the store, and says whether it has anything there.
    pub async fn stored(&self, key: CacheKey) -> bool {
        for download in self.holdings(key).await.downloads().iter().filter(|download| download.has_ended()) {
            download.stored_beyond(u64::MAX).await;
        }
        !self.store.lookup(key).await.is_empty()
    }

    pub fn body(&self, holding: &Holding) -> Option<Body> {
        match holding {
            Holding::Stored(piece) => self.store.open_body(piece),
            Holding::Arriving(download) => download.body.clone(),
        }
    }

    pub fn open(&self, holding: &Holding, position: u64) -> Option<Supply> {
        match holding {
            Holding::Stored(piece) => Some(Supply::Stored { start: piece.start, body: self.store.open_body(piece)? }),
            Holding::Arriving(download) => Some(Supply::Arriving(download.follow(position))),
        }
    }

    /// Begins a download that is stored as it arrives, with its first reader at `position`. What
    /// it has when it ends early is kept if the server can send the rest.
    pub fn begin(
        self: &Arc<Self>,
        key: CacheKey,
        description: Arc<Description>,
        range: Range<u64>,
        source: Source,
        position: u64,
    ) -> (Feeder, Reader) {
        let writer = self.store.begin_body((range.end != u64::MAX).then_some(range.end - range.start));
        let body = writer.as_ref().map(|writer| writer.body().clone());
        let download = Download::new(key, description, range, source, body);
        let reader = download.follow(position);
        if let Some(writer) = writer {
            self.downloads.lock().entry(key).or_default().push(download.clone());
            self.store.outdate_stamps(key);
            self.storing.spawn(self.clone().keep(download.clone(), writer));
        }
        (Feeder(download), reader)
    }

    async fn keep(self: Arc<Self>, download: Arc<Download>, writer: BodyWriter) {
        let key = download.key;
        let start = download.range.start;
        let mut description = download.description.clone();
        let body = download.store(&self.store, writer).await;
        // A part that came from a peer may be of content whose digest had not been checked yet.
        let is_whole = description.is_whole(&download.range);
        let is_sound = download.is_complete() && (is_whole || description.digest.is_none());
        if let Some(body) = body.filter(|_| is_sound || description.has_ranges) {
            if description.length.is_none() {
                Arc::make_mut(&mut description).length = download.found_length();
            }
            let _ = self.store.off_thread(move |store| store.put(key, description, start, &body)).await;
        }
        let mut downloads = self.downloads.lock();
        let others = downloads.entry(key).or_default();
        others.retain(|other| !Arc::ptr_eq(other, &download));
        if others.is_empty() {
            downloads.remove(&key);
        }
        download.settle();
    }

    /// Begins to download `wanted` from the peers that offer this version. It fails with the member
    /// that was asked for the chunk list, or with `None` when nobody offers the first byte.
    pub async fn pull(
        self: &Arc<Self>,
        key: CacheKey,
        description: &Arc<Description>,
        wanted: Range<u64>,
        offers: &[Offer],
        stall_timeout: Duration,
    ) -> Result<(NodeId, Reader), Option<NodeId>> {
        let mut offers: Vec<&Offer> =
            offers.iter().filter(|offer| offer.description.version == description.version).collect();
        // Hosts that start together then turn to different holders first, of those that are as good as each other.
        fastrand::shuffle(&mut offers);
        if let Some(fleet) = &self.fleet {
            offers = fleet.rank(offers, |offer| &offer.member).into_iter().map(|ranked| ranked.member).collect();
        }
        let reach = |offer: &&Offer| offer.extents.iter().filter_map(|extent| extent.reach(wanted.start)).max();
        offers.sort_by_key(|offer| (std::cmp::Reverse(reach(offer)), self.speeds.is_slow(&offer.member)));
        let lister = &offers.first().filter(|offer| reach(offer).is_some()).ok_or(None)?.member;

        let mut call = List {
            key,
            version: description.version,
            position: wanted.start,
            from: Some(wanted.start),
            seen: None,
            proof: proof(description, lister),
            is_child: false,
        };
        let began = std::time::Instant::now();
        let first = loop {
            let listed = lister.call(&call, LIST_TIMEOUT).await.map_err(|_| lister.node)?;
            if wanted.start == 0 && listed.extents.iter().any(|extent| extent.reach(0).is_some()) {
                break Listed { start: 0, ..listed };
            }
            if !listed.chunks.is_empty() && listed.start <= wanted.start {
                break listed;
            }
            if began.elapsed() > stall_timeout
                || !listed.extents.iter().any(|extent| extent.reach(wanted.start).is_some())
            {
                return Err(Some(lister.node));
            }
            call.seen = Some(listed.extents);
        };
        let (feeder, reader) =
            self.begin(key, description.clone(), first.start..wanted.end, Source::Peers, wanted.start);
        let holders = offers.iter().take(MAX_HOLDERS).map(|offer| (offer.member.clone(), offer.extents.clone()));
        let status = feeder.download().pull.get_or_init(Arc::default).clone();
        let pull = Pull::new(self.clone(), feeder, status, holders.collect(), first);
        tokio::spawn(async move { pull.await.run(stall_timeout).await });
        Ok((lister.node, reader))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::chunk::tests::noise;
    use crate::store::Store;
    use crate::store::tests::{description, key};
    use crate::swarm::{Arrived, Ending};

    #[tokio::test]
    async fn only_a_download_that_finds_the_end_says_how_long_the_content_is() {
        let folder = tempfile::tempdir().unwrap();
        let (store, _write_back) = Store::open(folder.path(), crate::store::tests::limits(16)).unwrap();
        let site = Site::new(store, None, Arc::default());
        for (name, range, length) in [(1, 0..u64::MAX, Some(100)), (2, 900..u64::MAX, Some(1000)), (3, 0..100, None)] {
            let description = description(0);
            let (feeder, _reader) =
                site.begin(key(name), description.clone(), range.clone(), Source::Peers, range.start);
            feeder.push([Arrived::Bytes(noise(1, 100))]);
            feeder.end(Ending::Complete(None));
            assert_eq!(site.holdings(key(name)).await.length(description.version), length);
            site.finish_storing().await;
            let stored = site.holdings(key(name)).await;
            assert_eq!((stored.stored.len(), stored.length(description.version)), (1, length));
        }
    }
}
