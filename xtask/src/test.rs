//! Every check: format, lints, the kernel object, unit tests, scenarios and the boots of stock kernels.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};

use crate::machine::{cargo, dependencies, equip_lab, has_apt, install, root_prefix, run, target_dir};
use crate::{ebpf, guest, outside};

const INSTALLED: [&str; 22] = [
    "apt-utils",
    "aria2",
    "ca-certificates",
    "bsdutils",
    "chromium",
    "crun",
    "default-jdk-headless",
    "dpkg-dev",
    "git",
    "man-db",
    "netcat-openbsd",
    "nftables",
    "openssh-client",
    "openssl",
    "python3-aiosmtpd",
    "python3-pip",
    "shellcheck",
    "strace",
    "systemd",
    "tmux",
    "util-linux-extra",
    "wget",
];
const UNPACKED: [&str; 6] = ["busybox-static", "docker-registry", "openssh-server", "prometheus", "rsync", "skopeo"];
/// The scenario that needs [`outside::install_both`].
const OUTSIDE: &str = "installing::what_cargo_installs_without_a_checkout_does_the_main_job";

/// With `filters`, only the tests whose names contain one of them are run, and no other check.
pub fn test(filters: &[String]) -> Result<()> {
    equip_lab(&INSTALLED, &UNPACKED)?;
    unpack_postgresql()?;
    unpack_conformance_suite()?;
    guest::equip();
    if filters.is_empty() {
        lint()?;
    }
    if filters.is_empty() || filters.iter().any(|filter| OUTSIDE.contains(filter.as_str())) {
        outside::install_both()?;
    }
    // Both calls name the whole workspace with its tests' features, so that they share one build of the dependencies.
    run(cargo().args(["build", "--locked", "--workspace", "--bins", "--examples"]))?;
    // Root, in a network namespace with no route out.
    let runner: Vec<&str> = [root_prefix(), &["unshare", "--net"]].concat();
    let runner = format!("target.'cfg(all())'.runner = {runner:?}");
    run(cargo().args(["test", "--locked", "--workspace", "--no-fail-fast", "--config", &runner, "--"]).args(filters))
}

/// The packages that have the programs are named for the distribution's version.
fn unpack_postgresql() -> Result<()> {
    if !has_apt() {
        return equip_lab(&[], &["postgresql"]);
    }
    let needs = dependencies(&["postgresql"])?;
    let version = needs.iter().find_map(|need| need.strip_prefix("postgresql-"));
    let version = version.context("apt knows no package postgresql")?;
    equip_lab(&[], &[&format!("postgresql-{version}"), &format!("postgresql-client-{version}")])
}

/// Puts the npm package `http-cache-tests`, and the one package that it loads, where a lab's hosts see them.
fn unpack_conformance_suite() -> Result<()> {
    if !["/usr/bin/npm", "/usr/local/bin/npm"].iter().any(|npm| Path::new(npm).exists()) {
        install(&["npm"])?;
    }
    let modules = target_dir().join("lab-root/usr/share/lab/node_modules");
    for (name, version) in [("http-cache-tests", "0.4.5"), ("node-fetch", "2.6.1")] {
        let folder = modules.join(name);
        let archive = format!("{name}-{version}.tgz");
        if !folder.join(&archive).exists() || !folder.join("package.json").exists() {
            fs::create_dir_all(&folder)?;
            run(Command::new("npm").args(["pack", "--silent", &format!("{name}@{version}")]).current_dir(&folder))?;
            run(Command::new("tar").args(["--strip-components=1", "-xf", &archive]).current_dir(&folder))?;
        }
    }
    Ok(())
}

fn lint() -> Result<()> {
    run(cargo().args(["fmt", "--all", "--check"]))?;
    let scripts = fs::read_dir("scripts")?.flatten().map(|entry| entry.path());
    run(Command::new("shellcheck")
        .arg(".ci/run")
        .args(scripts)
        .args(["postinst", "prerm", "postrm"].map(|name| format!("packaging/deb/{name}"))))?;
    for what in [
        &["--workspace", "--all-targets", "--features=nearwire-fuzz/targets"][..],
        &["--package=nearwire-ebpf", "--features=kernel"],
    ] {
        run(cargo().args(["clippy", "--locked"]).args(what).args(["--", "--deny=warnings"]))?;
    }
    ebpf::check()
}
