//! One entry point for every chore: `cargo xtask --help`.

mod bench;
mod demo;
mod ebpf;
mod machine;
mod test;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Args, Parser};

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

impl Release {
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

fn main() -> ExitCode {
    let done =
        std::env::set_current_dir(machine::workspace()).map_err(Into::into).and_then(|()| match Chore::parse() {
            Chore::Demo(release) => demo::demo(&release.prepare(&[])?),
            Chore::Test { filters } => test::test(&filters),
            Chore::Bench { cases, release } => bench::bench(&release.prepare(&["haproxy", "rsync"])?, &cases),
            Chore::Ebpf { check: true } => ebpf::check(),
            Chore::Ebpf { check: false } => ebpf::rebuild(),
        });
    done.inspect_err(|error| eprintln!("xtask: {error:#}")).map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}
