//! Makes the TLS connection to the real server, and remembers for a moment how that went.

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;
use rustls::client::{ResolvesClientCert, Resumption};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::sign::CertifiedKey;
use rustls::{ClientConfig, ClientConnection, RootCertStore, SignatureScheme};

use super::{Protocol, TlsError, provider};
use crate::stream::Stream;

const MAX_SERVERS: NonZeroUsize = NonZeroUsize::new(4096).expect("not zero");
/// A server that we cannot stand in for is not tried again for this long.
const UNFIT_FOR: Duration = Duration::from_secs(60);
/// While the program can still be spliced, and so wait for the server itself.
pub const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// Once the program has our certificate, a timeout fails its request. Direct, it would outlast a stalled link.
pub const REDIAL_HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(300);

#[derive(Clone, Copy, PartialEq)]
pub enum Verdict {
    Speaks(Protocol),
    /// The program must meet this server itself.
    Unfit,
}

/// A name, the address at which it was asked for, and what was offered to it.
type Asked = (String, SocketAddr, Protocol);

pub struct Verifier {
    config: ClientConfig,
    trust_recent: Duration,
    verdicts: Mutex<LruCache<Asked, (Verdict, Instant)>>,
}

/// Notes that the server has asked for a client certificate, which only the program may have.
#[derive(Debug, Default)]
struct NoCertificate {
    was_asked_for: AtomicBool,
}

impl ResolvesClientCert for NoCertificate {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        self.was_asked_for.store(true, Relaxed);
        None
    }

    fn has_certs(&self) -> bool {
        false
    }
}

impl Verifier {
    pub fn new(extra_roots: &[PathBuf], trust_recent: Duration) -> Result<Self, TlsError> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        for path in extra_roots {
            let unreadable = |cause: &dyn std::fmt::Display| TlsError::Roots(path.clone(), cause.to_string());
            let text = crate::config::read_text(path).map_err(|cause| unreadable(&cause))?;
            let found: Vec<CertificateDer<'_>> = CertificateDer::pem_slice_iter(text.as_bytes())
                .collect::<Result<_, _>>()
                .map_err(|cause| unreadable(&cause))?;
            if roots.add_parsable_certificates(found).0 == 0 {
                return Err(unreadable(&"it has none"));
            }
        }
        let config = ClientConfig::builder_with_provider(provider().into()).with_safe_default_protocol_versions()?;
        let mut config = config.with_root_certificates(roots).with_no_client_auth();
        config.resumption = Resumption::disabled();
        Ok(Self { config, trust_recent, verdicts: Mutex::new(LruCache::new(MAX_SERVERS)) })
    }

    pub fn recent(&self, name: &str, address: SocketAddr, offer: Protocol) -> Option<Verdict> {
        let (verdict, at) = *self.verdicts.lock().get(&(name.to_owned(), address, offer))?;
        (at.elapsed() < if verdict == Verdict::Unfit { UNFIT_FOR } else { self.trust_recent }).then_some(verdict)
    }

    pub fn note(&self, name: &str, address: SocketAddr, offer: Protocol, verdict: Verdict) {
        self.verdicts.lock().put((name.to_owned(), address, offer), (verdict, Instant::now()));
    }

    /// `None` unless the server proves to be `name`, and asks for no certificate. The connection is then spent.
    pub async fn secure(
        &self,
        server: Stream,
        name: &str,
        address: SocketAddr,
        offer: Protocol,
        limit: Duration,
    ) -> Option<(Stream, Protocol)> {
        let handshake = tokio::time::timeout(limit, self.handshake(&server, name, offer)).await;
        let secured = handshake.unwrap_or_else(|_| Err("it did not answer".into()));
        let verdict = secured.as_ref().map_or(Verdict::Unfit, |(_, protocol)| Verdict::Speaks(*protocol));
        self.note(name, address, offer, verdict);
        secured
            .inspect_err(|why| {
                tracing::info!("connections to {} at {address} are spliced for now: {why}", name.escape_debug())
            })
            .ok()
    }

    async fn handshake(
        &self,
        server: &Stream,
        name: &str,
        offer: Protocol,
    ) -> Result<(Stream, Protocol), Box<dyn std::error::Error + Send + Sync>> {
        let mut config = self.config.clone();
        let certificate = Arc::new(NoCertificate::default());
        config.alpn_protocols = offer.names();
        config.client_auth_cert_resolver = certificate.clone();
        let secured =
            server.secured(ClientConnection::new(config.into(), ServerName::try_from(name.to_owned())?)?).await;
        if certificate.was_asked_for.load(Relaxed) {
            return Err("it asks for a client certificate".into());
        }
        let secured = secured?;
        let protocol = secured.session(|session| Protocol::of(session.connection.alpn_protocol())).flatten();
        Ok((secured, protocol.ok_or("it speaks no HTTP")?))
    }
}
