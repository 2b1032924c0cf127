//! The end of a download that its source writes.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::time::timeout;

use super::{Arrived, Download, Ending, KEPT, Reader, State};
use crate::metrics::Source;
use crate::store::{CacheKey, Description};

const TICK: Duration = Duration::from_secs(1);

/// Fills a download. Dropping it before the end breaks the download.
pub struct Feeder(pub(in crate::swarm) Arc<Download>);

impl Feeder {
    /// Begins a download that is not stored, for one reader at its start.
    pub fn private(key: CacheKey, description: Arc<Description>, range: Range<u64>) -> (Self, Reader) {
        let download = Download::new(key, description, range, Source::Wan, None);
        let reader = download.follow(download.range.start);
        (Self(download), reader)
    }

    pub fn download(&self) -> &Arc<Download> {
        &self.0
    }

    pub fn received(&self) -> u64 {
        self.0.state.borrow().received
    }

    /// Waits until more bytes are wanted and there is room for them.
    pub async fn room(&self) {
        while timeout(TICK, self.0.until(State::has_room)).await.is_err() {
            self.0.state.send_modify(|state| {
                state.trim(0);
                if !state.storing {
                    state.part_readers(self.0.description.version.is_validated());
                    state.trim(0);
                }
            });
        }
        self.0.quietly(|state| state.hungry = state.hungry.or_else(|| Some(Instant::now())));
    }

    /// Returns when nobody reads any more.
    pub async fn abandoned(&self) {
        while timeout(TICK, self.0.until(|state| state.demand().is_none())).await.is_err() {}
    }

    /// Adds the next bytes. With the last of a known length, the download is complete.
    pub fn push(&self, arrived: impl IntoIterator<Item = Arrived>) {
        self.push_with_trailers(arrived, None);
    }

    /// The same for a response with `trailers`, which readers then see together with its last byte.
    pub fn push_with_trailers(&self, arrived: impl IntoIterator<Item = Arrived>, trailers: Option<Bytes>) {
        self.0.state.send_modify(|state| {
            for arrived in arrived.into_iter().filter(|arrived| !arrived.bytes().is_empty()) {
                let offset = state.received;
                state.received += arrived.bytes().len() as u64;
                state.window.push_back((offset, arrived));
                state.hungry = None;
            }
            if state.received >= self.0.range.end {
                state.ending.get_or_insert(Ending::Complete(trailers));
            }
            state.trim(KEPT);
        });
    }

    pub fn end(&self, ending: Ending) {
        self.0.state.send_modify(|state| state.ending = state.ending.take().or(Some(ending)));
    }
}

impl Drop for Feeder {
    fn drop(&mut self) {
        self.end(Ending::Broken);
    }
}
