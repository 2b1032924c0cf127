//! The new daemon's side of a handover: gets the runtime folder from the daemon that has it.

use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};

use super::control::{self, Answer, Call, Claim, ClaimError};
use super::handover::Observations;
use super::service;
use crate::agent::Agent;
use crate::cache::Cache;
use crate::config::Config;
use crate::fleet::FleetKey;
use crate::tls::Tls;

/// The old daemon first writes its store to the disk.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(30);

/// The daemon that a new one takes over from.
#[derive(Clone, Copy, PartialEq)]
pub enum Replace {
    Nothing,
    Stopping,
    Any,
}

/// The old daemon goes on taking connections until this is dropped.
pub struct Predecessor {
    _connection: Box<dyn Send>,
    observations: Observations,
}

impl Predecessor {
    /// It comes before the caches answer anything.
    pub fn pass_observations_to(&self, client: &Cache, agent: Option<&Cache>) {
        client.take_over(&self.observations.client);
        agent.inspect(|agent| agent.take_over(&self.observations.agent));
    }
}

pub async fn claim(config: &Config, replace: Replace) -> Result<(Claim, Option<Predecessor>)> {
    let folder = &config.runtime_dir;
    let taken = match Claim::take(folder) {
        Err(taken @ ClaimError::Taken(_)) => taken,
        claim => return Ok((claim?, None)),
    };
    if replace == Replace::Nothing {
        return Err(taken.into());
    }
    let is_stopping = async || matches!(call(folder, Call::Status).await, Some(Answer::Status(old)) if old.stopping);
    if replace == Replace::Stopping && !is_stopping().await {
        // It may have ended meanwhile.
        return Ok((Claim::take(folder)?, None));
    }
    check_start(config)?;
    let _extending = service::extend_start("waiting for the old daemon");
    let predecessor = ask_to_hand_over(folder).await;
    if predecessor.is_none() && call(folder, Call::Stop).await.is_some() {
        tracing::info!("the old daemon cannot hand over, so connections go direct until it has stopped");
    }
    let deadline = Instant::now() + config.intercept.drain.0 + RELEASE_TIMEOUT;
    loop {
        match Claim::take(folder) {
            Err(ClaimError::Taken(_)) if predecessor.is_none() && Instant::now() < deadline => {
                sleep(Duration::from_millis(20)).await;
            }
            claim => return Ok((claim?, predecessor)),
        }
    }
}

/// Finds what would stop this daemon from starting, while the old one can still go on.
fn check_start(config: &Config) -> Result<()> {
    config.fleet.key_file.as_deref().map(FleetKey::load).transpose()?;
    crate::store::has_store(&config.state_dir.join("store"))?;
    Agent::verifier_for(config)?;
    crate::intercept::check_kernel()?;
    Tls::open(config)?;
    Ok(())
}

async fn call(folder: &Path, call: Call) -> Option<Answer> {
    let folder = folder.to_owned();
    spawn_blocking(move || control::call(&folder, &call)).await.ok()?.ok()
}

/// `None` if the daemon knows no handover, or has ended.
async fn ask_to_hand_over(folder: &Path) -> Option<Predecessor> {
    let folder = folder.to_owned();
    let asking = spawn_blocking(move || {
        let mut answers = control::converse(&folder, &Call::HandOver, &[]).ok()?;
        let mut observations = Observations::default();
        loop {
            match answers.next()?.ok()? {
                Answer::Observed(theirs) => observations = theirs,
                Answer::Done => return Some(Predecessor { _connection: Box::new(answers), observations }),
                _ => return None,
            }
        }
    });
    timeout(RELEASE_TIMEOUT, asking).await.ok()?.ok()?
}
