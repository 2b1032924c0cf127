//! What an exchange needs from the two sides of a connection, whichever HTTP they speak.

use std::io;
use std::net::IpAddr;
use std::time::Instant;

use bytes::Bytes;

use super::{Endpoint, Route};
pub use crate::activity::CacheStatus;
use crate::activity::NoCacheReason;
use crate::message::{Request, Response};
use crate::store::Span;
use crate::stream::Stream;

/// How one side failed, which is how the other is to see it fail.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Failure {
    /// The server closed before the end of its response.
    Closed,
    /// The server reset the connection or cannot be reached, or we cannot go on with a body.
    Broken,
    ProgramGone,
}

/// Connects to the server that a program asked for.
pub trait Dial: Clone + Send + Sync + 'static {
    fn endpoint(&self) -> Endpoint;

    fn dial(&self) -> impl Future<Output = io::Result<Stream>> + Send;

    /// Notes that the server speaks HTTP, and was there at `seen` on a connection from `source`.
    fn trust(&self, seen: Instant, source: IpAddr);

    /// A way to the same server that has nothing to do with this connection.
    fn route(&self) -> Route;
}

/// The way to the server that the program connected to.
pub trait Server: Sync {
    type Incoming: Incoming;

    /// Sends a request without a body. With `clean`, its response [is clean](Incoming::is_clean).
    fn send(&self, request: &Request, clean: bool) -> impl Future<Output = Result<Self::Incoming, Failure>> + Send;
}

pub enum Data {
    More(Bytes),
    /// With the trailer section, if there is one.
    End(Option<Bytes>),
}

/// A response on its way from the server.
pub trait Incoming: Send + 'static {
    /// The next head. `None` when what comes is not one, and must be passed on as it is.
    fn head(&mut self) -> impl Future<Output = Option<Response>> + Send;

    /// The body's length if the head gave it, or else why the body cannot be stored.
    fn length(&self) -> Result<Option<u64>, NoCacheReason>;

    /// Whether nothing that the program or the server sent earlier can have had a part in it.
    fn is_clean(&self) -> bool;

    fn data(&mut self) -> impl Future<Output = Result<Data, Failure>> + Send;

    /// The trailers of a body of known length, once its last byte has been given. HTTP/1 has none there.
    fn trailers(&self) -> Option<Bytes> {
        None
    }
}

/// The head of a response to a program.
pub enum Opening<'a> {
    /// As the server wrote it.
    Relayed(&'a Response),
    /// From the cache, with another status if `status` is set.
    Stored {
        response: &'a Response,
        status: Option<(u16, &'static str)>,
        extra: Vec<(&'static str, String)>,
        length: Option<u64>,
    },
}

/// Where the body of a response to a program comes from.
#[derive(Clone, Copy)]
pub enum Progress {
    Stored,
    /// The server sends it as the program reads. With the bytes that are left, if that is known.
    Forwarded(Option<u64>),
}

impl Progress {
    pub fn new(status: &CacheStatus, length: Option<u64>) -> Self {
        if status.forwarded.is_some() && !status.confirmed { Self::Forwarded(length) } else { Self::Stored }
    }

    pub fn after(self, given: u64) -> Self {
        match self {
            Self::Forwarded(Some(left)) => Self::Forwarded(Some(left.saturating_sub(given))),
            same => same,
        }
    }

    /// Returns when `program`, which has just been `given` bytes, is ready for more.
    pub async fn pace(self, program: &Stream, given: u64) {
        if let Self::Forwarded(left) = self {
            program.pace(given, left, None).await;
        }
    }
}

/// The `Age` field for so many milliseconds.
pub fn age_field(age: u64) -> (&'static str, String) {
    ("Age", (age / 1000).to_string())
}

/// The response to a program.
pub trait Reply: Send {
    fn interim(&mut self, response: &Response) -> impl Future<Output = io::Result<()>> + Send;

    /// Sets the head, which goes out with whatever is sent next.
    fn begin(&mut self, opening: &Opening<'_>, status: &CacheStatus);

    /// Sends some of `spans`, and returns how many bytes: 0 if the first is a file that cannot be read.
    fn data(&mut self, spans: &[Span]) -> impl Future<Output = io::Result<u64>> + Send;

    /// Says that the last byte will not be the end, although the length is known.
    fn expect_trailers(&mut self) {}

    fn end(&mut self, trailers: Option<Bytes>) -> impl Future<Output = io::Result<()>> + Send;
}
