//! TLS for the names in `https.hosts`: who the real server is, and the certificates that we show in its place.
//!
//! Whenever there is doubt, about the server or the program, the connection is spliced instead.

mod authority;
mod hello;
mod listing;
mod programs;
mod system;
mod verifier;

use std::io;
use std::path::PathBuf;
use std::time::SystemTime;

pub use authority::{Authority, CERTIFICATE};
pub use hello::{Hello, Protocol, read_hello};
pub use listing::LISTING;
use listing::Listing;
pub use programs::{Program, Programs, Spliced};
pub use system::SystemRoots;
pub use verifier::{HANDSHAKE_TIMEOUT, REDIAL_HANDSHAKE_TIMEOUT, Verdict, Verifier};

use crate::config::{Config, Hosts};
use crate::file::replace_file;

#[derive(Debug, thiserror::Error)]
pub enum TlsError {
    #[error("cannot use {0} for this host's certificate authority: {1}")]
    Folder(PathBuf, io::Error),
    #[error("the key in {0} is damaged; remove that folder, and run `nearwire trust install` again if you had")]
    Key(PathBuf),
    #[error("cannot read {0} of https.extra_roots: {1}; it must hold certificates in PEM")]
    Roots(PathBuf, String),
    #[error("cannot make a certificate: {0}")]
    Certificate(#[from] rcgen::Error),
    #[error("cannot set up TLS: {0}")]
    Setup(#[from] rustls::Error),
}

/// All that follows from one version of the config.
pub struct Tls {
    pub hosts: Hosts,
    pub authority: Authority,
    pub listing: Listing,
    pub verifier: Verifier,
    pub programs: std::sync::Arc<Programs>,
}

impl Tls {
    pub fn warning(&self) -> Option<&'static str> {
        let is_outdated = SystemRoots::installed().is_some_and(|installed| installed != self.authority.pem);
        is_outdated.then_some(
            "the certificate among the system's roots is for other names; run `nearwire trust install` again",
        )
    }

    /// `None` when no name is listed. The certificate is put in `runtime_dir`, where every user can read it.
    pub fn open(config: &Config) -> Result<Option<Self>, TlsError> {
        let published = config.runtime_dir.join(CERTIFICATE);
        if config.https.hosts.0.is_empty() {
            let _ = std::fs::remove_file(published);
            let _ = std::fs::remove_file(config.runtime_dir.join(LISTING));
            return Ok(None);
        }
        let verifier = Verifier::new(&config.https.extra_roots, config.intercept.trust_recent.0)?;
        let authority = Authority::open(config)?;
        let unusable = |cause: io::Error| TlsError::Folder(config.runtime_dir.clone(), cause);
        let was_published = std::fs::read_to_string(&published).is_ok_and(|pem| pem == authority.pem);
        let has_no_record = !config.runtime_dir.join(LISTING).exists();
        replace_file(&published, authority.pem.as_bytes(), 0o644).map_err(unusable)?;
        // An older daemon keeps no record, and its commands may go on with the certificate that it gave them.
        let since = if was_published && has_no_record { SystemTime::UNIX_EPOCH } else { SystemTime::now() };
        let listing = Listing::update(&config.runtime_dir, &config.https.hosts, since).map_err(unusable)?;
        Ok(Some(Self { hosts: config.https.hosts.clone(), authority, listing, verifier, programs: Default::default() }))
    }
}

fn provider() -> rustls::crypto::CryptoProvider {
    rustls::crypto::aws_lc_rs::default_provider()
}
