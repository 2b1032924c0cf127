//! Calls between members: one postcard message each way, over HTTP/2 and mutual TLS 1.3.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper::client::conn::http2::SendRequest;
use hyper::{Request, Response, StatusCode};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use serde::Serialize;
use serde::de::DeserializeOwned;
use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_rustls::{TlsAcceptor, TlsConnector};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::identity::{Channel, Identity, MEMBER_NAME};

const LONGEST_CALL: usize = 1 << 20;
const LONGEST_ANSWER: usize = 4 << 20;
const CALLS_PER_CONNECTION: u32 = 64;
/// Anyone can start a handshake, so only this many may be under way.
const MOST_HANDSHAKES: usize = 256;
const HANDSHAKE_WITHIN: Duration = Duration::from_secs(3);
/// A quiet connection is pinged this often, and given up when the answer takes as long again.
const PING_EVERY: Duration = Duration::from_secs(5);
const FRAME: u32 = 256 * 1024;
const WINDOW: u32 = 8 << 20;

/// A message, and the route that takes it.
pub trait Call: Serialize + DeserializeOwned {
    const ROUTE: &'static str;
    type Answer: Serialize + DeserializeOwned;
}

#[derive(Debug, thiserror::Error)]
pub enum CallError {
    #[error("no answer in time")]
    Timeout,
    #[error("refused with status {0}")]
    Refused(StatusCode),
    #[error("{0}")]
    Broken(#[from] Box<dyn std::error::Error + Send + Sync>),
}

fn broken(error: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> CallError {
    CallError::Broken(error.into())
}

/// A connection on which we call another member. Dropping it closes it.
pub struct Link {
    pub channel: Channel,
    sender: SendRequest<Full<Bytes>>,
    closed: CancellationToken,
    _close: DropGuard,
}

impl Link {
    pub(super) async fn dial(identity: &Identity, address: SocketAddr) -> Result<Self, CallError> {
        let handshake = async {
            let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            crate::syscall::exempt(&socket)?;
            socket.set_nodelay(true)?;
            let name = MEMBER_NAME.try_into().map_err(io::Error::other)?;
            TlsConnector::from(identity.client.clone()).connect(name, socket.connect(address).await?).await
        };
        let tls = timeout(HANDSHAKE_WITHIN, handshake).await.map_err(|_| CallError::Timeout)?.map_err(broken)?;
        let channel = Channel::of(tls.get_ref().1, identity.node, true).ok_or_else(|| broken("no certificate"))?;
        let (sender, connection) = hyper::client::conn::http2::Builder::new(TokioExecutor::new())
            .timer(TokioTimer::new())
            .keep_alive_interval(PING_EVERY)
            .keep_alive_timeout(PING_EVERY)
            .keep_alive_while_idle(true)
            .max_frame_size(FRAME)
            .initial_stream_window_size(WINDOW)
            .initial_connection_window_size(WINDOW)
            .handshake(TokioIo::new(tls))
            .await
            .map_err(broken)?;
        let closed = CancellationToken::new();
        let ending = closed.clone();
        tokio::spawn(async move {
            ending.run_until_cancelled(connection).await;
            ending.cancel();
        });
        Ok(Self { channel, sender, _close: closed.clone().drop_guard(), closed })
    }

    pub async fn call<C: Call>(&self, call: &C, within: Duration) -> Result<C::Answer, CallError> {
        let exchange = async {
            let message = Full::from(postcard::to_stdvec(call).map_err(broken)?);
            let request = Request::post(format!("https://{MEMBER_NAME}{}", C::ROUTE)).body(message).map_err(broken)?;
            let response = self.sender.clone().send_request(request).await.map_err(broken)?;
            if response.status() != StatusCode::OK {
                return Err(CallError::Refused(response.status()));
            }
            let answer = Limited::new(response.into_body(), LONGEST_ANSWER).collect().await?.to_bytes();
            postcard::from_bytes(&answer).map_err(broken)
        };
        let answered =
            timeout(within, self.closed.run_until_cancelled(exchange)).await.map_err(|_| CallError::Timeout)?;
        answered.unwrap_or_else(|| Err(broken("the connection has closed")))
    }

    pub fn close(&self) {
        self.closed.cancel();
    }

    pub fn is_closed(&self) -> bool {
        self.closed.is_cancelled()
    }

    pub async fn closed(&self) {
        self.closed.cancelled().await;
    }
}

/// A call from a holder of the fleet key.
pub struct Asked {
    pub route: String,
    pub channel: Channel,
    pub from: SocketAddr,
    message: Bytes,
}

pub type Answered = Result<Bytes, StatusCode>;

impl Asked {
    /// Reads the message as a `C`, and answers it with what `answer` gives.
    pub async fn answer<C: Call, F: Future<Output = C::Answer>>(&self, answer: impl FnOnce(C) -> F) -> Answered {
        let call = postcard::from_bytes(&self.message).map_err(|_| StatusCode::BAD_REQUEST)?;
        postcard::to_stdvec(&answer(call).await).map(Bytes::from).map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)
    }
}

pub trait Routes: Clone + Send + Sync + 'static {
    fn route(&self, asked: Asked) -> impl Future<Output = Answered> + Send;
}

/// Listens on `address`. `[::]` takes IPv4 too, and means IPv4 alone on a kernel without IPv6.
pub(super) fn listen(address: SocketAddr) -> io::Result<TcpListener> {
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
    socket.set_tcp_nodelay(true)?;
    socket.bind(&address.into())?;
    socket.listen(1024)?;
    TcpListener::from_std(socket.into())
}

pub(super) async fn serve(listener: TcpListener, identity: Arc<Identity>, routes: impl Routes) {
    let handshakes = Arc::new(Semaphore::new(MOST_HANDSHAKES));
    let mut connections = JoinSet::new();
    loop {
        let Ok((stream, from)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(50)).await;
            continue;
        };
        while connections.try_join_next().is_some() {}
        if let Ok(permit) = handshakes.clone().try_acquire_owned() {
            connections.spawn(serve_connection(stream, from, identity.clone(), permit, routes.clone()));
        }
    }
}

async fn serve_connection(
    stream: TcpStream,
    from: SocketAddr,
    identity: Arc<Identity>,
    permit: impl Send,
    routes: impl Routes,
) {
    let Ok(Ok(tls)) = timeout(HANDSHAKE_WITHIN, TlsAcceptor::from(identity.server.clone()).accept(stream)).await else {
        return tracing::debug!("{from} did not show the fleet key");
    };
    drop(permit);
    let Some(channel) = Channel::of(tls.get_ref().1, identity.node, false) else { return };
    let service = hyper::service::service_fn(move |request: Request<Incoming>| {
        let routes = routes.clone();
        async move {
            let route = request.uri().path().to_owned();
            let answered = match Limited::new(request.into_body(), LONGEST_CALL).collect().await {
                Ok(message) => routes.route(Asked { route, channel, from, message: message.to_bytes() }).await,
                Err(_) => Err(StatusCode::PAYLOAD_TOO_LARGE),
            };
            let mut response: Response<Full<Bytes>> = Response::default();
            match answered {
                Ok(answer) => *response.body_mut() = answer.into(),
                Err(status) => *response.status_mut() = status,
            }
            Ok::<_, Infallible>(response)
        }
    });
    let _ = hyper::server::conn::http2::Builder::new(TokioExecutor::new())
        .timer(TokioTimer::new())
        .keep_alive_interval(PING_EVERY * 4)
        .max_concurrent_streams(CALLS_PER_CONNECTION)
        .serve_connection(TokioIo::new(tls), service)
        .await;
}
