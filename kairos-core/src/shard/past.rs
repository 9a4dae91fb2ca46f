//! Reading a shard as it was at one timestamp, from its store and its history.
//!
//! A record that is no newer than the timestamp is the answer. For any other key the history is,
//! and if that has nothing the key was absent. Both hold only once no write can still be dated at
//! or before the timestamp, which the caller must see to.

use super::Shard;
use super::history::Replaced;
use crate::rules::{Rule, enforced};
use crate::types::{KeyHash, Timestamp, TxnId};
use crate::wire::{Bytes, Cursor, Found, ListBuffer, Page, Pinned, Scan, Write};

/// The most runs of hashes for which one page searches the history.
const RUNS_MAX: usize = 64;
/// What looking at a replaced version counts for in a page's budget.
const VISIT_BYTES: usize = 8;

impl Shard {
    pub(super) fn pin(&mut self, pin: TxnId, until: Timestamp) -> Pinned {
        // With the staged writes, a snapshot follows every commit that has been acknowledged.
        let staged = self.txn_table.staged.back().map(|staged| staged.txn.ts);
        let newest = self.store.newest().max(staged.unwrap_or_default());
        let is_late = newest > pin.ts && !self.history.is_pinned_at(pin.ts);
        if is_late && enforced(Rule::PinPrecedesWrites) {
            return Pinned::Late(newest);
        }
        self.history.pin(pin, until);
        Pinned::Held
    }

    /// Gives the history whichever of `write` and the key's record is the older.
    #[cold]
    pub(super) fn keep_replaced(&mut self, write: Write<'_>, ts: Timestamp) {
        let (key, mut buffer) = (write.key(), Vec::new());
        let hash = self.store.hash(key);
        match self.store.get_record(hash, key, &mut buffer) {
            Some(held) if held.version < ts => {
                (self.history).keep(hash, Write::new(key, held.value), held.version, ts);
            }
            Some(held) if enforced(Rule::LateWritesReachHistory) => {
                self.history.keep(hash, write, ts, held.version);
            }
            _ => {}
        }
    }

    /// Whether a read of `key` at `at` needs the history.
    pub fn has_changed_since(&self, hash: KeyHash, key: &[u8], at: Timestamp) -> bool {
        self.store.version(hash, key) > at
    }

    /// `None` if the shard no longer knows.
    pub fn get_past<'a>(
        &'a self,
        hash: KeyHash,
        key: &[u8],
        at: Timestamp,
        buffer: &'a mut Vec<u8>,
    ) -> Option<Found<'a>> {
        let held = self.store.get(hash, key, buffer);
        let (value, version) = match held.version <= at {
            true => (held.value, held.version),
            false if self.history.is_pinned_at(at) => {
                let old = self.history.find(hash, key, at);
                old.map_or((None, at), |old| (old.value(), old.version))
            }
            false => return None,
        };
        Some(Found {
            value: value.map(Bytes),
            version,
            fresh: at,
            write_gap_ns: 0,
        })
    }

    /// Lists about `budget_bytes` of keys, in `out`.
    pub fn scan_past<'a>(
        &self,
        scan: &Scan<'_>,
        budget_bytes: usize,
        out: &'a mut ListBuffer,
    ) -> Page<'a> {
        let (at, newest) = (scan.at, self.store.newest());
        if newest > at && !self.history.is_pinned_at(at) {
            return Page::Lost;
        }
        let cursor = scan.cursor.unwrap_or_else(|| self.store.first_cursor());
        let (replaced, end) = match newest > at {
            true => self.replaced_from(cursor, at, budget_bytes),
            false => (Vec::new(), None),
        };
        out.clear();
        let mut list = |key: &[u8], value: Option<&[u8]>| {
            if value.is_some() && key.starts_with(scan.prefix.0) {
                out.push(&Write::new(key, value.filter(|_| scan.with_values)));
            }
            out.len_bytes()
        };
        let next = self.store.walk(cursor, end, budget_bytes, |key, held| {
            list(key, held.value.filter(|_| held.version <= at))
        });
        for (_, old) in replaced
            .iter()
            .take_while(|(place, _)| place.precedes(next))
        {
            list(old.key(), old.value());
        }
        let keys = out.list();
        Page::Keys { keys, next, newest }
    }

    /// What the keys from `cursor` on held at `at`, if they have been written since, and how far
    /// that list goes.
    fn replaced_from(
        &self,
        mut cursor: Cursor,
        at: Timestamp,
        budget_bytes: usize,
    ) -> (Vec<(Cursor, &Replaced)>, Option<Cursor>) {
        let (mut found, mut bytes, mut last) = (Vec::<(Cursor, &Replaced)>::new(), 0, None);
        for _ in 0..RUNS_MAX {
            let (run, after) = cursor.run();
            for (hash, old) in self.history.within(run) {
                let place = cursor.moved_to(hash);
                // No cursor can lie between keys that have one hash.
                if last.replace(hash) != Some(hash) && bytes >= budget_bytes.max(1) {
                    return (found, Some(place));
                }
                bytes += VISIT_BYTES;
                if !old.spans(at) {
                    continue;
                }
                let mut alike = found.iter_mut().rev().take_while(|(its, _)| *its == place);
                match alike.find(|(_, other)| other.key() == old.key()) {
                    Some((_, other)) if other.version < old.version => *other = old,
                    Some(_) => {}
                    None => found.push((place, old)),
                }
                bytes += old.key().len() + old.value().map_or(0, <[u8]>::len);
            }
            match after {
                Some(after) => cursor = after,
                None => return (found, None),
            }
        }
        (found, Some(cursor))
    }
}
