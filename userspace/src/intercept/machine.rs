//! Whether this kernel and this process can intercept, which is checked before anything is changed.

use std::fs;

use super::InterceptError;

pub const CAP_SYS_PTRACE: u64 = 1 << 19;
pub const CAP_SYS_ADMIN: u64 = 1 << 21;

pub fn check_machine() -> Result<(), InterceptError> {
    check_kernel().and_then(|_| check_privileges())
}

/// Returns its release.
pub fn check_kernel() -> Result<String, InterceptError> {
    let release = nix::sys::utsname::uname().map(|name| name.release().to_string_lossy().into_owned());
    recent_enough(release.unwrap_or_default())
}

pub fn check_privileges() -> Result<(), InterceptError> {
    privileged_enough(nix::unistd::geteuid().is_root(), capabilities())
}

pub fn capabilities() -> u64 {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let found = status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok());
    found.unwrap_or(u64::MAX)
}

fn recent_enough(release: String) -> Result<String, InterceptError> {
    let version: Vec<u32> = release.split(['.', '-']).take(2).map_while(|part| part.parse().ok()).collect();
    if version[..] < [5, 15][..] { Err(InterceptError::OldKernel(release)) } else { Ok(release) }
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
    fn an_unfit_machine_is_told_what_it_lacks() {
        let verdict = |release: &str, is_root, capabilities| {
            recent_enough(release.into())
                .and_then(|_| privileged_enough(is_root, capabilities))
                .map_err(|e| e.to_string())
        };
        assert_eq!(verdict("5.15.0-91-generic", true, u64::MAX), Ok(()));
        assert_eq!(verdict("6.1.0", false, u64::MAX), Ok(()));
        assert!(verdict("5.10.0-28-amd64", true, u64::MAX).unwrap_err().contains("5.15 or later"));
        assert!(verdict("6.1.0", false, 0).unwrap_err().contains("sudo"));
        assert!(verdict("6.1.0", true, !(1 << 13)).unwrap_err().contains("CAP_NET_RAW"));
    }
}
