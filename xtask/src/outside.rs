//! Installs Nearwire as people do who have no checkout: from a git URL, and from the output of `cargo package`.
//!
//! The scenarios then try both. They are debug builds in the workspace's target folder, to share its dependencies.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result};

use crate::machine::{cargo, run, target_dir, workspace};

/// Cargo names its copies of a repository for the last part of the URL.
const REPOSITORY: &str = "nearwire-outside";
/// Our own code is not optimised, to save time.
const PROFILE: [&str; 3] = [
    "profile.dev.incremental=false",
    "profile.dev.package.nearwire.opt-level=0",
    "profile.dev.package.nearwire.debug=false",
];

/// Leaves the binaries in `target/outside/{git,package}/bin`. The workspace must be built again after it.
pub fn install_both() -> Result<()> {
    let outside = tempfile::tempdir()?;
    let source = outside.path().join(REPOSITORY);
    let version = env!("CARGO_PKG_VERSION");
    fs::create_dir(&source)?;
    // What is committed would not have the changes that are being tested.
    let copy = r#"git ls-files -z --cached --others --exclude-standard | tar -c --null --ignore-failed-read -T - | tar -x -C "$0"
        cd "$0"; git init -q; git add -A; git -c user.name=test -c user.email=test@localhost -c commit.gpgsign=false commit -qm Test"#;
    run(Command::new("bash").args(["-euo", "pipefail", "-c", copy]).arg(&source))?;

    let install = |name: &str| {
        let mut command = cargo();
        command.current_dir(outside.path()).args(["install", "--locked", "--debug", "--force", "--quiet"]);
        command.arg("--config").arg(workspace().join(".cargo/config.toml"));
        command.args(PROFILE.map(|setting| format!("--config={setting}"))).arg("--target-dir").arg(target_dir());
        command.arg("--root").arg(target_dir().join("outside").join(name));
        command
    };
    let installed = run(install("git").arg("--git").arg(format!("file://{}", source.display())).arg("nearwire"));
    forget_clone()?;
    installed?;

    let packaging = ["package", "--locked", "--no-verify", "--quiet", "--package=nearwire", "--target-dir=../target"];
    run(cargo().current_dir(&source).args(packaging))?;
    run(Command::new("tar")
        .args(["-xf", &format!("target/package/nearwire-{version}.crate")])
        .current_dir(outside.path()))?;
    run(install("package").args(["--path", &format!("nearwire-{version}")]))
}

fn forget_clone() -> Result<()> {
    let home = env::var_os("CARGO_HOME").map(PathBuf::from).or_else(|| Some(env::home_dir()?.join(".cargo")));
    let home = home.context("HOME is not set")?;
    let copies = ["git/db", "git/checkouts"].map(|folder| fs::read_dir(home.join(Path::new(folder))));
    let mut ours = copies
        .into_iter()
        .flatten()
        .flatten()
        .flatten()
        .filter(|copy| copy.file_name().to_string_lossy().starts_with(REPOSITORY));
    Ok(ours.try_for_each(|copy| fs::remove_dir_all(copy.path()))?)
}
