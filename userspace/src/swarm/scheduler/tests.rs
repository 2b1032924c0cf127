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
    for peer in 0..peers.len() {
        scheduler.learn(peer, vec![Extent::stored(0..SIZE)], 0, &names);
    }
    let began = Instant::now();
    let mut delivered = Vec::new();
    let mut free_at = vec![0.0_f64; peers.len()];
    let mut served = vec![0; peers.len()];
    let mut under_way = Vec::new();
    for millis in 0..60_000 {
        let now = began + Duration::from_millis(millis);
        let seconds = millis as f64 / 1000.0;
        for (_, Assignment { holder, start, chunks: wanted }) in under_way.extract_if(.., |(at, _)| *at <= seconds) {
            let first = names.iter().position(|name| *name == wanted[0]).unwrap();
            served[holder] += 1;
            match peers[holder] {
                Peer::DiesAfter(batches) if served[holder] > batches => scheduler.lose(holder),
                Peer::FreezesAfter(batches) if served[holder] > batches => {}
                Peer::LacksEveryOther if served[holder].is_multiple_of(2) => {
                    scheduler.answered(holder, start, None, now)
                }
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
fn only_a_holder_that_is_known_to_be_fast_owes_many_batches() {
    let names: Vec<_> = cut(&noise(4, 4 << 20)).iter().map(Chunk::name).collect();
    for (speed, batches) in [(Speed::Unknown, 1), (Speed::Slow(1e6), 1), (Speed::Fast, 6)] {
        let mut scheduler = Scheduler::new(1, 0, 4 << 20);
        scheduler.learn(0, vec![Extent::stored(0..4 << 20)], 0, &names);
        scheduler.set_speed(0, speed);
        assert_eq!(std::iter::from_fn(|| scheduler.assign(Instant::now())).count(), batches, "{speed:?}");
    }
}

#[test]
fn a_list_that_is_cut_elsewhere_is_not_used() {
    let names: Vec<_> = cut(&noise(3, 100_000)).iter().map(Chunk::name).collect();
    let mut scheduler = Scheduler::new(1, 5, 100_000);
    scheduler.learn(0, Vec::new(), 0, &names);
    assert_eq!((scheduler.wants_list(), scheduler.assign(Instant::now())), (Some(5), None));
}
