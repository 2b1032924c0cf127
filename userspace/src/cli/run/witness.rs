//! Tells a signal to the process group from one to `nearwire run` alone. The kernel describes both alike.
//!
//! The witness is an idle process in the same group. A signal that it has too was sent to the group.

use std::io::{self, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitCode, Stdio};
use std::time::Duration;

use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};

use crate::syscall;

/// Only a witness that somebody has stopped takes this long.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Witness {
    process: Child,
    socket: UnixStream,
}

impl Witness {
    pub fn start() -> io::Result<Self> {
        let (socket, theirs) = UnixStream::pair()?;
        socket.set_read_timeout(Some(ANSWER_TIMEOUT))?;
        // Neither its name nor its arguments say "nearwire", so `pkill nearwire` does not look like a signal to all.
        let mut command = Command::new("/proc/self/exe");
        command.arg0("signal").arg("witness").current_dir("/").stderr(Stdio::null());
        command.stdin(OwnedFd::from(theirs.try_clone()?)).stdout(OwnedFd::from(theirs));
        syscall::bind_child(&mut command, SigSet::all(), false);
        Ok(Self { process: command.spawn()?, socket })
    }

    pub fn has_ended(&mut self) -> bool {
        !matches!(self.process.try_wait(), Ok(None))
    }

    /// Whether it has been sent `signal` since it was last asked about that one.
    pub fn has_received(&mut self, signal: Signal) -> io::Result<bool> {
        let mut answer = [0];
        self.socket.write_all(&[signal as u8])?;
        self.socket.read_exact(&mut answer)?;
        Ok(answer == [1])
    }
}

impl Drop for Witness {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

/// Takes `signal`, which must be blocked, and says whether it was pending.
pub fn take_pending(signal: Signal) -> io::Result<bool> {
    let pending = SignalFd::with_flags(&signal.into(), SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?;
    Ok(pending.read_signal()?.is_some())
}

/// The witness's own side. It starts with every signal blocked.
pub fn answer_queries() -> anyhow::Result<ExitCode> {
    let mut answers = io::stdout();
    for number in io::stdin().lock().bytes() {
        let was_pending = take_pending(Signal::try_from(i32::from(number?))?)?;
        answers.write_all(&[was_pending.into()])?;
        answers.flush()?;
    }
    Ok(ExitCode::SUCCESS)
}
