//! Listing the records in steps, while the index grows and shrinks between them.
//!
//! A scan fixes an order of hashes when it starts, and its cursor is a position in that order. So
//! it lists a key at most once, and misses none that is there throughout. Hashes go by the low bits
//! that chose a group at the start, and then by their other bits in reverse, which keeps each group
//! together however often it has split since. Reversing all the bits would do that too, but a
//! replica that loaded keys in such an order would crowd the first of them into a few buckets.

use std::ops::RangeInclusive;

use super::{Held, Store};
use crate::types::KeyHash;
use crate::wire::{Cursor, ListBuffer, Stored, Write};

/// What looking at a record counts for in a step's budget.
const VISIT_BYTES: usize = 8;

impl Cursor {
    /// A cursor may come from a peer.
    fn bits(self) -> u32 {
        u32::from(self.bits).min(u32::BITS)
    }

    fn position_of(self, KeyHash(hash): KeyHash) -> u64 {
        let low = (1 << self.bits()) - 1;
        (hash & low).rotate_right(self.bits()) | (hash & !low).reverse_bits()
    }

    /// The hash at the position.
    fn hash(self) -> KeyHash {
        let low = (1 << self.bits()) - 1;
        KeyHash(self.position.rotate_left(self.bits()) & low | self.position.reverse_bits() & !low)
    }

    /// The place of `hash` in the same order.
    pub(crate) fn moved_to(self, hash: KeyHash) -> Self {
        let position = self.position_of(hash);
        Self { position, ..self }
    }

    /// The hashes that come next and have the same low bits, each with its bits reversed. They
    /// come in the order of those numbers. Also the cursor after them, unless they are the last.
    pub(crate) fn run(self) -> (RangeInclusive<u64>, Option<Self>) {
        let (first, rest) = (self.hash().0.reverse_bits(), u64::MAX >> self.bits());
        let after = (self.position | rest).checked_add(1);
        (
            first..=first | rest,
            after.map(|position| Self { position, ..self }),
        )
    }

    /// Whether this comes before `end`, which with `None` is after every key.
    pub(crate) fn precedes(self, end: Option<Self>) -> bool {
        end.is_none_or(|end| self.position < end.position)
    }
}

impl Store {
    /// The start of a scan.
    pub(crate) fn first_cursor(&self) -> Cursor {
        Cursor {
            bits: self.geometry.next_to_grow().bits as u8,
            position: 0,
        }
    }

    /// Lists about `budget_bytes` of records from `cursor` on. Returns the cursor after them,
    /// unless they are the last.
    pub(crate) fn scan(
        &self,
        cursor: Cursor,
        budget_bytes: usize,
        out: &mut ListBuffer,
    ) -> Option<Cursor> {
        out.clear();
        self.walk(cursor, None, budget_bytes, |key, held| {
            out.push(&Stored {
                write: Write::new(key, held.value),
                version: held.version,
                write_gap_ns: held.write_gap_ns,
            });
            out.len_bytes()
        })
    }

    /// Gives `visit` the records from `cursor` on, until `end` or until the budget is spent.
    /// `visit` says how many bytes it has listed so far.
    pub(crate) fn walk(
        &self,
        mut cursor: Cursor,
        end: Option<Cursor>,
        budget_bytes: usize,
        mut visit: impl FnMut(&[u8], Held<'_>) -> usize,
    ) -> Option<Cursor> {
        let (mut found, mut value) = (Vec::new(), Vec::new());
        let (mut copied_bytes, mut visited_bytes) = (0, 0);
        let furthest = end.map_or(u64::MAX, |end| end.position.saturating_sub(1));
        let next = 'step: loop {
            let group = self.geometry.group(cursor.hash());
            // A group that has merged since the start is visited once for each of its parts.
            let last = furthest.min(cursor.position | u64::MAX >> group.bits.max(cursor.bits()));
            let pointers = || group.offsets().flat_map(|offset| self.pointers(offset));
            self.prefetch_keys(pointers());
            found.clear();
            visited_bytes += VISIT_BYTES;
            for offset in pointers().map(|pointer| pointer.offset()) {
                visited_bytes += VISIT_BYTES;
                let position = cursor.position_of(self.hash_at(offset));
                if self.record(offset).header.piece == 0
                    && (cursor.position..=last).contains(&position)
                {
                    found.push((position, offset));
                }
            }
            found.sort_unstable();
            // No cursor can lie between keys that have one hash.
            for alike in found.chunk_by(|a, b| a.0 == b.0) {
                if copied_bytes >= budget_bytes.max(1) {
                    break 'step Some(alike[0].0);
                }
                for record in alike.iter().map(|&(_, offset)| self.record(offset)) {
                    value.clear();
                    let listed_bytes = record.with_key(self.geometry, |key| {
                        visit(key, self.held(record, key, &mut value))
                    });
                    // A value in pieces has been copied, whether or not it is listed.
                    copied_bytes = listed_bytes.max(copied_bytes + value.len());
                }
            }
            if last == furthest || copied_bytes + visited_bytes >= budget_bytes {
                break last.checked_add(1);
            }
            cursor.position = last + 1;
        };
        next.map(|position| Cursor { position, ..cursor })
    }
}
