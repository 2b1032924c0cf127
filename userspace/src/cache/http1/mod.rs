//! A program's HTTP/1 connection: reads its requests one by one, until it ends or stops being HTTP.

mod fetcher;
mod link;
mod pairing;
mod pass;
mod upstream;
mod writer;

use std::future::pending;
use std::io::IoSlice;
use std::ops::ControlFlow::{self, Break, Continue};
use std::pin::Pin;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytes::{Buf, Bytes, BytesMut};
use tokio::time::{Sleep, sleep};
use tokio_util::sync::CancellationToken;

use super::Cache;
use super::exchange::Outcome;
use super::microcache::HotResponse;
use super::sides::{Dial, Failure};
use crate::activity::{Flow, NoCacheReason, RelayReason, Trace};
use crate::message::framing::Framing;
use crate::message::{MAX_HEAD_LEN, Parsed, Request, is_any};
use crate::relay::Ending;
use crate::stream::Stream;
pub use fetcher::{Fetcher, Head, Intake, NotKept};
use link::{HEAD_ROOM, Link, Step};
use pairing::Pairing;
use upstream::Upstream;
use writer::{Persistence, Writer};

/// What looks like the start of a head and then stands still may be another protocol, which waits for an answer.
const HEAD_TIMEOUT: Duration = Duration::from_millis(100);
/// A connection that was not held is dialled when it has been silent for this long, in case the server speaks first.
pub const DIAL_SILENT_AFTER: Duration = Duration::from_millis(100);
const DIAL_IDLE_AFTER: Duration = Duration::from_secs(1);
const MOMENT: Duration = Duration::from_millis(20);
/// A server's trust is renewed this often at most.
const TRUST_EVERY: Duration = Duration::from_millis(250);

type Next<T = ()> = ControlFlow<Ending, T>;

struct Connection<'a, D> {
    cache: &'a Cache,
    program: &'a Stream,
    /// Read from the program, and not yet used.
    buffer: BytesMut,
    upstream: Upstream<D>,
    flow: &'a Flow,
    scheme: &'static str,
    has_answered: bool,
    trusted: Option<Instant>,
    moment: Option<Pin<Box<Sleep>>>,
    /// For the request that is being answered.
    persistence: Persistence,
    /// When a request last had us look for the server's close.
    watched: Instant,
}

/// Serves `program`. `server` is its connection to the server, if that has been dialled.
pub async fn serve(cache: &Cache, program: &Stream, server: Option<Stream>, dial: impl Dial, flow: &Flow) -> Ending {
    let endpoint = dial.endpoint();
    let upstream = Upstream::new(dial, server);
    let buffer = BytesMut::new();
    let scheme = endpoint.scheme();
    let mut connection = Connection {
        cache,
        program,
        buffer,
        upstream,
        flow,
        scheme,
        has_answered: false,
        trusted: None,
        moment: None,
        persistence: Persistence::AsAsked,
        watched: Instant::now(),
    };
    loop {
        let next = match connection.request().await {
            Continue(request) => {
                connection.persistence = connection.persistence_after(&request);
                let may_use_microcache = is_plain(&request) && connection.persistence == Persistence::AsAsked;
                match cache.hot_response(&request, &endpoint).filter(|_| may_use_microcache) {
                    Some(hot) => connection.send_hot(&request, &hot).await,
                    // The box keeps an idle connection small.
                    None => Box::pin(connection.answer(request)).await,
                }
            }
            Break(ending) => Break(ending),
        };
        if next.is_continue() && connection.persistence == Persistence::Close {
            return Ending::Close;
        }
        if let Break(ending) = next {
            if matches!(ending, Ending::Reset) {
                drop(connection.upstream.idle_slot.take());
            }
            return ending;
        }
    }
}

/// Whether it is all of its request, and leaves the connection as it was.
fn is_plain(request: &Request) -> bool {
    request.persists() && Framing::of_request(request) == Some(Framing::DONE)
}

impl<D: Dial> Connection<'_, D> {
    /// Waits for a whole head, which it leaves in the buffer, and minds the server meanwhile.
    async fn request(&mut self) -> Next<Request> {
        let mut may_dial = true;
        let answered = Instant::now();
        loop {
            match Request::parse(&self.buffer) {
                Parsed::Complete(_) if self.upstream.has_stray_bytes() => return Break(self.relay().await),
                Parsed::Complete(request) => return Continue(request),
                Parsed::Foreign => return Break(self.relay().await),
                Parsed::Partial if self.buffer.is_empty() => self.buffer = BytesMut::new(),
                Parsed::Partial => {}
            }
            let has_begun = !self.buffer.is_empty();
            let mut link = self.upstream.idle_slot.take();
            let dial_after =
                if self.has_answered { (DIAL_IDLE_AFTER, Step::StandIn) } else { (DIAL_SILENT_AFTER, Step::In) };
            let event = tokio::select! {
                biased;
                read = self.program.read(&mut self.buffer, HEAD_ROOM) => Idle::Read(read.ok()),
                event = mind_server(&self.upstream, &mut link, may_dial.then_some(dial_after)) => event,
                () = sleep(HEAD_TIMEOUT), if has_begun => Idle::Stalled,
                () = sleep(DIAL_IDLE_AFTER), if self.upstream.has_closed.load(Relaxed) => Idle::Stalled,
                () = self.cache.idle_too_long_in_http1(), if self.has_answered && !has_begun => Idle::Stalled,
            };
            let link = match (event, link) {
                (Idle::Read(Some(1..)), link) => link,
                (Idle::Read(None), link) => {
                    if let Some(link) = link {
                        self.upstream.idle_slot.put(link);
                    }
                    return Break(if has_begun { self.abandon(&[]).await } else { Ending::Reset });
                }
                (Idle::Read(Some(0)) | Idle::ServerStirred, Some(link)) if link.step == Step::In => {
                    return Break(self.hand_over(link).await);
                }
                // A program that is busy is told with its next response. One that is idle sees the close now.
                (Idle::ServerStirred, Some(link)) if has_begun || answered.elapsed() < MOMENT => {
                    self.upstream.has_closed.store(true, Relaxed);
                    link.stream.close();
                    None
                }
                (Idle::Dialled, _) => None,
                (Idle::DialFailed, _) if !self.has_answered => return Break(Ending::Reset),
                // A connection that is idle does not notice that the network is down.
                (Idle::DialFailed, _) => {
                    may_dial = false;
                    None
                }
                (_, link) => {
                    if let Some(link) = link {
                        self.upstream.idle_slot.put(link);
                    }
                    return Break(if has_begun || !self.has_answered { self.relay().await } else { Ending::Close });
                }
            };
            if let Some(link) = link {
                self.upstream.idle_slot.put(link);
            }
        }
    }

    /// A program is moved off when the daemon is stopping, or the server has closed while hits kept the program
    /// busy. It then looks the name up again, as it would have direct. Pipelined requests are answered first.
    fn persistence_after(&mut self, request: &Request) -> Persistence {
        if self.has_answered && self.watched.elapsed() > DIAL_IDLE_AFTER {
            self.upstream.watch_for_close();
            self.watched = Instant::now();
        }
        let is_leaving = self.upstream.has_closed.load(Relaxed) || self.cache.is_winding_down();
        let is_pipelined = is_plain(request) && self.buffer.len() > request.fields.raw().len();
        if is_leaving && !is_pipelined { Persistence::Close } else { Persistence::AsAsked }
    }

    async fn send_hot(&mut self, request: &Request, hot: &HotResponse) -> Next {
        let trace = self.flow.trace(self.scheme, Some(request));
        self.buffer.advance(request.fields.raw().len());
        self.has_answered = true;
        for link in self.upstream.idle_slot.0.lock().iter_mut() {
            link.step = Step::Behind;
        }
        let head = hot
            .head
            .get_or_init(|| Writer::new(self.program, request, self.persistence).head(&hot.opening(), &hot.status));
        let sent = self.program.write_all(&mut [IoSlice::new(head), IoSlice::new(&hot.body)]).await;
        hot.record(&trace, sent.is_ok());
        self.renew_trust();
        if sent.is_ok() { self.read_eagerly().await } else { Break(Ending::Reset) }
    }

    /// Waits a moment for the next request and for nothing else, which is much cheaper. The server is behind, so
    /// nothing that it does is urgent. One timer serves all the requests that come until it runs out.
    async fn read_eagerly(&mut self) -> Next {
        if !self.buffer.is_empty() {
            return Continue(());
        }
        let moment = self.moment.get_or_insert_with(|| Box::pin(sleep(MOMENT)));
        tokio::select! {
            biased;
            // With that much room, the buffer is kept while it waits.
            read = self.program.read(&mut self.buffer, 2 * HEAD_ROOM) => if read.is_err() {
                return Break(Ending::Reset);
            },
            () = moment => self.moment = None,
        }
        Continue(())
    }

    async fn answer(&mut self, request: Request) -> Next {
        // These schemes authenticate the connection, which must then stay the program's own.
        let mut schemes =
            request.fields.all("authorization").filter_map(|value| value.split(|byte| *byte == b' ').next());
        let binds = schemes.any(|scheme| is_any(scheme, &["ntlm", "negotiate"]));
        drop(schemes);
        let Some(framing) = Framing::of_request(&request).filter(|_| !binds) else {
            return Break(self.relay().await);
        };
        self.has_answered = true;
        let trace = self.flow.trace(self.scheme, Some(&request));
        let next = match self.cache.bypass(&request).or((!framing.is_done()).then_some(NoCacheReason::Body)) {
            Some(why) => self.pass(&request, framing, why, &trace).await,
            None => self.exchange(&request, &trace).await,
        };
        if matches!(next, Break(Ending::Relay { .. })) {
            self.flow.continue_in_relay(trace);
        }
        self.renew_trust();
        next
    }

    async fn exchange(&mut self, request: &Request, trace: &Trace) -> Next {
        self.buffer.advance(request.fields.raw().len());
        let cache = self.cache;
        let upstream = &self.upstream;
        let began = Instant::now();
        upstream.has_asked.store(false, Relaxed);
        let mut writer = Writer::new(self.program, request, self.persistence);
        let exchanging = cache.answer(&upstream.dial, request, upstream, &mut writer, trace);
        let (outcome, tap) = tokio::select! {
            biased;
            outcome = exchanging => outcome,
            () = read_ahead(self.program, &mut self.buffer, &upstream.program_done) => {
                (Outcome::Failed(Failure::ProgramGone), None)
            }
        };
        if matches!(outcome, Outcome::Served) && !writer.is_relayed {
            // When a server closes or sends more after an answer to us alone, that is not for the program to see.
            let is_unsound = |link: &mut Link| {
                link.seen >= began && (link.is_spent || link.pairing != Pairing::Sure || !link.buffer.is_empty())
            };
            if let Some(link) = upstream.idle_slot.0.lock().take_if(is_unsound) {
                link.stream.close();
            }
        }
        if let Some(link) = upstream.idle_slot.0.lock().as_mut().filter(|link| link.seen < began) {
            link.step = Step::Behind;
        }
        match outcome {
            Outcome::Served if self.persistence == Persistence::Close => Break(Ending::Close),
            Outcome::Served if writer.closes && writer.is_relayed => Break(self.await_close().await),
            Outcome::Served if writer.closes => Break(Ending::Close),
            Outcome::Served => Continue(()),
            Outcome::Failed(Failure::Closed) if !writer.ends_with_close => Break(Ending::Close),
            Outcome::Failed(Failure::ProgramGone) if !writer.has_begun && !upstream.has_asked.load(Relaxed) => {
                Break(self.abandon(request.fields.raw()).await)
            }
            Outcome::Failed(_) => Break(Ending::Reset),
            Outcome::Pass(incoming, Some(response), status) => {
                self.pass_response(incoming.into_link(), request, &response, &status, (trace, tap)).await
            }
            Outcome::Pass(incoming, None, _) => match incoming.into_link() {
                Some(link) => Break(self.hand_over(link).await),
                None => Break(Ending::Reset),
            },
        }
    }

    fn renew_trust(&mut self) {
        let idle_slot = self.upstream.idle_slot.0.lock();
        let link = idle_slot.as_ref().filter(|link| self.trusted.is_none_or(|last| link.seen > last + TRUST_EVERY));
        if let Some((seen, source)) = link.and_then(|link| Some((link.seen, link.stream.source()?))) {
            self.upstream.dial.trust(seen, source);
            self.trusted = Some(seen);
        }
    }

    /// After the server's last response, whatever else it sends and the way that it closes are relayed.
    async fn await_close(&mut self) -> Ending {
        self.renew_trust();
        match self.upstream.idle_slot.take() {
            Some(link) => self.hand_over(link).await,
            None => Ending::Close,
        }
    }

    /// `head` was taken from the buffer, and has been neither sent nor answered.
    async fn abandon(&mut self, head: &[u8]) -> Ending {
        let to_server = [head, &self.buffer].concat().into();
        self.upstream.sure_link().await.map_or(Ending::Reset, |link| Ending::Abandon { server: link.stream, to_server })
    }

    async fn relay(&mut self) -> Ending {
        if !self.buffer.is_empty() {
            self.flow.relay_because(RelayReason::NotHttp, None);
        }
        match self.upstream.sure_link().await {
            Ok(link) => self.hand_over(link).await,
            Err(_) => Ending::Reset,
        }
    }

    async fn hand_over(&mut self, link: Link) -> Ending {
        if link.was_reset {
            let _ = self.program.send(&link.buffer).await;
            return Ending::Reset;
        }
        let to_server = Bytes::copy_from_slice(&self.buffer);
        let to_program = Bytes::copy_from_slice(&link.buffer);
        Ending::Relay { server: link.stream, to_server, to_program }
    }
}

/// What can happen between requests.
enum Idle {
    /// How much the program sent, or `None` if it reset the connection.
    Read(Option<usize>),
    Stalled,
    /// The server spoke or closed.
    ServerStirred,
    Dialled,
    DialFailed,
}

async fn mind_server(
    upstream: &Upstream<impl Dial>,
    link: &mut Option<Link>,
    dial_after: Option<(Duration, Step)>,
) -> Idle {
    match (link, dial_after) {
        (Some(link), _) => {
            if link.buffer.is_empty() {
                let _ = link.fill(HEAD_ROOM).await;
            }
            Idle::ServerStirred
        }
        (None, Some((pause, step))) => {
            if upstream.dial_early(pause, step).await {
                Idle::Dialled
            } else {
                Idle::DialFailed
            }
        }
        (None, None) => pending().await,
    }
}

/// Reads the program's next requests into `buffer`, up to a bound, and returns if its connection
/// breaks. `done` is cancelled if it half-closes with none waiting.
async fn read_ahead(program: &Stream, buffer: &mut BytesMut, done: &CancellationToken) {
    while buffer.len() < MAX_HEAD_LEN {
        match program.read(buffer, HEAD_ROOM).await {
            Ok(1..) => {}
            Ok(0) => {
                if buffer.is_empty() {
                    done.cancel();
                }
                program.probe_when_idle();
                break;
            }
            Err(_) => return,
        }
    }
    program.broken().await;
}
