//! Relays a connection byte for byte, and with it each half-close, reset and urgent byte.

mod ending;
mod pipe;

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::pin::pin;

use bytes::{Bytes, BytesMut};
use futures_util::FutureExt;
use futures_util::future::{Either, select};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{MsgFlags, recv};
use socket2::SockRef;
use tokio::io::Interest;

use crate::metrics::{Meter, Source};
use crate::stream::{self, Ended, Stream, Tcp};
use crate::syscall::is_at_urgent_mark;
use ending::{close, close_when_sent, reset};
use pipe::Pipe;
pub use pipe::Pipes;

/// The least and the most that one copy takes.
const COPY_ROOM: (usize, usize) = (16 * 1024, 256 * 1024);

/// What is to become of the program's connection.
pub enum Ending {
    /// All that follows is to be relayed, after the bytes that were read already.
    Relay {
        server: Stream,
        to_server: Bytes,
        to_program: Bytes,
    },
    Close,
    Reset,
    /// The program has reset its connection. The server is to be sent what came before that, and then the reset.
    Abandon {
        server: Stream,
        to_server: Bytes,
    },
}

impl Ending {
    /// For a connection of which nothing has been read.
    pub fn relay(server: Stream) -> Self {
        Self::Relay { server, to_server: Bytes::new(), to_program: Bytes::new() }
    }

    pub async fn carry_out(self, program: Stream, pipes: &Pipes, meter: &Meter) {
        match self {
            Self::Relay { server, to_server, to_program } => {
                relay(pipes, (program, to_program), (server, to_server), meter).await;
            }
            Self::Abandon { server, to_server } => reset(&server, server.send(&to_server).map(drop)).await,
            Self::Close => close(program).await,
            Self::Reset => reset(&program, async {}).await,
        }
    }
}

/// How one direction stopped.
enum Stopped {
    Ended,
    SenderReset,
    ReceiverReset,
}

/// Each side comes with the bytes that it is to be sent first.
async fn relay(
    pipes: &Pipes,
    (program, to_program): (Stream, Bytes),
    (server, to_server): (Stream, Bytes),
    meter: &Meter,
) {
    let is_orderly = {
        let up = pin!(pump(pipes, &program, &server, to_server, |bytes| meter.add_sent(bytes)));
        let down = pin!(pump(pipes, &server, &program, to_program, |bytes| meter.add(Source::Wan, bytes)));
        match select(up, down).await {
            Either::Left((stopped, down)) => {
                program.probe_when_idle();
                finish(stopped, &program, &server, down).await
            }
            Either::Right((stopped, up)) => finish(stopped, &server, &program, up).await,
        }
    };
    if is_orderly {
        tokio::join!(close_when_sent(program), close_when_sent(server));
    }
}

/// Goes on after the direction `from`-`to` has stopped. Returns whether both ended in good order.
async fn finish(stopped: Stopped, from: &Stream, to: &Stream, back: impl Future<Output = Stopped>) -> bool {
    match stopped {
        Stopped::SenderReset => reset(to, async {}).await,
        // What it sent before its reset is still to be delivered.
        Stopped::ReceiverReset => reset(from, back.map(drop)).await,
        Stopped::Ended => {
            to.half_close_like(from);
            let stopped = tokio::select! {
                biased;
                stopped = back => stopped,
                () = from.broken() => Stopped::ReceiverReset,
            };
            match stopped {
                Stopped::Ended => {
                    from.half_close_like(to);
                    return true;
                }
                Stopped::SenderReset => reset(from, async {}).await,
                Stopped::ReceiverReset => reset(to, async {}).await,
            }
        }
    }
    false
}

/// What one read gave.
enum Taken<'a> {
    Spliced(Pipe<'a>),
    Copied(Bytes),
    Urgent(u8),
    End,
}

impl Taken<'_> {
    fn len(&self) -> u64 {
        match self {
            Self::Spliced(pipe) => pipe.held() as u64,
            Self::Copied(bytes) => bytes.len() as u64,
            Self::Urgent(_) | Self::End => 0,
        }
    }
}

async fn pump(pipes: &Pipes, from: &Stream, to: &Stream, first: Bytes, count: impl Fn(u64)) -> Stopped {
    count(first.len() as u64);
    let mut taken = Taken::Copied(first);
    let mut room = COPY_ROOM.0;
    loop {
        let length = taken.len();
        let written = match (taken, to.bare()) {
            (Taken::End, _) => return Stopped::Ended,
            (Taken::Copied(bytes), _) => {
                room = (bytes.len() * 2).clamp(COPY_ROOM.0, COPY_ROOM.1);
                to.send(&bytes).await
            }
            (Taken::Urgent(byte), _) => to.send_urgent(byte).await,
            (Taken::Spliced(mut pipe), Some(to)) => loop {
                let emptied = to.sending(to.socket().async_io(Interest::WRITABLE, || pipe.empty(to.socket()))).await;
                let emptied = emptied.map(|given| to.add_written(given));
                if emptied.is_err() || pipe.held() == 0 {
                    break emptied;
                }
            },
            (Taken::Spliced(_), None) => unreachable!("a pipe is taken only for a bare socket"),
        };
        if written.is_err() {
            return Stopped::ReceiverReset;
        }
        // A tunnel has a window of its own.
        if !matches!(from, Stream::Memory(_)) {
            to.pace(length, None, Some(from)).await;
        }
        let batch = from.batch_for(to);
        let next = match from.bare() {
            Some(from) => {
                from.socket().async_io(Interest::READABLE, || take(to.bare().and(Some(pipes)), from, batch, room)).await
            }
            None => copy(from, batch).await,
        };
        taken = match next {
            Ok(taken) => taken,
            Err(_) => return Stopped::SenderReset,
        };
        count(taken.len());
    }
}

async fn copy(from: &Stream, batch: usize) -> io::Result<Taken<'static>> {
    if let Stream::Memory(memory) = from {
        return match memory.take(batch).await {
            stream::Taken::Bytes(bytes) => Ok(Taken::Copied(bytes)),
            stream::Taken::Urgent(byte) => Ok(Taken::Urgent(byte)),
            stream::Taken::End(Ended::Reset) => Err(io::ErrorKind::ConnectionReset.into()),
            stream::Taken::End(_) => Ok(Taken::End),
        };
    }
    let mut bytes = BytesMut::new();
    Ok(if from.read(&mut bytes, batch.min(COPY_ROOM.1)).await? == 0 {
        Taken::End
    } else {
        Taken::Copied(bytes.freeze())
    })
}

/// Takes up to `batch` bytes, and no more than `room` if they must be copied.
fn take<'a>(pipes: Option<&'a Pipes>, from: &Tcp, batch: usize, room: usize) -> io::Result<Taken<'a>> {
    let socket = SockRef::from(from.socket());
    // Without a pipe, bytes are copied.
    let spliced =
        pipes.and_then(|pipes| pipes.take().ok()).map(|mut pipe| pipe.fill(from.socket(), batch).map(|()| pipe));
    let nothing = match spliced {
        Some(Ok(pipe)) if pipe.held() > 0 => return Ok(Taken::Spliced(pipe)),
        Some(Err(error)) if error.kind() != io::ErrorKind::WouldBlock => return Err(error),
        nothing => nothing,
    };
    // A read that begins at an urgent byte skips it, and one may arrive between the look for it and the read.
    if nothing.is_none() && !has_input(from.socket())? {
        return Err(io::ErrorKind::WouldBlock.into());
    }
    // A splice stops at an urgent byte as if nothing came after it. Only a read gets past.
    if is_at_urgent_mark(from.socket())? {
        let mut byte = [0];
        if let Ok(1) = recv(socket.as_raw_fd(), &mut byte, MsgFlags::MSG_OOB) {
            return Ok(Taken::Urgent(byte[0]));
        }
    } else if let Some(nothing) = nothing {
        return nothing.map(|_| Taken::End);
    }
    let mut bytes = BytesMut::zeroed(room.min(batch));
    let read = io::Read::read(&mut &*socket, &mut bytes)?;
    bytes.truncate(read);
    Ok(if read == 0 { Taken::End } else { Taken::Copied(bytes.freeze()) })
}

/// Whether a read would return at once. Nothing is taken, not even an error.
fn has_input(socket: impl AsFd) -> io::Result<bool> {
    Ok(poll(&mut [PollFd::new(socket.as_fd(), PollFlags::POLLIN)], PollTimeout::ZERO)? > 0)
}
