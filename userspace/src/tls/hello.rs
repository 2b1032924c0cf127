//! Reads a program's ClientHello, and keeps its bytes in case they are to go to the server after all.

use std::time::Duration;

use bytes::BytesMut;
use rustls::server::{Accepted, Acceptor};

use crate::stream::Stream;

const LONGEST: usize = 64 * 1024;
/// A hello that stands unfinished for this long is passed on as it is.
const HELLO_TIMEOUT: Duration = Duration::from_secs(1);
const HANDSHAKE_RECORD: u8 = 22;

/// What is spoken inside TLS, or offered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Protocol {
    Unnamed,
    Http1,
    Http2,
    /// As an offer, both.
    Either,
}

impl Protocol {
    /// `None` if there are names, and none is one that we speak.
    pub fn of<'a>(names: impl IntoIterator<Item = &'a [u8]>) -> Option<Self> {
        let names: Vec<&[u8]> = names.into_iter().collect();
        match (names.contains(&&b"http/1.1"[..]), names.contains(&&b"h2"[..])) {
            (true, true) => Some(Self::Either),
            (true, false) => Some(Self::Http1),
            (false, true) => Some(Self::Http2),
            (false, false) => names.is_empty().then_some(Self::Unnamed),
        }
    }

    pub fn names(self) -> Vec<Vec<u8>> {
        match self {
            Self::Unnamed => Vec::new(),
            Self::Http1 => vec![b"http/1.1".into()],
            Self::Http2 => vec![b"h2".into()],
            Self::Either => vec![b"h2".into(), b"http/1.1".into()],
        }
    }
}

pub struct Hello {
    pub name: String,
    pub offer: Protocol,
    pub accepted: Accepted,
}

impl Hello {
    /// The same for every connection of one TLS library with one set-up.
    pub fn fingerprint(&self) -> u64 {
        let hello = self.accepted.client_hello();
        let suites = hello.cipher_suites().iter().map(|suite| u16::from(*suite));
        // Some programs add a random one of these, to keep servers tolerant.
        suites
            .filter(|suite| suite & 0x0f0f != 0x0a0a)
            .fold(0, |print: u64, suite| print.wrapping_mul(65_599).wrapping_add(suite.into()))
    }
}

/// Reads into `raw`. `None` when what came is no hello, names no server, or offers no HTTP.
pub async fn read_hello(program: &Stream, raw: &mut BytesMut) -> Option<Hello> {
    let mut acceptor = Acceptor::default();
    let mut fed = 0;
    loop {
        if raw.first().is_some_and(|first| *first != HANDSHAKE_RECORD) || raw.len() > LONGEST {
            return None;
        }
        while fed < raw.len() {
            fed += acceptor.read_tls(&mut &raw[fed..]).ok().filter(|taken| *taken > 0)?;
            // What follows a hello is early data, which a program sends only to a server that it knows.
            if let Some(accepted) = acceptor.accept().ok()? {
                let hello = accepted.client_hello();
                let name = hello.server_name().filter(|_| fed == raw.len())?.to_ascii_lowercase();
                return Some(Hello { name, offer: Protocol::of(hello.alpn().into_iter().flatten())?, accepted });
            }
        }
        let limit = if raw.is_empty() { Duration::MAX } else { HELLO_TIMEOUT };
        tokio::time::timeout(limit, program.read(raw, 4096)).await.ok()?.ok().filter(|read| *read > 0)?;
    }
}
