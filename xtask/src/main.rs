//! One entry point for every chore: `cargo xtask --help`.

mod bench;
mod demo;
mod ebpf;
mod fuzz;
mod guest;
mod machine;
mod outside;
mod package;
mod test;

use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::{Args, Parser};
use nearwire_lab::{Lab, soak};
use nix::unistd::{AccessFlags, eaccess};

use machine::{become_root, cargo, equip_lab, run, target_dir};

#[derive(Parser)]
#[command(bin_name = "cargo xtask", about = "Nearwire's chores. Each installs what it lacks and gets root as needed.")]
enum Chore {
    /// Bring up a site, and download on each host without Nearwire and with it
    Demo(Release),
    /// Run every check, or only the tests whose names contain a filter
    Test { filters: Vec<String> },
    /// Measure every case, or the named ones, and fail if a target is missed
    Bench {
        cases: Vec<String>,
        #[command(flatten)]
        release: Release,
    },
    /// Run mixed traffic under fault after fault, and fail on a wrong byte, a hang, a panic or a leak
    Soak {
        #[arg(long, default_value_t = 1)]
        seed: u64,
        #[arg(long, default_value_t = 500)]
        faults: usize,
        #[command(flatten)]
        release: Release,
    },
    /// Fuzz every parser, or the named ones
    Fuzz {
        targets: Vec<String>,
        /// For each target
        #[arg(long, default_value_t = 60)]
        seconds: u32,
    },
    /// Build Nearwire, and install it with its config, man pages, completions and systemd units
    Install {
        #[command(flatten)]
        root: Root,
        #[command(flatten)]
        release: Release,
    },
    /// Stop Nearwire, and remove what `install` put there and the certificate authority
    Uninstall {
        #[command(flatten)]
        root: Root,
        /// Also remove the store, the config, the fleet key and the logs
        #[arg(long)]
        purge: bool,
    },
    /// Build a Debian package, and print its path
    Deb {
        /// The number after the version
        #[arg(long, default_value_t = 1)]
        revision: u32,
        /// Where to put it [default: target/deb]
        #[arg(long, value_name = "FOLDER")]
        out: Option<PathBuf>,
        #[command(flatten)]
        release: Release,
    },
    /// Rebuild the checked-in object of the kernel programs
    Ebpf {
        /// Change nothing, and fail if the object is stale
        #[arg(long)]
        check: bool,
    },
}

#[derive(Args)]
struct Release {
    /// Use the binaries in this folder, and build nothing
    #[arg(long, value_name = "FOLDER")]
    bin: Option<PathBuf>,
}

#[derive(Args)]
struct Root {
    /// The folder that stands for /
    #[arg(long, value_name = "FOLDER", default_value = "/")]
    root: PathBuf,
}

impl Root {
    /// Gets root, unless the folder is this user's.
    fn enter(self, built: Option<&Path>) -> Result<PathBuf> {
        let is_ours = std::fs::create_dir_all(&self.root).is_ok() && eaccess(&self.root, AccessFlags::W_OK).is_ok();
        if !is_ours {
            become_root(built)?;
        }
        self.root.canonicalize().with_context(|| format!("cannot use {}", self.root.display()))
    }
}

impl Release {
    /// Builds only `nearwire`. Returns its folder, and that again if it was built.
    fn product(self) -> Result<(PathBuf, Option<PathBuf>)> {
        if let Some(given) = self.bin {
            return Ok((given, None));
        }
        run(cargo().args(["build", "--locked", "--release", "--package=nearwire"]))?;
        Ok((target_dir().join("release"), Some(target_dir().join("release"))))
    }

    /// Gets packages, release binaries and then root.
    fn prepare(self, servers: &[&str]) -> Result<PathBuf> {
        equip_lab(&[], servers)?;
        if let Some(built) = self.bin {
            return become_root(None).map(|()| built);
        }
        run(cargo().args([
            "build",
            "--locked",
            "--release",
            "--workspace",
            "--exclude=xtask",
            "--bins",
            "--examples",
        ]))?;
        let built = target_dir().join("release");
        become_root(Some(&built)).map(|()| built)
    }
}

fn carry_out(mut chore: Chore) -> Result<()> {
    chore.paths().into_iter().try_for_each(|path| std::path::absolute(&*path).map(|absolute| *path = absolute))?;
    machine::enter_workspace()?;
    match chore {
        Chore::Demo(release) => demo::demo(&release.prepare(&[])?),
        Chore::Test { filters } => test::test(&filters),
        Chore::Bench { cases, release } => {
            machine::install(&["nftables", "openssl"])?;
            bench::bench(&release.prepare(&bench::packages(&cases))?, &cases)
        }
        Chore::Soak { seed, faults, release } => {
            machine::install(&["nftables", "openssl"])?;
            let lab = Lab::with_binaries(soak::SHAPE, &release.prepare(&[])?)?;
            soak::soak(&lab, seed, faults).map(|report| print!("{report}"))
        }
        Chore::Fuzz { targets, seconds } => fuzz::fuzz(&targets, seconds),
        Chore::Install { root, release } => {
            let (binaries, built) = release.product()?;
            package::install::install(&binaries, &root.enter(built.as_deref())?)
        }
        Chore::Uninstall { root, purge } => package::install::uninstall(&root.enter(None)?, purge),
        Chore::Deb { revision, out, release } => {
            let folder = out.unwrap_or_else(|| target_dir().join("deb"));
            package::deb::deb(&release.product()?.0, revision, &folder).map(|deb| println!("{}", deb.display()))
        }
        Chore::Ebpf { check: true } => ebpf::check(),
        Chore::Ebpf { check: false } => ebpf::rebuild(),
    }
}

impl Chore {
    /// They are relative to the caller's folder, and chores run in the workspace.
    fn paths(&mut self) -> Vec<&mut PathBuf> {
        match self {
            Self::Demo(release) | Self::Bench { release, .. } | Self::Soak { release, .. } => {
                release.bin.iter_mut().collect()
            }
            Self::Install { root, release } => release.bin.iter_mut().chain([&mut root.root]).collect(),
            Self::Uninstall { root, .. } => vec![&mut root.root],
            Self::Deb { out, release, .. } => release.bin.iter_mut().chain(out).collect(),
            Self::Test { .. } | Self::Fuzz { .. } | Self::Ebpf { .. } => Vec::new(),
        }
    }
}

fn main() -> ExitCode {
    let done = carry_out(Chore::parse());
    done.inspect_err(|error| eprintln!("xtask: {error:#}")).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
