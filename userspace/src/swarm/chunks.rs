//! Gets chunks by name, from this host's store or from a peer. Each is checked against its hash.

use std::time::{Duration, Instant};

use bytes::Bytes;

use super::Site;
use super::messages::Want;
use crate::chunk::{Chunk, ChunkRef};
use crate::fleet::{CallError, Member, broken};

/// A shorter transfer shows the round trip, and not the bandwidth.
const WORTH_TIMING: u64 = 256 * 1024;

fn verified((name, bytes): (&ChunkRef, Option<Bytes>)) -> Option<Chunk> {
    Chunk::verified(name, bytes?)
}

/// The answer to a [`Want`] for `asked` chunks, without a copy.
pub(super) fn chunks_in(answer: &Bytes, asked: usize) -> Option<Vec<Option<Bytes>>> {
    postcard::from_bytes::<usize>(answer).ok().filter(|count| *count <= asked)?;
    let parts: Vec<Option<&[u8]>> = postcard::from_bytes(answer).ok()?;
    Some(parts.into_iter().map(|part| part.map(|part| answer.slice_ref(part))).collect())
}

impl Site {
    pub async fn own_chunks(&self, names: &[ChunkRef]) -> Vec<Option<Chunk>> {
        let wanted = names.to_vec();
        let found = self.store.off_thread(move |store| {
            let found = store.read_chunks(wanted.iter().map(|name| name.id.locator()), |_, _| true)?;
            Ok(wanted.iter().zip(found).map(verified).collect())
        });
        found.await.unwrap_or_else(|_| vec![None; names.len()])
    }

    /// Fills the gaps in `found` with what `member` has of those `names`.
    pub async fn ask_for_chunks(
        &self,
        member: &Member,
        names: &[ChunkRef],
        found: &mut [Option<Chunk>],
        within: Duration,
    ) -> Result<(), CallError> {
        let missing: Vec<ChunkRef> =
            names.iter().zip(&*found).filter(|(_, found)| found.is_none()).map(|(name, _)| *name).collect();
        if missing.is_empty() {
            return Ok(());
        }
        let link = tokio::time::timeout(within, member.bulk()).await.map_err(|_| CallError::Timeout)??;
        let want = Want(missing.iter().map(|name| (name.id.locator(), link.channel.prove(&name.id))).collect());
        let owed = missing.iter().map(ChunkRef::size).sum();
        let began = Instant::now();
        let answer = self.speeds.time(member, &link, owed, link.call_for_bytes(&want, within)).await?;
        let answer = chunks_in(&answer, missing.len()).ok_or_else(|| broken("its chunks make no sense"))?;
        if let bytes @ WORTH_TIMING.. = answer.iter().flatten().map(|bytes| bytes.len() as u64).sum() {
            member.add_transfer(bytes, began.elapsed());
        }
        let sent = answer.iter().flatten().count();
        let verifying = tokio::task::spawn_blocking(move || missing.iter().zip(answer).map(verified).collect());
        let chunks: Vec<Option<Chunk>> = verifying.await.map_err(broken)?;
        if chunks.iter().flatten().count() < sent {
            self.metrics.bad_chunks.add(1);
            tracing::warn!("the peer at {} sent a chunk that does not match its hash", member.address);
            return Err(broken("a chunk did not match its hash"));
        }
        for (slot, chunk) in found.iter_mut().filter(|slot| slot.is_none()).zip(chunks) {
            *slot = chunk;
        }
        Ok(())
    }
}
