//! Files sent by netcat over a bare socket, between a host and the data centre.

use std::io::Read;
use std::sync::atomic::{AtomicU16, Ordering};

use anyhow::Result;

use crate::{Host, Lab, Process, Published, Transfer};

/// A file that is in the data centre's home, which every host can read.
pub struct Raw {
    path: String,
    pub file: Published,
}

/// Each transfer has a port of its own.
fn port() -> u16 {
    static NEXT: AtomicU16 = AtomicU16::new(10_000);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

impl Lab {
    pub fn raw(&self, name: &str, mut content: impl Read) -> Result<Raw> {
        let mut bytes = Vec::new();
        content.read_to_end(&mut bytes)?;
        self.dc.write(name, &bytes)?;
        let file = Published { url: name.into(), size: bytes.len() as u64, hash: blake3::hash(&bytes) };
        Ok(Raw { path: self.dc.path(name).display().to_string(), file })
    }

    /// Starts a download on `host`, with `under` before its command. The server lasts as long as the result.
    pub fn begin_download(&self, host: &Host, under: &str, raw: &Raw) -> Result<(Transfer, Process)> {
        let (server, port) = self.offer(raw)?;
        Ok((host.transfer(&format!("{under} nc -d 198.51.100.7"), &raw.on(port))?, server))
    }

    /// Starts a server that sends the file once, and returns its port.
    pub fn offer(&self, raw: &Raw) -> Result<(Process, u16)> {
        let port = port();
        let server = self.dc.spawn(&format!("nc -Nl {port} <{}", raw.path))?;
        self.dc.wait_for_port(port).map(|()| (server, port))
    }

    /// Downloads and checks the file under `nearwire run`, and returns the WAN bytes that it took.
    pub fn download(&self, host: &Host, raw: &Raw) -> Result<u64> {
        self.wan_cost(|| {
            self.begin_download(host, "nearwire run --", raw).and_then(|(transfer, _server)| transfer.finish())
        })
    }

    pub fn upload(&self, host: &Host, raw: &Raw) -> Result<u64> {
        let port = port();
        let transfer = self.dc.transfer("nc -dl", &raw.on(port))?;
        self.dc.wait_for_port(port)?;
        self.wan_cost(|| {
            let _sender = host.spawn(&format!("nearwire run -- nc -N 198.51.100.7 {port} <{}", raw.path))?;
            transfer.finish()
        })
    }
}

impl Raw {
    /// For a [`Transfer`] whose command ends with the port.
    pub fn on(&self, port: u16) -> Published {
        Published { url: port.to_string(), ..self.file.clone() }
    }
}
