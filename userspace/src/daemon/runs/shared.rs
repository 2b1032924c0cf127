//! The hooks on cgroups that commands share with other processes. A cgroup has one set, however many commands it has.

use std::collections::HashMap;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::intercept::{Attachment, Interceptor};

/// By the cgroup's id, since a name may be used again.
#[derive(Default)]
pub struct SharedCgroups(HashMap<u64, Hooks>);

struct Hooks {
    folder: PathBuf,
    attachment: Attachment,
    runs: usize,
}

impl SharedCgroups {
    /// Intercepts the cgroup in `folder` for one more command, and returns the cgroup's id.
    pub fn join(&mut self, folder: &Path, interceptor: &Interceptor) -> io::Result<u64> {
        let id = folder.metadata()?.ino();
        match self.0.get_mut(&id).filter(|hooks| hooks.runs > 0) {
            Some(hooks) => hooks.runs += 1,
            None => {
                self.0.insert(id, Hooks { folder: folder.into(), attachment: interceptor.attach(folder)?, runs: 1 });
                // An empty tree keeps the cgroup known for as long as a connection of it may be reported.
                interceptor.trees().set(id, folder.into(), Vec::new());
            }
        }
        Ok(id)
    }

    /// After its last command, the cgroup's new connections go direct.
    pub fn leave(&mut self, id: u64) {
        let Some(hooks) = self.0.get_mut(&id) else { return };
        hooks.runs -= 1;
        if hooks.runs == 0 {
            hooks.attachment.stop_redirecting();
        }
    }

    /// Detaches the hooks that no open connection can need.
    pub fn sweep(&mut self, interceptor: &Interceptor) {
        let is_idle = interceptor.open_flows() == 0;
        let is_unused = |id: &u64, hooks: &mut Hooks| {
            hooks.runs == 0 && (is_idle || !hooks.folder.metadata().is_ok_and(|found| found.ino() == *id))
        };
        for (id, hooks) in self.0.extract_if(is_unused) {
            drop(hooks);
            interceptor.trees().remove(id);
        }
    }
}
