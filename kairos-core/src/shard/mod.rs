//! A shard as a deterministic state machine, fed by committed log entries.
//!
//! Every entry is judged as it is applied, so a decide can never slip in behind a `closed` that
//! was still in flight, and all that leaves here comes from committed state.

mod ledger;
#[cfg(test)]
mod tests;

use nohash_hasher::IntMap;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use ledger::Staged;
pub(crate) use ledger::{Ledger, Outcome};

use crate::store::{Exhausted, Store};
use crate::types::{IdSet, KeyHash, ShardId, Timestamp, TxnId, ValidatorId};
use crate::wire::{
    Bytes, Entry, Found, Grant, List, ListBuffer, Malformed, Stored, Write, decode, encode,
};

/// Buffers of staged writes are kept for reuse up to this size and number.
const SPARE_MAX_BYTES: usize = 16 << 10;
const SPARES_MAX: usize = 1 << 10;

/// What an entry's author is waiting to hear.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Applied {
    Nothing,
    Staged(TxnId, bool),
    /// This very entry is the attempt's commit point.
    Committed(TxnId),
    Decided(TxnId, Outcome),
    Granted(ValidatorId, Grant),
}

pub(crate) struct Shard {
    pub store: Store,
    pub ledger: Ledger,
    /// How many staged attempts write each key.
    staged_keys: IntMap<KeyHash, u32>,
    /// The room that staged writes will need.
    reserved_bytes: usize,
    spares: Vec<Vec<u8>>,
}

/// The most room that `writes` can take.
pub(crate) fn cost_bytes<'a>(writes: List<'a, Write<'a>>) -> usize {
    writes.iter().map(Store::cost_bytes).sum()
}

impl Shard {
    pub fn new(store: Store) -> Self {
        Self {
            store,
            ledger: Ledger::default(),
            staged_keys: IntMap::default(),
            reserved_bytes: 0,
            spares: Vec::new(),
        }
    }

    /// The room taken or promised.
    pub fn committed_bytes(&self) -> usize {
        self.store.used_bytes() + self.reserved_bytes
    }

    pub fn is_staged(&self, hash: KeyHash) -> bool {
        self.staged_keys.contains_key(&hash)
    }

    /// How fresh `version` of a key is. Only a staged write to this very key holds that back.
    pub fn fresh(&self, hash: KeyHash, version: Timestamp) -> Timestamp {
        version.max(match self.is_staged(hash) {
            true => self.ledger.watermark(),
            false => self.ledger.closed,
        })
    }

    /// A two-sided read.
    pub fn get<'a>(&'a self, hash: KeyHash, key: &[u8], buffer: &'a mut Vec<u8>) -> Found<'a> {
        let held = self.store.get(hash, key, buffer);
        Found {
            value: held.value.map(Bytes),
            version: held.version,
            fresh: self.fresh(hash, held.version),
            write_gap_ns: held.write_gap_ns,
        }
    }

    /// After an error, the shard must be restored from a snapshot.
    pub fn apply(&mut self, entry: Entry<'_>) -> Result<Applied, Exhausted> {
        match entry {
            Entry::Begin => {}
            Entry::Close(ts) => self.ledger.closed = self.ledger.closed.max(ts),
            Entry::Stage { txn, home, writes } => {
                return Ok(Applied::Staged(txn, self.stage(txn, home, writes)));
            }
            Entry::Decide {
                txn,
                participants,
                writes,
            } => {
                if let Some(known) = self.ledger.outcome(txn) {
                    return Ok(Applied::Decided(txn, known));
                }
                self.store.prefetch(writes);
                self.ledger.decide(txn, true, participants);
                (writes.iter()).try_for_each(|write| self.store.write(write, txn.ts, None))?;
                return Ok(Applied::Committed(txn));
            }
            Entry::Abort(txn) => {
                let known = self.ledger.outcome(txn);
                if known.is_none() {
                    self.ledger.decide(txn, false, IdSet::default());
                }
                return Ok(Applied::Decided(txn, known.unwrap_or(Outcome::Aborted)));
            }
            Entry::Resolve { txn, committed } => self.resolve(txn, committed)?,
            Entry::Petition(petition) => {
                return Ok(Applied::Granted(
                    petition.validator,
                    self.ledger.petition(petition),
                ));
            }
            Entry::Forget {
                horizon,
                watermarks,
            } => self.ledger.forget(horizon, watermarks),
        }
        Ok(Applied::Nothing)
    }

    fn stage<'a>(&mut self, txn: TxnId, home: ShardId, writes: List<'a, Write<'a>>) -> bool {
        let Err(at) = self.ledger.find_staged(txn) else {
            return true;
        };
        if txn.ts <= self.ledger.closed {
            return false;
        }
        self.store.prefetch(writes);
        self.reserve(writes);
        let mut buffer = self.spares.pop().unwrap_or_default();
        buffer.extend_from_slice(writes.as_bytes());
        let writes = buffer;
        self.ledger.staged.insert(at, Staged { txn, home, writes });
        true
    }

    fn reserve<'a>(&mut self, writes: List<'a, Write<'a>>) {
        for write in writes.iter() {
            let hash = self.store.hash(write.key());
            *self.staged_keys.entry(hash).or_default() += 1;
            self.reserved_bytes += Store::cost_bytes(write);
            self.store.hint_staged(hash, write.key(), true);
        }
    }

    fn resolve(&mut self, txn: TxnId, committed: bool) -> Result<(), Exhausted> {
        let at = self.ledger.find_staged(txn).ok();
        let Some(mut staged) = at.and_then(|at| self.ledger.staged.remove(at)) else {
            return Ok(());
        };
        for write in staged.writes().iter() {
            if committed {
                self.store.write(write, txn.ts, None)?;
            }
            let hash = self.store.hash(write.key());
            let others = self.staged_keys.remove(&hash).unwrap_or(1) - 1;
            if others > 0 {
                self.staged_keys.insert(hash, others);
            }
            self.reserved_bytes -= Store::cost_bytes(write);
            self.store.hint_staged(hash, write.key(), others > 0);
        }
        if staged.writes.capacity() <= SPARE_MAX_BYTES && self.spares.len() < SPARES_MAX {
            staged.writes.clear();
            self.spares.push(staged.writes);
        }
        Ok(())
    }

    /// Leaves out tombstones and write gaps, in which replicas may differ.
    pub fn digest(&self) -> u64 {
        let (mut bytes, mut records) = (Vec::new(), ListBuffer::default());
        encode(&self.ledger, &mut bytes);
        let (mut digest, mut cursor) = (xxh3_64(&bytes), Some(0));
        while let Some(from) = cursor {
            cursor = self.store.scan(from, 1 << 20, &mut records);
            for record in records.list::<Stored>().iter() {
                if let Some(value) = record.write.value() {
                    let seed = xxh3_64_with_seed(record.write.key(), record.version.0);
                    digest ^= xxh3_64_with_seed(value, seed);
                }
            }
        }
        digest
    }

    /// The first part of a snapshot: everything but the records.
    pub fn encode_ledger(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        encode(&(self.store.peak_records(), &self.ledger), &mut bytes);
        bytes
    }

    /// Starts over from the first part of a snapshot, with no records.
    pub fn restore_ledger(&mut self, bytes: &[u8]) -> Result<(), Malformed> {
        let (peak_records, ledger): (usize, Ledger) = decode(bytes)?;
        for staged in &ledger.staged {
            List::<Write>::check(&staged.writes)?;
        }
        self.store.clear(ledger.watermark(), peak_records);
        self.staged_keys.clear();
        self.reserved_bytes = 0;
        ledger
            .staged
            .iter()
            .for_each(|staged| self.reserve(staged.writes()));
        self.ledger = ledger;
        Ok(())
    }
}
