//! The rule that keeps a forged `Host` from poisoning a name.
//!
//! A program chooses both the address that it connects to and the name that it sends. So a response
//! counts as the name's own only if we resolved that name to that address ourselves. A certificate
//! is not enough, since a staging server has one too.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

const MAX_NAMES: NonZeroUsize = NonZeroUsize::new(4096).expect("not zero");
const MAX_LOOKUPS: usize = 16;
const MAX_ADDRESSES: usize = 64;
/// A name's addresses count for this long, since a CDN gives other ones at each lookup.
const ADDRESS_LASTS: Duration = Duration::from_secs(300);
const LOOK_AGAIN_AFTER: Duration = Duration::from_secs(5);
/// A request waits this long for a lookup, and is then keyed by address.
const WAIT_FOR_LOOKUP: Duration = Duration::from_millis(1500);

/// An address that a lookup gave for a name.
struct Address {
    ip: IpAddr,
    found: Instant,
    /// What the name meant in that lookup. After a move, the old address must not have the new server's meaning.
    fingerprint: u64,
}

#[derive(Default)]
struct Known {
    addresses: Vec<Address>,
    /// The last lookup: when it began, and a token that is cancelled at its end.
    lookup: Option<(Instant, CancellationToken)>,
    /// It was slow or failed, so the next one is not waited for.
    is_unreliable: bool,
}

impl Known {
    fn meaning_at(&self, ip: IpAddr) -> Option<u64> {
        let address = self.addresses.iter().find(|address| address.ip == ip)?;
        (address.found.elapsed() < ADDRESS_LASTS).then_some(address.fingerprint)
    }
}

pub enum Resolution {
    /// With the fingerprint of the name's addresses.
    Found(u64),
    /// With when the lookup began, and a token that is cancelled at its end.
    Pending(Instant, CancellationToken),
    Unknown,
}

pub struct Names {
    known: Mutex<LruCache<String, Known>>,
    lookups: Arc<Semaphore>,
}

impl Names {
    pub fn new() -> Arc<Self> {
        Arc::new(Self { known: Mutex::new(LruCache::new(MAX_NAMES)), lookups: Arc::new(Semaphore::new(MAX_LOOKUPS)) })
    }

    /// What the name in `host` means here, if our own resolver gives `address` for it.
    pub async fn fingerprint(self: &Arc<Self>, host: &[u8], address: IpAddr) -> Option<u64> {
        let name = dns_name(host)?;
        let (began, done) = match self.resolve(&name, address) {
            Resolution::Found(fingerprint) => return Some(fingerprint),
            Resolution::Pending(began, done) => (began, done),
            Resolution::Unknown => return None,
        };
        let _ = tokio::time::timeout_at((began + WAIT_FOR_LOOKUP).into(), done.cancelled()).await;
        self.known.lock().peek(&name)?.meaning_at(address)
    }

    /// Begins a lookup, if one is due and may find `address`.
    pub fn resolve(self: &Arc<Self>, name: &str, address: IpAddr) -> Resolution {
        let mut names = self.known.lock();
        let known = names.get_or_insert_mut_ref(name, Known::default);
        if let Some(fingerprint) = known.meaning_at(address) {
            return Resolution::Found(fingerprint);
        }
        let is_due =
            known.lookup.as_ref().is_none_or(|(began, done)| done.is_cancelled() && began.elapsed() > LOOK_AGAIN_AFTER);
        if is_due && let Ok(permit) = self.lookups.clone().try_acquire_owned() {
            let done = known.lookup.insert((Instant::now(), CancellationToken::new())).1.clone();
            tokio::spawn(self.clone().look_up(name.to_owned(), (done.drop_guard(), permit)));
        }
        match known.lookup.clone() {
            Some((began, done)) if !known.is_unreliable => Resolution::Pending(began, done),
            _ => Resolution::Unknown,
        }
    }

    async fn look_up(self: Arc<Self>, name: String, _until_done: impl Send) {
        let began = Instant::now();
        let found: Vec<IpAddr> =
            tokio::net::lookup_host((name.as_str(), 0)).await.into_iter().flatten().map(|found| found.ip()).collect();
        let hosts = tokio::task::spawn_blocking(|| std::fs::read("/etc/hosts"))
            .await
            .ok()
            .and_then(Result::ok)
            .unwrap_or_default();
        let fingerprint = fingerprint(&name, &found, &String::from_utf8_lossy(&hosts));
        if let Some(known) = self.known.lock().peek_mut(&name) {
            known.is_unreliable = found.is_empty() || began.elapsed() > WAIT_FOR_LOOKUP;
            known.addresses.retain(|address| !found.contains(&address.ip));
            known.addresses.splice(..0, found.into_iter().map(|ip| Address { ip, found: Instant::now(), fingerprint }));
            known.addresses.truncate(MAX_ADDRESSES);
        }
    }
}

/// A name from `/etc/hosts`, a search domain or a private DNS view may be another server on the next
/// host. Its addresses then tell the two apart. Those of any other name change all the time.
fn fingerprint(name: &str, addresses: &[IpAddr], hosts_file: &str) -> u64 {
    let mut listed = hosts_file.lines().flat_map(|line| line.split('#').take(1)).flat_map(str::split_whitespace);
    let is_private = |address: &IpAddr| match address {
        IpAddr::V4(address) => address.is_private() || matches!(address.octets(), [100, 64..128, ..]),
        IpAddr::V6(address) => address.is_unique_local(),
    };
    if name.contains('.') && !addresses.iter().any(is_private) && !listed.any(|word| word.eq_ignore_ascii_case(name)) {
        return 0;
    }
    hash_addresses(addresses)
}

pub fn hash_addresses(addresses: &[IpAddr]) -> u64 {
    let sorted: BTreeSet<String> = addresses.iter().map(|address| format!("{address} ")).collect();
    let digest = blake3::hash(String::from_iter(sorted).as_bytes());
    digest.as_bytes().first_chunk().copied().map_or(1, u64::from_le_bytes)
}

/// The name in a `Host` field, unless that is an address or no name at all.
pub fn dns_name(host: &[u8]) -> Option<String> {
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
    fn only_a_name_that_may_be_local_is_known_by_its_addresses() {
        let of =
            |name, address: &str| fingerprint(name, &[address.parse().unwrap()], "192.0.2.1 Listed.test # public.test");
        assert_eq!(of("public.test", "192.0.2.1"), 0);
        for (name, address) in
            [("listed.test", "192.0.2.1"), ("short", "192.0.2.1"), ("a.test", "10.0.0.1"), ("a.test", "100.64.0.1")]
        {
            assert!(![0, of(name, "10.0.0.2")].contains(&of(name, address)), "{name} at {address}");
        }
    }

    #[test]
    fn only_a_plain_name_is_looked_up() {
        assert_eq!(dns_name(b"Files.Test:8080").as_deref(), Some("files.test"));
        for host in ["", "192.0.2.1", "[2001:db8::1]:80", "files.test:80@evil.test", "a b"] {
            assert_eq!(dns_name(host.as_bytes()), None, "{host}");
        }
    }
}
