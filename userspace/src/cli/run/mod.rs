//! `nearwire run`: starts a command under interception, and stands in for it until it ends.

mod supervise;
pub mod witness;

use std::ffi::OsString;
use std::io::{self, IsTerminal, Read};
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitCode, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use nix::sys::prctl::set_child_subreaper;
use nix::sys::resource::{Resource, setrlimit};
use nix::sys::signal::{SigSet, Signal};
use nix::unistd::geteuid;

use super::{BUSY, daemon_folder, describe, is_absent, report, roots, say};
use crate::daemon::control::{self, Answer, Call};
use crate::daemon::leave_cgroup;
use crate::intercept::{Hierarchy, InterceptError, check_machine};
use crate::metrics::Traffic;
use crate::syscall;
use supervise::supervise;

/// How long a daemon that is starting or ending is waited for.
const DAEMON_TIMEOUT: Duration = Duration::from_secs(10);

pub fn run(file: Option<&Path>, profile: Option<String>, command: &[OsString]) -> Result<ExitCode> {
    let folder = daemon_folder(file)?;
    let ignores_children = syscall::ignore_children(false);
    let enrolled = enrol(file, &folder, &profile.map_or(Call::Enrol, Call::EnrolWithProfile))?;
    let cgroup = enrolled
        .inspect_err(|why| {
            say(format_args!("the daemon in {} {why}, so the command runs without it", folder.display()))
        })
        .ok();
    let variables = cgroup.as_ref().map_or(Ok(Vec::new()), |cgroup| roots::environment(&folder, cgroup));
    // Without a cgroup of its own, the command is known as our descendants, and its orphans must stay among those.
    if cgroup.as_ref().is_some_and(|cgroup| Hierarchy::cgroup_of(std::process::id()).is_ok_and(|own| own != *cgroup)) {
        let _ = set_child_subreaper(true);
    }
    let ended = variables
        .map(|variables| supervise(Command::new(&command[0]).args(&command[1..]).envs(variables), ignores_children));
    let bytes = cgroup.and_then(|cgroup| leave(&folder, &cgroup));
    if let Some(bytes) = bytes.filter(|_| matches!(ended, Ok(Ok(_))) && io::stderr().is_terminal()) {
        say(report::saved(&bytes));
    }
    Ok(match ended.context("cannot give the command this host's certificate")? {
        Ok(status) => exit_like(status),
        Err(error) => {
            say(format_args!("cannot run {}: {error}", command[0].display()));
            // As a shell does.
            if error.kind() == io::ErrorKind::NotFound { 127 } else { 126 }.into()
        }
    })
}

/// Returns what the command has received, if the daemon is still there to say.
pub fn leave(runtime_dir: &Path, cgroup: &Path) -> Option<Traffic> {
    if let Ok(Answer::Left { bytes, .. }) = control::call(runtime_dir, &Call::Leave) {
        return Some(bytes);
    }
    // Without root this fails, and the next daemon removes the cgroup.
    drop(Hierarchy::find().map(|cgroups| leave_cgroup(&cgroups.folder(cgroup), Some(std::process::id()))));
    None
}

/// Has a daemon take this process on, and starts one if there is none. Returns its cgroup, or why a
/// daemon that is there cannot help.
pub fn enrol(file: Option<&Path>, runtime_dir: &Path, call: &Call) -> Result<Result<PathBuf, String>> {
    let deadline = Instant::now() + DAEMON_TIMEOUT;
    let mut embedded = None::<Child>;
    let why_not = loop {
        match control::call(runtime_dir, call) {
            Ok(Answer::Enrolled { cgroup, warning }) => {
                if let Some(warning) = warning {
                    say(warning);
                }
                return Ok(Ok(cgroup));
            }
            Ok(Answer::Failed(why)) => bail!("the daemon cannot take this command on: {why}"),
            Ok(Answer::Stopping) if is_service(runtime_dir) => break "is stopping".to_owned(),
            Ok(Answer::Full(why)) => break why,
            // It may be restarting, and only root can start another.
            Err(error) if is_absent(&error) && !geteuid().is_root() && control::has_had_daemon(runtime_dir) => {
                break "is not running".to_owned();
            }
            Err(error) if is_absent(&error) => {
                if let Embedded::Busy(why) = tend_embedded(&mut embedded, file, runtime_dir)?
                    && Instant::now() > deadline
                {
                    break format!("is not ready ({why})");
                }
            }
            Err(error) => break format!("does not answer ({})", describe(&error)),
            Ok(_) => {}
        }
        if Instant::now() > deadline + Duration::from_secs(1) {
            break "is not ready".to_owned();
        }
        std::thread::sleep(Duration::from_millis(2));
    };
    Ok(Err(why_not))
}

fn is_service(runtime_dir: &Path) -> bool {
    matches!(control::call(runtime_dir, &Call::Status), Ok(Answer::Status(status)) if !status.embedded)
}

enum Embedded {
    Starting,
    /// It has ended, since another process has its folders or its index. With what it said.
    Busy(String),
}

/// Starts a daemon, or looks after the one that is starting. It is a process of its own, so that
/// commands that overlap can share it, and it ends with the last of them.
fn tend_embedded(embedded: &mut Option<Child>, file: Option<&Path>, runtime_dir: &Path) -> Result<Embedded> {
    let Some(child) = embedded else {
        match check_machine() {
            Err(InterceptError::NotRoot) => bail!(
                "no daemon is running in {}, and starting one needs root; use sudo, or start `nearwire daemon` as root first",
                runtime_dir.display()
            ),
            checked => checked?,
        }
        let mut daemon = Command::new(std::env::current_exe()?);
        let file = file.map(std::path::absolute).transpose()?;
        daemon
            .args(["daemon", "--embedded"])
            .args(file.iter().flat_map(|file| ["--config".as_ref(), file.as_os_str()]));
        // It may outlive us, and must then hold no lock, pipe or folder of our caller's.
        syscall::detach_child(
            daemon.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped()).current_dir("/"),
        );
        *embedded = Some(daemon.spawn().context("cannot start a daemon")?);
        return Ok(Embedded::Starting);
    };
    let Some(status) = child.try_wait()? else { return Ok(Embedded::Starting) };
    let mut said = String::new();
    child.stderr.take().map(|mut stderr| stderr.read_to_string(&mut said)).transpose()?;
    let error = said.trim_end().strip_prefix("nearwire: ");
    // Another daemon is starting, perhaps with a long check of its index, or the last one is still ending.
    if status.success() || status.code() == Some(BUSY.into()) {
        *embedded = None;
        std::thread::sleep(Duration::from_millis(30));
        return Ok(Embedded::Busy(error.unwrap_or("it has ended").to_owned()));
    }
    match error {
        Some(error) => bail!("{error}"),
        None => bail!("the daemon ended at its start ({status}) {said}"),
    }
}

fn exit_like(status: ExitStatus) -> ExitCode {
    if let Some(signal) = status.signal() {
        // A core of ours would only hide the command's.
        let _ = setrlimit(Resource::RLIMIT_CORE, 0, 0);
        let _ = Signal::try_from(signal).and_then(|signal| SigSet::from(signal).thread_unblock());
        syscall::die_of(signal);
    }
    (status.code().unwrap_or(128 + status.signal().unwrap_or(0)) as u8).into()
}
