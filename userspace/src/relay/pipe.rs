//! Kernel pipes, through which bytes go from one socket to another without being copied.
//!
//! A flow holds a pipe only while bytes are in it, so an idle flow costs none.

use std::io;
use std::os::fd::{AsFd, OwnedFd};

use nix::fcntl::{FcntlArg, OFlag, SpliceFFlags, fcntl, splice};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};

const CAPACITY: usize = 1 << 20;
/// With readers that have all stopped, this bounds the memory in pipes. Further flows are copied.
const MAX_FULL: usize = 256;
const MAX_SPARE: usize = 16;

pub struct Pipes {
    spare: Mutex<Vec<(OwnedFd, OwnedFd)>>,
    allowed: Semaphore,
}

impl Pipes {
    /// Pipes take at most an eighth of our descriptors.
    pub fn new() -> Self {
        Self { spare: Mutex::default(), allowed: Semaphore::new(MAX_FULL.min(crate::syscall::descriptor_limit() / 16)) }
    }

    pub fn take(&self) -> io::Result<Pipe<'_>> {
        let _allowed = self.allowed.try_acquire().map_err(io::Error::other)?;
        let spare = self.spare.lock().pop();
        let ends = match spare {
            Some(ends) => ends,
            None => {
                let ends = nix::unistd::pipe2(OFlag::O_CLOEXEC | OFlag::O_NONBLOCK)?;
                // A pipe of the usual size works too, with more calls.
                let _ = fcntl(&ends.1, FcntlArg::F_SETPIPE_SZ(CAPACITY as i32));
                ends
            }
        };
        Ok(Pipe { ends: Some(ends), held: 0, pool: self, _allowed })
    }
}

pub struct Pipe<'a> {
    ends: Option<(OwnedFd, OwnedFd)>,
    held: usize,
    pool: &'a Pipes,
    _allowed: SemaphorePermit<'a>,
}

impl Pipe<'_> {
    pub fn held(&self) -> usize {
        self.held
    }

    /// Takes up to `most` bytes that `socket` has received. The pipe must be empty.
    pub fn fill(&mut self, socket: impl AsFd, most: usize) -> io::Result<()> {
        let (_, inlet) = self.ends.as_ref().ok_or(io::ErrorKind::BrokenPipe)?;
        self.held = splice(socket, None, inlet, None, most.min(CAPACITY), SpliceFFlags::SPLICE_F_NONBLOCK)?;
        Ok(())
    }

    /// Gives `socket` as much as it takes, and returns how much that was.
    pub fn empty(&mut self, socket: impl AsFd) -> io::Result<usize> {
        let (outlet, _) = self.ends.as_ref().ok_or(io::ErrorKind::BrokenPipe)?;
        let given = splice(outlet, None, socket, None, self.held, SpliceFFlags::SPLICE_F_NONBLOCK)?;
        self.held -= given;
        Ok(given)
    }
}

impl Drop for Pipe<'_> {
    fn drop(&mut self) {
        // Bytes that are left belong to this flow, and must go with the pipe.
        let mut spare = self.pool.spare.lock();
        if self.held == 0 && spare.len() < MAX_SPARE {
            spare.extend(self.ends.take());
        }
    }
}
