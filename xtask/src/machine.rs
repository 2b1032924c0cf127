//! What the chores need from the machine: commands, Debian packages and root.

use std::env;
use std::ffi::OsStr;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::OnceLock;

use anyhow::{Context, Result, ensure};
use nearwire_lab::output;
use nix::unistd::geteuid;

pub fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("xtask is inside the workspace")
}

/// Where we were called from.
static CALLED_IN: OnceLock<PathBuf> = OnceLock::new();

pub fn enter_workspace() -> Result<()> {
    let _ = CALLED_IN.set(env::current_dir()?);
    Ok(env::set_current_dir(workspace())?)
}

pub fn target_dir() -> PathBuf {
    workspace().join(env::var_os("CARGO_TARGET_DIR").unwrap_or_else(|| "target".into()))
}

pub fn cargo() -> Command {
    let mut cargo = Command::new(env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    // `cargo run` describes xtask in these. Build scripts watch them, and would all run again.
    for (name, _) in env::vars_os() {
        if ["CARGO_PKG_", "CARGO_MANIFEST_"].iter().any(|prefix| name.to_string_lossy().starts_with(prefix)) {
            cargo.env_remove(name);
        }
    }
    cargo
}

/// Runs a command with our terminal, and fails if it does.
pub fn run(command: &mut Command) -> Result<()> {
    let status = command.status().with_context(|| format!("cannot start {:?}", command.get_program()))?;
    let words: Vec<_> = command.get_args().map(OsStr::to_string_lossy).collect();
    ensure!(status.success(), "`{} {}` failed ({status})", command.get_program().display(), words.join(" "));
    Ok(())
}

/// The words that make a command run as root.
pub fn root_prefix() -> &'static [&'static str] {
    if geteuid().is_root() { &["env"] } else { &["sudo", "--preserve-env=RUST_BACKTRACE", "env"] }
}

pub fn as_root(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(root_prefix()[0]);
    command.args(&root_prefix()[1..]).arg("DEBIAN_FRONTEND=noninteractive").arg(program);
    command
}

/// Starts this chore again as root, unless it is root already. What was `built` as the user is
/// not built again.
pub fn become_root(built: Option<&Path>) -> Result<()> {
    if geteuid().is_root() {
        return Ok(());
    }
    let flag = built.into_iter().flat_map(|folder| ["--bin".as_ref(), folder.as_os_str()]);
    let error = as_root(env::current_exe()?)
        .args(env::args_os().skip(1))
        .args(flag)
        .current_dir(CALLED_IN.get().map_or(workspace(), PathBuf::as_path))
        .exec();
    Err(error).context("this needs root, and sudo could not be started; run it as root")
}

/// Gets what every lab needs, and these packages too.
pub fn equip_lab(installed: &[&str], unpacked: &[&str]) -> Result<()> {
    install(&[&["curl", "iproute2", "util-linux"], installed].concat())?;
    unpack(&[&["libfaketime", "nginx"], unpacked].concat())
}

pub fn has_apt() -> bool {
    output(Command::new("apt-get").arg("--version")).is_ok()
}

pub fn update_package_lists() -> Result<()> {
    run(as_root("apt-get").args(["update", "-qq"]))
}

fn missing<'a>(packages: &[&'a str]) -> Vec<&'a str> {
    if !has_apt() {
        eprintln!("No apt-get here. These must be installed already: {}", packages.join(" "));
        return Vec::new();
    }
    let status = |package: &str| output(Command::new("dpkg-query").args(["-W", "-f=${db:Status-Status}", package]));
    packages.iter().copied().filter(|package| !status(package).is_ok_and(|status| status == "installed")).collect()
}

/// What these packages depend on directly.
pub fn dependencies(packages: &[&str]) -> Result<Vec<String>> {
    let ask = || output(Command::new("apt-cache").args(["depends", "--important"]).args(packages).env("LC_ALL", "C"));
    // A new machine has no lists yet.
    let listing = ask().or_else(|_| update_package_lists().and_then(|()| ask()))?;
    Ok(listing.lines().filter_map(|line| line.strip_prefix("  Depends: ")).map(str::to_owned).collect())
}

/// Installs the libraries that these packages need, and not the packages.
pub fn install_libraries(packages: &[&str]) -> Result<()> {
    let needs = dependencies(packages)?;
    let is_library = |need: &&str| need.starts_with("lib") && !need.starts_with("libpam-") && !need.ends_with("-perl");
    install(&needs.iter().map(String::as_str).filter(is_library).collect::<Vec<&str>>())
}

/// Unpacks Debian packages where the hosts of a lab see them, and installs only their libraries. A
/// server that is installed would also be started, and listen on this machine.
fn unpack(packages: &[&str]) -> Result<()> {
    let root = target_dir().join("lab-root");
    let mut missing = missing(packages);
    missing.retain(|package| !root.join(format!("{package}.unpacked")).exists());
    if missing.is_empty() {
        return Ok(());
    }
    update_package_lists()?;
    install_libraries(&missing)?;
    extract(&missing, &root)
}

/// Downloads Debian packages, puts their files in `root`, and leaves a file `PACKAGE.unpacked` there for each.
pub fn extract(packages: &[&str], root: &Path) -> Result<()> {
    eprintln!("Unpacking {} in {}", packages.join(" "), root.display());
    std::fs::create_dir_all(root.join("usr"))?;
    let script = r#"for folder in bin sbin lib; do mkdir -p usr/$folder; ln -sfT usr/$folder $folder; done
        for package; do
            apt-get download -qq -o APT::Sandbox::User="$(id -un)" "$package"
            dpkg-deb --fsys-tarfile "$package"_*.deb | tar -x --keep-directory-symlink
            rm "$package"_*.deb && touch "$package.unpacked"
        done"#;
    run(Command::new("bash").args(["-euo", "pipefail", "-c", script, "unpack"]).args(packages).current_dir(root))
}

/// Installs those of these Debian packages that are missing.
pub fn install(packages: &[&str]) -> Result<()> {
    let missing = missing(packages);
    if missing.is_empty() {
        return Ok(());
    }
    eprintln!("Installing {}", missing.join(" "));
    update_package_lists()?;
    run(as_root("apt-get").args(["install", "-qqy", "--no-install-recommends"]).args(missing))
}
