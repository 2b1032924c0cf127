//! Keeps the chunks of one direction of a stream: in memory, or in the store as objects of their own.
//!
//! Such an object is named by its chunks, so a stream that repeats adds none and protects the old ones.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use super::Tunnels;
use super::frames::Keep;
use crate::chunk::{Chunk, ChunkId};
use crate::store::{Access, BodyWriter, CacheKey, Description, Store, StoreError, Variant, Version, unix_millis};

/// An object is evicted as a whole, and not while it is being written.
const OBJECTS_IN_A_STORE: u64 = 64;
const LARGEST_OBJECT: u64 = 64 << 20;
/// A store that holds a stream up for the first time is gone around by all of them for the second.
const LAGGING: (Duration, Duration) = (Duration::from_secs(2), Duration::from_secs(30));
const FINISH_WHEN_IDLE: Duration = Duration::from_secs(2);

/// Chunks, one that the store is to be searched for beforehand, and where to say whether it was found.
type Job = (Vec<Chunk>, Option<ChunkId>, oneshot::Sender<bool>);

pub struct Keeping<'a> {
    tunnels: &'a Tunnels,
    jobs: Option<mpsc::Sender<Job>>,
}

impl<'a> Keeping<'a> {
    pub fn new(tunnels: &'a Tunnels) -> Self {
        Self { tunnels, jobs: None }
    }

    /// Returns when the chunks can be read, or cannot be kept. It says whether the store had `sample` before.
    pub async fn keep(&mut self, chunks: impl Iterator<Item = (Chunk, Keep)>, sample: Option<ChunkId>) -> bool {
        let store = &self.tunnels.site.store;
        let mut for_disk = Vec::new();
        for (chunk, keep) in chunks {
            match keep {
                Keep::Nowhere => {}
                Keep::Memory => store.hold(&chunk),
                Keep::Disk => for_disk.push(chunk),
            }
        }
        if for_disk.is_empty() || self.tunnels.store_lagged.lock().is_some_and(|at| at.elapsed() < LAGGING.1) {
            return false;
        }
        let jobs = self.jobs.get_or_insert_with(|| {
            let (jobs, queue) = mpsc::channel(1);
            self.tunnels.site.spawn_storing(write(store.clone(), queue));
            jobs
        });
        let (done, had) = oneshot::channel();
        let keeping = async { jobs.send((for_disk, sample, done)).await.is_ok() && had.await.unwrap_or(false) };
        timeout(LAGGING.0, keeping)
            .await
            .inspect_err(|_| *self.tunnels.store_lagged.lock() = Some(Instant::now()))
            .unwrap_or(false)
    }
}

/// An object that is being written, and the hash of its chunks' ids.
struct Growing(BodyWriter, blake3::Hasher);

async fn write(store: Arc<Store>, mut queue: mpsc::Receiver<Job>) {
    let mut growing: Option<Growing> = None;
    loop {
        let job = timeout(if growing.is_some() { FINISH_WHEN_IDLE } else { Duration::MAX }, queue.recv()).await;
        let is_last = matches!(job, Ok(None));
        let mut object = growing.take();
        let working = store.off_thread(move |store| {
            let Ok(Some((chunks, sample, done))) = job else { return finish(store, object).map(|()| None) };
            let had = sample.is_some_and(|sample| store.holds(&sample));
            let appended = append(store, &mut object, &chunks);
            let _ = done.send(had);
            if appended.is_err() { finish(store, object).map(|()| None) } else { Ok(object) }
        });
        // A store that fails has said so, and the stream goes on without it.
        growing = working.await.unwrap_or_default();
        if is_last {
            return;
        }
    }
}

fn append(store: &Arc<Store>, object: &mut Option<Growing>, mut chunks: &[Chunk]) -> Result<(), StoreError> {
    let largest = (store.max_size() / OBJECTS_IN_A_STORE).min(LARGEST_OBJECT);
    while !chunks.is_empty() {
        let Growing(writer, name) = match object {
            Some(growing) => growing,
            None => object.insert(Growing(
                store.begin_body(None).ok_or(StoreError::Full)?,
                blake3::Hasher::new_derive_key("nearwire 1 stream"),
            )),
        };
        // Objects end at the same chunks however those arrive.
        let mut len = writer.body().len();
        let fits = |chunk: &&Chunk| {
            len += chunk.name().size();
            len - chunk.name().size() < largest
        };
        let fitting = chunks.iter().take_while(fits).count();
        let some = chunks.split_off(..fitting).unwrap_or_default();
        some.iter().fold(name, |name, chunk| name.update(chunk.name().id.as_bytes()));
        writer.append(some)?;
        if writer.body().len() >= largest {
            finish(store, object.take())?;
        }
    }
    Ok(())
}

fn finish(store: &Arc<Store>, object: Option<Growing>) -> Result<(), StoreError> {
    let Some(Growing(writer, name)) = object.filter(|Growing(writer, _)| writer.body().len() > 0) else {
        return Ok(());
    };
    let key = CacheKey(name.finalize().into());
    let body = writer.finish();
    let now = unix_millis();
    if !store.objects(key)?.is_empty() {
        store.touch(key);
    }
    let description = Description {
        version: Version::draw(),
        variant: Variant([0; 32]),
        url: String::new(),
        head: Bytes::new(),
        length: Some(body.len()),
        has_ranges: false,
        fingerprint: 0,
        // It has no prefix key, so its chunks are listed for nobody.
        access: Access::Restricted(None),
        had_cookie: false,
        digest: None,
        changed: now,
        validated: now,
        initial_age: 0,
    };
    store.put(key, description.into(), 0, &body)
}
