//! Why a request was or was not cached and shared: as a `Cache-Status` field, and as a sentence.

use std::fmt;

use serde::{Deserialize, Serialize};

const SLOW_PEER: &str = "slow-peer";

/// Each `detail` that says what stood in the way.
const OBSTACLES: [(&str, &str); 24] = [
    ("credentials", "the request has credentials, and its host is not in cache.share_authorized"),
    ("forwarded", "the request has a field that could steer what others get"),
    ("precondition", "the request has a condition or a range that only the server can judge"),
    ("target", "the request is not for a path on one host"),
    ("body", "the request has a body"),
    ("handover", "the request came to a daemon that a new one is replacing"),
    ("no-store", "Cache-Control says no-store"),
    ("private", "Cache-Control says private"),
    ("set-cookie", "the response sets a cookie"),
    ("vary", "the response varies by user, or by anything"),
    ("cookie", "the request has a cookie, and the response is neither public nor fresh"),
    ("no-lifetime", "the response has no lifetime and no validator"),
    ("status", "its status is about the request, its sender or the server's health"),
    ("redirect", "it redirects to a URL with a query, which may run out"),
    ("stream", "it is an event stream or multipart, or announces trailers"),
    ("range", "it is a part that cannot be fitted to the whole"),
    ("no-validator", "it needed credentials, and has neither a strong ETag nor a digest"),
    ("digest", "it is a part or an encoding of content that is named by a digest"),
    ("connection", "it may be the answer to another request on its connection"),
    ("framing", "it ends only with its connection"),
    ("head", "its head is too large to keep"),
    ("no-room", "it is too large for store.max_size, or for the room that is left"),
    ("disk", "the store's disk is full or failing"),
    (SLOW_PEER, "the server was faster than the peers that have it, and the store could not take it"),
];

/// Why a whole connection is left unread.
const RELAYS: [(&str, &str); 9] = [
    ("client", "its client does not read it as HTTP, or is at this site"),
    ("port", "its port is in neither intercept.http_ports nor https.ports"),
    ("unchosen", "its address is left alone, or its process only shares a cgroup with a command under `run`"),
    ("not-http", "it is not HTTP that the cache can follow, or uses NTLM or Negotiate"),
    ("unlisted", "its TLS name is not in https.hosts"),
    ("listed-later", "its TLS name was listed after its command had started"),
    ("no-name", "it is not TLS, or names no server"),
    ("rejected", "this program rejected our certificate; see `nearwire trust`"),
    ("unverified", "the server could not be verified, or wants a client certificate or another protocol"),
];

fn look_up(table: &[(&str, &'static str)], word: &'static str) -> &'static str {
    table.iter().find(|(known, _)| *known == word).map_or(word, |(_, sentence)| sentence)
}

pub fn explain_relay(why: &'static str) -> String {
    format!("not cached: {}", look_up(&RELAYS, why))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Hit,
    /// The server was asked, and the body came from the site.
    Confirmed,
    Stored,
    /// The response could not be kept.
    Uncached,
    /// The request was not for the cache.
    Bypassed,
    Relayed,
    Failed,
}

impl Outcome {
    pub const ALL: [Self; 7] =
        [Self::Hit, Self::Confirmed, Self::Stored, Self::Uncached, Self::Bypassed, Self::Relayed, Self::Failed];

    pub fn name(self) -> &'static str {
        ["hit", "confirmed", "stored", "uncached", "bypassed", "relayed", "failed"][self as usize]
    }
}

/// Who else can get a response.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sharing {
    Site,
    Address,
    Permitted,
    Off,
    Alone,
}

impl Sharing {
    fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::Site => ("site", "shared with the site"),
            Self::Address => ("address", "shared only by address, since the daemon did not resolve its Host to that"),
            Self::Permitted => ("permitted", "shared only after the server's yes"),
            Self::Off => ("off", "not shared, since fleet.share is false"),
            Self::Alone => ("no-fleet", "not shared, since there is no fleet key"),
        }
    }
}

/// Our member of the `Cache-Status` field (RFC 9211).
#[derive(Clone, Copy, Debug, Default)]
pub struct CacheStatus {
    /// The cache's name.
    pub by: &'static str,
    /// Why the request went to the server, if it did.
    pub forwarded: Option<&'static str>,
    pub confirmed: bool,
    /// The server began to send what the site had already.
    pub collapsed: bool,
    pub stored: bool,
    /// It is shown only for what is stored.
    pub sharing: Option<Sharing>,
    /// Seconds of freshness left.
    pub ttl: Option<i64>,
    pub detail: Option<&'static str>,
}

impl CacheStatus {
    pub fn bypassed(self, why: &'static str) -> Self {
        match why {
            "method" => Self { forwarded: Some("method"), ..self },
            _ => Self { forwarded: Some("bypass"), detail: Some(why), ..self },
        }
    }

    /// For a response that the server sends because it is faster than the peers that have it.
    pub fn hedged(self) -> Self {
        let forwarded = self.forwarded.or(Some("miss"));
        Self { forwarded, confirmed: false, collapsed: false, detail: Some(SLOW_PEER), ..self }
    }

    pub fn outcome(&self) -> Outcome {
        match (self.forwarded, self.detail) {
            (None, _) => Outcome::Hit,
            (Some("method" | "bypass"), _) => Outcome::Bypassed,
            _ if self.stored => Outcome::Stored,
            (_, Some("permitted")) => Outcome::Confirmed,
            _ if self.confirmed || self.collapsed => Outcome::Confirmed,
            // What the site lacked of a part was fetched, and kept.
            (Some("partial"), None | Some("peer")) => Outcome::Stored,
            _ => Outcome::Uncached,
        }
    }

    pub fn explain(&self) -> String {
        let before = match self.forwarded {
            _ if self.detail == Some(SLOW_PEER) => "the peers that have it are slower than the server",
            Some("uri-miss") => "new to the site",
            Some("stale") => "stale",
            Some("partial") => "the site had only a part",
            Some("request") => "needs permission",
            _ => "no copy suits this request",
        };
        match (self.outcome(), self.detail) {
            (Outcome::Hit, Some("peer")) => "fresh at a peer".into(),
            (Outcome::Hit, _) => "fresh on this host".into(),
            (Outcome::Confirmed, Some("permitted")) => "the server permitted it, and the site had it".into(),
            (Outcome::Confirmed, _) => format!("{before}; the server's answer showed that the site had it"),
            (Outcome::Stored, _) => match self.sharing.filter(|_| self.stored) {
                Some(sharing) => format!("{before}; stored, and {}", sharing.words().1),
                None => format!("{before}; the rest was fetched"),
            },
            (_, Some(why)) => format!("not cached: {}", look_up(&OBSTACLES, why)),
            (_, None) => "not cached: the method is not GET".into(),
        }
    }
}

impl fmt::Display for CacheStatus {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.forwarded {
            Some(why) => write!(out, "{}; fwd={why}", self.by)?,
            None => write!(out, "{}; hit", self.by)?,
        }
        let flags = [(self.confirmed, "; fwd-status=304"), (self.collapsed, "; collapsed"), (self.stored, "; stored")];
        flags.iter().filter(|(is_set, _)| *is_set).try_for_each(|(_, flag)| out.write_str(flag))?;
        self.sharing
            .iter()
            .filter(|_| self.stored)
            .try_for_each(|sharing| write!(out, "; share={}", sharing.words().0))?;
        if let Some(ttl) = self.ttl {
            write!(out, "; ttl={ttl}")?;
        }
        if let Some(detail) = self.detail {
            write!(out, "; detail={detail}")?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_manual_and_the_sentences_cover_the_same_details() {
        let manual = std::fs::read_to_string("../docs/caching.md").unwrap();
        let rows = manual.split_once("| `detail` |").unwrap().1.lines().filter_map(|line| line.strip_prefix("| `"));
        let cells = rows.filter_map(|row| row.split_once("` |")).map(|(cell, _)| cell).filter(|cell| *cell != "detail");
        let documented: std::collections::BTreeSet<&str> = cells.flat_map(|cell| cell.split("`, `")).collect();
        assert_eq!(documented, OBSTACLES.iter().map(|(word, _)| *word).collect());
    }

    #[test]
    fn an_outcome_has_one_name() {
        for outcome in Outcome::ALL {
            assert_eq!(serde_json::to_value(outcome).unwrap(), outcome.name());
        }
    }
}
