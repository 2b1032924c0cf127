//! This host's certificate authority. Its key never leaves the host, and name constraints limit it to the listed names
//! for programs that check a root's constraints. Java does not.

use std::collections::BTreeSet;
use std::fs::{self, DirBuilder, File};
use std::io;
use std::num::NonZeroUsize;
use std::os::unix::fs::DirBuilderExt;
use std::sync::Arc;
use std::time::SystemTime;

use lru::LruCache;
use parking_lot::Mutex;
use rcgen::{
    BasicConstraints, CertificateParams, CidrSubnet, DistinguishedName, DnType, ExtendedKeyUsagePurpose,
    GeneralSubtree, IsCa, Issuer, KeyPair, KeyUsagePurpose, NameConstraints, PublicKeyData,
};
use rustls::pki_types::PrivateKeyDer;
use rustls::{CipherSuite, ServerConfig};
use time::{Duration, OffsetDateTime};

use super::{Protocol, TlsError, provider};
use crate::config::Config;
use crate::file::replace_file;

/// The name of the certificate's file, in the authority's folder and in `runtime_dir`.
pub const CERTIFICATE: &str = "ca.pem";
const MAX_NAMES: NonZeroUsize = NonZeroUsize::new(1024).expect("not zero");
const DAY: u64 = 86_400;

/// A name, what is spoken with it, and the day for which its certificate was made.
type Issued = (String, Protocol, u64);

pub struct Authority {
    pub pem: String,
    issuer: Issuer<'static, KeyPair>,
    /// The one key of all the certificates that we show. It is in memory only.
    server_key: KeyPair,
    issued: Mutex<LruCache<Issued, Arc<ServerConfig>>>,
}

impl Authority {
    /// Makes the key the first time, and the certificate whenever the list of names has changed.
    pub fn open(config: &Config) -> Result<Self, TlsError> {
        let folder = config.state_dir.join("authority");
        let unusable = |cause: io::Error| TlsError::Folder(folder.clone(), cause);
        fs::create_dir_all(&config.state_dir).map_err(unusable)?;
        DirBuilder::new().mode(0o700).recursive(true).create(&folder).map_err(unusable)?;
        // `nearwire trust` may be doing the same.
        let _lock = File::open(&folder).and_then(|lock| lock.lock().map(|()| lock)).map_err(unusable)?;
        let key = match fs::read_to_string(folder.join("ca.key")) {
            Ok(pem) => KeyPair::from_pem(&pem).map_err(|_| TlsError::Key(folder.clone()))?,
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => {
                let key = KeyPair::generate()?;
                replace_file(&folder.join("ca.key"), key.serialize_pem().as_bytes(), 0o600).map_err(unusable)?;
                key
            }
            Err(cause) => return Err(unusable(cause)),
        };

        let domains: BTreeSet<&str> = config.https.hosts.0.iter().map(|pattern| pattern.domain()).collect();
        let params = own_params(&key, &domains);
        // The line before the certificate says what it was made for.
        let purpose = format!("{} is valid for: {}\n", subject(&key), Vec::from_iter(domains).join(" "));
        let pem = match fs::read_to_string(folder.join(CERTIFICATE))
            .ok()
            .as_deref()
            .and_then(|text| text.strip_prefix(&purpose))
        {
            Some(pem) => pem.to_owned(),
            None => {
                let pem = params.self_signed(&key)?.pem();
                replace_file(&folder.join(CERTIFICATE), (purpose + &pem).as_bytes(), 0o600).map_err(unusable)?;
                pem
            }
        };
        Ok(Self {
            pem,
            issuer: Issuer::new(params, key),
            server_key: KeyPair::generate()?,
            issued: Mutex::new(LruCache::new(MAX_NAMES)),
        })
    }

    /// How we answer as `name`.
    pub fn server(&self, name: &str, protocol: Protocol) -> Result<Arc<ServerConfig>, TlsError> {
        let today = SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs() / DAY);
        self.issued.lock().try_get_or_insert((name.to_owned(), protocol, today), || self.issue(name, protocol)).cloned()
    }

    fn issue(&self, name: &str, protocol: Protocol) -> Result<Arc<ServerConfig>, TlsError> {
        let mut params = CertificateParams::new([name.to_owned()])?;
        params.distinguished_name = DistinguishedName::new();
        params.distinguished_name.push(DnType::OrganizationName, "Nearwire");
        // A common name can be no longer.
        if name.len() <= 64 {
            params.distinguished_name.push(DnType::CommonName, name);
        }
        params.is_ca = IsCa::ExplicitNoCa;
        params.use_authority_key_identifier_extension = true;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        let certificate = lasting(params, 7).signed_by(&self.server_key, &self.issuer)?.der().clone();

        let mut provider = provider();
        // The bytes never leave this host, so the quickest cipher is the best.
        provider.cipher_suites.sort_by_key(|suite| {
            !matches!(
                suite.suite(),
                CipherSuite::TLS13_AES_128_GCM_SHA256 | CipherSuite::TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256
            )
        });
        let mut server = ServerConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_single_cert(vec![certificate], PrivateKeyDer::Pkcs8(self.server_key.serialize_der().into()))?;
        server.ignore_client_order = true;
        server.alpn_protocols = protocol.names();
        // A session that is resumed later might be with the real server.
        server.session_storage = Arc::new(rustls::server::NoServerSessionStorage {});
        server.send_tls13_tickets = 0;
        Ok(server.into())
    }
}

/// Each host's authority has a name of its own, so that a store can hold several.
fn subject(key: &KeyPair) -> String {
    format!("Nearwire host authority {}", &blake3::hash(key.der_bytes()).to_hex()[..16])
}

fn own_params(key: &KeyPair, domains: &BTreeSet<&str>) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name.push(DnType::CommonName, subject(key));
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    params.name_constraints = Some(NameConstraints {
        permitted_subtrees: domains.iter().map(|domain| GeneralSubtree::DnsName((*domain).to_owned())).collect(),
        // A kind of name that is not mentioned would be unconstrained.
        excluded_subtrees: [CidrSubnet::from_v4_prefix([0; 4], 0), CidrSubnet::from_v6_prefix([0; 16], 0)]
            .map(GeneralSubtree::IpAddress)
            .into(),
    });
    lasting(params, 7300)
}

/// For servers only, from yesterday on, and with a serial number of its own.
fn lasting(mut params: CertificateParams, days: i64) -> CertificateParams {
    let now = OffsetDateTime::now_utc();
    params.not_before = now - Duration::DAY;
    params.not_after = now + Duration::days(days);
    params.serial_number = Some((fastrand::u128(1 << 120..1 << 127)).to_be_bytes().to_vec().into());
    params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    params
}
