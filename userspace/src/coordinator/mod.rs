//! The coordinator role: knows who is online across sites, and which agents suit which server.
//!
//! It carries no data and stores nothing. Members sign up with each coordinator that they list, so
//! several need not know of each other, and one that restarts is whole again a report later.

mod roster;

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::StatusCode;
use nix::time::{ClockId, clock_gettime};
use parking_lot::{Mutex, MutexGuard};

use crate::config;
use crate::fleet::coordination::{Consult, Goodbye, Release, Report};
use crate::fleet::{self, Asked, Call, FleetError, Routes};
use roster::Settings;
pub use roster::{Entry, Roster};

const SWEEP_EVERY: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub struct Coordinator(Arc<Mutex<Roster>>);

fn settings(config: &config::Coordinator) -> Settings {
    let own = env!("CARGO_PKG_VERSION").parse().expect("cargo has checked it");
    let version: semver::Version = config.latest_version.clone().unwrap_or(own);
    let release = Release { version: version.to_string(), url: config.download_url.clone() };
    Settings { interval: config.interval, version, release }
}

impl Coordinator {
    pub fn new(config: &config::Coordinator) -> Self {
        Self(Arc::new(Roster::new(settings(config), fastrand::u64(..)).into()))
    }

    pub fn configure(&self, config: &config::Coordinator) {
        self.0.lock().settings = settings(config);
    }

    /// It takes no report for as long as the result lives.
    pub fn roster(&self) -> MutexGuard<'_, Roster> {
        self.0.lock()
    }

    /// Opens the port. The result answers on it for as long as it is polled.
    pub fn open(&self, key_file: &Path, config: &config::Coordinator) -> Result<impl Future<Output = ()>, FleetError> {
        let answering = fleet::coordinate(key_file, config.listen, self.clone())?;
        Ok(async {
            tokio::join!(answering, self.sweep());
        })
    }

    async fn sweep(&self) {
        let used = || clock_gettime(ClockId::CLOCK_PROCESS_CPUTIME_ID).map_or(Duration::ZERO, Duration::from);
        loop {
            let began = Instant::now();
            let used_before = used();
            tokio::time::sleep(SWEEP_EVERY).await;
            let busy = used().saturating_sub(used_before).div_duration_f64(began.elapsed());
            self.0.lock().sweep(Instant::now(), busy);
        }
    }
}

impl Routes for Coordinator {
    async fn route(&self, asked: Asked) {
        let node = asked.channel.other;
        let from = asked.from.ip();
        match asked.route.as_str() {
            Report::ROUTE => {
                asked.answer_now(|report: Report| self.0.lock().report(node, from, report, Instant::now())).await
            }
            Consult::ROUTE => {
                let advise = |Consult { servers, known }| {
                    Some(self.0.lock().advise(node, &servers)).filter(|advice| Some(advice.digest()) != known)
                };
                asked.answer_now(advise).await;
            }
            Goodbye::ROUTE => asked.answer_now(|Goodbye| self.0.lock().remove(node, "said goodbye")).await,
            _ => asked.refuse(StatusCode::NOT_FOUND),
        }
    }
}
