//! A download by an unmodified client, whose body is hashed as it comes.

use std::io::Read;

use anyhow::{Context, Result, ensure};

use crate::{Host, Process, Published};

pub struct Transfer {
    pub process: Process,
    hash: blake3::Hasher,
    file: Published,
}

impl Host {
    /// Starts `client`, which writes the URL that it is given to standard output.
    pub fn transfer(&self, client: &str, file: &Published) -> Result<Transfer> {
        let process = self.spawn(&format!("{client} '{}'", file.url))?;
        Ok(Transfer { process, hash: blake3::Hasher::new(), file: file.clone() })
    }

    pub fn begin(&self, file: &Published) -> Result<Transfer> {
        self.transfer(&Transfer::under_run(), file)
    }

    pub fn fetch_with(&self, options: &str, file: &Published) -> Result<()> {
        self.transfer(&format!("{} {options}", Transfer::under_run()), file)?.finish()
    }

    /// Downloads a file with curl under `nearwire run`, and checks it.
    pub fn fetch(&self, file: &Published) -> Result<()> {
        self.begin(file)?.finish()
    }
}

impl Transfer {
    pub const CURL: &str = "curl -sSf --max-time 600 --speed-limit 1 --speed-time 60";

    pub fn under_run() -> String {
        format!("nearwire run -- {}", Self::CURL)
    }

    pub fn all_at_once<'a>(hosts: impl IntoIterator<Item = &'a Host>, client: &str, file: &Published) -> Result<()> {
        Self::finish_all(hosts.into_iter().map(|host| host.transfer(client, file)).collect::<Result<Vec<Self>>>()?)
    }

    /// Reads up to `bytes` more. In between, the client waits for us.
    pub fn read(&mut self, bytes: u64) -> Result<()> {
        self.hash.update_reader(self.process.stdout.as_mut().context("no pipe")?.take(bytes))?;
        Ok(())
    }

    pub fn finish(mut self) -> Result<()> {
        self.read(u64::MAX)?;
        let status = self.process.wait()?;
        let Published { url, size, hash } = &self.file;
        ensure!(status.success(), "the download of {url} failed ({status}) after {} bytes", self.hash.count());
        ensure!(self.hash.finalize() == *hash, "{url} came wrong: {} bytes of {size}", self.hash.count());
        Ok(())
    }

    /// Finishes several at once.
    pub fn finish_all(transfers: impl IntoIterator<Item = Self>) -> Result<()> {
        std::thread::scope(|scope| {
            let threads: Vec<_> = transfers.into_iter().map(|transfer| scope.spawn(|| transfer.finish())).collect();
            threads.into_iter().try_for_each(|thread| thread.join().expect("finishing does not panic"))
        })
    }
}
