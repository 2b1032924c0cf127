//! Keeps a program from waiting for a member whose host has gone.
//!
//! A short timeout would also give up on one that is only busy, and its content would cross the WAN again. So the
//! member's kernel is asked, which takes a connection at once however busy the daemon is.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use socket2::{Domain, Socket, Type};
use tokio::time::sleep;

use super::link::{Call, CallError};
use super::member::{Member, Probe};

/// Each wait also has twice the round trip added.
const SYN_PROBE_AFTER: Duration = Duration::from_millis(8);
const SYN_PROBE_TIMEOUT: Duration = Duration::from_millis(25);

fn send_syn(address: SocketAddr) -> std::io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    crate::syscall::exempt(&socket)?;
    socket.set_linger(Some(Duration::ZERO))?;
    // It is still in progress.
    let _ = socket.connect(&address.into());
    Ok(socket)
}

impl Member {
    /// As [`Self::call`], but it fails early if the host is silent. Such calls then fail at once, until the member has
    /// answered or is dropped.
    pub async fn call_unless_gone<C: Call>(
        self: &Arc<Self>,
        call: &C,
        within: Duration,
    ) -> Result<C::Answer, CallError> {
        if self.is_suspected.load(Relaxed) {
            return Err(CallError::Timeout);
        }
        tokio::select! {
            biased;
            answer = self.call(call, within) => return answer,
            () = self.found_silent() => {}
        }
        if !self.is_suspected.swap(true, Relaxed) {
            let member = self.clone();
            tokio::spawn(async move {
                let answered = member.call(&Probe { padding: 0 }, within).await.is_ok();
                member.is_suspected.store(!answered, Relaxed);
            });
        }
        Err(CallError::Timeout)
    }

    /// Whether its kernel takes a connection at once. It does not if the host has gone, or its link has a long queue.
    pub async fn kernel_answers(&self) -> bool {
        let Ok(socket) = send_syn(self.address) else { return true };
        sleep(SYN_PROBE_TIMEOUT + 2 * self.round_trip()).await;
        socket.peer_addr().is_ok()
    }

    async fn found_silent(&self) {
        sleep(SYN_PROBE_AFTER + 2 * self.round_trip()).await;
        if !self.kernel_answers().await && self.control.silence() > SYN_PROBE_TIMEOUT {
            return;
        }
        std::future::pending().await
    }
}
