//! A server that has an object for every number, and a client for it. Both are in this process, to be quick and exact.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use nearwire_lab::{Lab, Lender, noise};

const ADDRESS: ([u8; 4], u16) = ([198, 51, 100, 7], 80);
/// A million of them are 20 GiB.
pub const SIZE: usize = 21_475;

fn content(path: &str) -> Result<Vec<u8>> {
    let mut content = vec![0; SIZE];
    noise(path, SIZE as u64).read_exact(&mut content)?;
    Ok(content)
}

/// `None` at the end of the stream.
fn head(stream: &mut BufReader<TcpStream>) -> Result<Option<String>> {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        if stream.read_line(&mut head)? == 0 {
            return Ok(None);
        }
    }
    Ok(Some(head))
}

/// It serves until this process ends, or its lab does.
pub fn serve(lab: &Lab) -> Result<()> {
    let listener = lab.dc.inside(|| Ok(TcpListener::bind(SocketAddr::from(ADDRESS))?))?;
    let answer = |stream: TcpStream| -> Result<()> {
        stream.set_nodelay(true)?;
        let mut stream = BufReader::new(stream);
        while let Some(request) = head(&mut stream)? {
            let body = content(request.split(' ').nth(1).context("no path")?)?;
            let head = format!("HTTP/1.1 200 OK\r\nCache-Control: max-age=86400\r\nContent-Length: {SIZE}\r\n\r\n");
            stream.get_mut().write_all(&[head.as_bytes(), &body].concat())?;
        }
        Ok(())
    };
    std::thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            std::thread::spawn(move || answer(stream));
        }
    });
    Ok(())
}

pub struct Client(BufReader<TcpStream>);

pub struct Got {
    pub is_hit: bool,
    pub first_byte: Instant,
    pub last_byte: Instant,
}

impl Client {
    pub fn connect(programs: &Lender) -> Result<Self> {
        Ok(Self(BufReader::with_capacity(2 * SIZE, programs.connect(ADDRESS.into())?)))
    }

    /// Fails unless the content is right.
    pub fn get(&mut self, number: u64) -> Result<Got> {
        let path = format!("/{number}");
        let mut body = [0; SIZE];
        self.0.get_mut().write_all(format!("GET {path} HTTP/1.1\r\nHost: origin.test\r\n\r\n").as_bytes())?;
        let head = head(&mut self.0)?.context("no response")?;
        let first_byte = Instant::now();
        let last_byte = self.0.read_exact(&mut body).map(|()| Instant::now())?;
        ensure!(body[..] == content(&path)?, "{path} came wrong");
        Ok(Got { is_hit: head.contains("nearwire; hit"), first_byte, last_byte })
    }
}
