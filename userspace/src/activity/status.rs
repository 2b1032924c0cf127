//! Why a request was or was not cached and shared: as a `Cache-Status` field, and as a sentence.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::reasons::{Detail, Forward, NoCacheReason};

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
    pub forwarded: Option<Forward>,
    pub confirmed: bool,
    /// The server began to send what the site had already.
    pub collapsed: bool,
    pub stored: bool,
    /// It is shown only for what is stored.
    pub sharing: Option<Sharing>,
    /// Seconds of freshness left.
    pub ttl: Option<i64>,
    pub detail: Option<Detail>,
}

impl CacheStatus {
    pub fn bypassed(self, why: NoCacheReason) -> Self {
        match why {
            NoCacheReason::Method => Self { forwarded: Some(Forward::Method), ..self },
            _ => Self { forwarded: Some(Forward::Bypass), ..self.not_cached(why) },
        }
    }

    pub fn not_cached(self, why: NoCacheReason) -> Self {
        Self { detail: Some(Detail::NotCached(why)), ..self }
    }

    /// For a response that the server sends because it is faster than the peers that have it.
    pub fn hedged(self) -> Self {
        let forwarded = self.forwarded.or(Some(Forward::Miss));
        Self { forwarded, confirmed: false, collapsed: false, detail: Some(Detail::SlowPeer), ..self }
    }

    pub fn outcome(&self) -> Outcome {
        match (self.forwarded, self.detail) {
            (None, _) => Outcome::Hit,
            (Some(Forward::Method | Forward::Bypass), _) => Outcome::Bypassed,
            _ if self.stored => Outcome::Stored,
            (_, Some(Detail::Permitted)) => Outcome::Confirmed,
            _ if self.confirmed || self.collapsed => Outcome::Confirmed,
            // What the site lacked of a part was fetched, and kept.
            (Some(Forward::Partial), None | Some(Detail::Peer)) => Outcome::Stored,
            _ => Outcome::Uncached,
        }
    }

    pub fn explain(&self) -> String {
        let before = match self.detail {
            Some(Detail::SlowPeer) => "the peers that have it are slower than the server",
            _ => self.forwarded.unwrap_or(Forward::Miss).sentence(),
        };
        match (self.outcome(), self.detail) {
            (Outcome::Hit, Some(Detail::Peer)) => "fresh at a peer".into(),
            (Outcome::Hit, _) => "fresh on this host".into(),
            (Outcome::Confirmed, Some(Detail::Permitted)) => "the server permitted it, and the site had it".into(),
            (Outcome::Confirmed, _) => format!("{before}; the server's answer showed that the site had it"),
            (Outcome::Stored, _) => match self.sharing.filter(|_| self.stored) {
                Some(sharing) => format!("{before}; stored, and {}", sharing.words().1),
                None => format!("{before}; the rest was fetched"),
            },
            (_, Some(Detail::NotCached(why))) => format!("not cached: {}", why.sentence()),
            (_, Some(Detail::SlowPeer)) => format!("not cached: {before}, and the store could not take it"),
            _ => format!("not cached: {before}"),
        }
    }
}

impl fmt::Display for CacheStatus {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.forwarded {
            Some(why) => write!(out, "{}; fwd={}", self.by, why.word())?,
            None => write!(out, "{}; hit", self.by)?,
        }
        let flags = [(self.confirmed, "; fwd-status=304"), (self.collapsed, "; collapsed"), (self.stored, "; stored")];
        flags.iter().filter(|(is_set, _)| *is_set).try_for_each(|(_, flag)| out.write_str(flag))?;
        if let Some(sharing) = self.sharing.filter(|_| self.stored) {
            write!(out, "; share={}", sharing.words().0)?;
        }
        if let Some(ttl) = self.ttl {
            write!(out, "; ttl={ttl}")?;
        }
        if let Some(detail) = self.detail {
            write!(out, "; detail={}", detail.word())?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_outcome_has_one_name() {
        for outcome in Outcome::ALL {
            assert_eq!(serde_json::to_value(outcome).unwrap(), outcome.name());
        }
    }
}
