//! Moves a download from its window into the store. One batch is cut and hashed while the one before is written.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::timeout;

use super::{Arrived, Download, Ending, KEPT, STORE_BATCH};
use crate::chunk::{Chunk, Chunker};
use crate::store::{Body, BodyWriter, Check, Description, Digest, Store};

/// Fewer bytes than a batch are stored after this long.
const STORE_AFTER: Duration = Duration::from_millis(10);
/// Cutting no more than this takes less time than a change of threads.
const CUT_IN_PLACE: usize = 64 * 1024;

/// With the last batch comes the download's ending.
struct Batch<T> {
    parts: Vec<T>,
    ending: Option<Ending>,
}

struct Cutter {
    description: Arc<Description>,
    chunker: Chunker,
    check: Option<Check>,
}

impl Cutter {
    /// The last chunks of content that does not match its digest are withheld, so no copy of it is ever whole.
    /// So are those of a response with trailers, since a copy without them would not be that response.
    fn cut(mut self, Batch { parts, ending }: Batch<Arrived>) -> Option<(Self, Batch<Chunk>)> {
        if matches!(ending, Some(Ending::Complete(Some(_)))) {
            return None;
        }
        let mut chunks: Vec<Chunk> = Vec::new();
        for arrived in parts {
            if let Some(check) = &mut self.check {
                check.add(arrived.bytes());
            }
            match arrived {
                Arrived::Bytes(bytes) => self.chunker.push(bytes, &mut chunks),
                Arrived::Chunk(chunk) => chunks.push(chunk),
            }
        }
        let is_complete = matches!(ending, Some(Ending::Complete(_)));
        if self.check.take_if(|_| is_complete).is_some_and(|check| !check.passes()) {
            tracing::warn!(
                "{} does not match the digest in its URL, and is not kept",
                self.description.url.escape_debug()
            );
            return None;
        }
        // A part that is kept has all that its program was sent, or a gap would be left at every seam.
        if is_complete || ending.is_some() && self.description.has_ranges {
            self.chunker.finish(&mut chunks);
        }
        Some((self, Batch { parts: chunks, ending }))
    }
}

impl Download {
    /// Stores the bytes as they arrive. Returns the body when it is one to keep.
    pub(in crate::swarm) async fn store(&self, store: &Arc<Store>, writer: BodyWriter) -> Option<Body> {
        let (cut, to_write) = mpsc::channel(1);
        let mut writing = std::pin::pin!(self.write(store, writer, to_write));
        let written = tokio::select! {
            biased;
            _ = self.cut(store, cut) => writing.await,
            written = &mut writing => written,
        };
        let Some((body, ending)) = written else {
            self.state.send_modify(|state| {
                state.storing = false;
                state.trim(KEPT);
            });
            return None;
        };
        (matches!(ending, Ending::Complete(_)) || body.len() > 0).then_some(body)
    }

    /// Waits for what follows `offset`, and moves that to its end.
    async fn next_batch(&self, offset: &mut u64) -> Batch<Arrived> {
        let from = *offset;
        self.until(|state| state.received > from || state.ending.is_some()).await;
        let enough = self.until(|state| state.received - from >= STORE_BATCH || state.ending.is_some());
        let _ = timeout(STORE_AFTER, enough).await;
        let state = self.state.borrow();
        let [first, end] = [from, from + STORE_BATCH].map(|at| state.window.partition_point(|(start, _)| *start < at));
        *offset = state.window.get(end).map_or(state.received, |(start, _)| *start);
        let parts = state.window.range(first..end).map(|(_, arrived)| arrived.clone()).collect();
        Batch { parts, ending: state.ending.clone().filter(|_| *offset == state.received) }
    }

    async fn cut(&self, store: &Arc<Store>, to_writer: mpsc::Sender<Batch<Chunk>>) -> Option<()> {
        let check = self.description.digest.as_ref().filter(|_| self.state.borrow().unchecked).map(Digest::check);
        let mut cutter = Cutter { description: self.description.clone(), chunker: Chunker::default(), check };
        let mut offset = self.range.start;
        loop {
            let batch = self.next_batch(&mut offset).await;
            let takes_work = |arrived: &&Arrived| matches!(arrived, Arrived::Bytes(_)) || cutter.check.is_some();
            let work: usize = batch.parts.iter().filter(takes_work).map(|arrived| arrived.bytes().len()).sum();
            let is_light = work <= CUT_IN_PLACE;
            let is_last = batch.ending.is_some();
            let chunks: Batch<Chunk>;
            (cutter, chunks) = match is_light {
                true => cutter.cut(batch)?,
                false => store.off_thread(move |_| Ok(cutter.cut(batch))).await.ok()??,
            };
            to_writer.send(chunks).await.ok()?;
            if is_last {
                return Some(());
            }
        }
    }

    async fn write(
        &self,
        store: &Arc<Store>,
        mut writer: BodyWriter,
        mut batches: mpsc::Receiver<Batch<Chunk>>,
    ) -> Option<(Body, Ending)> {
        loop {
            let Batch { parts, ending } = batches.recv().await?;
            writer = store.off_thread(move |_| writer.append(&parts).map(|()| writer)).await.ok()?;
            self.state.send_modify(|state| {
                state.stored = self.range.start + writer.body().len();
                state.unchecked &= !matches!(ending, Some(Ending::Complete(_)));
                state.trim(KEPT);
            });
            if let Some(ending) = ending {
                return Some((writer.finish(), ending));
            }
        }
    }
}
