//! A host of a lab: its commands, its files and its network.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::ops::{Deref, DerefMut};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use anyhow::{Context, Result, anyhow};
use nix::sched::{CloneFlags, setns};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::{eventually, output};

#[derive(Clone)]
pub struct Host {
    lab: String,
    pub name: String,
    /// Where its commands start. It has this path inside the host and outside.
    pub home: PathBuf,
    /// The process that holds its namespaces.
    pid: u32,
}

impl Host {
    pub(crate) fn new(lab: &str, folder: &Path, name: &str) -> Result<Self> {
        let home = folder.join(name);
        Ok(Self {
            lab: lab.into(),
            name: name.into(),
            pid: fs::read_to_string(home.join("pid"))?.trim().parse()?,
            home,
        })
    }

    /// A shell command line. With `exec` in front, the process id is the command's.
    pub fn command(&self, line: &str) -> Command {
        let mut command = crate::lab::script(&self.lab);
        let line = format!("cd {}; {line}", self.home.display());
        command.args(["enter", &self.name, "bash", "--norc", "-euo", "pipefail", "-c", &line]).stdin(Stdio::null());
        command
    }

    /// Runs a command line that must succeed, and returns what it printed.
    pub fn sh(&self, line: &str) -> Result<String> {
        output(&mut self.command(line))
    }

    /// Starts a command, whose standard output can be read.
    pub fn spawn(&self, line: &str) -> Result<Process> {
        Process::start(self.command(&format!("exec {line}")).stdin(Stdio::piped()).stdout(Stdio::piped()))
    }

    /// Where a file of this host is, for us.
    pub fn path(&self, path: &str) -> PathBuf {
        if path.starts_with('/') { format!("/proc/{}/root{path}", self.pid).into() } else { self.home.join(path) }
    }

    pub fn write(&self, path: &str, content: impl AsRef<[u8]>) -> Result<()> {
        let path = self.path(path);
        fs::create_dir_all(path.parent().context("no folder")?)?;
        Ok(fs::write(path, content)?)
    }

    /// The bytes that are free on the file system of a path of this host.
    pub fn free_space(&self, path: &str) -> Result<u64> {
        let disk = nix::sys::statvfs::statvfs(&self.path(path))?;
        Ok(disk.blocks_available() * disk.fragment_size())
    }

    /// Runs `work` on a thread in this host's network namespace, where its sockets stay.
    pub fn inside<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        let namespace = File::open(format!("/proc/{}/ns/net", self.pid))?;
        let working = || setns(namespace, CloneFlags::CLONE_NEWNET).map_err(Into::into).and_then(|()| work());
        std::thread::scope(|scope| scope.spawn(working).join()).map_err(|_| anyhow!("a thread panicked"))?
    }

    pub fn wait_for_port(&self, port: u16) -> Result<()> {
        eventually("the server listens", || Ok(!self.sh(&format!("ss -Hltn sport = {port}"))?.is_empty()))
    }
}

/// A child that is killed when this is dropped.
pub struct Process(Child);

impl Process {
    pub fn start(command: &mut Command) -> Result<Self> {
        Ok(Self(command.spawn()?))
    }

    pub fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill(Pid::from_raw(self.0.id() as i32), signal)?)
    }

    /// The processor time that it has used.
    pub fn cpu_seconds(&self) -> Result<f64> {
        let clock = nix::time::clock_getcpuclockid(Pid::from_raw(self.0.id() as i32))?;
        Ok(std::time::Duration::from(clock.now()?).as_secs_f64())
    }

    /// A figure of `/proc/PID/status` such as `VmHWM`, in bytes.
    pub fn memory(&self, field: &str) -> Result<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.0.id()))?;
        let kib =
            status.lines().find_map(|line| line.strip_prefix(field)?.split_whitespace().nth(1)?.parse::<u64>().ok());
        Ok(kib.context("no such figure")? * 1024)
    }

    /// The next line of its output.
    pub fn line(&mut self) -> Result<String> {
        let mut lines = BufReader::with_capacity(1, self.0.stdout.as_mut().context("no pipe")?).lines();
        Ok(lines.next().context("the output has ended")??)
    }

    pub fn ended(&mut self) -> Result<ExitStatus> {
        eventually("the process ends", || Ok(self.0.try_wait()?.is_some()))?;
        Ok(self.0.wait()?)
    }
}

impl Deref for Process {
    type Target = Child;

    fn deref(&self) -> &Child {
        &self.0
    }
}

impl DerefMut for Process {
    fn deref_mut(&mut self) -> &mut Child {
        &mut self.0
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}
