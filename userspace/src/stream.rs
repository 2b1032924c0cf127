//! A TCP connection that several futures can use at once, and that ends the way it is told to.
//!
//! Sockets come to us set to reset when closed. So only [`Stream::close`] ends one in good order,
//! and neither a crash nor a cancelled task can pass for the end of the data.

use std::fs::File;
use std::io::{self, IoSlice};
use std::net::{IpAddr, Shutdown};
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::BytesMut;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::Interest;
use tokio::net::TcpStream;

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
pub struct Stream(Arc<TcpStream>);

impl From<TcpStream> for Stream {
    fn from(socket: TcpStream) -> Self {
        Self(Arc::new(socket))
    }
}

impl Stream {
    pub fn socket(&self) -> &TcpStream {
        &self.0
    }

    pub fn downgrade(&self) -> Weak<TcpStream> {
        Arc::downgrade(&self.0)
    }

    pub fn source(&self) -> Option<IpAddr> {
        self.0.local_addr().ok().map(|address| address.ip())
    }

    /// Appends what has arrived to `buffer`, which gets `room` bytes when it is full. Returns 0 at
    /// the end of the stream.
    pub async fn read(&self, buffer: &mut BytesMut, room: usize) -> io::Result<usize> {
        loop {
            self.0.readable().await?;
            if buffer.capacity() - buffer.len() < room / 4 {
                buffer.reserve(room);
            }
            match self.0.try_read_buf(buffer) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock && buffer.is_empty() && room <= SMALL_ROOM => {
                    *buffer = BytesMut::new();
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                done => return done,
            }
        }
    }

    pub fn pending(&self) -> Pending {
        match SockRef::from(self.socket()).peek(&mut [std::mem::MaybeUninit::uninit()]) {
            Ok(1..) => Pending::Bytes,
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Pending::Nothing,
            _ => Pending::End,
        }
    }

    /// Writes some of `parts`, and returns how much.
    pub async fn write(&self, parts: &[IoSlice<'_>]) -> io::Result<usize> {
        self.0.async_io(Interest::WRITABLE, || SockRef::from(self.socket()).send_vectored(parts)).await
    }

    pub async fn write_all(&self, mut parts: &mut [IoSlice<'_>]) -> io::Result<()> {
        IoSlice::advance_slices(&mut parts, 0);
        while !parts.is_empty() {
            let written = self.write(parts).await?;
            IoSlice::advance_slices(&mut parts, written);
        }
        Ok(())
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
        self.0.async_io(Interest::WRITABLE, send).await
    }

    /// Tells the other end that we will send no more.
    pub fn half_close(&self) {
        // It fails only on a connection that has already ended.
        let _ = SockRef::from(self.socket()).shutdown(Shutdown::Write);
    }

    /// Closes in good order. The kernel goes on sending what was written.
    pub fn close(self) {
        let _ = SockRef::from(self.socket()).set_linger(None);
    }

    pub fn is_connected(&self) -> bool {
        self.0.peer_addr().is_ok()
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
            match tokio::time::timeout(Duration::from_secs(5), self.0.ready(Interest::ERROR)).await {
                Ok(Ok(ready)) if !ready.is_error() => tokio::time::sleep(Duration::from_millis(100)).await,
                Ok(_) => return,
                Err(_) => {}
            }
        }
    }
}
