//! The client role: answers each intercepted connection through the cache, or relays it.

mod https;
mod way;

use std::io;
use std::num::NonZeroU16;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::RwLock;
use tokio_util::sync::CancellationToken;

use crate::activity::{Activity, Party, RelayReason};
use crate::cache::{Cache, Dial, Route, http1};
use crate::config::{Config, Tunnel};
use crate::intercept::{Dialer, Flow, Handler};
use crate::metrics::Meters;
use crate::relay::{Ending, Pipes};
use crate::stream::Stream;
use crate::swarm::Site;
use crate::tls::Tls;
use crate::tunnel::Agents;
use https::Https;
use way::Way;

pub struct Client {
    pub cache: Arc<Cache>,
    pipes: Arc<Pipes>,
    meters: Meters,
    activity: Arc<Activity>,
    pub agents: Option<Arc<Agents>>,
    settings: RwLock<Settings>,
    stopped: CancellationToken,
}

#[derive(Default)]
struct Settings {
    http_ports: Vec<NonZeroU16>,
    tls_ports: Vec<NonZeroU16>,
    tls: Option<Arc<Tls>>,
    tls_in_containers: bool,
    tunnel: Tunnel,
}

impl Client {
    pub fn new(
        site: Arc<Site>,
        agents: Option<Arc<Agents>>,
        pipes: Arc<Pipes>,
        meters: Meters,
        activity: Arc<Activity>,
    ) -> Arc<Self> {
        let (settings, stopped) = Default::default();
        Arc::new(Self {
            cache: Cache::new("nearwire", site).into(),
            pipes,
            meters,
            activity,
            agents,
            settings,
            stopped,
        })
    }

    pub fn configure(&self, config: &Config, tls: Option<Tls>) {
        self.cache.configure(&config.cache);
        *self.settings.write() = Settings {
            http_ports: config.intercept.http_ports.clone(),
            tls_ports: config.tls_ports().to_vec(),
            tls: tls.map(Arc::new),
            tls_in_containers: config.https.containers,
            tunnel: config.tunnel.clone(),
        };
    }

    pub fn tls(&self) -> Option<Arc<Tls>> {
        self.settings.read().tls.clone()
    }

    /// From now on, closes HTTP connections that stay `idle` between requests.
    pub fn wind_down(&self, idle: Duration) {
        self.cache.wind_down(idle);
    }

    /// Resets every flow.
    pub fn stop(&self) {
        self.stopped.cancel();
    }

    /// With what is needed to open its TLS, if that is to be tried.
    fn way(&self, dialer: Dialer) -> (Way, Option<Arc<Tls>>) {
        let settings = self.settings.read();
        let is_chosen = dialer.is_chosen();
        let is_on_host = !dialer.is_in_container();
        let is_on = |ports: &[NonZeroU16]| is_chosen && ports.iter().any(|port| port.get() == dialer.address().port());
        let tls =
            settings.tls.clone().filter(|_| is_on(&settings.tls_ports) && (is_on_host || settings.tls_in_containers));
        let agents = self.agents.clone().filter(|_| is_chosen && (is_on_host || settings.tunnel.containers));
        let way = Way {
            is_http: tls.is_none() && is_on(&settings.http_ports),
            agents: agents.map(|agents| (agents, settings.tunnel.patience.0)),
            meter: self.meters.of_run(dialer.cgroup).unwrap_or_else(|| self.meters.whole.clone()),
            dialer,
            flow: None,
        };
        (way, tls)
    }

    /// The way that a program would have to a server, which is to prove `name` by TLS if there is one. Fails
    /// with the reason why such a program would not be answered by the cache.
    pub fn route(&self, dialer: Dialer, name: Option<&str>) -> Result<Route, &'static str> {
        match (self.way(dialer), name) {
            ((way, _), _) if !way.dialer.is_chosen() => {
                Err("its address is never cached: it is local, nearby, in intercept.bypass, or has no route")
            }
            ((way, Some(tls)), Some(name)) if tls.hosts.contains(name) => Ok(https::route(&way, tls, name.into())),
            (_, Some(_)) => Err("HTTPS is cached only for the names in https.hosts, on https.ports"),
            ((way, _), None) if way.is_http => Ok(way.route()),
            (_, None) => Err("its port is not in intercept.http_ports"),
        }
    }

    async fn serve(&self, Flow { program, server, mut dialer, slot: _slot }: Flow) {
        dialer.identify().await;
        let run_started = self.meters.start_of_run(dialer.cgroup);
        let party = Party::program(dialer.program(), dialer.address());
        let (mut way, tls) = self.way(dialer);
        let flow = self.activity.open(party, &way.meter);
        flow.set_tunnelled(matches!(server, Some(Stream::Memory(_))));
        way.flow = Some(flow.0.clone());
        let (program, ending) = match (server, tls) {
            (server, Some(tls)) => {
                let https = Https { tls, cache: &self.cache, way: &way, flow: &flow, server, run_started };
                Box::pin(https.serve(program)).await
            }
            (server, None) if !way.dialer.is_chosen() => {
                let server = if let Some(server) = server { Ok(server) } else { Box::pin(way.dial()).await };
                let Ok(server) = server else { return };
                flow.relay_because(RelayReason::Unchosen, None);
                (program, Ending::relay(server))
            }
            (Some(server), None) if !way.is_http => {
                flow.relay_because(RelayReason::Port, None);
                (program, Ending::relay(server))
            }
            (server, None) => {
                (program.clone(), Box::pin(http1::serve(&self.cache, &program, server, way.clone(), &flow)).await)
            }
        };
        ending.carry_out(program, &self.pipes, &flow.rest().meter).await;
    }
}

impl Handler for Client {
    fn dial<'a>(&'a self, dialer: &'a Dialer) -> BoxFuture<'a, io::Result<Stream>> {
        Box::pin(async { self.way(dialer.clone()).0.dial().await })
    }

    fn accept(self: Arc<Self>, flow: Flow) {
        tokio::spawn(async move { self.stopped.run_until_cancelled(self.serve(flow)).await });
    }
}
