//! Every check: format, lints, the kernel object, unit tests and scenarios.

use std::fs;
use std::process::Command;

use anyhow::Result;

use crate::ebpf;
use crate::machine::{cargo, equip_lab, root_prefix, run};

const INSTALLED: [&str; 11] = [
    "apt-utils",
    "bsdutils",
    "crun",
    "netcat-openbsd",
    "nftables",
    "openssh-client",
    "openssl",
    "python3-aiosmtpd",
    "python3-pip",
    "shellcheck",
    "wget",
];
const UNPACKED: [&str; 2] = ["busybox-static", "openssh-server"];

/// With `filters`, only the tests whose names contain one of them are run, and no other check.
pub fn test(filters: &[String]) -> Result<()> {
    equip_lab(&INSTALLED, &UNPACKED)?;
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
