//! Values that make a commit too large for one message, so that it goes in pieces.
//!
//! Each repeats the list and the element of one append of that commit. So a snapshot must find them
//! all alike, and the element in the list.

use kairos_client::Value;
use kairos_core::limits::VALUE_MAX_BYTES;

use super::keys::BALLAST_KEYS;

const STAMP_BYTES: usize = 16;
/// All but one fill the largest message.
const VALUE_BYTES: usize = VALUE_MAX_BYTES / (BALLAST_KEYS - 1);

pub(super) fn value(list: u64, element: u64) -> Vec<u8> {
    let stamp = [list, element].map(u64::to_le_bytes).concat();
    stamp.repeat(VALUE_BYTES / STAMP_BYTES)
}

/// The list and the element of the last large commit, if there has been one.
pub(super) fn stamp(values: &[Option<Value>]) -> Result<Option<(u64, u64)>, String> {
    let stamp = values[0]
        .as_ref()
        .and_then(|first| match first.as_chunks().0 {
            [list, element, ..] => Some((u64::from_le_bytes(*list), u64::from_le_bytes(*element))),
            _ => None,
        });
    let expected = stamp.map(|(list, element)| value(list, element));
    match (values.iter()).all(|value| value.as_deref() == expected.as_deref()) {
        true => Ok(stamp),
        false => Err("a scan saw a large commit half applied".into()),
    }
}
