//! Writes one response to a program in HTTP/2.

use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use h2::server::SendResponse;
use h2::{Reason, SendStream};
use parking_lot::Mutex;
use tokio::time::timeout;

use super::convert;
use super::demand::Demand;
use crate::cache::rules::fields_for;
use crate::cache::sides::{CacheStatus, Opening, Progress, Reply};
use crate::message::{Response, number};
use crate::store::Span;
use crate::stream::Stream;

/// A program that reads nothing for this long has paused.
const PAUSE_TIMEOUT: Duration = Duration::from_millis(500);
/// The most that Linux lets a socket hold for sending, by default.
const MAX_SERVER_BUFFER: u64 = 4 << 20;

/// It is written through a shared reference, so that the program's reset can be waited for meanwhile.
pub struct Writer<'a> {
    program: &'a Stream,
    demand: &'a Arc<Demand>,
    state: Mutex<State>,
}

struct State {
    progress: Progress,
    respond: SendResponse<Bytes>,
    /// Goes out with whatever is sent next.
    head: Option<http::Response<()>>,
    body: Option<SendStream<Bytes>>,
    /// What is left of a stored body of known length, whose last frame can then end the stream.
    left: Option<u64>,
}

impl<'a> Writer<'a> {
    pub fn new(respond: SendResponse<Bytes>, program: &'a Stream, demand: &'a Arc<Demand>) -> Self {
        let state = State { progress: Progress::Stored, respond, head: None, body: None, left: None };
        Self { program, demand, state: Mutex::new(state) }
    }

    /// Whether to put all that is at hand in one frame, as a tunnel needs.
    pub fn joins(&self) -> bool {
        matches!(self.program, Stream::Memory(_))
    }

    pub fn set_head(&self, mut head: http::Response<()>, status: &CacheStatus) {
        head.headers_mut()
            .extend(http::HeaderValue::try_from(status.to_string()).map(|value| (http::header::CACHE_STATUS, value)));
        let length = head.headers().get("content-length").and_then(|length| number(length.as_bytes()));
        let mut state = self.state.lock();
        state.progress = Progress::new(status, length);
        state.head = Some(head);
    }

    /// Waits for the program to read, and lets the connection to the server know if that takes long and the server
    /// could finish meanwhile.
    async fn pace(&self, progress: Progress, given: u64) {
        let mut pacing = std::pin::pin!(progress.pace(self.program, given));
        if matches!(progress, Progress::Forwarded(None | Some(..=MAX_SERVER_BUFFER))) {
            match timeout(PAUSE_TIMEOUT, pacing.as_mut()).await {
                Ok(()) => return,
                Err(_) => self.demand.note_pause(),
            }
        }
        pacing.await;
    }

    pub fn inform(&self, head: http::Response<()>) -> io::Result<()> {
        self.state.lock().respond.send_informational(head).map_err(io::Error::other)
    }

    pub fn reset(&self, reason: Reason) {
        self.state.lock().respond.send_reset(reason);
    }

    /// Returns when the program has given up on the response.
    pub async fn cancelled(&self) {
        let poll = |context: &mut Context<'_>| match &mut *self.state.lock() {
            State { body: Some(body), .. } => body.poll_reset(context),
            State { respond, .. } => respond.poll_reset(context),
        };
        let _ = poll_fn(poll).await;
    }
}

impl State {
    fn body(&mut self) -> Result<&mut SendStream<Bytes>, h2::Error> {
        if let Some(head) = self.head.take() {
            self.body = Some(self.respond.send_response(head, false)?);
        }
        self.body.as_mut().ok_or_else(|| Reason::INTERNAL_ERROR.into())
    }
}

/// Sends `bytes` as the other end makes room for them.
pub fn poll_send(
    body: &mut SendStream<Bytes>,
    bytes: &mut Bytes,
    is_last: bool,
    context: &mut Context<'_>,
) -> Poll<Result<(), h2::Error>> {
    while !bytes.is_empty() {
        body.reserve_capacity(bytes.len());
        match body.capacity() {
            0 => drop(ready!(body.poll_capacity(context)).ok_or(Reason::CANCEL)??),
            room => body.send_data(bytes.split_to(room.min(bytes.len())), is_last && bytes.is_empty())?,
        }
    }
    Poll::Ready(Ok(()))
}

pub fn finish(body: &mut SendStream<Bytes>, trailers: Option<Bytes>) -> Result<(), h2::Error> {
    match trailers {
        Some(section) => body.send_trailers(convert::write_trailers(&section)),
        None => body.send_data(Bytes::new(), true),
    }
}

impl Reply for &Writer<'_> {
    async fn interim(&mut self, response: &Response) -> io::Result<()> {
        self.inform(convert::write_response(response.status, response.fields.iter()))
    }

    fn begin(&mut self, opening: &Opening<'_>, cache_status: &CacheStatus) {
        let head = match opening {
            Opening::Relayed(response) => convert::write_response(response.status, response.fields.iter()),
            Opening::Stored { response, status, extra, length } => {
                let code = status.map_or(response.status, |(code, _)| code);
                self.state.lock().left = length.filter(|length| *length > 0);
                let length = length.filter(|_| code != 204).map(|length| ("content-length", length.to_string()));
                let added = extra.iter().chain(&length).map(|(name, value)| (name.as_bytes(), value.as_bytes()));
                convert::write_response(code, fields_for(response, code).chain(added))
            }
        };
        self.set_head(head, cache_status);
    }

    async fn data(&mut self, spans: &[Span]) -> io::Result<u64> {
        let mut bytes = match spans.first() {
            Some(Span::Memory(_)) if self.joins() => {
                spans.iter().map_while(Span::in_memory).map(|run| &run[..]).collect::<Vec<&[u8]>>().concat().into()
            }
            Some(span) => span.load().await.unwrap_or_default(),
            None if self.state.lock().head.is_none() => return Ok(0),
            None => Bytes::new(),
        };
        let len = bytes.len() as u64;
        let is_last = self.state.lock().left.as_mut().is_some_and(|left| {
            *left -= len;
            *left == 0
        });
        let progress = self.state.lock().progress.after(len);
        self.state.lock().progress = progress;
        if matches!(progress, Progress::Forwarded(_)) {
            self.demand.note_window(self.state.lock().body().map_err(io::Error::other)?);
        }
        let sending = poll_fn(|context| poll_send(self.state.lock().body()?, &mut bytes, is_last, context));
        self.demand.during(sending).await.map_err(io::Error::other)?;
        self.pace(progress, len).await;
        Ok(len)
    }

    fn expect_trailers(&mut self) {
        self.state.lock().left = None;
    }

    async fn end(&mut self, trailers: Option<Bytes>) -> io::Result<()> {
        let mut state = self.state.lock();
        let ended = match state.head.take_if(|_| trailers.is_none()) {
            Some(head) => state.respond.send_response(head, true).map(|body| state.body = Some(body)),
            None if state.left == Some(0) => Ok(()),
            None => state.body().and_then(|body| finish(body, trailers)),
        };
        ended.map_err(io::Error::other)
    }
}
