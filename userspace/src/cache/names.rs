//! Cache keys, and the rule that keeps a forged `Host` from poisoning a name.
//!
//! A program chooses both the address that it connects to and the name that it sends. So a response
//! is keyed by name only if we resolved that name to that address ourselves.

use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use crate::store::CacheKey;

const MOST_NAMES: NonZeroUsize = NonZeroUsize::new(4096).expect("not zero");
const MOST_LOOKUPS: usize = 16;
const MOST_ADDRESSES: usize = 64;
/// A name's addresses count for this long, since a CDN gives other ones at each lookup.
const ADDRESS_LASTS: Duration = Duration::from_secs(300);
const LOOK_AGAIN_AFTER: Duration = Duration::from_secs(5);
/// A request waits this long for a lookup, and is then keyed by address.
const WAIT_FOR_LOOKUP: Duration = Duration::from_millis(1500);

/// What a request asks for, and of which server.
pub struct Resource {
    pub key: CacheKey,
    pub url: String,
}

impl Resource {
    /// `server` is the name's port alone when the name is known to be that of the address.
    pub fn new(host: &[u8], target: &[u8], server: SocketAddr, by_name: bool) -> Self {
        let host = String::from_utf8_lossy(host).to_ascii_lowercase();
        let at = if by_name { format!(":{}", server.port()) } else { server.to_string() };
        // No part can contain a line feed, so no two requests give the same text.
        let mut hash = blake3::Hasher::new();
        hash.update(b"nearwire 1 key\nhttp\n")
            .update(at.as_bytes())
            .update(b"\n")
            .update(host.as_bytes())
            .update(b"\n")
            .update(target);
        let path = String::from_utf8_lossy(target.split(|byte| *byte == b'?').next().unwrap_or_default());
        Self { key: CacheKey(hash.finalize().into()), url: format!("http://{host}{path}") }
    }
}

#[derive(Default)]
struct Known {
    addresses: Vec<(IpAddr, Instant)>,
    /// The last lookup: when it began, and a token that is cancelled at its end.
    lookup: Option<(Instant, CancellationToken)>,
    /// It was slow or failed, so the next one is not waited for.
    doubtful: bool,
}

pub struct Names {
    known: Mutex<LruCache<String, Known>>,
    lookups: Arc<Semaphore>,
}

impl Names {
    pub fn new() -> Arc<Self> {
        Arc::new(Self { known: Mutex::new(LruCache::new(MOST_NAMES)), lookups: Arc::new(Semaphore::new(MOST_LOOKUPS)) })
    }

    /// Whether our own resolver gives `address` for the name in `host`.
    pub async fn vouches(self: &Arc<Self>, host: &[u8], address: IpAddr) -> bool {
        let Some(name) = dns_name(host) else { return false };
        let has_address =
            |known: &Known| known.addresses.iter().any(|(found, at)| *found == address && at.elapsed() < ADDRESS_LASTS);
        let (began, done) = {
            let mut names = self.known.lock();
            let known = names.get_or_insert_mut_ref(name.as_str(), Known::default);
            if has_address(known) {
                return true;
            }
            let is_due = known
                .lookup
                .as_ref()
                .is_none_or(|(began, done)| done.is_cancelled() && began.elapsed() > LOOK_AGAIN_AFTER);
            if is_due && let Ok(permit) = self.lookups.clone().try_acquire_owned() {
                let done = known.lookup.insert((Instant::now(), CancellationToken::new())).1.clone();
                tokio::spawn(self.clone().look_up(name.clone(), (done.drop_guard(), permit)));
            }
            match known.lookup.clone() {
                Some(lookup) if !known.doubtful => lookup,
                _ => return false,
            }
        };
        let _ = tokio::time::timeout_at((began + WAIT_FOR_LOOKUP).into(), done.cancelled()).await;
        self.known.lock().peek(&name).is_some_and(has_address)
    }

    async fn look_up(self: Arc<Self>, name: String, _until_done: impl Send) {
        let began = Instant::now();
        let found: Vec<IpAddr> =
            tokio::net::lookup_host((name.as_str(), 0)).await.into_iter().flatten().map(|found| found.ip()).collect();
        if let Some(known) = self.known.lock().peek_mut(&name) {
            known.doubtful = found.is_empty() || began.elapsed() > WAIT_FOR_LOOKUP;
            known.addresses.retain(|(address, _)| !found.contains(address));
            known.addresses.splice(..0, found.into_iter().map(|address| (address, Instant::now())));
            known.addresses.truncate(MOST_ADDRESSES);
        }
    }
}

/// The name in a `Host` field, unless that is an address or no name at all.
fn dns_name(host: &[u8]) -> Option<String> {
    let host = str::from_utf8(host).ok()?;
    let (name, port) = host.split_once(':').unwrap_or((host, "80"));
    let is_name = (1..=253).contains(&name.len())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
    (is_name && port.parse::<u16>().is_ok() && name.parse::<IpAddr>().is_err()).then(|| name.to_ascii_lowercase())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_has_the_address_unless_the_name_is_vouched_for() {
        let key = |host: &str, server: &str, by_name| {
            Resource::new(host.as_bytes(), b"/a?b", server.parse().unwrap(), by_name).key
        };
        let honest = key("files.test", "192.0.2.1:80", true);
        assert_eq!(honest, key("Files.Test", "192.0.2.2:80", true));
        assert_ne!(honest, key("files.test", "192.0.2.1:8080", true));
        assert_ne!(honest, key("files.test", "192.0.2.1:80", false));
        assert_ne!(key("files.test", "192.0.2.1:80", false), key("files.test", "192.0.2.2:80", false));
    }

    #[test]
    fn only_a_plain_name_is_looked_up() {
        assert_eq!(dns_name(b"Files.Test:8080").as_deref(), Some("files.test"));
        for host in ["", "192.0.2.1", "[2001:db8::1]:80", "files.test:80@evil.test", "a b"] {
            assert_eq!(dns_name(host.as_bytes()), None, "{host}");
        }
    }
}
