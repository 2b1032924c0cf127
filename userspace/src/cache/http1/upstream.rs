//! A program connection's way to its server: the link that it owns, dialled again when need be.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio_util::sync::CancellationToken;

use super::link::{Arriving, Berth, HEAD_ROOM, Link, Step};
use crate::cache::message::Request;
use crate::cache::sides::{Failure, Server};
use crate::stream::{Pending, Stream};

/// A link that is behind, and has been idle for longer, may be closed under a request that cannot be repeated.
const SAFELY_IDLE: Duration = Duration::from_secs(1);

/// Connects to the server that a program asked for.
pub trait Dial: Send + Sync {
    fn address(&self) -> SocketAddr;

    fn dial(&self) -> impl Future<Output = io::Result<Stream>> + Send;

    /// Notes that the server speaks HTTP, and was there at `seen` on a connection from `source`.
    fn trust(&self, seen: Instant, source: IpAddr);
}

pub struct Upstream<D> {
    pub dial: D,
    pub berth: Arc<Berth>,
    /// Cancelled when the program has half-closed after the present request.
    pub program_done: CancellationToken,
}

impl<D: Dial> Upstream<D> {
    pub async fn redial(&self, step: Step) -> Result<Link, Failure> {
        Ok(Link::new(self.dial.dial().await.map_err(|_| Failure::Broken)?, step, &self.program_done))
    }

    /// The link in the berth if it is `fit` for another request, or else a new one.
    async fn link(&self, fit: impl FnOnce(&Link) -> bool) -> Result<Link, Failure> {
        if let Some(link) = self.berth.take() {
            let pending = if link.buffer.is_empty() { link.stream.pending() } else { Pending::Bytes };
            let is_open = pending == Pending::Nothing || pending == Pending::Bytes && link.step == Step::In;
            if is_open && !link.is_spent && fit(&link) {
                return Ok(link);
            }
            link.stream.close();
        }
        self.redial(Step::In).await
    }

    /// A link for what is sent only once.
    pub async fn sure_link(&self) -> Result<Link, Failure> {
        let mut link = self.link(|link| link.step != Step::Behind || link.seen.elapsed() < SAFELY_IDLE).await?;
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
        let mut link = self.link(|link| !(clean && link.tainted)).await?;
        while let Err(failure) = Self::ask(&mut link, request).await {
            if link.step == Step::In {
                link.stream.close();
                return Err(failure);
            }
            // The server closed what it took for an idle connection.
            link = self.redial(Step::In).await?;
        }
        link.step = Step::In;
        Ok(Arriving::new(link, self.berth.clone()))
    }
}
