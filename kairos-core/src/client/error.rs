//! Why a transaction's step failed.

use crate::limits::Limit;
use crate::types::{ShardId, ValidatorId};

/// What a transaction was waiting for when its time ran out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Awaited {
    /// A shard's primary.
    Shard(ShardId),
    /// A validator, which needs its metadata shard too.
    Validator(ValidatorId),
    /// The outcome of a write that is staged at a healthy shard.
    Decision {
        /// That shard.
        shard: ShardId,
        /// The write's home.
        home: ShardId,
    },
    /// The end of older transactions that have reserved its keys.
    Turn,
    /// A timestamp that the servers would accept.
    Timestamp,
}

/// Why a step failed. Nothing was written, unless this is [`Failure::Unknown`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// Something that was read has changed.
    Conflict,
    /// A limit would have been passed.
    Limit(Limit),
    /// This shard has no space.
    Full(ShardId),
    /// The deadline passed.
    Unavailable(Awaited),
    /// This shard, the home, was asked to commit and gave no answer. It may have.
    Unknown(ShardId),
    /// The cluster was bootstrapped anew while the transaction was open.
    Restarted,
    /// This shard no longer has what it held at the snapshot's timestamp. With none, the client has
    /// started afresh.
    SnapshotLost(Option<ShardId>),
    /// The attempt that was asked about did not commit, and never will.
    Aborted,
    /// This shard, its home, no longer knows whether it committed.
    Forgotten(ShardId),
}

impl From<Limit> for Failure {
    fn from(limit: Limit) -> Self {
        Self::Limit(limit)
    }
}
