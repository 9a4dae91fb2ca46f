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

use nohash_hasher::IntMap;

use crate::limits::PATIENCE_NS;
use crate::rules::{Rule, enforced};
use crate::types::{KeyHash, Timestamp, TxnId, prefetch};
use crate::wire::{List, ListBuffer, Read, ReadConflict, Validate, Verdict};

const WAYS: usize = 7;
const PREPARED_MAX: usize = 1 << 20;

/// The keys whose hashes end alike, in two cache lines.
#[derive(Clone, Copy, Debug, Default)]
#[repr(align(128))]
struct Set {
    /// Stands in for the last write of every key that the set has forgotten.
    last_evicted: Timestamp,
    /// Shared by all the set's keys.
    last_read: Timestamp,
    writes: [LastWrite; WAYS],
}

#[derive(Clone, Copy, Debug, Default)]
struct LastWrite {
    /// The key's hash, with its lowest bit set if the write is known to have committed.
    key: u64,
    ts: Timestamp,
}

impl LastWrite {
    fn is_of(self, hash: KeyHash) -> bool {
        self.key | 1 == hash.0 | 1 && self.ts > Timestamp(0)
    }

    fn is_certain(self) -> bool {
        self.key & 1 == 1
    }
}

#[derive(Debug)]
pub(crate) struct Validator {
    sets: Vec<Set>,
    prepared: IntMap<KeyHash, TxnId>,
    /// A predecessor may have passed anything up to here.
    floor: Timestamp,
}

impl Validator {
    /// A validator that remembers about `keys` written keys.
    pub fn new(keys: usize, floor: Timestamp) -> Self {
        let floor = if enforced(Rule::CeilingAndFloor) {
            floor
        } else {
            Timestamp(0)
        };
        Self {
            sets: vec![Set::default(); keys.div_ceil(WAYS).next_power_of_two()],
            prepared: IntMap::default(),
            floor,
        }
    }

    fn set_of(&self, hash: KeyHash) -> usize {
        (hash.0 >> 1) as usize & (self.sets.len() - 1)
    }

    /// The last write to a key, or an upper bound on it, leaving aside a prepared one.
    fn last_write(&self, hash: KeyHash) -> LastWrite {
        let set = &self.sets[self.set_of(hash)];
        let forgotten = LastWrite {
            key: 0,
            ts: set.last_evicted.max(self.floor),
        };
        *set.writes
            .iter()
            .find(|w| w.is_of(hash))
            .unwrap_or(&forgotten)
    }

    fn read_conflict(&self, Read { hash, fresh }: Read) -> Option<ReadConflict> {
        let last = self.last_write(hash);
        if last.ts > fresh && last.is_certain() {
            Some(ReadConflict::Stale(hash))
        } else if self.prepared.get(&hash).is_some_and(|txn| txn.ts > fresh) {
            Some(ReadConflict::Contended(hash))
        } else {
            (last.ts > fresh).then_some(ReadConflict::Unproven(hash, last.ts))
        }
    }

    /// The timestamp that a write to this key must exceed.
    fn write_bound(&self, hash: KeyHash) -> Timestamp {
        let prepared = self.prepared.get(&hash).map_or(Timestamp(0), |txn| txn.ts);
        let last_read = self.sets[self.set_of(hash)].last_read;
        self.last_write(hash).ts.max(prepared).max(last_read)
    }

    /// Judges an attempt whose timestamp is under the ceiling.
    pub fn validate<'a>(&mut self, request: &Validate<'_>, out: &'a mut ListBuffer) -> Verdict<'a> {
        let ts = request.txn.ts;
        for read in request.reads.iter() {
            let set = &self.sets[self.set_of(read.hash)];
            prefetch(set);
            prefetch(&set.writes[WAYS - 1]);
        }
        let conflicts = out.fill(
            request
                .reads
                .iter()
                .filter_map(|read| self.read_conflict(read)),
        );
        let above = request
            .writes
            .iter()
            .map(|hash| self.write_bound(hash))
            .max();
        if !conflicts.is_empty() || above.is_some_and(|above| above >= ts) {
            let above = above.unwrap_or_default();
            return Verdict::Refused { conflicts, above };
        }
        if above.is_some() && self.prepared.len() >= PREPARED_MAX {
            return Verdict::Unavailable;
        }
        assert!(
            above.is_none() || ts > self.floor,
            "a write passed under the floor"
        );
        for read in request.reads.iter() {
            let set = self.set_of(read.hash);
            let last_read = &mut self.sets[set].last_read;
            if ts > *last_read || !enforced(Rule::LastReadOnlyRises) {
                *last_read = ts;
            }
        }
        for hash in request.writes.iter() {
            if let Some(earlier) = self.prepared.insert(hash, request.txn) {
                // Equal only if two keys of this attempt share a hash.
                assert!(earlier.ts <= ts, "a key's writes passed out of order");
                self.give_up_on(hash, earlier);
            }
        }
        Verdict::Valid
    }

    /// Takes the outcome of an attempt that may have prepared `writes`.
    pub fn release(&mut self, txn: TxnId, committed: bool, writes: List<'_, KeyHash>) {
        for hash in writes.iter() {
            if self.prepared.get(&hash) == Some(&txn) {
                self.prepared.remove(&hash);
                if committed {
                    self.remember(hash, txn.ts, true);
                }
            }
        }
    }

    /// Stops waiting for the outcomes that are overdue at `time`.
    pub fn expire(&mut self, time: Timestamp) {
        let mut prepared = std::mem::take(&mut self.prepared);
        prepared.retain(|&hash, txn| {
            let overdue = txn.ts + PATIENCE_NS <= time;
            if overdue {
                self.give_up_on(hash, *txn);
            }
            !overdue
        });
        self.prepared = prepared;
    }

    /// Counting an undecided write as written is safe whether or not it committed.
    fn give_up_on(&mut self, hash: KeyHash, txn: TxnId) {
        if enforced(Rule::UndecidedCountsAsWritten) {
            self.remember(hash, txn.ts, false);
        }
    }

    /// Records a write. A full set forgets its oldest, which is all the garbage collection needed.
    pub fn remember(&mut self, hash: KeyHash, ts: Timestamp, certain: bool) {
        let set = self.set_of(hash);
        let set = &mut self.sets[set];
        let way = (set.writes.iter_mut())
            .min_by_key(|write| (!write.is_of(hash), write.ts))
            .expect("a set has ways");
        if !way.is_of(hash) {
            set.last_evicted = set.last_evicted.max(way.ts);
        } else if way.ts > ts {
            return;
        }
        let key = hash.0 & !1 | u64::from(certain);
        *way = LastWrite { key, ts };
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::ValidatorId;

    fn txn(ts: u64) -> TxnId {
        TxnId {
            ts: Timestamp(ts),
            client: 1,
            attempt: ts,
        }
    }

    /// `Err` holds the read conflicts, which are none when only a write was refused.
    fn judge(
        validator: &mut Validator,
        ts: u64,
        reads: &[(u64, u64)],
        writes: &[u64],
    ) -> Result<(), Vec<ReadConflict>> {
        let [mut a, mut b, mut out] = [(); 3].map(|()| ListBuffer::default());
        let request = Validate {
            validator: ValidatorId(0),
            txn: txn(ts),
            clock: Timestamp(ts),
            reads: a.fill(reads.iter().map(|&(key, fresh)| Read {
                hash: KeyHash(key),
                fresh: Timestamp(fresh),
            })),
            writes: b.fill(writes.iter().map(|&key| KeyHash(key))),
        };
        match validator.validate(&request, &mut out) {
            Verdict::Valid => Ok(()),
            Verdict::Refused { conflicts, .. } => Err(conflicts.iter().collect()),
            other => panic!("{other:?}"),
        }
    }

    fn release(validator: &mut Validator, ts: u64, key: u64, committed: bool) {
        validator.release(
            txn(ts),
            committed,
            ListBuffer::default().fill([KeyHash(key)]),
        );
    }

    #[test]
    fn a_prepared_write_blocks_older_reads_until_it_aborts() {
        let validator = &mut Validator::new(64, Timestamp(0));
        judge(validator, 10, &[], &[2]).unwrap();
        let conflicts = judge(validator, 11, &[(2, 5)], &[]);
        assert_eq!(conflicts, Err(vec![ReadConflict::Contended(KeyHash(2))]));
        release(validator, 10, 2, false);
        assert_eq!(judge(validator, 12, &[(2, 5)], &[]), Ok(()));
    }

    #[test]
    fn a_forgotten_write_still_stops_older_reads_and_writes() {
        let validator = &mut Validator::new(1, Timestamp(0));
        for key in 1..=8 {
            judge(validator, key * 10, &[], &[key * 2]).unwrap();
            release(validator, key * 10, key * 2, true);
        }
        assert_eq!(judge(validator, 9, &[], &[2]), Err(vec![]));
        let conflicts = judge(validator, 100, &[(2, 9), (4, 19)], &[]).unwrap_err();
        let forgotten = ReadConflict::Unproven(KeyHash(2), Timestamp(10));
        assert_eq!(conflicts, [forgotten, ReadConflict::Stale(KeyHash(4))]);
        assert_eq!(judge(validator, 100, &[(2, 10), (4, 20)], &[]), Ok(()));
    }

    #[test]
    fn a_write_overtaken_while_undecided_outlives_its_successors_abort() {
        let validator = &mut Validator::new(64, Timestamp(0));
        judge(validator, 10, &[], &[2]).unwrap();
        judge(validator, 20, &[], &[2]).unwrap();
        release(validator, 20, 2, false);
        let conflicts = judge(validator, 30, &[(2, 5)], &[]);
        assert_eq!(
            conflicts,
            Err(vec![ReadConflict::Unproven(KeyHash(2), Timestamp(10))])
        );
    }
}
