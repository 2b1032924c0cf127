//! Relays a connection byte for byte, and with it each half-close, reset and urgent byte.

use std::io;
use std::os::fd::AsRawFd;
use std::pin::pin;

use bytes::{Bytes, BytesMut};
use futures_util::FutureExt;
use futures_util::future::{Either, select};
use nix::sys::socket::{MsgFlags, recv};
use socket2::SockRef;
use tokio::io::Interest;

use super::ending::{close_when_sent, reset};
use super::pipe::{Pipe, Pipes};
use crate::metrics::{Meter, Source};
use crate::stream::Stream;
use crate::syscall::is_at_urgent_mark;

const COPY_ROOM: usize = 16 * 1024;

/// How one direction stopped.
enum Stopped {
    Ended,
    SenderReset,
    ReceiverReset,
}

/// Each side comes with the bytes that it is to be sent first.
pub async fn relay(
    pipes: &Pipes,
    (program, to_program): (Stream, Bytes),
    (server, to_server): (Stream, Bytes),
    meter: &Meter,
) {
    let is_orderly = {
        let up = pin!(pump(pipes, &program, &server, to_server, None));
        let down = pin!(pump(pipes, &server, &program, to_program, Some(meter)));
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
    Copied(BytesMut),
    Urgent(u8),
    End,
}

async fn pump(pipes: &Pipes, from: &Stream, to: &Stream, first: Bytes, meter: Option<&Meter>) -> Stopped {
    let mut taken = Taken::Copied(first.into());
    loop {
        let written = match taken {
            Taken::End => return Stopped::Ended,
            Taken::Copied(bytes) => to.send(&bytes).await,
            Taken::Urgent(byte) => {
                let send = || SockRef::from(to.socket()).send_out_of_band(&[byte]).map(drop);
                to.socket().async_io(Interest::WRITABLE, send).await
            }
            Taken::Spliced(mut pipe) => loop {
                let emptied = to.socket().async_io(Interest::WRITABLE, || pipe.empty(to.socket())).await;
                if emptied.is_err() || pipe.held() == 0 {
                    break emptied;
                }
            },
        };
        if written.is_err() {
            return Stopped::ReceiverReset;
        }
        let next = if from.is_tls() {
            decrypt(from).await
        } else {
            from.socket().async_io(Interest::READABLE, || take(pipes, from)).await
        };
        taken = match next {
            Ok(taken) => taken,
            Err(_) => return Stopped::SenderReset,
        };
        match (&taken, meter) {
            (Taken::Spliced(pipe), Some(meter)) => meter.add(Source::Wan, pipe.held() as u64),
            (Taken::Copied(bytes), Some(meter)) => meter.add(Source::Wan, bytes.len() as u64),
            _ => {}
        }
    }
}

async fn decrypt(from: &Stream) -> io::Result<Taken<'static>> {
    let mut bytes = BytesMut::new();
    Ok(if from.read(&mut bytes, 16 * COPY_ROOM).await? == 0 { Taken::End } else { Taken::Copied(bytes) })
}

fn take<'a>(pipes: &'a Pipes, from: &Stream) -> io::Result<Taken<'a>> {
    let socket = SockRef::from(from.socket());
    // Without a pipe, bytes are copied.
    let spliced = pipes.take().ok().map(|mut pipe| pipe.fill(from.socket()).map(|()| pipe));
    let nothing = match spliced {
        Some(Ok(pipe)) if pipe.held() > 0 => return Ok(Taken::Spliced(pipe)),
        Some(Err(error)) if error.kind() != io::ErrorKind::WouldBlock => return Err(error),
        nothing => nothing,
    };
    // A splice stops at an urgent byte as if nothing came after it. Only a read gets past.
    if is_at_urgent_mark(from.socket())? {
        let mut byte = [0];
        if let Ok(1) = recv(socket.as_raw_fd(), &mut byte, MsgFlags::MSG_OOB) {
            return Ok(Taken::Urgent(byte[0]));
        }
    } else if let Some(nothing) = nothing {
        return nothing.map(|_| Taken::End);
    }
    let mut bytes = BytesMut::zeroed(COPY_ROOM);
    let read = io::Read::read(&mut &*socket, &mut bytes)?;
    bytes.truncate(read);
    Ok(if read == 0 { Taken::End } else { Taken::Copied(bytes) })
}
