//! Runs the command to its end, and sees that a signal reaches it once, as it would without `nearwire run`.

use std::io;
use std::process::{Command, ExitStatus};
use std::time::Duration;

use nix::sys::signal::{SigSet, SigmaskHow, Signal, kill};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::sys::wait::{Id, WaitPidFlag, waitid, waitpid};
use nix::unistd::{Pid, getpgid, getpgrp, getpid, getsid};

use super::witness::{Witness, take_pending};
use crate::syscall;

const PASSED_ON: [Signal; 15] = [
    Signal::SIGHUP,
    Signal::SIGINT,
    Signal::SIGQUIT,
    Signal::SIGABRT,
    Signal::SIGTERM,
    Signal::SIGUSR1,
    Signal::SIGUSR2,
    Signal::SIGALRM,
    Signal::SIGCONT,
    Signal::SIGWINCH,
    Signal::SIGURG,
    Signal::SIGIO,
    Signal::SIGPROF,
    Signal::SIGVTALRM,
    Signal::SIGPWR,
];
/// `timeout` signals its child and then the group, and systemd the main process and then the others.
const GROUP_SIGNAL_DELAY: Duration = Duration::from_millis(20);

pub fn supervise(command: &mut Command, ignores_children: bool) -> io::Result<ExitStatus> {
    let mut witness = Witness::start().ok();
    let watched: SigSet = PASSED_ON.into_iter().chain([Signal::SIGCHLD]).collect();
    let signals = SignalFd::with_flags(&watched, SfdFlags::SFD_CLOEXEC)?;
    let mask = watched.thread_swap_mask(SigmaskHow::SIG_BLOCK)?;
    syscall::bind_child(command, mask, ignores_children);
    let mut child = match command.spawn() {
        // The cgroup's `pids.max` may leave room for only one of the two.
        Err(error) if error.kind() == io::ErrorKind::WouldBlock && witness.take().is_some() => command.spawn()?,
        spawned => spawned?,
    };
    let pid = Pid::from_raw(child.id() as i32);
    loop {
        if let Some(status) = child.try_wait()? {
            return Ok(status);
        }
        let Some(sent) = signals.read_signal()? else { continue };
        let signal = Signal::try_from(sent.ssi_signo as i32)?;
        if signal == Signal::SIGCHLD {
            witness.take_if(Witness::has_ended);
            reap_all_but(pid);
            continue;
        }
        let witnessed = witness.as_mut().and_then(|witness| went_to_the_group(witness, signal).ok());
        witness.take_if(|_| witnessed.is_none());
        // A terminal signals the whole foreground group, and only its hang-up goes to one process.
        let is_from_terminal =
            sent.ssi_code == libc::SI_KERNEL && !(signal == Signal::SIGHUP && getsid(None) == Ok(getpid()));
        let has_reached_it = witnessed.unwrap_or(is_from_terminal) && getpgid(Some(pid)) == Ok(getpgrp());
        if !has_reached_it {
            let _ = kill(pid, signal);
        }
    }
}

fn went_to_the_group(witness: &mut Witness, signal: Signal) -> io::Result<bool> {
    std::thread::sleep(GROUP_SIGNAL_DELAY);
    let was_witnessed = witness.has_received(signal)?;
    // The kernel merges repeats in the witness, so ours must not count as further signals.
    while was_witnessed && take_pending(signal)? {
        witness.has_received(signal)?;
    }
    Ok(was_witnessed)
}

/// As a subreaper, or as a container's first process, we are the parent of the command's orphans.
fn reap_all_but(command: Pid) {
    let peek = || waitid(Id::All, WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT);
    while let Some(ended) = peek().ok().and_then(|status| status.pid()).filter(|ended| *ended != command) {
        let _ = waitpid(ended, None);
    }
}
