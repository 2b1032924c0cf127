//! End-to-end scenarios. Each has a lab of its own, and checks every body by its hash.
#![cfg(test)]

mod cache;
mod clients;
mod commands;
mod failures;
mod fleet;
mod http;
mod scopes;
mod script;
mod site;
mod store;
mod wire;
