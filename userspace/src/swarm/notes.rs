//! Notes that the whole site shares. Each has a generation, and the highest wins.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;

use super::Site;
use super::messages::{GetNote, PutNote};
use crate::fleet::Member;
use crate::store::CacheKey;

const ANSWER_TIMEOUT: Duration = Duration::from_secs(1);
/// A host may be gone by the time that its note is wanted.
const COPIES: usize = 2;

fn generation(note: &[u8]) -> u64 {
    note.first_chunk().copied().map_or(0, u64::from_le_bytes)
}

impl Site {
    /// Only shared notes are under such keys, so no member can ask for any other.
    fn shared(key: CacheKey) -> CacheKey {
        CacheKey(blake3::derive_key("nearwire 1 shared note", &key.0))
    }

    /// This host's copy: its generation, and its bytes if they are wanted.
    pub async fn own_note(&self, GetNote { key, wants_bytes }: GetNote) -> (u64, Bytes) {
        let note = self.store.off_thread(move |store| store.note(Self::shared(key))).await;
        let note = Bytes::from(note.ok().flatten().unwrap_or_default());
        (generation(&note), note.slice(if wants_bytes { note.len().min(size_of::<u64>()) } else { note.len() }..))
    }

    pub async fn keep_note(&self, PutNote { key, generation: new, bytes }: PutNote) {
        let keeping = self.store.off_thread(move |store| match store.note(Self::shared(key))? {
            Some(known) if generation(&known) > new => Ok(()),
            _ => store.put_note(Self::shared(key), &[&new.to_le_bytes()[..], &bytes].concat()),
        });
        if let Err(error) = keeping.await {
            tracing::warn!("cannot keep a profile: {error}");
        }
    }

    fn peers(&self) -> Vec<Arc<Member>> {
        self.fleet.iter().flat_map(|fleet| fleet.members().values().cloned().collect::<Vec<_>>()).collect()
    }

    /// The site's newest copy, with its generation, which is 0 if there is none.
    pub async fn note(&self, key: CacheKey) -> (u64, Bytes) {
        if let Some(fleet) = &self.fleet {
            fleet.discovered().await;
        }
        let ask = |peer: Arc<Member>, wants_bytes: bool| async move {
            (peer.call(&GetNote { key, wants_bytes }, ANSWER_TIMEOUT).await.unwrap_or_default(), peer)
        };
        let own = self.own_note(GetNote { key, wants_bytes: true }).await;
        let theirs = join_all(self.peers().into_iter().map(|peer| ask(peer, false))).await;
        match theirs.into_iter().filter(|((generation, _), _)| *generation > own.0).max_by_key(|(note, _)| note.0) {
            Some((_, peer)) => own.max(ask(peer, true).await.0),
            None => own,
        }
    }

    pub async fn put_note(&self, key: CacheKey, generation: u64, bytes: Bytes) {
        let note = PutNote { key, generation, bytes };
        let peers = fastrand::choose_multiple(self.peers(), COPIES);
        tokio::join!(
            self.keep_note(note.clone()),
            join_all(peers.iter().map(|peer| peer.call(&note, ANSWER_TIMEOUT * 3)))
        );
    }
}
