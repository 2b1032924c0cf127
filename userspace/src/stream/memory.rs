//! Two ends of a connection inside this process, which behave as those of TCP do.
//!
//! The one difference is that a reset loses nothing: all that was written before it can be read.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io::{self, ErrorKind, IoSlice};
use std::net::IpAddr;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::io::ReadBuf;

use super::Pending;
use super::backpressure::Backpressure;

/// How many bytes may wait for their reader.
const CAPACITY: usize = 512 * 1024;
/// What is read at once is compressed at once, and less would compress badly.
const MIN_PACED_CAPACITY: usize = 64 * 1024;
const MAX_URGENT: usize = 64;
/// An end that has closed passes for one that has half-closed for this long, as an orphaned socket does.
const ORPHAN_LASTS: Duration = Duration::from_secs(60);

/// How one direction ended.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Ended {
    Orderly,
    /// It was TLS, and was closed without TLS's own notice.
    Cut,
    Reset,
}

/// What comes next in one direction.
#[derive(Debug, PartialEq)]
pub enum Taken {
    Bytes(Bytes),
    Urgent(u8),
    End(Ended),
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Hearing {
    #[default]
    Yes,
    /// It has closed in good order, and a write to it will reset the connection.
    Closed,
    No,
}

/// One end, and what is on its way to it.
#[derive(Default)]
struct Side {
    bytes: BytesMut,
    taken: u64,
    /// Each with the number of bytes that came before it.
    urgent: VecDeque<(u64, u8)>,
    ended: Option<Ended>,
    hearing: Hearing,
    closes: bool,
    capacity: Capacity,
    waiting: Vec<Waker>,
}

#[derive(Default)]
enum Capacity {
    #[default]
    Full,
    Fixed(usize),
    /// What its reader takes in a moment.
    Paced(Backpressure),
}

impl Side {
    fn backlog(&self) -> usize {
        match &self.capacity {
            Capacity::Full => CAPACITY,
            Capacity::Fixed(capacity) => *capacity,
            Capacity::Paced(backpressure) => backpressure.limit().max(MIN_PACED_CAPACITY),
        }
    }

    fn room(&self) -> usize {
        self.backlog().min(CAPACITY).saturating_sub(self.bytes.len())
    }

    fn is_full(&self) -> bool {
        self.room() == 0 || self.urgent.len() >= MAX_URGENT
    }

    fn wake(&mut self) {
        self.waiting.drain(..).for_each(Waker::wake);
    }
}

struct End {
    sides: Arc<Mutex<[Side; 2]>>,
    is_first: bool,
    source: Option<IpAddr>,
}

impl End {
    /// `using` gets our side and the other.
    fn with<T>(&self, using: impl FnOnce(&mut Side, &mut Side) -> T) -> T {
        let [first, second] = &mut *self.sides.lock();
        if self.is_first { using(first, second) } else { using(second, first) }
    }
}

impl Drop for End {
    fn drop(&mut self) {
        self.with(|ours, other| {
            let is_orderly = ours.closes && ours.bytes.is_empty() && ours.hearing == Hearing::Yes;
            other.ended.get_or_insert(if ours.closes { Ended::Orderly } else { Ended::Reset });
            ours.hearing = if is_orderly { Hearing::Closed } else { Hearing::No };
            ours.bytes = BytesMut::new();
            other.wake();
        });
    }
}

#[derive(Clone)]
pub struct Memory(Arc<End>);

impl Memory {
    /// `source` is the address that both ends give as their own.
    pub fn pair(source: Option<IpAddr>) -> (Self, Self) {
        let sides: Arc<Mutex<[Side; 2]>> = Arc::default();
        let end = |is_first: bool| Self(Arc::new(End { sides: sides.clone(), is_first, source }));
        (end(true), end(false))
    }

    /// Has the other end wait once this many bytes do.
    pub fn narrow(&self, capacity: usize) {
        self.0.with(|ours, _| ours.capacity = Capacity::Fixed(capacity));
    }

    /// Has the other end wait once as many bytes do as we take in a moment.
    pub fn pace(&self) {
        self.0.with(|ours, _| ours.capacity = Capacity::Paced(Backpressure::new(Instant::now())));
    }

    pub(super) fn backlog(&self) -> usize {
        self.0.with(|_, other| other.backlog())
    }

    pub fn source(&self) -> Option<IpAddr> {
        self.0.source
    }

    /// Tries `step`, and again whenever the other end has done something.
    fn poll<T>(&self, context: &Context<'_>, step: impl FnOnce(&mut Side, &mut Side) -> Option<T>) -> Poll<T> {
        self.0.with(|ours, other| {
            let done = step(ours, other);
            if done.is_none() && !ours.waiting.iter().any(|waker| waker.will_wake(context.waker())) {
                ours.waiting.push(context.waker().clone());
            }
            done.map_or(Poll::Pending, Poll::Ready)
        })
    }

    fn poll_take(&self, context: &mut Context<'_>, most: usize) -> Poll<Taken> {
        let budget = ready!(tokio::task::coop::poll_proceed(context));
        let taken = self.poll(context, |ours, other| {
            let before_urgent = ours.urgent.front().map_or(u64::MAX, |(at, _)| at - ours.taken);
            let len = (ours.bytes.len().min(most) as u64).min(before_urgent) as usize;
            if ours.is_full() {
                other.wake();
            }
            ours.taken += len as u64;
            if let Capacity::Paced(backpressure) = &mut ours.capacity {
                backpressure.add(len, Instant::now());
            }
            match len {
                0 => ours.urgent.pop_front().map(|(_, byte)| Taken::Urgent(byte)).or(ours.ended.map(Taken::End)),
                // The buffer goes with the last bytes, so an idle connection has none.
                _ if len == ours.bytes.len() => Some(Taken::Bytes(std::mem::take(&mut ours.bytes).freeze())),
                _ => Some(Taken::Bytes(ours.bytes.split_to(len).freeze())),
            }
        });
        taken.map(|taken| {
            budget.made_progress();
            taken
        })
    }

    /// Up to `most` bytes, which is not 0. The end is given again and again.
    pub async fn take(&self, most: usize) -> Taken {
        poll_fn(|context| self.poll_take(context, most)).await
    }

    /// Leaves out urgent bytes, as a socket's read does. It gives none at the end.
    fn poll_bytes(&self, context: &mut Context<'_>, most: usize) -> Poll<io::Result<Bytes>> {
        loop {
            return Poll::Ready(match ready!(self.poll_take(context, most)) {
                Taken::Bytes(bytes) => Ok(bytes),
                Taken::Urgent(_) => continue,
                Taken::End(Ended::Reset) => Err(ErrorKind::ConnectionReset.into()),
                Taken::End(_) => Ok(Bytes::new()),
            });
        }
    }

    pub async fn read(&self, buffer: &mut BytesMut, room: usize) -> io::Result<usize> {
        let bytes = poll_fn(|context| self.poll_bytes(context, room)).await?;
        buffer.extend_from_slice(&bytes);
        Ok(bytes.len())
    }

    pub(super) fn poll_read(&self, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        if buffer.remaining() == 0 {
            return Poll::Ready(Ok(()));
        }
        self.poll_bytes(context, buffer.remaining()).map_ok(|bytes| buffer.put_slice(&bytes))
    }

    pub fn pending(&self) -> Pending {
        self.0.with(|ours, _| match ours.ended {
            _ if !ours.bytes.is_empty() => Pending::Bytes,
            Some(_) => Pending::End,
            None => Pending::Nothing,
        })
    }

    async fn until(&self, is_so: impl Fn(&Side, &Side) -> bool) {
        poll_fn(|context| self.poll(context, |ours, other| is_so(ours, other).then_some(()))).await;
    }

    pub async fn stirred(&self) {
        self.until(|ours, _| !ours.bytes.is_empty() || !ours.urgent.is_empty() || ours.ended.is_some()).await;
    }

    /// `put` is called when the other side has room.
    fn poll_put<T>(&self, context: &Context<'_>, put: impl FnOnce(&mut Side) -> T) -> Poll<io::Result<T>> {
        self.poll(context, |ours, other| {
            if other.hearing == Hearing::Closed {
                other.hearing = Hearing::No;
                ours.wake();
            }
            if other.hearing == Hearing::No || other.ended.is_some() {
                return Some(Err(ErrorKind::BrokenPipe.into()));
            }
            let done = (!other.is_full()).then(|| put(other))?;
            other.wake();
            Some(Ok(done))
        })
    }

    pub(super) fn poll_write(&self, context: &Context<'_>, parts: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        self.poll_put(context, |other| {
            let len = parts.iter().map(|part| part.len()).sum::<usize>().min(other.room());
            other.bytes.reserve(len);
            parts.iter().fold(len, |left, part| {
                other.bytes.extend_from_slice(&part[..left.min(part.len())]);
                left.saturating_sub(part.len())
            });
            len
        })
    }

    pub async fn write(&self, parts: &[IoSlice<'_>]) -> io::Result<usize> {
        poll_fn(|context| self.poll_write(context, parts)).await
    }

    pub async fn send_urgent(&self, byte: u8) -> io::Result<()> {
        let put = |other: &mut Side| other.urgent.push_back((other.taken + other.bytes.len() as u64, byte));
        poll_fn(|context| self.poll_put(context, put)).await
    }

    /// Ends our direction, unless it has ended.
    pub fn end(&self, how: Ended) {
        self.0.with(|_, other| {
            other.ended.get_or_insert(how);
            other.wake();
        });
    }

    /// Makes the other end's writes fail, as after a reset. We can still write.
    pub fn refuse(&self) {
        self.0.with(|ours, other| {
            ours.hearing = Hearing::No;
            ours.bytes = BytesMut::new();
            ours.urgent.clear();
            other.wake();
        });
    }

    pub fn was_cut(&self) -> bool {
        self.0.with(|ours, _| ours.ended == Some(Ended::Cut))
    }

    /// It takes effect when the last handle of this end is dropped.
    pub fn close(self) {
        self.0.with(|ours, _| ours.closes = true);
    }

    pub fn is_connected(&self) -> bool {
        self.0.with(|_, other| other.hearing != Hearing::No)
    }

    /// Returns when the other end has closed or refuses what we write.
    pub async fn unheard(&self) {
        self.until(|_, other| other.hearing != Hearing::Yes).await;
    }

    pub async fn broken(&self) {
        self.unheard().await;
        let _ = tokio::time::timeout(ORPHAN_LASTS, self.until(|_, other| other.hearing == Hearing::No)).await;
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;
    use crate::stream::Stream;

    #[tokio::test]
    async fn what_came_before_a_reset_is_read_with_its_urgent_bytes_in_place() {
        let (ours, theirs) = Memory::pair(None);
        let theirs = Stream::Memory(theirs);
        theirs.send(b"a").await.unwrap();
        theirs.send_urgent(7).await.unwrap();
        theirs.send(b"b").await.unwrap();
        drop(theirs);
        assert!(!ours.is_connected() && ours.write(&[IoSlice::new(b"x")]).await.is_err());
        for expected in [Taken::Bytes("a".into()), Taken::Urgent(7), Taken::Bytes("b".into()), Taken::End(Ended::Reset)]
        {
            assert_eq!(ours.take(9).await, expected);
        }
    }

    #[tokio::test]
    async fn an_end_that_has_closed_is_found_gone_by_a_write() {
        let (ours, theirs) = Memory::pair(None);
        theirs.close();
        assert_eq!((ours.take(1).await, ours.broken().now_or_never()), (Taken::End(Ended::Orderly), None));
        assert!(ours.write(&[IoSlice::new(b"x")]).await.is_err());
        assert_eq!(ours.broken().now_or_never(), Some(()));
    }

    #[tokio::test]
    async fn a_writer_waits_for_its_reader() {
        let (ours, theirs) = Memory::pair(None);
        assert_eq!(ours.write(&[IoSlice::new(&[0; CAPACITY - 1]), IoSlice::new(b"ab")]).await.unwrap(), CAPACITY);
        let writing = tokio::spawn(async move { ours.write(&[IoSlice::new(b"b")]).await.unwrap() });
        tokio::task::yield_now().await;
        assert!(!writing.is_finished());
        theirs.take(CAPACITY - 1).await;
        assert_eq!((writing.await.unwrap(), theirs.take(9).await), (1, Taken::Bytes("ab".into())));
    }
}
