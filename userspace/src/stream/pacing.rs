//! Holds back the reading of a server until its program has read what came before.
//!
//! A program's socket is on loopback, where the kernel lets it take megabytes that the program may never read. Left in
//! the socket to the server, bytes close the window on the link as they would direct.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::{Stream, Tcp};

/// A whole TLS record, which some programs cannot read in part.
const MIN_UNREAD: usize = 17 * 1024;
/// A program may wait until all of a body is in its socket, if that is no more than a socket holds direct.
const SOCKET_BUFFER: u64 = 128 * 1024;
/// A program that reads nothing for this long may be waiting for more, and is allowed four times as much.
const STALL_TIMEOUT: Duration = Duration::from_secs(15);
/// Nothing tells us of a read, so we look. A timer is slower than a program that keeps up.
const LOOKS_WITHOUT_TIMER: usize = 8;
const MAX_LOOK_INTERVAL: Duration = Duration::from_millis(50);

/// The socket at a program's end of its connection.
pub trait ProgramSocket: Send + Sync {
    /// The bytes that wait in it. `None` if that cannot be known, or if the program has asked to wait for many.
    fn unread(&self) -> Option<usize>;
}

pub struct Pacing {
    socket: Box<dyn ProgramSocket>,
    /// The server's bytes that the program has been given since we last looked.
    given: AtomicUsize,
    min_unread: AtomicUsize,
}

impl Pacing {
    pub fn new(socket: Box<dyn ProgramSocket>) -> Self {
        Self { socket, given: AtomicUsize::new(0), min_unread: AtomicUsize::new(MIN_UNREAD) }
    }

    fn allowed(&self, program: &Tcp) -> usize {
        program.backlog().max(self.min_unread.load(Relaxed))
    }

    /// Whether the program has read nearly up to `position`. Other streams of its connection may have written more.
    fn has_read(&self, program: &Tcp, position: u64) -> bool {
        let Some(unread) = self.socket.unread() else { return true };
        let waiting = unread + crate::syscall::unsent(program.socket()).unwrap_or(0);
        let later = program.buffers.lock().written() - position;
        waiting as u64 <= later + self.allowed(program) as u64
    }

    async fn wait(&self, program: &Tcp, server: Option<&Tcp>) {
        // HTTP/2 writes what it has been given only when we yield.
        tokio::task::yield_now().await;
        let position = program.buffers.lock().written();
        for _ in 0..LOOKS_WITHOUT_TIMER {
            if self.has_read(program, position) {
                return;
            }
            std::thread::yield_now();
            tokio::task::yield_now().await;
        }
        let mut since = Instant::now();
        // A server that has hung up costs no more, and the program may be waiting to hear of that.
        while !self.has_read(program, position) && !server.is_some_and(Tcp::has_hung_up) {
            tokio::time::sleep((since.elapsed() / 16).min(MAX_LOOK_INTERVAL)).await;
            if since.elapsed() > STALL_TIMEOUT {
                self.min_unread.store(self.allowed(program).saturating_mul(4), Relaxed);
                since = Instant::now();
            }
        }
    }
}

impl Stream {
    /// Notes that this program has been `given` more bytes from a `server`, and returns when that may be read again.
    /// `left` is what remains of the body, if that is known.
    pub async fn pace(&self, given: u64, left: Option<u64>, server: Option<&Self>) {
        let Some(program) = self.tcp().filter(|_| left.is_none_or(|left| left > SOCKET_BUFFER)) else { return };
        let Some(pacing) = &program.pacing else { return };
        if pacing.given.fetch_add(given as usize, Relaxed) + given as usize >= program.backlog() / 2 {
            pacing.given.store(0, Relaxed);
            Box::pin(pacing.wait(program, server.and_then(Self::tcp))).await;
        }
    }
}
