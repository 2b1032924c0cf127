//! Sockets that a process on a host makes, and a test then uses. The kernel's hooks go by where and
//! by whom a socket was made, so the test plays both the program and its server.

use std::io::{IoSliceMut, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::sync::Mutex;

use anyhow::{Context, Result, bail};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, SockaddrStorage, connect, recvmsg};

use crate::{Host, PATIENCE, Process};

pub struct Lender {
    line: Mutex<UnixStream>,
    _process: Process,
}

impl Host {
    /// `under` is what comes before the program on its command line, such as `nearwire run --`.
    pub fn lender(&self, under: &str) -> Result<Lender> {
        let (ours, theirs) = UnixStream::pair()?;
        ours.set_read_timeout(Some(PATIENCE))?;
        let process = Process::start(self.command(&format!("exec {under} lend-sockets")).stdin(OwnedFd::from(theirs)))?;
        let lender = Lender { line: Mutex::new(ours), _process: process };
        // Once it has answered, it is running.
        lender.socket(libc::AF_INET, 0)?;
        Ok(lender)
    }
}

impl Lender {
    /// A new stream socket.
    #[expect(unsafe_code, reason = "a received descriptor is a bare number")]
    pub fn socket(&self, family: i32, protocol: i32) -> Result<OwnedFd> {
        let mut line = self.line.lock().ok().context("another thread panicked")?;
        line.write_all([family, protocol].map(i32::to_ne_bytes).as_flattened())?;
        let mut byte = [0];
        let mut control = nix::cmsg_space!(RawFd);
        let mut data = [IoSliceMut::new(&mut byte)];
        let message = recvmsg::<()>(line.as_raw_fd(), &mut data, Some(&mut control), MsgFlags::MSG_CMSG_CLOEXEC)?;
        let Some(ControlMessageOwned::ScmRights(lent)) = message.cmsgs()?.next() else { bail!("no socket was lent") };
        // SAFETY: the kernel has just made this descriptor for us.
        Ok(unsafe { OwnedFd::from_raw_fd(lent[0]) })
    }

    pub fn socket_for(&self, server: SocketAddr) -> Result<OwnedFd> {
        self.socket(if server.is_ipv4() { libc::AF_INET } else { libc::AF_INET6 }, 0)
    }

    pub fn connect(&self, server: SocketAddr) -> Result<TcpStream> {
        let stream = TcpStream::from(self.socket_for(server)?);
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        stream.set_nodelay(true)?;
        connect(stream.as_raw_fd(), &SockaddrStorage::from(server)).map_err(std::io::Error::from)?;
        Ok(stream)
    }
}
