//! Serializable transactions on a Kairos cluster.
//!
//! ```
//! use kairos_client::{Client, Error};
//!
//! # let dir = tempfile::tempdir()?;
//! # let cluster = kairos_node::LocalCluster::start(dir.path(), 1, |_| {})?;
//! # let cluster_file = &cluster.file;
//! let client = Client::connect(cluster_file)?;
//! client.put("left", "ball")?;
//! client.transact(|tx| {
//!     let [left, right] = tx.get_many(["left", "right"])?;
//!     tx.put("right", left.unwrap_or_default())?;
//!     tx.put("left", right.unwrap_or_default())
//! })?;
//! assert_eq!(client.get("right")?.unwrap(), "ball");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! A key has 1 byte to 1 KiB, a value up to 1 MiB, and a transaction up to 10,000 keys and 16 MiB.
//! A [snapshot](Client::snapshot) reads any number of keys.
//!
//! Reads are checked at commit, so a transaction that is still running may see values that never
//! held together. Act on what was read only once the commit has succeeded.
//!
//! The thread or task that waits for a transaction polls the fabric itself, so the blocking calls
//! need no runtime, and the [async ones](Client::transact_async) work under any executor.
//!
//! # Forking
//!
//! A [`Client`] and its clones work on both sides of a `fork`, on every fabric. The child's first
//! call connects afresh to the same cluster, with a new identity, an empty cache and counters at
//! zero. Nothing that the child does with the client, including dropping it, affects the parent, and
//! the parent's links end with the parent. A [`Value`] is plain memory, and stays valid.
//!
//! A transaction that is open at the fork belongs to the parent. In the child, its calls fail with
//! [`Error::Forked`] and send nothing. An inherited future gives that error when it is next polled,
//! or [`Error::Unknown`] if it had begun to commit; nothing wakes it.
//!
//! The fork must go through the C library's `fork`, and not come from a signal handler, a waker or
//! a lease policy.

#![forbid(unsafe_code)]

mod background;
mod builder;
mod client;
mod comeback;
mod connection;
mod crowding;
mod dialer;
mod driver;
mod engine;
mod error;
mod explain;
mod future;
mod huge_pages;
mod listing;
mod locked;
mod mapped;
mod origin;
mod pool;
mod receipt;
mod remote;
mod report;
mod session;
mod shared;
mod snapshot;
mod step;
mod survey;
mod transaction;
mod value;
mod waiters;

pub use builder::{Builder, Fabric, Polling};
pub use client::Client;
pub use error::{Error, Result};
pub use future::AsyncTransaction;
pub use receipt::{Outcome, ParseReceiptError, Receipt};
pub use report::{Commit, Info, Stats};
pub use snapshot::{AsyncScan, AsyncSnapshot, Snapshot};
pub use transaction::Transaction;
pub use value::Value;

/// How long cached values are used. A policy affects only speed: commits catch stale reads.
pub mod lease {
    pub use kairos_core::lease::{CostAware, Ideal, Invalidate, LeaseInputs, LeasePolicy, Naive};
}
