//! Decides which holder is asked for which chunks, and puts the answers back in order.
//!
//! Batches go out in play order, each to the holder that would finish it first. One that takes much
//! longer than another holder would need is asked for there too. A download that has a parent uses that one alone.

mod ancestors;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::extent::Extent;
use super::messages::MAX_WANTED;
use super::peer_rate::Speed;
use crate::chunk::{Chunk, ChunkRef};
use ancestors::Ancestors;

const BATCH_BYTES: u64 = 512 * 1024;
/// Enough to keep a holder's link busy while a request travels.
const BYTES_PER_HOLDER: u64 = 6 * BATCH_BYTES;
/// How far past the next byte to be delivered batches are asked for. It bounds memory.
const HORIZON: u64 = 12 << 20;
const ASK_AGAIN_AFTER: Duration = Duration::from_millis(250);

#[derive(Debug, PartialEq)]
pub struct Assignment {
    pub holder: usize,
    pub start: u64,
    pub chunks: Vec<ChunkRef>,
}

/// A call for a holder's extents, and for its chunk list `from` an offset.
pub struct Listing {
    pub holder: usize,
    pub from: Option<u64>,
    /// With the extents that we know, the answer is to wait for news.
    pub seen: Option<Vec<Extent>>,
    pub is_parent: bool,
}

struct Holder {
    extents: Vec<Extent>,
    alive: bool,
    is_listing: bool,
    /// It had a list for this offset, and cut at other places than ours.
    misaligned: Option<u64>,
    asked: Vec<Asked>,
    /// It is asked for no more while it owes this many bytes.
    max_load: u64,
    /// Fading sums, whose ratio is its speed.
    seconds: f64,
    bytes: f64,
}

struct Asked {
    start: u64,
    bytes: u64,
    /// The bytes that it shares the link with, its own included.
    load: u64,
    at: Instant,
}

impl Holder {
    fn load(&self) -> u64 {
        self.asked.iter().map(|asked| asked.bytes).sum()
    }

    /// How long it would take to deliver `bytes` more.
    fn needs(&self, bytes: u64, now: Instant) -> Duration {
        let overdue = self.asked.first().map_or(Duration::ZERO, |asked| now - asked.at);
        Duration::from_secs_f64((self.load() + bytes) as f64 * self.seconds / self.bytes).max(overdue)
    }

    fn could_give(&self, index: usize, batch: &Batch) -> bool {
        let covers = |extent: &Extent| extent.start <= batch.start && batch.end <= extent.end;
        self.alive && !batch.lacking.contains(&index) && (batch.lister == index || self.extents.iter().any(covers))
    }
}

struct Batch {
    start: u64,
    end: u64,
    names: Vec<ChunkRef>,
    /// The holder whose list it came from.
    lister: usize,
    lacking: Vec<usize>,
    arrived: Option<Vec<Chunk>>,
}

pub struct Scheduler {
    holders: Vec<Holder>,
    batches: VecDeque<Batch>,
    listed: u64,
    end: u64,
    ancestors: Option<Ancestors>,
}

impl Scheduler {
    /// For the chunks from `start`, which is where one begins, to the one that holds the byte before `end`.
    pub fn new(holders: usize, start: u64, end: u64) -> Self {
        // Until it has answered, a holder is taken to do a gigabit a second, so each gets a try.
        let holder = || Holder {
            extents: Vec::new(),
            alive: true,
            is_listing: false,
            misaligned: None,
            asked: Vec::new(),
            max_load: BYTES_PER_HOLDER,
            seconds: 0.001,
            bytes: 125_000.0,
        };
        Self {
            holders: std::iter::repeat_with(holder).take(holders).collect(),
            batches: VecDeque::new(),
            listed: start,
            end,
            ancestors: None,
        }
    }

    /// Uses only the first of `chain` that keeps pace with the first holder.
    pub fn follow(&mut self, chain: impl IntoIterator<Item = usize>, now: Instant) {
        self.ancestors = Some(Ancestors::new(chain, Ancestors::goal(self.position(), self.available()), now));
    }

    fn parent(&self) -> Option<usize> {
        self.ancestors.as_ref()?.parent()
    }

    /// Where the chunks of the first holder ended, when it last said.
    fn available(&self) -> u64 {
        self.holders[0].extents.iter().map(|extent| extent.end).max().unwrap_or(0)
    }

    /// Notes that the last chunks had to wait so long for our own reader.
    pub fn was_held_up(&mut self, waited: Duration) {
        if let Some(ancestors) = &mut self.ancestors {
            ancestors.excuse(waited);
        }
    }

    /// The offset of the next chunk to be delivered.
    pub fn position(&self) -> u64 {
        self.batches.front().map_or(self.listed, |batch| batch.start)
    }

    /// Where the chunk list should go on, if more of it is needed now.
    fn wants_list(&self) -> Option<u64> {
        (self.listed < self.end && self.listed - self.position() < HORIZON).then_some(self.listed)
    }

    /// The next list call to send.
    pub fn ask_for_list(&mut self) -> Option<Listing> {
        let parent = self.parent();
        let wanted = self.wants_list();
        let needed = self.position()..self.listed;
        if parent.is_some() && !self.holders[0].is_listing && self.ancestors.as_mut().is_some_and(Ancestors::take_look)
        {
            self.holders[0].is_listing = true;
            return Some(Listing { holder: 0, from: None, seen: None, is_parent: false });
        }
        let used =
            self.holders.iter_mut().enumerate().filter(|(index, _)| parent.is_none_or(|parent| parent == *index));
        used.filter(|(_, holder)| holder.alive && !holder.is_listing).find_map(|(index, holder)| {
            let from = wanted.filter(|from| holder.misaligned != Some(*from));
            let has_all = holder.extents.iter().any(|extent| extent.start <= needed.start && extent.end >= needed.end);
            holder.is_listing = !has_all || from.is_some();
            holder.is_listing.then(|| Listing {
                holder: index,
                from,
                seen: Some(holder.extents.clone()),
                is_parent: parent.is_some(),
            })
        })
    }

    /// Takes the answer to a list call.
    pub fn listed_by(
        &mut self,
        Listing { holder, from, .. }: Listing,
        extents: Vec<Extent>,
        start: u64,
        names: &[ChunkRef],
    ) {
        self.holders[holder].is_listing = false;
        self.learn(holder, extents, start, names);
        if from.is_some() && self.wants_list() == from && !names.is_empty() {
            self.holders[holder].misaligned = from;
        }
    }

    /// Takes a holder's extents, and its list of the chunks from `start`. The list is used from
    /// where ours ends, if a chunk of it begins there.
    pub fn learn(&mut self, holder: usize, extents: Vec<Extent>, mut start: u64, names: &[ChunkRef]) {
        self.holders[holder].extents = extents;
        let older = self.batches.len();
        for name in names {
            if start == self.listed && start < self.end && name.len > 0 {
                let open = self.batches.range(older..).next_back();
                if open.is_none_or(|open| open.end - open.start >= BATCH_BYTES || open.names.len() == MAX_WANTED) {
                    let batch = Batch {
                        start,
                        end: start,
                        names: Vec::new(),
                        lister: holder,
                        lacking: Vec::new(),
                        arrived: None,
                    };
                    self.batches.push_back(batch);
                }
                let batch = self.batches.back_mut().expect("there is an open batch");
                self.listed = self.listed.saturating_add(name.size());
                batch.end = self.listed;
                batch.names.push(*name);
            }
            start = start.saturating_add(name.size());
        }
    }

    /// The next request to send.
    pub fn assign(&mut self, now: Instant) -> Option<Assignment> {
        let horizon = self.position().saturating_add(HORIZON);
        let open =
            self.batches.iter().take_while(|batch| batch.start < horizon).filter(|batch| batch.arrived.is_none());
        let (holder, batch) = open.into_iter().find_map(|batch| Some((self.holder_for(batch, now)?, batch)))?;
        let start = batch.start;
        let bytes = batch.end - batch.start;
        let assignment = Assignment { holder, start, chunks: batch.names.clone() };
        let load = self.holders[holder].load() + bytes;
        self.holders[holder].asked.push(Asked { start, bytes, load, at: now });
        Some(assignment)
    }

    fn holder_for(&self, batch: &Batch, now: Instant) -> Option<usize> {
        let asked_at =
            |holder: &Holder| holder.asked.iter().find(|asked| asked.start == batch.start).map(|asked| asked.at);
        let free = self
            .holders
            .iter()
            .enumerate()
            .filter(|(index, _)| self.parent().is_none_or(|parent| parent == *index))
            .filter(|(index, holder)| holder.could_give(*index, batch) && asked_at(holder).is_none());
        let (needs, index, best) = free
            .map(|(index, holder)| (holder.needs(batch.end - batch.start, now), index, holder))
            .min_by_key(|(needs, ..)| *needs)?;
        let last_asked = self.holders.iter().filter_map(asked_at).max();
        let due = last_asked.is_none_or(|at| now - at > ASK_AGAIN_AFTER.max(needs * 3));
        (due && best.load() < best.max_load).then_some(index)
    }

    /// Takes a holder's answer: the batch's verified chunks, or `None` if it lacks any of them.
    pub fn answered(&mut self, holder: usize, start: u64, chunks: Option<Vec<Chunk>>, now: Instant) {
        let from = &mut self.holders[holder];
        for asked in from.asked.extract_if(.., |asked| asked.start == start).filter(|_| chunks.is_some()) {
            from.seconds = from.seconds * 0.75 + (now - asked.at).as_secs_f64();
            from.bytes = from.bytes * 0.75 + asked.load as f64;
        }
        match (self.batches.iter_mut().find(|batch| batch.start == start), chunks) {
            (Some(batch), Some(chunks)) => batch.arrived = Some(chunks),
            (Some(batch), None) => {
                batch.lacking.push(holder);
                if let Some(ancestors) = &mut self.ancestors {
                    ancestors.remove(holder);
                }
            }
            (None, _) => {}
        }
    }

    /// Keeps a holder that may be slow to one batch, or what it can send in a quarter of a second.
    /// Its answers share its link, so with more of them the first would be late.
    pub fn set_speed(&mut self, holder: usize, speed: Speed) {
        self.holders[holder].max_load = match speed {
            Speed::Unknown => BATCH_BYTES,
            Speed::Slow(rate) => BYTES_PER_HOLDER.min(rate as u64 / 4).max(1),
            Speed::Fast => BYTES_PER_HOLDER,
        };
    }

    /// The holders that could give the next chunks, if those are listed and have not arrived.
    pub fn awaited_holders(&self) -> impl Iterator<Item = usize> {
        let next = self.batches.front().filter(|batch| batch.arrived.is_none());
        let has_next = move |index: &usize| next.is_some_and(|batch| self.holders[*index].could_give(*index, batch));
        (0..self.holders.len()).filter(has_next)
    }

    /// Whether all that is listed has been delivered, and a holder has yet to get the next chunk from the server.
    pub fn awaits_fetcher(&self) -> bool {
        let extents = || self.holders.iter().flat_map(|holder| &holder.extents);
        let is_held = extents().any(|extent| (extent.start..extent.end).contains(&self.listed));
        self.batches.is_empty() && !is_held && extents().any(|extent| extent.reach(self.listed).is_some())
    }

    /// Stops using a holder that has failed or lied.
    pub fn lose(&mut self, holder: usize) {
        if let Some(ancestors) = &mut self.ancestors {
            ancestors.remove(holder);
        }
        let holder = &mut self.holders[holder];
        holder.alive = false;
        holder.asked = Vec::new();
        holder.extents = Vec::new();
    }

    pub fn is_alive(&self, holder: usize) -> bool {
        self.holders[holder].alive
    }

    pub fn extents(&self, holder: usize) -> &[Extent] {
        &self.holders[holder].extents
    }

    /// The next chunks in order, if they have arrived.
    pub fn deliver(&mut self) -> Option<Vec<Chunk>> {
        self.batches.pop_front_if(|batch| batch.arrived.is_some())?.arrived
    }

    /// Gives up on those that are of no more use, and says whether the next bytes can still come from the rest.
    pub fn review(&mut self, now: Instant) -> bool {
        let position = self.position();
        let available = self.available();
        // If no list goes on from here, the reader begins another download with one of theirs.
        while let Some(holder) =
            self.holders.iter().position(|holder| holder.alive && holder.misaligned == Some(position))
        {
            self.lose(holder);
        }
        // Ancestors promise nothing, so they are waited for only while the first holder does.
        let promised = |extent: &Extent| extent.fetching.map_or(extent.end, |fetching| fetching.until);
        let has_more = self.holders[0].extents.iter().any(|extent| promised(extent) > position);
        self.ancestors.take_if(|_| !has_more);
        if let Some(ancestors) = &mut self.ancestors {
            ancestors.judge(position, available, now);
        }
        self.parent().is_some() || self.has_hope()
    }

    fn has_hope(&self) -> bool {
        let mut holders = self.holders.iter().enumerate();
        match self.batches.front() {
            Some(batch) => batch.arrived.is_some() || holders.any(|(index, holder)| holder.could_give(index, batch)),
            None => holders.flat_map(|(_, holder)| &holder.extents).any(|extent| extent.reach(self.listed).is_some()),
        }
    }
}
