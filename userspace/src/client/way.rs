//! The way from one program to its server: through an agent where one suits, and else direct.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::activity::Flow;
use crate::cache::{Asker, Dial, Endpoint, Route};
use crate::intercept::Dialer;
use crate::metrics::Meter;
use crate::stream::Stream;
use crate::tls::{Protocol, Tls, Verdict};
use crate::tunnel::{Agents, Inside, Missed, Opened, TunnelRequest};

#[derive(Clone)]
pub struct Way {
    pub dialer: Dialer,
    pub meter: Arc<Meter>,
    /// With how long each may take to answer. `None` if this program is not to use any.
    pub agents: Option<(Arc<Agents>, Duration)>,
    pub is_http: bool,
    /// The program's connection, once that has been accepted.
    pub flow: Option<Arc<Flow>>,
}

impl Way {
    /// For requests of our own, which count on no program's meter.
    pub fn detached(&self) -> Self {
        Self {
            dialer: self.dialer.detached(),
            meter: Arc::default(),
            agents: self.agents.clone(),
            is_http: true,
            flow: None,
        }
    }

    pub fn asker(&self) -> Asker {
        Asker::Program {
            user: self.dialer.program().1,
            cgroup: self.dialer.cgroup,
            may_use_agents: self.agents.is_some(),
        }
    }

    async fn through_agent(&self, inside: &Inside) -> Result<(Stream, Opened), Missed> {
        let opened = self.open_tunnel(inside).await;
        if let Some(flow) = &self.flow {
            flow.set_tunnelled(opened.is_ok());
        }
        opened
    }

    async fn open_tunnel(&self, inside: &Inside) -> Result<(Stream, Opened), Missed> {
        let (agents, open_timeout) = self.agents.as_ref().ok_or(Missed::NoAgent)?;
        let dialer = &self.dialer;
        let suiting = agents.suiting(dialer.address(), inside);
        let source = suiting.first().and_then(|_| dialer.way_out().ok()).ok_or(Missed::NoAgent)?;
        let request = TunnelRequest {
            server: dialer.address(),
            inside: inside.clone(),
            source,
            class: dialer.class(),
            keepalive: dialer.keepalive().clone(),
            meter: self.meter.clone(),
        };
        // The box keeps a connection small that has no use for it.
        Box::pin(agents.open(&suiting, request, *open_timeout)).await
    }

    /// Notes that the direct way has worked after `missed`.
    fn went_around(&self, missed: Missed, inside: Inside) {
        if let (Missed::Server, Some((agents, _))) = (missed, &self.agents) {
            tracing::info!(
                "an agent could not reach or verify {}, so connections go direct for now",
                self.dialer.address()
            );
            agents.mark_unreachable(self.dialer.address(), inside);
        }
    }

    /// A connection to a server that has proved to be `name`, to us or to an agent. `server` is one
    /// that was dialled before the name was known, and is spent either way.
    pub async fn secure(
        &self,
        server: Option<Stream>,
        tls: &Tls,
        name: &str,
        offer: Protocol,
        limit: Duration,
    ) -> Option<(Stream, Protocol)> {
        let address = self.dialer.address();
        match server {
            Some(server @ Stream::Tcp(_)) => return tls.verifier.secure(server, name, address, offer, limit).await,
            Some(tunnel) => tunnel.close(),
            None => {}
        }
        let inside = Inside::Https { name: name.into(), offer: offer.names() };
        match self.through_agent(&inside).await {
            Ok((server, opened)) => {
                let protocol = Protocol::of(opened.protocol.as_deref())?;
                tls.verifier.note(name, address, offer, Verdict::Speaks(protocol));
                Some((server, protocol))
            }
            Err(missed) => {
                let secured = tls.verifier.secure(self.dialer.dial().await.ok()?, name, address, offer, limit).await;
                secured.inspect(|_| self.went_around(missed, inside))
            }
        }
    }
}

impl Dial for Way {
    fn endpoint(&self) -> Endpoint {
        Endpoint { address: self.dialer.address(), certified: None }
    }

    /// Any failure is that of the direct way, and so the one that the program would have met.
    async fn dial(&self) -> io::Result<Stream> {
        let inside = if self.is_http { Inside::Http } else { Inside::Bytes };
        match self.through_agent(&inside).await {
            Ok((server, _)) => Ok(server),
            Err(missed) => self.dialer.dial().await.inspect(|_| self.went_around(missed, inside)),
        }
    }

    fn trust(&self, seen: Instant, source: IpAddr) {
        self.dialer.trust(seen, source);
    }

    fn route(&self) -> Route {
        Route::new(self.detached(), self.asker())
    }
}
