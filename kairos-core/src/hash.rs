//! XXH3, which places keys and checks bytes. Its results are stored on disk, and must not change.

use twox_hash::XxHash3_64;

#[inline]
pub(crate) fn checksum(bytes: &[u8]) -> u64 {
    XxHash3_64::oneshot(bytes)
}

#[inline]
pub(crate) fn hash_with_seed(bytes: &[u8], seed: u64) -> u64 {
    XxHash3_64::oneshot_with_seed(seed, bytes)
}

/// Spreads the bits of `value` over the whole word.
#[inline]
pub(crate) fn scramble(value: u64) -> u64 {
    checksum(&value.to_le_bytes())
}
