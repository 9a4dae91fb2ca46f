//! The keys that clients outside the workload write. Their lengths tell them from all others.

pub(super) const BALLAST_KEY_BYTES: usize = 8;
pub(super) const TIDE_KEY_BYTES: usize = 10;

pub(super) fn tide_key(number: u16) -> Vec<u8> {
    format!("{number:0TIDE_KEY_BYTES$}").into_bytes()
}
