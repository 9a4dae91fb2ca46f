//! Reading a shard as it was at one timestamp, from its store and its history.
//!
//! A record that is no newer than the timestamp is the answer. For any other key the history is,
//! and if that has nothing the key was absent. Both hold only once no write can still be dated at
//! or before the timestamp, which the caller must see to.

use super::Shard;
use super::versions::Replaced;
use crate::rules::{Rule, enforced};
use crate::types::{KeyHash, Timestamp, TxnId};
use crate::wire::{Bytes, Cursor, Found, ListBuffer, Page, Pinned, Scan, Write};

/// What looking at a chain of versions, and at a run of hashes, count for in a page's budget.
const CHAIN_BYTES: usize = 2;
const RUN_BYTES: usize = 128;

/// What listing a key counts for. That follows the work, of which little goes to copying.
fn weight_bytes(write: Write<'_>) -> usize {
    96 + (write.key().len() + write.value().map_or(0, <[u8]>::len)) / 4
}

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
        self.history.versions.prefetch(hash);
        let (write, version, until) = match self.store.get_record(hash, key, &mut buffer) {
            Some(held) if held.version < ts => (Write::new(key, held.value), held.version, ts),
            Some(held) if enforced(Rule::LateWritesReachHistory) => (write, ts, held.version),
            _ => return,
        };
        self.history.keep(Replaced {
            hash,
            write,
            version,
            until,
        });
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
                old.map_or((None, at), |old| (old.write.value(), old.version))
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

    /// Lists keys in `out`, until their weight is about `budget_bytes`.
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
        let mut spent_bytes = 0;
        let mut list = |key: &[u8], value: Option<&[u8]>| {
            if value.is_some() && key.starts_with(scan.prefix.0) {
                let write = Write::new(key, value.filter(|_| scan.with_values));
                out.push(&write);
                spent_bytes += weight_bytes(write);
            }
            spent_bytes
        };
        let next = self.store.walk(cursor, end, budget_bytes, |key, held| {
            list(key, held.value.filter(|_| held.version <= at))
        });
        for (_, old) in replaced.iter().filter(|(place, _)| place.precedes(next)) {
            list(old.write.key(), old.write.value());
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
    ) -> (Vec<(Cursor, Replaced<'_>)>, Option<Cursor>) {
        let (mut found, mut bytes) = (Vec::<(Cursor, Replaced)>::new(), 0);
        loop {
            let (run, after) = cursor.run();
            for (first, chain) in self.history.versions.chains(run.clone()) {
                if bytes >= budget_bytes.max(1) {
                    return (found, Some(cursor.moved_to(first)));
                }
                bytes += CHAIN_BYTES;
                let start = found.len();
                for old in
                    chain.filter(|old| old.spans(at) && run.contains(&old.hash.0.reverse_bits()))
                {
                    let is_alike =
                        |(_, other): &&mut (_, Replaced)| other.write.key() == old.write.key();
                    match found[start..].iter_mut().find(is_alike) {
                        Some((_, other)) if other.version < old.version => *other = old,
                        Some(_) => {}
                        None => found.push((cursor.moved_to(old.hash), old)),
                    }
                    bytes += weight_bytes(old.write);
                }
            }
            match after {
                Some(after) if bytes < budget_bytes => (cursor, bytes) = (after, bytes + RUN_BYTES),
                _ => return (found, after),
            }
        }
    }
}
