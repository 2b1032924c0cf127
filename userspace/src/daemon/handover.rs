//! The old daemon's side of a handover.
//!
//! It gives up all that only one daemon can have, and goes on taking connections until the new one is ready. It then
//! finishes the connections that it has, however long they last.

use std::io;
use std::io::ErrorKind::{BrokenPipe, ConnectionReset, WouldBlock};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::io::BufReader;
use tokio::net::UnixStream;
use tokio::net::unix::{OwnedReadHalf, OwnedWriteHalf};
use tokio::sync::mpsc;
use tokio::task::{block_in_place, spawn_blocking};
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::control::{self, Answer, Call, Claim};
use super::{Daemon, service};
use crate::cache::{Cache, ForwardedWrite, Observed};
use crate::fleet::Presence;
use crate::store::{CacheKey, WriteBack};

/// Enough for the downloads that have just ended. Those that go on are not stored.
const FINISH_STORING_TIMEOUT: Duration = Duration::from_millis(250);
/// A `connect()` that was redirected just before the heartbeat ended sends its SYN within this time.
const LAST_SYN_DELAY: Duration = Duration::from_millis(500);
const DISK_CHECK_INTERVAL: Duration = Duration::from_millis(100);
const MAX_FORWARDED_WRITES: usize = 4096;

/// What the old daemon's two caches know of changes to resources.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Observations {
    pub client: Vec<(CacheKey, Observed)>,
    pub agent: Vec<(CacheKey, Observed)>,
}

/// What only one daemon can have. Dropping it closes the store and the control socket, and then frees the folder.
pub struct Exclusive {
    pub write_back: WriteBack,
    pub control: AbortOnDropHandle<()>,
    pub claim: Claim,
}

/// A new daemon that has asked for a handover. It closes the connection when it is ready, or by ending.
pub struct Successor {
    pub pid: u32,
    pub reader: BufReader<OwnedReadHalf>,
    pub writer: OwnedWriteHalf,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Outcome {
    Replaced,
    /// The new daemon ended before it was ready.
    Failed,
}

/// A new daemon that this one has started for `nearwire restart`.
pub struct Restart {
    /// The other end is the new daemon's standard input.
    lifeline: UnixStream,
    caller: OwnedWriteHalf,
}

impl Restart {
    /// A failure is told to the `caller`.
    pub async fn begin(program: &Path, file: Option<&Path>, mut caller: OwnedWriteHalf) -> Option<Self> {
        match block_in_place(|| start_daemon(program, file)) {
            Ok(lifeline) => return Some(Self { lifeline, caller }),
            Err(error) => {
                let why = format!("cannot start {}: {error}; the old daemon goes on", program.display());
                let _ = control::say(&mut caller, &Answer::Failed(why)).await;
            }
        }
        None
    }

    /// Returns when the new daemon has ended.
    pub async fn ended(&mut self) {
        let _ = tokio::io::copy(&mut self.lifeline, &mut tokio::io::sink()).await;
    }

    pub async fn fail(mut self, consequence: &str) {
        let why = format!("the new daemon did not start, and the daemon's log says why; {consequence}");
        let _ = control::say(&mut self.caller, &Answer::Failed(why)).await;
    }
}

fn start_daemon(program: &Path, file: Option<&Path>) -> io::Result<UnixStream> {
    let (lifeline, theirs) = std::os::unix::net::UnixStream::pair()?;
    let mut daemon = Command::new(program);
    daemon.args(["daemon", "--replace"]).args(file.iter().flat_map(|file| ["--config".as_ref(), file.as_os_str()]));
    // Without this variable, systemd's watchdog is for whichever process is the main one.
    daemon.env_remove("WATCHDOG_PID").stdin(OwnedFd::from(theirs));
    // systemd notices the end of a main process only if that is its own child.
    crate::syscall::orphan_child(&mut daemon);
    daemon.spawn()?.wait()?;
    lifeline.set_nonblocking(true)?;
    UnixStream::from_std(lifeline)
}

/// Tells whichever daemon has the runtime `folder` of each write, for as long as this one's caches exist.
async fn forward_writes(folder: PathBuf, mut writes: mpsc::Receiver<ForwardedWrite>) {
    while let Some(write) = writes.recv().await {
        let folder = folder.clone();
        let is_starting = |error: io::Error| matches!(error.kind(), WouldBlock | ConnectionReset | BrokenPipe);
        let telling = move || {
            while control::call(&folder, &Call::Invalidate(write.key)).is_err_and(is_starting) {}
            drop(write);
        };
        let _ = spawn_blocking(telling).await;
    }
}

impl Daemon {
    fn agent_cache(&self) -> Option<&Arc<Cache>> {
        self.membership.as_ref().map(|membership| &membership.agent.cache)
    }

    fn caches(&self) -> impl Iterator<Item = &Arc<Cache>> {
        [&self.client.cache].into_iter().chain(self.agent_cache())
    }

    pub(super) async fn invalidate(&self, key: CacheKey) -> Answer {
        for cache in self.caches() {
            cache.invalidate_key(key).await;
        }
        Answer::Done
    }

    /// Has the caches forward each write from now on, and returns what they have observed so far.
    fn hand_caches_over(&self) -> Observations {
        let (successor, writes) = mpsc::channel(MAX_FORWARDED_WRITES);
        tokio::spawn(forward_writes(self.config.lock().runtime_dir.clone(), writes));
        for cache in self.caches() {
            cache.hand_over(successor.clone());
        }
        Observations {
            client: self.client.cache.observed(),
            agent: self.agent_cache().map(|cache| cache.observed()).unwrap_or_default(),
        }
    }

    /// Returns when the `successor` is ready, or has ended.
    pub(super) async fn hand_over(
        self: &Arc<Self>,
        mut successor: Successor,
        exclusive: Exclusive,
        presence: Option<&mut Presence>,
    ) -> Outcome {
        let Exclusive { write_back, control, claim } = exclusive;
        self.handing_over.cancel();
        // This waits for a command that is being enrolled, whose empty cgroup the new daemon would remove.
        block_in_place(|| self.runs.close());
        self.follow_dashboard();
        let _ = timeout(FINISH_STORING_TIMEOUT, self.site.finish_storing()).await;
        let observations = self.hand_caches_over();
        if let Err(error) = block_in_place(|| self.site.store.hand_over(write_back)) {
            tracing::warn!("cannot hand the store over: {error}");
        }
        if let Some(presence) = presence {
            presence.close_port().await;
        }
        claim.release();
        let _ = control::say(&mut successor.writer, &Answer::Observed(observations)).await;
        let _ = control::say(&mut successor.writer, &Answer::Done).await;
        let _ = tokio::io::copy(&mut successor.reader, &mut tokio::io::sink()).await;

        // The calls that have waited meanwhile are hung up on, and are made again to the new daemon.
        control.abort();
        let _ = control.await;
        let folder = self.config.lock().runtime_dir.clone();
        match spawn_blocking(move || control::call(&folder, &Call::Status)).await {
            Ok(Err(error)) if error.kind() != WouldBlock => Outcome::Failed,
            _ => Outcome::Replaced,
        }
    }

    /// Returns when the last connection has ended, or when `nearwire retire` has cleared the runtime folder.
    pub(super) async fn finish_after_handover(&self) {
        let folder = self.config.lock().runtime_dir.clone();
        let retired = async {
            while control::has_had_daemon(&folder) {
                sleep(DISK_CHECK_INTERVAL).await;
                self.release_expired();
                block_in_place(|| self.site.store.close_unused_packs());
            }
        };
        let finished = async {
            self.interceptor.drain().await;
            sleep(LAST_SYN_DELAY).await;
            self.finish_connections().await;
        };
        tokio::select! { () = finished => {}, () = retired => {} }
    }
}

/// Tells systemd and the caller of `nearwire restart` how it went.
pub async fn report(mut restart: Restart, outcome: Outcome, successor: u32) {
    match outcome {
        Outcome::Replaced => {
            service::replaced_by(successor);
            let _ = control::say(&mut restart.caller, &Answer::Done).await;
        }
        Outcome::Failed => restart.fail("the old daemon is stopping, so start another").await,
    }
}
