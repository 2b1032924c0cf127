//! Passes on a request or a response that the cache has no part in. Bodies go byte for byte, and
//! are followed only to learn where the next message begins.

use std::io::IoSlice;
use std::ops::ControlFlow::{Break, Continue};

use bytes::{Buf, BytesMut};

use super::link::{BODY_ROOM, Link};
use super::pairing::Pairing;
use super::writer::{Persistence, relayed_head};
use super::{Connection, Next, read_ahead};
use crate::activity::{NoCacheReason, Trace};
use crate::cache::sides::{CacheStatus, Dial};
use crate::cache::watch::{Tap, pour};
use crate::message::framing::Framing;
use crate::message::{Request, Response};
use crate::metrics::{Meter, Source};
use crate::relay::Ending;
use crate::stream::Stream;

/// How far a message got.
#[derive(Clone, Copy, PartialEq)]
pub enum Passed {
    Whole,
    /// The rest, if any, is in the buffer or yet to come, and cannot be followed.
    Partly,
    /// The server has reset the connection.
    Refused,
    ProgramGone,
}

impl<D: Dial> Connection<'_, D> {
    /// Passes on the request at the start of the buffer and, at the same time, its response.
    pub(super) async fn pass(
        &mut self,
        request: &Request,
        framing: Framing,
        why: NoCacheReason,
        trace: &Trace,
    ) -> Next {
        let Ok(mut link) = self.upstream.sure_link().await else { return Break(Ending::Reset) };
        if !framing.is_done() {
            link.pairing = Pairing::Unsure;
        }
        let program = self.program;
        let server = link.stream.clone();
        let upstream = &self.upstream;
        let persistence = self.persistence;
        let mut sent = Passed::Partly;
        let meter = &trace.meter;
        let sending = async {
            sent = send_request(program, &mut self.buffer, request.fields.raw().len(), framing, (&server, meter)).await;
            match sent {
                Passed::Whole => read_ahead(program, &mut self.buffer, &upstream.program_done).await,
                Passed::Partly => sent = send_rest(program, &mut self.buffer, (&server, meter)).await,
                Passed::Refused | Passed::ProgramGone => {}
            }
            if matches!(sent, Passed::Partly | Passed::Refused) {
                program.broken().await;
            }
        };
        let receiving = async {
            loop {
                let Some(response) = link.head().await else { return Passed::Partly };
                if !response.is_interim() {
                    link.pairing.accept(request, &response);
                    self.cache.observe(request, &response, &upstream.dial.endpoint()).await;
                    let status = self.cache.status().bypassed(why);
                    return send_response(
                        program,
                        Some(&mut link),
                        (request, persistence),
                        &response,
                        &status,
                        (trace, None),
                    )
                    .await;
                }
                if program.send(response.fields.raw()).await.is_err() {
                    return Passed::ProgramGone;
                }
            }
        };
        let received = tokio::select! {
            biased;
            () = sending => Passed::ProgramGone,
            received = receiving => received,
        };
        link.was_reset |= sent == Passed::Refused;
        self.after(if sent == Passed::Whole || received != Passed::Whole { received } else { Passed::Partly }, link)
            .await
    }

    /// Passes on the response to a request that has been sent. `link` is `None` if it has no body.
    pub(super) async fn pass_response(
        &mut self,
        mut link: Option<Link>,
        request: &Request,
        response: &Response,
        status: &CacheStatus,
        observers: (&Trace, Option<Tap>),
    ) -> Next {
        let watching = read_ahead(self.program, &mut self.buffer, &self.upstream.program_done);
        let passed = tokio::select! {
            biased;
            passed = send_response(self.program, link.as_mut(), (request, self.persistence), response, status, observers) => passed,
            () = watching => Passed::ProgramGone,
        };
        match link {
            Some(link) => self.after(passed, link).await,
            None if passed == Passed::Whole => Continue(()),
            None if passed == Passed::Partly => Break(self.await_close().await),
            None => Break(Ending::Reset),
        }
    }

    async fn after(&mut self, passed: Passed, link: Link) -> Next {
        match passed {
            Passed::Whole => {
                self.upstream.idle_slot.put(link);
                Continue(())
            }
            Passed::Partly | Passed::Refused => Break(self.hand_over(link).await),
            Passed::ProgramGone => {
                Break(Ending::Abandon { server: link.stream, to_server: self.buffer.split().freeze() })
            }
        }
    }
}

/// Sends the `head` bytes at the start of `buffer`, and the body after them. Whenever this is
/// cancelled or returns, the buffer holds exactly what was read and not sent.
async fn send_request(
    program: &Stream,
    buffer: &mut BytesMut,
    head: usize,
    mut framing: Framing,
    (server, meter): (&Stream, &Meter),
) -> Passed {
    let mut ready = head + framing.skip(&buffer[head..]);
    loop {
        while ready > 0 {
            let Ok(written) = server.write(&[IoSlice::new(&buffer[..ready])]).await else {
                return Passed::Refused;
            };
            buffer.advance(written);
            ready -= written;
            meter.add_sent(written as u64);
        }
        if server.flush().await.is_err() {
            return Passed::Refused;
        }
        if framing.is_done() {
            return Passed::Whole;
        }
        if !buffer.is_empty() {
            return Passed::Partly;
        }
        match program.read(buffer, program.batch_for(server).min(BODY_ROOM)).await {
            Ok(0) => return Passed::Partly,
            Ok(_) => ready = framing.skip(buffer),
            Err(_) => return Passed::ProgramGone,
        }
    }
}

/// Sends all that the program sends after a body that was malformed or cut short, and then its half-close.
async fn send_rest(program: &Stream, buffer: &mut BytesMut, (server, meter): (&Stream, &Meter)) -> Passed {
    let sent = send_request(program, buffer, 0, Framing::Length(u64::MAX), (server, meter)).await;
    if sent == Passed::Partly {
        server.half_close();
    }
    sent
}

/// After a response that ends its connection, it is left to the server to close.
async fn send_response(
    program: &Stream,
    link: Option<&mut Link>,
    (request, persistence): (&Request, Persistence),
    response: &Response,
    status: &CacheStatus,
    (trace, mut tap): (&Trace, Option<Tap>),
) -> Passed {
    trace.answered(response.status, status);
    let whole = if request.persists() && response.persists() { Passed::Whole } else { Passed::Partly };
    let mut head = relayed_head(response, status, persistence);
    let (link, mut framing) = match (link, Framing::of_response(response, request.method() == b"HEAD")) {
        (Some(link), Some(framing)) => (link, framing),
        (link, _) => {
            let passed = if link.is_some() { Passed::Partly } else { whole };
            return program.send(&head).await.inspect(|()| trace.finish()).map_or(Passed::ProgramGone, |()| passed);
        }
    };
    loop {
        let body = link.buffer.split_to(framing.read(&link.buffer, |content| pour(&mut tap, content)));
        if program.write_all(&mut [IoSlice::new(&head), IoSlice::new(&body)]).await.is_err() {
            return Passed::ProgramGone;
        }
        trace.meter.add(Source::Wan, body.len() as u64);
        head.clear();
        let given = body.len() as u64;
        drop(body);
        if framing.is_done() {
            trace.finish();
            return whole;
        }
        let left = if let Framing::Length(left) = framing { Some(left) } else { None };
        program.pace(given, left, Some(&link.stream)).await;
        if !link.buffer.is_empty() || link.fill(link.stream.batch_for(program).min(BODY_ROOM)).await.is_err() {
            return Passed::Partly;
        }
    }
}
