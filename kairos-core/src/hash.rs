//! XXH3, which places keys and checks bytes. Its results are stored on disk, and must not change.

use twox_hash::XxHash3_64;

#[inline]
pub(crate) fn checksum(bytes: &[u8]) -> u64 {
    XxHash3_64::oneshot(bytes)
}

/// Most keys are short. Apart from the other lengths, their code needs no stack frame.
#[inline]
pub(crate) fn hash_with_seed(bytes: &[u8], seed: u64) -> u64 {
    #[inline(never)]
    fn of_any_length(bytes: &[u8], seed: u64) -> u64 {
        XxHash3_64::oneshot_with_seed(seed, bytes)
    }

    match bytes.len() {
        // At these lengths XXH3 uses its default secret, whichever is given.
        4..=32 => XxHash3_64::oneshot_with_seed_and_secret(seed, &[], bytes)
            .unwrap_or_else(|_| of_any_length(bytes, seed)),
        _ => of_any_length(bytes, seed),
    }
}

/// Spreads the bits of `value` over the whole word.
#[inline]
pub(crate) fn scramble(value: u64) -> u64 {
    checksum(&value.to_le_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn short_keys_hash_as_all_others_do() {
        let bytes = Vec::from_iter(0..=255);
        for key in (0..bytes.len()).map(|len| &bytes[..len]) {
            assert_eq!(
                hash_with_seed(key, 7),
                XxHash3_64::oneshot_with_seed(7, key)
            );
        }
    }
}
