//! Runs a case direct and intercepted, on IPv4 and IPv6. The program must observe the same each way.

use std::fmt::Debug;
use std::net::{IpAddr, SocketAddr, TcpStream};

use anyhow::{Context, Result};
use nearwire_lab::{Daemon, Host, Lab, Lender, Shape, eventually};

use crate::script::{End, Server};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Route {
    Direct,
    /// Intercepted, with the SYN held until the server has answered.
    Held,
    /// Intercepted soon after the server spoke HTTP, so that it is dialled only when it is needed.
    Trusted,
    /// As `Held` and `Trusted`, through an agent.
    Tunnelled,
    TrustedTunnelled,
    /// In the daemon's scope, and expected to go direct all the same.
    LeftAlone,
}

impl Route {
    pub const HELD: &[Self] = &[Self::Held, Self::Tunnelled];
    pub const ALL: &[Self] = &[Self::Held, Self::Trusted, Self::Tunnelled, Self::TrustedTunnelled];

    pub fn has_agent(self) -> bool {
        matches!(self, Self::Tunnelled | Self::TrustedTunnelled)
    }

    fn is_trusted(self) -> bool {
        matches!(self, Self::Trusted | Self::TrustedTunnelled)
    }
}

/// One run of a case. It has a host and a server address to itself.
pub struct Way<'a> {
    pub lab: &'a Lab,
    pub host: &'a Host,
    pub route: Route,
    /// What goes before a command.
    pub under: &'static str,
    pub programs: Lender,
    /// On port 8080. Nothing listens on port 80.
    pub address: SocketAddr,
    server: Option<Server>,
}

impl Way<'_> {
    pub fn server(&self) -> &Server {
        self.server.as_ref().expect("the port has been given up")
    }

    /// Frees the port for a real server.
    pub fn stop_listening(&mut self) {
        self.server = None;
    }

    /// The program's end and the server's.
    pub fn connect(&self) -> Result<(TcpStream, TcpStream)> {
        Ok((self.programs.connect(self.address)?, self.server().accept()?))
    }

    /// The same, once `opening` has got from one to the other.
    pub fn open(&self, opening: &str) -> Result<(TcpStream, TcpStream)> {
        let program = self.programs.connect(self.address)?;
        program.say(opening)?;
        let server = self.server().accept()?;
        server.hear(opening)?;
        Ok((program, server))
    }

    pub fn sh(&self, command: &str) -> Result<String> {
        self.host.sh(&format!("{} {command}", self.under))
    }

    pub fn pick<T>(&self, ipv4: T, ipv6: T) -> T {
        if self.address.is_ipv4() { ipv4 } else { ipv6 }
    }

    /// Has the server's host treat packets to its `port` with an nftables `verdict`, until the next call.
    pub fn at_server(&self, port: u16, verdict: &str) -> Result<()> {
        let table = &self.host.name;
        let family = self.pick("ip", "ip6");
        let address = self.address.ip();
        let chain = format!("type filter hook input priority 0; {family} daddr {address} tcp dport {port} {verdict};");
        let rules =
            format!("table inet {table}; flush table inet {table}; table inet {table} {{ chain c {{ {chain} }}; }}");
        self.lab.dc.sh(&format!("nft '{rules}'")).map(drop)
    }

    fn earn_trust(&self, daemon: &Daemon) -> Result<()> {
        let (program, server) = self.open("GET /first HTTP/1.1|Host: first||")?;
        server.say("HTTP/1.1 204 Done||")?;
        program.head()?;
        drop((program, server));
        let ended = || eventually("the flow has ended", || Ok(daemon.count("/connections/open")? == 0));
        ended()?;
        // With the network down, only a connection that is not held can succeed.
        self.at_server(8080, "drop")?;
        self.programs.connect(self.address).context("the server was not trusted")?.reset()?;
        ended()?;
        self.at_server(8080, "accept")
    }
}

/// Returns what was observed over IPv4 and over IPv6.
pub fn compare<T: Debug + PartialEq + Send>(
    routes: &[Route],
    case: impl Fn(&mut Way<'_>) -> Result<T> + Sync,
) -> Result<[T; 2]> {
    let ways: Vec<(Route, bool)> =
        [Route::Direct].iter().chain(routes).flat_map(|route| [(*route, false), (*route, true)]).collect();
    let lab = Lab::shaped(Shape { hosts: ways.len(), agents: 1, ..Shape::PLAIN })?;
    lab.share_key()?;
    let _agent = lab.agents[0].agent(&["198.51.100.0/24", "2001:db8::/64"])?;
    lab.dc.sh("echo 0 >/proc/sys/net/ipv4/icmp_ratemask; echo 0 >/proc/sys/net/ipv6/icmp/ratelimit")?;
    let run = |index: usize| {
        let (route, is_ipv6) = ways[index];
        let host = &lab.hosts[index];
        let ip: IpAddr = format!("{}{}", if is_ipv6 { "2001:db8::" } else { "198.51.100." }, 20 + index).parse()?;
        lab.dc.sh(&format!("ip address add {ip} dev eth0 {}", if is_ipv6 { "nodad" } else { "" }))?;
        let config = format!("intercept.trust_recent = '{}'", if route.is_trusted() { "1h" } else { "0s" });
        let start = || if route.has_agent() { host.client(&config) } else { host.daemon(&config) };
        let daemon = (route != Route::Direct).then(start).transpose()?;
        let under = if daemon.is_some() { "nearwire run --" } else { "" };
        let address = SocketAddr::new(ip, 8080);
        let server = Some(Server::on(&lab.dc, &address.to_string())?);
        let mut way = Way { lab: &lab, host, route, under, programs: host.lender(under)?, address, server };
        let Some(daemon) = daemon else { return case(&mut way) };

        if route.is_trusted() {
            way.earn_trust(&daemon)?;
        }
        let before = daemon.count("/connections/intercepted")?;
        let observed = case(&mut way)?;
        assert_eq!(daemon.count("/connections/intercepted")? > before, route != Route::LeftAlone, "intercepted?");
        drop(way);
        if route.has_agent() {
            assert!(daemon.count("/agents/0/carried/connections")? > 0, "nothing went through the agent");
        }
        eventually("every flow has ended", || Ok(daemon.count("/connections/open")? == 0))?;
        Ok(observed)
    };
    let mut observed: Vec<T> = std::thread::scope(|scope| {
        let name = |index: usize| format!("{:?} over IPv{}", ways[index].0, if ways[index].1 { 6 } else { 4 });
        let start =
            |index: usize| std::thread::Builder::new().name(name(index)).spawn_scoped(scope, move || run(index));
        let threads = (0..ways.len()).map(start).collect::<Result<Vec<_>, _>>()?;
        (0..)
            .zip(threads)
            .map(|(index, thread)| thread.join().expect("see above").context(name(index)))
            .collect::<Result<_>>()
    })?;
    for (index, other) in observed.iter().enumerate().skip(2) {
        assert_eq!(*other, observed[index % 2], "{:?} differs from direct", ways[index]);
    }
    observed.truncate(2);
    Ok(observed.try_into().expect("there are two"))
}

/// For a case that states what it expects. Running it direct shows that this is what TCP does.
pub fn every_way(case: impl Fn(&mut Way<'_>) -> Result<()> + Sync) -> Result<()> {
    compare(Route::ALL, case).map(drop)
}
