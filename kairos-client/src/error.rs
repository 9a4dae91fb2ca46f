//! Why a call failed.

use crate::receipt::Receipt;

/// A result whose error is by default [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. Nothing was written, unless it is [`Error::Unknown`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Something that the transaction read has changed. Run it again.
    #[error("conflict: something that the transaction read has changed")]
    Conflict,
    /// Contact was lost during the commit, which may or may not have happened. Its
    /// [receipt](Error::receipt) lets a client find out later.
    #[error("the transaction may or may not have committed: {0}")]
    Unknown(String),
    /// A key, a value or the transaction is past a limit.
    #[error("{0}")]
    Limit(String),
    /// A shard has no room for the writes. Reads and deletes still work.
    #[error("shard {shard} is full; delete keys, or raise the cluster's `memory` limit")]
    #[non_exhaustive]
    Full {
        /// The shard.
        shard: u16,
    },
    /// The cluster, or a part that the transaction needs, did not answer in time.
    #[error("{0}")]
    Unavailable(String),
    /// The cluster was bootstrapped anew, and is empty, since the transaction began.
    #[error("the cluster was bootstrapped anew while the transaction was open")]
    Restarted,
    /// The cluster file, a secret, the clock or the fabric is not set up right.
    #[error("{0}")]
    Config(String),
    /// The transaction was open when this process was [forked](crate#forking). It belongs to the
    /// parent, which may still commit it.
    #[error(
        "the transaction was open at a fork, and belongs to the parent process; begin a new one"
    )]
    Forked,
    /// The cluster no longer has what it held at the snapshot's instant. Begin another.
    #[error("the snapshot is lost: {0}")]
    SnapshotLost(String),
}

/// What comes before the receipt in a message.
pub(crate) const RECEIPT_INTRO: &str = "; its receipt is ";

impl Error {
    /// Names the commit of an [`Error::Unknown`], for [`Client::outcome`](crate::Client::outcome).
    /// One that a [fork](crate#forking) has interrupted has none.
    pub fn receipt(&self) -> Option<Receipt> {
        match self {
            Self::Unknown(cause) => cause.rsplit_once(RECEIPT_INTRO)?.1.parse().ok(),
            _ => None,
        }
    }

    /// Not a `From`, which would make an internal type part of this API.
    pub(crate) fn of_setup(error: impl Into<kairos_host::Error>) -> Self {
        match error.into() {
            error @ kairos_host::Error::Cluster(_) => Self::Config(error.to_string()),
            error if error.is_permanent() => Self::Config(error.to_string()),
            error => Self::Unavailable(error.to_string()),
        }
    }
}
