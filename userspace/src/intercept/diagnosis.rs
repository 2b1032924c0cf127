//! Finds out why the kernel programs did not load. Many causes share one error number, so the verifier's log and the
//! state of this process decide between them.

use std::error::Error;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::{fs, io};

use aya::EbpfError;
use aya::maps::MapError;
use aya::programs::ProgramError;
use nix::errno::Errno;

use super::machine::process_status;
use crate::syscall::bpf;

const UPGRADE: &str = "upgrade to Linux 5.15 or later, or to a kernel with its BPF features";

/// Why this kernel does not take the programs. Each message ends in the next step, after a semicolon.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum LoadError {
    #[error("this kernel has no bpf() system call; use one that was built with CONFIG_BPF_SYSCALL")]
    NoSyscall,
    #[error(
        "a seccomp filter forbids bpf(); allow that call in the container's seccomp profile or the unit's \
         SystemCallFilter"
    )]
    Seccomp,
    #[error(
        "this is a user namespace, whose root may not load BPF programs; run Nearwire on the host, or in a container \
         that is not rootless"
    )]
    UserNamespace,
    #[error(
        "a security module forbids {0}; find the denial of SELinux, AppArmor or a BPF LSM in `dmesg` or the audit \
         log, and allow bpf there"
    )]
    SecurityModule(String),
    #[error("the kernel has no memory for {0}; free some, or raise the memory limit of this cgroup")]
    NoMemory(String),
    #[error("no file descriptor is left for {0}; raise the limit with `ulimit -n` or the unit's LimitNOFILE")]
    NoDescriptor(String),
    #[error("this kernel lacks {0}; {UPGRADE}")]
    Lacks(String),
    #[error(
        "this kernel lacks the cgroup hook for the program `{0}`; use one that was built with CONFIG_CGROUP_BPF, and \
         has the BPF features of Linux 5.15"
    )]
    NoHook(String),
    #[error(
        "the kernel's verifier rejects the program `{program}` ({verdict}); on Linux 5.15 or later that is a bug in \
         Nearwire, so report it with the output of `uname -a`"
    )]
    Verifier { program: String, verdict: String },
    #[error("cannot load the kernel programs ({0}); report this with the output of `uname -a`")]
    Other(String),
}

/// What the kernel was asked to do.
enum Step<'a> {
    CreateMap { name: &'a str },
    LoadProgram { name: &'a str, log: &'a str },
}

/// What can stand between this process and `bpf()`.
#[derive(Default)]
struct Confinement {
    /// The error of a call that never reaches the kernel's BPF code.
    call_error: Option<Errno>,
    has_seccomp_filter: bool,
    /// Whether the kernel shows in another way that it has `bpf()`.
    has_bpf_sysctl: bool,
    is_in_user_namespace: bool,
}

impl Confinement {
    fn observe() -> Self {
        const FIRST_USER_NAMESPACE: u64 = 0xefff_fffd;
        let user_namespace = fs::metadata("/proc/self/ns/user");
        Self {
            call_error: bpf::check_callable().err(),
            has_seccomp_filter: process_status("Seccomp").is_some_and(|mode| mode != "0"),
            has_bpf_sysctl: Path::new("/proc/sys/kernel/unprivileged_bpf_disabled").exists(),
            is_in_user_namespace: user_namespace.is_ok_and(|namespace| namespace.ino() != FIRST_USER_NAMESPACE),
        }
    }
}

impl LoadError {
    /// For a failure to make the maps.
    pub(super) fn of_object(error: &EbpfError) -> Self {
        match error {
            EbpfError::MapError(MapError::CreateError { name, io_error }) => {
                diagnose(&Step::CreateMap { name }, io_error, &Confinement::observe())
            }
            other => Self::other(other),
        }
    }

    pub(super) fn of_program(name: &str, error: &ProgramError) -> Self {
        match error {
            ProgramError::LoadError { io_error, verifier_log } => {
                let step = Step::LoadProgram { name, log: &verifier_log.to_string() };
                diagnose(&step, io_error, &Confinement::observe())
            }
            other => Self::other(other),
        }
    }

    pub(super) fn other(error: &dyn Error) -> Self {
        let causes = std::iter::successors(Some(error), |error| (*error).source());
        Self::Other(causes.map(ToString::to_string).collect::<Vec<String>>().join(": "))
    }
}

fn diagnose(step: &Step, error: &io::Error, confinement: &Confinement) -> LoadError {
    let errno = Errno::from_raw(error.raw_os_error().unwrap_or(0));
    let is_denied = matches!(errno, Errno::EPERM | Errno::EACCES);
    match confinement.call_error {
        Some(Errno::ENOSYS) if !confinement.has_bpf_sysctl => return LoadError::NoSyscall,
        _ if is_denied && confinement.is_in_user_namespace => return LoadError::UserNamespace,
        Some(_) if confinement.has_seccomp_filter => return LoadError::Seccomp,
        _ => {}
    }
    let what = match step {
        Step::CreateMap { name } => format!("the BPF map {name}"),
        Step::LoadProgram { name, .. } => format!("the BPF program `{name}`"),
    };
    // The verifier's own error is also EACCES, and only its log tells it from a security module's.
    if let Step::LoadProgram { name, log } = *step
        && let Some(verdict) = verdict(log)
    {
        return match missing_helper(verdict) {
            Some(helper) => LoadError::Lacks(format!("the helper {helper} for {what}")),
            None => LoadError::Verifier { program: name.into(), verdict: verdict.into() },
        };
    }
    match (errno, step) {
        _ if is_denied => LoadError::SecurityModule(what),
        (Errno::ENOMEM, _) => LoadError::NoMemory(what),
        (Errno::EMFILE | Errno::ENFILE, _) => LoadError::NoDescriptor(what),
        (Errno::EINVAL, Step::CreateMap { .. }) => LoadError::Lacks(format!("the type of {what}")),
        (Errno::EINVAL, Step::LoadProgram { name, .. }) => LoadError::NoHook((*name).into()),
        _ => LoadError::Other(format!("{what}: {error}")),
    }
}

/// The last line of the verifier's log that is not a statistic. A program that has passed has none.
fn verdict(log: &str) -> Option<&str> {
    const STATISTICS: [&str; 3] = ["verification time ", "stack depth ", "processed "];
    log.lines().rfind(|line| !line.is_empty() && !STATISTICS.iter().any(|start| line.starts_with(start)))
}

fn missing_helper(verdict: &str) -> Option<&str> {
    const WORDINGS: [&str; 3] = ["unknown func ", "invalid func ", "program of this type cannot use helper "];
    WORDINGS.iter().find_map(|start| verdict.strip_prefix(start))
}

#[cfg(test)]
mod tests {
    use super::*;

    const MAP: Step = Step::CreateMap { name: "EVENTS" };
    const STATISTICS: &str = "verification time 912 usec\nstack depth 512+0\nprocessed 97 insns (limit 1000000)\n";

    fn of_map(errno: Errno, confinement: &Confinement) -> LoadError {
        diagnose(&MAP, &errno.into(), confinement)
    }

    fn of_egress(errno: Errno, log: &str) -> LoadError {
        diagnose(&Step::LoadProgram { name: "egress", log }, &errno.into(), &Confinement::default())
    }

    #[test]
    fn a_verifier_s_refusal_is_quoted_without_its_statistics() {
        let verdict = "R4 invalid zero-sized read: u64=[0,124]";
        let log = format!("{verdict}\n{STATISTICS}");
        let expected = LoadError::Verifier { program: "egress".into(), verdict: verdict.into() };
        assert_eq!(of_egress(Errno::EACCES, &log), expected);
    }

    #[test]
    fn a_missing_helper_is_named_in_each_kernel_s_wording() {
        for start in ["unknown func", "invalid func", "program of this type cannot use helper"] {
            let error = of_egress(Errno::EINVAL, &format!("{start} bpf_skb_cgroup_id#79\n{STATISTICS}"));
            assert!(error.to_string().contains("lacks the helper bpf_skb_cgroup_id#79"), "{error}");
        }
    }

    #[test]
    fn a_refusal_before_the_verifier_is_not_blamed_on_it() {
        assert_eq!(of_egress(Errno::EINVAL, ""), LoadError::NoHook("egress".into()));
        assert!(matches!(of_egress(Errno::EACCES, ""), LoadError::SecurityModule(_)));
    }

    #[test]
    fn a_refusal_after_the_verifier_is_not_blamed_on_it() {
        assert!(matches!(of_egress(Errno::EACCES, STATISTICS), LoadError::SecurityModule(_)));
        assert!(matches!(of_egress(Errno::ENOMEM, STATISTICS), LoadError::NoMemory(_)));
        assert!(matches!(of_egress(Errno::EMFILE, STATISTICS), LoadError::NoDescriptor(_)));
    }

    #[test]
    fn a_map_of_an_unknown_type_is_named() {
        let expected = LoadError::Lacks("the type of the BPF map EVENTS".into());
        assert_eq!(of_map(Errno::EINVAL, &Confinement::default()), expected);
    }

    #[test]
    fn a_filter_that_feigns_a_missing_call_is_told_from_a_kernel_without_it() {
        let filtered = Confinement { call_error: Some(Errno::ENOSYS), has_seccomp_filter: true, ..Default::default() };
        assert_eq!(of_map(Errno::ENOSYS, &filtered), LoadError::NoSyscall);
        assert_eq!(of_map(Errno::ENOSYS, &Confinement { has_bpf_sysctl: true, ..filtered }), LoadError::Seccomp);
    }

    #[test]
    fn a_filter_that_lets_the_call_through_is_not_blamed() {
        let filtered = Confinement { has_seccomp_filter: true, ..Default::default() };
        assert!(matches!(of_map(Errno::EPERM, &filtered), LoadError::SecurityModule(_)));
    }
}
