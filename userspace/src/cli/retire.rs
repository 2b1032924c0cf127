//! `nearwire retire`: undoes all that running Nearwire has done to a host, which no package manager knows of.

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::{Duration, Instant};
use std::{fs, io};

use anyhow::{Context, Result, bail};
use clap::Args;

use super::{say, trust};
use crate::config::{Config, DEFAULT_PATH};
use crate::daemon::control::{self, Answer, Call, Claim, ClaimError};

/// Beyond `intercept.drain`.
const STOP_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Args)]
pub struct Options {
    /// Remove the store too
    #[arg(long)]
    purge: bool,
    /// Act on the system in this folder
    #[arg(long, value_name = "FOLDER", default_value = "/")]
    root: PathBuf,
}

pub fn retire(file: Option<&Path>, Options { purge, root }: Options) -> Result<ExitCode> {
    let root = root.canonicalize().with_context(|| format!("cannot use {} as the root", root.display()))?;
    let inside = |path: &Path| {
        if path.starts_with(&root) { path.into() } else { root.join(path.strip_prefix("/").unwrap_or(path)) }
    };
    let usual = inside(Path::new(DEFAULT_PATH));
    // A config that is broken must not stand in the way of a removal.
    let config = match file.or(Some(&*usual).filter(|usual| usual.exists())).map(|file| Config::load(Some(file))) {
        Some(Err(error)) if file.is_some() => return Err(error.into()),
        Some(Err(error)) => {
            let folders = Config::folders_in(&usual);
            say(format_args!("{error}\nso state_dir is taken to be {}", folders.state_dir.display()));
            folders
        }
        loaded => loaded.transpose()?.unwrap_or_default(),
    };
    let runtime: PathBuf = inside(&config.runtime_dir);
    let state: PathBuf = inside(&config.state_dir);

    let claim = runtime.exists().then(|| stop(&runtime, config.intercept.drain.0 + STOP_TIMEOUT)).transpose()?;
    trust::remove(&root)?;
    let own = [&["authority"][..], if purge { &["store", "agents"] } else { &[] }].concat();
    own.iter().try_for_each(|name| remove(&state.join(name)))?;
    drop(claim);
    ["runs", "roots", crate::tls::CERTIFICATE, crate::tls::LISTING, "lock"]
        .iter()
        .try_for_each(|name| remove(&runtime.join(name)))?;
    // Either may have files that are not ours.
    let _ = (fs::remove_dir(&runtime), fs::remove_dir(&state));
    if state.join("store").exists() {
        say(format_args!("the store is kept in {}", state.display()));
    }
    Ok(ExitCode::SUCCESS)
}

/// Returns when the daemon has ended, and its hooks with it.
fn stop(runtime: &Path, within: Duration) -> Result<Claim> {
    if let Ok(Answer::Failed(why)) = control::call(runtime, &Call::Stop) {
        bail!("cannot stop the daemon: {why}");
    }
    let deadline = Instant::now() + within;
    loop {
        match Claim::take(runtime) {
            Err(ClaimError::Taken(_)) if Instant::now() < deadline => std::thread::sleep(Duration::from_millis(20)),
            Err(ClaimError::Taken(_)) => {
                bail!("the daemon in {} does not stop; kill it, and try again", runtime.display())
            }
            taken => return Ok(taken?),
        }
    }
}

fn remove(path: &Path) -> Result<()> {
    let removed = if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) };
    match removed {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        removed => removed.with_context(|| format!("cannot remove {}", path.display())),
    }
}
