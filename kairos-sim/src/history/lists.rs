//! How the checker's lists are kept in the store, so that appends exercise every kind of write.
//!
//! A list has two keys. By its number it uses only the first, or moves between them with a put
//! and a delete, or keeps a copy in the second that is written without being read.

/// A key in the store.
pub type Key = [u8; 9];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Keeping {
    Plain,
    Moving,
    Mirrored,
}

fn keeping(list: u64) -> Keeping {
    match list % 4 {
        1 => Keeping::Moving,
        3 => Keeping::Mirrored,
        _ => Keeping::Plain,
    }
}

fn key(list: u64, side: usize) -> Key {
    let mut key = [side as u8; 9];
    key[..8].copy_from_slice(&list.to_le_bytes());
    key
}

/// The keys to read for a list. One that will not be appended to may be read from its `mirror`.
pub fn keys_to_read(list: u64, mirror: bool) -> Vec<Key> {
    match keeping(list) {
        Keeping::Moving => vec![key(list, 0), key(list, 1)],
        Keeping::Mirrored if mirror => vec![key(list, 1)],
        _ => vec![key(list, 0)],
    }
}

/// Padding makes values change their size class, and `large` ones span several records.
fn encode(list: u64, elements: &[u64], large: bool) -> Vec<u8> {
    let last = elements.last().copied().unwrap_or(0);
    let padding = match last % 8 {
        0 if large => 17_000 + last as usize % 3 * 16_000,
        1 | 2 => 200,
        _ => 0,
    };
    let words = [list, elements.len() as u64].into_iter();
    let words = words.chain(elements.iter().copied());
    let mut value: Vec<_> = words.flat_map(u64::to_le_bytes).collect();
    value.resize(value.len() + padding, last as u8);
    value
}

fn decode(list: u64, value: &[u8], large: bool) -> Option<Vec<u64>> {
    let mut words = value.as_chunks().0.iter().map(|&w| u64::from_le_bytes(w));
    let len = words.nth(1)?;
    let elements: Vec<_> = words.take(len as usize).collect();
    (encode(list, &elements, large) == value).then_some(elements)
}

/// What a transaction found of one list.
pub struct Seen {
    /// The list.
    pub elements: Vec<u64>,
    /// Whether it was in two places, or in one that its length rules out. Only a transaction that
    /// is doomed may see that.
    pub misplaced: bool,
}

/// Reads a list, given the `value` of each of its keys. `None` means a torn or foreign value.
pub fn read<'a>(
    list: u64,
    mirror: bool,
    large: bool,
    mut value: impl FnMut(&Key) -> Option<&'a [u8]>,
) -> Option<Seen> {
    let (mut elements, mut misplaced) = (Vec::new(), false);
    for (side, key) in keys_to_read(list, mirror).iter().enumerate() {
        if let Some(value) = value(key) {
            misplaced |= !elements.is_empty();
            elements = decode(list, value, large)?;
            misplaced |= keeping(list) == Keeping::Moving && elements.len() % 2 != side;
        }
    }
    Some(Seen {
        elements,
        misplaced,
    })
}

/// Stores `all` of a list through `write`, which deletes a key when it is given no value.
pub fn write(list: u64, all: &[u64], large: bool, mut write: impl FnMut(&Key, Option<&[u8]>)) {
    let value = encode(list, all, large);
    let mut write = |side, value| write(&key(list, side), value);
    match keeping(list) {
        Keeping::Plain => write(0, Some(&value)),
        Keeping::Moving => {
            write(all.len() % 2, Some(&value));
            write(1 - all.len() % 2, None);
        }
        Keeping::Mirrored => (0..2).for_each(|side| write(side, Some(&value))),
    }
}
