//! A connection that several futures can use at once, and that ends the way it is told to.
//!
//! Only [`Stream::close`] ends one in good order. One that is just dropped is reset, so neither a
//! crash nor a cancelled task can pass for the end of the data.

mod backpressure;
mod buffers;
mod keepalive;
mod memory;
mod pacing;
mod secure;
mod session;
mod tcp;

use std::io::{self, IoSlice};
use std::net::IpAddr;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::BytesMut;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use buffers::Buffers;
pub use keepalive::SharedKeepalive;
pub use memory::{Ended, Memory, Taken};
use pacing::Pacing;
pub use pacing::ProgramSocket;
use session::Session;
pub use tcp::{Tcp, dial};

/// What a read would find.
#[derive(Clone, Copy, PartialEq)]
pub enum Pending {
    Nothing,
    Bytes,
    End,
}

#[derive(Clone)]
pub enum Stream {
    Tcp(Tcp),
    /// Its other end is in this process: a tunnel's.
    Memory(Memory),
}

macro_rules! either {
    ($stream:expr, $kind:ident => $doing:expr) => {
        match $stream {
            Stream::Tcp($kind) => $doing,
            Stream::Memory($kind) => $doing,
        }
    };
}

impl Stream {
    pub fn to_server(socket: TcpStream) -> Self {
        Self::Tcp(Tcp::new(Buffers::of_server(&socket), socket))
    }

    pub fn from_program(socket: TcpStream, other_end: Box<dyn ProgramSocket>) -> Self {
        let pacing = Some(Pacing::new(other_end).into());
        Self::Tcp(Tcp { pacing, ..Tcp::new(Buffers::of_program(&socket), socket) })
    }

    fn tcp(&self) -> Option<&Tcp> {
        if let Self::Tcp(tcp) = self { Some(tcp) } else { None }
    }

    /// The connection, if its bytes are those of its socket, so that the kernel can move them.
    pub fn bare(&self) -> Option<&Tcp> {
        self.tcp().filter(|tcp| !tcp.is_tls())
    }

    /// Runs the handshake of `connection`. What is read and written after it is the data inside.
    pub async fn secured(&self, connection: impl Into<rustls::Connection>) -> io::Result<Self> {
        self.tcp().ok_or(io::ErrorKind::Unsupported)?.secured(connection).await.map(Self::Tcp)
    }

    pub fn session<T>(&self, using: impl FnOnce(&mut Session) -> T) -> Option<T> {
        self.tcp()?.session(using)
    }

    /// This host's address on the way to the other end.
    pub fn source(&self) -> Option<IpAddr> {
        either!(self, kind => kind.source())
    }

    /// Appends what has arrived to `buffer`, which gets `room` bytes when it is full. Returns 0 at
    /// the end of the stream.
    pub async fn read(&self, buffer: &mut BytesMut, room: usize) -> io::Result<usize> {
        either!(self, kind => kind.read(buffer, room).await)
    }

    /// How much to read at once, if it is to be written to `sink`: what that takes in a moment.
    pub fn batch_for(&self, sink: &Self) -> usize {
        let backlog = either!(sink, kind => kind.backlog());
        if let Self::Tcp(tcp) = self {
            tcp.buffers.lock().follow(tcp.socket(), backlog);
        }
        backlog
    }

    /// The kernel's estimate of the round trip to the other end.
    pub fn round_trip(&self) -> Option<Duration> {
        crate::syscall::round_trip(self.tcp()?.socket()).ok()
    }

    /// The size that the kernel has given the socket's receive buffer.
    pub fn receive_buffer(&self) -> Option<usize> {
        socket2::SockRef::from(self.tcp()?.socket()).recv_buffer_size().ok()
    }

    /// Returns when the other end has sent something or has closed. Nothing is taken, not even an error.
    pub async fn stirred(&self) {
        either!(self, kind => kind.stirred().await)
    }

    pub fn pending(&self) -> Pending {
        either!(self, kind => kind.pending())
    }

    /// Takes some of `parts`, and returns how much. With TLS, not all is sent before [`Self::flush`].
    pub async fn write(&self, parts: &[IoSlice<'_>]) -> io::Result<usize> {
        either!(self, kind => kind.write(parts).await)
    }

    pub async fn write_all(&self, mut parts: &mut [IoSlice<'_>]) -> io::Result<()> {
        IoSlice::advance_slices(&mut parts, 0);
        while !parts.is_empty() {
            let written = self.write(parts).await?;
            IoSlice::advance_slices(&mut parts, written);
        }
        self.flush().await
    }

    pub async fn flush(&self) -> io::Result<()> {
        match self {
            Self::Tcp(tcp) => tcp.flush().await,
            Self::Memory(_) => Ok(()),
        }
    }

    pub async fn send(&self, bytes: &[u8]) -> io::Result<()> {
        self.write_all(&mut [IoSlice::new(bytes)]).await
    }

    pub async fn send_urgent(&self, byte: u8) -> io::Result<()> {
        either!(self, kind => kind.send_urgent(byte).await)
    }

    /// Tells the other end that we will send no more.
    pub fn half_close(&self) {
        match self {
            Self::Tcp(tcp) => tcp.half_close(),
            Self::Memory(memory) => memory.end(Ended::Orderly),
        }
    }

    /// Half-closes as `source` was: with TLS's own notice only if that had one.
    pub fn half_close_like(&self, source: &Self) {
        match self {
            _ if !either!(source, kind => kind.was_cut()) => self.half_close(),
            Self::Tcp(tcp) => tcp.cut(),
            Self::Memory(memory) => memory.end(Ended::Cut),
        }
    }

    /// Closes in good order. What was written is still sent.
    pub fn close(self) {
        either!(self, kind => kind.close())
    }

    pub fn is_connected(&self) -> bool {
        either!(self, kind => kind.is_connected())
    }

    /// How many written bytes a reset would lose.
    pub fn unacknowledged(&self) -> usize {
        self.tcp().and_then(|tcp| crate::syscall::unacknowledged(tcp.socket()).ok()).unwrap_or(0)
    }

    /// For an end that has sent its last byte. One that has closed looks like one that has only
    /// half-closed, until a probe finds it gone.
    pub fn probe_when_idle(&self) {
        if let Some(tcp) = self.tcp() {
            tcp.probe_when_idle();
        }
    }

    /// Returns when the connection has been reset or has timed out.
    pub async fn broken(&self) {
        either!(self, kind => kind.broken().await)
    }
}

/// For h2, which is never given plain TCP. On that, these and the writing calls fail.
impl AsyncRead for Stream {
    fn poll_read(self: Pin<&mut Self>, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        either!(&*self, kind => kind.poll_read(context, buffer))
    }
}

impl AsyncWrite for Stream {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        either!(&*self, kind => kind.poll_write(context, parts))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.tcp().map_or(Poll::Ready(Ok(())), |tcp| tcp.poll_flush(context))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.half_close();
        Poll::Ready(Ok(()))
    }
}
