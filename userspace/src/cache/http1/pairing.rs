//! Whether the next response on a link is sure to be the answer to the next request. No I/O.
//!
//! A server that takes a request's body for a request, or sends a body where none belongs, gives each later request
//! the answer to another. Whoever wrote that body could then choose what the whole site is served.

use crate::cache::rules::Summary;
use crate::message::{Request, Response};

#[derive(Debug, PartialEq)]
pub enum Pairing {
    Sure,
    /// The body of this target may follow the answer to a HEAD. A second answer that matches the first shows
    /// that it did not, so the usual HEAD and GET of one file need no new connection.
    AfterHead {
        target: Box<[u8]>,
        announced: Summary,
    },
    Unsure,
}

impl Pairing {
    /// Whether the answer to `request` can turn out to be sure.
    pub fn allows(&self, request: &Request) -> bool {
        match self {
            Self::Sure => true,
            Self::AfterHead { target, .. } => **target == *request.target(),
            Self::Unsure => false,
        }
    }

    /// Notes a final response, and says whether it is sure to be the answer to `request`.
    pub fn accept(&mut self, request: &Request, response: &Response) -> bool {
        let is_sure = match &*self {
            Self::AfterHead { announced, .. } => self.allows(request) && Summary::of(response).matches(announced),
            other => *other == Self::Sure,
        };
        let length = response.fields.one("content-length");
        let announces_body = length.is_some_and(|length| length != b"0") || response.fields.has("transfer-encoding");
        *self = match (request.method(), response.status) {
            _ if !is_sure => Self::Unsure,
            (_, 204 | 304) if announces_body => Self::Unsure,
            (_, 204 | 304) => Self::Sure,
            (b"HEAD", _) if length != Some(b"0") => {
                Self::AfterHead { target: request.target().into(), announced: Summary::of(response) }
            }
            _ => Self::Sure,
        };
        is_sure
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::message::tests::{request, response};

    #[test]
    fn an_answer_is_sure_unless_a_body_may_have_come_in_its_place() {
        let file = "ETag: \"a\"|Content-Length: 90";
        for (method, status, first, second, is_sure) in [
            ("GET", 200, file, "Content-Length: 4", true),
            ("GET", 304, "", "Content-Length: 4", true),
            ("GET", 304, file, file, false),
            ("GET", 204, "Transfer-Encoding: chunked", file, false),
            ("HEAD", 200, "Content-Length: 0", file, true),
            ("HEAD", 200, file, file, true),
            ("HEAD", 200, file, "Content-Length: 90", false),
        ] {
            let mut pairing = Pairing::Sure;
            assert!(pairing.accept(&request("").with_method(method).unwrap(), &response(status, first)));
            assert_eq!(pairing.accept(&request(""), &response(200, second)), is_sure, "{method} {status} {first}");
            assert_eq!(pairing.allows(&request("")), is_sure);
        }
    }
}
