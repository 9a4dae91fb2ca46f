//! A shard as a deterministic state machine, fed by committed log entries.
//!
//! Every entry is judged as it is applied, so a decide can never slip in behind a `closed` that
//! was still in flight, and all that leaves here comes from committed state.

mod decisions;
mod history;
mod past;
#[cfg(test)]
mod past_tests;
mod staging;
#[cfg(test)]
mod tests;
mod txn_table;
mod versions;

use nohash_hasher::IntMap;

use history::History;
pub(crate) use staging::INTENT_KEY_BYTES;
pub(crate) use txn_table::{Outcome, TxnTable};

use crate::hash::{checksum, hash_with_seed};
use crate::store::{Exhausted, Store};
use crate::types::{IdSet, KeyHash, Timestamp, TxnId, ValidatorId};
use crate::wire::{
    Bytes, Entry, Found, Grant, List, ListBuffer, Malformed, Pinned, Stored, Write, encode,
};

/// What an entry's author is waiting to hear.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Applied {
    Nothing,
    Staged(TxnId, bool),
    /// This very entry is the attempt's commit point.
    Committed(TxnId),
    Decided(TxnId, Outcome),
    Granted(ValidatorId, Grant),
    /// Whether the piece with this number is staged.
    Piece(TxnId, u8, bool),
    Pinned(TxnId, Pinned),
}

pub(crate) struct Shard {
    pub store: Store,
    pub txn_table: TxnTable,
    pub history: History,
    /// How many staged attempts write each key.
    staged_keys: IntMap<KeyHash, u32>,
    /// The space that staged writes will need.
    reserved_bytes: usize,
    /// The size of the intents.
    intent_bytes: usize,
    spares: Vec<Vec<u8>>,
}

/// The most space that `writes` can take.
pub(crate) fn cost_bytes<'a>(writes: List<'a, Write<'a>>) -> usize {
    writes.iter().map(Store::cost_bytes).sum()
}

impl Shard {
    pub fn new(store: Store, history_bytes: usize) -> Self {
        Self {
            store,
            txn_table: TxnTable::default(),
            staged_keys: IntMap::default(),
            history: History::new(history_bytes),
            reserved_bytes: 0,
            intent_bytes: 0,
            spares: Vec::new(),
        }
    }

    /// The space taken or promised.
    pub fn claimed_bytes(&self) -> usize {
        self.store.used_bytes() + self.reserved_bytes
    }

    /// The most that `writes` would add to the store now. Deleting a record adds nothing.
    pub fn growth_bytes<'a>(&self, writes: List<'a, Write<'a>>) -> usize {
        let grows = |write: &Write| write.value().is_some() || !self.store.has_record(write.key());
        writes.iter().filter(grows).map(Store::cost_bytes).sum()
    }

    pub fn is_staged(&self, hash: KeyHash) -> bool {
        self.staged_keys.contains_key(&hash)
    }

    /// How fresh `version` of a key is. Only a staged write to this very key holds that back.
    pub fn fresh(&self, hash: KeyHash, version: Timestamp) -> Timestamp {
        version.max(match self.is_staged(hash) {
            true => self.txn_table.watermark(),
            false => self.txn_table.closed,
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
            Entry::Close(ts) => {
                self.txn_table.close(ts);
                self.history.expire(self.txn_table.closed);
            }
            Entry::Stage { txn, home, writes } => {
                return Ok(Applied::Staged(txn, self.stage(txn, home, writes)));
            }
            Entry::Decide {
                txn,
                participants,
                writes,
            } => return self.decide(txn, participants, writes),
            Entry::Abort(txn) => return self.abort(txn),
            Entry::Resolve { txn, committed } => self.resolve(txn, committed)?,
            Entry::GrantRequest(request) => {
                return Ok(Applied::Granted(
                    request.validator,
                    self.txn_table.request_grant(request),
                ));
            }
            Entry::Forget {
                horizon,
                watermarks,
            } => self.txn_table.forget(horizon, watermarks),
            Entry::Sweep(sweep) => self.txn_table.sweep(sweep),
            Entry::Intend { txn, home, keys } => {
                return Ok(Applied::Staged(txn, self.intend(txn, home, keys)));
            }
            Entry::Piece {
                txn,
                number,
                writes,
            } => {
                return Ok(Applied::Piece(
                    txn,
                    number,
                    self.add_piece(txn, number, writes),
                ));
            }
            Entry::Pin { pin, until } => return Ok(Applied::Pinned(pin, self.pin(pin, until))),
            Entry::Unpin(pin) => self.history.unpin(pin),
        }
        Ok(Applied::Nothing)
    }

    /// Applies the writes of an attempt that has committed.
    #[inline]
    fn write<'a>(&mut self, writes: List<'a, Write<'a>>, ts: Timestamp) -> Result<(), Exhausted> {
        writes.iter().try_for_each(|write| {
            if self.history.pins() > 0 {
                self.keep_replaced(write, ts);
            }
            self.store.write(write, ts, None)
        })
    }

    fn decide<'a>(
        &mut self,
        txn: TxnId,
        participants: IdSet,
        writes: List<'a, Write<'a>>,
    ) -> Result<Applied, Exhausted> {
        if let Some(known) = self.txn_table.outcome(txn) {
            return Ok(Applied::Decided(txn, known));
        }
        // A home always has writes. If they are neither here nor staged, nothing can commit.
        if writes.is_empty() && self.txn_table.find_staged(txn).is_err() {
            return self.abort(txn);
        }
        self.store.prefetch(writes);
        self.txn_table.decide(txn, true, participants);
        match writes.is_empty() {
            true => self.resolve(txn, true)?,
            false => self.write(writes, txn.ts)?,
        }
        Ok(Applied::Committed(txn))
    }

    fn abort(&mut self, txn: TxnId) -> Result<Applied, Exhausted> {
        let known = self.txn_table.outcome(txn);
        if known.is_none() {
            self.txn_table.decide(txn, false, IdSet::default());
            self.resolve(txn, false)?;
        }
        Ok(Applied::Decided(txn, known.unwrap_or(Outcome::Aborted)))
    }

    /// Leaves out tombstones and write gaps, in which replicas may differ.
    pub fn digest(&self) -> u64 {
        let (mut bytes, mut records) = (Vec::new(), ListBuffer::default());
        encode(&(&self.txn_table, self.txn_table.additions()), &mut bytes);
        let (mut digest, mut cursor) = (checksum(&bytes), Some(self.store.first_cursor()));
        while let Some(from) = cursor {
            cursor = self.store.scan(from, 1 << 20, &mut records);
            for record in records.list::<Stored>().iter() {
                if let Some(value) = record.write.value() {
                    let seed = hash_with_seed(record.write.key(), record.version.0);
                    digest ^= hash_with_seed(value, seed);
                }
            }
        }
        digest
    }

    /// The first part of a snapshot: everything but the records.
    pub fn encode_txn_table(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        // Format 1 begins with a number of records that the index has room for.
        encode(&(self.store.records(), &self.txn_table), &mut bytes);
        encode(&self.txn_table.additions(), &mut bytes);
        bytes
    }

    /// Starts over from the first part of a snapshot, with no records.
    pub fn restore_txn_table(&mut self, bytes: &[u8]) -> Result<(), Malformed> {
        let malformed = |_| Malformed("a transaction table does not decode");
        let ((_, mut txn_table), additions): ((usize, TxnTable), _) =
            postcard::take_from_bytes(bytes).map_err(malformed)?;
        txn_table.complete(additions)?;
        self.store.clear(txn_table.watermark());
        self.history.clear();
        self.staged_keys.clear();
        (self.reserved_bytes, self.intent_bytes) = (0, 0);
        for staged in &txn_table.staged {
            self.reserve(staged.writes());
            self.note_intent(staged.intended_keys());
        }
        self.txn_table = txn_table;
        Ok(())
    }

    /// Takes some of a snapshot's records.
    pub fn restore_records<'a>(&mut self, records: List<'a, Stored<'a>>) -> Result<(), Exhausted> {
        // They may be later than a pin that the log has brought meanwhile.
        self.history.clear();
        (records.iter()).try_for_each(|record| {
            (self.store).write(record.write, record.version, Some(record.write_gap_ns))
        })
    }
}
