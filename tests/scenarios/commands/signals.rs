//! A signal reaches a command under `run` as often as it does without.

use anyhow::Result;
use nearwire_lab::{Host, Lab, Process};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

/// Prints each signal that it takes. With an argument, it first moves to a process group of its own, as `timeout` does.
const PRINTER: &str = "
import os, signal, sys
wanted = {signal.SIGHUP, signal.SIGINT, signal.SIGTERM, signal.SIGPWR, signal.SIGWINCH}
signal.pthread_sigmask(signal.SIG_BLOCK, wanted)
if sys.argv[1:] and os.getpgrp() != os.getpid():
    os.setpgid(0, 0)
print('ready', flush=True)
while True:
    print(signal.Signals(signal.sigwaitinfo(wanted).si_signo).name, flush=True)
";
const DIRECT_AND_UNDER_RUN: [&str; 2] = ["", "nearwire run --"];

/// The process is the leader of a new group.
fn start_printer(host: &Host, under: &str, argument: &str) -> Result<Process> {
    host.write("printer.py", PRINTER)?;
    let mut printer = host.spawn(&format!("setsid {under} python3 printer.py {argument}"))?;
    assert_eq!(printer.line()?, "ready");
    Ok(printer)
}

fn signal_group(leader: &Process, signal: Signal) -> Result<()> {
    Ok(killpg(Pid::from_raw(leader.id() as i32), signal)?)
}

/// `run` passes on signals in order, so a second copy would come before the `SIGWINCH`.
fn assert_received_once(printer: &mut Process, signal: Signal) -> Result<()> {
    assert_eq!(printer.line()?, signal.as_str());
    printer.signal(Signal::SIGWINCH)?;
    assert_eq!(printer.line()?, "SIGWINCH", "{signal} came twice");
    Ok(())
}

#[test]
fn a_signal_to_the_group_or_to_run_alone_reaches_the_command_once() -> Result<()> {
    let lab = Lab::new(1)?;
    let daemon = lab.hosts[0].daemon("")?;
    for under in DIRECT_AND_UNDER_RUN {
        let mut printer = start_printer(&daemon.host, under, "")?;
        for signal in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP] {
            // While `run` is stopped, the command takes its own copy, so the kernel cannot merge a second with that.
            printer.signal(if under.is_empty() { Signal::SIGCONT } else { Signal::SIGSTOP })?;
            signal_group(&printer, signal)?;
            assert_eq!(printer.line()?, signal.as_str());
            printer.signal(Signal::SIGCONT)?;
            printer.signal(Signal::SIGWINCH)?;
            assert_eq!(printer.line()?, "SIGWINCH", "{signal} came twice");

            printer.signal(signal)?;
            assert_received_once(&mut printer, signal)?;
        }
        signal_group(&printer, Signal::SIGPWR)?;
        assert_eq!(printer.line()?, "SIGPWR");
        printer.signal(Signal::SIGWINCH)?;
        assert_eq!(printer.line()?, "SIGWINCH");
    }
    Ok(())
}

#[test]
fn a_signal_to_the_group_reaches_a_command_that_has_made_itself_a_group_leader() -> Result<()> {
    let lab = Lab::new(1)?;
    let daemon = lab.hosts[0].daemon("")?;
    for under in DIRECT_AND_UNDER_RUN {
        let mut printer = start_printer(&daemon.host, under, "leader")?;
        signal_group(&printer, Signal::SIGINT)?;
        assert_received_once(&mut printer, Signal::SIGINT)?;
    }
    Ok(())
}
