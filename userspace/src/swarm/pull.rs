//! Fills a download from several peers at once: the shell around the [`Scheduler`].

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::task::JoinSet;

use super::Site;
use super::download::{Arrived, Ending, Feeder};
use super::extent::Extent;
use super::messages::{List, Listed};
use super::scheduler::{Assignment, Scheduler};
use crate::chunk::Chunk;
use crate::fleet::{CallError, Member, Proof};
use crate::store::{Access, Description};

/// A holder answers a list call within a second, news or no news.
pub const LIST_WITHIN: Duration = Duration::from_secs(3);
const CHUNKS_WITHIN: Duration = Duration::from_secs(10);
const TICK: Duration = Duration::from_millis(50);

enum Event {
    Listed { from: Option<u64>, listed: Listed },
    Answered { start: u64, chunks: Option<Vec<Chunk>> },
}

struct Holder {
    member: Arc<Member>,
    listing: bool,
    /// It had a list for this offset, and cut at other places than ours.
    misaligned: Option<u64>,
}

pub struct Pull {
    site: Arc<Site>,
    feeder: Feeder,
    holders: Vec<Holder>,
    scheduler: Scheduler,
    length: Option<u64>,
    calls: JoinSet<(usize, Result<Event, CallError>)>,
    progressed: Instant,
}

impl Pull {
    /// `first` is the list that the first of `holders` gave, which starts where the download does.
    pub fn new(site: Arc<Site>, feeder: Feeder, holders: Vec<(Arc<Member>, Vec<Extent>)>, first: Listed) -> Self {
        let range = &feeder.download().range;
        let mut scheduler = Scheduler::new(holders.len(), range.start, range.end);
        let holders = (0..).zip(holders).map(|(index, (member, extents))| {
            scheduler.learn(index, extents, 0, &[]);
            Holder { member, listing: false, misaligned: None }
        });
        let holders = holders.collect();
        scheduler.learn(0, first.extents, first.start, &first.chunks);
        Self {
            site,
            feeder,
            holders,
            scheduler,
            length: first.length,
            calls: JoinSet::new(),
            progressed: Instant::now(),
        }
    }

    /// Runs until the download is complete or unwanted, or the holders can give no more.
    pub async fn run(mut self, patience: Duration) {
        loop {
            while let Some(chunks) = self.scheduler.deliver() {
                tokio::select! {
                    biased;
                    () = self.feeder.room() => self.feeder.push(chunks.into_iter().map(Arrived::Chunk)),
                    () = self.feeder.abandoned() => return,
                }
                self.progressed = Instant::now();
            }
            if self.scheduler.position() >= self.length.unwrap_or(u64::MAX).min(self.feeder.download().range.end) {
                return self.feeder.end(Ending::Complete(None));
            }
            // If no list goes on from here, the reader begins another download with one of theirs.
            let position = Some(self.scheduler.position());
            (0..self.holders.len())
                .filter(|index| self.holders[*index].misaligned == position)
                .for_each(|index| self.scheduler.lose(index));
            if !self.scheduler.has_hope() {
                return;
            }
            if self.progressed.elapsed() > patience {
                return self.feeder.end(Ending::Stalled);
            }
            self.ask_for_lists();
            while let Some(assignment) = self.scheduler.assign(Instant::now()) {
                let (site, holder) = (self.site.clone(), assignment.holder);
                let member = self.holders[holder].member.clone();
                self.calls.spawn(async move { (holder, fetch(&site, &member, assignment).await) });
            }
            tokio::select! {
                Some(Ok((holder, event))) = self.calls.join_next() => self.on_event(holder, event),
                () = tokio::time::sleep(TICK) => {}
                () = self.feeder.abandoned() => return,
            }
        }
    }

    fn ask_for_lists(&mut self) {
        let download = self.feeder.download();
        for (index, holder) in self.holders.iter_mut().enumerate() {
            let (seen, position) = (self.scheduler.extents(index), self.scheduler.position());
            let from = self.scheduler.wants_list().filter(|from| holder.misaligned != Some(*from));
            let has_all = seen.iter().any(|extent| extent.start <= position && extent.end >= self.scheduler.listed());
            if holder.listing || !self.scheduler.is_alive(index) || (has_all && from.is_none()) {
                continue;
            }
            holder.listing = true;
            let call = List {
                key: download.key,
                version: download.description.version,
                position,
                from,
                seen: Some(seen.to_vec()),
                proof: proof(&download.description, &holder.member),
            };
            let member = holder.member.clone();
            self.calls.spawn(async move {
                (index, member.call(&call, LIST_WITHIN).await.map(|listed| Event::Listed { from, listed }))
            });
        }
    }

    fn on_event(&mut self, holder: usize, event: Result<Event, CallError>) {
        match event {
            _ if !self.scheduler.is_alive(holder) => {}
            Ok(Event::Listed { from, listed }) => {
                let received =
                    |extents: &[Extent]| extents.iter().filter_map(|extent| Some(extent.fetching?.received)).max();
                if received(&listed.extents) > received(self.scheduler.extents(holder)) {
                    self.progressed = Instant::now();
                }
                self.length = self.length.or(listed.length);
                self.holders[holder].listing = false;
                self.scheduler.learn(holder, listed.extents, listed.start, &listed.chunks);
                if from.is_some() && self.scheduler.wants_list() == from && !listed.chunks.is_empty() {
                    self.holders[holder].misaligned = from;
                }
            }
            Ok(Event::Answered { start, chunks }) => self.scheduler.answered(holder, start, chunks, Instant::now()),
            Err(error) => {
                tracing::debug!("no more chunks from {}: {error}", self.holders[holder].member.address);
                self.scheduler.lose(holder);
            }
        }
    }
}

pub fn proof(description: &Description, to: &Member) -> Option<Proof> {
    let Access::Restricted(right) = description.access else { return None };
    Some(to.channel().prove(&right?.0))
}

/// Gets a batch: from our own store where it has the chunks, and the rest from `member`.
async fn fetch(site: &Site, member: &Member, Assignment { start, chunks, .. }: Assignment) -> Result<Event, CallError> {
    let mut found = site.own_chunks(&chunks).await;
    site.ask_for_chunks(member, &chunks, &mut found, CHUNKS_WITHIN).await?;
    Ok(Event::Answered { start, chunks: found.into_iter().collect() })
}
