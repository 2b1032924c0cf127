//! One entry point for every chore: `cargo xtask --help`.

mod ebpf;
mod machine;
mod test;

use anyhow::Result;
use clap::Parser;

#[derive(Parser)]
#[command(
    bin_name = "cargo xtask",
    about = "Nearwire's chores. Each installs what it lacks and gets root as needed."
)]
enum Chore {
    /// Run every check, or only the tests whose names contain a filter
    Test { filters: Vec<String> },
    /// Rebuild the checked-in object of the kernel programs
    Ebpf {
        /// Change nothing, and fail if the object is stale
        #[arg(long)]
        check: bool,
    },
}

fn main() -> Result<()> {
    let chore = Chore::parse();
    std::env::set_current_dir(machine::workspace())?;
    match chore {
        Chore::Test { filters } => test::test(&filters),
        Chore::Ebpf { check: true } => ebpf::check(),
        Chore::Ebpf { check: false } => ebpf::rebuild(),
    }
}
