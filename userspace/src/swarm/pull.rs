//! Fills a download from several peers at once: the shell around the [`Scheduler`].

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::task::JoinSet;

use super::Site;
use super::distribution::{MAX_ANCESTORS, MIN_TREE_SIZE};
use super::download::{Arrived, Download, Ending, Feeder};
use super::extent::{Extent, first_gap};
use super::messages::{Join, List, Listed};
use super::peer_rate::Speed;
use super::pull_status::{Awaited, PullStatus};
use super::scheduler::{Assignment, Listing, Scheduler};
use crate::chunk::{Chunk, ChunkRef};
use crate::fleet::{CallError, Member, Proof};
use crate::store::{Access, Description};

/// A holder answers a list call within a second, news or no news.
pub const LIST_TIMEOUT: Duration = Duration::from_secs(3);
const CHUNKS_TIMEOUT: Duration = Duration::from_secs(10);
/// At this many bytes a second, a batch just arrives within that time.
const MIN_USEFUL_RATE: f64 = 55_000.0;
const SAMPLE_EVERY: usize = 8;
const TICK: Duration = Duration::from_millis(50);

enum Event {
    Listed(Listing, Listed),
    Answered { start: u64, chunks: Option<Vec<Chunk>> },
}

pub struct Pull {
    site: Arc<Site>,
    feeder: Feeder,
    status: Arc<PullStatus>,
    holders: Vec<Arc<Member>>,
    scheduler: Scheduler,
    length: Option<u64>,
    calls: JoinSet<(usize, Result<Event, CallError>)>,
    progressed: Instant,
}

impl Pull {
    /// `first` is the list that the first of the `offers` gave, which starts where the download does.
    pub async fn new(
        site: Arc<Site>,
        feeder: Feeder,
        status: Arc<PullStatus>,
        offers: Vec<(Arc<Member>, Vec<Extent>)>,
        first: Listed,
    ) -> Self {
        let chain = join_tree(&site, feeder.download(), &offers).await;
        let (mut holders, extents): (Vec<Arc<Member>>, Vec<Vec<Extent>>) = offers.into_iter().unzip();
        let mut place = |parent: Arc<Member>| {
            holders.iter().position(|holder| holder.node == parent.node).unwrap_or_else(|| {
                holders.push(parent);
                holders.len() - 1
            })
        };
        let chain: Vec<usize> = chain.into_iter().map(&mut place).collect();
        let range = &feeder.download().range;
        let mut scheduler = Scheduler::new(holders.len(), range.start, range.end);
        for (index, extents) in (0..).zip(extents) {
            scheduler.learn(index, extents, 0, &[]);
        }
        scheduler.learn(0, first.extents, first.start, &first.chunks);
        let progressed = Instant::now();
        scheduler.follow(chain, progressed);
        Self { site, feeder, status, holders, scheduler, length: first.length, calls: JoinSet::new(), progressed }
    }

    /// Runs until the download is complete or unwanted, or the holders can give no more.
    pub async fn run(self, stall_timeout: Duration) {
        let replaced = self.status.replaced.clone();
        replaced.run_until_cancelled(self.fill(stall_timeout)).await;
    }

    async fn fill(mut self, stall_timeout: Duration) {
        let mut awaited_fetcher = self.progressed;
        loop {
            while let Some(chunks) = self.scheduler.deliver() {
                let ready = Instant::now();
                tokio::select! {
                    biased;
                    () = self.feeder.room() => self.feeder.push(chunks.into_iter().map(Arrived::Chunk)),
                    () = self.feeder.abandoned() => return,
                }
                self.progressed = Instant::now();
                self.scheduler.was_held_up(self.progressed - ready);
            }
            if self.scheduler.position() >= self.length.unwrap_or(u64::MAX).min(self.feeder.download().range.end) {
                return self.feeder.end(Ending::Complete(None));
            }
            if !self.scheduler.review(Instant::now()) {
                return;
            }
            // The readers judge a fetcher, since only they can ask the server whether the link has stalled.
            if self.scheduler.awaits_fetcher() {
                awaited_fetcher = Instant::now();
            } else if self.progressed.max(awaited_fetcher).elapsed() > stall_timeout && !self.awaits_slow_holder() {
                return self.feeder.end(Ending::Stalled);
            }
            *self.status.awaited.lock() = self.awaited();
            for (index, holder) in self.holders.iter().enumerate() {
                self.scheduler.set_speed(index, self.site.speeds.of(holder));
            }
            self.ask_for_lists();
            while let Some(assignment) = self.scheduler.assign(Instant::now()) {
                let site = self.site.clone();
                let holder = assignment.holder;
                let member = self.holders[holder].clone();
                self.calls.spawn(async move { (holder, fetch(&site, &member, assignment).await) });
            }
            tokio::select! {
                Some(Ok((holder, event))) = self.calls.join_next() => self.on_event(holder, event),
                () = tokio::time::sleep(TICK) => {}
                () = self.feeder.abandoned() => return,
            }
        }
    }

    /// Whether the next batch is on its way over a slow link, and so has not stalled.
    fn awaits_slow_holder(&self) -> bool {
        let mut speeds = self.scheduler.awaited_holders().map(|holder| self.site.speeds.of(&self.holders[holder]));
        speeds.any(|speed| matches!(speed, Speed::Slow(rate) if rate >= MIN_USEFUL_RATE))
    }

    fn awaited(&self) -> Awaited {
        if self.scheduler.awaits_fetcher() {
            return Awaited::Fetcher { since: self.progressed };
        }
        let extents = self.scheduler.awaited_holders().flat_map(|holder| self.scheduler.extents(holder));
        let Some(held_until) = extents.map(|extent| extent.end).max() else { return Awaited::List };
        let holders = self.scheduler.awaited_holders().map(|holder| self.holders[holder].clone()).collect();
        Awaited::Chunks { holders, held_until }
    }

    fn ask_for_lists(&mut self) {
        let download = self.feeder.download();
        while let Some(listing) = self.scheduler.ask_for_list() {
            let member = self.holders[listing.holder].clone();
            let call = List {
                key: download.key,
                version: download.description.version,
                position: self.scheduler.position(),
                from: listing.from,
                seen: listing.seen.clone(),
                proof: proof(&download.description, &member),
                is_child: listing.is_parent,
            };
            self.calls.spawn(async move {
                (listing.holder, member.call(&call, LIST_TIMEOUT).await.map(|listed| Event::Listed(listing, listed)))
            });
        }
    }

    fn on_event(&mut self, holder: usize, event: Result<Event, CallError>) {
        match event {
            _ if !self.scheduler.is_alive(holder) => {}
            Ok(Event::Listed(listing, listed)) => {
                // A download that begins further on does not bring the next chunk nearer.
                let position = self.scheduler.position();
                let received = |extents: &[Extent]| {
                    let begun = extents.iter().filter(|extent| extent.start <= position);
                    begun.filter_map(|extent| Some(extent.fetching?.received)).max()
                };
                if received(&listed.extents) > received(self.scheduler.extents(holder)) {
                    self.progressed = Instant::now();
                }
                self.length = self.length.or(listed.length);
                self.scheduler.listed_by(listing, listed.extents, listed.start, &listed.chunks);
            }
            Ok(Event::Answered { start, chunks }) => self.scheduler.answered(holder, start, chunks, Instant::now()),
            Err(error) => {
                tracing::debug!("no more chunks from {}: {error}", self.holders[holder].address);
                self.scheduler.lose(holder);
            }
        }
    }
}

/// For the whole of a large object, asks the first holder whom to follow.
async fn join_tree(site: &Site, download: &Download, offers: &[(Arc<Member>, Vec<Extent>)]) -> Vec<Arc<Member>> {
    let range = &download.range;
    let description = &download.description;
    let is_large = range.start == 0 && Some(range.end) == description.length && range.end >= MIN_TREE_SIZE;
    let Some(fleet) = site.fleet.as_ref().filter(|_| is_large) else { return Vec::new() };
    let holders = offers.iter().filter(|(_, extents)| first_gap(extents, 0) >= range.end).count() as u8;
    let passes_on = download.body.is_some() && site.shares() == Some(true) && site.uploads.lock().rate.is_none();
    let call = Join { key: download.key, version: description.version, holders, passes_on };
    let chain = offers[0].0.call(&call, LIST_TIMEOUT).await.unwrap_or_default();
    let members = fleet.members();
    chain.iter().take(MAX_ANCESTORS).filter_map(|parent| members.get(parent).cloned()).collect()
}

pub fn proof(description: &Description, to: &Member) -> Option<Proof> {
    let Access::Restricted(prefix_key) = description.access else { return None };
    Some(to.channel().prove(&prefix_key?.0))
}

/// Gets a batch: from our own store where it has the chunks, and the rest from `member`.
async fn fetch(site: &Site, member: &Member, Assignment { start, chunks, .. }: Assignment) -> Result<Event, CallError> {
    // Content that we share with it comes in runs, and most batches have none.
    let samples: Vec<ChunkRef> = chunks.iter().step_by(SAMPLE_EVERY).copied().collect();
    let shares_content = site.own_chunks(&samples).await.iter().any(Option::is_some);
    let mut found = if shares_content { site.own_chunks(&chunks).await } else { vec![None; chunks.len()] };
    site.ask_for_chunks(member, &chunks, &mut found, CHUNKS_TIMEOUT).await?;
    Ok(Event::Answered { start, chunks: found.into_iter().collect() })
}
