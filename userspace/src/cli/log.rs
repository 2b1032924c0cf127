//! The log of a daemon or a coordinator, on standard error.
//!
//! The journal adds the time itself, and reads each line's priority from its start.

use std::fmt;
use std::io;

use anyhow::{Result, anyhow};
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::layer::{Layer, SubscriberExt};
use tracing_subscriber::registry::LookupSpan;

pub fn start() -> Result<()> {
    let level = match std::env::var("NEARWIRE_LOG") {
        Ok(level) => level.parse().map_err(|_| anyhow!("NEARWIRE_LOG must be off, error, warn, info or debug"))?,
        Err(_) => LevelFilter::INFO,
    };
    let lines = tracing_subscriber::fmt::layer().with_writer(io::stderr).log_internal_errors(false);
    let lines = if is_journal() { lines.event_format(ForJournal).boxed() } else { lines.with_target(false).boxed() };
    // Our dependencies would log whole requests.
    let ours = Targets::new().with_target("nearwire", level);
    Ok(tracing::subscriber::set_global_default(tracing_subscriber::registry().with(lines).with(ours))?)
}

/// The variable is inherited, so it counts only if it names standard error.
fn is_journal() -> bool {
    let ours = nix::sys::stat::fstat(io::stderr()).map(|found| format!("{}:{}", found.st_dev, found.st_ino));
    ours.is_ok_and(|ours| std::env::var("JOURNAL_STREAM") == Ok(ours))
}

fn with_priority(level: Level, text: &str) -> String {
    let priority = [(Level::ERROR, 3), (Level::WARN, 4), (Level::INFO, 6)].into_iter().find(|(of, _)| *of == level);
    text.lines().map(|line| format!("<{}>{line}\n", priority.map_or(7, |(_, priority)| priority))).collect()
}

/// The lines of an error that ends the process.
pub fn last_words(text: &str) -> String {
    if is_journal() { with_priority(Level::ERROR, text) } else { format!("{text}\n") }
}

struct ForJournal;

impl<S: Subscriber + for<'a> LookupSpan<'a>, N: for<'a> FormatFields<'a> + 'static> FormatEvent<S, N> for ForJournal {
    fn format_event(&self, context: &FmtContext<'_, S, N>, mut writer: Writer<'_>, event: &Event<'_>) -> fmt::Result {
        let mut text = String::new();
        context.format_fields(Writer::new(&mut text), event)?;
        writer.write_str(&with_priority(*event.metadata().level(), &text))
    }
}
