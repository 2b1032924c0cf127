//! Drives `scripts/topology.sh`: real daemons, servers and clients in namespaces with no route out.
//!
//! A [`Lab`] ends, with all that runs in it, when it is dropped or this process dies.
#![expect(missing_docs, reason = "only this workspace uses the crate")]

mod daemon;
mod guest;
mod host;
mod lab;
mod origin;
mod pages;
mod raw;
pub mod soak;
mod sockets;
mod transfer;

use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

pub use daemon::Daemon;
pub use guest::{Guest, Kernel};
pub use host::{Host, Process};
pub use lab::{Lab, Shape};
pub use origin::{Nginx, Origin, Published, noise};
pub use raw::Raw;
pub use sockets::Lender;
pub use transfer::Transfer;

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
/// It keeps its profile in the folder `browser`. A lab's commands are root's, for whom its sandbox does not work.
pub const CHROMIUM: &str = "chromium --headless --no-sandbox --disable-gpu --user-data-dir=browser --no-first-run \
    --disable-background-networking --disable-component-update --disable-sync --disable-quic \
    --disable-features=HttpsUpgrades,HttpsFirstBalancedModeAutoEnable";
/// Far longer than anything should take, so that only a fault gets there.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Runs a command, and returns what it printed. Fails, with its complaint, if it does.
pub fn output(command: &mut Command) -> Result<String> {
    let done = command.output().with_context(|| format!("cannot start {:?}", command.get_program()))?;
    ensure!(done.status.success(), "{command:?} failed ({}): {}", done.status, String::from_utf8_lossy(&done.stderr));
    Ok(String::from_utf8_lossy(&done.stdout).trim_end().to_owned())
}

/// Waits for a condition. An error counts as not yet.
pub fn eventually(what: &str, mut condition: impl FnMut() -> Result<bool>) -> Result<()> {
    let deadline = Instant::now() + PATIENCE;
    loop {
        match condition() {
            Ok(true) => return Ok(()),
            _ if Instant::now() < deadline => std::thread::sleep(Duration::from_millis(20)),
            Ok(false) => bail!("waited in vain until {what}"),
            Err(error) => return Err(error.context(format!("waited in vain until {what}"))),
        }
    }
}
