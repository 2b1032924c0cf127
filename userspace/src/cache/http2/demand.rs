//! What a program shows of its reading, on all streams of one connection. The connection to the server follows that.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::task::Context;

use bytes::Bytes;
use futures_util::task::AtomicWaker;
use h2::SendStream;

use crate::metrics::Counter;

/// A program whose window is this large is taken to set no limit.
const LARGE_WINDOW: usize = 256 * 1024;

#[derive(Default)]
pub struct Demand {
    /// The bytes of responses that have been read.
    pub read: Counter,
    largest_window: AtomicU64,
    /// The responses that are open.
    open: AtomicU64,
    /// Those that wait for the server, or for room at the program. Direct, the server would be read meanwhile.
    waiting: AtomicU64,
    /// Whether the program has left its socket unread for a while.
    has_paused: AtomicBool,
    is_gone: AtomicBool,
    /// The task that reads from the server.
    reader: AtomicWaker,
}

/// Adds one to a count for as long as it lives.
pub struct Counted {
    demand: Arc<Demand>,
    count: fn(&Demand) -> &AtomicU64,
}

impl Demand {
    /// Counts a response as open.
    pub fn open(self: &Arc<Self>) -> Counted {
        self.count(|demand| &demand.open)
    }

    pub fn open_responses(&self) -> u64 {
        self.open.load(SeqCst)
    }

    /// Has the server read for as long as `waiting` takes.
    pub async fn during<T>(self: &Arc<Self>, waiting: impl Future<Output = T>) -> T {
        let mut waiting = std::pin::pin!(waiting);
        let mut counted: Option<Counted> = None;
        poll_fn(|context| {
            let polled = waiting.as_mut().poll(context);
            if polled.is_pending() && counted.is_none() {
                counted = Some(self.count(|demand| &demand.waiting));
            }
            polled
        })
        .await
    }

    pub fn note_pause(&self) {
        self.has_paused.store(true, SeqCst);
        self.wake_reader();
    }

    pub fn note_gone(&self) {
        self.is_gone.store(true, SeqCst);
        self.wake_reader();
    }

    /// Whether the server's socket may hold much that nobody wants. Only a reset keeps that off the link.
    pub fn is_abandoned(&self) -> bool {
        self.has_paused.load(SeqCst) && self.is_gone.load(SeqCst) && self.open_responses() == 0
    }

    fn count(self: &Arc<Self>, count: fn(&Self) -> &AtomicU64) -> Counted {
        count(self).fetch_add(1, SeqCst);
        self.wake_reader();
        Counted { demand: self.clone(), count }
    }

    /// Notes how much the program allows on a stream.
    pub fn note_window(&self, body: &mut SendStream<Bytes>) {
        if self.largest_window() < u64::MAX {
            body.reserve_capacity(LARGE_WINDOW);
            let window = if body.capacity() >= LARGE_WINDOW { u64::MAX } else { body.capacity() as u64 };
            body.reserve_capacity(0);
            self.largest_window.fetch_max(window, SeqCst);
        }
    }

    pub fn largest_window(&self) -> u64 {
        self.largest_window.load(SeqCst)
    }

    /// Whether a program that pauses has only one response, and nobody waits for more of that.
    pub fn is_stopped(&self) -> bool {
        self.has_paused.load(SeqCst) && self.open_responses() == 1 && self.waiting.load(SeqCst) == 0
    }

    /// The same, for the task that reads from the server. It is woken when that may have changed.
    pub fn poll_is_stopped(&self, context: &Context<'_>) -> bool {
        self.reader.register(context.waker());
        self.is_stopped()
    }

    fn wake_reader(&self) {
        if self.has_paused.load(SeqCst) {
            self.reader.wake();
        }
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        (self.count)(&self.demand).fetch_sub(1, SeqCst);
        self.demand.wake_reader();
    }
}
