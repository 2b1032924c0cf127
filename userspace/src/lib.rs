//! Nearwire makes every byte cross a slow link once.
//!
//! The interface is the `nearwire` command. This library holds all of it, and exposes only [`main`].

mod cache;
mod chunk;
mod cli;
mod client;
mod config;
mod daemon;
mod file;
mod fleet;
mod intercept;
mod metrics;
mod peer;
mod store;
mod stream;
mod swarm;
mod syscall;
mod tls;

pub use cli::main;
