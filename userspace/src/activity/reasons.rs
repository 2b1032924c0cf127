//! Why a request goes to the server, and why a response or a connection is not cached.
//!
//! A reason's word is what `Cache-Status` shows, and programs may match on it. Its sentence is for the log and `top`.

/// Defines an enum whose variants each have a word and a sentence.
macro_rules! reasons {
    ($(#[$doc:meta])* $name:ident { $($variant:ident: $word:literal => $sentence:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq)]
        pub enum $name {
            $(#[doc = $sentence] $variant,)*
        }

        impl $name {
            pub fn word(self) -> &'static str {
                match self {
                    $(Self::$variant => $word,)*
                }
            }

            pub fn sentence(self) -> &'static str {
                match self {
                    $(Self::$variant => $sentence,)*
                }
            }

            #[cfg(test)]
            pub const ALL: &[Self] = &[$(Self::$variant,)*];
        }
    };
}

reasons! {
    /// Why a request went to the server, as the `fwd` parameter of RFC 9211 says it.
    Forward {
        UriMiss: "uri-miss" => "new to the site",
        Miss: "miss" => "no copy suits this request",
        Stale: "stale" => "stale",
        Partial: "partial" => "the site had only a part",
        Request: "request" => "needs permission",
        Method: "method" => "the method is not GET",
        Bypass: "bypass" => "the request is not for the cache",
    }
}

reasons! {
    /// Why the cache stayed out of a request, or did not keep its response.
    NoCacheReason {
        Method: "method" => "the method is not GET",
        Credentials: "credentials" => "the request has credentials, and its host is not in cache.share_authorized",
        Steering: "forwarded" => "the request has a field that could steer what others get",
        Precondition: "precondition" => "the request has a condition or a range that only the server can judge",
        Target: "target" => "the request is not for a path on one host",
        Body: "body" => "the request has a body",
        Handover: "handover" => "the request came to a daemon that a new one is replacing",
        NoStore: "no-store" => "Cache-Control says no-store",
        Private: "private" => "Cache-Control says private",
        SetCookie: "set-cookie" => "the response sets a cookie",
        Vary: "vary" => "the response varies by user, or by anything",
        Cookie: "cookie" => "the request has a cookie, and the response is neither public nor fresh",
        NoLifetime: "no-lifetime" => "the response has no lifetime and no validator",
        Status: "status" => "its status is about the request, its sender or the server's health",
        Redirect: "redirect" => "it redirects to a URL with a query, which may run out",
        Stream: "stream" => "it is an event stream or multipart, or announces trailers",
        Range: "range" => "it is a part that cannot be fitted to the whole",
        NoValidator: "no-validator" => "it needed credentials, and has neither a strong ETag nor a digest",
        Digest: "digest" => "it is a part or an encoding of content that is named by a digest",
        Connection: "connection" => "it may be the answer to another request on its connection",
        Framing: "framing" => "it ends only with its connection",
        LargeHead: "head" => "its head is too large to keep",
        NoRoom: "no-room" => "it is too large for store.max_size, or for the room that is left",
        Disk: "disk" => "the store's disk is full or failing",
    }
}

/// Why a whole connection is left unread.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RelayReason {
    Client,
    Port,
    Unchosen,
    NotHttp,
    Unlisted,
    ListedLater,
    NoName,
    Rejected,
    Unverified,
}

impl RelayReason {
    pub fn sentence(self) -> &'static str {
        match self {
            Self::Client => "its client does not read it as HTTP, or is at this site",
            Self::Port => "its port is in neither intercept.http_ports nor https.ports",
            Self::Unchosen => {
                "its address is left alone, or its process only shares a cgroup with a command under `run`"
            }
            Self::NotHttp => "it is not HTTP that the cache can follow, or uses NTLM or Negotiate",
            Self::Unlisted => "its TLS name is not in https.hosts",
            Self::ListedLater => "its TLS name was listed after its command had started",
            Self::NoName => "it is not TLS, or names no server",
            Self::Rejected => "this program rejected our certificate; see `nearwire trust`",
            Self::Unverified => "the server could not be verified, or wants a client certificate or another protocol",
        }
    }
}

/// The `detail` parameter of `Cache-Status`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Detail {
    /// The body came from a peer.
    Peer,
    /// The server allowed this request, and the body came from the site.
    Permitted,
    /// The server sent it, because it is faster than the peers that have it.
    SlowPeer,
    NotCached(NoCacheReason),
}

impl Detail {
    pub fn word(self) -> &'static str {
        match self {
            Self::Peer => "peer",
            Self::Permitted => "permitted",
            Self::SlowPeer => "slow-peer",
            Self::NotCached(reason) => reason.word(),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn the_manual_lists_each_detail_of_what_is_not_cached() {
        let manual = std::fs::read_to_string("../docs/caching.md").unwrap();
        let rows = manual.split_once("| `detail` |").unwrap().1.lines().filter_map(|line| line.strip_prefix("| `"));
        let cells = rows.filter_map(|row| row.split_once("` |")).map(|(cell, _)| cell).filter(|cell| *cell != "detail");
        let documented: BTreeSet<&str> = cells.flat_map(|cell| cell.split("`, `")).collect();
        // Another method is shown by `fwd` alone.
        let reasons = NoCacheReason::ALL.iter().filter(|reason| **reason != NoCacheReason::Method);
        let details = reasons.map(|reason| Detail::NotCached(*reason)).chain([Detail::SlowPeer]);
        assert_eq!(documented, details.map(Detail::word).collect());
    }

    #[test]
    fn the_manual_lists_each_reason_to_forward() {
        let manual = std::fs::read_to_string("../docs/caching.md").unwrap();
        for forward in Forward::ALL {
            assert!(manual.contains(&format!("fwd={}", forward.word())), "{forward:?}");
        }
    }
}
