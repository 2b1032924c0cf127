//! What the two ends of a tunnel say to each other. This is wire format 1: fields and variants are
//! encoded by position, so a change to one needs a new route.

use std::net::SocketAddr;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::chunk::ChunkRef;
use crate::fleet::{NodeId, routes};
use crate::stream::Ended;

routes! {
    Open: "/v1/tunnel" => Option<Opened>;
}

/// A client's first message. The agent's first says whether it has reached the server, and [`Frame`]s follow.
#[derive(Serialize, Deserialize)]
pub struct Open {
    pub site: String,
    pub server: SocketAddr,
    /// The type of service that the program set.
    pub class: u8,
    pub inside: Inside,
}

#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Inside {
    /// The agent relays it.
    Bytes,
    /// The agent's cache answers what is HTTP.
    Http,
    /// The same, over TLS that the agent makes to the server of this name, with these protocols on offer.
    Https { name: String, offer: Vec<Vec<u8>> },
    /// No server is dialled, and the agent pushes objects. Both directions are records.
    Pushes,
}

/// A record begins with the length of its notice and that of its content, in 4 bytes each, least first.
pub const RECORD_HEADER: usize = 8;

#[derive(Serialize, Deserialize)]
pub struct Opened {
    /// The protocol that the server chose in TLS.
    pub protocol: Option<Vec<u8>>,
}

/// What is known beforehand of the bytes in a tunnel.
#[derive(Clone, Copy, PartialEq)]
pub enum Spoken {
    Anything,
    Http2,
    Records,
}

impl Opened {
    pub fn spoken(&self, inside: &Inside) -> Spoken {
        match (inside, self.protocol.as_deref()) {
            (Inside::Pushes, _) => Spoken::Records,
            (_, Some(b"h2")) => Spoken::Http2,
            _ => Spoken::Anything,
        }
    }
}

/// A reference is known by its *place*: how much content its direction has had at the end of its chunk.
#[derive(Debug, Serialize, Deserialize)]
pub enum Frame {
    Data(Data),
    /// It takes effect after all the data.
    End(Ended),
    Ack(Ack),
    /// Asks for the chunks at these places.
    Lacks(Vec<u64>),
    /// Those chunks, end to end.
    Again(Vec<u64>, Packed),
    /// A literal was in the receiver's store already, so it knows more than the sender thinks.
    Had,
    /// This end takes no more data, as after a reset.
    Gone,
    /// This end has closed in good order.
    Closed,
    /// The program's idle time, interval, probes and user timeout.
    Keepalive([u32; 4]),
    Ping,
    Pong,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Data {
    /// Each comes after so much more content than the one before it. That content may be in a later frame.
    pub framing: Vec<(u64, FramingBytes)>,
    /// The next chunks of the content. They begin with the bytes that were sent early.
    pub cuts: Vec<Cut>,
    /// The rest of each literal chunk, and then bytes that are sent early because the source is quiet.
    pub literal: Packed,
    /// Those at the receiver's site who may have the chunks that are referred to.
    pub peers: Vec<NodeId>,
}

/// What is in the stream and is not content, and so is neither cut, kept nor compressed.
#[derive(Debug, Serialize, Deserialize)]
pub enum FramingBytes {
    Bytes(Bytes),
    Urgent(u8),
}

impl FramingBytes {
    pub fn len(&self) -> u64 {
        if let Self::Bytes(bytes) = self { bytes.len() as u64 } else { 1 }
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Cut {
    Literal(u16, Keep),
    /// With the flag, its bytes may still be on their way to the site.
    Reference(ChunkRef, Keep, bool),
}

/// Where a chunk is to be kept.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Keep {
    Nowhere,
    Memory,
    Disk,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Packed {
    /// Set if the bytes are zstd.
    pub unpacked_len: Option<u32>,
    pub bytes: Bytes,
}

/// How much has been delivered, and how much more than that may be sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Ack {
    pub content: u64,
    pub framing: u64,
    pub has_ended: bool,
    pub window: u64,
}

impl Ack {
    pub fn total(&self) -> u64 {
        self.content.saturating_add(self.framing)
    }
}
