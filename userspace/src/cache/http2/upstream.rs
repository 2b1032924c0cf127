//! A program connection's HTTP/2 connection to its server, and the responses that arrive on it.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Poll, ready};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::FutureExt;
use h2::client::{ResponseFuture, SendRequest};
use h2::{Ping, PingPong, Reason, RecvStream, SendStream};
use http::response::Parts;
use tokio::sync::{Mutex, watch};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::demand::{Counted, Demand};
use super::watched::Watched;
use super::window::{MAX_WINDOW, Window};
use super::{MAX_HEAD_LEN, MAX_RESET_STREAMS, MAX_STREAMS, TURN, convert};
use crate::activity::NoCacheReason;
use crate::cache::sides::{Data, Dial, Failure, Incoming, Server};
use crate::message::{Request, Response, number};
use crate::stream::Stream;

/// Streams whose readers have stopped must leave room for the others.
const CONNECTION_WINDOW: u32 = MAX_STREAMS * MAX_WINDOW;
/// How much of an upload waits here for the link.
const SEND_BUFFER: usize = 64 * 1024;
/// A connection to the server that has been silent for this long is pinged, if the program's has not been.
const PING_AFTER: Duration = Duration::from_secs(1);
/// A program that only hits have answered for this long gets a connection to the server all the same.
const DIAL_AFTER: Duration = Duration::from_secs(1);

pub struct Upstream<D> {
    pub dial: D,
    sender: Mutex<Option<SendRequest<Bytes>>>,
    /// Cancelled when a connection to the server has ended.
    ended: CancellationToken,
    /// When the program last sent anything.
    pub program_heard: watch::Sender<Instant>,
    pub demand: Arc<Demand>,
}

impl<D: Dial> Upstream<D> {
    pub async fn new(dial: D, server: Option<Stream>) -> Self {
        let upstream = Self {
            dial,
            sender: None.into(),
            ended: CancellationToken::new(),
            program_heard: watch::Sender::new(Instant::now()),
            demand: Arc::default(),
        };
        if let Some(server) = server {
            *upstream.sender.lock().await = upstream.begin(server).await.ok();
        }
        upstream
    }

    async fn begin(&self, server: Stream) -> Result<SendRequest<Bytes>, h2::Error> {
        if let Some(source) = server.source() {
            self.dial.trust(Instant::now(), source);
        }
        let server_heard = watch::Sender::new(Instant::now());
        let mut window = Window::new(server.clone(), self.demand.clone());
        let (sender, mut connection) = h2::client::Builder::new()
            .enable_push(false)
            .initial_window_size(window.size())
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_frame_size(if matches!(server, Stream::Memory(_)) { TURN as u32 } else { 1 << 18 })
            .max_send_buffer_size(SEND_BUFFER)
            .max_header_list_size(MAX_HEAD_LEN)
            .max_concurrent_reset_streams(MAX_RESET_STREAMS)
            .max_local_error_reset_streams(None)
            // Until the server has given its limit. The program has been told ours, and may not retry a refused stream.
            .initial_max_send_streams(1)
            .handshake(Watched {
                stream: server.clone(),
                heard: server_heard.clone(),
                demand: Some(self.demand.clone()),
            })
            .await?;
        // It ends with its last stream and sender, so a download can outlive the program that began it.
        let ended = self.ended.clone().drop_guard();
        let pinging = keep_alive(connection.ping_pong(), self.program_heard.subscribe(), server_heard.subscribe());
        let demand = self.demand.clone();
        tokio::spawn(async move {
            let _ended = ended;
            let mut running = poll_fn(|context| {
                loop {
                    if demand.is_abandoned() {
                        return Poll::Ready(Err(Reason::CANCEL.into()));
                    }
                    let closed = connection.poll_unpin(context);
                    if closed.is_ready() || !window.grow(&mut connection) {
                        return closed;
                    }
                }
            });
            let closed = tokio::select! {
                biased;
                closed = &mut running => closed,
                () = pinging => running.await,
            };
            if closed.is_ok() {
                server.close();
            }
        });
        Ok(sender)
    }

    /// Returns when the server has ended a connection. One is dialled if none has been needed, to learn of that.
    pub async fn closed(&self) {
        let dialling = async {
            sleep(DIAL_AFTER).await;
            let mut slot = self.sender.lock().await;
            if slot.is_none()
                && let Ok(server) = self.dial.dial().await
            {
                *slot = self.begin(server).await.ok();
            }
        };
        self.ended.run_until_cancelled(dialling).await;
        self.ended.cancelled().await;
    }

    /// Opens a stream. It also says whether that is on a connection which the server may have given up meanwhile.
    pub async fn open(
        &self,
        request: http::Request<()>,
        is_all: bool,
    ) -> Result<(ResponseFuture, SendStream<Bytes>, bool), Reason> {
        let mut slot = self.sender.lock().await;
        let ready = match slot.clone() {
            Some(sender) => sender.ready().await.ok(),
            None => None,
        };
        let (mut sender, is_reused) = match ready {
            Some(sender) => (sender, true),
            None => {
                let server = self.dial.dial().await.map_err(|_| Reason::CONNECT_ERROR)?;
                (slot.insert(self.begin(server).await.map_err(|error| reason(&error))?).clone(), false)
            }
        };
        let (response, body) = sender.send_request(request, is_all).map_err(|error| reason(&error))?;
        Ok((response, body, is_reused))
    }
}

impl<D> Drop for Upstream<D> {
    fn drop(&mut self) {
        self.demand.note_gone();
    }
}

/// Keeps the server's connection from idling while the program's does not, so that no firewall forgets it sooner.
async fn keep_alive(
    pings: Option<PingPong>,
    mut program_heard: watch::Receiver<Instant>,
    server_heard: watch::Receiver<Instant>,
) {
    let Some(mut pings) = pings else { return };
    while program_heard.changed().await.is_ok() {
        // What the program sent may be a request, whose answer does as well.
        sleep(PING_AFTER / 4).await;
        let is_silent = server_heard.borrow().elapsed() >= PING_AFTER;
        if is_silent && pings.ping(Ping::opaque()).await.is_err() {
            return;
        }
    }
}

/// How a program is to be told of an error.
pub fn reason(error: &h2::Error) -> Reason {
    match error.reason() {
        // The server went away without having begun on this stream.
        Some(Reason::NO_ERROR) if error.is_go_away() => Reason::REFUSED_STREAM,
        Some(reason) if error.is_remote() => reason,
        _ => Reason::INTERNAL_ERROR,
    }
}

/// The way to the server for one of the program's streams.
pub struct Asking<'a, D> {
    pub upstream: &'a Upstream<D>,
    /// Why the server's stream failed, if it has.
    pub failed: Arc<parking_lot::Mutex<Option<Reason>>>,
}

impl<D: Dial> Server for Asking<'_, D> {
    type Incoming = Arriving;

    async fn send(&self, request: &Request, _: bool) -> Result<Arriving, Failure> {
        let mut may_repeat = true;
        loop {
            let opened = self.upstream.open(convert::write_request(request).ok_or(Failure::Broken)?, true).await;
            let (response, _, is_reused) =
                opened.map_err(|reason| self.failed.lock().replace(reason)).map_err(|_| Failure::Broken)?;
            let mut arriving = Arriving::new(response, self);
            match arriving.wait().await {
                Ok(()) => return Ok(arriving),
                // Hits may have kept the program's connection busy while the server closed ours as idle.
                Err(error) if is_reused && !error.is_reset() && std::mem::take(&mut may_repeat) => {}
                Err(error) => return Err(arriving.fail(&error)),
            }
        }
    }
}

pub struct Arriving {
    response: ResponseFuture,
    /// The head that has come, and has not been passed on.
    pub parts: Option<Parts>,
    body: Option<RecvStream>,
    length: Option<u64>,
    received: u64,
    /// The bytes that were given last. They count against the window until the reader is back for more.
    unreleased: usize,
    /// The end, when it has been read ahead.
    end: Option<Result<Data, Failure>>,
    failed: Arc<parking_lot::Mutex<Option<Reason>>>,
    demand: Arc<Demand>,
    _open: Counted,
}

impl Arriving {
    pub fn new<D>(response: ResponseFuture, asking: &Asking<'_, D>) -> Self {
        Self {
            response,
            parts: None,
            body: None,
            length: None,
            received: 0,
            unreleased: 0,
            end: None,
            failed: asking.failed.clone(),
            demand: asking.upstream.demand.clone(),
            _open: asking.upstream.demand.open(),
        }
    }

    /// Waits for the next head, unless one is there.
    pub async fn wait(&mut self) -> Result<(), h2::Error> {
        if self.parts.is_some() || self.body.is_some() {
            return Ok(());
        }
        let head = poll_fn(|context| match self.response.poll_informational(context) {
            Poll::Ready(Some(Ok(interim))) => Poll::Ready(Ok((interim.into_parts().0, None))),
            _ => {
                let (parts, body) = ready!(std::pin::Pin::new(&mut self.response).poll(context))?.into_parts();
                Poll::Ready(Ok::<_, h2::Error>((parts, Some(body))))
            }
        });
        let (parts, body) = self.demand.during(head).await?;
        let stated = parts.headers.get("content-length").and_then(|length| number(length.as_bytes()));
        // An empty body that has not ended may still have trailers, which only reading to its end shows.
        let has_ended = body.as_ref().is_some_and(RecvStream::is_end_stream);
        self.length = if has_ended { Some(0) } else { stated.filter(|length| *length > 0) };
        self.parts = Some(parts);
        self.body = body;
        Ok(())
    }

    async fn next(&mut self) -> Result<Data, Failure> {
        let body = self.body.as_mut().ok_or(Failure::Broken)?;
        // It fails only on a stream that has ended, which the read then shows.
        let _ = body.flow_control().release_capacity(std::mem::take(&mut self.unreleased));
        let data = self.demand.during(next_frame(body)).await.map_err(|error| self.fail(&error))?;
        if let Data::More(bytes) = &data {
            self.unreleased = bytes.len();
            self.received += bytes.len() as u64;
            self.demand.read.add(bytes.len() as u64);
        }
        Ok(data)
    }

    /// `first`, and about `most` in all of the body that is there already.
    pub fn joined_with_what_has_come(&mut self, first: Bytes, most: usize) -> Bytes {
        let mut parts = vec![first];
        let until = self.received + most as u64;
        while self.end.is_none() && self.received < until {
            match self.next().now_or_never() {
                Some(Ok(Data::More(bytes))) => parts.push(bytes),
                None => break,
                end => self.end = end,
            }
        }
        if parts.len() == 1 { parts.remove(0) } else { parts.concat().into() }
    }

    pub fn fail(&self, error: &h2::Error) -> Failure {
        *self.failed.lock() = Some(reason(error));
        Failure::Broken
    }

    pub fn has_ended(&self) -> bool {
        self.body.as_ref().is_some_and(RecvStream::is_end_stream)
    }
}

impl Incoming for Arriving {
    async fn head(&mut self) -> Option<Response> {
        self.wait().await.map_err(|error| self.fail(&error)).ok()?;
        let response = convert::read_response(self.parts.as_ref()?)?;
        self.parts.take_if(|_| response.is_interim());
        Some(response)
    }

    fn length(&self) -> Result<Option<u64>, NoCacheReason> {
        Ok(self.length)
    }

    /// A stream's end is not the program's to move.
    fn is_clean(&self) -> bool {
        true
    }

    async fn data(&mut self) -> Result<Data, Failure> {
        if let Some(end) = self.end.take() {
            return end;
        }
        let data = self.next().await?;
        // The last byte would pass for the end, so it waits until the stream has ended in good order.
        if matches!(data, Data::More(_)) && Some(self.received) == self.length {
            while self.end.is_none() {
                self.end = Some(self.next().await?).filter(|next| matches!(next, Data::End(_))).map(Ok);
            }
        }
        Ok(data)
    }

    fn trailers(&self) -> Option<Bytes> {
        if let Some(Ok(Data::End(trailers))) = &self.end { trailers.clone() } else { None }
    }
}

pub async fn receive(body: &mut RecvStream) -> Result<Data, h2::Error> {
    let data = next_frame(body).await?;
    if let Data::More(bytes) = &data {
        body.flow_control().release_capacity(bytes.len())?;
    }
    Ok(data)
}

async fn next_frame(body: &mut RecvStream) -> Result<Data, h2::Error> {
    loop {
        match body.data().await.transpose()? {
            // A stream may be ended by an empty frame, which must not pass for more of its body.
            Some(bytes) if bytes.is_empty() => {}
            Some(bytes) => return Ok(Data::More(bytes)),
            None => return Ok(Data::End(body.trailers().await?.as_ref().map(convert::read_trailers))),
        }
    }
}
