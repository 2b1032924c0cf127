//! The commands of `bpf()` that aya does not offer.

use std::io;
use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};

use libc::{c_int, c_long};
use nix::errno::Errno;

const BPF_PROG_QUERY: c_int = 16;
const BPF_LINK_CREATE: c_int = 28;
const BPF_F_ALLOW_MULTI: u32 = 2;

#[repr(C)]
struct LinkAttributes {
    program: c_int,
    target: c_int,
    attach_type: u32,
    flags: u32,
}

#[repr(C)]
#[derive(Default)]
struct QueryAttributes {
    target: c_int,
    attach_type: u32,
    query_flags: u32,
    attach_flags: u32,
    programs: u64,
    count: u32,
    /// Newer kernels have more fields, and write some of them whatever size they are told.
    later_fields: [u32; 25],
}

#[derive(Clone, Copy)]
pub enum Query {
    /// The programs of the cgroup itself.
    Attached = 0,
    /// All that run for it, with those that it inherits.
    Effective = 1,
}

/// The programs at one hook of a cgroup.
pub struct CgroupPrograms {
    /// Their ids.
    pub programs: Vec<u32>,
    /// Whether they were attached with `BPF_F_ALLOW_MULTI`. It is known only for [`Query::Attached`].
    pub allows_multi: bool,
}

/// # Safety
///
/// `T` must be the part of `bpf_attr` for this command, with pointers that are valid for it.
unsafe fn call<T>(command: c_int, attributes: &mut T) -> Result<c_long, Errno> {
    // SAFETY: the caller vouches for `attributes`.
    Errno::result(unsafe { libc::syscall(libc::SYS_bpf, command, std::ptr::from_mut(attributes), size_of::<T>()) })
}

/// Fails with the error of whatever keeps `bpf()` from running at all, such as a seccomp filter.
pub fn check_callable() -> Result<(), Errno> {
    // The kernel rejects attributes that are larger than a page before it asks any security module.
    // SAFETY: it reads nothing, and the null pointer would only make it fail.
    match Errno::result(unsafe { libc::syscall(libc::SYS_bpf, BPF_PROG_QUERY, std::ptr::null::<u8>(), u32::MAX) }) {
        Ok(_) | Err(Errno::E2BIG) => Ok(()),
        Err(errno) => Err(errno),
    }
}

/// Attaches a program beside any others, until the result is closed.
pub fn link_to_cgroup(program: impl AsFd, cgroup: impl AsFd, attach_type: u32) -> io::Result<OwnedFd> {
    let mut attributes = LinkAttributes {
        program: program.as_fd().as_raw_fd(),
        target: cgroup.as_fd().as_raw_fd(),
        attach_type,
        flags: 0,
    };
    // SAFETY: the attributes are this command's, and it returns a new descriptor that nothing else owns.
    unsafe { Ok(OwnedFd::from_raw_fd(call(BPF_LINK_CREATE, &mut attributes)? as c_int)) }
}

pub fn cgroup_programs(cgroup: impl AsFd, attach_type: u32, query: Query) -> io::Result<CgroupPrograms> {
    // One cgroup has at most this many, but it can inherit more.
    let mut programs = vec![0_u32; 64];
    loop {
        let mut attributes = QueryAttributes {
            target: cgroup.as_fd().as_raw_fd(),
            attach_type,
            query_flags: query as u32,
            programs: programs.as_mut_ptr() as u64,
            count: programs.len() as u32,
            ..QueryAttributes::default()
        };
        // SAFETY: the attributes are this command's, and the kernel writes at most `count` ids to `programs`.
        let queried = unsafe { call(BPF_PROG_QUERY, &mut attributes) };
        programs.resize(attributes.count as usize, 0);
        if queried != Err(Errno::ENOSPC) {
            queried?;
            return Ok(CgroupPrograms { programs, allows_multi: attributes.attach_flags & BPF_F_ALLOW_MULTI != 0 });
        }
    }
}
