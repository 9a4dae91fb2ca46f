//! What both backends share: how a claim ends, and the record that it stores.

use std::hash::{BuildHasher, RandomState};

/// How a claim ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Claim {
    /// The epoch is the caller's. No other call wins it, not even one by the same node.
    Won,
    /// The stored epoch is beyond the one that the caller had seen.
    Lost {
        /// The stored epoch.
        epoch: u64,
    },
}

/// A number that differs between calls and between processes.
pub(crate) fn nonce() -> u64 {
    RandomState::new().hash_one(std::process::id())
}

/// A stored record is an epoch, then `_` and text that is there for operators.
pub(crate) fn epoch_of(record: &str) -> Option<u64> {
    record.split_once('_')?.0.parse().ok()
}
