//! Moves a download from its window into the store.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::timeout;

use super::{Arrived, Download, Ending, STORE_BATCH, WINDOW};
use crate::chunk::{Chunk, Chunker};
use crate::store::{Body, BodyWriter, Digest, Store, StoreError};

/// Fewer bytes than a batch are stored after this long.
const STORE_AFTER: Duration = Duration::from_millis(10);

impl Download {
    /// Stores the bytes as they arrive. Returns the body when it is one to keep.
    pub(in crate::swarm) async fn store(&self, store: &Arc<Store>, writer: BodyWriter) -> Option<Body> {
        let body = writer.body().clone();
        let check = self.description.digest.as_ref().filter(|_| self.state.borrow().unchecked).map(Digest::check);
        let mut tools = Some((writer, Chunker::default(), check));
        while let Some((mut writer, mut chunker, mut check)) = tools.take() {
            self.until(|state| state.handed < state.received || state.ending.is_some()).await;
            let enough = self.until(|state| state.received - state.handed >= STORE_BATCH || state.ending.is_some());
            let _ = timeout(STORE_AFTER, enough).await;
            let (batch, ending) = self.quietly(|state| {
                let from = std::mem::replace(&mut state.handed, state.received);
                let fresh = state.window.range(state.window.partition_point(|(offset, _)| *offset < from)..);
                (fresh.map(|(_, arrived)| arrived.clone()).collect::<Vec<Arrived>>(), state.ending.clone())
            });
            let complete = matches!(ending, Some(Ending::Complete(_)));
            // A part that is kept has all that its program was sent, or a gap would be left at every seam.
            let (description, is_last) =
                (self.description.clone(), complete || ending.is_some() && self.description.has_ranges);
            let written = store.off_thread(move |_| {
                let mut chunks: Vec<Chunk> = Vec::new();
                for arrived in batch {
                    check.iter_mut().for_each(|check| check.add(arrived.bytes()));
                    match arrived {
                        Arrived::Bytes(bytes) => chunker.push(bytes, &mut chunks),
                        Arrived::Chunk(chunk) => chunks.push(chunk),
                    }
                }
                if complete {
                    // The last chunks of content that is wrong are not stored, so no copy of it is ever whole.
                    if check.take().is_some_and(|check| !check.passes()) {
                        tracing::warn!(
                            "{} does not match the digest in its URL, and is not kept",
                            description.url.escape_debug()
                        );
                        return Err(StoreError::Damaged);
                    }
                }
                if is_last {
                    chunker.finish(&mut chunks);
                }
                writer.append(&chunks).map(|()| (writer, chunker, check))
            });
            tools = written.await.ok();
            self.state.send_modify(|state| {
                (state.stored, state.storing) = (self.range.start + body.len(), tools.is_some());
                state.unchecked &= !(complete && tools.is_some());
                state.trim(WINDOW * 3 / 4);
            });
            match ending {
                // Trailers belong to one response, and a copy without them would not be that response.
                Some(Ending::Complete(trailers)) => {
                    return tools.filter(|_| trailers.is_none()).map(|(writer, ..)| writer.finish());
                }
                Some(_) => {
                    return tools.filter(|_| body.len() > 0).map(|(writer, ..)| writer.finish());
                }
                None => {}
            }
        }
        None
    }
}
