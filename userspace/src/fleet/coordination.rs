//! What daemons and coordinators say to each other. This is wire format 1: fields and variants are
//! encoded by position, so a change to one needs a new route.

use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

use super::identity::NodeId;
use super::link::routes;
use super::ranking::{Load, Measures};
use crate::config::Served;
use crate::metrics::{Origin, Traffic};

/// The most addresses and MACs of one member that count.
pub const MAX_ADDRESSES: usize = 8;
/// The most servers in one [`Consult`], and silent agents in one [`Report`].
pub const MAX_NAMED: usize = 64;
/// The most origins and agents in the [`Figures`] of one member.
pub const MAX_IN_FIGURES: usize = 8;

routes! {
    Report: "/v1/report" => Option<Orders>;
    Consult: "/v1/agents" => Option<Advice>;
    Goodbye: "/v1/goodbye" => ();
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Profile {
    pub host: String,
    pub site: String,
    pub version: String,
    pub addresses: Vec<IpAddr>,
    pub port: u16,
    pub macs: Vec<[u8; 6]>,
    pub serves: Vec<Served>,
}

/// Signs a member up, or keeps it alive. There are no orders for one that must send its profile first.
#[derive(Default, Serialize, Deserialize)]
pub struct Report {
    pub profile: Option<Profile>,
    pub load: Load,
    /// How many others of its site it has found.
    pub peers: u32,
    /// The agents that it was named and cannot reach.
    pub silent: Vec<NodeId>,
    pub figures: Figures,
}

/// What a member adds to the fleet's dashboard. Counts are since its start.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Figures {
    pub traffic: Traffic,
    pub stored: u64,
    /// Of public content, most bytes first.
    pub origins: Vec<Origin>,
    /// That of its middle peer, and of its best agents.
    pub peers: Option<Quality>,
    pub agents: Vec<(NodeId, Quality)>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Quality {
    pub round_trip_ms: f64,
    /// In bytes a second.
    pub bandwidth: Option<f64>,
}

impl From<Measures> for Quality {
    fn from(Measures { round_trip_ms, bandwidth, .. }: Measures) -> Self {
        Self { round_trip_ms, bandwidth }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Orders {
    /// When to report again.
    pub interval_ms: u32,
    pub members: u32,
    /// Some others of its site, unless it has found them all.
    pub neighbours: Vec<Contact>,
    /// It changes whenever the advice may.
    pub edition: u64,
    /// Set if it is newer than the member's.
    pub release: Option<Release>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Release {
    pub version: String,
    pub url: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Contact {
    pub node: NodeId,
    /// The likeliest first.
    pub addresses: Vec<SocketAddr>,
}

/// Asks which agents suit these servers. There is no answer if it would be the one with the `known` digest.
#[derive(Serialize, Deserialize)]
pub struct Consult {
    pub servers: Vec<SocketAddr>,
    pub known: Option<[u8; 32]>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Advice {
    /// For each server that was asked about, its agents, best first.
    pub agents: Vec<Vec<Contact>>,
    /// All that is served by agents which the caller may use.
    pub served: Vec<Served>,
    /// The agents for the first few of those, so that a first connection need not go direct.
    pub others: Vec<Contact>,
}

impl Advice {
    pub fn digest(&self) -> [u8; 32] {
        blake3::hash(&postcard::to_stdvec(self).unwrap_or_default()).into()
    }
}

#[derive(Serialize, Deserialize)]
pub struct Goodbye;
