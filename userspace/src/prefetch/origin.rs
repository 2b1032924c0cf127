//! A server as one program asks it, and the requests that are made in that likeness.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use url::Url;

use crate::cache::Endpoint;
use crate::message::{Request, write_fields};

/// Servers choose a variant by these, and none says who asks. No other field of a program's is repeated.
const REPEATED: [&str; 3] = ["User-Agent", "Accept-Encoding", "Accept-Language"];
pub const ANYTHING: &str = "*/*";

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Origin {
    pub server: SocketAddr,
    /// The name that it has proved by TLS.
    pub certified: Option<String>,
    pub host: String,
    /// Of [`REPEATED`].
    pub values: [Option<String>; 3],
}

/// Stands for a URL.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Name([u8; 16]);

fn text(request: &Request, name: &str) -> Option<String> {
    Some(str::from_utf8(request.fields.one(name)?).ok()?.to_owned())
}

/// What a program asked for.
pub struct Asked {
    pub origin: Origin,
    pub target: String,
    pub accept: String,
}

impl Asked {
    pub fn of(endpoint: &Endpoint, request: &Request) -> Option<Self> {
        let certified = endpoint.certified.as_deref().map(str::to_owned);
        let values = REPEATED.map(|name| text(request, name));
        let origin = Origin { server: endpoint.address, certified, host: text(request, "host")?, values };
        let accept = text(request, "accept").unwrap_or_else(|| ANYTHING.into());
        Some(Self { origin, target: str::from_utf8(request.target()).ok()?.to_owned(), accept })
    }
}

impl Origin {
    pub fn endpoint(&self) -> Endpoint {
        Endpoint { address: self.server, certified: self.certified.as_deref().map(Into::into) }
    }

    pub fn name(&self, target: &str) -> Name {
        let mut hash = blake3::Hasher::new();
        let mut name = [0; 16];
        hash.update(&[self.certified.is_some().into()])
            .update(self.host.to_ascii_lowercase().as_bytes())
            .update(target.as_bytes());
        hash.finalize_xof().fill(&mut name);
        Name(name)
    }

    pub fn url(&self, target: &str) -> Option<Url> {
        Url::parse(&format!("{}://{}{target}", self.endpoint().scheme(), self.host)).ok()
    }

    /// `None` if the parts, which may be another member's, would make more than one plain GET.
    pub fn request(&self, target: &str, accept: &str, is_link: bool) -> Option<Request> {
        // Some servers give another image to a request that does not come from their own pages.
        let referer = is_link.then(|| format!("{}://{}/", self.endpoint().scheme(), self.host));
        let repeated = REPEATED.iter().zip(&self.values).filter_map(|(name, value)| Some((*name, value.as_deref()?)));
        let fields: Vec<(&str, &str)> = [("Host", &*self.host)]
            .into_iter()
            .chain(repeated)
            .chain(referer.as_deref().map(|referer| ("Referer", referer)))
            .chain([("Accept", accept), ("Sec-Purpose", "prefetch")])
            .collect();
        let is_one_line =
            fields.iter().map(|(_, value)| *value).chain([target]).all(|part| !part.contains(['\r', '\n']));
        let fields = fields.iter().map(|(name, value)| (name.as_bytes(), value.as_bytes()));
        let head = write_fields(format!("GET {target} HTTP/1.1\r\n").into_bytes(), fields);
        Request::parse(&head).complete().filter(|_| is_one_line && target.starts_with('/'))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::message::tests::request;

    #[test]
    fn a_request_of_ours_is_marked_and_says_nothing_of_who_asked() {
        let endpoint = Endpoint { address: "192.0.2.1:80".parse().unwrap(), certified: None };
        let asked = request("Cookie: a|Referer: b|X-Own: c|Accept-Encoding: br|Accept: text/html");
        let Asked { origin, accept, .. } = Asked::of(&endpoint, &asked).unwrap();
        assert_eq!(
            origin.request("/a", &accept, true).unwrap().fields.raw(),
            "GET /a HTTP/1.1\r\nHost: files.test\r\nAccept-Encoding: br\r\nReferer: http://files.test/\r\nAccept: text/html\r\nSec-Purpose: prefetch\r\n\r\n"
        );
        assert!(
            origin.request("/a", "a\r\nCookie: b", false).is_none()
                && origin.request("http://other.test/", "a", false).is_none()
        );
    }
}
