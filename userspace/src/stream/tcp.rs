//! A TCP connection, with or without TLS. Its socket is set to reset when closed.

use std::fs::File;
use std::io::{self, IoSlice};
use std::net::{IpAddr, Shutdown, SocketAddr};
use std::os::fd::AsFd;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::BytesMut;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use parking_lot::Mutex;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::Interest;
use tokio::net::{TcpSocket, TcpStream};

use super::Pending;
use super::buffers::Buffers;
use super::pacing::Pacing;
use super::session::Session;

/// A buffer up to this size is given back while its connection is idle.
const SMALL_ROOM: usize = 16 * 1024;
const WRITE_STALL_TIMEOUT: Duration = Duration::from_millis(500);

/// Connects to a server, with the type of service `class`, and from the local `port` unless that is 0.
pub async fn dial(socket: TcpSocket, server: SocketAddr, class: u8, port: u16) -> io::Result<TcpStream> {
    let options = SockRef::from(&socket);
    // This sets the priority too, so it comes before the exemption.
    match class {
        0 => {}
        class if server.is_ipv4() => options.set_tos_v4(class.into())?,
        class => options.set_tclass_v6(class.into())?,
    }
    crate::syscall::exempt(&socket)?;
    options.set_tcp_nodelay(true)?;
    options.set_linger(Some(Duration::ZERO))?;
    // Where the kernel cannot do this, only the port differs from what the program is shown.
    let _ = crate::syscall::prefer_local_port(&socket, port);
    socket.connect(server).await
}

#[derive(Clone)]
pub struct Tcp {
    pub(super) socket: Arc<TcpStream>,
    pub(super) buffers: Arc<Mutex<Buffers>>,
    /// Only for a program.
    pub(super) pacing: Option<Arc<Pacing>>,
    pub(super) tls: Option<Arc<Mutex<Session>>>,
}

impl Tcp {
    pub(super) fn new(buffers: Buffers, socket: TcpStream) -> Self {
        Self { socket: Arc::new(socket), buffers: Arc::new(buffers.into()), pacing: None, tls: None }
    }

    pub(super) fn backlog(&self) -> usize {
        self.buffers.lock().backlog()
    }

    /// Counts bytes that the socket has taken. Only one who writes to it directly has to call this.
    pub fn add_written(&self, bytes: usize) {
        self.buffers.lock().add_written(&self.socket, bytes);
    }

    /// Waits for `writing`, which writes to this socket.
    pub async fn sending<T>(&self, writing: impl Future<Output = T>) -> T {
        let mut writing = std::pin::pin!(writing);
        // What a program is sent waits in the socket to its server too, and so has room enough.
        while self.pacing.is_none() {
            match tokio::time::timeout(WRITE_STALL_TIMEOUT, &mut writing).await {
                Ok(written) => return written,
                Err(_) => self.buffers.lock().lift_limit_if_refused(&self.socket),
            }
        }
        writing.await
    }

    pub fn socket(&self) -> &TcpStream {
        &self.socket
    }

    pub fn downgrade(&self) -> Weak<TcpStream> {
        Arc::downgrade(&self.socket)
    }

    pub fn source(&self) -> Option<IpAddr> {
        self.socket.local_addr().ok().map(|address| address.ip())
    }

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

    pub async fn write(&self, parts: &[IoSlice<'_>]) -> io::Result<usize> {
        let written = if self.is_tls() {
            let backlog = self.backlog();
            self.sending(self.when(Interest::WRITABLE, |session, socket| session.write(socket, parts, backlog))).await?
        } else {
            let send = || SockRef::from(self.socket()).send_vectored(parts);
            self.sending(self.socket.async_io(Interest::WRITABLE, send)).await?
        };
        self.add_written(written);
        Ok(written)
    }

    pub async fn flush(&self) -> io::Result<()> {
        if self.is_tls() { self.sending(self.when(Interest::WRITABLE, Session::flush)).await } else { Ok(()) }
    }

    pub async fn send_urgent(&self, byte: u8) -> io::Result<()> {
        self.socket
            .async_io(Interest::WRITABLE, || SockRef::from(self.socket()).send_out_of_band(&[byte]).map(drop))
            .await
    }

    /// Sends some of a file without copying it. Returns 0 if the file cannot be read there.
    pub async fn send_file(&self, file: &File, offset: u64, len: u64) -> io::Result<u64> {
        let send =
            || match nix::sys::sendfile::sendfile64(self.socket(), file, Some(&mut (offset as i64)), len as usize) {
                Err(nix::errno::Errno::EIO) => Ok(0),
                sent => Ok(sent? as u64),
            };
        self.socket.async_io(Interest::WRITABLE, send).await.inspect(|sent| self.add_written(*sent as usize))
    }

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

    pub fn was_cut(&self) -> bool {
        self.session(|session| session.was_cut) == Some(true)
    }

    /// Half-closes without TLS's own notice.
    pub fn cut(&self) {
        // It fails only on a connection that has already ended.
        let _ = SockRef::from(self.socket()).shutdown(Shutdown::Write);
    }

    pub fn close(self) {
        let _ = SockRef::from(self.socket()).set_linger(None);
    }

    pub fn is_connected(&self) -> bool {
        self.socket.peer_addr().is_ok()
    }

    /// Whether the other end has closed or reset, although bytes may still wait to be read.
    pub(super) fn has_hung_up(&self) -> bool {
        let mut socket = [PollFd::new(self.socket.as_fd(), PollFlags::from_bits_retain(libc::POLLRDHUP))];
        poll(&mut socket, PollTimeout::ZERO) == Ok(1)
    }

    pub fn probe_when_idle(&self) {
        let _ = SockRef::from(self.socket()).set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(70)));
    }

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
