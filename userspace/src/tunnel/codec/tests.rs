//! An encoder and a decoder, joined by queues that are served in any order.

use std::collections::{HashMap, HashSet, VecDeque};

use bytes::Bytes;
use fastrand::Rng;

use super::*;
use crate::chunk::tests::{cut, noise};
use crate::chunk::{Chunk, ChunkId};
use crate::metrics::Source;
use crate::stream::{Ended, Taken};
use crate::tunnel::frames::{Frame, FramingBytes, Keep};
use crate::tunnel::splitter::Run;

/// What outlasts a stream: the sender's beliefs, and the receiver's chunks.
#[derive(Default)]
struct Sites {
    believed: HashSet<ChunkId>,
    stored: HashMap<ChunkId, Chunk>,
}

#[derive(Clone, Copy, Default)]
struct Weather {
    longest_write: usize,
    /// How likely each write is to be flushed, to be divided by the splitter, and each chunk to be lost.
    flushes: f64,
    divisions: f64,
    losses: f64,
    guesses: bool,
}

fn on_the_wire(frame: Frame, size: &mut usize) -> Frame {
    let bytes = postcard::to_stdvec(&frame).unwrap();
    *size += bytes.len();
    postcard::from_bytes(&bytes).unwrap()
}

fn divided(len: usize, divisions: f64, random: &mut Rng) -> Vec<Run> {
    if random.f64() >= divisions {
        return vec![Run::Content(len)];
    }
    let first = random.usize(..len);
    let keep = random.choice([Keep::Disk, Keep::Memory]).unwrap();
    let framing_bytes = random.usize(1..=len - first);
    let mut runs = vec![Run::Content(first), Run::Framing(framing_bytes), Run::Content(len - first - framing_bytes)];
    runs.insert(random.usize(0..=3), random.choice([Run::Begin(keep), Run::Resume(keep), Run::Content(0)]).unwrap());
    runs
}

/// Sends `input`, checks that the same comes out, and returns the bytes on the wire.
fn carry(sites: &mut Sites, input: &Bytes, weather: Weather, random: &mut Rng) -> usize {
    let mut encoder = Encoder::new(weather.guesses);
    let mut decoder = Decoder::default();
    let mut rest = Some(input.clone());
    let mut forth = VecDeque::new();
    let mut back = VecDeque::new();
    let mut wanted = Vec::<Wanted>::new();
    let mut output = Vec::new();
    let mut urgent = VecDeque::new();
    let mut wire = 0;
    let mut idle = 0;
    while !encoder.is_end_delivered() {
        idle += 1;
        assert!(idle < 100_000, "the stream hangs");
        match (random.usize(0..6), &mut rest) {
            (0, Some(left)) if encoder.has_room(MIN_WINDOW) => {
                let recall = |chunk: &Chunk, _| (!sites.believed.insert(chunk.name().id)).then(Held::default);
                let bytes = left.split_to(random.usize(1..=weather.longest_write).min(left.len()));
                let is_end = left.is_empty();
                let mut runs =
                    if bytes.is_empty() { Vec::new() } else { divided(bytes.len(), weather.divisions, random) };
                runs.extend(is_end.then_some(Run::Begin(Keep::Disk)));
                encoder.push(bytes, &runs, recall);
                if random.f64() < weather.divisions / 4.0 {
                    encoder.push_framing(FramingBytes::Urgent(7));
                    urgent.push_back(input.len() - left.len());
                }
                forth.extend(encoder.frame(random.f64() < weather.flushes).data.map(Frame::Data));
                forth.extend(rest.take_if(|_| is_end).map(|_| Frame::End(Ended::Orderly)));
                idle = 0;
            }
            // The timer, when the window is full.
            (0, _) => forth.extend(encoder.frame(encoder.is_behind_framing()).data.map(Frame::Data)),
            (1, _) => match forth.pop_front().map(|frame| on_the_wire(frame, &mut wire)) {
                Some(Frame::Data(data)) => wanted.extend(decoder.push(data).unwrap().1),
                Some(Frame::Again(places, packed)) => decoder.supply_again(&places, packed).unwrap(),
                Some(Frame::End(how)) => decoder.end(how).unwrap(),
                _ => {}
            },
            (2, _) if !wanted.is_empty() => {
                let Wanted { place, name, .. } = wanted.swap_remove(random.usize(..wanted.len()));
                match sites.stored.get(&name.id).filter(|_| random.f64() >= weather.losses) {
                    Some(chunk) => decoder.supply(place, chunk.clone(), Source::Local).unwrap(),
                    None => back.push_back(Frame::Lacks(vec![place])),
                }
            }
            (3, _) => {
                let Delivery { parts, kept, .. } = decoder.deliver().unwrap_or_default();
                sites.stored.extend(kept.into_iter().map(|kept| (kept.chunk.name().id, kept.chunk)));
                for part in parts {
                    match part {
                        Taken::Bytes(bytes) => output.extend(bytes),
                        Taken::Urgent(byte) => assert_eq!((byte, Some(output.len())), (7, urgent.pop_front())),
                        Taken::End(_) => assert_eq!(output.len(), input.len()),
                    }
                }
                back.extend(decoder.ack(MIN_WINDOW).map(Frame::Ack));
            }
            (4, _) => match back.pop_front().map(|frame| on_the_wire(frame, &mut wire)) {
                Some(Frame::Ack(ack)) => encoder.acknowledge(ack).unwrap(),
                Some(Frame::Lacks(places)) => encoder.lacks(&places).unwrap(),
                _ => {}
            },
            (5, _) if encoder.has_lacking() => forth.push_back(encoder.again()),
            _ => {}
        }
    }
    assert!(output == *input && urgent.is_empty());
    assert_eq!((encoder.held(), decoder.held()), (0, 0));
    wire
}

#[test]
fn the_bytes_out_are_the_bytes_in_for_any_data_writes_flushes_and_losses() {
    for seed in 0..150 {
        let mut random = Rng::with_seed(seed);
        let mut sites = Sites::default();
        for _ in 0..3 {
            // Runs of noise that recur within a stream and between streams, with runs of one byte between them.
            let mut piece = |_| match (random.u64(0..5), random.usize(0..300_000) >> random.u8(0..12)) {
                (0, len) => vec![len as u8; len].into(),
                (kind, len) => noise(kind, len),
            };
            let input = Bytes::from((0..seed % 12).map(&mut piece).collect::<Vec<Bytes>>().concat());
            let [flushes, divisions, losses] = [(); 3].map(|()| random.choice([0.0, 0.02, 0.5, 1.0]).unwrap());
            let longest_write = random.choice([300, 9000, 30_000, BATCH]).unwrap();
            let weather = Weather { longest_write, flushes, divisions, losses, guesses: random.bool() };
            carry(&mut sites, &input, weather, &mut random);
        }
    }
}

#[test]
fn flushing_moves_no_boundary_so_a_repeat_is_all_references() {
    let mut random = Rng::with_seed(1);
    let mut sites = Sites::default();
    let input = noise(1, 4 << 20);
    let calm = Weather { longest_write: BATCH, ..Weather::default() };
    let first = carry(&mut sites, &input, Weather { longest_write: 9000, flushes: 1.0, ..calm }, &mut random);
    assert!(first < input.len() / 100 * 101);
    assert!(cut(&input).iter().all(|chunk| sites.stored.contains_key(&chunk.name().id) || chunk.bytes().len() < 1024));
    assert!(carry(&mut sites, &input, calm, &mut random) < input.len() / 300);

    sites.believed.clear();
    assert!(carry(&mut sites, &input, Weather { guesses: true, ..calm }, &mut random) < input.len() / 12);
}

#[test]
fn a_sender_stops_guessing_when_it_is_wrong_and_keeps_the_start_of_a_body_off_the_disk() {
    let mut encoder = Encoder::new(true);
    encoder.push(noise(1, 2 * BATCH), &[Run::Content(2 * BATCH)], |_, _| None);
    let Encoded { data, chunks, .. } = encoder.frame(false);
    assert_eq!((chunks[0].1, chunks[1].1), (Keep::Memory, Keep::Disk));
    let places: Vec<u64> = Decoder::default().push(data.unwrap()).unwrap().1.iter().map(|one| one.place).collect();
    encoder.lacks(&places).unwrap();
    assert!(encoder.guesses_after.is_none() && encoder.lacks(&[places[0] + 1]).is_err());
}

#[test]
fn a_sender_takes_little_from_its_writer_until_its_first_guesses_are_answered() {
    let mut encoder = Encoder::new(true);
    let mut input = noise(1, 4 << 20);
    while encoder.has_room(u64::MAX) {
        encoder.push(input.split_to(16_384), &[Run::Content(16_384)], |_, _| None);
        encoder.frame(false);
    }
    assert!(encoder.total() < 700_000, "{}", encoder.total());
}

#[test]
fn no_damaged_frame_makes_us_panic() {
    let mut encoder = Encoder::new(false);
    let runs = [Run::Framing(9), Run::Content(60_000), Run::Framing(9), Run::Content(40_000)];
    let mut is_held = [true, false].into_iter().cycle();
    encoder.push(vec![7; 100_018].into(), &runs, |_, _| is_held.next()?.then(Held::default));
    let sound = postcard::to_stdvec(&encoder.frame(true).data.unwrap()).unwrap();
    let mut random = Rng::with_seed(1);
    let mut accepted = 0;
    for _ in 0..3000 {
        let mut decoder = Decoder::default();
        for _ in 0..2 {
            let mut bytes = sound.clone();
            bytes[random.usize(..sound.len())] = random.u8(..);
            let Some((_, wanted)) = postcard::from_bytes(&bytes).ok().and_then(|data| decoder.push(data).ok()) else {
                break;
            };
            for Wanted { place, name, .. } in wanted {
                let _ = decoder.supply(place, Chunk::hashed(vec![7; name.len.into()].into()), Source::Local);
            }
            while decoder.deliver().is_some() {}
            accepted += 1;
        }
    }
    assert!(accepted > 1000);
}
