//! A shard's past against a model that keeps every version.

use std::collections::BTreeMap;

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

use super::*;
use crate::store::REGION_MIN_BYTES;
use crate::types::ShardId;
use crate::wire::{Cursor, Page, Scan};

const KEYS: u16 = 400;
const STEPS: u64 = 6_000;
/// A budget that holds a version for every step.
const AMPLE_BYTES: usize = 512 << 10;
/// How far past `closed` writes and pins are dated, and so how far out of order they come.
const SPREAD: u64 = 1_500;

type Key = [u8; 2];
type Change = (Key, Option<Vec<u8>>);

/// A pin that the shard has taken, and a listing at its timestamp.
struct Reader {
    pin: TxnId,
    until: Timestamp,
    prefix: Vec<u8>,
    cursor: Option<Cursor>,
    listed: BTreeMap<Vec<u8>, Vec<u8>>,
}

struct Model {
    rng: SmallRng,
    shard: Shard,
    budget_bytes: usize,
    versions: BTreeMap<(Key, Timestamp), Option<Vec<u8>>>,
    staged: Vec<(TxnId, Change)>,
    readers: Vec<Reader>,
    step: u64,
    /// How often each kind of case has been checked.
    seen: BTreeMap<&'static str, usize>,
}

impl Model {
    fn new(seed: u64, budget_bytes: usize) -> Self {
        let store = Store::new(Box::new(vec![0; REGION_MIN_BYTES]), seed, 2);
        Self {
            rng: SmallRng::seed_from_u64(seed),
            shard: Shard::new(store, budget_bytes),
            budget_bytes,
            versions: BTreeMap::new(),
            staged: Vec::new(),
            readers: Vec::new(),
            step: 0,
            seen: BTreeMap::new(),
        }
    }

    fn note(&mut self, case: &'static str) {
        *self.seen.entry(case).or_default() += 1;
    }

    fn value_at(&self, key: Key, at: Timestamp) -> Option<&[u8]> {
        let mut earlier = self.versions.range((key, Timestamp(0))..=(key, at));
        earlier.next_back()?.1.as_deref()
    }

    /// A few keys are far busier than the rest.
    fn key(&mut self) -> Key {
        let among = *[4, KEYS, KEYS, KEYS].choose(&mut self.rng).unwrap();
        self.rng.random_range(0..among).to_le_bytes()
    }

    /// Timestamps are coarse, so that pins often fall on writes and on each other.
    fn txn(&mut self, lead: u64) -> TxnId {
        let ts = self.shard.txn_table.closed + lead + self.rng.random_range(0..SPREAD);
        TxnId {
            ts: Timestamp(ts.0.next_multiple_of(10)),
            client: 1,
            attempt: self.step,
        }
    }

    fn write(&mut self) {
        let (txn, key) = (self.txn(1), self.key());
        let is_taken = |(other, change): &(TxnId, Change)| (other.ts, change.0) == (txn.ts, key);
        if self.versions.contains_key(&(key, txn.ts)) || self.staged.iter().any(is_taken) {
            return;
        }
        // The store fills and empties by turns, so that its index grows and shrinks.
        let is_put = (self.rng).random_bool([0.95, 0.05][(self.step / 1_500 % 2) as usize]);
        let value = is_put.then(|| vec![self.step as u8; self.rng.random_range(0..40)]);
        let mut buffer = ListBuffer::default();
        let writes = buffer.fill([Write::new(&key, value.as_deref())]);
        if self.rng.random_bool(0.05) {
            let home = ShardId(1);
            let applied = self.shard.apply(Entry::Stage { txn, home, writes });
            assert_eq!(applied.unwrap(), Applied::Staged(txn, true));
            return self.staged.push((txn, (key, value)));
        }
        let entry = Entry::Decide {
            txn,
            participants: IdSet::default(),
            writes,
        };
        assert_eq!(self.shard.apply(entry).unwrap(), Applied::Committed(txn));
        self.versions.insert((key, txn.ts), value);
    }

    fn resolve(&mut self) {
        if !self.staged.is_empty() {
            let at = self.rng.random_range(0..self.staged.len());
            let ((txn, (key, value)), committed) = (self.staged.remove(at), self.rng.random());
            self.shard.apply(Entry::Resolve { txn, committed }).unwrap();
            (self.versions).extend(committed.then_some(((key, txn.ts), value)));
        }
    }

    fn close(&mut self, step: u64) {
        let closed = self.shard.txn_table.closed + step;
        self.shard.apply(Entry::Close(closed)).unwrap();
        self.readers.retain(|reader| reader.until > closed);
        self.shard.store.purge(self.shard.txn_table.watermark());
    }

    fn pin(&mut self) {
        let pin = self.txn(SPREAD / 2);
        let until = pin.ts + self.rng.random_range(0..100 * SPREAD);
        match self.shard.pin(pin, until) {
            Pinned::Held => self.readers.push(Reader {
                pin,
                until,
                prefix: vec![1; self.rng.random_bool(0.1).into()],
                cursor: None,
                listed: BTreeMap::new(),
            }),
            refusal => {
                assert!(matches!(refusal, Pinned::Late(newest) if newest > pin.ts));
                self.note("late pin");
            }
        }
    }

    /// Only the budget may end a pin early, and the older ones go first.
    fn assert_may_be_lost(&mut self, at: Timestamp) {
        assert!(self.budget_bytes < AMPLE_BYTES, "a held pin is lost");
        let mut older = self.readers.iter().filter(|reader| reader.pin.ts <= at);
        assert!(older.all(|reader| !self.shard.history.is_pinned_at(reader.pin.ts)));
        self.note("lost");
    }

    /// Returns false if the shard no longer knows.
    fn check_get(&mut self, at: Timestamp) -> bool {
        let (key, mut buffer) = (self.key(), Vec::new());
        let hash = self.shard.store.hash(&key);
        let Some(found) = self.shard.get_past(hash, &key, at, &mut buffer) else {
            return false;
        };
        assert_eq!(found.value.map(|value| value.0), self.value_at(key, at));
        assert!(found.version <= at);
        if self.shard.has_changed_since(hash, &key, at) {
            self.note("get from history");
        }
        true
    }

    /// Returns false if the shard no longer knows.
    fn turn_page(&mut self, reader: &mut Reader) -> bool {
        let scan = Scan {
            shard: ShardId(0),
            token: 0,
            at: reader.pin.ts,
            cursor: reader.cursor,
            prefix: Bytes(&reader.prefix),
            with_values: true,
            is_short: false,
        };
        let budget_bytes = *[0, 1, 30, 300, 3_000].choose(&mut self.rng).unwrap();
        let mut buffer = ListBuffer::default();
        let Page::Keys { keys, next, .. } = self.shard.scan_past(&scan, budget_bytes, &mut buffer)
        else {
            return false;
        };
        for write in keys.iter() {
            let earlier = (reader.listed).insert(write.key().into(), write.value().unwrap().into());
            assert_eq!(earlier, None, "a key is listed twice");
        }
        assert!(
            next.is_none() || next != reader.cursor,
            "a page stood still"
        );
        reader.cursor = next;
        if next.is_none() {
            let keys = (0..KEYS).map(u16::to_le_bytes);
            let expected = (keys.filter(|key| key.starts_with(&reader.prefix)))
                .filter_map(|key| Some((key.into(), self.value_at(key, reader.pin.ts)?.into())));
            assert_eq!(std::mem::take(&mut reader.listed), expected.collect());
            self.note("whole listing");
        }
        true
    }

    fn read(&mut self) {
        let watermark = self.shard.txn_table.watermark();
        // Without a pin, the answer is right or there is none.
        let unpinned = watermark - self.rng.random_range(0..10 * SPREAD);
        self.check_get(unpinned);
        let at = self.rng.random_range(0..self.readers.len().max(1));
        if (self.readers.get(at)).is_none_or(|reader| reader.pin.ts > watermark) {
            return;
        }
        let mut reader = self.readers.swap_remove(at);
        let is_known = (0..3).all(|_| self.check_get(reader.pin.ts)) && self.turn_page(&mut reader);
        if !is_known {
            self.assert_may_be_lost(reader.pin.ts);
        }
        match is_known && self.rng.random_bool(0.98) {
            true => self.readers.push(reader),
            false => _ = self.shard.apply(Entry::Unpin(reader.pin)).unwrap(),
        }
    }

    fn run(mut self) -> BTreeMap<&'static str, usize> {
        for step in 0..STEPS {
            self.step = step;
            let buckets = self.shard.store.geometry().buckets;
            match self.rng.random_range(0..100) {
                0..55 => self.write(),
                55..60 => self.resolve(),
                60..66 => self.close(SPREAD / 3),
                66..68 => self.pin(),
                68..70 => self.shard.history.sweep(),
                _ => self.read(),
            }
            assert!(self.shard.history.used_bytes() <= self.budget_bytes);
            if self.readers.iter().any(|reader| reader.cursor.is_some()) {
                match self.shard.store.geometry().buckets.cmp(&buckets) {
                    std::cmp::Ordering::Less => self.note("shrunk in a listing"),
                    std::cmp::Ordering::Greater => self.note("grown in a listing"),
                    std::cmp::Ordering::Equal => {}
                }
            }
        }
        self.close(1_000 * SPREAD);
        let history = &mut self.shard.history;
        while history.has_orphans() {
            history.sweep();
        }
        assert_eq!((history.pins(), history.used_bytes()), (0, 0));
        self.seen
    }
}

fn check(budget_bytes: usize, cases: &[&str]) {
    let runs = Vec::from_iter((0..16).map(|seed| Model::new(seed, budget_bytes).run()));
    for case in cases {
        let count: usize = runs.iter().filter_map(|seen| seen.get(case)).sum();
        assert!(count >= 20, "only {count} of the case {case:?}");
    }
}

#[test]
fn reads_and_listings_at_a_pin_agree_with_a_model_that_keeps_everything() {
    let cases = [
        "late pin",
        "get from history",
        "whole listing",
        "grown in a listing",
        "shrunk in a listing",
    ];
    check(AMPLE_BYTES, &cases);
}

#[test]
fn within_a_small_budget_they_are_right_or_say_that_they_are_lost() {
    check(16 << 10, &["lost", "get from history", "whole listing"]);
}
