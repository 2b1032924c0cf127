//! Nearwire makes every byte cross a slow link once.
//!
//! The interface is the `nearwire` command. This library holds all of it, and exposes only [`main`].

mod activity;
mod agent;
mod cache;
mod chunk;
mod cli;
mod client;
mod config;
mod coordinator;
mod daemon;
mod dashboard;
mod ebpf;
mod file;
mod fleet;
#[cfg(any(test, feature = "fuzzing"))]
mod fuzz;
mod intercept;
mod message;
mod metrics;
mod peer;
mod prefetch;
mod relay;
mod store;
mod stream;
mod swarm;
mod syscall;
mod tls;
mod tunnel;

pub use cli::main;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub use fuzz::fuzz;
