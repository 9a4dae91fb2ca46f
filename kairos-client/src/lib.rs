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
//!
//! Reads are checked at commit, so a transaction that is still running may see values that never
//! held together. Act on what was read only once the commit has succeeded.
//!
//! The thread or task that waits for a transaction polls the fabric itself, so the blocking calls
//! need no runtime, and the [async ones](Client::transact_async) work under any executor.

#![forbid(unsafe_code)]

mod builder;
mod client;
mod dialer;
mod driver;
mod engine;
mod error;
mod future;
mod locked;
mod report;
mod session;
mod transaction;
mod value;

pub use builder::{Builder, Fabric};
pub use client::Client;
pub use error::{Error, Result};
pub use future::AsyncTransaction;
pub use report::{Commit, Info, Stats};
pub use transaction::Transaction;
pub use value::Value;

/// How long cached values are used. A policy affects only speed: commits catch stale reads.
pub mod lease {
    pub use kairos_core::lease::{CostAware, Ideal, Invalidate, LeaseInputs, LeasePolicy, Naive};
}
