//! A shard's state as a stream of parts, taken while the shard goes on changing.
//!
//! The ledger is exact at the base. Records are read later and may be newer, which does no harm:
//! the log is replayed from the base, and a write never replaces a newer one. That argument needs
//! every tombstone above the base's watermark, so none is purged while a snapshot is under way.

use super::State;
use crate::shard::Shard;
use crate::types::{Position, Timestamp};
use crate::wire::{Bytes, ListBuffer, Malformed, Part};

/// Far above any real ledger. It bounds what a peer can make this replica buffer.
const LEDGER_MAX_BYTES: usize = 1 << 30;

#[derive(Clone, Copy)]
enum Stage {
    Ledger(usize),
    Base,
    /// The records in the buffer, and the cursor after them.
    Records(Option<u32>),
    End(u64),
}

pub(super) struct Snapshot {
    pub base: Position,
    /// Tombstones above this must stay until the scan has ended.
    purge_limit: Timestamp,
    ledger: Vec<u8>,
    records: ListBuffer,
    part_bytes: usize,
    stage: Stage,
}

impl Snapshot {
    pub fn new(state: &State, part_bytes: usize) -> Self {
        let base = state.log.position(state.applied);
        Self {
            base: base.expect("only applied entries are dropped"),
            purge_limit: state.shard.ledger.watermark(),
            ledger: state.shard.encode_ledger(),
            records: ListBuffer::default(),
            part_bytes,
            stage: Stage::Ledger(0),
        }
    }

    /// The current part.
    pub fn part(&self) -> Part<'_> {
        match self.stage {
            Stage::Ledger(at) => {
                let end = self.ledger.len().min(at + self.part_bytes);
                Part::Ledger(Bytes(&self.ledger[at..end]))
            }
            Stage::Base => Part::Base(self.base),
            Stage::Records(_) => Part::Records(self.records.list()),
            Stage::End(until) => Part::End(until),
        }
    }

    /// Moves to the next part, and returns whether there is one.
    pub fn advance(&mut self, state: &State) -> bool {
        let mut scan = |cursor| {
            state
                .shard
                .store
                .scan(cursor, self.part_bytes, &mut self.records)
        };
        self.stage = match self.stage {
            Stage::Ledger(at) if at + self.part_bytes < self.ledger.len() => {
                Stage::Ledger(at + self.part_bytes)
            }
            Stage::Ledger(_) => {
                self.ledger = Vec::new();
                Stage::Base
            }
            Stage::Base => Stage::Records(scan(0)),
            Stage::Records(Some(cursor)) => Stage::Records(scan(cursor)),
            Stage::Records(None) => Stage::End(state.log.last().index),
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
    NoRoom,
}

/// Rebuilds a shard from the parts of a snapshot.
#[derive(Default)]
pub(super) struct Loader {
    ledger: Vec<u8>,
    has_base: bool,
}

impl Loader {
    pub fn has_base(&self) -> bool {
        self.has_base
    }

    pub fn load(&mut self, shard: &mut Shard, part: Part<'_>) -> Result<Loaded, Malformed> {
        match (part, self.has_base) {
            (Part::Ledger(bytes), false) if self.ledger.len() < LEDGER_MAX_BYTES => {
                self.ledger.extend_from_slice(bytes.0);
                Ok(Loaded::More)
            }
            (Part::Base(base), false) if base.index < u64::MAX / 2 => {
                shard.restore_ledger(&std::mem::take(&mut self.ledger))?;
                self.has_base = true;
                Ok(Loaded::Base(base))
            }
            (Part::Records(records), true) => {
                let written = records.iter().try_for_each(|record| {
                    (shard.store).write(record.write, record.version, Some(record.write_gap_ns))
                });
                Ok(written.map_or(Loaded::NoRoom, |()| Loaded::More))
            }
            (Part::End(until), true) => Ok(Loaded::End(until)),
            _ => Err(Malformed("a snapshot's parts are out of order")),
        }
    }
}
