//! One direction of a tunnel, as two state machines with no I/O and no clock.
//!
//! Whatever the sender believes about the receiver, the bytes out are the bytes in. A reference names
//! its chunk by hash, and the sender keeps that chunk until it has been delivered.

mod decoder;
mod encoder;
mod flush_delay;
mod packing;
#[cfg(test)]
mod tests;

pub use decoder::{Decoder, Delivery, Kept, Wanted};
pub use encoder::{Encoded, Encoder, Held};
pub use packing::release_spares;

/// The most that an encoder takes at once.
pub const BATCH: usize = 512 * 1024;
/// What may be sent before the first acknowledgement.
const FIRST_WINDOW: u64 = 4 << 20;
/// References travel a window a round trip, so this is 320 MB/s at 100 ms.
const MAX_WINDOW: u64 = 32 << 20;
/// What a stream may have under way however many others do.
pub const MIN_WINDOW: u64 = 512 * 1024;

/// The other end has said what no encoder or decoder would.
#[derive(Debug, PartialEq, thiserror::Error)]
#[error("the other end of a tunnel sent {0}")]
pub struct Malformed(pub &'static str);
