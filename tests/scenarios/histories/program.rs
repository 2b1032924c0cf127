//! A program of a history, and the connections that it keeps.

use std::collections::HashMap;
use std::io::{ErrorKind, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use nearwire_lab::{Host, Lender};
use parking_lot::Mutex;

use crate::mock::{Message, receive, send};

/// A program expects that a connection which has idled for this long may be closed, and then asks again on another.
const MAY_CLOSE_AFTER: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Connection {
    New,
    /// The one that the program keeps to this server. It makes one if it has none.
    Kept,
}

struct Kept {
    stream: TcpStream,
    idle_since: Instant,
}

pub struct Program {
    pub lender: Lender,
    kept: Mutex<HashMap<SocketAddr, Kept>>,
}

impl Program {
    pub fn on(host: &Host) -> Result<Self> {
        Ok(Self { lender: host.lender("nearwire run --")?, kept: Mutex::default() })
    }

    /// Sends a request, whose method and target are `start`, and reads the whole answer.
    pub fn ask(
        &self,
        server: SocketAddr,
        connection: Connection,
        start: &str,
        fields: &str,
        body: &[u8],
    ) -> Result<Message> {
        let is_answered_on = |mut stream: &TcpStream| {
            let peeked = send(stream, start, fields).and_then(|()| stream.write_all(body)).and(stream.peek(&mut [0]));
            ensure!(!peeked.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock), "the request hung");
            Ok(matches!(peeked, Ok(1)))
        };
        let kept = (connection == Connection::Kept).then(|| self.kept.lock().remove(&server)).flatten();
        let stream = match kept {
            Some(kept) if is_answered_on(&kept.stream)? => kept.stream,
            Some(kept) if kept.idle_since.elapsed() < MAY_CLOSE_AFTER => return Err(ClosedWhileBusy.into()),
            _ => {
                let stream = self.lender.connect(server)?;
                ensure!(is_answered_on(&stream)?, "a new connection was closed with no answer");
                stream
            }
        };
        let answer = receive(&stream, start)?;
        if connection == Connection::Kept && answer.field("connection") != Some("close") {
            self.kept.lock().insert(server, Kept { stream, idle_since: Instant::now() });
        }
        Ok(answer)
    }

    /// Whether it keeps a connection to `server` that it has not seen close.
    pub fn keeps(&self, server: SocketAddr) -> Result<bool> {
        let mut kept = self.kept.lock();
        let Some(Kept { stream, .. }) = kept.get(&server) else { return Ok(false) };
        stream.set_nonblocking(true)?;
        let is_open = stream.peek(&mut [0]).is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        stream.set_nonblocking(false)?;
        if !is_open {
            kept.remove(&server);
        }
        Ok(is_open)
    }

    pub fn close_kept(&self) {
        self.kept.lock().clear();
    }
}

/// Direct, this happens only when the server closes.
#[derive(Debug)]
pub struct ClosedWhileBusy;

impl std::fmt::Display for ClosedWhileBusy {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.write_str("a kept connection that was in use was closed with no answer")
    }
}

impl std::error::Error for ClosedWhileBusy {}
