//! Why a transaction's step failed.

use crate::limits::Limit;
use crate::types::{ShardId, ValidatorId};

/// What a transaction was waiting for when its time ran out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Awaited {
    /// A shard's primary.
    Shard(ShardId),
    /// A validator, which needs its metadata shard shard too.
    Validator(ValidatorId),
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
}

impl From<Limit> for Failure {
    fn from(limit: Limit) -> Self {
        Self::Limit(limit)
    }
}
