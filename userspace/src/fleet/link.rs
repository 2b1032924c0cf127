//! The calling side of a connection between members: postcard messages over HTTP/2 and mutual TLS 1.3.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bytes::Bytes;
use h2::SendStream;
use h2::client::{ResponseFuture, SendRequest};
use http::{Request, StatusCode};
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpSocket;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::counted::Counted;
use super::duplex::{Inlet, Outlet};
use super::identity::{Channel, Identity, MEMBER_NAME};

const MAX_ANSWER_LEN: usize = 4 << 20;
/// Two round trips over a satellite, and a lost packet.
pub(super) const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
pub const STREAMS_PER_LINK: u32 = 4096;
/// A batch of chunks fits in one, and so is never copied together.
pub(super) const FRAME: u32 = 1 << 20;
/// Both sides read all that comes at once, so this limits only what is on the wire.
pub(super) const WINDOW: u32 = 32 << 20;
/// How much one stream queues, and how much the kernel does. What is urgent waits behind no more.
pub(super) const QUEUED: u32 = 128 * 1024;

/// A message, and the route that takes it.
pub trait Call: Serialize + DeserializeOwned {
    const ROUTE: &'static str;
    type Answer: Serialize + DeserializeOwned;
}

macro_rules! routes {
    ($($call:ty: $route:literal => $answer:ty;)*) => {$(
        impl $crate::fleet::Call for $call {
            const ROUTE: &'static str = $route;
            type Answer = $answer;
        }
    )*};
}
pub(crate) use routes;

#[derive(Debug, thiserror::Error)]
pub enum CallError {
    #[error("no answer in time")]
    Timeout,
    #[error("refused with status {0}")]
    Refused(StatusCode),
    #[error("it has another fleet key")]
    OtherKey,
    #[error("it is at another site, and is no agent")]
    Stranger,
    #[error("{0}")]
    Broken(#[from] Box<dyn std::error::Error + Send + Sync>),
}

impl From<h2::Error> for CallError {
    fn from(error: h2::Error) -> Self {
        broken(error)
    }
}

pub fn broken(error: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> CallError {
    CallError::Broken(error.into())
}

/// Programs' connections outlast an outage of many minutes, so one that carries them must too.
pub(super) fn tune(socket: SockRef<'_>) -> io::Result<()> {
    let minute = Duration::from_secs(60);
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(minute).with_interval(minute).with_retries(15))?;
    socket.set_tcp_notsent_lowat(QUEUED)?;
    socket.set_tcp_nodelay(true)
}

/// A connection on which we call another member. Dropping it closes it.
pub struct Link {
    pub channel: Channel,
    sender: SendRequest<Bytes>,
    heard: Arc<Mutex<Instant>>,
    received: Arc<AtomicU64>,
    closed: CancellationToken,
    _close: DropGuard,
}

impl Link {
    pub(super) async fn dial(identity: &Identity, address: SocketAddr) -> Result<Self, CallError> {
        let received: Arc<AtomicU64> = Arc::default();
        let handshake = async {
            let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            crate::syscall::exempt(&socket)?;
            tune(SockRef::from(&socket))?;
            let name = MEMBER_NAME.try_into().map_err(io::Error::other)?;
            let socket = Counted { socket: socket.connect(address).await?, received: received.clone() };
            TlsConnector::from(identity.client.clone()).connect(name, socket).await
        };
        let tls = timeout(HANDSHAKE_TIMEOUT, handshake).await.map_err(|_| CallError::Timeout)?;
        let tls = tls.map_err(|error| match error.get_ref().and_then(|inner| inner.downcast_ref()) {
            Some(rustls::Error::InvalidCertificate(_)) => CallError::OtherKey,
            _ => broken(error),
        })?;
        let channel = Channel::of(tls.get_ref().1, identity.node, true).ok_or_else(|| broken("no certificate"))?;
        let (sender, connection) = h2::client::Builder::new()
            .enable_push(false)
            .max_frame_size(FRAME)
            .initial_window_size(WINDOW)
            .initial_connection_window_size(WINDOW)
            .max_send_buffer_size(QUEUED as usize)
            .max_local_error_reset_streams(None)
            .handshake(tls)
            .await?;
        let closed = CancellationToken::new();
        let ending = closed.clone();
        tokio::spawn(async move {
            ending.run_until_cancelled(connection).await;
            ending.cancel();
        });
        Ok(Self {
            channel,
            sender,
            heard: Arc::new(Instant::now().into()),
            received,
            _close: closed.clone().drop_guard(),
            closed,
        })
    }

    async fn request(&self, route: &str) -> Result<(ResponseFuture, SendStream<Bytes>), CallError> {
        let request = Request::post(format!("https://{MEMBER_NAME}{route}")).body(()).map_err(broken)?;
        Ok(self.sender.clone().ready().await?.send_request(request, false)?)
    }

    async fn response(&self, response: ResponseFuture) -> Result<Inlet, CallError> {
        let response = response.await?;
        match response.status() {
            StatusCode::OK => Ok(Inlet::new(response.into_body(), self.heard.clone())),
            status => Err(CallError::Refused(status)),
        }
    }

    pub async fn call<C: Call>(&self, call: &C, within: Duration) -> Result<C::Answer, CallError> {
        postcard::from_bytes(&self.call_for_bytes(call, within).await?).map_err(broken)
    }

    /// The answer as it came, for a caller that keeps parts of it.
    pub async fn call_for_bytes<C: Call>(&self, call: &C, within: Duration) -> Result<Bytes, CallError> {
        let exchange = async {
            let (response, mut message) = self.request(C::ROUTE).await?;
            message.send_data(postcard::to_stdvec(call).map_err(broken)?.into(), true)?;
            let answer = self.response(response).await?.whole(MAX_ANSWER_LEN).await?;
            answer.ok_or_else(|| broken("the answer is too long"))
        };
        timeout(within, exchange).await.map_err(|_| CallError::Timeout)?
    }

    /// Begins a series of messages each way. It returns when the other side has accepted the `first`.
    pub async fn converse<C: Call>(&self, first: &C) -> Result<(Outlet, Inlet), CallError> {
        let (response, messages) = self.request(C::ROUTE).await?;
        let outlet = Outlet::new(messages);
        outlet.send(first)?;
        Ok((outlet, self.response(response).await?))
    }

    /// How long ago it last brought anything.
    pub fn silence(&self) -> Duration {
        self.heard.lock().elapsed()
    }

    /// The bytes that its socket has brought since this was last called.
    pub fn take_received(&self) -> u64 {
        self.received.swap(0, Relaxed)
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
