//! What is kept of a request, and how it is shown.

use std::net::SocketAddr;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};

use super::RelayReason;
use super::{CacheStatus, Outcome, Party, Sharing};
use crate::message::Request;
use crate::metrics::Traffic;

const MAX_PART_LEN: usize = 1024;

#[derive(Default)]
pub struct Asked {
    /// The method and then the URL, in printable ASCII.
    text: String,
    url_at: usize,
    host: Range<usize>,
    has_cookie: bool,
    answer: OnceLock<(u16, CacheStatus)>,
    /// For a connection that is not read at all, why not.
    relayed: Option<RelayReason>,
}

fn push_printable(text: &mut String, bytes: &[u8]) {
    for byte in bytes.iter().take(MAX_PART_LEN) {
        if byte.is_ascii_graphic() { text.push(char::from(*byte)) } else { *text += &format!("%{byte:02X}") }
    }
}

/// Without the user and password.
fn server_of(authority: &[u8]) -> &[u8] {
    authority.rsplit(|byte| *byte == b'@').next().unwrap_or_default()
}

impl Asked {
    pub fn of(scheme: &str, request: &Request) -> Self {
        let mut host = request.fields.one("host").unwrap_or_default();
        let mut path = request.target();
        // Such a target names its server itself.
        if !path.starts_with(b"/") && path != b"*" {
            let rest = &path[path.windows(3).position(|part| part == b"://").map_or(0, |at| at + 3)..];
            (host, path) = rest.split_at(rest.iter().position(|byte| b"/?#".contains(byte)).unwrap_or(rest.len()));
        }
        // Some servers take a session's id after a semicolon.
        let path = path.split(|byte| b"?#;".contains(byte)).next().unwrap_or_default();
        let mut text = String::with_capacity(32 + host.len() + path.len().min(MAX_PART_LEN));
        push_printable(&mut text, request.method());
        let url_at = text.len();
        text.extend([scheme, "://"]);
        let host_at = text.len();
        push_printable(&mut text, server_of(host));
        text[host_at..].make_ascii_lowercase();
        let host = host_at..text.len();
        push_printable(&mut text, path);
        Self { text, url_at, host, has_cookie: request.fields.has("cookie"), ..Self::default() }
    }

    pub fn relayed(why: RelayReason, name: Option<&str>) -> Self {
        let mut text = String::from(if name.is_some() { "https://" } else { "" });
        push_printable(&mut text, name.unwrap_or_default().as_bytes());
        Self { text, relayed: Some(why), ..Self::default() }
    }

    pub fn answered(&self, code: u16, status: CacheStatus) {
        let _ = self.answer.set((code, status));
    }

    fn status(&self) -> Option<&CacheStatus> {
        self.answer.get().map(|(_, status)| status)
    }

    pub fn url(&self) -> Option<String> {
        Some(self.text[self.url_at..].to_owned()).filter(|url| !url.is_empty())
    }

    pub fn outcome(&self) -> Outcome {
        self.status()
            .map_or(if self.relayed.is_some() { Outcome::Relayed } else { Outcome::Failed }, CacheStatus::outcome)
    }

    /// `None` while there is no answer.
    pub fn reason(&self) -> Option<String> {
        self.status().map(CacheStatus::explain).or_else(|| Some(format!("not cached: {}", self.relayed?.sentence())))
    }

    /// Its server, if any user could have asked for the same and got it from the cache.
    pub fn public_host(&self) -> Option<&str> {
        let is_cached = matches!(self.outcome(), Outcome::Hit | Outcome::Confirmed | Outcome::Stored);
        let is_public = self.status()?.sharing != Some(Sharing::Permitted) && !self.has_cookie;
        (is_cached && is_public).then(|| &self.text[self.host.clone()])
    }
}

#[derive(Clone)]
pub struct Record {
    pub ended: SystemTime,
    pub took: Duration,
    pub party: Arc<Party>,
    pub asked: Arc<Asked>,
    pub traffic: Traffic,
    pub sent: u64,
    pub is_whole: bool,
}

/// Bytes for a program, by where they came from.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Received {
    pub here: u64,
    pub peer: u64,
    pub agent: u64,
    pub server: u64,
}

impl Received {
    pub(super) fn of(Traffic { local, peers, wan }: Traffic, party: &Party) -> Self {
        let agent = if party.is_tunnelled.load(Relaxed) { wan } else { 0 };
        Self { here: local, peer: peers, agent, server: wan - agent }
    }

    pub fn by_source(&self) -> [(&'static str, u64); 4] {
        [("here", self.here), ("peer", self.peer), ("agent", self.agent), ("server", self.server)]
    }

    pub fn total(&self) -> u64 {
        self.here + self.peer + self.agent + self.server
    }

    /// Where the most came from, of what has come since `earlier`.
    pub fn source_since(&self, earlier: &Self) -> Option<&'static str> {
        let both = self.by_source().into_iter().zip(earlier.by_source());
        let more = both.map(|((name, now), (_, then))| (now.saturating_sub(then), name));
        more.max().filter(|(bytes, _)| *bytes > 0).map(|(_, name)| name)
    }
}

/// A line of the access log. A field is never removed or renamed.
#[derive(Serialize, Deserialize)]
pub struct Entry {
    pub time: String,
    pub duration_ms: f64,
    pub uid: Option<u32>,
    pub pid: Option<u32>,
    pub process: Option<String>,
    pub client_site: Option<String>,
    pub server: SocketAddr,
    pub method: Option<String>,
    pub url: Option<String>,
    pub status: Option<u16>,
    pub outcome: Outcome,
    pub cache_status: Option<String>,
    pub reason: String,
    pub received: Received,
    pub sent: u64,
    pub complete: bool,
}

impl Record {
    pub fn entry(&self) -> Entry {
        let Self { party, asked, .. } = self;
        Entry {
            time: humantime::format_rfc3339_millis(self.ended.max(SystemTime::UNIX_EPOCH)).to_string(),
            duration_ms: self.took.as_micros() as f64 / 1e3,
            uid: party.uid,
            pid: party.pid,
            process: party.name().map(str::to_owned),
            client_site: party.site.clone(),
            server: party.server,
            method: Some(asked.text[..asked.url_at].to_owned()).filter(|method| !method.is_empty()),
            url: asked.url(),
            status: asked.answer.get().map(|(code, _)| *code),
            outcome: asked.outcome(),
            cache_status: asked.status().map(CacheStatus::to_string),
            reason: asked
                .reason()
                .unwrap_or_else(|| "the server gave no HTTP response, or the program left first".into()),
            received: Received::of(self.traffic, party),
            sent: self.sent,
            complete: self.is_whole,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_is_kept_without_what_may_be_a_credential_or_drive_a_terminal() {
        for (line, host, url) in [
            ("GET /a/b?X-Amz-Signature=secret", "Files.Test", "http://files.test/a/b"),
            ("GET /a;jsessionid=secret", "user:secret@files.test", "http://files.test/a"),
            ("GET http://user:secret@other.test:81/a?secret", "files.test", "http://other.test:81/a"),
            ("GET http://other.test?secret", "files.test", "http://other.test"),
            ("CONNECT user:secret@other.test:443", "files.test", "http://other.test:443"),
            ("GET /\u{9b}2J\u{202e}", "a\tb", "http://a%09b/%C2%9B2J%E2%80%AE"),
        ] {
            let request = Request::parse(format!("{line} HTTP/1.1\r\nHost: {host}\r\n\r\n").as_bytes());
            assert_eq!(Asked::of("http", &request.complete().unwrap()).url().unwrap(), url);
        }
    }
}
