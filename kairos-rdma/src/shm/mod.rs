//! The shared-memory fabric: rings for messages, read-only mappings for reads.
//!
//! A Unix socket stays open beside the rings. A byte on it is a wake-up, and its end is the peer's
//! death. Unlike a shared eventfd, it gives the peer no way to make this end block.

mod channel;
mod ring;
mod setup;

pub(crate) use self::{
    channel::Channel,
    setup::{accept, dial},
};
