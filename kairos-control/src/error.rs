//! Why a call to the registry failed.

use std::io;
use std::path::PathBuf;

/// The result of a call to the registry.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call to the registry failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The claim would not have raised the epoch.
    #[error("cannot claim shard {shard} at epoch {epoch}, which is not above epoch {seen}")]
    NotNewer {
        /// The shard.
        shard: u16,
        /// The epoch that the caller had seen.
        seen: u64,
        /// The epoch that it claimed.
        epoch: u64,
    },
    /// The control directory cannot be used.
    #[error(
        "cannot keep epochs in {}: {cause}; failover needs `file` under [control] to be a directory that this user can make or write",
        path.display()
    )]
    File {
        /// The path that failed.
        path: PathBuf,
        /// What the system said.
        cause: io::Error,
    },
    /// No endpoint served the request. It holds each one's failure.
    #[error(
        "no etcd endpoint answered ({0}); failover waits until one does, so check etcd's health and `etcd` under [control]"
    )]
    Unavailable(String),
    /// Something else wrote where the epochs are kept. It holds the place.
    #[error("{0} holds no Kairos epoch; restore it, or stop every node and remove it")]
    Damaged(String),
    /// Other claims kept getting in first.
    #[error("the epoch of shard {0} kept changing until the deadline; try again")]
    Contended(u16),
}
