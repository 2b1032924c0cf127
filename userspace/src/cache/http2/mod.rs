//! A program's HTTP/2 connection. Each stream is an exchange of its own, or is passed on to the server.

mod convert;
mod demand;
mod upstream;
mod watched;
mod window;
mod writer;

use std::future::poll_fn;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use h2::{Reason, RecvStream, SendStream};

use super::Cache;
use super::exchange::Outcome;
use super::sides::{CacheStatus, Data, Dial, Failure, Incoming, Reply};
use super::watch::{Tap, pour};
use crate::activity::{Flow, NoCacheReason, Trace};
use crate::message::Request;
use crate::metrics::{Meter, Source};
use crate::relay::Ending;
use crate::store::Span;
use crate::stream::Stream;
use upstream::{Arriving, Asking, Upstream, reason, receive};
use watched::Watched;
use writer::{Writer, finish, poll_send};

/// Larger than servers take, so that theirs is the limit that a program meets.
const MAX_HEAD_LEN: u32 = 1 << 20;
const LINGER: Duration = Duration::from_secs(1);
/// Streams take turns with frames of up to this size. A tunnel loses the chunks at each turn, so it pays to have few.
const TURN: usize = 1 << 20;
const MAX_STREAMS: u32 = 128;
/// How many cancelled streams are remembered. h2 ends a connection that has more than this waiting to be accepted.
const MAX_RESET_STREAMS: usize = 4096;
/// For what a client sends through a tunnel.
const TUNNEL_WINDOW: u32 = 1 << 20;
/// For what a program sends on loopback. With more, it would take an upload for sent long before that is so.
const PROGRAM_WINDOW: u32 = 128 * 1024;

/// Serves `program`. `server` is its connection to the server, if that has been made. Both are TLS.
pub async fn serve(cache: &Cache, program: &Stream, server: Option<Stream>, dial: impl Dial, flow: &Flow) -> Ending {
    let upstream = Upstream::new(dial, server).await;
    let is_tunnel = matches!(program, Stream::Memory(_));
    let window = if is_tunnel { TUNNEL_WINDOW } else { PROGRAM_WINDOW };
    let handshake = h2::server::Builder::new()
        .max_send_buffer_size(if is_tunnel { TURN } else { TURN / 2 })
        .max_concurrent_streams(MAX_STREAMS)
        .initial_window_size(window)
        .initial_connection_window_size(window * MAX_STREAMS)
        .max_header_list_size(MAX_HEAD_LEN)
        .max_pending_accept_reset_streams(MAX_RESET_STREAMS)
        .max_concurrent_reset_streams(MAX_RESET_STREAMS)
        .max_local_error_reset_streams(None)
        .handshake::<_, Bytes>(Watched {
            stream: program.clone(),
            heard: upstream.program_heard.clone(),
            demand: None,
        });
    let Ok(mut connection) = handshake.await else { return Ending::Close };
    let mut streams = FuturesUnordered::new();
    let mut is_closing = false;
    let closing = async {
        tokio::select! { () = upstream.closed() => {}, () = cache.idle_too_long() => {} }
    };
    let mut closing = std::pin::pin!(closing);
    loop {
        tokio::select! {
            accepted = connection.accept() => match accepted {
                Some(Ok((request, respond))) => {
                    streams.push(Box::pin(answer(cache, &upstream, request, Writer::new(respond, program, &upstream.demand), flow)));
                }
                _ => return Ending::Close,
            },
            Some(()) = streams.next() => {}
            // A program that is not reading never confirms that it has seen our GOAWAY.
            () = tokio::time::sleep(LINGER), if is_closing && streams.is_empty() => if program.unacknowledged() == 0 {
                return Ending::Close;
            },
            // Streams that are open go on, and the program takes later ones to a new connection.
            () = &mut closing, if !is_closing => {
                connection.graceful_shutdown();
                is_closing = true;
            }
        }
    }
}

async fn answer(
    cache: &Cache,
    upstream: &Upstream<impl Dial>,
    request: http::Request<RecvStream>,
    writer: Writer<'_>,
    flow: &Flow,
) {
    let asking = Asking { upstream, failed: Arc::default() };
    let (parts, body) = request.into_parts();
    let request = convert::read_request(&parts);
    let trace = &flow.trace("https", request.as_ref());
    let hot = request
        .as_ref()
        .filter(|_| body.is_end_stream())
        .and_then(|request| cache.hot_response(request, &upstream.dial.endpoint()));
    if let Some(hot) = hot {
        let mut writer = &writer;
        writer.begin(&hot.opening(), &hot.status);
        let is_sent = writer.data(&[Span::Memory(hot.body.clone())]).await.is_ok() && writer.end(None).await.is_ok();
        return hot.record(trace, is_sent);
    }
    let why_not = request
        .as_ref()
        .map_or(Some(NoCacheReason::Target), |request| cache.bypass(request))
        .or((!body.is_end_stream()).then_some(NoCacheReason::Body));
    let answering = async {
        let (Some(request), None) = (&request, why_not) else {
            let status = cache.status().bypassed(why_not.unwrap_or(NoCacheReason::Target));
            return pass(
                cache,
                &asking,
                (http::Request::from_parts(parts, body), request.as_ref()),
                &writer,
                &status,
                trace,
            )
            .await;
        };
        let (outcome, tap) = cache.answer(&upstream.dial, request, &asking, &mut &writer, trace).await;
        match outcome {
            Outcome::Served => Ok(()),
            Outcome::Failed(failure) => Err(failure),
            Outcome::Pass(arriving, _, status) => pass_response(arriving, &writer, &status, trace, tap).await,
        }
    };
    tokio::select! {
        biased;
        // Most of this future is for what an answer from the microcache does not need.
        answered = Box::pin(answering) => if answered.is_err() {
            writer.reset(asking.failed.lock().unwrap_or(Reason::INTERNAL_ERROR));
        },
        () = writer.cancelled() => {}
    }
}

/// Passes on a request, with its body, and at the same time its response.
async fn pass(
    cache: &Cache,
    asking: &Asking<'_, impl Dial>,
    (request, head): (http::Request<RecvStream>, Option<&Request>),
    writer: &Writer<'_>,
    status: &CacheStatus,
    trace: &Trace,
) -> Result<(), Failure> {
    let (parts, mut body) = request.into_parts();
    let is_all = body.is_end_stream();
    let opened = asking.upstream.open(http::Request::from_parts(parts, ()), is_all).await;
    let (response, mut upload, _) =
        opened.map_err(|reason| asking.failed.lock().replace(reason)).map_err(|_| Failure::Broken)?;
    let sending = async {
        // The server's reason for refusing more is in its response.
        if !is_all && let Err(error) = send_body(&mut body, &mut upload, &trace.meter).await {
            upload.send_reset(reason(&error));
        }
        Ok(())
    };
    let receiving = async {
        let mut arriving = Arriving::new(response, asking);
        while let Some(response) = arriving.head().await {
            if !response.is_interim() {
                if let Some(request) = head {
                    cache.observe(request, &response, &asking.upstream.dial.endpoint()).await;
                }
                break;
            }
            { writer }.interim(&response).await.map_err(|_| Failure::ProgramGone)?;
        }
        pass_response(arriving, writer, status, trace, None).await
    };
    tokio::try_join!(sending, receiving)?;
    // Dropping an unfinished upload resets it. Some programs lose a response that the reset follows too closely.
    let discarding = async { while let Ok(Data::More(_)) = receive(&mut body).await {} };
    let _ = tokio::time::timeout(LINGER, discarding).await;
    Ok(())
}

async fn send_body(from: &mut RecvStream, to: &mut SendStream<Bytes>, meter: &Meter) -> Result<(), h2::Error> {
    loop {
        let data = tokio::select! {
            data = receive(from) => data?,
            _ = poll_fn(|context| to.poll_reset(context)) => return Ok(()),
        };
        match data {
            Data::More(mut bytes) => {
                meter.add_sent(bytes.len() as u64);
                poll_fn(|context| poll_send(to, &mut bytes, false, context)).await?;
            }
            Data::End(trailers) => return finish(to, trailers),
        }
    }
}

async fn pass_response(
    mut arriving: Arriving,
    mut writer: &Writer<'_>,
    status: &CacheStatus,
    trace: &Trace,
    mut tap: Option<Tap>,
) -> Result<(), Failure> {
    let parts = arriving.parts.take().filter(|parts| !parts.status.is_informational()).ok_or(Failure::Broken)?;
    trace.answered(parts.status.as_u16(), status);
    writer.set_head(http::Response::from_parts(parts, ()), status);
    if !arriving.has_ended() {
        writer.data(&[]).await.map_err(|_| Failure::ProgramGone)?;
    }
    loop {
        let mut bytes = match arriving.data().await? {
            Data::More(bytes) => bytes,
            Data::End(trailers) => {
                return writer.end(trailers).await.map(|()| trace.finish()).map_err(|_| Failure::ProgramGone);
            }
        };
        if writer.joins() {
            bytes = arriving.joined_with_what_has_come(bytes, TURN);
        }
        pour(&mut tap, &bytes);
        trace.meter.add(Source::Wan, writer.data(&[Span::Memory(bytes)]).await.map_err(|_| Failure::ProgramGone)?);
    }
}
