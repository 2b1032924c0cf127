//! Whether this kernel and this process can intercept. Each need is tried, and no version is compared, since
//! distributions add features to old kernels.

use std::fs;
use std::os::unix::net::UnixDatagram;

use super::InterceptError;
use super::diagnosis::LoadError;
use super::kernel::Kernel;

pub const CAP_SYS_PTRACE: u64 = 1 << 19;
pub const CAP_SYS_ADMIN: u64 = 1 << 21;

/// The quick checks, before anything is changed. The daemon's start then tries the kernel programs by loading them.
pub fn check_machine() -> Result<(), InterceptError> {
    check_namespace_cookie()?;
    check_privileges()
}

/// Loads the kernel programs, and unloads them again. It needs the privileges.
pub fn check_kernel() -> Result<(), InterceptError> {
    check_namespace_cookie()?;
    Kernel::load()?;
    Ok(())
}

pub fn kernel_release() -> String {
    nix::sys::utsname::uname().map(|name| name.release().to_string_lossy().into_owned()).unwrap_or_default()
}

/// This is the newest feature that Nearwire cannot do without.
fn check_namespace_cookie() -> Result<(), LoadError> {
    match UnixDatagram::unbound().and_then(crate::syscall::namespace_cookie) {
        Err(error) if error.raw_os_error() == Some(libc::ENOPROTOOPT) => {
            Err(LoadError::Lacks("the socket option SO_NETNS_COOKIE".into()))
        }
        // Any other failure is not the kernel's age, and is reported when the daemon opens its own sockets.
        _ => Ok(()),
    }
}

pub fn check_privileges() -> Result<(), InterceptError> {
    privileged_enough(nix::unistd::geteuid().is_root(), capabilities())
}

pub fn capabilities() -> u64 {
    process_status("CapEff").and_then(|mask| u64::from_str_radix(&mask, 16).ok()).unwrap_or(u64::MAX)
}

/// A field of `/proc/self/status`.
pub fn process_status(field: &str) -> Option<String> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    status.lines().find_map(|line| Some(line.strip_prefix(field)?.strip_prefix(':')?.trim().to_owned()))
}

fn privileged_enough(is_root: bool, capabilities: u64) -> Result<(), InterceptError> {
    let needs: [(&str, u64); 6] = [
        ("CAP_BPF", 1 << 39 | CAP_SYS_ADMIN),
        // Without it, the verifier allows no loop over a buffer.
        ("CAP_PERFMON", 1 << 38 | CAP_SYS_ADMIN),
        ("CAP_NET_ADMIN", 1 << 12),
        ("CAP_NET_RAW", 1 << 13),
        ("CAP_SETUID", 1 << 7),
        ("CAP_SETGID", 1 << 6),
    ];
    match needs.into_iter().find(|(_, any_of)| capabilities & any_of == 0) {
        Some((name, _)) if is_root => Err(InterceptError::Capability(name)),
        Some(_) => Err(InterceptError::NotRoot),
        None => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_process_is_told_which_privilege_it_lacks() {
        let verdict = |is_root, capabilities| privileged_enough(is_root, capabilities).map_err(|e| e.to_string());
        assert_eq!(verdict(true, u64::MAX), Ok(()));
        assert_eq!(verdict(false, u64::MAX), Ok(()));
        assert!(verdict(false, 0).unwrap_err().contains("sudo"));
        assert!(verdict(true, !(1 << 13)).unwrap_err().contains("CAP_NET_RAW"));
    }
}
