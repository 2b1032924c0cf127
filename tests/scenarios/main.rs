//! End-to-end scenarios. Each has a lab of its own, and checks every body by its hash.
#![cfg(test)]

mod agents;
mod authorized;
mod by_hand;
mod cache;
mod clients;
mod commands;
mod conformance;
mod connecting;
mod containers;
mod coordinator;
mod dedup;
mod differential;
mod failing;
mod fleet;
mod http;
mod http2;
mod https;
mod layers;
mod links;
mod member;
mod peers;
mod profiles;
mod ranges;
mod scopes;
mod script;
mod site;
mod store;
mod talking;
mod trust;
mod users;
mod wire;
