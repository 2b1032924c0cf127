//! `nearwire trust`: this host's certificate authority, and the system's store of roots.

use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode, Stdio};
use std::{fs, io};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;

use super::{print, say};
use crate::config::Config;
use crate::daemon::control::{self, Call};
use crate::tls::{Authority, CERTIFICATE, replace_file};

/// Each family of distributions' folder for extra roots, and the command that applies it.
const STORES: [(&str, &str); 4] = [
    ("/usr/local/share/ca-certificates", "update-ca-certificates"),
    ("/etc/pki/ca-trust/source/anchors", "update-ca-trust"),
    ("/etc/ca-certificates/trust-source/anchors", "update-ca-trust"),
    ("/etc/pki/trust/anchors", "update-ca-certificates"),
];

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
    let store = STORES.iter().find(|(folder, _)| Path::new(folder).is_dir());
    let store = store.map(|(folder, apply)| (Path::new(folder).join("nearwire.crt"), *apply));
    let installed = store.as_ref().and_then(|(path, _)| fs::read_to_string(path).ok());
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
            print(&pem)?;
        }
        Action::Install => {
            let config = Config::load(file)?;
            let (path, apply) = writable(store)?;
            replace_file(&path, certificate(&config)?.as_bytes(), 0o644)
                .with_context(|| format!("cannot write {}", path.display()))?;
            update(apply, &[])?;
            // Programs that have rejected it will not now. With no daemon, there is nobody to tell.
            let _ = control::call(&config.runtime_dir, &Call::ForgetRejections);
            say(format_args!("installed {}; install it again whenever https.hosts changes", path.display()));
        }
        Action::Remove if installed.is_none() => say("the certificate is not among the system's roots"),
        Action::Remove => {
            let (path, apply) = writable(store)?;
            fs::remove_file(&path).with_context(|| format!("cannot remove {}", path.display()))?;
            // Without this, Debian's command leaves the links to it.
            update(apply, if apply == STORES[0].1 { &["--fresh"] } else { &[] })?;
            say(format_args!("removed {}", path.display()));
        }
    }
    Ok(ExitCode::SUCCESS)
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

fn writable(store: Option<(PathBuf, &str)>) -> Result<(PathBuf, &str)> {
    ensure!(nix::unistd::geteuid().is_root(), "this needs root; run it with sudo");
    store
        .context("this system has no store of roots that Nearwire knows; add what `nearwire trust show` prints by hand")
}

fn update(command: &str, arguments: &[&str]) -> Result<()> {
    let status = Command::new(command).args(arguments).stdout(Stdio::null()).status();
    let status =
        status.map_err(|error: io::Error| anyhow::anyhow!("cannot run {command}: {error}; install ca-certificates"))?;
    ensure!(status.success(), "{command} failed ({status})");
    Ok(())
}
