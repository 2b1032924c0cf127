//! A coordinator's process: it needs no privilege, and follows signals as a daemon does.

mod overview;

use std::path::Path;
use std::sync::{Arc, Weak};

use anyhow::Result;
use tokio::signal::unix::{SignalKind, signal};

use super::{TICK, service};
use crate::config::Config;
use crate::coordinator::Coordinator;
use crate::dashboard::Dashboard;
use crate::fleet::{KeyError, Visitor};
use overview::Lookout;

/// Runs a coordinator until it is told to stop. One thread is enough, and bounds what it takes.
pub fn coordinate(file: Option<&Path>) -> Result<()> {
    let config = Config::load(file)?;
    let key_file = config.fleet.key_file.as_deref();
    let key_file = key_file.ok_or(KeyError::Unnamed)?;
    crate::syscall::raise_descriptor_limit()?;
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let mut terminate = signal(SignalKind::terminate())?;
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut hangup = signal(SignalKind::hangup())?;
        let coordinator = Coordinator::new(&config.coordinator);
        let mut answering = std::pin::pin!(coordinator.open(key_file, &config.coordinator)?);
        let lookout = Arc::new(Lookout::new(coordinator.clone(), Visitor::new(key_file)?));
        let dashboard = Dashboard::default();
        let status = format!("ready, on {}", config.coordinator.listen);
        let mut in_force = config.clone();
        let show = |config: &Config| {
            let listen = config.coordinator.dashboard.unwrap_or(config.dashboard.listen);
            dashboard.follow(listen, &config.dashboard.hosts, Arc::downgrade(&lookout) as Weak<Lookout>);
            lookout.note_figures();
        };
        show(&in_force);
        tracing::info!("{status}");
        service::ready(&status);
        let _watchdog = service::feed_watchdog(|| true);
        loop {
            tokio::select! {
                () = &mut answering => return Ok(()),
                _ = terminate.recv() => return Ok(()),
                _ = interrupt.recv() => return Ok(()),
                _ = hangup.recv() => {
                    service::reloading();
                    in_force = reload(&coordinator, file, &config).unwrap_or(in_force);
                    service::ready(&status);
                }
                () = tokio::time::sleep(TICK) => {}
            }
            show(&in_force);
        }
    })
}

fn reload(coordinator: &Coordinator, file: Option<&Path>, first: &Config) -> Option<Config> {
    let new = Config::load(file)
        .inspect_err(|error| tracing::warn!("the config was not reloaded, and the old one stays in force: {error}"))
        .ok()?;
    coordinator.configure(&new.coordinator);
    tracing::info!("reloaded the config");
    if new.coordinator.listen != first.coordinator.listen || new.fleet.key_file != first.fleet.key_file {
        tracing::warn!("a change of coordinator.listen or fleet.key_file takes effect at the next start");
    }
    Some(new)
}
