//! Objects: what is known about a stored response, apart from its bytes.

use std::ops::Range;
use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::digest::Digest;
use crate::chunk::ChunkId;

/// Past this many pieces, an object loses its oldest.
const MAX_PIECES: usize = 1024;

/// Names what a request asks for: a hash of its server and URL.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct CacheKey(pub [u8; 32]);

/// Tells apart the objects of one key: a hash of the request fields that the response varies by.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Variant(pub [u8; 32]);

/// Names one sequence of bytes under a key. Every piece of it, on every host, has the same version.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Version {
    /// A hash of the server's strong validator. The server can send any range of it again.
    Validated([u8; 16]),
    /// Drawn by the host that fetched it. Only copies of that one response have it.
    Drawn([u8; 16]),
    /// A hash of the digest that the URL names. It is fetched only whole, since no part can be checked.
    Digest([u8; 16]),
}

impl Version {
    pub fn draw() -> Self {
        let mut bytes = [0; 16];
        getrandom::fill(&mut bytes).expect("Linux always has random bytes");
        Self::Drawn(bytes)
    }

    /// Whether another response can be told to have the same content.
    pub fn is_named(&self) -> bool {
        !matches!(self, Self::Drawn(_))
    }

    pub fn is_validated(&self) -> bool {
        matches!(self, Self::Validated(_))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Access {
    Public,
    /// Fetched with credentials. Its key is known once its prefix has been read, and is never sent to a peer.
    Restricted(Option<PrefixKey>),
}

/// How many of the first bytes of restricted content make up its [`PrefixKey`].
pub const PREFIX_LEN: u64 = 4096;

/// A hash of the opening of restricted content. A peer lists its chunks only for a proof of this.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct PrefixKey(pub ChunkId);

/// Numbers the bodies of one store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct BodyId(pub(super) u64);

/// A response without its content. Times are Unix milliseconds by this host's clock.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Description {
    pub version: Version,
    pub variant: Variant,
    /// The server and URL that the key is a hash of.
    pub url: String,
    /// The status line and the end-to-end fields, as HTTP/1.1 writes them.
    pub head: Bytes,
    /// The length of the whole content. It is unknown only while that is arriving.
    pub length: Option<u64>,
    /// Whether the server will send the rest of a part, so that a part is worth keeping.
    pub has_ranges: bool,
    /// Tells apart the servers that one name may mean. The cache sets and compares it.
    pub fingerprint: u64,
    pub access: Access,
    /// The request had one, so the URL may say something about its user.
    pub had_cookie: bool,
    /// What the content must match before it is kept or shared.
    pub digest: Option<Digest>,
    /// When this version was first fetched.
    pub changed: i64,
    /// When the server last sent or confirmed it.
    pub validated: i64,
    /// How old it already was then, in milliseconds.
    pub initial_age: u64,
}

/// These bits are set in a `fingerprint` if the program went to an address that our resolver did not give for the name.
pub const UNRESOLVED: u64 = 0xffff << 48;

impl Description {
    /// Whether `range` is all of the content, as far as its length is known.
    pub fn is_whole(&self, range: &Range<u64>) -> bool {
        range.start == 0 && self.length.is_none_or(|length| range.end >= length)
    }

    /// Whether storing this removes `older`. What came from an unresolved address leaves the name's own copy alone.
    pub(super) fn displaces(&self, older: &Self) -> bool {
        let is_unresolved = |description: &Self| description.fingerprint & UNRESOLVED == UNRESOLVED;
        self.version == older.version || self.variant == older.variant && is_unresolved(self) == is_unresolved(older)
    }

    /// Whether the server has given or confirmed this version again since it was first fetched.
    pub fn was_confirmed(&self) -> bool {
        self.validated > self.changed
    }

    /// Notes the prefix key of restricted content, and makes it part of the version. A server that gives
    /// two users different content under one tag then does not get one served the other's.
    pub fn set_right(&mut self, opening: &[u8]) {
        let prefix_key = PrefixKey(ChunkId::of(&[b"nearwire 1 right", opening].concat()));
        let (Version::Validated(name) | Version::Drawn(name) | Version::Digest(name)) = &mut self.version;
        blake3::Hasher::new_keyed(prefix_key.0.as_bytes())
            .update(b"nearwire 1 version")
            .update(name)
            .finalize_xof()
            .fill(name);
        self.access = Access::Restricted(Some(prefix_key));
    }
}

pub fn unix_millis() -> i64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_millis() as i64)
}

/// A run of an object's content, held in one body.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Piece {
    pub start: u64,
    pub end: u64,
    pub(super) body: BodyId,
}

impl Piece {
    fn contains(&self, other: &Self) -> bool {
        self.start <= other.start && other.end <= self.end
    }
}

/// One version of a response, and as much of its content as has been fetched.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Object {
    pub description: Arc<Description>,
    /// Oldest first. They may overlap.
    pub pieces: Vec<Piece>,
}

impl Object {
    /// This object after more news of the same version.
    pub(super) fn merged(&self, description: &Arc<Description>, piece: Option<Piece>) -> Self {
        let newer = if description.validated < self.description.validated { &self.description } else { description };
        let length = description.length.or(self.description.length);
        let changed = description.changed.min(self.description.changed);

        let mut pieces = self.pieces.clone();
        if let Some(piece) = piece {
            pieces.retain(|old| !piece.contains(old));
            if !pieces.iter().any(|old| old.contains(&piece)) {
                pieces.push(piece);
            }
            pieces.drain(..pieces.len().saturating_sub(MAX_PIECES));
        }
        Self { description: Arc::new(Description { length, changed, ..Description::clone(newer) }), pieces }
    }

    pub fn stored_bytes(&self) -> u64 {
        self.pieces.iter().map(|piece| piece.end - piece.start).sum()
    }
}

/// The objects of one key, newest first.
pub type Variants = Arc<[Object]>;
