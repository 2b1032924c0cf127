//! Gives a virtual machine free memory that is as quick to use as a real machine's.
//!
//! A guest hands its large free blocks back to the host, and their next use takes up to 15 us a page. That would be most
//! of the time of any cache's miss. So memory is touched, and then freed but for one page in each such block.

use std::fs::File;
use std::io::Write;

use anyhow::Result;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::memfd::{MFdFlags, memfd_create};

const BLOCK: i64 = 2 << 20;
const PAGE: i64 = 4096;

pub struct Prefault {
    file: File,
    blocks: i64,
}

impl Prefault {
    pub fn new() -> Result<Self> {
        Ok(Self { file: memfd_create("prefault", MFdFlags::MFD_CLOEXEC)?.into(), blocks: 0 })
    }

    /// Has twice `bytes` ready, since not all of it comes in the sizes that are wanted.
    pub fn prepare(&mut self, bytes: u64) -> Result<()> {
        let block = vec![1; BLOCK as usize];
        let more = self.blocks..self.blocks + 2 * bytes as i64 / BLOCK;
        more.clone().try_for_each(|_| self.file.write_all(&block))?;
        self.blocks = more.end;
        let hole = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        Ok({ more }.try_for_each(|block| fallocate(&self.file, hole, block * BLOCK + PAGE, BLOCK - PAGE))?)
    }
}
