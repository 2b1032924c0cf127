//! What the members of a site say to each other. This is wire format 1: fields and variants are
//! encoded by position, so a change to one needs a new route.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::extent::Extent;
use crate::chunk::{ChunkRef, Locator};
use crate::fleet::{NodeId, Proof, routes};
use crate::store::{CacheKey, Description, Version};

/// The most chunks in one [`Want`].
pub const MAX_WANTED: usize = 128;

routes! {
    Claim: "/v1/claim" => Claimed;
    Release: "/v1/release" => ();
    Advertisement: "/v1/brief" => ();
    Describe: "/v1/describe" => Described;
    List: "/v1/list" => Listed;
    Join: "/v1/line" => Vec<NodeId>;
    Want: "/v1/chunks" => Vec<Option<Bytes>>;
    GetNote: "/v1/note" => (u64, Bytes);
    PutNote: "/v1/keep-note" => ();
}

/// A digest of a site's members.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct View([u8; 16]);

impl View {
    pub fn of(site: &[NodeId]) -> Self {
        Self(site.iter().fold(0, |digest: u128, node| digest ^ u128::from_le_bytes(node.0)).to_le_bytes())
    }
}

/// Asks a key's owner for its holders and its lease.
#[derive(Serialize, Deserialize)]
pub struct Claim {
    pub key: CacheKey,
    pub turn: u64,
    /// A lease whose holder has finished or cannot be reached.
    pub over: Option<Lease>,
}

/// A member, and the number that it gave its turn.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Lease {
    pub node: NodeId,
    pub turn: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Claimed {
    /// `None` when the caller now has the lease.
    pub other: Option<Lease>,
    pub holders: Vec<NodeId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Role {
    Nothing,
    Holder,
    /// A holder that is fetching from the server.
    Fetcher,
}

#[derive(Serialize, Deserialize)]
pub struct Release {
    pub key: CacheKey,
    pub turn: u64,
    pub role: Role,
}

/// Tells an owner of keys that the caller holds.
#[derive(Serialize, Deserialize)]
pub struct Advertisement {
    pub keys: Vec<CacheKey>,
    /// Set on the last message of a round.
    pub view: Option<View>,
}

/// Asks a holder what it has under a key.
#[derive(Serialize, Deserialize)]
pub struct Describe {
    pub key: CacheKey,
    /// How many milliseconds it may wait for the end of its own turn with the key.
    pub wait: u32,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Described {
    /// The holder's clock, by which the descriptions' times are to be read.
    pub now: i64,
    pub objects: Vec<(Arc<Description>, Vec<Extent>)>,
    /// The server's last answer for this key could not be shared, so nobody should wait for the next.
    pub hit_for_pass: bool,
    /// Its turn had not ended when the wait did.
    pub busy: bool,
}

/// Asks a holder for a version's chunk list. The answer waits a while for there to be news.
#[derive(Serialize, Deserialize)]
pub struct List {
    pub key: CacheKey,
    pub version: Version,
    /// The caller has all before this offset.
    pub position: u64,
    /// Where the list should begin, if the caller wants one.
    pub from: Option<u64>,
    /// The extents of the last answer.
    pub seen: Option<Vec<Extent>>,
    /// For restricted content, a proof of possession of its prefix key.
    pub proof: Option<Proof>,
    /// The caller is a child of this holder in a distribution tree, so a download from peers is to go on for its sake.
    pub is_child: bool,
}

/// Asks a holder for a place among those who are downloading a version, and so for ancestors.
#[derive(Serialize, Deserialize)]
pub struct Join {
    pub key: CacheKey,
    pub version: Version,
    /// How many the caller knows that have all of it, or are fetching it.
    pub holders: u8,
    /// Whether the caller can be a parent.
    pub passes_on: bool,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Listed {
    pub extents: Vec<Extent>,
    /// The length of the whole content, once known.
    pub length: Option<u64>,
    /// The offset of the first chunk, which is the one that holds `from`.
    pub start: u64,
    pub chunks: Vec<ChunkRef>,
}

/// Asks for chunks. One that is absent and one with a wrong proof get the same answer.
#[derive(Serialize, Deserialize)]
pub struct Want(pub Vec<(Locator, Proof)>);

/// Asks for the generation of a member's copy of a note, which is 0 if it has none.
#[derive(Serialize, Deserialize)]
pub struct GetNote {
    pub key: CacheKey,
    pub wants_bytes: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct PutNote {
    pub key: CacheKey,
    pub generation: u64,
    pub bytes: Bytes,
}
