//! End-to-end scenarios. Each has a lab of its own, and checks every body by its hash.
#![cfg(test)]

mod cache;
mod clients;
mod commands;
mod connecting;
mod containers;
mod differential;
mod failing;
mod fleet;
mod http;
mod peers;
mod scopes;
mod script;
mod site;
mod store;
mod talking;
mod users;
mod wire;
