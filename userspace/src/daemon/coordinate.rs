//! A coordinator's process: it needs no privilege, and follows signals as a daemon does.

use std::path::Path;

use anyhow::{Context, Result};
use tokio::signal::unix::{SignalKind, signal};

use crate::config::Config;
use crate::coordinator::Coordinator;

/// Runs a coordinator until it is told to stop. One thread is enough, and bounds what it takes.
pub fn coordinate(file: Option<&Path>) -> Result<()> {
    let config = Config::load(file)?;
    let key_file = config.fleet.key_file.as_deref();
    let key_file = key_file.context("a coordinator needs the fleet's key; name its file in fleet.key_file")?;
    crate::syscall::raise_descriptor_limit()?;
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        let (mut hangup, coordinator) = (signal(SignalKind::hangup())?, Coordinator::new(&config.coordinator));
        let mut answering = std::pin::pin!(coordinator.open(key_file, &config.coordinator)?);
        tracing::info!("ready, on {}", config.coordinator.listen);
        loop {
            tokio::select! {
                () = &mut answering => return Ok(()),
                _ = terminate.recv() => return Ok(()),
                _ = interrupt.recv() => return Ok(()),
                _ = hangup.recv() => reload(&coordinator, file, &config),
            }
        }
    })
}

fn reload(coordinator: &Coordinator, file: Option<&Path>, first: &Config) {
    let new = match Config::load(file) {
        Ok(new) => new,
        Err(error) => return tracing::warn!("the config was not reloaded, and the old one stays in force: {error}"),
    };
    coordinator.configure(&new.coordinator);
    tracing::info!("reloaded the config");
    if new.coordinator.listen != first.coordinator.listen || new.fleet.key_file != first.fleet.key_file {
        tracing::warn!("a change of coordinator.listen or fleet.key_file takes effect at the next start");
    }
}
