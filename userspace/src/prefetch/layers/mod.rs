//! Container layers: reads into the page cache what a container is about to, and lets it go when no container can.

mod mounts;
mod pages;
pub(super) mod usage;

use std::collections::{HashMap, HashSet};
use std::fs::{self, File};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::{Semaphore, oneshot};
use tokio::task::JoinHandle;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::store::{CacheKey, Store};
use crate::syscall;
use pages::{Layer, Look, is_fit, is_memory_short};
use usage::{Usage, size};

/// What a container has read by then is learned, in case it outlives the daemon.
const STARTED_AFTER: Duration = Duration::from_secs(60);
const WARNING_LASTS: Duration = Duration::from_secs(3600);
const LOOK_AT_MEMORY_EVERY: u64 = 8 << 20;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct LayerUse {
    /// The layers that overlays have now.
    pub mounted: usize,
    pub preloaded_bytes: u64,
    pub released_bytes: u64,
    /// Of what is known to get read, how much was left out as a check, and how much of that was read.
    pub checked_bytes: u64,
    pub used_bytes: u64,
}

pub struct Layers {
    store: Arc<Store>,
    totals: Mutex<LayerUse>,
    warning: Mutex<Option<Warning>>,
    /// The most that is read for one layer.
    budget: Mutex<u64>,
    /// One thread may preload and one look or release, so that a start never waits for an end.
    threads: [Semaphore; 2],
}

/// What last went wrong.
struct Warning {
    text: String,
    since: Instant,
}

/// The time from a layer's first mount until it has none.
struct Tenure {
    /// Dropped at its end.
    mounted: Option<DropGuard>,
    /// Dropped when the next begins, which has a use for its pages.
    superseded: DropGuard,
    task: JoinHandle<()>,
}

/// The layers of each overlay, by its id.
type Overlays = HashMap<Vec<u8>, Vec<PathBuf>>;

fn read_mountinfo() -> Vec<u8> {
    fs::read("/proc/self/mountinfo").unwrap_or_default()
}

/// Names a layer. Another folder of the same path is another layer.
fn key_of(path: &Path) -> Option<CacheKey> {
    let folder = fs::metadata(path).ok()?;
    let made =
        folder.created().ok().and_then(|time| time.duration_since(std::time::UNIX_EPOCH).ok()).unwrap_or_default();
    let name = [&folder.ino().to_le_bytes()[..], &made.as_nanos().to_le_bytes(), path.as_os_str().as_bytes()].concat();
    Some(CacheKey(blake3::derive_key("nearwire 1 layer", &name)))
}

impl Layers {
    pub fn new(store: Arc<Store>) -> Arc<Self> {
        Arc::new(Self {
            store,
            totals: Mutex::default(),
            warning: Mutex::default(),
            budget: 0.into(),
            threads: [(); 2].map(|()| Semaphore::new(1)),
        })
    }

    pub fn set_budget(&self, budget: u64) {
        *self.budget.lock() = budget;
    }

    pub fn totals(&self) -> LayerUse {
        *self.totals.lock()
    }

    pub fn warning(&self) -> Option<String> {
        let warning = self.warning.lock();
        warning.as_ref().filter(|warning| warning.since.elapsed() < WARNING_LASTS).map(|warning| warning.text.clone())
    }

    fn warn(&self, problem: std::fmt::Arguments<'_>) {
        let text = format!("prefetch.layers {problem}; `systemctl cat nearwire` shows what the service may not do");
        if self.warning().as_ref() != Some(&text) {
            tracing::warn!("{text}");
            *self.warning.lock() = Some(Warning { text, since: Instant::now() });
        }
    }

    /// The layers to tend of each overlay that is mounted. `known` has those of the last call.
    fn find(&self, mut known: Overlays, earlier: &HashSet<Vec<u8>>) -> Overlays {
        let mountinfo = read_mountinfo();
        let mut found = Overlays::new();
        for (id, overlay) in mounts::overlays(&mountinfo) {
            let layers = known.remove(&id).unwrap_or_else(|| {
                let layers = overlay.layers(|path| fs::canonicalize(path).ok());
                // An overlay from before our start may be our own root, and one that has gone may have taken its layers.
                if let Some(Err(missing)) = layers.iter().find(|layer| layer.is_err())
                    && !earlier.contains(&id)
                    && mounts::overlays(&read_mountinfo()).contains_key(&id)
                {
                    self.warn(format_args!("cannot find the layer {}", missing.to_string_lossy().escape_debug()));
                }
                layers.into_iter().flatten().filter(|layer| is_fit(layer, &mountinfo)).collect()
            });
            found.insert(id, layers);
        }
        found
    }

    /// Follows the mounts of our namespace for as long as the result is polled. Those that are there now only keep
    /// their layers from being released.
    pub fn watch(self: Arc<Self>) -> io::Result<impl Future<Output = ()>> {
        let changes = syscall::watch_priority(File::open("/proc/self/mountinfo")?)?;
        let mut earlier: HashSet<Vec<u8>> = mounts::overlays(&read_mountinfo()).into_keys().collect();
        let mut overlays = Overlays::new();
        let mut tenures = HashMap::<PathBuf, Tenure>::new();
        Ok(async move {
            let stopped = CancellationToken::new();
            let _stop = stopped.clone().drop_guard();
            loop {
                let known = std::mem::take(&mut overlays);
                let layers = self.clone();
                let before_start = earlier.clone();
                let looking = tokio::task::spawn_blocking(move || layers.find(known, &before_start));
                overlays = looking.await.unwrap_or_default();
                // A container that is started again may get the same id.
                earlier.retain(|id| overlays.contains_key(id));
                let in_use: HashSet<&PathBuf> = overlays.values().flatten().collect();
                tenures.retain(|layer, tenure| {
                    tenure.mounted.take_if(|_| !in_use.contains(layer));
                    tenure.mounted.is_some() || !tenure.task.is_finished()
                });
                for layer in overlays.iter().filter(|(id, _)| !earlier.contains(*id)).flat_map(|(_, layers)| layers) {
                    if tenures.get(layer).is_none_or(|tenure| tenure.mounted.is_none()) {
                        let tenure = self.begin(layer.clone(), tenures.remove(layer), &stopped);
                        tenures.insert(layer.clone(), tenure);
                    }
                }
                self.totals.lock().mounted = in_use.len();
                let Ok(mut ready) = changes.ready(tokio::io::Interest::PRIORITY).await else { return };
                ready.clear_ready();
            }
        })
    }

    fn begin(self: &Arc<Self>, path: PathBuf, last: Option<Tenure>, stopped: &CancellationToken) -> Tenure {
        let unmounted = CancellationToken::new();
        let superseded = CancellationToken::new();
        let layers = self.clone();
        let stopped = stopped.clone();
        let mounted = Some(unmounted.clone().drop_guard());
        let guard = superseded.clone().drop_guard();
        let task = tokio::spawn(async move {
            if let Some(Tenure { superseded, task, .. }) = last {
                drop(superseded);
                let _ = task.await;
            }
            stopped.run_until_cancelled(layers.tend(Arc::new(Layer(path)), unmounted, superseded)).await;
        });
        Tenure { mounted, superseded: guard, task }
    }

    /// Runs `work` on a thread that gets the disk and the processor only when nothing else wants them.
    async fn idly<T: Send + 'static>(&self, thread: usize, work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
        let _turn = self.threads[thread].acquire().await;
        let (sender, done) = oneshot::channel();
        let working = move || {
            syscall::lower_priority();
            drop(sender.send(work()));
        };
        std::thread::Builder::new().name("layers".into()).spawn(working).ok()?;
        done.await.ok()
    }

    async fn tend(
        self: Arc<Self>,
        layer: Arc<Layer>,
        unmounted: CancellationToken,
        superseded: CancellationToken,
    ) -> Option<()> {
        let path = layer.0.clone();
        let reading =
            self.store.off_thread(move |store| key_of(&path).map(|key| Ok((key, store.note(key)?))).transpose());
        let (key, note) = reading.await.ok()??;
        let usage = Arc::new(Usage::read(&note.unwrap_or_default())?);
        let layers = self.clone();
        let known = usage.clone();
        let files = layer.clone();
        let ended = unmounted.clone();
        let preloaded = self.idly(0, move || layers.preload(&files, &known, &ended)).await?;
        let mut is_last = tokio::time::timeout(STARTED_AFTER, unmounted.cancelled()).await.is_ok();
        loop {
            let files = layer.clone();
            let next = superseded.clone();
            let Look { resident, total, failure } = self.idly(1, move || files.look(|| !next.is_cancelled())).await??;
            if let Some(error) = failure {
                let path = layer.0.to_string_lossy();
                self.warn(format_args!("cannot look into the layer {}: {error}", path.escape_debug()));
            }
            let (learned, [checked, used]) = usage.after(preloaded, resident.clone(), total);
            let _ = self.store.off_thread(move |store| store.put_note(key, &learned.write())).await;
            if is_last {
                let releasing = move || {
                    let files = resident.iter().take_while(|_| !superseded.is_cancelled());
                    files.inspect(|(path, _)| layer.release(path)).map(|(_, parts)| size(parts)).sum::<u64>()
                };
                let released = self.idly(1, releasing).await?;
                let mut totals = self.totals.lock();
                totals.checked_bytes += checked;
                totals.used_bytes += used;
                totals.released_bytes += released;
                return Some(());
            }
            unmounted.cancelled().await;
            is_last = true;
        }
    }

    /// Returns how many files of the plan it has begun on.
    fn preload(&self, layer: &Layer, usage: &Usage, unmounted: &CancellationToken) -> usize {
        let budget = *self.budget.lock();
        let mut read = 0;
        let mut next_look = 0;
        let mut may_read = |len: u64| {
            let is_due = read >= next_look;
            next_look += if is_due { LOOK_AT_MEMORY_EVERY } else { 0 };
            let may = read + len <= budget && !unmounted.is_cancelled() && !(is_due && is_memory_short());
            read += if may { len } else { 0 };
            may
        };
        let plan = usage.plan();
        let begun = plan
            .iter()
            .position(|(path, parts)| !layer.preload(path, parts, &mut may_read))
            .map_or(plan.len(), |last| last + 1);
        self.totals.lock().preloaded_bytes += read;
        begun
    }
}
