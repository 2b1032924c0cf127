//! Writes one response to a program in HTTP/1.

use std::io::{self, IoSlice, Write};

use bytes::Bytes;

use crate::cache::rules::fields_for;
use crate::cache::sides::{CacheStatus, Opening, Progress, Reply};
use crate::message::framing::Framing;
use crate::message::{Request, Response, is, status_line, write_fields};
use crate::store::Span;
use crate::stream::Stream;

/// What becomes of the program's connection after a response.
#[derive(Clone, Copy, PartialEq)]
pub enum Persistence {
    /// As the program and the server have it.
    AsAsked,
    /// We close it, and say so in the head.
    Close,
}

pub struct Writer<'a> {
    program: &'a Stream,
    request: &'a Request,
    persistence: Persistence,
    /// Goes out with the next write.
    waiting: Vec<u8>,
    chunked: bool,
    progress: Progress,
    pub has_begun: bool,
    /// The connection is to be closed after this response.
    pub closes: bool,
    /// The head was the server's own, so it is the server that closes.
    pub is_relayed: bool,
    /// Only that close ends the body, so a close must not stand for a failure.
    pub ends_with_close: bool,
}

impl<'a> Writer<'a> {
    pub fn new(program: &'a Stream, request: &'a Request, persistence: Persistence) -> Self {
        let closes = !request.persists() || persistence == Persistence::Close;
        Self {
            program,
            request,
            persistence,
            waiting: Vec::new(),
            chunked: false,
            progress: Progress::Stored,
            has_begun: false,
            closes,
            is_relayed: false,
            ends_with_close: false,
        }
    }

    /// The head that it would send.
    pub fn head(mut self, opening: &Opening<'_>, status: &CacheStatus) -> Vec<u8> {
        self.begin(opening, status);
        self.waiting
    }

    async fn write(&mut self, content: &[&[u8]]) -> io::Result<u64> {
        let len: usize = content.iter().map(|run| run.len()).sum();
        let is_chunk = self.chunked && len > 0;
        if is_chunk {
            write!(self.waiting, "{len:x}\r\n")?;
        }
        let parts =
            [&self.waiting[..]].into_iter().chain(content.iter().copied()).chain(is_chunk.then_some(&b"\r\n"[..]));
        self.program.write_all(&mut parts.map(IoSlice::new).collect::<Vec<IoSlice<'_>>>()).await?;
        self.waiting.clear();
        Ok(len as u64)
    }
}

/// A server's head with our `Cache-Status` as its last field.
pub fn relayed_head(response: &Response, status: &CacheStatus, persistence: Persistence) -> Vec<u8> {
    let raw = response.fields.raw();
    let mut head = raw[..raw.len() - "\r\n".len()].to_vec();
    if persistence == Persistence::Close && response.persists() && response.status != 101 {
        let is_kept = |line: &&[u8]| !line.get(.."connection:".len()).is_some_and(|start| is(start, "connection:"));
        head = head.split_inclusive(|byte| *byte == b'\n').filter(is_kept).flatten().copied().collect();
        head.extend_from_slice(b"Connection: close\r\n");
    }
    head.extend_from_slice(format!("Cache-Status: {status}\r\n\r\n").as_bytes());
    head
}

impl Reply for Writer<'_> {
    async fn interim(&mut self, response: &Response) -> io::Result<()> {
        self.program.send(response.fields.raw()).await
    }

    fn begin(&mut self, opening: &Opening<'_>, cache_status: &CacheStatus) {
        self.has_begun = true;
        let (response, status, extra, length) = match opening {
            Opening::Stored { response, status, extra, length } => (response, status, extra, length),
            Opening::Relayed(response) => {
                let framing = Framing::of_response(response, false);
                self.chunked = matches!(framing, Some(Framing::Chunked(_)));
                let length = if let Some(Framing::Length(length)) = framing { Some(length) } else { None };
                self.progress = Progress::new(cache_status, length);
                self.closes = self.closes || !response.persists();
                self.is_relayed = true;
                self.waiting = relayed_head(response, cache_status, self.persistence);
                return;
            }
        };
        self.progress = Progress::new(cache_status, *length);
        let (code, reason) =
            status.map_or((response.status, response.reason()), |(code, reason)| (code, reason.as_bytes()));
        let mut own: Vec<(&str, String)> = Vec::with_capacity(3);
        match length {
            _ if matches!(code, 204 | 304) => {}
            Some(length) => own.push(("Content-Length", length.to_string())),
            None if self.request.minor > 0 => {
                self.chunked = true;
                own.push(("Transfer-Encoding", "chunked".into()));
            }
            None => (self.closes, self.ends_with_close) = (true, true),
        }
        if self.closes || self.request.minor == 0 {
            own.push(("Connection", if self.closes { "close" } else { "keep-alive" }.into()));
        }
        own.push(("Cache-Status", cache_status.to_string()));

        let stored = fields_for(response, code);
        let added = extra.iter().chain(&own).map(|(name, value)| (name.as_bytes(), value.as_bytes()));
        self.waiting = write_fields(status_line(code, reason), stored.chain(added));
    }

    async fn data(&mut self, spans: &[Span]) -> io::Result<u64> {
        // A chunk's size is a promise, which a file that cannot be read would break.
        let sent = match (spans.first(), self.program.bare().filter(|_| !self.chunked)) {
            (Some(span @ Span::File(_)), None) => self.write(&[&span.load().await.unwrap_or_default()]).await,
            (Some(Span::File(span)), Some(program)) => {
                self.write(&[]).await?;
                program.send_file(span.file(), span.offset, span.len).await
            }
            _ => self.write(&spans.iter().map_while(Span::in_memory).map(|run| &run[..]).collect::<Vec<&[u8]>>()).await,
        }?;
        self.progress = self.progress.after(sent);
        self.progress.pace(self.program, sent).await;
        Ok(sent)
    }

    async fn end(&mut self, trailers: Option<Bytes>) -> io::Result<()> {
        if self.chunked {
            self.waiting.extend_from_slice(b"0\r\n");
            self.waiting.extend_from_slice(trailers.as_deref().unwrap_or(b"\r\n"));
        }
        self.write(&[]).await.map(drop)
    }
}
