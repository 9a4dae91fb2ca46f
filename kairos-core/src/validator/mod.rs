//! Optimistic validation of one partition of the keys.
//!
//! The serial order is the order of timestamps, and a validator keeps two facts true of it. A read
//! passes only if no write is dated after the time to which it is known to be fresh. A write passes
//! only if it is dated after every read and write of its key that has passed. So nothing can ever
//! come between the version that a transaction read and its own timestamp.
//!
//! A validator knows keys only by their hashes and remembers them in a fixed table. Whatever it
//! confuses or forgets makes `last_write` and `last_read` look later than they are, which can
//! refuse a sound transaction but never pass an unsound one.

mod recent;
mod reservations;
mod table;

use recent::RecentWrites;
use reservations::{Prepared, Reservations};
pub(crate) use table::KeyTable;

use crate::limits::PATIENCE_NS;
use crate::rules::{Rule, enforced};
use crate::types::{ClientId, KeyHash, Timestamp, TxnId};
use crate::wire::{
    EarlyValidate, List, ListBuffer, ListWrites, Listing, Read, ReadConflict, Reserve, Validate,
    Verdict,
};

const PREPARED_MAX: usize = 1 << 20;
/// How many keys of a long request are loaded ahead of the one being judged.
const KEYS_AHEAD: usize = 8;

#[derive(Debug)]
pub(crate) struct Validator {
    table: KeyTable,
    prepared: Prepared,
    reservations: Reservations,
    recent: RecentWrites,
}

impl Validator {
    /// A validator that remembers about `keys` written keys. A predecessor may have passed
    /// anything up to `floor`.
    pub fn new(keys: usize, term: u64, floor: Timestamp) -> Self {
        let floor = if enforced(Rule::CeilingAndFloor) {
            floor
        } else {
            Timestamp(0)
        };
        Self {
            table: KeyTable::new(keys, floor),
            prepared: Prepared::default(),
            reservations: Reservations::default(),
            recent: RecentWrites::new(keys, term, floor),
        }
    }

    #[inline]
    fn last_prepared(&self, hash: KeyHash) -> Timestamp {
        self.prepared.get(&hash).map_or(Timestamp(0), |txn| txn.ts)
    }

    fn read_conflict(&self, Read { hash, fresh }: Read) -> Option<ReadConflict> {
        let last = self.table.last_write(hash);
        if last.ts > fresh && last.is_certain() {
            Some(ReadConflict::Stale(hash))
        } else if self.last_prepared(hash) > fresh {
            Some(ReadConflict::Contended(hash))
        } else if last.ts > fresh {
            self.unproven(hash, last.ts, fresh)
        } else {
            None
        }
    }

    /// The table can bound a key's writes only by `bound`. A reservation may know better.
    #[cold]
    fn unproven(&self, hash: KeyHash, bound: Timestamp, fresh: Timestamp) -> Option<ReadConflict> {
        let bound = (self.reservations.last_write(hash)).map_or(bound, |exact| exact.min(bound));
        (bound > fresh).then_some(ReadConflict::Unproven(hash, bound))
    }

    /// The timestamp that a write to this key must exceed.
    fn write_bound(&self, hash: KeyHash) -> Timestamp {
        (self.table.last_write(hash).ts)
            .max(self.last_prepared(hash))
            .max(self.table.last_read(hash))
            .max(self.recent.closed())
    }

    /// Judges an attempt whose timestamp is under the ceiling, at the cluster's `time`.
    pub fn validate<'a>(
        &mut self,
        request: &Validate<'_>,
        time: Timestamp,
        out: &'a mut ListBuffer,
    ) -> Verdict<'a> {
        let Validate {
            txn, reads, writes, ..
        } = *request;
        reads.iter().for_each(|read| self.table.prefetch(read.hash));
        let conflicts = out.fill(reads.iter().filter_map(|read| self.read_conflict(read)));
        let above = writes.iter().map(|hash| self.write_bound(hash)).max();
        if above.is_some() {
            self.recent.note_arrival(txn.ts, time);
        }
        let is_reserving = above.is_some() && self.reservations.has_keys();
        if is_reserving && conflicts.is_empty() && self.must_give_way(request) {
            return Verdict::Reserved;
        }
        if !conflicts.is_empty() || above.is_some_and(|above| above >= txn.ts) {
            let is_late = above.is_some() && txn.ts <= self.recent.closed();
            return Verdict::Refused {
                conflicts,
                above: above.unwrap_or_default(),
                late_ns: if is_late { time.since(txn.ts) } else { 0 },
            };
        }
        if above.is_some() && self.prepared.len() >= PREPARED_MAX {
            return Verdict::Unavailable;
        }
        assert!(
            above.is_none() || txn.ts > self.table.floor(),
            "a write passed under the floor"
        );
        for read in reads.iter() {
            self.table.note_read(read.hash, txn.ts);
        }
        for hash in writes.iter() {
            self.recent.note_write(hash, txn.ts);
            if let Some(earlier) = self.prepared.insert(hash, txn) {
                // Equal only if two keys of this attempt share a hash.
                assert!(earlier.ts <= txn.ts, "a key's writes passed out of order");
                self.give_up_on(hash, earlier);
            }
        }
        if is_reserving {
            (writes.words()).for_each(|hash| self.reservations.note_write(hash, txn.ts));
        }
        Verdict::Valid
    }

    #[cold]
    fn must_give_way(&self, request: &Validate<'_>) -> bool {
        (request.writes.words()).any(|hash| self.reservations.turns_away(hash, request.priority))
    }

    /// Notes reads at a timestamp under the ceiling before anyone knows what they will find, and
    /// bounds the writes that each key has had. The client then judges the reads by those bounds.
    pub fn validate_early<'a>(
        &mut self,
        request: &EarlyValidate<'_>,
        out: &'a mut ListBuffer,
    ) -> List<'a, Timestamp> {
        let mut ahead = request.keys.words();
        (ahead.by_ref().take(KEYS_AHEAD)).for_each(|hash| self.table.prefetch(hash));
        out.clear();
        for hash in request.keys.words() {
            if let Some(next) = ahead.next() {
                self.table.prefetch(next);
            }
            self.table.note_read(hash, request.ts);
            let mut bound = self.table.last_write(hash).ts;
            if enforced(Rule::BoundCoversPrepared) {
                bound = bound.max(self.last_prepared(hash));
            }
            out.push_word(bound.0);
        }
        out.list()
    }

    /// Lists the writes that have passed lately, and closes the timestamps that it can.
    pub fn list_writes<'a>(
        &mut self,
        request: ListWrites,
        time: Timestamp,
        ceiling: Timestamp,
        out: &'a mut ListBuffer,
    ) -> Listing<'a> {
        self.recent.list(request, time, ceiling, out)
    }

    /// Takes the outcome of an attempt that may have prepared `writes`.
    pub fn release(&mut self, txn: TxnId, committed: bool, writes: List<'_, KeyHash>, now_ns: u64) {
        for hash in writes.iter() {
            if self.prepared.get(&hash) == Some(&txn) {
                self.prepared.remove(&hash);
                if committed {
                    self.table.note_write(hash, txn.ts, true);
                }
            }
        }
        if self.reservations.has_keys() {
            (self.reservations).review(writes.words(), &self.prepared, now_ns);
        }
    }

    /// Makes, replaces or renews a reservation.
    pub fn reserve(&mut self, client: ClientId, request: &Reserve<'_>, now_ns: u64) {
        let (table, prepared) = (&self.table, &self.prepared);
        let last_write = |hash| {
            let last_prepared = prepared.get(&hash).map_or(Timestamp(0), |txn| txn.ts);
            table.last_write(hash).ts.max(last_prepared)
        };
        (self.reservations).reserve(client, request, last_write, prepared, now_ns);
    }

    pub fn unreserve(&mut self, priority: TxnId, now_ns: u64) {
        (self.reservations).unreserve(priority, &self.prepared, now_ns);
    }

    /// A client whose reservation's turn has come, and its token.
    #[inline]
    pub fn next_turn(&mut self) -> Option<(ClientId, u64)> {
        self.reservations.turns.pop()
    }

    pub fn reservations(&self) -> usize {
        self.reservations.len()
    }

    /// Stops waiting for the outcomes that are overdue at `time`, and for silent reservations.
    /// Returns whether it has ended any of the latter.
    pub fn expire(&mut self, time: Timestamp, now_ns: u64) -> bool {
        let mut prepared = std::mem::take(&mut self.prepared);
        prepared.retain(|&hash, txn| {
            let overdue = txn.ts + PATIENCE_NS <= time;
            if overdue {
                self.give_up_on(hash, *txn);
            }
            !overdue
        });
        self.prepared = prepared;
        self.reservations.expire(&self.prepared, now_ns)
    }

    /// Counting an undecided write as written is safe whether or not it committed.
    fn give_up_on(&mut self, hash: KeyHash, txn: TxnId) {
        if enforced(Rule::UndecidedCountsAsWritten) {
            self.table.note_write(hash, txn.ts, false);
        }
    }

    /// Takes a key as written at `ts`, for a simulation that starts in its steady state.
    pub fn preload(&mut self, hash: KeyHash, ts: Timestamp) {
        self.table.note_write(hash, ts, true);
    }
}

#[cfg(test)]
mod tests;
