//! The client role: answers each intercepted connection through the cache, or relays it.

mod ending;
mod pipe;
mod relay;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::FutureExt;
use tokio_util::sync::CancellationToken;

use crate::cache::Cache;
use crate::cache::http1::{self, Dial, Ending};
use crate::intercept::{Dialer, Flow};
use crate::metrics::Meter;
use crate::stream::Stream;
use crate::swarm::Site;
use pipe::Pipes;

pub struct Client {
    cache: Cache,
    pipes: Pipes,
    stopped: CancellationToken,
}

impl Client {
    pub fn new(site: Arc<Site>) -> Arc<Self> {
        Arc::new(Self { cache: Cache::new(site), pipes: Pipes::new(), stopped: CancellationToken::new() })
    }

    /// Serves a flow until it ends, and counts what the program receives on `meter`.
    pub fn accept(self: &Arc<Self>, flow: Flow, meter: Arc<Meter>) {
        let client = self.clone();
        tokio::spawn(async move { client.stopped.run_until_cancelled(client.serve(flow, &meter)).await });
    }

    /// From now on, closes HTTP connections that stay `idle` between requests.
    pub fn wind_down(&self, idle: Duration) {
        self.cache.wind_down(idle);
    }

    /// Resets every flow.
    pub fn stop(&self) {
        self.stopped.cancel();
    }

    async fn serve(&self, Flow { program, server, dialer, chosen, slot: _slot, .. }: Flow, meter: &Meter) {
        let ending = match server {
            Some(server) if !chosen => Ending::Relay { server, to_server: Bytes::new(), to_program: Bytes::new() },
            _ => Box::pin(http1::serve(&self.cache, &program, server, dialer, meter)).await,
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
    fn address(&self) -> SocketAddr {
        self.address()
    }

    async fn dial(&self) -> io::Result<Stream> {
        self.dial().await
    }

    fn trust(&self, seen: Instant, source: IpAddr) {
        self.trust(seen, source);
    }
}
