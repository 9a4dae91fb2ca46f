//! The limits that users meet, and the time bounds that clients and servers must agree on.

use crate::types::{MILLISECOND, SECOND};

/// The longest key.
pub const KEY_MAX_BYTES: usize = 1 << 10;
/// The longest value.
pub const VALUE_MAX_BYTES: usize = 1 << 20;
/// The most distinct keys that one transaction reads or writes.
pub const TXN_MAX_KEYS: usize = 10_000;
/// The most bytes of keys and written values in one transaction.
pub const TXN_MAX_BYTES: usize = 16 << 20;
/// The most pieces in which a slow commit sends its writes to one shard.
pub(crate) const PIECES_MAX: u8 = 128;
/// The most shards, and the most validators.
pub(crate) const SHARDS_MAX: u16 = 128;
/// The most replicas of a shard.
pub(crate) const REPLICAS_MAX: u8 = 7;

/// How far ahead of the cluster's time a commit may be dated. It bounds how long one client
/// can hold up others, and how long a new validator waits out its predecessor's ceiling.
pub(crate) const LEAD_MAX_NS: u64 = 400 * MILLISECOND;
/// The furthest that a validator's ceiling reaches past the latest timestamp.
pub(crate) const CEILING_LEAD_MAX_NS: u64 = 2 * SECOND;
/// A timestamp that is no further ahead than this, beyond the clocks' error, delays nobody much.
pub(crate) const NEAR_NS: u64 = MILLISECOND;
/// The widest clock error that a commit waits out. More would date it too far ahead.
pub const CLOCK_ERROR_MAX_NS: u64 = LEAD_MAX_NS / 4;
/// How far a client's clock may run ahead of the cluster's time before it is refused.
pub(crate) const SKEW_MAX_NS: u64 = 60 * MILLISECOND;
/// How long after its timestamp a staged or prepared write waits to hear from its client, where
/// replication takes no time.
pub(crate) const PATIENCE_NS: u64 = 300 * MILLISECOND;
/// The longest that replication is ever taken to last.
pub(crate) const REPLICATION_MAX_NS: u64 = 2 * SECOND;
/// How long a pin lasts unless it is renewed.
pub const PIN_LEASE_NS: u64 = 10 * SECOND;
/// How long a reservation lasts unless it is renewed.
pub const RESERVATION_LEASE_NS: u64 = 200 * MILLISECOND;
/// The longest that one run of a transaction keeps others off its keys.
pub const RESERVATION_MAX_NS: u64 = 3 * SECOND;
/// How long a home waits for a slow commit that is not renewed, where replication takes no time.
pub(crate) const INTENT_LEASE_NS: u64 = SECOND;

/// What to allow for a step that takes a few rounds of replication.
pub(crate) fn allowance_ns(replication_ns: u64) -> u64 {
    4 * replication_ns.min(REPLICATION_MAX_NS)
}

/// A limit that a call would have passed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Limit {
    /// The key has no bytes.
    #[error("the key is empty; a key has 1 byte to 1 KiB")]
    EmptyKey,
    /// The key is too long.
    #[error("the key has {0} bytes; the limit is 1 KiB (1024 bytes)")]
    Key(usize),
    /// The value is too long.
    #[error("the value has {0} bytes; the limit is 1 MiB (1048576 bytes)")]
    Value(usize),
    /// The transaction has too many keys.
    #[error("the transaction has too many keys; the limit is 10,000 keys")]
    TransactionKeys,
    /// The transaction has too many bytes.
    #[error("the transaction's keys and written values are too large; the limit is 16 MiB")]
    TransactionBytes,
}

/// Checks a key and, for a put, its value.
pub fn check(key: &[u8], value: Option<&[u8]>) -> Result<(), Limit> {
    match (key.len(), value.map_or(0, <[u8]>::len)) {
        (0, _) => Err(Limit::EmptyKey),
        (len, _) if len > KEY_MAX_BYTES => Err(Limit::Key(len)),
        (_, len) if len > VALUE_MAX_BYTES => Err(Limit::Value(len)),
        _ => Ok(()),
    }
}
