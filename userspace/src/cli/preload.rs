//! `nearwire preload`: has the daemon fetch URLs, and shows how far it is.

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};

use super::job::{parse_time, run_job};
use super::report::{count, size};
use super::say;
use crate::config::{Config, parse_size, read_text, read_text_from};
use crate::daemon::control::{Answer, Call};
use crate::prefetch::{Preload, Progress};

#[derive(Args)]
pub struct Options {
    /// What to fetch
    #[arg(value_name = "URL", required_unless_present_any = ["from", "crawl"])]
    urls: Vec<String>,
    /// A file with one URL on each line, or - for standard input. Lines that begin with # are comments
    #[arg(long, value_name = "FILE")]
    from: Option<PathBuf>,
    /// Fetch this page, and what it needs and links to on the same server
    #[arg(long, value_name = "URL", conflicts_with_all = ["urls", "from"])]
    crawl: Option<String>,
    /// How many links to pages a crawl follows in a row
    #[arg(long, default_value_t = 5, conflicts_with_all = ["urls", "from"])]
    depth: u8,
    /// Keep each object from eviction for this long, such as 7d
    #[arg(long, value_name = "DURATION", value_parser = parse_time)]
    pin: Option<Duration>,
    /// Fetch no more than this, such as 2GiB [default: prefetch.budget for a crawl, and else no limit]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    budget: Option<u64>,
}

fn read_list(path: &Path) -> Result<Vec<String>> {
    let read = if path == "-" { read_text_from(std::io::stdin()) } else { read_text(path) };
    let text = read.with_context(|| format!("cannot read {}", path.display()))?;
    // A spreadsheet quotes a cell that has a comma.
    let lines = text
        .lines()
        .map(|line| line.trim().trim_matches('"'))
        .filter(|line| !line.is_empty() && !line.starts_with('#'));
    Ok(lines.map(str::to_owned).collect())
}

pub fn preload(
    file: Option<&Path>,
    Options { mut urls, from, crawl, depth, pin, budget }: Options,
) -> Result<ExitCode> {
    let for_a_crawl = Config::load(file)?.prefetch.budget;
    let budget = budget.or(crawl.as_ref().map(|_| for_a_crawl));
    let depth = crawl.as_ref().map(|_| depth);
    urls.extend(from.as_deref().map(read_list).transpose()?.into_iter().flatten().chain(crawl));
    ensure!(!urls.is_empty(), "the list has no URL");

    // It is drawn only on a terminal.
    let bar = ProgressBar::new(urls.len() as u64)
        .with_style(ProgressStyle::with_template("{wide_bar} {pos}/{len} URLs, {msg}")?);
    let mut failed = 0;
    let mut fetched = 0;
    let call = Call::Preload(Preload { pin: pin.map(|pin| pin.as_secs()), crawl: depth, budget });
    let done = run_job(file, &call, &urls, |answer| {
        match answer {
            Answer::Progress(Progress::Count { known, done, bytes }) => {
                fetched = bytes;
                bar.set_length(known);
                bar.set_position(done);
                bar.set_message(size(bytes));
            }
            Answer::Progress(Progress::Failed { url, why }) => {
                failed += 1;
                bar.suspend(|| say(format_args!("{}: {why}", url.escape_debug())));
            }
            _ => {}
        }
        Ok(())
    });
    let all = bar.length().unwrap_or_default();
    bar.finish_and_clear();
    done?;
    say(format_args!(
        "{} of {} in the store, after fetching {}",
        all.saturating_sub(failed),
        count(all, "URL"),
        size(fetched)
    ));
    Ok(if failed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
