//! The limits that users meet, and the time bounds that clients and servers must agree on.

use crate::types::MILLISECOND;

/// The longest key.
pub const KEY_MAX_BYTES: usize = 1 << 10;
/// The longest value.
pub const VALUE_MAX_BYTES: usize = 1 << 20;
/// The most distinct keys that one transaction reads or writes.
pub const TXN_MAX_KEYS: usize = 10_000;
/// The most bytes of keys and written values in one transaction.
pub const TXN_MAX_BYTES: usize = 16 << 20;
/// The most shards, and the most validators.
pub(crate) const SHARDS_MAX: u16 = 128;
/// The most replicas of a shard.
pub(crate) const REPLICAS_MAX: u8 = 7;

/// How far ahead of the cluster's time a commit may be dated. It bounds how long one client
/// can hold up others, and how long a new validator waits out its predecessor's ceiling.
pub(crate) const LEAD_MAX_NS: u64 = 400 * MILLISECOND;
/// How far a validator's ceiling reaches past the latest timestamp. A successor waits this out.
pub(crate) const CEILING_LEAD_NS: u64 = 100 * MILLISECOND;
/// The widest clock error that a commit waits out. More would date it too far ahead.
pub const CLOCK_ERROR_MAX_NS: u64 = LEAD_MAX_NS / 4;
/// How far a client's clock may run ahead of the cluster's time before it is refused.
pub(crate) const SKEW_MAX_NS: u64 = 60 * MILLISECOND;
/// How long after its timestamp a staged or prepared write waits to hear from its client.
pub(crate) const PATIENCE_NS: u64 = 300 * MILLISECOND;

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
