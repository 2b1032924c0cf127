//! A TCP connection, with or without TLS, that several futures can use at once, and that ends the way it is told to.
//!
//! Sockets come to us set to reset when closed. So only [`Stream::close`] ends one in good order,
//! and neither a crash nor a cancelled task can pass for the end of the data.

mod secure;
mod session;

use std::fs::File;
use std::io::{self, IoSlice};
use std::net::{IpAddr, Shutdown};
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::BytesMut;
use parking_lot::Mutex;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::Interest;
use tokio::net::TcpStream;

use session::Session;

/// A buffer up to this size is given back while its connection is idle.
const SMALL_ROOM: usize = 16 * 1024;

/// What a read would find.
#[derive(Clone, Copy, PartialEq)]
pub enum Pending {
    Nothing,
    Bytes,
    End,
}

#[derive(Clone)]
pub struct Stream {
    socket: Arc<TcpStream>,
    tls: Option<Arc<Mutex<Session>>>,
}

impl From<TcpStream> for Stream {
    fn from(socket: TcpStream) -> Self {
        Self { socket: Arc::new(socket), tls: None }
    }
}

impl Stream {
    pub fn socket(&self) -> &TcpStream {
        &self.socket
    }

    pub fn downgrade(&self) -> Weak<TcpStream> {
        Arc::downgrade(&self.socket)
    }

    pub fn source(&self) -> Option<IpAddr> {
        self.socket.local_addr().ok().map(|address| address.ip())
    }

    /// Appends what has arrived to `buffer`, which gets `room` bytes when it is full. Returns 0 at
    /// the end of the stream.
    pub async fn read(&self, buffer: &mut BytesMut, room: usize) -> io::Result<usize> {
        if self.is_tls() {
            return self.when(Interest::READABLE, |session, socket| session.read(socket, buffer, room)).await;
        }
        loop {
            self.socket.readable().await?;
            if buffer.capacity() - buffer.len() < room / 4 {
                buffer.reserve(room);
            }
            match self.socket.try_read_buf(buffer) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock && buffer.is_empty() && room <= SMALL_ROOM => {
                    *buffer = BytesMut::new();
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                done => return done,
            }
        }
    }

    /// Returns when the other end has sent something or has closed. Nothing is taken, not even an error.
    pub async fn stirred(&self) {
        let _ = self.socket.readable().await;
    }

    pub fn pending(&self) -> Pending {
        let inside = self.session(|session| session.peek(&self.socket).map(<[u8]>::len));
        match inside.unwrap_or_else(|| SockRef::from(self.socket()).peek(&mut [std::mem::MaybeUninit::uninit()])) {
            Ok(1..) => Pending::Bytes,
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Pending::Nothing,
            _ => Pending::End,
        }
    }

    /// Takes some of `parts`, and returns how much. With TLS, not all is sent before [`Self::flush`].
    pub async fn write(&self, parts: &[IoSlice<'_>]) -> io::Result<usize> {
        if self.is_tls() {
            return self.when(Interest::WRITABLE, |session, socket| session.write(socket, parts)).await;
        }
        self.socket.async_io(Interest::WRITABLE, || SockRef::from(self.socket()).send_vectored(parts)).await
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
        if self.is_tls() { self.when(Interest::WRITABLE, Session::flush).await } else { Ok(()) }
    }

    pub async fn send(&self, bytes: &[u8]) -> io::Result<()> {
        self.write_all(&mut [IoSlice::new(bytes)]).await
    }

    /// Sends some of a file without copying it. Returns 0 if the file cannot be read there.
    pub async fn send_file(&self, file: &File, offset: u64, len: u64) -> io::Result<u64> {
        let send =
            || match nix::sys::sendfile::sendfile64(self.socket(), file, Some(&mut (offset as i64)), len as usize) {
                Err(nix::errno::Errno::EIO) => Ok(0),
                sent => Ok(sent? as u64),
            };
        self.socket.async_io(Interest::WRITABLE, send).await
    }

    /// Tells the other end that we will send no more.
    pub fn half_close(&self) {
        let notified = self.session(|session| {
            session.connection.send_close_notify();
            session.flush(&self.socket)
        });
        match notified {
            Some(Err(error)) if error.kind() == io::ErrorKind::WouldBlock => {
                let stream = self.clone();
                tokio::spawn(async move { stream.flush().await.map(|()| stream.cut()) });
            }
            _ => self.cut(),
        }
    }

    /// Half-closes as `source` was: with TLS's own notice only if that had one.
    pub fn half_close_like(&self, source: &Self) {
        if source.session(|session| session.was_cut) == Some(true) { self.cut() } else { self.half_close() }
    }

    fn cut(&self) {
        // It fails only on a connection that has already ended.
        let _ = SockRef::from(self.socket()).shutdown(Shutdown::Write);
    }

    /// Closes in good order. The kernel goes on sending what was written.
    pub fn close(self) {
        let _ = SockRef::from(self.socket()).set_linger(None);
    }

    pub fn is_connected(&self) -> bool {
        self.socket.peer_addr().is_ok()
    }

    /// For an end that has sent its last byte. One that has closed looks like one that has only
    /// half-closed, until a probe finds it gone.
    pub fn probe_when_idle(&self) {
        let _ = SockRef::from(self.socket()).set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(70)));
    }

    /// Returns when the connection has been reset or has timed out.
    pub async fn broken(&self) {
        // An error that someone else has collected leaves the socket closed without one.
        while self.is_connected() {
            match tokio::time::timeout(Duration::from_secs(5), self.socket.ready(Interest::ERROR)).await {
                Ok(Ok(ready)) if !ready.is_error() => tokio::time::sleep(Duration::from_millis(100)).await,
                Ok(_) => return,
                Err(_) => {}
            }
        }
    }
}
