//! What a program has been sent of a body, so that another source can be checked against it.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use crate::store::{Body, Check, Digest, Span};
use crate::swarm::{Download, Supply};

/// Where bytes that were sent can be read again.
enum Earlier {
    Stored(Body),
    Downloaded(Arc<Download>),
}

#[derive(Default)]
pub struct Sent {
    hash: Option<Box<blake3::Hasher>>,
    /// What was sent and is not in the hash yet, with its range in its body. Most of it never needs to be.
    unhashed: Vec<(Earlier, Range<u64>)>,
    /// The end of all that is hashed or noted.
    length: u64,
    /// Against the digest in the URL, if the body began with bytes that had not been checked.
    check: Option<Box<Check>>,
    is_damaged: bool,
}

/// The first of `spans`, in memory.
pub async fn load(spans: Vec<Span>) -> Option<Vec<Bytes>> {
    match spans.first()? {
        span @ Span::File(_) => Some(vec![span.load().await.ok()?]),
        Span::Memory(_) => Some(spans.iter().map_while(Span::in_memory).cloned().collect()),
    }
}

impl Sent {
    /// Has the body checked against `digest`. It must be called before the first byte is added.
    pub fn check_against(&mut self, digest: Option<&Digest>) {
        self.check = digest.map(|digest| Box::new(digest.check()));
    }

    pub fn is_checked(&self) -> bool {
        self.check.is_some()
    }

    /// From here on the body is the server's own, and is the program's to judge.
    pub fn end_check(&mut self) {
        self.check = None;
    }

    /// Whether the body has failed its check, so that only the server can finish it.
    pub fn is_damaged(&self) -> bool {
        self.is_damaged
    }

    /// Whether the body, if it ends with `last`, passes its check. That ends the check.
    pub fn may_end(&mut self, last: &[Bytes]) -> bool {
        let Some(mut check) = self.check.take() else { return true };
        for run in last.iter() {
            check.add(run);
        }
        self.is_damaged = !check.passes();
        !self.is_damaged
    }

    /// Adds the next bytes, all of which must then be sent.
    pub async fn add(&mut self, runs: &[Bytes]) {
        self.catch_up().await;
        for run in runs {
            self.hash.get_or_insert_default().update(run);
            if let Some(check) = &mut self.check {
                check.add(run);
            }
            self.length += run.len() as u64;
        }
    }

    /// Notes a `range` of the content that was sent from `supply`, unless it has been added.
    pub fn add_unseen(&mut self, supply: &Supply, range: Range<u64>) {
        if range.start != self.length || range.is_empty() {
            return;
        }
        let (earlier, start) = match supply {
            Supply::Stored { start, body } => (Earlier::Stored(body.clone()), *start),
            Supply::Arriving(reader) => (Earlier::Downloaded(reader.download().clone()), reader.download().range.start),
        };
        self.unhashed.push((earlier, range.start - start..range.end - start));
        self.length = range.end;
    }

    /// The hash of all that was sent, and how many bytes it covers: fewer if some cannot be read again.
    pub async fn hash(&mut self) -> (blake3::Hash, u64) {
        self.catch_up().await;
        let hash = self.hash.get_or_insert_default();
        (hash.finalize(), hash.count())
    }

    /// Hashes what has only been noted.
    pub async fn catch_up(&mut self) {
        let hash = self.hash.get_or_insert_default();
        for (earlier, range) in self.unhashed.drain(..) {
            let body = match earlier {
                Earlier::Stored(body) => Some(body),
                Earlier::Downloaded(download) => {
                    download.stored_beyond(download.range.start + range.end - 1).await;
                    download.body.clone()
                }
            };
            if let Some(body) = body.filter(|body| range.end <= body.len()) {
                hash_stored(hash, &body, range).await;
            }
        }
    }
}

async fn hash_stored(hash: &mut blake3::Hasher, body: &Body, mut range: Range<u64>) -> Option<()> {
    while !range.is_empty() {
        let mut span = body.read(range.start).await.ok()?.into_iter().next()?;
        span.truncate(range.end - range.start);
        let bytes = span.load().await.ok()?;
        hash.update(&bytes);
        range.start += bytes.len() as u64;
    }
    Some(())
}
