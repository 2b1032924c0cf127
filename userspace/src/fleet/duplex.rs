//! The two halves of one HTTP/2 stream between members: a whole message, or a series of them.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Poll, ready};
use std::time::Instant;

use bytes::{Buf, Bytes, BytesMut};
use h2::{RecvStream, SendStream};
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::link::{CallError, QUEUED, broken};

/// In a series, each message follows its length.
const PREFIX: usize = size_of::<u32>();
const MAX_SERIES_MESSAGE_LEN: usize = 2 << 20;
/// Streams take turns on their connection a piece at a time.
const PIECE: usize = 32 * 1024;

/// A message after `prefix` bytes that are left free, in a buffer that never had to grow.
pub(super) fn encode(message: &impl Serialize, prefix: usize) -> postcard::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(prefix + postcard::experimental::serialized_size(message)?);
    bytes.resize(prefix, 0);
    postcard::to_io(message, bytes)
}

pub struct Outlet(Mutex<SendStream<Bytes>>);

impl Outlet {
    pub(super) fn new(stream: SendStream<Bytes>) -> Self {
        Self(stream.into())
    }

    /// Queues a message of a series, and returns its size. Who has much to send awaits [`Self::room`] first.
    pub fn send(&self, message: &impl Serialize) -> Result<usize, CallError> {
        let mut bytes = encode(message, PREFIX).map_err(broken)?;
        let size = bytes.len() - PREFIX;
        bytes[..PREFIX].copy_from_slice(&(size as u32).to_le_bytes());
        let mut bytes = Bytes::from(bytes);
        let mut stream = self.0.lock();
        while !bytes.is_empty() {
            stream.send_data(bytes.split_to(bytes.len().min(PIECE)), false)?;
        }
        Ok(PREFIX + size)
    }

    /// Sends a stream's one message, and returns when little of it is queued.
    pub(super) async fn send_last(self, message: Bytes) -> Result<(), CallError> {
        let is_small = message.len() < QUEUED as usize;
        self.0.lock().send_data(message, is_small)?;
        if !is_small {
            self.room().await?;
            self.finish();
        }
        Ok(())
    }

    /// Returns when little is queued.
    pub async fn room(&self) -> Result<(), CallError> {
        poll_fn(|context| {
            let mut stream = self.0.lock();
            stream.reserve_capacity(1);
            while stream.capacity() == 0 {
                ready!(stream.poll_capacity(context)).ok_or_else(|| broken("the stream has closed"))??;
            }
            Poll::Ready(Ok(()))
        })
        .await
    }

    pub fn finish(&self) {
        // It fails only on a stream that has ended.
        let _ = self.0.lock().send_data(Bytes::new(), true);
    }
}

pub struct Inlet {
    stream: RecvStream,
    buffer: BytesMut,
    /// When its connection last brought anything.
    heard: Arc<Mutex<Instant>>,
}

impl Inlet {
    pub(super) fn new(stream: RecvStream, heard: Arc<Mutex<Instant>>) -> Self {
        Self { stream, buffer: BytesMut::new(), heard }
    }

    async fn frame(&mut self) -> Result<Option<Bytes>, CallError> {
        let Some(bytes) = self.stream.data().await.transpose()? else { return Ok(None) };
        *self.heard.lock() = Instant::now();
        self.stream.flow_control().release_capacity(bytes.len())?;
        Ok(Some(bytes))
    }

    /// Returns whether there was more.
    async fn fill(&mut self) -> Result<bool, CallError> {
        Ok(self.frame().await?.map(|bytes| self.buffer.extend_from_slice(&bytes)).is_some())
    }

    /// The stream's one message, or `None` if it is longer than `longest`.
    pub(super) async fn whole(&mut self, longest: usize) -> Result<Option<Bytes>, CallError> {
        let first = self.frame().await?.unwrap_or_default();
        while first.len() + self.buffer.len() <= longest && self.fill().await? {}
        let rest = std::mem::take(&mut self.buffer);
        let message = if rest.is_empty() { first } else { [&first[..], &rest].concat().into() };
        Ok(Some(message).filter(|message| message.len() <= longest))
    }

    /// The next message of a series, with its size. Nothing is lost if this is cancelled.
    pub async fn next<T: DeserializeOwned>(&mut self) -> Result<(T, usize), CallError> {
        loop {
            match self.buffer.first_chunk().map(|prefix| PREFIX + u32::from_le_bytes(*prefix) as usize) {
                Some(size) if size > MAX_SERIES_MESSAGE_LEN => return Err(broken("a message is too long")),
                Some(size) if size <= self.buffer.len() => {
                    let message = postcard::from_bytes(&self.buffer[PREFIX..size]).map_err(broken)?;
                    self.buffer.advance(size);
                    if self.buffer.is_empty() {
                        self.buffer = BytesMut::new();
                    }
                    return Ok((message, size));
                }
                Some(size) => self.buffer.reserve(size - self.buffer.len()),
                None => {}
            }
            if !self.fill().await? {
                return Err(broken("the stream has ended"));
            }
        }
    }

    /// Returns when the other side has finished. To drop a stream before that is to reset it.
    pub async fn finished(&mut self) {
        while self.fill().await.is_ok_and(|more| more) {
            self.buffer = BytesMut::new();
        }
    }
}
