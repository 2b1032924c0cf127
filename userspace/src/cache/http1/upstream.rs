//! A program connection's way to its server: the link that it owns, dialled again when need be.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use tokio::sync::Mutex;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::link::{Arriving, HEAD_ROOM, IdleSlot, Link, Step};
use super::pairing::Pairing;
use crate::cache::sides::{Dial, Failure, Server};
use crate::message::Request;
use crate::stream::{Pending, Stream};

/// A link that is behind is not used after it has idled for longer. The program has not idled that long, so it does
/// not expect the server to close under its request, or a firewall to have forgotten the connection.
const SAFELY_IDLE: Duration = Duration::from_secs(1);

pub struct Upstream<D> {
    pub dial: D,
    pub idle_slot: Arc<IdleSlot>,
    /// Cancelled when the program has half-closed after the present request.
    pub program_done: CancellationToken,
    /// Whether the server has been sent the present request, in some form.
    pub has_asked: AtomicBool,
    /// The server has closed a link that was behind. Direct, the program might have had to connect again.
    pub has_closed: AtomicBool,
    /// A dial that no request waits for yet. It leaves its link in the idle slot.
    early_dial: Mutex<Option<AbortOnDropHandle<bool>>>,
}

impl<D: Dial> Upstream<D> {
    pub fn new(dial: D, server: Option<Stream>) -> Self {
        let program_done = CancellationToken::new();
        let idle_slot = Arc::new(IdleSlot(server.map(|server| Link::new(server, Step::In, &program_done)).into()));
        Self {
            dial,
            idle_slot,
            program_done,
            has_asked: false.into(),
            has_closed: false.into(),
            early_dial: None.into(),
        }
    }

    /// Puts a new link in the idle slot after `pause`, and says whether that worked. Once begun, the dial
    /// goes on if this is cancelled, since the server may have seen it.
    pub async fn dial_early(&self, pause: Duration, step: Step) -> bool {
        let mut early = self.early_dial.lock().await;
        if early.is_none() {
            tokio::time::sleep(pause).await;
        }
        let dialling = early.get_or_insert_with(|| self.spawn_dial(step));
        let worked = dialling.await.unwrap_or(false);
        *early = None;
        worked
    }

    fn spawn_dial(&self, step: Step) -> AbortOnDropHandle<bool> {
        let dial = self.dial.clone();
        let idle_slot = self.idle_slot.clone();
        let done = self.program_done.clone();
        let dialling =
            async move { dial.dial().await.map(|server| idle_slot.put(Link::new(server, step, &done))).is_ok() };
        AbortOnDropHandle::new(tokio::spawn(dialling))
    }

    /// For a program that hits keep busy: notes whether the server has closed, or dials a link that will show that.
    pub fn watch_for_close(&self) {
        match &*self.idle_slot.0.lock() {
            Some(link) if link.step != Step::In && link.stream.pending() != Pending::Nothing => {
                self.has_closed.store(true, Relaxed);
            }
            Some(_) => {}
            None => {
                if let Ok(mut early) = self.early_dial.try_lock()
                    && early.as_ref().is_none_or(AbortOnDropHandle::is_finished)
                {
                    *early = Some(self.spawn_dial(Step::StandIn));
                }
            }
        }
    }

    async fn redial(&self) -> Result<Link, Failure> {
        Ok(Link::new(self.dial.dial().await.map_err(|_| Failure::Broken)?, Step::In, &self.program_done))
    }

    /// The link in the idle slot if it is `fit` for another request, or else a new one.
    async fn link(&self, fit: impl FnOnce(&Link) -> bool) -> Result<Link, Failure> {
        if let Some(dialling) = self.early_dial.lock().await.take() {
            let _ = dialling.await;
        }
        if let Some(mut link) = self.idle_slot.take() {
            let pending = if link.buffer.is_empty() { link.stream.pending() } else { Pending::Bytes };
            if pending == Pending::Bytes {
                link.pairing = Pairing::Unsure;
            }
            let is_open = pending == Pending::Nothing || pending == Pending::Bytes && link.step == Step::In;
            let is_recent = link.step != Step::Behind || link.seen.elapsed() < SAFELY_IDLE;
            if is_open && is_recent && !link.is_spent && fit(&link) {
                return Ok(link);
            }
            self.has_closed.fetch_or(!is_open && link.step != Step::In, Relaxed);
            link.stream.close();
        }
        self.redial().await
    }

    /// Whether the server has sent more than its last response, which the program would have seen direct.
    pub fn has_stray_bytes(&self) -> bool {
        self.idle_slot.0.lock().as_ref().is_some_and(|link| link.step == Step::In && !link.buffer.is_empty())
    }

    /// A link for what is sent only once.
    pub async fn sure_link(&self) -> Result<Link, Failure> {
        let mut link = self.link(|_| true).await?;
        link.step = Step::In;
        Ok(link)
    }

    /// Sends a request, and returns at the first byte of the answer.
    async fn ask(link: &mut Link, request: &Request) -> Result<(), Failure> {
        link.was_reset |= link.stream.send(request.fields.raw()).await.is_err();
        if link.buffer.is_empty() { link.fill(HEAD_ROOM).await } else { Ok(()) }
    }
}

impl<D: Dial> Server for Upstream<D> {
    type Incoming = Arriving;

    async fn send(&self, request: &Request, clean: bool) -> Result<Arriving, Failure> {
        let mut link = self.link(|link| !clean || link.pairing.allows(request)).await?;
        self.has_asked.store(true, Relaxed);
        while let Err(failure) = Self::ask(&mut link, request).await {
            if link.step == Step::In {
                link.stream.close();
                return Err(failure);
            }
            // The server closed what it took for an idle connection.
            self.has_closed.store(true, Relaxed);
            link = self.redial().await?;
        }
        link.step = Step::In;
        Ok(Arriving::new(link, self.idle_slot.clone(), request.clone()))
    }
}
