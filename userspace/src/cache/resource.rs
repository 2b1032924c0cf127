//! What a request asks for, and of which server: its cache key, and what its URL says about its content.

use std::net::SocketAddr;
use std::sync::Arc;

use super::names::hash_addresses;
use super::rules;
use crate::store::{Algorithm, CacheKey, Description, Digest, UNRESOLVED};

/// The fingerprint of a name that is the same everywhere. Under TLS it is 1, because 0 there says that none was recorded.
const PUBLIC: u64 = 0;
const PUBLIC_CERTIFIED: u64 = 1;

/// The server at the other end of a program's connection.
#[derive(Clone, PartialEq)]
pub struct Endpoint {
    pub address: SocketAddr,
    /// The name that it has proved by TLS.
    pub certified: Option<Arc<str>>,
}

impl Endpoint {
    pub fn scheme(&self) -> &'static str {
        if self.certified.is_some() { "https" } else { "http" }
    }
}

pub struct Resource {
    pub key: CacheKey,
    /// Without its query or what follows a semicolon, which may hold a credential.
    pub url: String,
    /// As in a stored description.
    pub fingerprint: u64,
    /// The request has credentials, so its content is for those whom the server says yes to.
    pub is_restricted: bool,
    pub digest: Option<Digest>,
    /// The server's address is part of the key.
    pub is_by_address: bool,
    /// The server has proved its name, and our resolver gives its address for that.
    is_certified_and_resolved: bool,
}

impl Resource {
    /// With a `fingerprint`, the name in `host` is known to be that of the address, and only the server's port counts.
    /// A name that was proved by TLS has one key at every address, since a CDN gives each lookup other ones.
    pub fn new(host: &[u8], target: &[u8], server: &Endpoint, fingerprint: Option<u64>, is_restricted: bool) -> Self {
        let host = String::from_utf8_lossy(host).to_ascii_lowercase();
        let scheme = server.scheme();
        let port = server.address.port();
        let at = match (&server.certified, fingerprint) {
            (Some(name), _) => format!("{name}:{port}"),
            (None, Some(_)) => format!(":{port}"),
            (None, None) => server.address.to_string(),
        };
        // No part can contain a line feed, so no two requests give the same text.
        let mut hash = blake3::Hasher::new();
        hash.update(format!("nearwire 1 key\n{scheme}\n{at}\n{host}\n").as_bytes());
        if is_restricted {
            hash.update(&rules::unsigned(target)).update(b"\nrestricted");
        } else {
            hash.update(target);
        }
        let path = String::from_utf8_lossy(target.split(|byte| *byte == b'?').next().unwrap_or_default());
        // Some servers take a session's id after a semicolon.
        let key = CacheKey(hash.finalize().into());
        let url = format!("{scheme}://{host}{}", path.split(';').next().unwrap_or_default());
        let is_by_address = server.certified.is_none() && fingerprint.is_none();
        let is_certified_and_resolved = server.certified.is_some() && fingerprint.is_some();
        let fingerprint = match (&server.certified, fingerprint) {
            (None, fingerprint) => fingerprint.unwrap_or(PUBLIC),
            (Some(_), Some(PUBLIC)) => PUBLIC_CERTIFIED,
            (Some(_), Some(fingerprint)) => fingerprint,
            (Some(_), None) => UNRESOLVED | hash_addresses(&[server.address.ip()]),
        };
        Self {
            key,
            url,
            fingerprint,
            is_restricted,
            digest: named_digest(&path),
            is_by_address,
            is_certified_and_resolved,
        }
    }

    /// The scheme and host of its URL.
    pub fn origin(&self) -> &str {
        &self.url[..self.url.match_indices('/').nth(2).map_or(self.url.len(), |(at, _)| at)]
    }

    /// Whether a stored response came from this server. One with no recorded fingerprint counts as from the name's own.
    pub fn is_server_of(&self, description: &Description) -> bool {
        description.fingerprint == self.fingerprint || self.is_certified_and_resolved && description.fingerprint == 0
    }

    /// Whether the name may mean another server on another host, or to another program.
    pub fn may_have_other_servers(&self) -> bool {
        ![PUBLIC, PUBLIC_CERTIFIED].contains(&self.fingerprint)
    }
}

/// The digest in the path of an OCI blob or manifest, of a registry's file for one, or of apt's by-hash index.
fn named_digest(path: &str) -> Option<Digest> {
    let path = path.replace("%3A", ":").replace("%3a", ":");
    let (algorithm, digits) = match path.rsplit('/').take(5).collect::<Vec<&str>>()[..] {
        [digits, algorithm, "by-hash", ..] | ["data", digits, _, algorithm, "blobs"] => (algorithm, digits),
        [both, "blobs" | "manifests", ..] => both.split_once(':')?,
        _ => return None,
    };
    let (algorithm, length) = match algorithm.to_ascii_lowercase().as_str() {
        "sha256" => (Algorithm::Sha256, 32),
        "sha512" => (Algorithm::Sha512, 64),
        _ => return None,
    };
    Some(Digest { algorithm, value: hex::decode(digits).ok().filter(|value| value.len() == length)? })
}

#[cfg(test)]
pub mod tests {
    use super::*;

    fn endpoint(address: &str, certified: Option<&str>) -> Endpoint {
        Endpoint { address: address.parse().unwrap(), certified: certified.map(Arc::from) }
    }

    pub fn resource(target: &str, is_restricted: bool) -> Resource {
        Resource::new(b"files.test", target.as_bytes(), &endpoint("192.0.2.1:80", None), Some(0), is_restricted)
    }

    #[test]
    fn a_key_has_the_address_unless_the_name_is_vouched_for() {
        let key = |host: &str, server, certified, fingerprint| {
            Resource::new(host.as_bytes(), b"/a?b", &endpoint(server, certified), fingerprint, false).key
        };
        let honest = key("files.test", "192.0.2.1:80", None, Some(0));
        assert_eq!(honest, key("Files.Test", "192.0.2.2:80", None, Some(0)));
        assert_ne!(honest, key("files.test", "192.0.2.1:8080", None, Some(0)));
        assert_ne!(honest, key("files.test", "192.0.2.1:80", None, None));
        assert_ne!(key("files.test", "192.0.2.1:80", None, None), key("files.test", "192.0.2.2:80", None, None));

        let secure = key("files.test", "192.0.2.1:80", Some("files.test"), None);
        assert_eq!(secure, key("files.test", "192.0.2.2:80", Some("files.test"), None));
        assert!(![honest, key("files.test", "192.0.2.1:80", Some("evil.test"), None)].contains(&secure));
        assert_ne!(resource("/a", true).key, resource("/a", false).key);
    }

    #[test]
    fn under_tls_a_copy_is_of_this_server_only_if_the_name_meant_the_same() {
        let at = |address, fingerprint| {
            Resource::new(b"a.test", b"/", &endpoint(address, Some("a.test")), fingerprint, false)
        };
        let stored =
            |fingerprint| Description { fingerprint, ..Description::clone(&crate::store::tests::description(0)) };
        let servers = [
            at("192.0.2.1:443", Some(0)),
            at("192.0.2.1:443", Some(77)),
            at("192.0.2.1:443", None),
            at("192.0.2.2:443", None),
        ];
        for (n, asked) in servers.iter().enumerate() {
            for (m, sender) in servers.iter().enumerate() {
                assert_eq!(asked.is_server_of(&stored(sender.fingerprint)), n == m);
            }
        }
        assert_eq!(servers.map(|asked| asked.is_server_of(&stored(0))), [true, true, false, false]);
    }

    #[test]
    fn the_url_that_is_kept_has_no_query_and_no_session() {
        let [one, other] = ["/a;session=1?b", "/a;session=2?b"].map(|target| resource(target, false));
        assert!(one.url == "http://files.test/a" && one.key != other.key);
    }

    #[test]
    fn a_digest_is_found_where_registries_and_apt_put_it() {
        let digits = "ab".repeat(32);
        for (path, is_named) in [
            ("/v2/a/b/blobs/sha256:@", true),
            ("/v2/a/manifests/sha256%3A@?ns=b", true),
            ("/docker/registry/v2/blobs/sha256/ab/@/data", true),
            ("/dists/a/by-hash/SHA256/@", true),
            ("/dists/a/by-hash/SHA512/@@", true),
            ("/dists/a/by-hash/SHA512/@", false),
            ("/v2/a/referrers/sha256:@", false),
            ("/v2/a/manifests/latest", false),
        ] {
            assert_eq!(resource(&path.replace('@', &digits), false).digest.is_some(), is_named, "{path}");
        }
    }
}
