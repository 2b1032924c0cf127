//! A connection to a TLS port: opened for the cache if the name, the server and the program all allow it.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use bytes::{Bytes, BytesMut};
use rustls::AlertDescription::{CloseNotify, UserCanceled};

use super::way::Way;
use crate::activity::{Flow, RelayReason};
use crate::cache::http1::{self, DIAL_SILENT_AFTER};
use crate::cache::{Cache, Dial, Endpoint, Route, http2};
use crate::relay::Ending;
use crate::stream::Stream;
use crate::tls::{HANDSHAKE_TIMEOUT, Hello, Program, Protocol, REDIAL_HANDSHAKE_TIMEOUT, Tls, Verdict, read_hello};

/// A program that hangs up this soon after the handshake, without a word, may have rejected us.
const REJECTION_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Https<'a> {
    pub tls: Arc<Tls>,
    pub cache: &'a Cache,
    pub way: &'a Way,
    pub flow: &'a Flow,
    pub server: Option<Stream>,
    /// When the command started, if the program is under `run`.
    pub run_started: Option<SystemTime>,
}

impl Https<'_> {
    /// Returns how the connection is to end, and the program's stream to which that applies.
    pub async fn serve(mut self, program: Stream) -> (Stream, Ending) {
        let mut raw = BytesMut::new();
        let hello = tokio::select! {
            biased;
            hello = read_hello(&program, &mut raw) => hello,
            () = server_stirs(self.way, &mut self.server) => None,
        };
        let name = hello.as_ref().map(|hello| hello.name.clone());
        let mut why = if name.is_some() { RelayReason::Unlisted } else { RelayReason::NoName };
        let mut listed = hello.filter(|hello| self.tls.hosts.contains(&hello.name));
        if let Some(started) = self.run_started
            && listed.take_if(|hello| !self.tls.listing.covers(&hello.name, started)).is_some()
        {
            why = RelayReason::ListedLater;
        }
        if let Some(hello) = listed {
            let (process, uid) = self.way.dialer.program();
            let who = Program::of(process, uid, self.run_started.is_some(), hello.fingerprint());
            why = if self.tls.programs.is_spliced(&who) { RelayReason::Rejected } else { RelayReason::Unverified };
            if let Some(ended) = self.open(&program, hello, who).await {
                return ended;
            }
        }
        if !raw.is_empty() {
            self.flow.relay_because(why, name.as_deref());
        }
        let server = match self.server.take() {
            Some(server) => Ok(server),
            None => self.way.dial().await,
        };
        let to_server = Bytes::copy_from_slice(&raw);
        let to_program = Bytes::new();
        // A read may have taken the program's reset, which the relay would then not see.
        let ending = match server {
            Ok(server) if !program.is_connected() => Ending::Abandon { server, to_server },
            Ok(server) => Ending::Relay { server, to_server, to_program },
            Err(_) => Ending::Reset,
        };
        (program, ending)
    }

    /// `None` if the program has been sent nothing, and is to be spliced.
    async fn open(
        &mut self,
        program: &Stream,
        Hello { name, offer, accepted }: Hello,
        who: Program,
    ) -> Option<(Stream, Ending)> {
        let tls = self.tls.clone();
        let address = self.way.dialer.address();
        self.cache.resolve_ahead(&name, address.ip());
        let (server, protocol) = match (tls.verifier.recent(&name, address, offer), &self.server) {
            _ if tls.programs.is_spliced(&who) => return None,
            (Some(Verdict::Unfit), _) => return None,
            (Some(Verdict::Speaks(protocol)), None) => (None, protocol),
            // A tunnel that has been dialled has shown that the server is there, and is of no other use.
            (Some(Verdict::Speaks(protocol)), Some(Stream::Memory(_))) => {
                if let Some(tunnel) = self.server.take() {
                    tunnel.close();
                }
                (None, protocol)
            }
            _ => self
                .way
                .secure(self.server.take(), &tls, &name, offer, HANDSHAKE_TIMEOUT)
                .await
                .map(|(server, protocol)| (Some(server), protocol))?,
        };
        // This fails for a program with which we have no version or cipher in common.
        let connection = accepted.into_connection(tls.authority.server(&name, protocol).ok()?).ok()?;
        let program = match program.secured(connection).await {
            Ok(secured) => secured,
            Err(error) => {
                let said = error.get_ref().and_then(|inner| inner.downcast_ref::<rustls::Error>());
                let certain =
                    said.is_some_and(|said| !matches!(said, rustls::Error::AlertReceived(CloseNotify | UserCanceled)));
                tls.programs.rejected(&who, &name, certain);
                self.flow.relay_because(RelayReason::Rejected, Some(&name));
                return Some((program.clone(), Ending::Reset));
            }
        };

        let programs = tls.programs.clone();
        let accepting = who.clone();
        let began = Instant::now();
        program.session(|session| session.on_data = Some(Box::new(move || programs.accepted(&accepting))));
        let dial = Secure {
            way: self.way.clone(),
            tls: tls.clone(),
            name: name.as_str().into(),
            offer,
            protocol: Some(protocol),
        };
        let ending = match protocol {
            Protocol::Http2 => Box::pin(http2::serve(self.cache, &program, server, dial, self.flow)).await,
            _ => Box::pin(http1::serve(self.cache, &program, server, dial, self.flow)).await,
        };
        if program.session(|session| session.has_ended && session.on_data.is_some()) == Some(true)
            && began.elapsed() < REJECTION_TIMEOUT
        {
            tls.programs.rejected(&who, &name, false);
        }
        Some((program, ending))
    }
}

/// Returns when the server speaks first, closes, or cannot be reached.
async fn server_stirs(way: &Way, server: &mut Option<Stream>) {
    if server.is_none() {
        tokio::time::sleep(DIAL_SILENT_AFTER).await;
        *server = way.dial().await.ok();
    }
    if let Some(server) = server {
        server.stirred().await;
    }
}

/// Dials again the server that a program's connection was opened for. It must prove the same.
#[derive(Clone)]
struct Secure {
    way: Way,
    tls: Arc<Tls>,
    name: Arc<str>,
    offer: Protocol,
    /// What it chose the first time.
    protocol: Option<Protocol>,
}

/// A way to the server of this name for requests of our own.
pub fn route(way: &Way, tls: Arc<Tls>, name: Arc<str>) -> Route {
    Route::new(Secure { way: way.detached(), tls, name, offer: Protocol::Http1, protocol: None }, way.asker())
}

impl Dial for Secure {
    fn endpoint(&self) -> Endpoint {
        Endpoint { address: self.way.dialer.address(), certified: Some(self.name.clone()) }
    }

    async fn dial(&self) -> io::Result<Stream> {
        let secured = self.way.secure(None, &self.tls, &self.name, self.offer, REDIAL_HANDSHAKE_TIMEOUT).await;
        let same = secured.filter(|(_, protocol)| self.protocol.is_none_or(|first| first == *protocol));
        same.map(|(server, _)| server).ok_or_else(|| io::Error::other("the server has changed"))
    }

    fn trust(&self, seen: Instant, source: IpAddr) {
        self.way.trust(seen, source);
    }

    fn route(&self) -> Route {
        route(&self.way, self.tls.clone(), self.name.clone())
    }
}
