//! The TLS on a [`Stream`](super::Stream). No call here waits: each fails with `WouldBlock` instead.

use std::io::{self, BufRead, ErrorKind, IoSlice, Read, Write};

use bytes::BytesMut;
use tokio::net::TcpStream;

/// The most that is encrypted ahead of the socket.
const MAX_WRITE_AHEAD: usize = 256 * 1024;

pub struct Session {
    pub connection: rustls::Connection,
    /// The other end has closed or failed.
    pub has_ended: bool,
    /// It closed without saying so in TLS first, which is how a cut is told from an end.
    pub was_cut: bool,
    /// An error that came after data which had not been returned yet.
    deferred: Option<io::Error>,
    /// Called when the other end first sends data.
    pub on_data: Option<Box<dyn FnOnce() + Send>>,
}

struct Socket<'a>(&'a TcpStream);

impl Read for Socket<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.try_read(buffer)
    }
}

impl Write for Socket<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.try_write(bytes)
    }

    fn write_vectored(&mut self, parts: &[IoSlice<'_>]) -> io::Result<usize> {
        self.0.try_write_vectored(parts)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Session {
    pub fn new(connection: rustls::Connection) -> Self {
        Self { connection, has_ended: false, was_cut: false, deferred: None, on_data: None }
    }

    /// Takes in what the socket has, and returns how much that was.
    pub fn pull(&mut self, socket: &TcpStream) -> io::Result<usize> {
        let pulled = self.connection.read_tls(&mut Socket(socket)).and_then(|read| {
            let processed = self.connection.process_new_packets();
            processed.map(|_| read).map_err(|error| io::Error::new(ErrorKind::InvalidData, error))
        });
        self.has_ended |= pulled.as_ref().is_err_and(|error| error.kind() != ErrorKind::WouldBlock);
        pulled
    }

    /// The data that is next, and stays so until it is consumed. It is empty at the end.
    pub fn peek(&mut self, socket: &TcpStream) -> io::Result<&[u8]> {
        self.deferred.take().map_or(Ok(()), Err)?;
        loop {
            match self.connection.reader().fill_buf().map(<[u8]>::len) {
                Ok(1..) => break,
                Err(error) if error.kind() == ErrorKind::WouldBlock => self.pull(socket).map(drop)?,
                ended => {
                    self.has_ended = true;
                    self.was_cut = ended.is_err();
                    return Ok(&[]);
                }
            }
        }
        if let Some(call) = self.on_data.take() {
            call();
        }
        self.connection.reader().into_first_chunk()
    }

    pub fn consume(&mut self, len: usize) {
        self.connection.reader().consume(len);
    }

    /// Appends about `room` bytes at most.
    pub fn read(&mut self, socket: &TcpStream, buffer: &mut BytesMut, room: usize) -> io::Result<usize> {
        let mut read = 0;
        while read < room {
            let len = match self.peek(socket) {
                Ok([]) => break,
                Ok(data) => {
                    buffer.extend_from_slice(data);
                    data.len()
                }
                Err(error) if read == 0 => return Err(error),
                Err(error) => {
                    self.deferred = Some(error).filter(|error| error.kind() != ErrorKind::WouldBlock);
                    break;
                }
            };
            self.consume(len);
            read += len;
        }
        Ok(read)
    }

    /// Takes up to `backlog` bytes of `parts` once all that came before has gone out.
    pub fn write(&mut self, socket: &TcpStream, parts: &[IoSlice<'_>], backlog: usize) -> io::Result<usize> {
        self.flush(socket)?;
        self.connection.set_buffer_limit(Some(backlog.min(MAX_WRITE_AHEAD)));
        let taken = self.connection.writer().write_vectored(parts)?;
        match self.flush(socket) {
            Err(error) if error.kind() != ErrorKind::WouldBlock => Err(error),
            _ => Ok(taken),
        }
    }

    pub fn flush(&mut self, socket: &TcpStream) -> io::Result<()> {
        while self.connection.wants_write() {
            self.connection.write_tls(&mut Socket(socket))?;
        }
        Ok(())
    }
}
