//! The checks of this host by itself.

use std::path::{Path, PathBuf};
use std::{fs, io};

use nix::sys::statfs::{TMPFS_MAGIC, statfs};
use nix::sys::statvfs::statvfs;
use nix::unistd::{AccessFlags, eaccess, geteuid};

use super::Verdict::{Failed, Warning};
use super::{Check, Finding};
use crate::cli::report::size;
use crate::cli::{describe, is_absent};
use crate::config::{Config, DEFAULT_PATH, Scope};
use crate::daemon::control::{self, Answer, Call};
use crate::daemon::status::Status;
use crate::intercept::{
    AttachError, Hierarchy, InterceptError, check_hooks, check_kernel, check_privileges, kernel_release,
};
use crate::store::{has_store, unix_millis};
use crate::tls::{CERTIFICATE, SystemRoots, Verifier};

/// The start of 2026. No clock that is right reads less, since this was written later.
const EARLIEST_MS: i64 = 1_767_225_600_000;
/// From these differences on, ages are noticeably wrong, and then fresh responses count as stale.
const SKEW_MS: (u64, u64) = (30_000, 600_000);
const MIN_ROOM: u64 = 16 << 20;

pub fn machine() -> Vec<Finding> {
    let judge = |name: &'static str, checked: Result<String, InterceptError>| {
        checked
            .map_or_else(|error| Check(name).told(Failed, error, "run this on the host"), |found| Check(name).ok(found))
    };
    let privileges = check_privileges();
    let release = kernel_release();
    let kernel = match privileges {
        Ok(()) => judge("kernel", check_kernel().map(|()| format!("Linux {release} loads the programs"))),
        Err(_) => Check("kernel").skipped(&format!("Linux {release} cannot be tried without the privileges")),
    };
    vec![
        kernel,
        judge("cgroup2", Hierarchy::find().map(|_| "it is there, and writable".into())),
        judge("privileges", privileges.map(|()| "enough to intercept".into())),
    ]
}

/// Looks for other programs that keep ours out of the cgroups of `intercept.scope`. The proof tries our own cgroup.
pub fn scope(config: &Config) -> Vec<Finding> {
    let check = Check("scope");
    let Ok(cgroups) = Hierarchy::find() else { return Vec::new() };
    let judge = |written: &PathBuf| {
        let name = Hierarchy::name(written);
        match check_hooks(&cgroups.folder(&name)) {
            Ok(()) => check.ok(format!("the hooks of the cgroup {} can be shared", name.display())),
            Err(AttachError::Io(error)) if error.kind() == io::ErrorKind::NotFound => {
                check.skipped(&format!("the cgroup {} does not exist yet", name.display()))
            }
            Err(error) => check.told(Failed, error, "correct intercept.scope"),
        }
    };
    config.intercept.scope.cgroups().iter().map(judge).collect()
}

pub fn config(file: Option<&Path>) -> (Option<Config>, Vec<Finding>) {
    let check = Check("config");
    let path = file.unwrap_or(Path::new(DEFAULT_PATH));
    let config = match Config::load(file) {
        Ok(config) => config,
        Err(error) => return (None, vec![check.failed(error, "correct that; `man nearwire.toml` lists every key")]),
    };
    let found =
        if path.exists() { path.display().to_string() } else { format!("no {DEFAULT_PATH}, so all is by default") };
    let warnings = config
        .warnings()
        .into_iter()
        .map(|warning| check.warning(warning, format!("change that in {}", path.display())));
    let findings = [check.ok(found)].into_iter().chain(warnings).collect();
    (Some(config), findings)
}

pub fn daemon(config: &Config) -> (Option<Status>, Vec<Finding>) {
    let check = Check("daemon");
    let restart = "sudo systemctl restart nearwire";
    let status = match control::call(&config.runtime_dir, &Call::Status) {
        Ok(Answer::Status(status)) => *status,
        Err(error) if is_absent(&error) => {
            let found = "none is running, so only `sudo nearwire run` intercepts";
            return (None, vec![check.warning(found, "sudo systemctl enable --now nearwire, or sudo nearwire daemon")]);
        }
        Err(error) => return (None, vec![check.failed(format!("it does not answer: {}", describe(&error)), restart)]),
        Ok(_) => return (None, vec![check.failed("it gave no status", restart)]),
    };
    let reach = if status.scope == "run" { ": only commands under `nearwire run` are intercepted" } else { "" };
    let mut findings = vec![check.ok(format!("version {}, with scope {}{reach}", status.version, status.scope))];
    if status.version != env!("CARGO_PKG_VERSION") {
        findings.push(check.warning(concat!("this command has version ", env!("CARGO_PKG_VERSION")), restart));
    }
    if !status.embedded && status.scope != config.intercept.scope.to_string() {
        findings.push(check.warning("the config has another scope", "sudo nearwire reload"));
    }
    if status.site.is_none() && config.fleet.key_file.is_some() {
        findings.push(check.warning("it was started without the fleet key", restart));
    }
    // The others have checks of their own.
    let is_its_own = |warning: &&String| {
        !config.warnings().contains(warning)
            && !warning.contains("of fleet.peers")
            && !warning.starts_with("nothing is")
    };
    let warnings = status.warnings.iter().filter(is_its_own);
    findings
        .extend(warnings.map(|warning| check.told(Warning, warning, "see `journalctl -u nearwire`, and restart it")));
    findings.extend(status.spliced.iter().map(|spliced| {
        let found = format!("{} rejected our certificate for {}, so it is not cached", spliced.program, spliced.host);
        check.warning(found, "sudo nearwire trust install, or add `nearwire trust show` to the program's own roots")
    }));
    (Some(status), findings)
}

pub fn disk(config: &Config, status: Option<&Status>) -> Finding {
    let check = Check("disk");
    let folder = &config.state_dir;
    let most = config.store.max_size.0;
    let name = folder.display();
    let existing = folder.ancestors().find(|path| path.exists()).unwrap_or(folder);
    let elsewhere = "mend that, or set another state_dir";
    let free_up = "free some space, lower store.min_free, or set another state_dir";
    if let Some(failure) = status.and_then(|status| status.store.failure.as_ref()) {
        return check.failed(format!("nothing is being stored in {name}: {failure}"), free_up);
    }
    if geteuid().is_root() {
        if let Err(error) = has_store(&folder.join("store")) {
            return check.told(Failed, error, elsewhere);
        }
        if let Err(error) = eaccess(existing, AccessFlags::W_OK) {
            return check.failed(format!("cannot write to {}: {}", existing.display(), error.desc()), elsewhere);
        }
    }
    let is_confined = ["/home", "/root", "/usr", "/etc", "/boot"].iter().any(|closed| folder.starts_with(closed));
    if is_confined && status.is_none() && Path::new("/run/systemd/system").is_dir() {
        let mend =
            format!("set another state_dir, or make it and add ReadWritePaths={name} with `systemctl edit nearwire`");
        return check.warning(format!("the service may not write to {name}"), mend);
    }
    let disk = match statvfs(existing) {
        Ok(disk) => disk,
        Err(error) => {
            return check.failed(format!("cannot look at {}: {}", existing.display(), error.desc()), elsewhere);
        }
    };
    let free = disk.blocks_available() * disk.fragment_size();
    let min_free = config.store.min_free.on_disk_of(disk.blocks() * disk.fragment_size());
    let packs = fs::read_dir(folder.join("store/packs")).into_iter().flatten().flatten();
    let used: u64 = status.map_or_else(
        || packs.flat_map(|pack| pack.metadata()).map(|pack| pack.len()).sum(),
        |status| status.store.size,
    );
    let found = format!(
        "{name} has {} stored and {} free, for a store of up to {} that leaves {} free",
        size(used),
        size(free),
        size(most),
        size(min_free)
    );
    match (used + free).saturating_sub(min_free) {
        ..MIN_ROOM => check.failed(found, free_up),
        room if room < most => {
            check.warning(found, "lower store.max_size, or the store will take all of that disk but store.min_free")
        }
        _ if statfs(existing).is_ok_and(|disk| disk.filesystem_type() == TMPFS_MAGIC) => {
            check.warning(format!("{name} is in memory, so the store ends with each boot"), "set another state_dir")
        }
        _ => check.ok(found),
    }
}

/// There is no finding if no name is listed.
pub fn https(config: &Config) -> Option<Finding> {
    let check = Check("https");
    let names = config.https.hosts.0.len();
    let published = fs::read_to_string(config.runtime_dir.join(CERTIFICATE)).ok();
    let is_trusted = SystemRoots::installed().is_some_and(|installed| published.is_none_or(|ours| ours == installed));
    (names > 0).then(|| match Verifier::new(&config.https.extra_roots, config.intercept.trust_recent.0) {
        Err(error) => check.told(Failed, error, "install ca-certificates"),
        Ok(_) if is_trusted => check.ok("the system trusts this host's authority"),
        Ok(_) if config.intercept.scope == Scope::Run => {
            check.ok("commands under `nearwire run` trust this host's authority")
        }
        Ok(_) => {
            check.warning("programs in the scope do not trust this host's authority", "sudo nearwire trust install")
        }
    })
}

/// `skew` is how far this clock is from most members', in milliseconds.
pub fn clock(skew: Option<u64>) -> Finding {
    judge_clock(unix_millis(), crate::syscall::is_clock_synchronised(), skew)
}

fn judge_clock(now: i64, is_synchronised: bool, skew: Option<u64>) -> Finding {
    let check = Check("clock");
    let mend = "run a time service on every host: sudo timedatectl set-ntp true";
    let apart = |skew: u64| format!("it is {} s from the fleet's", skew / 1000);
    match skew {
        _ if now < EARLIEST_MS => check.failed("it is set to the past, so certificates and ages are misjudged", mend),
        Some(skew) if skew >= SKEW_MS.1 => check.failed(apart(skew), mend),
        Some(skew) if skew >= SKEW_MS.0 => check.warning(apart(skew), mend),
        Some(skew) => check.ok(apart(skew)),
        None if is_synchronised => check.ok("a time service keeps it"),
        None => check.warning("no time service keeps it, and it may drift", mend),
    }
}

#[cfg(test)]
mod tests {
    use super::super::Verdict;
    use super::*;

    #[test]
    fn a_clock_is_judged_by_its_date_then_by_the_fleet_and_then_by_its_service() {
        let now = EARLIEST_MS + 1;
        for (now, is_synchronised, skew, verdict) in [
            (0, true, Some(0), Failed),
            (now, true, Some(3_600_000), Failed),
            (now, true, Some(60_000), Warning),
            (now, false, Some(900), Verdict::Ok),
            (now, false, None, Warning),
            (now, true, None, Verdict::Ok),
        ] {
            assert_eq!(judge_clock(now, is_synchronised, skew).verdict, verdict);
        }
    }
}
