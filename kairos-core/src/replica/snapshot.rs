//! A shard's state as a stream of parts, taken while the shard goes on changing.
//!
//! The transaction table is exact at the base. Records are read later and may be newer, which does
//! no harm: the log is replayed from the base, and a write never replaces a newer one. That
//! argument needs every tombstone above the base's watermark, so none is purged while a snapshot is
//! under way.

use super::log::Log;
use crate::env::Config;
use crate::shard::Shard;
use crate::types::{Position, Timestamp};
use crate::wire::{Bytes, Cursor, ListBuffer, Malformed, Part};

/// It bounds what a peer can make this replica buffer. Primaries admit less than half of this.
const TXN_TABLE_MAX_BYTES: usize = 1 << 30;

#[derive(Clone, Copy)]
enum Stage {
    TxnTable(usize),
    Base,
    /// The records in the buffer, and the cursor after them.
    Records(Option<Cursor>),
    End(u64),
}

pub(super) struct Snapshot {
    pub base: Position,
    /// Tombstones above this must stay until the scan has ended.
    purge_limit: Timestamp,
    txn_table: Vec<u8>,
    records: ListBuffer,
    part_bytes: usize,
    stage: Stage,
}

impl Snapshot {
    pub fn new(shard: &Shard, log: &Log, applied: u64, config: &Config) -> Self {
        let base = log.position(applied);
        Self {
            base: base.expect("only applied entries are dropped"),
            purge_limit: shard.txn_table.watermark(),
            txn_table: shard.encode_txn_table(),
            records: ListBuffer::default(),
            part_bytes: config.chunk_bytes,
            stage: Stage::TxnTable(0),
        }
    }

    /// The current part.
    pub fn part(&self) -> Part<'_> {
        match self.stage {
            Stage::TxnTable(at) => {
                let end = self.txn_table.len().min(at + self.part_bytes);
                Part::TxnTable(Bytes(&self.txn_table[at..end]))
            }
            Stage::Base => Part::Base(self.base),
            Stage::Records(_) => Part::Records(self.records.list()),
            Stage::End(until) => Part::End(until),
        }
    }

    /// Moves to the next part, and returns whether there is one.
    pub fn advance(&mut self, shard: &Shard, log: &Log) -> bool {
        let mut scan = |cursor| shard.store.scan(cursor, self.part_bytes, &mut self.records);
        self.stage = match self.stage {
            Stage::TxnTable(at) if at + self.part_bytes < self.txn_table.len() => {
                Stage::TxnTable(at + self.part_bytes)
            }
            Stage::TxnTable(_) => {
                self.txn_table = Vec::new();
                Stage::Base
            }
            Stage::Base => Stage::Records(scan(shard.store.first_cursor())),
            Stage::Records(Some(cursor)) => Stage::Records(scan(cursor)),
            Stage::Records(None) => Stage::End(log.last().index),
            Stage::End(_) => return false,
        };
        true
    }

    /// Whether the parts before the current one include the base.
    pub fn is_past_base(&self) -> bool {
        matches!(self.stage, Stage::Records(_) | Stage::End(_))
    }

    pub fn purge_limit(&self) -> Option<Timestamp> {
        (!matches!(self.stage, Stage::End(_))).then_some(self.purge_limit)
    }
}

pub(super) enum Loaded {
    More,
    Base(Position),
    End(u64),
    OverCapacity,
}

/// Rebuilds a shard from the parts of a snapshot.
pub(super) struct Loader {
    txn_table_max_bytes: usize,
    txn_table: Vec<u8>,
    has_base: bool,
}

/// For a snapshot that a peer sends.
impl Default for Loader {
    fn default() -> Self {
        Self {
            txn_table_max_bytes: TXN_TABLE_MAX_BYTES,
            ..Self::unlimited()
        }
    }
}

impl Loader {
    /// For the replica's own checkpoint, which must open whatever its size.
    pub fn unlimited() -> Self {
        Self {
            txn_table_max_bytes: usize::MAX,
            txn_table: Vec::new(),
            has_base: false,
        }
    }

    pub fn has_base(&self) -> bool {
        self.has_base
    }

    pub fn load(&mut self, shard: &mut Shard, part: Part<'_>) -> Result<Loaded, Malformed> {
        match (part, self.has_base) {
            (Part::TxnTable(bytes), false) if self.txn_table.len() < self.txn_table_max_bytes => {
                self.txn_table.extend_from_slice(bytes.0);
                Ok(Loaded::More)
            }
            (Part::Base(base), false) if base.index < u64::MAX / 2 => {
                shard.restore_txn_table(&std::mem::take(&mut self.txn_table))?;
                self.has_base = true;
                Ok(Loaded::Base(base))
            }
            (Part::Records(records), true) => {
                let written = shard.restore_records(records);
                Ok(written.map_or(Loaded::OverCapacity, |()| Loaded::More))
            }
            (Part::End(until), true) => Ok(Loaded::End(until)),
            _ => Err(Malformed("a snapshot's parts are out of order")),
        }
    }
}

/// A snapshot on its way in. Once it has its base, the log follows alongside the records.
#[derive(Default)]
pub(super) struct Inbound {
    pub loader: Loader,
    pub next_sequence: u64,
    /// Once all the records have come, the index that the log must reach.
    pub caught_up_at: Option<u64>,
}

impl Inbound {
    pub fn has_all_records(&self) -> bool {
        self.caught_up_at.is_some()
    }
}
