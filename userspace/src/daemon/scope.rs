//! Keeps the kernel programs attached to the cgroups that `intercept.scope` names, as they come and go.

use std::collections::BTreeMap;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use crate::intercept::{Attachment, Hierarchy, Interceptor};

/// For each cgroup, its id and attachment, or else what stands in the way.
#[derive(Default)]
pub struct Scope(BTreeMap<PathBuf, Result<(u64, Attachment), String>>);

impl Scope {
    /// A cgroup that does not exist is waited for. Any other failure is returned, the first time.
    pub fn follow(&mut self, wanted: &[PathBuf], cgroups: &Hierarchy, interceptor: &Interceptor) -> io::Result<()> {
        let wanted: Vec<PathBuf> = wanted.iter().map(|written| Hierarchy::name(written)).collect();
        interceptor.trees().set_scope(wanted.iter().map(|name| cgroups.folder(name)).collect());
        let mut result = Ok(());
        for name in &wanted {
            let folder = cgroups.folder(name);
            let attached = match (folder.metadata().map(|found| found.ino()), self.0.get(name)) {
                (Ok(id), Some(Ok((known, _)))) if id == *known => continue,
                (id, _) => id.and_then(|id| Ok((id, interceptor.attach(&folder)?))),
            };
            let attached = attached.map_err(|error| {
                let is_missing = error.kind() == io::ErrorKind::NotFound;
                let problem = match is_missing {
                    true => {
                        format!("the cgroup {} of intercept.scope does not exist, and is waited for; start it, or correct its name", name.display())
                    }
                    false => format!("cannot attach to the cgroup {}: {error}", name.display()),
                };
                if !matches!(self.0.get(name), Some(Err(known)) if *known == problem) {
                    tracing::warn!("{problem}");
                    if !is_missing {
                        result = Err(io::Error::other(problem.clone()));
                    }
                }
                problem
            });
            self.0.insert(name.clone(), attached);
        }
        self.0.retain(|name, _| wanted.contains(name));
        result
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        self.0.values().filter_map(|attached| attached.as_ref().err().cloned())
    }
}
