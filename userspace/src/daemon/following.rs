//! Keeps the daemon's parts as the config says, at the start and after a reload.

use std::path::Path;
use std::sync::{Arc, Weak};

use anyhow::{Context, Result};
use tokio_util::task::AbortOnDropHandle;

use super::{Daemon, Life, service};
use crate::agent::Agent;
use crate::config::Config;
use crate::fleet::Presence;
use crate::tls::Tls;

impl Daemon {
    /// A daemon that `run` starts would only take the port from one that is to stay.
    pub(super) fn follow_dashboard(self: &Arc<Self>) {
        let settings = self.config.lock().dashboard.clone();
        let listen = settings.listen.filter(|_| self.life == Life::Service && !self.handing_over.is_cancelled());
        self.dashboard.follow(listen, &settings.hosts, Arc::downgrade(self) as Weak<Self>);
    }

    /// Tells systemd, and returns what it was told.
    pub(super) fn announce_ready(&self) -> String {
        let status = format!("ready, with scope {}", self.config.lock().intercept.scope);
        if self.life == Life::Service {
            service::ready(&status);
        }
        status
    }

    pub(super) fn follow_prefetch(&self) {
        let settings = self.config.lock().prefetch.clone();
        let mut watching = self.watching_layers.lock();
        self.prefetch.configure(&settings);
        if let Some(membership) = &self.membership {
            membership.pusher.configure(&settings);
        }
        self.layers.set_budget(settings.budget);
        if settings.layers != watching.is_some() {
            let watch = settings.layers.then(|| self.layers.clone().watch()).transpose();
            let watch =
                watch.inspect_err(|error| tracing::warn!("cannot follow mounts, so no layer is preloaded: {error}"));
            *watching = watch.ok().flatten().map(|watch| AbortOnDropHandle::new(tokio::spawn(watch)));
        }
    }

    pub(super) fn follow_agents(&self) {
        let Some(membership) = &self.membership else { return };
        let mut in_force = self.served.lock();
        let served = membership.fleet.served();
        if served != *in_force {
            self.interceptor.set_served(&served);
            *in_force = served;
        }
    }

    pub(super) fn follow_scope(&self) -> Result<()> {
        // A daemon that `run` starts is for its command alone.
        let wanted = if self.life == Life::Service { self.config.lock().intercept.scope.cgroups() } else { Vec::new() };
        self.scope.lock().follow(&wanted, &self.cgroups, &self.interceptor).context("cannot intercept")
    }

    /// Returns a sentence about the changes that wait for a restart, or else one about why none was made.
    pub(super) fn reload(
        self: &Arc<Self>,
        file: Option<&Path>,
        presence: Option<&mut Presence>,
    ) -> Result<Option<String>, String> {
        service::reloading();
        let applied = Config::load(file).map_err(anyhow::Error::from).and_then(|new| {
            let mut config = self.config.lock().clone();
            let waiting = config.update(new);
            let verifier = Agent::verifier_for(&config)?;
            let tls = Tls::open(&config)?;
            self.interceptor.reconfigure(&config.interception())?;
            self.client.configure(&config, tls);
            self.site.configure(&config);
            self.activity.log_to(config.log.access.as_deref());
            if let Some((membership, presence)) = self.membership.as_ref().zip(presence) {
                membership.agent.configure(&config, verifier);
                presence.configure(&config);
            }
            *self.config.lock() = config;
            Ok(waiting)
        });
        let outcome = match applied {
            Ok(waiting) if waiting.is_empty() => Ok(None),
            Ok(waiting) => Ok(Some(format!("a change of {} takes effect at the next start", waiting.join(" or ")))),
            Err(error) => Err(format!("the config was not reloaded, and the old one stays in force: {error:#}")),
        };
        let _ = self.follow_scope();
        self.follow_prefetch();
        self.follow_dashboard();
        let warning = outcome.clone().unwrap_or_else(Some);
        match &warning {
            Some(warning) => tracing::warn!("{warning}"),
            None => tracing::info!("reloaded the config"),
        }
        *self.reload_warning.lock() = warning;
        self.announce_ready();
        outcome
    }
}
