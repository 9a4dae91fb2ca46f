//! Keys that are written without being read, so that writes race for them.
//!
//! A register is a group of keys, spread over the shards, that are always put or deleted together.
//! Each put has a value of its own. The last register is wide, which makes a large transaction.

/// How many keys each register has.
const WIDTHS: [u16; 5] = [1, 2, 2, 4, 300];
/// The wide register has more keys than a client fetches at once.
pub(super) const WIDE: usize = WIDTHS.len() - 1;
const WIDE_VALUE_BYTES: usize = 400;

/// No list has a key of this length.
pub(super) type Key = [u8; 3];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum RegisterOp {
    /// With no value, a delete.
    Put(usize, Option<u64>),
    Get(usize, Option<u64>),
}

pub(super) fn keys(register: usize) -> impl Iterator<Item = Key> {
    (0..WIDTHS[register]).map(move |at| [register as u8, at as u8, (at >> 8) as u8])
}

pub(super) fn encode(register: usize, value: u64) -> Vec<u8> {
    let words = if register == WIDE {
        WIDE_VALUE_BYTES / 8
    } else {
        1
    };
    value.to_le_bytes().repeat(words)
}

/// What a transaction found in a register.
pub(super) enum Seen {
    Value(Option<u64>),
    /// Its keys differ. Only a transaction that is doomed may see that.
    Mixed,
    Torn,
}

pub(super) fn read<'a>(register: usize, value: impl Fn(&Key) -> Option<&'a [u8]>) -> Seen {
    let mut first = None;
    for key in keys(register) {
        let number = match value(&key).map(|bytes| (bytes, bytes.first_chunk())) {
            None => None,
            Some((bytes, Some(&word))) if encode(register, u64::from_le_bytes(word)) == bytes => {
                Some(u64::from_le_bytes(word))
            }
            Some(_) => return Seen::Torn,
        };
        if *first.get_or_insert(number) != number {
            return Seen::Mixed;
        }
    }
    Seen::Value(first.flatten())
}
