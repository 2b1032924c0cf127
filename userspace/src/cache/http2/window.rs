//! The window of each stream from a server, which is what a stream costs whose reader has stopped.
//!
//! Direct, that cost is bounded by the socket's receive buffer and by the program's own window. So ours begins small,
//! and grows within both with the rate at which the streams are read.
//!
//! A server can put megabytes in its own socket for a program that has stopped reading, and so finish before its
//! timeout. For such a program, the window is opened and the socket is left unread.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use h2::client::Connection;

use super::demand::Demand;
use super::watched::Watched;
use crate::stream::Stream;

/// More than a server sends before it hears from us. It is less than the 64 KiB that many programs allow.
const MIN_WINDOW: u64 = 48 * 1024;
/// In a tunnel, a few bytes on the link may stand for a whole window.
const MIN_TUNNEL_WINDOW: u64 = 2 << 20;
/// Enough to fill 100 Mbit/s over a satellite's round trip.
pub const MAX_WINDOW: u32 = 8 << 20;
/// A server's rate doubles with each round trip at first, and a new window takes two of them to be used.
const ROUND_TRIPS: u64 = 6;
/// A program that has read much will probably read on, so its streams together may have this fraction of that.
const SHARE_OF_READ: u64 = 4;

pub struct Window {
    server: Stream,
    demand: Arc<Demand>,
    size: u64,
    /// How much had been read when we last looked.
    read: u64,
    sample: Sample,
}

/// The start of a measurement of the rate at which the streams are read.
struct Sample {
    at: Instant,
    read: u64,
}

impl Window {
    pub fn new(server: Stream, demand: Arc<Demand>) -> Self {
        let size = if matches!(server, Stream::Memory(_)) { MIN_TUNNEL_WINDOW } else { MIN_WINDOW };
        let read = demand.read.get();
        Self { server, demand, size, read, sample: Sample { at: Instant::now(), read } }
    }

    pub fn size(&self) -> u32 {
        self.size as u32
    }

    /// Returns whether `connection` has a new setting to send.
    pub fn grow(&mut self, connection: &mut Connection<Watched, Bytes>) -> bool {
        let read = self.demand.read.get();
        let is_stopped = self.demand.is_stopped();
        if self.size() == MAX_WINDOW || read - self.read < MIN_WINDOW / 8 && !is_stopped {
            return false;
        }
        let by_link = if is_stopped { None } else { self.needed_by_link(read) };
        let by_history = read / SHARE_OF_READ / self.demand.open_responses().max(1);
        let wanted =
            by_link.unwrap_or(u64::MAX).max(by_history).min(self.demand.largest_window()).min(MAX_WINDOW.into());
        // Servers count settings against a flood, so a small step is not worth one.
        let is_worth_a_setting = wanted >= (self.size + self.size / 4).min(MAX_WINDOW.into());
        // This fails until the server has acknowledged the setting before, and is then tried again.
        if is_worth_a_setting && connection.set_initial_window_size(wanted as u32).is_err() {
            return false;
        }
        self.read = read;
        if is_worth_a_setting {
            self.size = wanted;
        }
        is_worth_a_setting
    }

    fn needed_by_link(&mut self, read: u64) -> Option<u64> {
        let round_trip = self.server.round_trip()?;
        let elapsed = self.sample.at.elapsed();
        let in_round_trip = (read - self.sample.read) as f64 * round_trip.div_duration_f64(elapsed.max(round_trip));
        if elapsed >= round_trip {
            self.sample = Sample { at: Instant::now(), read };
        }
        Some((ROUND_TRIPS * in_round_trip as u64).min(self.server.receive_buffer()? as u64))
    }
}
