//! Every check: format, lints, the kernel object, unit tests and scenarios.

use std::fs;
use std::process::Command;

use anyhow::Result;

use crate::ebpf;
use crate::machine::{cargo, install, root_prefix, run};

/// What any lab needs.
pub const LAB: [&str; 4] = ["curl", "iproute2", "nginx", "util-linux"];
const SCENARIOS: [&str; 5] = ["apt-utils", "bsdutils", "nftables", "python3-pip", "wget"];

/// With `filters`, only the tests whose names contain one of them are run, and no other check.
pub fn test(filters: &[String]) -> Result<()> {
    install(&[&LAB[..], &SCENARIOS, &["shellcheck"]].concat())?;
    if filters.is_empty() {
        lint()?;
    }
    // Both calls name the whole workspace, so that they share one build of the dependencies.
    run(cargo().args(["build", "--locked", "--workspace", "--all-targets"]))?;
    // Root, in a network namespace with no route out.
    let runner: Vec<&str> = [root_prefix(), &["unshare", "--net"]].concat();
    let runner = format!("target.'cfg(all())'.runner = {runner:?}");
    run(cargo().args(["test", "--locked", "--workspace", "--no-fail-fast", "--config", &runner, "--"]).args(filters))
}

fn lint() -> Result<()> {
    run(cargo().args(["fmt", "--all", "--check"]))?;
    let scripts = fs::read_dir("scripts")?.flatten().map(|entry| entry.path());
    run(Command::new("shellcheck").arg(".ci/run").args(scripts))?;
    for what in [&["--workspace", "--all-targets"][..], &["--package=nearwire-ebpf", "--features=kernel"]] {
        run(cargo().args(["clippy", "--locked"]).args(what).args(["--", "--deny=warnings"]))?;
    }
    ebpf::check()
}
