//! `nearwire trust`: this host's certificate authority, and the system's store of roots.

use std::ffi::OsStr;
use std::fs;
use std::path::Path;
use std::process::{Command, ExitCode, Stdio};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;

use super::{print, say};
use crate::config::Config;
use crate::daemon::control::{self, Call};
use crate::file::replace_file;
use crate::tls::{Authority, CERTIFICATE, SystemRoots};

/// Debian's hooks keep other lists, such as Java's. They are told of a local root that is added, and not of its removal.
const HOOKS: &str = "/etc/ca-certificates/update.d";

const JAVA: &str = "Java ignores this certificate's limit to the listed names: where its keystore has the certificate, \
    whoever steals this host's authority/ca.key can pose as any server";

#[derive(Clone, Copy, ValueEnum)]
pub enum Action {
    /// Add the certificate to the system's roots
    Install,
    /// Take it out of them
    Remove,
    /// Print it, and say whether it is installed
    Show,
}

pub fn trust(action: Action, file: Option<&Path>) -> Result<ExitCode> {
    let installed = SystemRoots::installed();
    match action {
        Action::Show => {
            let pem = certificate(&Config::load(file)?)?;
            say(match installed {
                Some(installed) if installed == pem => "this certificate is among the system's roots",
                Some(_) => "an older certificate is among the system's roots; run `nearwire trust install` again",
                None => {
                    "this certificate is not among the system's roots; commands under `nearwire run` get it all the same"
                }
            });
            say(JAVA);
            print(&pem)?;
        }
        Action::Install => {
            let config = Config::load(file)?;
            let SystemRoots { file: path, apply } = writable(Path::new("/"))?;
            replace_file(&path, certificate(&config)?.as_bytes(), 0o644)
                .with_context(|| format!("cannot write {}", path.display()))?;
            update(Path::new("/"), apply)?;
            // Programs that have rejected it will not now. With no daemon, there is nobody to tell.
            let _ = control::call(&config.runtime_dir, &Call::ForgetRejections);
            say(format_args!("installed {}; install it again whenever https.hosts changes", path.display()));
            say(JAVA);
        }
        Action::Remove if installed.is_none() => say("the certificate is not among the system's roots"),
        Action::Remove => remove(Path::new("/"))?,
    }
    Ok(ExitCode::SUCCESS)
}

/// Takes the certificate out of the roots of the system in the folder `root`, if it is there.
pub fn remove(root: &Path) -> Result<()> {
    if SystemRoots::find(root).is_some_and(|roots| roots.file.exists()) {
        let SystemRoots { file: path, apply } = writable(root)?;
        fs::remove_file(&path).with_context(|| format!("cannot remove {}", path.display()))?;
        say(format_args!("removed {}", path.display()));
        // A folder that is no whole system has no list that was made from it either.
        let has_command = ["usr/sbin", "usr/bin"].iter().any(|folder| root.join(folder).join(apply[0]).exists());
        if has_command || root == "/" {
            update(root, apply)?;
        }
        if has_command && root.join(&HOOKS[1..]).is_dir() {
            let tell = r#"for hook in $(run-parts --test "$0"); do echo -/etc/ssl/certs/nearwire.pem | "$hook"; done"#;
            update(root, &["sh", "-ec", tell, HOOKS])?;
        }
    }
    Ok(())
}

fn certificate(config: &Config) -> Result<String> {
    ensure!(
        !config.https.hosts.0.is_empty(),
        "there is no certificate, since https.hosts and https.presets name no host"
    );
    if nix::unistd::geteuid().is_root() {
        return Ok(Authority::open(config)?.pem);
    }
    fs::read_to_string(config.runtime_dir.join(CERTIFICATE))
        .context("no daemon has published a certificate; start one, or use sudo")
}

fn writable(root: &Path) -> Result<SystemRoots> {
    ensure!(nix::unistd::geteuid().is_root(), "this needs root; run it with sudo");
    SystemRoots::find(root)
        .context("this system has no store of roots that Nearwire knows; add what `nearwire trust show` prints by hand")
}

fn update(root: &Path, words: &[&str]) -> Result<()> {
    let entering = ["chroot".as_ref(), root.as_os_str()].into_iter().filter(|_| root != "/");
    let line: Vec<&OsStr> = entering.chain(words.iter().map(OsStr::new)).collect();
    let status = Command::new(line[0]).args(&line[1..]).stdout(Stdio::null()).status();
    let status = status.with_context(|| format!("cannot run {}, which comes with ca-certificates", words[0]))?;
    ensure!(status.success(), "{} failed ({status})", words[0]);
    Ok(())
}
