//! Tells systemd how a daemon or a coordinator is doing. Without systemd, it does nothing.

use std::time::Duration;

use sd_notify::NotifyState;
use tokio_util::task::AbortOnDropHandle;

/// Beyond the wait for connections, for the store to be written.
const STOP_TIMEOUT: Duration = Duration::from_secs(30);
/// Each extension of the start gives this much more time, and the next comes long before that is over.
const START_EXTENSION: Duration = Duration::from_secs(90);
const EXTEND_EVERY: Duration = Duration::from_secs(5);

fn tell(states: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::debug!("cannot notify systemd: {error}");
    }
}

/// Holds off the start timeout for as long as the result lives.
pub fn extend_start(status: &'static str) -> AbortOnDropHandle<()> {
    let longer = format!("EXTEND_TIMEOUT_USEC={}", START_EXTENSION.as_micros());
    AbortOnDropHandle::new(tokio::spawn(async move {
        loop {
            tell(&[NotifyState::Status(status), NotifyState::Custom(&longer)]);
            tokio::time::sleep(EXTEND_EVERY).await;
        }
    }))
}

pub fn ready(status: &str) {
    tell(&[NotifyState::Ready, NotifyState::Status(status)]);
}

/// It lasts until the next [`ready`].
pub fn reloading() {
    tell(
        &[NotifyState::Reloading]
            .into_iter()
            .chain(NotifyState::monotonic_usec_now())
            .collect::<Vec<NotifyState<'_>>>(),
    );
}

/// Makes another process the service's main one.
pub fn replaced_by(pid: u32) {
    tell(&[NotifyState::MainPid(pid)]);
}

pub fn stopping(drain: Duration) {
    let longer = format!("EXTEND_TIMEOUT_USEC={}", (drain + STOP_TIMEOUT).as_micros());
    tell(&[NotifyState::Stopping, NotifyState::Status("waiting for open connections"), NotifyState::Custom(&longer)]);
}

/// Keeps the watchdog quiet for as long as the result lives and the process `is_alive`.
pub fn feed_watchdog(is_alive: impl Fn() -> bool + Send + 'static) -> Option<AbortOnDropHandle<()>> {
    let pause = sd_notify::watchdog_enabled()? / 4;
    Some(AbortOnDropHandle::new(tokio::spawn(async move {
        loop {
            if is_alive() {
                tell(&[NotifyState::Watchdog]);
            }
            tokio::time::sleep(pause).await;
        }
    })))
}
