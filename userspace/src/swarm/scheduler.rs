//! Decides which holder is asked for which chunks, and puts the answers back in order.
//!
//! Batches go out in play order, each to the holder that would finish it first. One that takes much
//! longer than another holder would need is asked for there too.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::extent::Extent;
use super::messages::MOST_WANTED;
use crate::chunk::{Chunk, ChunkRef};

const BATCH_BYTES: u64 = 512 * 1024;
/// Enough to keep a holder's link busy while a request travels.
const BYTES_PER_HOLDER: u64 = 3 * BATCH_BYTES;
/// How far past the next byte to be delivered batches are asked for. It bounds memory.
const HORIZON: u64 = 12 << 20;
const ASK_AGAIN_AFTER: Duration = Duration::from_millis(250);

#[derive(Debug, PartialEq)]
pub struct Assignment {
    pub holder: usize,
    pub start: u64,
    pub chunks: Vec<ChunkRef>,
}

struct Holder {
    extents: Vec<Extent>,
    alive: bool,
    asked: Vec<Asked>,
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
}

impl Scheduler {
    /// For the chunks from `start`, which is where one begins, to the one that holds the byte before `end`.
    pub fn new(holders: usize, start: u64, end: u64) -> Self {
        // Until it has answered, a holder is taken to do a gigabit a second, so each gets a try.
        let holder =
            || Holder { extents: Vec::new(), alive: true, asked: Vec::new(), seconds: 0.001, bytes: 125_000.0 };
        Self {
            holders: std::iter::repeat_with(holder).take(holders).collect(),
            batches: VecDeque::new(),
            listed: start,
            end,
        }
    }

    /// The offset of the next chunk to be delivered.
    pub fn position(&self) -> u64 {
        self.batches.front().map_or(self.listed, |batch| batch.start)
    }

    /// Where the chunk list ends so far.
    pub fn listed(&self) -> u64 {
        self.listed
    }

    /// Where the chunk list should go on, if more of it is needed now.
    pub fn wants_list(&self) -> Option<u64> {
        (self.listed < self.end && self.listed < self.position() + HORIZON).then_some(self.listed)
    }

    /// Takes a holder's extents, and its list of the chunks from `start`. The list is used from
    /// where ours ends, if a chunk of it begins there.
    pub fn learn(&mut self, holder: usize, extents: Vec<Extent>, mut start: u64, names: &[ChunkRef]) {
        self.holders[holder].extents = extents;
        let older = self.batches.len();
        for name in names {
            if start == self.listed && start < self.end && name.len > 0 {
                let open = self.batches.range(older..).next_back();
                if open.is_none_or(|open| open.end - open.start >= BATCH_BYTES || open.names.len() == MOST_WANTED) {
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
                self.listed += name.size();
                batch.end = self.listed;
                batch.names.push(*name);
            }
            start = start.saturating_add(name.size());
        }
    }

    /// The next request to send.
    pub fn assign(&mut self, now: Instant) -> Option<Assignment> {
        let horizon = self.position() + HORIZON;
        let open =
            self.batches.iter().take_while(|batch| batch.start < horizon).filter(|batch| batch.arrived.is_none());
        let (holder, batch) = open.into_iter().find_map(|batch| Some((self.holder_for(batch, now)?, batch)))?;
        let (start, bytes) = (batch.start, batch.end - batch.start);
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
            .filter(|(index, holder)| holder.could_give(*index, batch) && asked_at(holder).is_none());
        let (needs, index, best) = free
            .map(|(index, holder)| (holder.needs(batch.end - batch.start, now), index, holder))
            .min_by_key(|(needs, ..)| *needs)?;
        let last_asked = self.holders.iter().filter_map(asked_at).max();
        let due = last_asked.is_none_or(|at| now - at > ASK_AGAIN_AFTER.max(needs * 3));
        (due && best.load() < BYTES_PER_HOLDER).then_some(index)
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
            (Some(batch), None) => batch.lacking.push(holder),
            (None, _) => {}
        }
    }

    /// Stops using a holder that has failed or lied.
    pub fn lose(&mut self, holder: usize) {
        let holder = &mut self.holders[holder];
        (holder.alive, holder.asked, holder.extents) = (false, Vec::new(), Vec::new());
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

    /// Whether the next bytes can still come from these holders.
    pub fn has_hope(&self) -> bool {
        let mut holders = self.holders.iter().enumerate();
        match self.batches.front() {
            Some(batch) => batch.arrived.is_some() || holders.any(|(index, holder)| holder.could_give(index, batch)),
            None => holders.flat_map(|(_, holder)| &holder.extents).any(|extent| extent.reach(self.listed).is_some()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::chunk::tests::{cut, noise};

    const SIZE: u64 = 32 << 20;

    #[derive(Clone, Copy)]
    enum Peer {
        /// Bytes a second.
        Steady(f64),
        DiesAfter(usize),
        FreezesAfter(usize),
        LacksEveryOther,
    }

    /// Downloads in virtual time. Returns how many seconds it took, or `None` if it lost hope.
    fn simulate(chunks: &[Chunk], peers: &[Peer]) -> Option<f64> {
        let names: Vec<_> = chunks.iter().map(Chunk::name).collect();
        let mut scheduler = Scheduler::new(peers.len(), 0, SIZE);
        (0..peers.len()).for_each(|peer| scheduler.learn(peer, vec![Extent::stored(0..SIZE)], 0, &names));
        let (began, mut delivered) = (Instant::now(), Vec::new());
        let (mut free_at, mut served, mut under_way) = (vec![0.0_f64; peers.len()], vec![0; peers.len()], Vec::new());
        for millis in 0..60_000 {
            let (now, seconds) = (began + Duration::from_millis(millis), millis as f64 / 1000.0);
            for (_, Assignment { holder, start, chunks: wanted }) in under_way.extract_if(.., |(at, _)| *at <= seconds)
            {
                let first = names.iter().position(|name| *name == wanted[0]).unwrap();
                served[holder] += 1;
                match peers[holder] {
                    Peer::DiesAfter(batches) if served[holder] > batches => scheduler.lose(holder),
                    Peer::FreezesAfter(batches) if served[holder] > batches => {}
                    Peer::LacksEveryOther if served[holder] % 2 == 0 => scheduler.answered(holder, start, None, now),
                    _ => scheduler.answered(holder, start, Some(chunks[first..][..wanted.len()].to_vec()), now),
                }
            }
            delivered.extend(std::iter::from_fn(|| scheduler.deliver()).flatten().map(|chunk| chunk.name()));
            assert!(names.starts_with(&delivered));
            if scheduler.position() == SIZE {
                return Some(seconds);
            }
            if !scheduler.has_hope() {
                return None;
            }
            while let Some(assignment) = scheduler.assign(now) {
                assert!(assignment.start < scheduler.position() + HORIZON);
                let rate = if let Peer::Steady(rate) = peers[assignment.holder] { rate } else { 10e6 };
                let bytes: u64 = assignment.chunks.iter().map(ChunkRef::size).sum();
                free_at[assignment.holder] = free_at[assignment.holder].max(seconds) + bytes as f64 / rate;
                under_way.push((free_at[assignment.holder], assignment));
            }
        }
        panic!("the download hangs");
    }

    #[test]
    fn holders_add_up_and_a_slow_one_does_not_hold_the_rest_back() {
        let chunks = cut(&noise(1, SIZE as usize));
        let alone = simulate(&chunks, &[Peer::Steady(10e6)]).unwrap();
        assert!(simulate(&chunks, &[Peer::Steady(10e6); 3]).unwrap() < alone / 2.8);
        assert!(simulate(&chunks, &[Peer::Steady(5e4), Peer::Steady(10e6)]).unwrap() < alone * 1.05);
        assert_eq!(simulate(&chunks, &[Peer::DiesAfter(3), Peer::DiesAfter(9)]), None);
    }

    #[test]
    fn one_sound_holder_is_enough_whatever_the_others_do() {
        let chunks = cut(&noise(2, SIZE as usize));
        for seed in 0..40 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut peers = vec![Peer::Steady(10e6)];
            for _ in 0..random.usize(1..6) {
                let after = random.usize(0..10);
                let kinds = [
                    Peer::Steady(random.f64() * 1e8 + 1e4),
                    Peer::DiesAfter(after),
                    Peer::FreezesAfter(after),
                    Peer::LacksEveryOther,
                ];
                peers.push(random.choice(kinds).unwrap());
            }
            random.shuffle(&mut peers);
            assert!(simulate(&chunks, &peers).is_some_and(|seconds| seconds < 5.0), "seed {seed}");
        }
    }

    #[test]
    fn a_list_that_is_cut_elsewhere_is_not_used() {
        let names: Vec<_> = cut(&noise(3, 100_000)).iter().map(Chunk::name).collect();
        let mut scheduler = Scheduler::new(1, 5, 100_000);
        scheduler.learn(0, Vec::new(), 0, &names);
        assert_eq!((scheduler.wants_list(), scheduler.assign(Instant::now())), (Some(5), None));
    }
}
