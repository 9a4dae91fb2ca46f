//! The Kairos server: pinned workers that drive the protocol over a fabric.
//!
//! A node listens first, and waits to join a cluster: by a bootstrap, or by hearing from a member.
//! Everything that blocks, such as dialing or asking etcd, happens on threads of its own, which
//! reach a worker through its mailbox. This crate's API is internal to Kairos.

#![forbid(unsafe_code)]

mod control;
mod cores;
mod descriptors;
mod dialer;
mod disk;
mod ends;
mod error;
mod fleet;
mod gate;
mod join;
mod local;
mod mailbox;
mod member;
mod monitor;
mod node;
mod pager;
mod recipe;
mod worker;

pub use error::{Error, Result};
pub use fleet::Fleet;
pub use local::LocalCluster;
pub use node::Node;
pub use recipe::Recipe;
