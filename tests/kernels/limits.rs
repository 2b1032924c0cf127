//! `nearwire run` in a job with cgroup v2 limits. It needs a guest, since a machine may have those controllers on v1.

use std::fs;
use std::io::Write;
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use nearwire_lab::{Process, eventually};

use crate::interception::{DISK, connections, start_daemon};
use crate::network::{SERVER4, Server, sh};

/// Prints the limits as runtimes find them: by the process's own cgroup.
const READ_LIMITS: &str = "cd /sys/fs/cgroup$(cut -d: -f3 /proc/self/cgroup)
    grep -s '' memory.max memory.high cpu.max cpuset.cpus cpuset.cpus.effective pids.max || true";
const LIMITS: [(&str, &str); 5] = [
    ("memory.max", "536870912"),
    ("memory.high", "268435456"),
    ("cpu.max", "90000 100000"),
    ("cpuset.cpus", "0"),
    ("pids.max", "100"),
];
/// The shell that runs this joins the job in which the downloads are made.
const JOIN: &str = "echo $$ >/sys/fs/cgroup/pids.max-job/cgroup.procs";

pub fn a_job_keeps_its_limits() -> Result<()> {
    let _server = Server::start()?;
    sh(DISK)?;
    fs::write("/etc/nearwire/nearwire.toml", "store.max_size = '64 MiB'\nintercept.trust_recent = '1h'")?;
    fs::write("/sys/fs/cgroup/cgroup.subtree_control", "+memory +cpu +cpuset +pids")?;
    fs::write("limits", READ_LIMITS)?;
    fs::write("fetch", format!("wget -S -O /dev/null http://{SERVER4}/file 2>&1 | grep -c Cache-Status || true"))?;

    let daemon = start_daemon()?;
    each_limit_reads_as_it_does_direct()?;
    only_the_command_is_cached_and_only_while_it_runs()?;
    the_command_s_orphans_are_intercepted()?;
    the_next_daemon_picks_the_command_up(daemon)?;
    the_command_is_known_in_a_pid_namespace()
}

fn each_limit_reads_as_it_does_direct() -> Result<()> {
    for (file, value) in LIMITS {
        let job = format!("/sys/fs/cgroup/{file}-job");
        sh(&format!("mkdir {job}; echo {value} >{job}/{file}"))?;
        let read = |under: &str| sh(&format!("echo $$ >{job}/cgroup.procs; {under} sh limits"));
        let direct = read("")?;
        assert!(direct.contains(&format!("{file}:{value}")), "{direct}");
        assert_eq!(read("nearwire run --")?, direct);
    }
    Ok(())
}

/// A command in the job that runs each line that it is given.
fn start_shell() -> Result<Process> {
    let line = format!("{JOIN}; exec nearwire run sh");
    Process::start(Command::new("sh").args(["-c", &line]).stdin(Stdio::piped()).stdout(Stdio::piped()))
}

fn ask(shell: &mut Process, line: &str) -> Result<String> {
    writeln!(shell.stdin.as_mut().context("no pipe")?, "{line}")?;
    shell.line()
}

fn only_the_command_is_cached_and_only_while_it_runs() -> Result<()> {
    let mut shell = start_shell()?;
    assert_eq!(ask(&mut shell, "sh fetch")?, "1");
    assert_eq!(sh(&format!("{JOIN}; sh fetch"))?, "0", "another process of the job was answered by the cache");
    assert_eq!(sh(&format!("{JOIN}; nearwire run sh fetch"))?, "1");
    assert_eq!(ask(&mut shell, "sh fetch")?, "1", "the end of one command ended the interception of another");
    assert!(shell.wait()?.success());

    let before = connections("intercepted")?;
    assert_eq!(sh(&format!("{JOIN}; sh fetch"))?, "0");
    assert_eq!(connections("intercepted")?, before);
    Ok(())
}

fn the_command_s_orphans_are_intercepted() -> Result<()> {
    const ORPHAN: &str = "( (read line <go; sh fetch >done) >/dev/null 2>&1 &)";
    const RELEASE: &str = "echo >go; cat done";
    sh("mkfifo go done")?;
    assert_eq!(sh(&format!("{JOIN}; nearwire run sh -c '{ORPHAN}; {RELEASE}'"))?, "1");
    assert_eq!(sh(&format!("{JOIN}; nearwire run sh -c '{ORPHAN}'; {RELEASE}"))?, "1");
    eventually("the runs have ended", || Ok(sh("ls /run/nearwire/runs")?.is_empty()))
}

fn the_next_daemon_picks_the_command_up(mut daemon: Process) -> Result<()> {
    let mut shell = start_shell()?;
    assert_eq!(ask(&mut shell, "sh fetch")?, "1");
    daemon.kill()?;
    daemon.wait()?;
    assert_eq!(ask(&mut shell, "sh fetch")?, "0");
    let _daemon = start_daemon()?;
    assert_eq!(ask(&mut shell, "sh fetch")?, "1");
    assert!(shell.wait()?.success());
    Ok(())
}

/// As in a container, where `run` starts a daemon that cannot use the kernel's process ids.
fn the_command_is_known_in_a_pid_namespace() -> Result<()> {
    let script = "mount -t proc none /proc
        nearwire run sh -c 'sh fetch; echo >done; read line <go' &
        read line <done; sh fetch; echo >go; wait";
    fs::write("container", script)?;
    assert_eq!(sh(&format!("{JOIN}; unshare --pid --fork --mount sh container"))?, "1\n0");
    Ok(())
}
