//! Boots one of Debian's kernels under qemu, and runs a script or a test in it as root.
//!
//! ```ignore
//! let printed = Guest::new(Kernel::DEBIAN_6_1)?.module("veth")?.run("nearwire doctor")?;
//! ```
//!
//! The guest has no disk and no network card. Its initramfs has BusyBox, `dash`, `ip` and `nearwire`, and cgroup2 is
//! mounted. Its clock counts instructions, so a busy machine slows it down and makes nothing in it time out.

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use crate::{Process, output};

/// Only a guest that hangs gets there, however busy the machine is.
const TIMEOUT: Duration = Duration::from_secs(600);
/// Set for every process in a guest.
const IN_GUEST: &str = "NEARWIRE_IN_GUEST";
const UNPACK: &str = "`cargo xtask test` unpacks it on Debian 12";
/// The script's output goes to the second serial port, apart from the kernel's messages. Its status goes to the third.
const INIT: &str = r#"#!/bin/sh
export PATH=/usr/local/bin:/bin HOME=/root
/bin/busybox --install -s /bin
mount -t proc none /proc
mount -t sysfs none /sys
mount -t devtmpfs none /dev
mount -t cgroup2 none /sys/fs/cgroup
mount -t securityfs none /sys/kernel/security
stty -F /dev/ttyS1 raw
ip link set lo up
cd /root
sh -eu /script </dev/null >/dev/ttyS1 2>&1
echo $? >/dev/ttyS2
# Setting a port's mode waits until its output has been sent.
stty -F /dev/ttyS1 raw
reboot -f
"#;

#[derive(Clone, Copy)]
pub struct Kernel {
    /// Depends on the newest build of the series.
    pub meta_package: &'static str,
    /// What the kernel's release starts with.
    pub series: &'static str,
}

impl Kernel {
    pub const DEBIAN_6_1: Self = Self { meta_package: "linux-image-cloud-amd64", series: "6.1." };
    pub const DEBIAN_6_12: Self = Self { meta_package: "linux-image-6.12-cloud-amd64", series: "6.12." };
    pub const ALL: [Self; 2] = [Self::DEBIAN_6_1, Self::DEBIAN_6_12];
}

/// A guest that is yet to be booted.
pub struct Guest {
    qemu: PathBuf,
    /// The files of the kernel's package.
    package: PathBuf,
    image: PathBuf,
    busybox: PathBuf,
    /// Has the initramfs's files in `root`, and what the guest has printed.
    folder: TempDir,
    /// Commands that come before the script.
    prelude: String,
}

impl Guest {
    /// A guest with the `nearwire` that was built beside this test.
    pub fn new(kernel: Kernel) -> Result<Self> {
        let test = env::current_exe()?;
        let binaries = test.ancestors().nth(2).context("the test is in no target folder")?;
        let package = binaries.with_file_name("guest").join(kernel.meta_package);
        let unpacked_busybox = binaries.with_file_name("lab-root/usr/bin/busybox");
        let guest = Self {
            qemu: binaries.with_file_name("guest/qemu"),
            image: find(&package.join("boot"), &format!("vmlinuz-{}*", kernel.series))?,
            package,
            busybox: if unpacked_busybox.exists() { unpacked_busybox } else { "/bin/busybox".into() },
            folder: tempfile::tempdir()?,
            prelude: format!("export {IN_GUEST}=1\n"),
        };
        for folder in ["dev", "etc", "proc", "root", "run", "sys", "tmp", "var/lib", "var/run"] {
            fs::create_dir_all(guest.folder.path().join("root").join(folder))?;
        }
        guest.copy_program(&guest.busybox, "/bin/busybox")?;
        // BusyBox's own shell would prefer its `ip` to the real one.
        guest.copy_program(Path::new("/bin/dash"), "/bin/sh")?;
        guest.file("/init", INIT)?.program(Path::new("/bin/ip"))?.program(&binaries.join("nearwire"))
    }

    /// Puts a program of this machine on the guest's `PATH`, with its libraries.
    pub fn program(self, program: &Path) -> Result<Self> {
        let name = program.file_name().context("the program has no name")?;
        self.copy_program(program, &format!("/usr/local/bin/{}", name.display()))?;
        Ok(self)
    }

    /// Adds a file, which all may read and execute.
    pub fn file(self, path: &str, content: impl AsRef<[u8]>) -> Result<Self> {
        let staged = self.stage(path)?;
        fs::write(&staged, content)?;
        fs::set_permissions(staged, fs::Permissions::from_mode(0o755))?;
        Ok(self)
    }

    /// Loads one of the kernel's modules before the script. Those that it depends on must be named first.
    pub fn module(mut self, name: &str) -> Result<Self> {
        let module = find(&self.package, &format!("{name}.ko*"))?;
        let path = format!("/modules/{}", module.file_name().context("the module has no name")?.display());
        fs::copy(module, self.stage(&path)?)?;
        self.prelude += &format!("insmod {path}\n");
        Ok(self)
    }

    /// Boots, runs `script` with `sh -eu`, and returns what it printed. Fails, with that and the console, if it does.
    pub fn run(self, script: &str) -> Result<String> {
        fs::write(self.stage("/script")?, format!("{}{script}\n", self.prelude))?;
        let folder = self.folder.path();
        let pack = r#"cd root; find . | "$0" cpio -o -H newc -R 0:0 >../initramfs"#;
        output(Command::new("bash").args(["-euo", "pipefail", "-c", pack]).arg(&self.busybox).current_dir(folder))?;

        let mut qemu = Process::start(self.qemu().stderr(File::create(folder.join("qemu"))?))
            .with_context(|| format!("cannot start qemu; {UNPACK}"))?;
        let deadline = Instant::now() + TIMEOUT;
        while qemu.try_wait()?.is_none() && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(50));
        }
        let read = |name: &str| String::from_utf8_lossy(&fs::read(folder.join(name)).unwrap_or_default()).into_owned();
        let printed = read("output");
        let status = read("status");
        ensure!(
            status.trim() == "0",
            "the guest's script {}:\n{printed}\nThe console:\n{}{}",
            if status.is_empty() { "did not end".to_owned() } else { format!("ended with status {}", status.trim()) },
            read("console"),
            read("qemu")
        );
        Ok(printed)
    }

    /// Boots the guest that `prepare` gives, and runs the calling test again in it. There, this calls `body`.
    pub fn test(prepare: impl FnOnce() -> Result<Self>, body: impl FnOnce() -> Result<()>) -> Result<()> {
        if env::var_os(IN_GUEST).is_some() {
            return body();
        }
        let name = thread::current().name().context("this is not a test's thread")?.to_owned();
        let guest = prepare()?;
        guest.copy_program(&env::current_exe()?, "/test")?;
        let started = Instant::now();
        let printed = guest.run(&format!("/test --exact {name} --nocapture"))?;
        println!("{printed}The guest ran for {:.1?}.", started.elapsed());
        ensure!(printed.contains("test result: ok. 1 passed"), "the guest did not run {name}");
        Ok(())
    }

    fn qemu(&self) -> Command {
        // Through `setpriv`, qemu ends with the test, however that ends.
        let mut qemu = Command::new("setpriv");
        qemu.args(["--pdeathsig", "KILL"]).arg(self.qemu.join("usr/bin/qemu-system-x86_64"));
        qemu.env("QEMU_MODULE_DIR", self.qemu.join("usr/lib/x86_64-linux-gnu/qemu"));
        for firmware in ["usr/share/qemu", "usr/share/seabios"] {
            qemu.arg("-L").arg(self.qemu.join(firmware));
        }
        qemu.args(["-nodefaults", "-no-user-config", "-no-reboot", "-display", "none", "-nic", "none", "-m", "1G"]);
        // An instruction takes a nanosecond of the guest's time, and idle time is skipped.
        qemu.args(["-accel", "tcg", "-icount", "shift=0,sleep=off"]);
        qemu.args(["-serial", "file:console", "-serial", "file:output", "-serial", "file:status"]);
        qemu.arg("-kernel").arg(&self.image).args(["-initrd", "initramfs"]);
        qemu.args(["-append", "console=ttyS0 quiet panic=-1 cryptomgr.notests"]);
        qemu.current_dir(self.folder.path()).stdin(Stdio::null());
        qemu
    }

    /// Where to write what the guest sees as `path`.
    fn stage(&self, path: &str) -> Result<PathBuf> {
        let staged = self.folder.path().join("root").join(path.trim_start_matches('/'));
        fs::create_dir_all(staged.parent().context("no folder")?)?;
        Ok(staged)
    }

    fn copy_program(&self, program: &Path, path: &str) -> Result<()> {
        // Debug information would make the initramfs several times larger.
        output(Command::new("strip").arg("-o").arg(self.stage(path)?).arg(program))?;
        // For a static program, `ldd` fails and names no library.
        let libraries = Command::new("ldd").arg(program).env_remove("LD_LIBRARY_PATH").output()?.stdout;
        for library in String::from_utf8(libraries)?.split_whitespace().filter(|word| word.starts_with('/')) {
            fs::copy(library, self.stage(library)?)?;
        }
        Ok(())
    }
}

fn find(folder: &Path, pattern: &str) -> Result<PathBuf> {
    let found = output(Command::new("find").arg(folder).args(["-name", pattern, "-print", "-quit"]));
    let found = found.ok().filter(|path| !path.is_empty());
    found.map(PathBuf::from).with_context(|| format!("{} has no {pattern}; {UNPACK}", folder.display()))
}
