//! Who a daemon is. The fleet key derives a CA, from which each daemon issues its own certificate.

use std::fmt;
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose, IsCa, KeyPair};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, ConnectionCommon, RootCertStore, ServerConfig};
use serde::{Deserialize, Serialize};

use super::key::FleetKey;
use crate::chunk::ChunkId;

/// The one name in every member's certificate. Members are told apart by [`NodeId`].
pub const MEMBER_NAME: &str = "member.nearwire.invalid";
/// What comes before the seed in the PKCS #8 form of an Ed25519 key (RFC 8410).
const ED25519_PREFIX: [u8; 16] = [0x30, 0x2e, 2, 1, 0, 0x30, 5, 6, 3, 0x2b, 0x65, 0x70, 4, 0x22, 4, 0x20];

/// A hash of a daemon's certificate. It is new at each start, so cloned disks never share one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeId(pub [u8; 16]);

impl NodeId {
    fn of(certificate: &CertificateDer<'_>) -> Self {
        Self(first_16(blake3::hash(certificate)))
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&hex::encode(self.0))
    }
}

fn first_16(hash: blake3::Hash) -> [u8; 16] {
    *hash.as_bytes().first_chunk().expect("a hash has 32 bytes")
}

pub struct Identity {
    pub node: NodeId,
    pub client: Arc<ClientConfig>,
    pub server: Arc<ServerConfig>,
}

impl Identity {
    /// Certificates are valid for all time, so a wrong clock keeps no host out.
    pub fn issue(key: &FleetKey) -> Result<Self, Box<dyn std::error::Error + Send + Sync>> {
        let ca_key = KeyPair::try_from([&ED25519_PREFIX[..], &key.derive("nearwire 1 fleet CA")].concat())?;
        let mut ca = CertificateParams::default();
        ca.distinguished_name.push(DnType::CommonName, "Nearwire fleet");
        ca.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        let ca = CertifiedIssuer::self_signed(ca, ca_key)?;

        let own_key = KeyPair::generate_for(&rcgen::PKCS_ED25519)?;
        let mut own = CertificateParams::new([MEMBER_NAME.to_owned()])?;
        own.not_before = rcgen::date_time_ymd(1970, 1, 1);
        own.distinguished_name.push(DnType::CommonName, "Nearwire member");
        own.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        let chain = vec![own.signed_by(&own_key, &ca)?.der().clone()];
        let own_key = PrivateKeyDer::Pkcs8(own_key.serialize_der().into());

        let mut roots = RootCertStore::empty();
        roots.add(ca.der().clone())?;
        let roots = Arc::new(roots);
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let mut client = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_root_certificates(roots.clone())
            .with_client_auth_cert(chain.clone(), own_key.clone_key())?;
        client.alpn_protocols = vec![b"h2".into()];
        client.resumption = rustls::client::Resumption::disabled();
        let node = NodeId::of(&chain[0]);
        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_client_cert_verifier(WebPkiClientVerifier::builder_with_provider(roots, provider).build()?)
            .with_single_cert(chain, own_key)?;
        server.alpn_protocols = vec![b"h2".into()];
        server.send_tls13_tickets = 0;
        Ok(Self { node, client: client.into(), server: server.into() })
    }
}

/// Shows that one knows a chunk's id, to one party on one connection.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Proof([u8; 16]);

/// One TLS connection between two members.
#[derive(Clone, Copy)]
pub struct Channel {
    /// The member at the other end.
    pub other: NodeId,
    binding: [u8; 32],
}

impl Channel {
    pub(super) fn of<Side>(tls: &ConnectionCommon<Side>, own: NodeId, we_dialled: bool) -> Option<Self> {
        let other = NodeId::of(tls.peer_certificates()?.first()?);
        let parties = if we_dialled { [own.0, other.0] } else { [other.0, own.0] };
        let binding = tls.export_keying_material([0; 32], b"EXPORTER-nearwire-1", Some(parties.as_flattened())).ok()?;
        Some(Self { other, binding })
    }

    pub fn prove(&self, chunk: &ChunkId) -> Proof {
        Proof(first_16(
            blake3::Hasher::new_keyed(chunk.as_bytes()).update(b"nearwire 1 want").update(&self.binding).finalize(),
        ))
    }

    pub fn accepts(&self, chunk: &ChunkId, proof: &Proof) -> bool {
        // Hashes compare in constant time.
        let padded = |proof: &Proof| blake3::Hash::from_bytes(bytemuck::cast([proof.0, [0; 16]]));
        padded(&self.prove(chunk)) == padded(proof)
    }
}
