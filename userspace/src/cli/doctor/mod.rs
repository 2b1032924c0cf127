//! `nearwire doctor`: checks all that Nearwire needs, changes nothing, and names the mend of each fault.

mod fleet;
mod host;
mod proof;

use std::net::SocketAddr;
use std::path::Path;
use std::process::ExitCode;

use anyhow::Result;
use clap::Args;
use serde::Serialize;

use super::print;
use super::report::{count, printable};

#[derive(Args)]
pub struct Options {
    /// Print one JSON array
    #[arg(long)]
    json: bool,
    /// Play the program in the proof of interception
    #[arg(long, hide = true)]
    fetch_from: Option<SocketAddr>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Verdict {
    Ok,
    Skipped,
    Warning,
    Failed,
}

#[derive(Serialize)]
struct Finding {
    check: &'static str,
    verdict: Verdict,
    found: String,
    mend: Option<String>,
}

/// Makes the findings of the check with this name.
#[derive(Clone, Copy)]
struct Check(&'static str);

impl Check {
    fn finding(self, verdict: Verdict, found: impl ToString, mend: Option<String>) -> Finding {
        Finding { check: self.0, verdict, found: found.to_string(), mend }
    }

    fn ok(self, found: impl ToString) -> Finding {
        self.finding(Verdict::Ok, found, None)
    }

    fn skipped(self, why: &str) -> Finding {
        self.finding(Verdict::Skipped, why, None)
    }

    fn warning(self, found: impl ToString, mend: impl ToString) -> Finding {
        self.finding(Verdict::Warning, found, Some(mend.to_string()))
    }

    fn failed(self, found: impl ToString, mend: impl ToString) -> Finding {
        self.finding(Verdict::Failed, found, Some(mend.to_string()))
    }

    /// Most of our errors end in their own mend, after a semicolon. `otherwise` is for those that do not.
    fn told(self, verdict: Verdict, error: impl ToString, otherwise: &str) -> Finding {
        let error = error.to_string();
        let (found, mend) = error.rsplit_once("; ").filter(|_| !error.contains('\n')).unwrap_or((&error, otherwise));
        self.finding(verdict, found, Some(mend.into()))
    }
}

impl Finding {
    fn lines(&self) -> String {
        let verdict = ["ok", "skip", "warn", "FAIL"][self.verdict as usize];
        let found = self.found.lines().map(printable).collect::<Vec<String>>().join(&format!("\n{:19}", ""));
        let mend = self.mend.iter().map(|mend| format!("{:19}mend: {}\n", "", printable(mend))).collect::<String>();
        format!("{verdict:<6}{:<13}{found}\n{mend}", self.check)
    }
}

pub fn doctor(file: Option<&Path>, Options { json, fetch_from }: Options) -> Result<ExitCode> {
    if let Some(server) = fetch_from {
        return print(&proof::fetch(server)?);
    }
    let mut findings: Vec<Finding> = Vec::new();
    let mut report = |found: Vec<Finding>| {
        let printed = print(&found.iter().filter(|_| !json).map(Finding::lines).collect::<String>());
        findings.extend(found);
        printed.map(drop)
    };
    let machine = host::machine();
    let is_fit = machine.iter().all(|finding| finding.verdict == Verdict::Ok);
    report(machine)?;
    let (config, found) = host::config(file);
    report(found)?;
    match &config {
        Some(config) => {
            if is_fit {
                report(host::scope(config))?;
            }
            let (status, found) = host::daemon(config);
            report(found)?;
            report([host::disk(config, status.as_ref())].into_iter().chain(host::https(config)).collect())?;
            let (found, skew) = fleet::fleet(config, status.as_ref())?;
            report([host::clock(skew)].into_iter().chain(found).collect())?;
        }
        None => {
            let skipped = ["disk", "key"].map(|name| Check(name).skipped("it needs the config"));
            report([host::clock(None)].into_iter().chain(skipped).collect())?;
        }
    }
    report(vec![proof::prove(is_fit)])?;

    let [warned, failed] = [Verdict::Warning, Verdict::Failed]
        .map(|verdict| findings.iter().filter(|finding| finding.verdict == verdict).count() as u64);
    let summary = format!("\n{}, {}\n", count(failed, "failure"), count(warned, "warning"));
    print(&if json { serde_json::to_string_pretty(&findings)? + "\n" } else { summary })?;
    Ok(if failed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
