//! Links: finds them in documents, orders them in a tree, and fetches them. A client and an agent do the same.

mod rules;
mod scan;
mod tree;
mod walk;

use serde::{Deserialize, Serialize};

use crate::message::Response;
pub use rules::{allowed, may_act};
pub use scan::{Found, scan};
pub use walk::{Brought, Courier, MAX_ASSET_LEN, Parcel, Walks};

/// In the order in which they are fetched.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Kind {
    /// A style sheet or a script.
    Code,
    /// A font too.
    Image,
    /// A page inside another.
    Frame,
    Page,
    Manifest,
    Layer,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Link {
    /// Its path and query, on the origin of its document.
    pub target: String,
    pub kind: Kind,
}

impl Kind {
    /// What a response is, if it is a document that has links.
    pub fn of(response: &Response) -> Option<Self> {
        let media_type = response.fields.one("content-type").filter(|_| response.status == 200)?;
        match &media_type.split(|byte| *byte == b';').next()?.trim_ascii().to_ascii_lowercase()[..] {
            b"text/html" | b"application/xhtml+xml" => Some(Self::Page),
            b"text/css" => Some(Self::Code),
            b"application/vnd.oci.image.manifest.v1+json" | b"application/vnd.docker.distribution.manifest.v2+json" => {
                Some(Self::Manifest)
            }
            _ => None,
        }
    }

    pub fn is_html(self) -> bool {
        matches!(self, Self::Frame | Self::Page)
    }
}
