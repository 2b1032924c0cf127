//! The client role: answers each intercepted connection through the cache, or relays it.

mod ending;
mod https;
mod pipe;
mod relay;

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::FutureExt;
use parking_lot::RwLock;
use tokio_util::sync::CancellationToken;

use crate::cache::http1::{self, Ending};
use crate::cache::{Cache, Dial, Endpoint};
use crate::config::Config;
use crate::intercept::{Dialer, Flow};
use crate::metrics::Meter;
use crate::stream::Stream;
use crate::swarm::Site;
use crate::tls::Tls;
use https::Https;
use pipe::Pipes;

pub struct Client {
    cache: Cache,
    pipes: Pipes,
    https: RwLock<Option<HttpsSettings>>,
    stopped: CancellationToken,
}

struct HttpsSettings {
    tls: Arc<Tls>,
    ports: Vec<u16>,
    containers: bool,
}

impl Client {
    pub fn new(site: Arc<Site>) -> Arc<Self> {
        Arc::new(Self {
            cache: Cache::new(site),
            pipes: Pipes::new(),
            https: None.into(),
            stopped: CancellationToken::new(),
        })
    }

    pub fn configure(&self, config: &Config, tls: Option<Tls>) {
        self.cache.share_authorized(&config.cache.share_authorized);
        let ports = config.tls_ports().iter().map(|port| port.get()).collect();
        *self.https.write() =
            tls.map(|tls| HttpsSettings { tls: tls.into(), ports, containers: config.https.containers });
    }

    pub fn tls(&self) -> Option<Arc<Tls>> {
        self.https.read().as_ref().map(|https| https.tls.clone())
    }

    /// Serves a flow until it ends, and counts what the program receives on `meter`.
    pub fn accept(self: &Arc<Self>, flow: Flow, meter: Arc<Meter>, is_under_run: bool) {
        let client = self.clone();
        tokio::spawn(async move { client.stopped.run_until_cancelled(client.serve(flow, &meter, is_under_run)).await });
    }

    /// From now on, closes HTTP connections that stay `idle` between requests.
    pub fn wind_down(&self, idle: Duration) {
        self.cache.wind_down(idle);
    }

    /// Resets every flow.
    pub fn stop(&self) {
        self.stopped.cancel();
    }

    async fn serve(
        &self,
        Flow { program, server, dialer, chosen, slot: _slot, .. }: Flow,
        meter: &Meter,
        is_under_run: bool,
    ) {
        let is_for_tls = |https: &&HttpsSettings| {
            https.ports.contains(&dialer.address().port()) && (https.containers || !dialer.is_in_container())
        };
        let tls = self.https.read().as_ref().filter(is_for_tls).map(|https| https.tls.clone());
        let (program, ending) = match (server, tls) {
            (Some(server), _) if !chosen => {
                (program, Ending::Relay { server, to_server: Bytes::new(), to_program: Bytes::new() })
            }
            (server, Some(tls)) => {
                Box::pin(Https { tls, cache: &self.cache, dialer, server, is_under_run, meter }.serve(program)).await
            }
            (server, None) => {
                (program.clone(), Box::pin(http1::serve(&self.cache, &program, server, dialer, meter)).await)
            }
        };
        match ending {
            Ending::Relay { server, to_server, to_program } => {
                relay::relay(&self.pipes, (program, to_program), (server, to_server), meter).await;
            }
            Ending::Abandon { server, to_server } => ending::reset(&server, server.send(&to_server).map(drop)).await,
            Ending::Close => ending::close(program).await,
            Ending::Reset => ending::reset(&program, async {}).await,
        }
    }
}

impl Dial for Dialer {
    fn endpoint(&self) -> Endpoint {
        Endpoint { address: self.address(), certified: None }
    }

    async fn dial(&self) -> io::Result<Stream> {
        self.dial().await
    }

    fn trust(&self, seen: Instant, source: IpAddr) {
        self.trust(seen, source);
    }
}
