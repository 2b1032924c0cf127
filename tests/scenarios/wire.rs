//! A fleet member written from `docs/formats.md` alone, so that the daemon is held to that page.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::client::conn::http2::{SendRequest, handshake};
use hyper_util::rt::{TokioExecutor, TokioIo};
use nearwire_lab::Host;
use rcgen::{CertificateParams, CertifiedIssuer, DnType, KeyPair};
use rustls::pki_types::PrivateKeyDer;

const NAME: &str = "member.nearwire.invalid";

fn half(hash: blake3::Hash) -> [u8; 16] {
    *hash.as_bytes().first_chunk().unwrap()
}

pub fn locator(hash: &[u8; 32]) -> [u8; 16] {
    half(blake3::keyed_hash(hash, b"nearwire 1 locator"))
}

fn authority(host: &Host) -> Result<CertifiedIssuer<'static, KeyPair>> {
    let text = std::fs::read_to_string(host.path("/etc/nearwire/fleet.key"))?;
    let key = blake3::Hash::from_hex(text.trim().strip_prefix("nearwire-fleet-key-1:").context("no key")?)?;
    let pkcs8 = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";
    let pair = KeyPair::try_from([&pkcs8[..], &blake3::derive_key("nearwire 1 fleet CA", key.as_bytes())].concat())?;
    let mut params = CertificateParams::default();
    params.distinguished_name.push(DnType::CommonName, "Nearwire fleet");
    Ok(CertifiedIssuer::self_signed(params, pair)?)
}

pub struct Member {
    host: Host,
    node: [u8; 16],
    tls: Arc<rustls::ClientConfig>,
}

pub struct Link {
    runtime: tokio::runtime::Runtime,
    sender: SendRequest<Full<Bytes>>,
    binding: [u8; 32],
}

impl Member {
    /// It stands on `host` and has a certificate from that one's key. It trusts the key of `trusted`.
    pub fn with_keys(host: &Host, trusted: &Host) -> Result<Self> {
        let pair = KeyPair::generate_for(&rcgen::PKCS_ED25519)?;
        let certificate = CertificateParams::new([NAME.into()])?.signed_by(&pair, &*authority(host)?)?.der().clone();
        let mut roots = rustls::RootCertStore::empty();
        roots.add(authority(trusted)?.der().clone())?;
        let node = half(blake3::hash(&certificate));
        let mut tls = rustls::ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots)
            .with_client_auth_cert(vec![certificate], PrivateKeyDer::Pkcs8(pair.serialize_der().into()))?;
        tls.alpn_protocols = vec![b"h2".into()];
        Ok(Self { host: host.clone(), node, tls: tls.into() })
    }

    /// Connects to the daemon of the first host.
    pub fn dial(&self) -> Result<Link> {
        let socket = self.host.inside(|| Ok(std::net::TcpStream::connect("10.1.0.11:7420")?))?;
        socket.set_nonblocking(true)?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let (sender, binding) = runtime.block_on(async {
            let connector = tokio_rustls::TlsConnector::from(self.tls.clone());
            let stream = connector.connect(NAME.try_into()?, tokio::net::TcpStream::from_std(socket)?).await?;
            let tls = stream.get_ref().1;
            let parties = [self.node, half(blake3::hash(&tls.peer_certificates().context("no certificate")?[0]))];
            let binding = tls.export_keying_material([0; 32], b"EXPORTER-nearwire-1", Some(parties.as_flattened()))?;
            let (sender, connection) = handshake(TokioExecutor::new(), TokioIo::new(stream)).await?;
            tokio::spawn(connection);
            anyhow::Ok((sender, binding))
        })?;
        Ok(Link { runtime, sender, binding })
    }
}

impl Link {
    pub fn prove(&self, hash: &[u8; 32]) -> [u8; 16] {
        half(blake3::keyed_hash(hash, &[&b"nearwire 1 want"[..], &self.binding].concat()))
    }

    pub fn want(&mut self, wanted: &[([u8; 16], [u8; 16])]) -> Result<Vec<Option<Vec<u8>>>> {
        Ok(postcard::from_bytes(&self.call("chunks", postcard::to_stdvec(wanted)?)?)?)
    }

    pub fn call(&mut self, route: &str, message: Vec<u8>) -> Result<Bytes> {
        let request = hyper::Request::post(format!("https://{NAME}/v1/{route}")).body(message.into())?;
        self.runtime.block_on(async {
            let response = self.sender.send_request(request).await?;
            ensure!(response.status() == 200, "{}", response.status());
            Ok(response.into_body().collect().await?.to_bytes())
        })
    }
}
