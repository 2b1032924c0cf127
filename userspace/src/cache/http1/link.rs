//! One HTTP/1 connection to a server, and the response that is arriving on it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::{Buf, Bytes, BytesMut};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::pairing::Pairing;
use crate::activity::NoCacheReason;
use crate::cache::sides::{Data, Failure, Incoming};
use crate::message::framing::{Framing, Part};
use crate::message::{MAX_HEAD_LEN, Parsed, Request, Response};
use crate::stream::Stream;
use crate::swarm::read_ahead;

pub const HEAD_ROOM: usize = 16 * 1024;
pub const BODY_ROOM: usize = 256 * 1024;
/// For a body that is known to be long.
const MAX_ROOM: u64 = 512 * 1024;
/// A head that stands unfinished for this long is passed on as it is.
const HEAD_TIMEOUT: Duration = Duration::from_secs(1);

/// How a link's history compares with that of the program's connection.
#[derive(Clone, Copy, PartialEq)]
pub enum Step {
    /// The server has seen the program's last request, if there was one. What it does, the program sees.
    In,
    /// We have answered a request since, so the server thinks the connection idler than it is.
    Behind,
    /// Dialled only to learn when the server would close an idle connection.
    StandIn,
}

pub struct Link {
    pub stream: Stream,
    /// Read from the server, and not yet used.
    pub buffer: BytesMut,
    pub step: Step,
    pub pairing: Pairing,
    /// It takes no more requests, because the server has said so or we have half-closed.
    pub is_spent: bool,
    /// Cancelled when the program has half-closed after its last request. `None` once that is passed on.
    program_done: Option<CancellationToken>,
    /// The kernel reports a reset only once, so it is noted here.
    pub was_reset: bool,
    /// When the server last showed that it is there.
    pub seen: Instant,
    received: u64,
}

impl Link {
    pub fn new(stream: Stream, step: Step, program_done: &CancellationToken) -> Self {
        Self {
            stream,
            buffer: BytesMut::new(),
            step,
            pairing: Pairing::Sure,
            is_spent: false,
            program_done: Some(program_done.clone()),
            was_reset: false,
            seen: Instant::now(),
            received: 0,
        }
    }

    /// Reads more into the buffer. A server may wait for the program's half-close, or stop at it, so
    /// that is passed on meanwhile.
    pub async fn fill(&mut self, room: usize) -> Result<(), Failure> {
        let mut reading = std::pin::pin!(self.stream.read(&mut self.buffer, room));
        let early = match &self.program_done {
            Some(done) => done.run_until_cancelled(reading.as_mut()).await,
            None => None,
        };
        if early.is_none() && self.program_done.take().is_some() {
            self.stream.half_close();
            self.is_spent = true;
        }
        let read = match early {
            Some(read) => read,
            None => reading.await,
        };
        self.was_reset |= read.is_err();
        match read {
            Ok(read @ 1..) => {
                self.received += read as u64;
                Ok(())
            }
            _ if self.was_reset => Err(Failure::Broken),
            _ => Err(Failure::Closed),
        }
    }

    /// Takes the next head. With `None`, what came in its place is still in the buffer.
    pub async fn head(&mut self) -> Option<Response> {
        loop {
            match Response::parse(&self.buffer) {
                Parsed::Complete(response) => {
                    self.buffer.advance(response.fields.raw().len());
                    self.seen = Instant::now();
                    return Some(response);
                }
                Parsed::Foreign => return None,
                Parsed::Partial if self.buffer.is_empty() => self.fill(HEAD_ROOM).await.ok()?,
                Parsed::Partial => tokio::time::timeout(HEAD_TIMEOUT, self.fill(HEAD_ROOM)).await.ok()?.ok()?,
            }
        }
    }
}

/// Where a program's link waits between responses. One that is left there is closed in good order.
#[derive(Default)]
pub struct IdleSlot(pub Mutex<Option<Link>>);

impl IdleSlot {
    pub fn take(&self) -> Option<Link> {
        self.0.lock().take()
    }

    pub fn put(&self, mut link: Link) {
        if link.buffer.is_empty() {
            link.buffer = BytesMut::new();
        }
        if let Some(old) = self.0.lock().replace(link) {
            old.stream.close();
        }
    }
}

impl Drop for IdleSlot {
    fn drop(&mut self) {
        if let Some(link) = self.take() {
            link.stream.close();
        }
    }
}

/// The response to a GET or a HEAD. Its link goes back to the idle slot with the last byte, or is reset if this is dropped before.
pub struct Arriving {
    link: Option<Link>,
    idle_slot: Arc<IdleSlot>,
    request: Request,
    /// As the head gave it, and as it is now.
    stated: Option<Framing>,
    framing: Framing,
    is_clean: bool,
    trailers: Vec<u8>,
}

impl Arriving {
    pub fn new(link: Link, idle_slot: Arc<IdleSlot>, request: Request) -> Self {
        Self {
            is_clean: false,
            request,
            link: Some(link),
            idle_slot,
            stated: None,
            framing: Framing::DONE,
            trailers: Vec::new(),
        }
    }

    /// The link, for passing the body on untouched. `None` if there is no body.
    pub fn into_link(self) -> Option<Link> {
        self.link
    }

    fn release_if_done(&mut self) {
        if let Some(link) = self.link.take_if(|_| self.stated.is_some() && self.framing.is_done()) {
            self.idle_slot.put(link);
        }
    }
}

impl Incoming for Arriving {
    async fn head(&mut self) -> Option<Response> {
        let link = self.link.as_mut()?;
        let response = link.head().await?;
        if !response.is_interim() {
            self.stated = Framing::of_response(&response, self.request.method() == b"HEAD");
            self.is_clean = link.pairing.accept(&self.request, &response);
            self.framing = self.stated.unwrap_or(Framing::DONE);
            link.is_spent |= !response.persists();
            self.release_if_done();
        }
        Some(response)
    }

    fn length(&self) -> Result<Option<u64>, NoCacheReason> {
        match self.stated {
            Some(Framing::Length(length)) => Ok(Some(length)),
            Some(Framing::Chunked(_)) => Ok(None),
            // A body that ends with its connection cannot be told from one that was cut short.
            None => Err(NoCacheReason::Framing),
        }
    }

    fn is_clean(&self) -> bool {
        self.is_clean
    }

    async fn data(&mut self) -> Result<Data, Failure> {
        while let Some(link) = &mut self.link {
            if link.buffer.is_empty() {
                let left = if let Framing::Length(left) = self.framing { left } else { BODY_ROOM as u64 };
                link.fill(left.min(read_ahead(link.received)).clamp(HEAD_ROOM as u64, MAX_ROOM) as usize).await?;
            }
            let content = match self.framing {
                Framing::Length(_) => {
                    let (_, len) = self.framing.next(&link.buffer).ok_or(Failure::Broken)?;
                    link.buffer.split_to(len).freeze()
                }
                Framing::Chunked(_) => decode_chunks(&mut self.framing, &mut link.buffer, &mut self.trailers)?,
            };
            self.release_if_done();
            if !content.is_empty() {
                return Ok(Data::More(content));
            }
        }
        let trailers = Bytes::from(std::mem::take(&mut self.trailers));
        Ok(Data::End(Some(trailers).filter(|section| section.len() > "\r\n".len())))
    }
}

/// Takes the chunks in `buffer`, and returns their content as one run. That is a copy, so that a few bytes
/// among long extensions do not keep the buffer alive. What precedes a malformed byte is returned first.
fn decode_chunks(framing: &mut Framing, buffer: &mut BytesMut, trailers: &mut Vec<u8>) -> Result<Bytes, Failure> {
    let mut content: Vec<u8> = Vec::new();
    while !buffer.is_empty() && !framing.is_done() {
        match framing.next_leniently(buffer).filter(|_| trailers.len() <= MAX_HEAD_LEN) {
            Some((part, len)) => {
                match part {
                    Part::Content => content.extend_from_slice(&buffer[..len]),
                    Part::Trailers => trailers.extend_from_slice(&buffer[..len]),
                    Part::Frame => {}
                }
                buffer.advance(len);
            }
            None if content.is_empty() => return Err(Failure::Broken),
            None => break,
        }
    }
    Ok(content.into())
}
