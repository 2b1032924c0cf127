//! Sizes the kernel's buffers of one socket, by the rule in [`Backpressure`].
//!
//! Each of these options only tunes a connection, so one that cannot be set is no error.

use std::time::Instant;

use socket2::SockRef;
use tokio::net::TcpStream;

use super::backpressure::{Backpressure, MIN_BACKLOG};
use crate::syscall::{enlarge_receive_buffer, unacknowledged, unlock_buffers, unsent};

/// What we take from a program ahead of the link, at first. The kernel doubles it.
const PROGRAM_BUFFER: usize = 64 * 1024;
/// A link with this backlog empties any buffer in a moment.
const FAST_BACKLOG: usize = 1 << 20;

pub struct Buffers {
    sending: Backpressure,
    unsent: Unsent,
    receiving: Receiving,
}

#[derive(PartialEq)]
enum Unsent {
    Limited,
    /// Only by the kernel, as direct.
    Unlimited,
}

enum Receiving {
    /// The kernel grows the buffer with the rate at which we read.
    Tuned,
    Fixed(usize),
}

impl Buffers {
    pub fn of_server(socket: &TcpStream) -> Self {
        limit_unsent(socket, MIN_BACKLOG);
        Self { sending: Backpressure::new(Instant::now()), unsent: Unsent::Limited, receiving: Receiving::Tuned }
    }

    pub fn of_program(socket: &TcpStream) -> Self {
        let _ = SockRef::from(socket).set_recv_buffer_size(PROGRAM_BUFFER);
        Self { receiving: Receiving::Fixed(PROGRAM_BUFFER), ..Self::of_server(socket) }
    }

    pub fn backlog(&self) -> usize {
        self.sending.limit()
    }

    /// All that the socket has been given to send.
    pub fn written(&self) -> u64 {
        self.sending.total()
    }

    pub fn add_written(&mut self, socket: &TcpStream, bytes: usize) {
        if let Some(limit) = self.sending.add(bytes, Instant::now())
            && self.unsent == Unsent::Limited
        {
            limit_unsent(socket, limit);
        }
    }

    /// Lets the socket take all that the kernel allows, if the other end has closed its window.
    ///
    /// A program may write all that its socket holds before it reads, while its server reads no more until it does.
    pub fn lift_limit_if_refused(&mut self, socket: &TcpStream) {
        let is_in_flight = unacknowledged(socket).ok() > unsent(socket).ok();
        if !is_in_flight {
            self.unsent = Unsent::Unlimited;
            limit_unsent(socket, i32::MAX as usize);
        }
    }

    /// Notes that what we read goes to a connection with this `backlog`.
    pub fn follow(&mut self, socket: &TcpStream, backlog: usize) {
        let Receiving::Fixed(size) = self.receiving else { return };
        if backlog >= FAST_BACKLOG {
            self.receiving = Receiving::Tuned;
            let _ = unlock_buffers(socket);
        } else if backlog > size {
            // This bridges the moments in which the program does not run.
            self.receiving = Receiving::Fixed(backlog);
            let _ = enlarge_receive_buffer(socket, backlog as u32);
        }
    }
}

fn limit_unsent(socket: &TcpStream, bytes: usize) {
    let _ = SockRef::from(socket).set_tcp_notsent_lowat(bytes as u32);
}
