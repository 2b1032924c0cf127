//! Small wrappers of system calls, most of which neither `nix` nor `socket2` has.
#![expect(unsafe_code, reason = "raw system calls")]

pub mod bpf;

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::process::CommandExt;
use std::process::Command;

use libc::c_int;
use nix::errno::Errno;
use nix::sys::prctl::set_pdeathsig;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigSet, Signal};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

/// Reads an option into `value`, and returns how much of it was filled.
fn get_option(socket: impl AsFd, level: c_int, name: c_int, value: &mut [u8]) -> io::Result<usize> {
    let mut len = value.len() as libc::socklen_t;
    // SAFETY: the kernel writes at most `len` bytes, which is the size of `value`.
    Errno::result(unsafe {
        libc::getsockopt(socket.as_fd().as_raw_fd(), level, name, value.as_mut_ptr().cast(), &mut len)
    })?;
    Ok(len as usize)
}

fn set_option(socket: impl AsFd, level: c_int, name: c_int, value: u32) -> io::Result<()> {
    // SAFETY: the kernel reads the four bytes of `value`.
    Errno::result(unsafe { libc::setsockopt(socket.as_fd().as_raw_fd(), level, name, (&raw const value).cast(), 4) })?;
    Ok(())
}

pub fn descriptor_limit() -> usize {
    getrlimit(Resource::RLIMIT_NOFILE).map_or(0, |(soft, _)| soft as usize)
}

pub fn raise_descriptor_limit() -> io::Result<()> {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    Ok(setrlimit(Resource::RLIMIT_NOFILE, most, most)?)
}

/// Has glibc keep one heap for each processor, where it would keep eight. Each holds on to megabytes that are free.
pub fn limit_heaps() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes only numbers.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, std::thread::available_parallelism().map_or(1, |count| count.get() as c_int));
    }
}

/// Gives the system back the memory that has been freed, which glibc keeps after a burst.
pub fn release_free_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes only a number, and touches no memory that is in use.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// Whether a time service is keeping the clock right.
pub fn is_clock_synchronised() -> bool {
    // SAFETY: all zeros is a valid `timex`, and asks for no change.
    let state = unsafe { libc::adjtimex(&mut std::mem::zeroed()) };
    (0..libc::TIME_ERROR).contains(&state)
}

/// Marks a socket as a daemon's own, so that no daemon on this machine intercepts it.
pub fn exempt(socket: impl AsFd) -> io::Result<()> {
    set_option(socket, libc::SOL_SOCKET, libc::SO_PRIORITY, crate::ebpf::OWN_PRIORITY)
}

/// The cookie of the socket's network namespace.
pub fn namespace_cookie(socket: impl AsFd) -> io::Result<u64> {
    const SO_NETNS_COOKIE: c_int = 71;
    let mut cookie = [0; 8];
    get_option(socket, libc::SOL_SOCKET, SO_NETNS_COOKIE, &mut cookie)?;
    Ok(u64::from_ne_bytes(cookie))
}

/// Makes a listener keep the SYN of each connection for [`saved_syn`].
pub fn save_syns(listener: impl AsFd) -> io::Result<()> {
    set_option(listener, libc::IPPROTO_TCP, libc::TCP_SAVE_SYN, 1)
}

/// The IP and TCP headers of the SYN that opened an accepted connection. Empty under SYN cookies.
pub fn saved_syn(socket: impl AsFd, buffer: &mut [u8]) -> io::Result<&[u8]> {
    let len = get_option(socket, libc::IPPROTO_TCP, libc::TCP_SAVED_SYN, buffer)?;
    Ok(&buffer[..len])
}

/// Makes `connect` pick this local port, or any with 0. Kernels before 6.3 refuse.
pub fn prefer_local_port(socket: impl AsFd, port: u16) -> io::Result<()> {
    const IP_LOCAL_PORT_RANGE: c_int = 51;
    set_option(socket, libc::IPPROTO_IP, IP_LOCAL_PORT_RANGE, u32::from(port) << 16 | u32::from(port))
}

/// Gives an open TCP socket a receive buffer for `bytes`, and lets its window grow to that.
pub fn enlarge_receive_buffer(socket: impl AsFd, bytes: u32) -> io::Result<()> {
    set_option(&socket, libc::SOL_SOCKET, libc::SO_RCVBUFFORCE, bytes)?;
    set_option(&socket, libc::IPPROTO_TCP, libc::TCP_WINDOW_CLAMP, 2 * bytes)
}

/// Lets the kernel size a socket's buffers again, after one of them has been set.
pub fn unlock_buffers(socket: impl AsFd) -> io::Result<()> {
    const SO_BUF_LOCK: c_int = 72;
    set_option(socket, libc::SOL_SOCKET, SO_BUF_LOCK, 0)
}

/// How many bytes that were written to a TCP socket its other end has not acknowledged.
pub fn unacknowledged(socket: impl AsFd) -> io::Result<usize> {
    let mut bytes: c_int = 0;
    // SAFETY: `TIOCOUTQ` writes one `int`.
    Errno::result(unsafe { libc::ioctl(socket.as_fd().as_raw_fd(), libc::TIOCOUTQ, &mut bytes) })?;
    Ok(bytes as usize)
}

/// How many bytes that were written to a TCP socket have not been sent.
pub fn unsent(socket: impl AsFd) -> io::Result<usize> {
    let mut bytes: c_int = 0;
    // SAFETY: `SIOCOUTQNSD` writes one `int`.
    Errno::result(unsafe { libc::ioctl(socket.as_fd().as_raw_fd(), libc::SIOCOUTQNSD as _, &mut bytes) })?;
    Ok(bytes as usize)
}

/// The smoothed round trip of a TCP socket.
pub fn round_trip(socket: impl AsFd) -> io::Result<std::time::Duration> {
    // `tcpi_rtt` is in microseconds, 68 bytes into `tcp_info`.
    let mut info = [0_u32; 18];
    let mut length = size_of_val(&info) as libc::socklen_t;
    let socket = socket.as_fd().as_raw_fd();
    // SAFETY: the kernel writes no more than `length` bytes to `info`.
    Errno::result(unsafe {
        libc::getsockopt(socket, libc::IPPROTO_TCP, libc::TCP_INFO, info.as_mut_ptr().cast(), &mut length)
    })?;
    Ok(std::time::Duration::from_micros(info[17].into()))
}

/// The user namespace that owns a namespace.
pub fn owning_user_namespace(namespace: impl AsFd) -> io::Result<std::fs::File> {
    use std::os::fd::FromRawFd;
    // SAFETY: `NS_GET_USERNS` takes no argument, and returns a new descriptor that nothing else owns.
    unsafe {
        let owner = Errno::result(libc::ioctl(namespace.as_fd().as_raw_fd(), libc::NS_GET_USERNS))?;
        Ok(std::fs::File::from_raw_fd(owner))
    }
}

/// Whether the next byte of a TCP socket is one that was sent as urgent.
pub fn is_at_urgent_mark(socket: impl AsFd) -> io::Result<bool> {
    const SIOCATMARK: libc::Ioctl = 0x8905;
    let mut is_at: c_int = 0;
    // SAFETY: `SIOCATMARK` writes one `int`.
    Errno::result(unsafe { libc::ioctl(socket.as_fd().as_raw_fd(), SIOCATMARK, &mut is_at) })?;
    Ok(is_at != 0)
}

/// Reads from a file, unless that would wait for the disk.
pub fn read_if_cached(file: impl AsFd, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
    let room = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
    let offset = offset.try_into().map_err(io::Error::other)?;
    // SAFETY: the kernel writes at most `iov_len` bytes, which is the size of `buffer`.
    Ok(Errno::result(unsafe { libc::preadv2(file.as_fd().as_raw_fd(), &room, 1, offset, libc::RWF_NOWAIT) })? as usize)
}

/// A second descriptor for `source`, which the runtime watches for input.
pub fn watch_readable(source: impl AsFd) -> io::Result<AsyncFd<OwnedFd>> {
    let own = source.as_fd().try_clone_to_owned()?;
    // SAFETY: an `OwnedFd` keeps its one descriptor open for as long as it lives.
    Ok(unsafe { AsyncFd::register_with_interest(own, Interest::READABLE) }?)
}

/// As [`watch_readable`], for the event by which the kernel says that a file in `/proc` has changed.
pub fn watch_priority(file: std::fs::File) -> io::Result<AsyncFd<std::fs::File>> {
    // SAFETY: a `File` keeps its one descriptor open for as long as it lives.
    Ok(unsafe { AsyncFd::register_with_interest(file, Interest::PRIORITY) }?)
}

/// Shows `seeing` each page of a file of `len` bytes that is in the page cache. It reads none.
pub fn resident_pages(file: impl AsFd, len: u64, mut seeing: impl FnMut(std::ops::Range<u64>)) -> io::Result<()> {
    const MAPPED_AT_ONCE: u64 = 1 << 30;
    let page = nix::unistd::sysconf(nix::unistd::SysconfVar::PAGE_SIZE)?.unwrap_or(4096) as u64;
    for start in (0..len).step_by(MAPPED_AT_ONCE as usize) {
        let size = MAPPED_AT_ONCE.min(len - start);
        let mut pages = vec![0_u8; size.div_ceil(page) as usize];
        // SAFETY: the mapping is new, is never accessed, and is removed again. `pages` has a byte for each of its pages.
        unsafe {
            let fd = file.as_fd().as_raw_fd();
            let size = size as usize;
            let mapped =
                libc::mmap(std::ptr::null_mut(), size, libc::PROT_NONE, libc::MAP_SHARED, fd, start as libc::off_t);
            if mapped == libc::MAP_FAILED {
                return Err(io::Error::last_os_error());
            }
            let looked = Errno::result(libc::mincore(mapped, size, pages.as_mut_ptr()));
            libc::munmap(mapped, size);
            looked?;
        }
        let resident = (start..).step_by(page as usize).zip(pages).filter(|(_, state)| state & 1 == 1);
        for (at, _) in resident {
            seeing(at..len.min(at + page));
        }
    }
    Ok(())
}

/// Waits until a file has no page that is still to be written.
pub fn write_back(file: impl AsFd) -> io::Result<()> {
    let flags = libc::SYNC_FILE_RANGE_WAIT_BEFORE | libc::SYNC_FILE_RANGE_WRITE | libc::SYNC_FILE_RANGE_WAIT_AFTER;
    // SAFETY: it takes only numbers.
    Errno::result(unsafe { libc::sync_file_range(file.as_fd().as_raw_fd(), 0, 0, flags) })?;
    Ok(())
}

/// Gives this thread the idle class for the disk, and the least share of the processor, where that is allowed.
pub fn lower_priority() {
    const IOPRIO_WHO_PROCESS: c_int = 1;
    const IOPRIO_IDLE: c_int = 3 << 13;
    // SAFETY: both take only numbers, and 0 means the calling thread.
    unsafe {
        libc::syscall(libc::SYS_ioprio_set, IOPRIO_WHO_PROCESS, 0, IOPRIO_IDLE);
        libc::setpriority(libc::PRIO_PROCESS, 0, 19);
    }
}

/// Sets whether `SIGCHLD` is ignored, and returns whether it was. While it is, no child can be waited for.
pub fn ignore_children(ignore: bool) -> bool {
    // SAFETY: neither action is a handler, so no code of ours runs in one.
    unsafe { libc::signal(libc::SIGCHLD, if ignore { libc::SIG_IGN } else { libc::SIG_DFL }) == libc::SIG_IGN }
}

/// Makes `command` start with these signal settings, and be killed if the calling thread dies.
pub fn bind_child(command: &mut Command, mask: SigSet, ignores_children: bool) {
    let prepare = move || {
        ignore_children(ignores_children);
        Ok(mask.thread_set_mask().and_then(|()| set_pdeathsig(Signal::SIGKILL))?)
    };
    // SAFETY: between fork and exec, `prepare` makes three system calls and allocates nothing.
    unsafe { command.pre_exec(prepare) };
}

/// Makes `command` start in a session of its own, with no descriptor but the standard three.
pub fn detach_child(command: &mut Command) {
    let prepare = || {
        // SAFETY: this only marks descriptors, which stay open until the exec.
        Errno::result(unsafe { libc::syscall(libc::SYS_close_range, 3, c_int::MAX, libc::CLOSE_RANGE_CLOEXEC) }).ok();
        Ok(nix::unistd::setsid().map(drop)?)
    };
    // SAFETY: between fork and exec, `prepare` makes two system calls and allocates nothing.
    unsafe { command.pre_exec(prepare) };
}

/// Makes `command` start as an orphan. The child that `spawn` returns ends at once.
pub fn orphan_child(command: &mut Command) {
    let prepare = || {
        // SAFETY: the process has one thread here. The parent ends without running any code of ours.
        unsafe { if Errno::result(libc::fork())? == 0 { Ok(()) } else { libc::_exit(0) } }
    };
    // SAFETY: between fork and exec, `prepare` makes two system calls and allocates nothing.
    unsafe { command.pre_exec(prepare) };
}

/// Ends this process by `signal`, whatever it was set to do. Returns only if that signal ends no process.
pub fn die_of(signal: c_int) {
    // SAFETY: the default action is no handler, so no code of ours runs in one.
    unsafe {
        libc::signal(signal, libc::SIG_DFL);
        libc::raise(signal);
    }
}
