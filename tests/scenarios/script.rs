//! Both ends of a connection in the test's own hands.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::time::Duration;

use anyhow::Result;
use nearwire_lab::{Host, PATIENCE};
use socket2::SockRef;

pub const SERVER4: &str = "198.51.100.7:8080";

pub struct Server {
    pub address: SocketAddr,
    pub listener: TcpListener,
}

impl Server {
    pub fn on(host: &Host, address: &str) -> Result<Self> {
        let listener = host.inside(|| Ok(TcpListener::bind(address)?))?;
        // Accepted connections inherit these, and `accept` keeps to the first.
        SockRef::from(&listener).set_read_timeout(Some(PATIENCE))?;
        SockRef::from(&listener).set_write_timeout(Some(PATIENCE))?;
        SockRef::from(&listener).set_tcp_nodelay(true)?;
        SockRef::from(&listener).listen(4096)?;
        Ok(Self { address: listener.local_addr()?, listener })
    }

    pub fn accept(&self) -> Result<TcpStream> {
        Ok(self.listener.accept()?.0)
    }
}

/// Text in which `|` stands for a line end.
pub fn lines(text: &str) -> String {
    text.replace('|', "\r\n")
}

pub trait End {
    fn say(&self, text: &str) -> io::Result<()>;

    /// Reads exactly this text.
    fn hear(&self, text: &str) -> Result<()>;

    /// Reads a head, and returns it with `|` for its line ends.
    fn head(&self) -> io::Result<String>;

    /// Reads a head, which but for Nearwire's `Cache-Status` is this one.
    fn hear_head(&self, text: &str) -> Result<()>;

    /// Reads to the end, and says how that came.
    fn rest(&self) -> (Vec<u8>, Option<io::ErrorKind>);

    fn reset(self) -> io::Result<()>;
}

impl End for TcpStream {
    fn say(&self, text: &str) -> io::Result<()> {
        { self }.write_all(lines(text).as_bytes())
    }

    #[track_caller]
    fn hear(&self, text: &str) -> Result<()> {
        let mut heard = Vec::new();
        let read = self.take(lines(text).len() as u64).read_to_end(&mut heard);
        assert_eq!(String::from_utf8_lossy(&heard), lines(text), "{read:?}");
        Ok(())
    }

    fn head(&self) -> io::Result<String> {
        let mut head = Vec::new();
        let mut byte = [0];
        while !head.ends_with(b"\r\n\r\n") {
            { self }.read_exact(&mut byte)?;
            head.extend(byte);
        }
        Ok(String::from_utf8_lossy(&head).replace("\r\n", "|"))
    }

    #[track_caller]
    fn hear_head(&self, text: &str) -> Result<()> {
        let head = self.head()?;
        assert_eq!(
            head.split_inclusive('|').filter(|line| !line.starts_with("Cache-Status: nearwire")).collect::<String>(),
            text
        );
        Ok(())
    }

    fn rest(&self) -> (Vec<u8>, Option<io::ErrorKind>) {
        let mut rest = Vec::new();
        let error = { self }.read_to_end(&mut rest).err();
        (rest, error.map(|error| error.kind()))
    }

    fn reset(self) -> io::Result<()> {
        SockRef::from(&self).set_linger(Some(Duration::ZERO))
    }
}
