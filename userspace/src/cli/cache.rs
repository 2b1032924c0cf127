//! `nearwire cache`: lists, removes, pins and checks stored objects.

use std::path::Path;
use std::process::ExitCode;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::Result;
use clap::{Args, Subcommand};

use super::job::{parse_time, run_job};
use super::report::{count, size};
use super::{print, say};
use crate::daemon::control::{Answer, Call};
use crate::daemon::jobs::{Cache, Held};
use crate::swarm::catalog::{Action, matches};

#[derive(Args)]
#[command(after_help = "In a URL, * stands for any text; quote it. A query is ignored, since none is stored.")]
pub struct Options {
    #[command(subcommand)]
    what: What,
    /// Also the public objects of this site's other hosts
    #[arg(long, global = true)]
    site: bool,
    /// Print one JSON object on a line for each
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Subcommand)]
enum What {
    /// List the objects of these URLs, or all
    Ls { urls: Vec<String> },
    /// List the objects whose URL contains a text
    Search { text: String },
    /// Remove objects, pinned or not
    Rm {
        #[arg(required = true)]
        urls: Vec<String>,
    },
    /// Keep objects from eviction
    Pin {
        #[arg(required = true)]
        urls: Vec<String>,
        /// For how long
        #[arg(long = "for", value_name = "DURATION", default_value = "30d", value_parser = parse_time)]
        lasts: Duration,
    },
    /// Let objects be evicted again
    Unpin {
        #[arg(required = true)]
        urls: Vec<String>,
    },
    /// Check the objects of these URLs, or all, against their hashes, and remove those that are damaged
    Verify { urls: Vec<String> },
}

/// A URL as it is stored.
fn pattern(written: &str) -> String {
    let parsed =
        url::Url::parse(written).ok().filter(|url| url.has_host() && !(written.ends_with('*') && url.path() == "/"));
    let url = parsed.as_ref().map_or(written.trim(), |url| &url[..url::Position::AfterPath]);
    url.split(';').next().unwrap_or_default().to_owned()
}

fn line(Held { host, listing }: &Held) -> String {
    let time = |seconds: u64| {
        humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(seconds.min(u32::MAX as u64 * 50)))
    };
    let flags = [(!listing.is_whole, "part"), (listing.is_unused, "unused"), (!listing.is_public, "not public")];
    let mut notes: Vec<String> = flags.iter().filter(|(is_set, _)| *is_set).map(|(_, word)| word.to_string()).collect();
    notes.extend(listing.pinned_until.map(|until| format!("pinned until {}", time(until))));
    notes.extend(host.iter().map(|host| format!("on {}", host.escape_debug())));
    notes.extend(listing.problem.iter().map(|problem| problem.escape_debug().to_string()));
    let url =
        if listing.url.is_empty() { "(chunks of a tunnel)".into() } else { listing.url.escape_debug().to_string() };
    let notes = if notes.is_empty() { String::new() } else { format!("  ({})", notes.join(", ")) };
    format!("{:>10}  {}  {url}{notes}\n", size(listing.size), time(listing.fetched.max(0) as u64))
}

pub fn cache(file: Option<&Path>, Options { what, site, json }: Options) -> Result<ExitCode> {
    let (action, urls, done) = match what {
        What::Ls { urls } => (Action::List, urls, ""),
        What::Search { text } => (Action::List, vec![format!("*{text}*")], ""),
        What::Rm { urls } => (Action::Remove, urls, " removed"),
        What::Pin { urls, lasts } => (Action::Pin(lasts.as_secs()), urls, " pinned"),
        What::Unpin { urls } => (Action::Unpin, urls, " unpinned"),
        What::Verify { urls } => (Action::Verify, urls, " sound"),
    };
    let patterns: Vec<String> =
        if urls.is_empty() { vec!["*".into()] } else { urls.iter().map(|url| pattern(url)).collect() };
    let mut objects = 0;
    let mut bytes = 0;
    let mut problems = 0;
    let mut unmatched: Vec<(&String, &String)> = urls.iter().zip(&patterns).collect();
    run_job(file, &Call::Cache(Cache { action, site }), &patterns, |answer| {
        let Answer::Held(held) = answer else { return Ok(()) };
        unmatched.retain(|(_, pattern)| !matches(pattern, &held.listing.url));
        match held.listing.problem {
            Some(_) => problems += 1,
            None => (objects, bytes) = (objects + 1, bytes + held.listing.size),
        }
        if json {
            print(&(serde_json::to_string(&held)? + "\n"))?;
        } else if action != Action::Verify || held.listing.problem.is_some() {
            print(&line(&held))?;
        }
        Ok(())
    })?;
    for (url, _) in &unmatched {
        say(format_args!(
            "no stored object matches {url}; `nearwire cache ls` shows their URLs, and * stands for any text"
        ));
    }
    say(format_args!("{} of {}{done}", count(objects, "object"), size(bytes)));
    Ok(if problems == 0 && unmatched.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_is_matched_as_it_is_stored() {
        let written = ["HTTP://A.test:80/b c?d#e", "http://a.test", "http://a.test*", "http://*.test/*.tar", "*.tar"];
        assert_eq!(
            written.map(pattern),
            ["http://a.test/b%20c", "http://a.test/", "http://a.test*", "http://*.test/*.tar", "*.tar"]
        );
    }
}
