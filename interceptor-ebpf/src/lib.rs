//! The types of the kernel programs' maps and events. The daemon's crate links to the same file.
#![no_std]

mod layout;

pub use layout::*;
