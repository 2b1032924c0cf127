//! Attaches the kernel programs to a cgroup, beside other programs and never in their place.
//!
//! Every attachment is a link, which ends with this process. Aya's own `attach` is not used: when the kernel's
//! version string is low, it attaches in an older way that replaces other programs and outlives the process.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::{Path, PathBuf};

use aya::Ebpf;

use super::Hierarchy;
use crate::syscall::bpf::{self, Query};

struct Hook {
    /// The name of our program.
    program: &'static str,
    /// The kernel's `bpf_attach_type`.
    attach_type: u32,
    /// As `bpftool` prints it.
    name: &'static str,
}

/// In order of attachment. `sock_create` is last, because only its sockets are ever redirected.
const HOOKS: [Hook; 9] = [
    Hook { program: "egress", attach_type: 1, name: "cgroup_inet_egress" },
    Hook { program: "handshake", attach_type: 3, name: "cgroup_sock_ops" },
    Hook { program: "getpeername4", attach_type: 29, name: "cgroup_inet4_getpeername" },
    Hook { program: "getpeername6", attach_type: 30, name: "cgroup_inet6_getpeername" },
    Hook { program: "getsockname4", attach_type: 31, name: "cgroup_inet4_getsockname" },
    Hook { program: "getsockname6", attach_type: 32, name: "cgroup_inet6_getsockname" },
    Hook { program: "connect4", attach_type: 10, name: "cgroup_inet4_connect" },
    Hook { program: "connect6", attach_type: 11, name: "cgroup_inet6_connect" },
    Hook { program: "sock_create", attach_type: 2, name: "cgroup_inet_sock_create" },
];

const SHARE_THE_HOOK: &str = "have its owner attach it with that flag or as a link (for Cilium, upgrade), \
                              or use Nearwire outside that cgroup";

#[derive(Debug, thiserror::Error)]
pub enum AttachError {
    #[error(
        "BPF program {program} has the hook {hook} of the cgroup {} to itself, since it was attached without \
         BPF_F_ALLOW_MULTI; {SHARE_THE_HOOK}",
        cgroup.display()
    )]
    Exclusive { cgroup: PathBuf, hook: &'static str, program: u32 },
    #[error(
        "BPF program {program} has the hook {hook} of a cgroup above this cgroup namespace to itself, since it was \
         attached without BPF_F_ALLOW_MULTI; {SHARE_THE_HOOK}"
    )]
    ExclusiveAbove { hook: &'static str, program: u32 },
    #[error("the hook {0} has as many programs as the kernel allows; `bpftool cgroup tree` lists them, so detach one")]
    Full(&'static str),
    #[error("the kernel refused the hook {hook} ({error}); see whether SELinux, AppArmor or a BPF LSM has logged why")]
    Refused { hook: &'static str, error: io::Error },
    #[error(transparent)]
    Io(io::Error),
}

/// The programs' links to one cgroup.
pub struct Attachment(Vec<OwnedFd>);

impl Attachment {
    /// Lets new connections go direct. Those that are redirected keep the hooks that they need.
    pub fn stop_redirecting(&mut self) {
        self.0.truncate(HOOKS.iter().take_while(|hook| !hook.program.starts_with("connect")).count());
    }
}

impl Drop for Attachment {
    fn drop(&mut self) {
        while self.0.pop().is_some() {}
    }
}

/// Attaches every program to the cgroup in `folder`, which is one of [`Hierarchy::folder`], or else none.
pub fn attach(programs: &Ebpf, folder: &Path) -> Result<Attachment, AttachError> {
    let cgroup = File::open(folder).map_err(AttachError::Io)?;
    check_hooks(folder)?;
    let mut links = Attachment(Vec::new());
    for hook in &HOOKS {
        let program = programs.program(hook.program).and_then(|program| program.fd().ok());
        links.0.push(hook.link(program.expect("every program of the built object is loaded"), &cgroup)?);
    }
    Ok(links)
}

/// Fails if another program has one of our hooks to itself, on the cgroup in `folder` or on one above it.
///
/// The kernel refuses a program below such a one. If that has `BPF_F_ALLOW_OVERRIDE`, the kernel stops running it
/// instead, which would turn off somebody's firewall or load balancer.
pub fn check_hooks(folder: &Path) -> Result<(), AttachError> {
    let mut lineage: Vec<(PathBuf, File)> = Vec::new();
    for (name, folder) in Hierarchy::lineage(folder) {
        lineage.push((name, File::open(folder).map_err(AttachError::Io)?));
    }
    HOOKS.iter().try_for_each(|hook| hook.check(&lineage))
}

impl Hook {
    /// Only the nearest cgroup that has programs counts, as in the kernel.
    fn check(&self, lineage: &[(PathBuf, File)]) -> Result<(), AttachError> {
        for (name, cgroup) in lineage {
            let attached = self.query(cgroup, Query::Attached)?;
            match attached.programs.first() {
                None => {}
                Some(_) if attached.allows_multi => break,
                Some(&program) => {
                    return Err(AttachError::Exclusive { cgroup: name.clone(), hook: self.name, program });
                }
            }
        }
        Ok(())
    }

    /// The cgroups above our cgroup namespace cannot be asked, so a conflict with one shows only in the result.
    fn link(&self, program: impl AsFd, cgroup: &File) -> Result<OwnedFd, AttachError> {
        let before = self.query(cgroup, Query::Effective)?.programs;
        let link = self.create_link(&program, cgroup, &before)?;
        let after = self.query(cgroup, Query::Effective)?.programs;
        let Some(&lost) = before.iter().find(|program| !after.contains(program)) else { return Ok(link) };
        // Either our link has overridden that program, or its owner has just detached it.
        drop(link);
        let restored = self.query(cgroup, Query::Effective)?.programs;
        if restored.contains(&lost) {
            return Err(AttachError::ExclusiveAbove { hook: self.name, program: lost });
        }
        self.create_link(&program, cgroup, &restored)
    }

    /// `effective` are the programs that run at this hook so far, nearest cgroup first.
    fn create_link(&self, program: impl AsFd, cgroup: &File, effective: &[u32]) -> Result<OwnedFd, AttachError> {
        bpf::link_to_cgroup(program, cgroup, self.attach_type).map_err(|error| {
            match (error.raw_os_error(), effective.first()) {
                (Some(libc::EPERM), Some(&program)) => AttachError::ExclusiveAbove { hook: self.name, program },
                (Some(libc::E2BIG), _) => AttachError::Full(self.name),
                _ => self.failure(error),
            }
        })
    }

    fn query(&self, cgroup: &File, query: Query) -> Result<bpf::CgroupPrograms, AttachError> {
        bpf::cgroup_programs(cgroup, self.attach_type, query).map_err(|error| self.failure(error))
    }

    fn failure(&self, error: io::Error) -> AttachError {
        match error.raw_os_error() {
            Some(libc::EPERM | libc::EACCES) => AttachError::Refused { hook: self.name, error },
            _ => AttachError::Io(error),
        }
    }
}
