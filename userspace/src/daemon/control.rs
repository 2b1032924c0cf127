//! The control socket: lines of JSON. Every user may call, and can act only on their own process.

use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::io::ErrorKind::{BrokenPipe, ConnectionReset};
use std::io::{self, BufRead, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::unix::OwnedWriteHalf;
use tokio::net::{UnixListener, UnixStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use super::admission::{Admission, Permit};
use super::handover::{Observations, Successor};
use super::jobs::{Cache, Held};
use super::runs::{Caller, Network};
use super::status::Status;
use super::top::Snapshot;
use super::{Daemon, Life, Order};
use crate::metrics::Traffic;
use crate::prefetch::{Preload, Progress};
use crate::store::CacheKey;
use crate::syscall::namespace_cookie;

/// The protocol's version is in the name.
const SOCKET: &str = "control-1.sock";
const LOCK: &str = "lock";
/// In all, and of one user.
const MAX_CALLS: (usize, usize) = (128, 16);
/// Those that last for as long as their command does are counted apart, so that they hold up no others.
const MAX_LONG_CALLS: (usize, usize) = (256, 64);
const MAX_CALL_LEN: u64 = 4096;
const CALL_TIMEOUT: Duration = Duration::from_secs(2);
const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);
const PROFILE_TIMEOUT: Duration = Duration::from_secs(3);
/// The connections of a command that has ended take a round trip to close.
const FLOWS_END_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Call {
    Status,
    /// Puts the caller under interception, for the command that it is about to start.
    Enrol,
    /// The same, under the profile of this name.
    EnrolWithProfile(String),
    Leave,
    /// For root only: gives the programs that rejected our certificate another try.
    ForgetRejections,
    /// Both for root only.
    Reload,
    Stop,
    /// For root only: has the daemon start a new one, and is answered when that has taken over.
    Restart,
    /// For root only: the caller is a new daemon. It is answered when the folder, the store and the ports are free.
    HandOver,
    /// For root only: a program has written to this resource through a daemon that has handed over.
    Invalidate(CacheKey),
    /// It is followed by an empty list, and answered once a second.
    Top,
    /// Each of these two is followed by a line with its URLs, and answered in many lines.
    Preload(Preload),
    Cache(Cache),
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Answer {
    Status(Box<Status>),
    Enrolled {
        cgroup: PathBuf,
        /// What the command has to do without.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        warning: Option<String>,
    },
    /// With `last`, the daemon was there for this command only, and is now ending.
    Left {
        bytes: Traffic,
        last: bool,
    },
    Progress(Progress),
    Held(Held),
    Top(Box<Snapshot>),
    /// With what waits for a restart.
    Reloaded(Option<String>),
    /// It comes before the `Done` of a handover.
    Observed(Observations),
    Done,
    Stopping,
    /// The command is to run without the daemon, for this reason.
    Full(String),
    Failed(String),
}

#[derive(Debug, thiserror::Error)]
pub enum ClaimError {
    #[error("a daemon is already running in {0}; stop that one, or set another runtime_dir")]
    Taken(PathBuf),
    #[error("cannot use {0} as runtime_dir: {1}; mend that, or set another one")]
    Unusable(PathBuf, io::Error),
}

/// The right to be the daemon of a runtime folder.
pub struct Claim {
    path: PathBuf,
    folder: File,
    /// `None` once another daemon is to have it.
    lock: Option<File>,
}

impl Claim {
    pub fn take(path: &Path) -> Result<Self, ClaimError> {
        let unusable = |cause: io::Error| ClaimError::Unusable(path.into(), cause);
        if !path.exists() {
            DirBuilder::new().mode(0o755).recursive(true).create(path).map_err(unusable)?;
            fs::set_permissions(path, Permissions::from_mode(0o755)).map_err(unusable)?;
        }
        // Any user who could open this file could lock it.
        let lock = File::options().append(true).create(true).mode(0o600).open(path.join(LOCK)).map_err(unusable)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => ClaimError::Taken(path.into()),
            TryLockError::Error(cause) => unusable(cause),
        })?;
        Ok(Self { path: path.into(), folder: File::open(path).map_err(unusable)?, lock: Some(lock) })
    }

    /// Leaves the socket in place, so that callers wait for the next daemon.
    pub fn release(mut self) {
        self.lock = None;
    }

    pub fn listen(&self) -> Result<UnixListener, ClaimError> {
        let socket = socket_in(&self.folder);
        // It replaces an old daemon's socket in one step, so that no caller finds none.
        let staged = socket.with_extension("new");
        let _ = fs::remove_file(&staged);
        let opened = UnixListener::bind(&staged).and_then(|listener| {
            fs::set_permissions(&staged, Permissions::from_mode(0o666))?;
            fs::rename(&staged, &socket).map(|()| listener)
        });
        opened.map_err(|cause| ClaimError::Unusable(self.path.clone(), cause))
    }
}

pub fn has_had_daemon(runtime_dir: &Path) -> bool {
    runtime_dir.join(LOCK).exists()
}

impl Drop for Claim {
    fn drop(&mut self) {
        if self.lock.is_some() {
            let _ = fs::remove_file(socket_in(&self.folder));
        }
    }
}

/// A path that fits in a socket address, however long the folder's own is.
fn socket_in(folder: &File) -> PathBuf {
    format!("/proc/self/fd/{}/{SOCKET}", folder.as_raw_fd()).into()
}

pub(super) async fn serve(listener: UnixListener, daemon: Arc<Daemon>) {
    let mut answering = JoinSet::new();
    let admission = Admission::new(MAX_CALLS);
    let long_admission = Arc::new(Admission::new(MAX_LONG_CALLS));
    while let Some(accepted) = daemon.handing_over.run_until_cancelled(listener.accept()).await {
        let accepted = accepted.and_then(|(stream, _)| Ok((stream.peer_cred()?, stream)));
        let Ok((credentials, stream)) = accepted else {
            sleep(Duration::from_millis(50)).await;
            continue;
        };
        while answering.try_join_next().is_some() {}
        let caller = Caller {
            pid: credentials.pid().unwrap_or(0) as u32,
            uid: credentials.uid(),
            gid: credentials.gid(),
            network: network_of(&stream, &listener),
        };
        // A caller that is hung up on calls again, so no user can keep another waiting.
        if let Some(permit) = admission.take(caller.uid) {
            answering.spawn(answer(stream, caller, daemon.clone(), permit, long_admission.clone()));
        }
    }
    // New callers wait in the listener's queue for as long as the handover takes.
    std::future::pending().await
}

/// The kernel makes an accepted Unix socket in the network namespace of the socket that connected. To ask it needs
/// no capability, and does not depend on a process id.
fn network_of(accepted: &UnixStream, listener: &UnixListener) -> Network {
    match (namespace_cookie(accepted), namespace_cookie(listener)) {
        (Ok(theirs), Ok(ours)) if theirs == ours => Network::Same,
        _ => Network::Other,
    }
}

pub(super) async fn say(writer: &mut OwnedWriteHalf, answer: &Answer) -> io::Result<()> {
    writer.write_all((serde_json::to_string(answer)? + "\n").as_bytes()).await
}

async fn answer(
    stream: UnixStream,
    caller: Caller,
    daemon: Arc<Daemon>,
    permit: Permit,
    long_admission: Arc<Admission>,
) -> io::Result<()> {
    let mut line = String::new();
    let (reader, mut writer) = stream.into_split();
    let mut reader = BufReader::new(reader);
    timeout(CALL_TIMEOUT, (&mut reader).take(MAX_CALL_LEN).read_line(&mut line)).await??;
    let call = serde_json::from_str(&line);
    let is_long = matches!(call, Ok(Call::Top | Call::Preload(_) | Call::Cache(_)));
    let permit = Some(permit).filter(|_| !is_long).or_else(|| long_admission.take(caller.uid));
    let is_enrolling = matches!(call, Ok(Call::Enrol | Call::EnrolWithProfile(_)));
    let answered = match call {
        _ if permit.is_none() => {
            Err(io::Error::other("too many `top`, `preload` and `cache` commands are running; wait for some to end"))
        }
        Ok(Call::Status) => Ok(Answer::Status(daemon.status(caller.uid).into())),
        Ok(Call::Enrol) => enrol(&daemon, caller, None),
        Ok(Call::EnrolWithProfile(profile)) => enrol(&daemon, caller, Some(&profile)),
        Ok(Call::Preload(options)) => daemon.preload(caller, options, (reader, &mut writer)).await,
        Ok(Call::Cache(call)) => daemon.cache(caller, call, (reader, &mut writer)).await,
        Ok(Call::Top) => daemon.top(caller, &mut writer).await,
        Ok(
            Call::ForgetRejections | Call::Reload | Call::Stop | Call::Restart | Call::HandOver | Call::Invalidate(_),
        ) if caller.uid != 0 => Err(io::Error::other("this needs root; use sudo")),
        Ok(Call::Restart) if daemon.life == Life::Embedded => {
            Err(io::Error::other("`run` started this daemon, and it ends with the last command"))
        }
        Ok(Call::Restart) if daemon.runs.is_closed() => Ok(Answer::Stopping),
        Ok(Call::Restart) => return pass_on(&daemon, Order::Restart(writer)).await,
        Ok(Call::HandOver) => {
            return pass_on(&daemon, Order::HandOver(Successor { pid: caller.pid, reader, writer })).await;
        }
        Ok(Call::Invalidate(key)) => Ok(daemon.invalidate(key).await),
        Ok(Call::Reload) => Ok(reload(&daemon).await),
        Ok(Call::Stop) => Ok(daemon.orders.send(Order::Stop).await.map_or(Answer::Stopping, |()| Answer::Done)),
        Ok(Call::ForgetRejections) => {
            daemon.client.tls().inspect(|tls| tls.programs.forget());
            Ok(Answer::Done)
        }
        Ok(Call::Leave) => leave(&daemon, caller).await,
        Err(_) => Err(io::Error::other("the daemon does not know this call; restart it if it has been upgraded")),
    };
    let answer = answered.unwrap_or_else(|error| Answer::Failed(error.to_string()));
    if is_enrolling && matches!(answer, Answer::Stopping) && daemon.handing_over.is_cancelled() {
        // The caller is hung up on, and so calls the new daemon.
        return Ok(());
    }
    let written = timeout(CALL_TIMEOUT, say(&mut writer, &answer)).await;
    if matches!(answer, Answer::Left { last: true, .. }) {
        daemon.run_ended.notify_one();
        // The caller waits for this connection to close, which says that the store is on disk.
        std::future::pending::<()>().await;
    }
    written?
}

/// Has the daemon's loop answer. If that has ended, the caller is hung up on.
async fn pass_on(daemon: &Daemon, order: Order) -> io::Result<()> {
    daemon.orders.send(order).await.map_err(|_| BrokenPipe.into())
}

async fn reload(daemon: &Daemon) -> Answer {
    let (tell, told) = tokio::sync::oneshot::channel();
    drop(daemon.orders.send(Order::Reload(tell)).await);
    told.await.map_or(Answer::Stopping, |reloaded| reloaded.map_or_else(Answer::Failed, Answer::Reloaded))
}

fn enrol(daemon: &Arc<Daemon>, caller: Caller, profile: Option<&str>) -> io::Result<Answer> {
    let cgroup = match tokio::task::block_in_place(|| daemon.runs.enrol(caller, &daemon.cgroups, &daemon.interceptor)) {
        Err(error) if error.kind() == io::ErrorKind::QuotaExceeded => return Ok(Answer::Full(error.to_string())),
        enrolled => enrolled?,
    };
    let Some(cgroup) = cgroup else { return Ok(Answer::Stopping) };
    let refusal = profile.and_then(|profile| begin_profile(daemon, caller, profile).err());
    Ok(Answer::Enrolled { cgroup, warning: refusal.map(|why| format!("the profile is not used: {why}")) })
}

fn begin_profile(daemon: &Arc<Daemon>, caller: Caller, profile: &str) -> io::Result<()> {
    let router = daemon.router(caller)?;
    if let Some(id) = tokio::task::block_in_place(|| daemon.runs.id_of(caller)) {
        // A user's number may differ from host to host.
        let user = tokio::task::block_in_place(|| nix::unistd::User::from_uid(caller.uid.into()));
        let user = user.ok().flatten().map_or_else(|| caller.uid.to_string(), |user| user.name);
        daemon.prefetch.begin_workload(id, &user, profile, router);
    }
    Ok(())
}

async fn leave(daemon: &Daemon, caller: Caller) -> io::Result<Answer> {
    let is_embedded = daemon.life == Life::Embedded;
    if let Some(id) = tokio::task::block_in_place(|| daemon.runs.id_of(caller)) {
        let _ = timeout(PROFILE_TIMEOUT, daemon.prefetch.finish_workload(id)).await;
    }
    let bytes = tokio::task::block_in_place(|| daemon.runs.leave(caller, is_embedded, &daemon.cgroups))?;
    if is_embedded && daemon.runs.len() == 0 {
        daemon.prefetch.drop_links();
    }
    let ending = async {
        while is_embedded && daemon.runs.len() == 0 && !daemon.is_spent() {
            sleep(Duration::from_millis(2)).await;
        }
    };
    let _ = timeout(FLOWS_END_TIMEOUT, ending).await;
    Ok(Answer::Left { bytes, last: daemon.is_spent() })
}

/// Calls the daemon of a runtime folder. `NotFound` and `ConnectionRefused` mean that there is none.
pub fn call(runtime_dir: &Path, call: &Call) -> io::Result<Answer> {
    until_heard(|| call_once(runtime_dir, call))
}

fn until_heard<T>(calling: impl Fn() -> io::Result<T>) -> io::Result<T> {
    let deadline = Instant::now() + ANSWER_TIMEOUT;
    loop {
        match calling() {
            Err(error) if matches!(error.kind(), ConnectionReset | BrokenPipe) && Instant::now() < deadline => {
                std::thread::sleep(Duration::from_millis(10));
            }
            answered => return answered,
        }
    }
}

fn send(runtime_dir: &Path, lines: &[String]) -> io::Result<Socket> {
    let folder = File::open(runtime_dir)?;
    let mut socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.set_write_timeout(Some(ANSWER_TIMEOUT))?;
    socket.connect(&SockAddr::unix(socket_in(&folder))?)?;
    socket.write_all((lines.join("\n") + "\n").as_bytes()).map(|()| socket)
}

/// Makes a call that has `urls`, and gives the lines of its answer.
pub fn converse(
    runtime_dir: &Path,
    call: &Call,
    urls: &[String],
) -> io::Result<impl Iterator<Item = io::Result<Answer>> + use<>> {
    let lines = [serde_json::to_string(call)?, serde_json::to_string(urls)?];
    let answer = until_heard(|| {
        let mut answer = io::BufReader::new(send(runtime_dir, &lines)?);
        answer.fill_buf()?;
        Ok(answer)
    })?;
    Ok(answer.lines().map(|line| Ok(serde_json::from_str(&line?)?)))
}

fn call_once(runtime_dir: &Path, call: &Call) -> io::Result<Answer> {
    let socket = send(runtime_dir, &[serde_json::to_string(call)?])?;
    socket.set_read_timeout(Some(ANSWER_TIMEOUT))?;
    let mut reader = io::BufReader::new(socket);
    let mut line = String::new();
    if reader.read_line(&mut line)? == 0 {
        return Err(ConnectionReset.into());
    }
    let answer: Answer = serde_json::from_str(&line)?;
    if matches!(answer, Answer::Left { last: true, .. }) {
        let _ = reader.read_line(&mut line);
    }
    Ok(answer)
}
