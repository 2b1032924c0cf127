//! Has a daemon do something that takes long, and starts one for it if none is up.

use std::path::Path;

use anyhow::{Context, Result, bail};

use super::describe;
use super::run::{enrol, leave};
use crate::daemon::control::{self, Answer, Call};

/// Gives each line of the answer but the last to `hearing`.
pub fn run_job(
    file: Option<&Path>,
    call: &Call,
    urls: &[String],
    mut hearing: impl FnMut(Answer) -> Result<()>,
) -> Result<()> {
    let folder = super::daemon_folder(file)?;
    let cgroup = enrol(file, &folder, &Call::Enrol)?
        .map_err(|why| anyhow::anyhow!("the daemon in {} {why}", folder.display()))?;
    let mut listening = || {
        for answer in control::converse(&folder, call, urls)? {
            match answer.map_err(|error| anyhow::anyhow!(describe(&error))).context("the daemon has broken off")? {
                Answer::Done => return Ok(()),
                Answer::Stopping => bail!("the daemon is stopping, so not all was done"),
                Answer::Failed(why) => bail!("{why}"),
                answer => hearing(answer)?,
            }
        }
        bail!("the daemon has ended, so not all was done")
    };
    let done = listening();
    leave(&folder, &cgroup);
    done
}

pub fn parse_time(text: &str) -> Result<std::time::Duration, &'static str> {
    let time =
        humantime::parse_duration(text.trim()).ok().filter(|time| (1..=100 * 365 * 86_400).contains(&time.as_secs()));
    time.ok_or("expected a time with its unit, from a second to a hundred years, such as 12h or 30d")
}
