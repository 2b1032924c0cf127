//! The one chunker, and the names of chunks.
//!
//! Boundaries depend on content alone, never on how it was split into writes. The parameters are
//! part of the store and wire formats.

use bytes::{Buf, Bytes, BytesMut};
use mincdc::{Cdc, MinCdcHash4};
use serde::{Deserialize, Serialize};

/// Only the last chunk of a stream can be shorter.
pub const MIN_CHUNK: usize = 8 * 1024;
pub const MAX_CHUNK: usize = 24 * 1024;
const CDC: MinCdcHash4 = MinCdcHash4::with_params(0x915f_77f5, 0x3463_6463);

/// The BLAKE3 hash of a chunk. Knowing it is the right to read the chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ChunkId([u8; 32]);

/// A hash of a [`ChunkId`]. It finds a chunk, and gives no right to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Locator([u8; 16]);

impl ChunkId {
    pub fn of(bytes: &[u8]) -> Self {
        Self(blake3::hash(bytes).into())
    }

    pub fn as_bytes(&self) -> &[u8; 32] {
        &self.0
    }

    pub fn locator(&self) -> Locator {
        let mut locator = [0; 16];
        locator.copy_from_slice(&blake3::keyed_hash(&self.0, b"nearwire 1 locator").as_bytes()[..16]);
        Locator(locator)
    }
}

impl Locator {
    pub fn as_bytes(&self) -> &[u8; 16] {
        &self.0
    }
}

/// One line of a chunk list.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChunkRef {
    pub id: ChunkId,
    pub len: u16,
}

impl ChunkRef {
    pub fn size(&self) -> u64 {
        self.len.into()
    }
}

/// A chunk's bytes with their name. The two always match.
#[derive(Clone, Debug)]
pub struct Chunk {
    id: ChunkId,
    bytes: Bytes,
}

impl Chunk {
    /// `bytes` are from 1 to [`MAX_CHUNK`].
    pub fn hashed(bytes: Bytes) -> Self {
        Self { id: ChunkId::of(&bytes), bytes }
    }

    /// `bytes` as a chunk, if they are the ones that `expected` names.
    pub fn verified(expected: &ChunkRef, bytes: Bytes) -> Option<Self> {
        let fits = bytes.len() == usize::from(expected.len) && (1..=MAX_CHUNK).contains(&bytes.len());
        fits.then(|| Self::hashed(bytes)).filter(|chunk| chunk.id == expected.id)
    }

    /// A copy that does not keep a larger buffer alive.
    pub fn detached(&self) -> Self {
        Self { id: self.id, bytes: Bytes::copy_from_slice(&self.bytes) }
    }

    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    pub fn name(&self) -> ChunkRef {
        ChunkRef { id: self.id, len: self.bytes.len() as u16 }
    }
}

/// Cuts a stream into chunks. It copies only the bytes around the seam of two writes.
#[derive(Default)]
pub struct Chunker {
    /// Bytes past the last boundary: always fewer than [`MAX_CHUNK`].
    pending: BytesMut,
}

impl Chunker {
    /// Takes the stream's next bytes, and adds the chunks that they complete to `chunks`.
    pub fn push(&mut self, mut bytes: Bytes, chunks: &mut Vec<Chunk>) {
        while !self.pending.is_empty() {
            let earlier = self.pending.len();
            let borrowed = bytes.len().min(MAX_CHUNK - earlier);
            self.pending.extend_from_slice(&bytes[..borrowed]);
            if self.pending.len() < MAX_CHUNK {
                return;
            }
            let cut = boundary(&self.pending);
            self.pending.truncate(cut.max(earlier));
            bytes.advance(cut.saturating_sub(earlier));
            chunks.push(Chunk::hashed(self.pending.split_to(cut).freeze()));
        }
        while bytes.len() >= MAX_CHUNK {
            chunks.push(Chunk::hashed(bytes.split_to(boundary(&bytes))));
        }
        self.pending.extend_from_slice(&bytes);
    }

    /// The bytes that are in no chunk yet.
    pub fn pending(&self) -> &[u8] {
        &self.pending
    }

    /// Ends the stream, and adds its last chunks to `chunks`.
    pub fn finish(&mut self, chunks: &mut Vec<Chunk>) {
        while !self.pending.is_empty() {
            chunks.push(Chunk::hashed(self.pending.split_to(boundary(&self.pending)).freeze()));
        }
    }
}

/// The length of the first chunk of `bytes`, which end the stream unless they hold a longest chunk.
fn boundary(bytes: &[u8]) -> usize {
    if bytes.len() <= MIN_CHUNK {
        return bytes.len();
    }
    let from = MIN_CHUNK - CDC.window_size();
    from + CDC.best_splitpoint(&bytes[from..bytes.len().min(MAX_CHUNK)])
}

#[cfg(test)]
pub mod tests {
    use super::*;

    /// Bytes that look random, and are the same for a seed on every machine and in every version.
    pub fn noise(seed: u64, len: usize) -> Bytes {
        let mut bytes = vec![0; len];
        blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut bytes);
        bytes.into()
    }

    pub fn cut(bytes: &Bytes) -> Vec<Chunk> {
        let mut chunker = Chunker::default();
        let mut chunks = Vec::new();
        chunker.push(bytes.clone(), &mut chunks);
        chunker.finish(&mut chunks);
        chunks
    }

    #[test]
    fn format_1_cuts_and_names_chunks_like_this() {
        let chunks = cut(&noise(1, 100_000));
        let lengths: Vec<_> = chunks.iter().map(|chunk| chunk.name().len).collect();
        let id = chunks[0].name().id;
        assert_eq!(
            (lengths, hex::encode(id.as_bytes()), hex::encode(id.locator().as_bytes())),
            (
                vec![23846, 23650, 10692, 13939, 14855, 8888, 4130],
                "97cc1eb2e62db8d033f748e492c27a21019fb427eb2bd6cdaba76824087c1916".into(),
                "d8a7c2b7d075f245664abedc2c7edc27".into()
            )
        );
    }

    #[test]
    fn boundaries_do_not_depend_on_write_sizes() {
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            let len = random.usize(0..300_000);
            let data = if seed % 10 == 0 { vec![7; len].into() } else { noise(seed, len) };
            let mut chunker = Chunker::default();
            let mut chunks = Vec::new();
            let mut rest = data.clone();
            let longest = *random.choice(&[100, MIN_CHUNK, MAX_CHUNK, 100_000]).unwrap();
            while !rest.is_empty() {
                chunker.push(rest.split_to(random.usize(0..=longest).min(rest.len())), &mut chunks);
            }
            chunker.finish(&mut chunks);
            let expected: Vec<_> = mincdc::SliceChunker::new(&data, MIN_CHUNK, MAX_CHUNK, CDC).collect();
            assert!(chunks.iter().map(|c| &c.bytes[..]).eq(expected.iter().map(|c| &c[..])), "seed {seed}");
        }
    }

    #[test]
    fn other_bytes_do_not_pass_for_a_chunk() {
        let chunk = cut(&noise(2, 1000)).remove(0);
        assert!(Chunk::verified(&chunk.name(), chunk.bytes.clone()).is_some());
        assert!(Chunk::verified(&chunk.name(), noise(3, 1000)).is_none());
        assert!(Chunk::verified(&ChunkRef { len: 999, ..chunk.name() }, chunk.bytes).is_none());
    }
}
