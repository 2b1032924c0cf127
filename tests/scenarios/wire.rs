//! A member in the test's own hands, which stands on a host of the lab.

use std::net::SocketAddr;

use anyhow::Result;
use bytes::Bytes;
use nearwire_lab::Host;

use crate::member::{Connection, Identity, authority, half};

pub fn locator(hash: &[u8; 32]) -> [u8; 16] {
    half(blake3::keyed_hash(hash, b"nearwire 1 locator"))
}

pub struct Member(Host, Identity);

pub struct Link {
    runtime: tokio::runtime::Runtime,
    connection: Connection,
    binding: [u8; 32],
}

impl Member {
    /// It has a certificate from the key of `host`, and trusts that of `trusted`.
    pub fn with_keys(host: &Host, trusted: &Host) -> Result<Self> {
        let [issuer, trusted] = [host, trusted].map(|host| authority(&host.path("/etc/nearwire/fleet.key")));
        Ok(Self(host.clone(), Identity::new(&issuer?, &trusted?)?))
    }

    pub fn dial(&self, address: &str) -> Result<Link> {
        let socket = self.0.inside(|| Ok(std::net::TcpStream::connect(address)?))?;
        socket.set_nonblocking(true)?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let (connection, binding) = runtime.block_on(async { self.1.connect(socket.try_into()?).await })?;
        Ok(Link { runtime, connection, binding })
    }
}

impl Link {
    pub fn prove(&self, hash: &[u8; 32]) -> [u8; 16] {
        half(blake3::keyed_hash(hash, &[&b"nearwire 1 want"[..], &self.binding].concat()))
    }

    pub fn want(&mut self, wanted: &[([u8; 16], [u8; 16])]) -> Result<Vec<Option<Vec<u8>>>> {
        Ok(postcard::from_bytes(&self.call("chunks", postcard::to_stdvec(wanted)?)?)?)
    }

    /// Asks for a tunnel of plain bytes, and ends it.
    pub fn open_tunnel(&mut self, server: SocketAddr) -> Result<()> {
        let open = postcard::to_stdvec(&("site", server, 0_u8, 0_u8))?;
        let series = [&(open.len() as u32).to_le_bytes()[..], &open].concat();
        self.runtime.block_on(self.connection.post("tunnel", series)).map(drop)
    }

    /// Makes a call so many `times` at once, and goes on until `enough`. The result keeps the answers unread.
    pub fn call_without_reading(
        &mut self,
        route: &'static str,
        message: &[u8],
        times: usize,
        enough: &dyn Fn() -> Result<bool>,
    ) -> Result<impl Sized + use<>> {
        let post = |_| {
            let mut connection = self.connection.clone();
            let message = message.to_vec();
            self.runtime.spawn(async move { connection.post(route, message).await })
        };
        let calls: Vec<_> = (0..times).map(post).collect();
        let pause = || self.runtime.block_on(async { tokio::time::sleep(std::time::Duration::from_millis(500)).await });
        nearwire_lab::eventually("enough have been answered", || {
            pause();
            enough()
        })?;
        Ok(calls)
    }

    pub fn call(&mut self, route: &str, message: Vec<u8>) -> Result<Bytes> {
        self.runtime.block_on(self.connection.call(route, message))
    }
}
