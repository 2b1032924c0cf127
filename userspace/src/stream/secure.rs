//! A [`Tcp`] with TLS: its handshake, and the calls that make it one of tokio's streams.

use std::io::{self, ErrorKind, IoSlice};
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use parking_lot::Mutex;
use tokio::io::{Interest, ReadBuf};
use tokio::net::TcpStream;

use super::Tcp;
use super::session::Session;

impl Tcp {
    pub async fn secured(&self, connection: impl Into<rustls::Connection>) -> io::Result<Self> {
        let stream = Self { tls: Some(Arc::new(Mutex::new(Session::new(connection.into())))), ..self.clone() };
        loop {
            stream.flush().await?;
            if stream.session(|session| !session.connection.is_handshaking()) == Some(true) {
                return Ok(stream);
            }
            match stream.when(Interest::READABLE, Session::pull).await {
                Ok(1..) => {}
                Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
                Err(error) => {
                    // Our alert says why.
                    stream.session(|session| session.flush(&stream.socket));
                    return Err(error);
                }
            }
        }
    }

    pub fn is_tls(&self) -> bool {
        self.tls.is_some()
    }

    pub fn session<T>(&self, using: impl FnOnce(&mut Session) -> T) -> Option<T> {
        self.tls.as_ref().map(|session| using(&mut session.lock()))
    }

    /// Tries `step` until it no longer has to wait for the socket.
    pub(super) async fn when<T>(
        &self,
        interest: Interest,
        mut step: impl FnMut(&mut Session, &TcpStream) -> io::Result<T>,
    ) -> io::Result<T> {
        tokio::task::coop::consume_budget().await;
        loop {
            match self.attempt(&mut step) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => self.socket.ready(interest).await?,
                done => return done,
            };
        }
    }

    fn attempt<T>(&self, step: impl FnOnce(&mut Session, &TcpStream) -> io::Result<T>) -> io::Result<T> {
        self.session(|session| step(session, &self.socket)).unwrap_or_else(|| Err(ErrorKind::Unsupported.into()))
    }

    fn poll<T>(
        &self,
        interest: Interest,
        context: &mut Context<'_>,
        mut step: impl FnMut(&mut Session, &TcpStream) -> io::Result<T>,
    ) -> Poll<io::Result<T>> {
        loop {
            match self.attempt(&mut step) {
                Err(error) if error.kind() != ErrorKind::WouldBlock => return Poll::Ready(Err(error)),
                Err(_) if interest.is_readable() => ready!(self.socket.poll_read_ready(context))?,
                Err(_) => ready!(self.socket.poll_write_ready(context))?,
                Ok(done) => return Poll::Ready(Ok(done)),
            }
        }
    }

    pub(super) fn poll_read(&self, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        self.poll(Interest::READABLE, context, |session, socket| {
            let data = session.peek(socket)?;
            let len = data.len().min(buffer.remaining());
            buffer.put_slice(&data[..len]);
            session.consume(len);
            Ok(())
        })
    }

    pub(super) fn poll_write(&self, context: &mut Context<'_>, parts: &[IoSlice<'_>]) -> Poll<io::Result<usize>> {
        let backlog = self.backlog();
        let written = self.poll(Interest::WRITABLE, context, |session, socket| session.write(socket, parts, backlog));
        Poll::Ready(ready!(written).inspect(|written| self.add_written(*written)))
    }

    pub(super) fn poll_flush(&self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll(Interest::WRITABLE, context, Session::flush)
    }
}
