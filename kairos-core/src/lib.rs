//! The Kairos protocol as state machines: messages and time in, actions out.
//!
//! Nothing here performs I/O or reads a clock. A node's worker drives a [`server::Server`], an
//! application's client drives a [`client::Coordinator`], and the simulator drives both.
//! `docs/protocol.md` explains the protocol. This crate's API is internal to Kairos.

#![forbid(unsafe_code)]

pub mod client;
pub mod coverage;
mod env;
mod hash;
pub mod journal;
pub mod layout;
pub mod lease;
pub mod limits;
pub mod outbox;
pub mod reference;
mod replica;
mod routes;
pub mod rules;
pub mod server;
mod shard;
pub mod store;
pub mod types;
mod validator;
mod watermark;
pub mod wire;
