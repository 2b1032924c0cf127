//! The answering side of connections between members. Only a holder of the fleet key gets as far as a route.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::FutureExt;
use h2::server::SendResponse;
use http::{Response, StatusCode};
use parking_lot::Mutex;
use socket2::{Domain, SockRef, Socket, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use super::duplex::{Inlet, Outlet, encode};
use super::identity::{Channel, Identity};
use super::link::{Call, FRAME, HANDSHAKE_TIMEOUT, QUEUED, STREAMS_PER_LINK, WINDOW, tune};

const MAX_CALL_LEN: usize = 1 << 20;
/// More than this many wait for their turn.
const CALLS_PER_CONNECTION: usize = 128;
const TURNS_FOR_LARGE: u32 = 8;
/// Anyone can start a handshake, so only so many may be under way: in all, and from one address.
const MAX_HANDSHAKES: (usize, usize) = (256, 64);

/// A call from a holder of the fleet key.
pub struct Asked {
    pub route: String,
    pub channel: Channel,
    pub from: SocketAddr,
    inlet: Inlet,
    respond: SendResponse<Bytes>,
    turns: Arc<Semaphore>,
}

impl Asked {
    /// Reads the message as a `C`, and answers it with what `answer` gives.
    pub async fn answer<C: Call, F: Future<Output = C::Answer>>(self, answer: impl FnOnce(C) -> F) {
        self.answer_in(1, |call| Some(answer(call))).await;
    }

    /// For an answer of megabytes, of which fewer are made at once. With `None`, the call asks for too much.
    pub async fn answer_large<C: Call, F: Future<Output = C::Answer>>(self, answer: impl FnOnce(C) -> Option<F>) {
        self.answer_in(TURNS_FOR_LARGE, answer).await;
    }

    async fn answer_in<C: Call, F: Future<Output = C::Answer>>(
        mut self,
        turns: u32,
        answer: impl FnOnce(C) -> Option<F>,
    ) {
        let _turns = self.turns.clone().acquire_many_owned(turns).await;
        let Ok(Some(message)) = self.inlet.whole(MAX_CALL_LEN).await else {
            return self.refuse(StatusCode::PAYLOAD_TOO_LARGE);
        };
        let Ok(call) = postcard::from_bytes(&message) else { return self.refuse(StatusCode::BAD_REQUEST) };
        let Some(answering) = answer(call) else { return self.refuse(StatusCode::PAYLOAD_TOO_LARGE) };
        let Ok(answer) = encode(&answering.await, 0) else { return self.refuse(StatusCode::INTERNAL_SERVER_ERROR) };
        // It fails only when the caller has gone. One that does not read keeps its turns, and so is sent no more.
        if let Ok(body) = self.respond.send_response(Response::new(()), false) {
            let _ = Outlet::new(body).send_last(answer.into()).await;
        }
    }

    /// For an answer that needs no waiting.
    pub async fn answer_now<C: Call>(self, answer: impl FnOnce(C) -> C::Answer) {
        self.answer(|call| async move { answer(call) }).await;
    }

    /// The message that opens a series, which is then accepted or refused.
    pub async fn first<C: Call>(&mut self) -> Option<C> {
        self.inlet.next().await.ok().map(|(first, _)| first)
    }

    pub fn accept(mut self) -> Option<(Outlet, Inlet)> {
        Some((Outlet::new(self.respond.send_response(Response::new(()), false).ok()?), self.inlet))
    }

    pub fn refuse(mut self, status: StatusCode) {
        let mut response = Response::new(());
        *response.status_mut() = status;
        let _ = self.respond.send_response(response, true);
    }
}

pub trait Routes: Clone + Send + Sync + 'static {
    fn route(&self, asked: Asked) -> impl Future<Output = ()> + Send;
}

/// Listens on `address`. `[::]` takes IPv4 too, and means IPv4 alone on a kernel without IPv6.
pub fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = match Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None) {
        Err(_) if address.is_ipv6() && address.ip().is_unspecified() => {
            return listen(([0; 4], address.port()).into());
        }
        socket => socket?,
    };
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.set_reuse_address(true)?;
    tune(SockRef::from(&socket))?;
    socket.bind(&address.into())?;
    socket.listen(1024)?;
    TcpListener::from_std(socket.into())
}

/// Answers until the port is `closed`. It then returns the connections, each of which ends after its open calls.
pub async fn serve(
    listener: TcpListener,
    identity: Arc<Identity>,
    routes: impl Routes,
    closed: CancellationToken,
) -> JoinSet<()> {
    // Each is under way for as long as its task holds the other reference.
    let mut handshakes: Vec<Arc<IpAddr>> = Vec::new();
    let mut connections = JoinSet::new();
    while let Some(accepted) = closed.run_until_cancelled(listener.accept()).await {
        let Ok((stream, mut from)) = accepted else {
            tokio::time::sleep(Duration::from_millis(50)).await;
            continue;
        };
        from.set_ip(from.ip().to_canonical());
        while connections.try_join_next().is_some() {}
        handshakes.retain(|permit| Arc::strong_count(permit) > 1);
        let from_there = handshakes.iter().filter(|permit| ***permit == from.ip()).count();
        if handshakes.len() < MAX_HANDSHAKES.0 && from_there < MAX_HANDSHAKES.1 {
            let permit = Arc::new(from.ip());
            handshakes.push(permit.clone());
            connections.spawn(serve_connection(stream, from, identity.clone(), permit, routes.clone(), closed.clone()));
        }
    }
    connections
}

async fn serve_connection(
    stream: TcpStream,
    from: SocketAddr,
    identity: Arc<Identity>,
    permit: impl Send,
    routes: impl Routes,
    closed: CancellationToken,
) {
    let Ok(Ok(tls)) = timeout(HANDSHAKE_TIMEOUT, TlsAcceptor::from(identity.server.clone()).accept(stream)).await
    else {
        return tracing::debug!("{from} did not show the fleet key");
    };
    drop(permit);
    let Some(channel) = Channel::of(tls.get_ref().1, identity.node, false) else { return };
    // Programs may give up on any number of connections, which must not cost the others their link.
    let handshake = h2::server::Builder::new()
        .max_concurrent_streams(STREAMS_PER_LINK)
        .max_pending_accept_reset_streams(usize::MAX)
        .max_local_error_reset_streams(None)
        .max_frame_size(FRAME)
        .initial_window_size(WINDOW)
        .initial_connection_window_size(WINDOW)
        .max_send_buffer_size(QUEUED as usize)
        .handshake(tls);
    let Ok(mut connection) = handshake.await else { return };
    let turns = Arc::new(Semaphore::new(CALLS_PER_CONNECTION));
    let heard = Arc::new(Mutex::new(Instant::now()));
    let mut closing = std::pin::pin!(closed.cancelled().fuse());
    // Each task ends by itself soon after its stream does, and may first have bytes to deliver.
    loop {
        let accepted = tokio::select! {
            accepted = connection.accept() => accepted,
            // After the GOAWAY, the member dials again, and so finds whoever has the port now.
            () = &mut closing => {
                connection.graceful_shutdown();
                continue;
            }
        };
        let Some(Ok((request, respond))) = accepted else { return };
        let route = request.uri().path().to_owned();
        let inlet = Inlet::new(request.into_body(), heard.clone());
        let asked = Asked { route, channel, from, inlet, respond, turns: turns.clone() };
        let routes = routes.clone();
        tokio::spawn(async move { routes.route(asked).await });
    }
}
