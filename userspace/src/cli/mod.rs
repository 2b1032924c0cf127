//! The command line.

mod cache;
mod doctor;
mod job;
mod log;
mod manual;
mod preload;
mod report;
mod retire;
mod roots;
mod run;
mod top;
mod trust;

use std::ffi::OsString;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Result, anyhow, bail};
use clap::{Args, Parser};

use crate::config::{Config, ConfigError, PRESETS};
use crate::daemon::control::{self, Answer, Call, ClaimError};
use crate::daemon::{self, Life, Replace};
use crate::fleet::{FleetError, FleetKey, KeyError};
use crate::store::StoreError;

/// The daemon's exit status when another process holds its folders or its index. Trying again may help.
const BUSY: u8 = 75;
/// Its status, and a coordinator's, when the config or the key is wrong, so that trying again will not.
const MISCONFIGURED: u8 = 78;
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
        /// Take over from a daemon that is running, which then finishes its open connections and ends
        #[arg(long, conflicts_with = "embedded")]
        replace: bool,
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
    /// Show live connections, and why each request was or was not cached
    Top {
        #[command(flatten)]
        config: ConfigFile,
    },
    /// Check this host, its config and its fleet, prove interception, and name the mend of each fault
    Doctor {
        #[command(flatten)]
        config: ConfigFile,
        #[command(flatten)]
        options: doctor::Options,
    },
    /// Have the daemon read its config again, and fail if that is wrong
    Reload {
        #[command(flatten)]
        config: ConfigFile,
    },
    /// Have the daemon start a new one from the installed binary, and hand over without breaking a connection
    Restart {
        #[command(flatten)]
        config: ConfigFile,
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
        /// What to do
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
    /// Print the completions for a shell
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Stop the daemon, and remove this host's certificate authority. Uninstalling does this
    Retire {
        #[command(flatten)]
        config: ConfigFile,
        #[command(flatten)]
        options: retire::Options,
    },
    /// Write the commands' man pages
    #[command(hide = true)]
    Manual { folder: PathBuf },
    /// Tell `run` which signals its process group has been sent
    #[command(hide = true)]
    Witness,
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
        Command::Daemon { config, embedded: true, .. } => {
            with_status(daemon(config.path.as_deref(), Life::Embedded, Replace::Nothing))
        }
        Command::Daemon { config, replace, .. } => {
            let replace = if replace { Replace::Any } else { Replace::Stopping };
            with_status(daemon(config.path.as_deref(), Life::Service, replace))
        }
        Command::Coordinator { config } => with_status(coordinator(config.path.as_deref())),
        Command::Top { config } => (top::top(config.path.as_deref()), 1),
        Command::Doctor { config, options } => (doctor::doctor(config.path.as_deref(), options), 1),
        Command::Reload { config } => (reload(config.path.as_deref()), 1),
        Command::Restart { config } => (restart(config.path.as_deref()), 1),
        Command::Retire { config, options } => (retire::retire(config.path.as_deref(), options), 1),
        Command::Completions { shell } => (print(&manual::completions(shell)), 1),
        Command::Manual { folder } => (manual::write_pages(&folder), 1),
        Command::Witness => (run::witness::answer_queries(), 1),
        Command::Status { config, json } => (status(config.path.as_deref(), json), 1),
        Command::Trust { action, config } => (trust::trust(action, config.path.as_deref()), 1),
        Command::Presets => {
            let presets: Vec<String> = PRESETS.iter().map(|(name, text)| format!("# {name}.toml\n{text}")).collect();
            (print(&presets.join("\n")), 1)
        }
        Command::Keygen { file } => (keygen(&file), 1),
    };
    done.unwrap_or_else(|error| {
        let _ = io::stderr().write_all(log::last_words(&format!("nearwire: {error:#}")).as_bytes());
        failed.into()
    })
}

/// Writes a line to standard error, if that is still there.
fn say(line: impl std::fmt::Display) {
    let _ = writeln!(io::stderr(), "nearwire: {line}");
}

/// With the exit status for a daemon or a coordinator that has failed so.
fn with_status(done: Result<ExitCode>) -> (Result<ExitCode>, u8) {
    let status = match &done {
        Err(error) if matches!(error.downcast_ref(), Some(ClaimError::Taken(_))) => BUSY,
        Err(error) if matches!(error.downcast_ref(), Some(StoreError::InUse(_) | StoreError::Locked(_))) => BUSY,
        Err(error) if matches!(error.downcast_ref(), Some(FleetError::Key(_))) => MISCONFIGURED,
        Err(error) if error.is::<ConfigError>() || error.is::<KeyError>() => MISCONFIGURED,
        _ => 1,
    };
    (done, status)
}

fn daemon(file: Option<&Path>, life: Life, replace: Replace) -> Result<ExitCode> {
    if life == Life::Service {
        log::start()?;
    }
    daemon::run(file, life, replace).map(|()| ExitCode::SUCCESS)
}

fn coordinator(file: Option<&Path>) -> Result<ExitCode> {
    log::start()?;
    daemon::coordinate(file).map(|()| ExitCode::SUCCESS)
}

/// Where the daemon is. One that is running has its old settings still, so a mistake in the file is then only a warning.
fn daemon_folder(file: Option<&Path>) -> Result<PathBuf> {
    let mistake = match Config::load(file) {
        Ok(config) => return Ok(config.runtime_dir),
        Err(mistake) => mistake,
    };
    let ConfigError::Invalid { path, .. } = &mistake else { return Err(mistake.into()) };
    let folder = Config::folders_in(path).runtime_dir;
    if control::call(&folder, &Call::Status).is_err() {
        return Err(mistake.into());
    }
    say(mistake);
    Ok(folder)
}

fn status(file: Option<&Path>, json: bool) -> Result<ExitCode> {
    let folder = daemon_folder(file)?;
    let Answer::Status(status) = control::call(&folder, &Call::Status).map_err(|error| unanswered(&folder, &error))?
    else {
        bail!("the daemon in {} gave no status; restart it if it has been upgraded", folder.display())
    };
    let text = if json { serde_json::to_string_pretty(&status)? + "\n" } else { report::status(&status) };
    print(&text)
}

fn reload(file: Option<&Path>) -> Result<ExitCode> {
    let folder = Config::load(file)?.runtime_dir;
    match control::call(&folder, &Call::Reload).map_err(|error| unanswered(&folder, &error))? {
        Answer::Reloaded(waiting) => {
            if let Some(notice) = waiting {
                say(notice);
            }
        }
        Answer::Failed(why) => bail!("{why}"),
        _ => bail!("the daemon in {} is stopping", folder.display()),
    }
    Ok(ExitCode::SUCCESS)
}

fn restart(file: Option<&Path>) -> Result<ExitCode> {
    let folder = Config::load(file)?.runtime_dir;
    let mut answers = control::converse(&folder, &Call::Restart, &[]).map_err(|error| unanswered(&folder, &error))?;
    match answers.next() {
        Some(Ok(Answer::Done)) => Ok(ExitCode::SUCCESS),
        Some(Ok(Answer::Failed(why))) => bail!("{why}"),
        _ => bail!("the daemon in {} is stopping or already restarting; see `nearwire status`", folder.display()),
    }
}

fn unanswered(folder: &Path, error: &io::Error) -> anyhow::Error {
    let folder = folder.display();
    if is_absent(error) {
        let start = "start one with `systemctl start nearwire` or `nearwire daemon`";
        anyhow!("no daemon is running in {folder}; {start}, or give this command its --config")
    } else {
        anyhow!("the daemon in {folder} does not answer: {}", describe(error))
    }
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
    say(format_args!(
        "wrote {}; copy it to each host with mode 600, see that fleet.key_file names it, and restart the daemons",
        file.display()
    ));
    Ok(ExitCode::SUCCESS)
}
