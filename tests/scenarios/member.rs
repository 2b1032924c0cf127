//! A fleet member written from `docs/formats.md` alone, so that daemon and coordinator are held to that page.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::client::conn::http2::{SendRequest, handshake};
use hyper_util::rt::{TokioExecutor, TokioIo};
use rcgen::{CertificateParams, CertifiedIssuer, DnType, KeyPair};
use rustls::pki_types::PrivateKeyDer;

const NAME: &str = "member.nearwire.invalid";

pub type Authority = CertifiedIssuer<'static, KeyPair>;

pub fn half(hash: blake3::Hash) -> [u8; 16] {
    *hash.as_bytes().first_chunk().expect("a hash is longer")
}

pub fn authority(key_file: &Path) -> Result<Authority> {
    let text = std::fs::read_to_string(key_file)?;
    let key = blake3::Hash::from_hex(text.trim().strip_prefix("nearwire-fleet-key-1:").context("no key")?)?;
    let pkcs8 = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
    let pair = KeyPair::try_from([&pkcs8[..], &blake3::derive_key("nearwire 1 fleet CA", key.as_bytes())].concat())?;
    let mut params = CertificateParams::default();
    params.distinguished_name.push(DnType::CommonName, "Nearwire fleet");
    Ok(CertifiedIssuer::self_signed(params, pair)?)
}

pub struct Identity {
    node: [u8; 16],
    tls: Arc<rustls::ClientConfig>,
}

#[derive(Clone)]
pub struct Connection(SendRequest<Full<Bytes>>);

impl Identity {
    pub fn new(issuer: &Authority, trusted: &Authority) -> Result<Self> {
        let pair = KeyPair::generate_for(&rcgen::PKCS_ED25519)?;
        let certificate = CertificateParams::new([NAME.into()])?.signed_by(&pair, &**issuer)?.der().clone();
        let mut roots = rustls::RootCertStore::empty();
        roots.add(trusted.der().clone())?;
        let node = half(blake3::hash(&certificate));
        let mut tls = rustls::ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots)
            .with_client_auth_cert(vec![certificate], PrivateKeyDer::Pkcs8(pair.serialize_der().into()))?;
        tls.alpn_protocols = vec![b"h2".into()];
        Ok(Self { node, tls: tls.into() })
    }

    /// Returns the connection's binding too.
    pub async fn connect(&self, socket: tokio::net::TcpStream) -> Result<(Connection, [u8; 32])> {
        let stream = tokio_rustls::TlsConnector::from(self.tls.clone()).connect(NAME.try_into()?, socket).await?;
        let tls = stream.get_ref().1;
        let parties = [self.node, half(blake3::hash(&tls.peer_certificates().context("no certificate")?[0]))];
        let binding = tls.export_keying_material([0; 32], b"EXPORTER-nearwire-1", Some(parties.as_flattened()))?;
        let (sender, connection) = handshake(TokioExecutor::new(), TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        Ok((Connection(sender), binding))
    }
}

impl Connection {
    pub async fn post(&mut self, route: &str, message: Vec<u8>) -> Result<Incoming> {
        let request = hyper::Request::post(format!("https://{NAME}/v1/{route}")).body(message.into())?;
        let response = self.0.send_request(request).await?;
        ensure!(response.status() == 200, "{}", response.status());
        Ok(response.into_body())
    }

    pub async fn call(&mut self, route: &str, message: Vec<u8>) -> Result<Bytes> {
        Ok(self.post(route, message).await?.collect().await?.to_bytes())
    }
}
