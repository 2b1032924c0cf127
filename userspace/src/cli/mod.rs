//! The command line.

mod cache;
mod errand;
mod preload;
mod report;
mod roots;
mod run;
mod trust;

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Result, anyhow, bail};
use clap::{Args, Parser};
use tracing::level_filters::LevelFilter;

use crate::config::{Config, PRESETS};
use crate::daemon::control::{self, Answer, Call, ClaimError};
use crate::daemon::{self, Life};
use crate::fleet::FleetKey;
use crate::store::StoreError;

/// The daemon's exit status when another one holds its folders. Trying again may help.
const BUSY: u8 = 75;
/// `run`'s exit status when the command was not started. Lower ones are the command's own.
const NOT_STARTED: u8 = 125;

/// Makes every byte cross a slow link once, under unmodified programs.
#[derive(Parser)]
#[command(name = "nearwire", version)]
enum Command {
    /// Run a command, with its downloads coming from the nearest copy
    Run {
        #[command(flatten)]
        config: ConfigFile,
        /// Fetch ahead what earlier runs under this name did, on any host of the site, and learn from this one
        #[arg(long, value_name = "NAME", value_parser = profile_name)]
        profile: Option<String>,
        /// The command and its arguments
        #[arg(required = true, trailing_var_arg = true)]
        command: Vec<OsString>,
    },
    /// Run the daemon in the foreground. SIGHUP reloads its config, and SIGTERM stops it
    Daemon {
        #[command(flatten)]
        config: ConfigFile,
        /// End with the last command under `run`
        #[arg(long, hide = true)]
        embedded: bool,
    },
    /// Run a coordinator in the foreground: it introduces members, and names the agents for a server
    Coordinator {
        #[command(flatten)]
        config: ConfigFile,
    },
    /// Show the daemon's peers and agents, and where its bytes came from
    Status {
        #[command(flatten)]
        config: ConfigFile,
        /// Print one JSON object
        #[arg(long)]
        json: bool,
    },
    /// Fetch URLs into the store, before any program asks for them
    Preload {
        #[command(flatten)]
        config: ConfigFile,
        #[command(flatten)]
        options: preload::Options,
    },
    /// List, search, remove, pin or verify stored objects
    Cache {
        #[command(flatten)]
        config: ConfigFile,
        #[command(flatten)]
        options: cache::Options,
    },
    /// Manage this host's certificate authority for HTTPS in the system's roots
    Trust {
        action: trust::Action,
        #[command(flatten)]
        config: ConfigFile,
    },
    /// Print the presets that https.presets can name
    Presets,
    /// Write a new fleet key, to be copied to every host that is to share content
    Keygen {
        /// A file that does not exist yet
        file: PathBuf,
    },
}

#[derive(Args)]
struct ConfigFile {
    /// The config file [default: /etc/nearwire/nearwire.toml, if it exists]
    #[arg(long = "config", global = true, value_name = "FILE")]
    path: Option<PathBuf>,
}

fn profile_name(name: &str) -> Result<String, &'static str> {
    (1..=200).contains(&name.len()).then(|| name.into()).ok_or("a name has from 1 to 200 bytes")
}

/// Runs the `nearwire` command with this process's arguments.
pub fn main() -> ExitCode {
    let (done, failed) = match Command::parse() {
        Command::Run { config, profile, command } => (run::run(config.path.as_deref(), profile, &command), NOT_STARTED),
        Command::Preload { config, options } => (preload::preload(config.path.as_deref(), options), 1),
        Command::Cache { config, options } => (cache::cache(config.path.as_deref(), options), 1),
        Command::Daemon { config, embedded } => {
            let done = daemon(config.path.as_deref(), if embedded { Life::Embedded } else { Life::Standing });
            let is_busy = done.as_ref().is_err_and(|error| {
                matches!(error.downcast_ref(), Some(ClaimError::Taken(_)))
                    || matches!(error.downcast_ref(), Some(StoreError::InUse(_)))
            });
            (done, if is_busy { BUSY } else { 1 })
        }
        Command::Coordinator { config } => (coordinator(config.path.as_deref()), 1),
        Command::Status { config, json } => (status(config.path.as_deref(), json), 1),
        Command::Trust { action, config } => (trust::trust(action, config.path.as_deref()), 1),
        Command::Presets => (
            print(
                &PRESETS
                    .iter()
                    .map(|(name, text)| format!("# {name}.toml\n{text}"))
                    .collect::<Vec<String>>()
                    .join("\n"),
            ),
            1,
        ),
        Command::Keygen { file } => (keygen(&file), 1),
    };
    done.unwrap_or_else(|error| {
        say(format_args!("{error:#}"));
        failed.into()
    })
}

/// Writes a line to standard error, if that is still there.
fn say(line: impl std::fmt::Display) {
    let _ = writeln!(io::stderr(), "nearwire: {line}");
}

fn start_log() -> Result<()> {
    let level = match std::env::var("NEARWIRE_LOG") {
        Ok(level) => level.parse().map_err(|_| anyhow!("NEARWIRE_LOG must be off, error, warn, info or debug"))?,
        Err(_) => LevelFilter::INFO,
    };
    let ours = tracing_subscriber::filter::Targets::new().with_target("nearwire", level);
    let lines = tracing_subscriber::fmt().with_writer(io::stderr).with_target(false).with_max_level(level);
    let lines = lines.log_internal_errors(false).finish();
    Ok(tracing::subscriber::set_global_default(tracing_subscriber::layer::SubscriberExt::with(lines, ours))?)
}

fn daemon(file: Option<&Path>, life: Life) -> Result<ExitCode> {
    if life == Life::Standing {
        start_log()?;
    }
    daemon::run(file, life).map(|()| ExitCode::SUCCESS)
}

fn coordinator(file: Option<&Path>) -> Result<ExitCode> {
    start_log()?;
    daemon::coordinate(file).map(|()| ExitCode::SUCCESS)
}

fn status(file: Option<&Path>, json: bool) -> Result<ExitCode> {
    let config = Config::load(file)?;
    let folder = config.runtime_dir.display();
    let status = match control::call(&config.runtime_dir, &Call::Status) {
        Ok(Answer::Status(status)) => status,
        Ok(_) => bail!("the daemon in {folder} gave no status; restart it if it has been upgraded"),
        Err(error) if is_absent(&error) => {
            bail!(
                "no daemon is running in {folder}; start one with `nearwire daemon`, or give this command its --config"
            )
        }
        Err(error) => bail!("the daemon in {folder} does not answer: {}", describe(&error)),
    };
    let text = if json { serde_json::to_string_pretty(&status)? + "\n" } else { report::status(&status) };
    print(&text)
}

fn print(text: &str) -> Result<ExitCode> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            bail!("cannot write to standard output: {error}")
        }
        _ => Ok(ExitCode::SUCCESS),
    }
}

fn is_absent(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused)
}

fn describe(error: &io::Error) -> String {
    if error.kind() == io::ErrorKind::WouldBlock { "it is stopped or stuck".into() } else { error.to_string() }
}

fn keygen(file: &Path) -> Result<ExitCode> {
    FleetKey::generate(file)?;
    say(format_args!("wrote {}; copy it to each host, and name it in fleet.key_file", file.display()));
    Ok(ExitCode::SUCCESS)
}
