//! Keeps the buffers between a program and its server small, so that a writer feels the link as it would direct.
//!
//! A program that has written its whole request starts the timeout for its answer. What is still buffered then must
//! be sent in a moment, so the buffers begin small and grow with the rate at which the link takes bytes.

use std::time::{Duration, Instant};

use socket2::SockRef;
use tokio::net::TcpStream;

use super::Stream;

/// What the socket to a server may hold that it has not sent yet.
pub(super) const MIN_UNSENT: u32 = 32 * 1024;
const MAX_UNSENT: u32 = 4 << 20;
/// That socket holds what the link takes in this time. The rate is measured over as long.
const INTERVAL: Duration = Duration::from_millis(50);
/// The kernel doubles it.
const PROGRAM_BUFFER: usize = 64 * 1024;

/// Stops the kernel from growing the receive buffer for a program. It would go by the speed of loopback.
pub fn limit_program(socket: &TcpStream) {
    // Without the limit, the connection still works.
    let _ = SockRef::from(socket).set_recv_buffer_size(PROGRAM_BUFFER);
}

/// Measures the rate of one upload.
pub struct Backpressure {
    since: Instant,
    bytes: u64,
    unsent: u32,
}

impl Backpressure {
    pub fn new(now: Instant) -> Self {
        Self { since: now, bytes: 0, unsent: MIN_UNSENT }
    }

    /// Notes that `server` has taken `bytes` of those from `program`.
    pub fn sent(&mut self, bytes: u64, program: &Stream, server: &Stream) {
        let Some(unsent) = self.next_limit(bytes, Instant::now()) else { return };
        if let Some(server) = server.tcp() {
            let _ = SockRef::from(server.socket()).set_tcp_notsent_lowat(unsent);
        }
        if let Some(program) = program.tcp().filter(|_| unsent == MAX_UNSENT) {
            let _ = crate::syscall::unlock_buffers(program.socket());
        }
    }

    /// The new limit, if it changes. It at most doubles, since the first bytes only fill the buffers.
    fn next_limit(&mut self, bytes: u64, now: Instant) -> Option<u32> {
        self.bytes += bytes;
        let elapsed = now - self.since;
        if elapsed < INTERVAL && self.bytes < 8 * u64::from(self.unsent) {
            return None;
        }
        let taken = self.bytes as f64 * INTERVAL.div_duration_f64(elapsed.max(INTERVAL));
        let unsent = (taken as u32).min(2 * self.unsent).clamp(MIN_UNSENT, MAX_UNSENT).next_power_of_two();
        let before = std::mem::replace(self, Self { since: now, bytes: 0, unsent });
        (unsent != before.unsent).then_some(unsent)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The limit after a second at each of `rates`, in bytes a second.
    fn limit_after(rates: &[u64]) -> u32 {
        let mut now = Instant::now();
        let mut backpressure = Backpressure::new(now);
        for rate in rates.iter().flat_map(|rate| [*rate; 1000]) {
            now += Duration::from_millis(1);
            backpressure.next_limit(rate / 1000, now);
        }
        backpressure.unsent
    }

    #[test]
    fn the_limit_follows_the_rate_up_and_down() {
        assert_eq!(limit_after(&[250_000]), MIN_UNSENT);
        assert_eq!(limit_after(&[12_500_000]), 1 << 20);
        assert_eq!(limit_after(&[125_000_000]), MAX_UNSENT);
        assert_eq!(limit_after(&[125_000_000, 250_000]), MIN_UNSENT);
    }
}
