//! One open transaction: its keys, and the step that it is in.

use std::ops::Range;
use std::sync::Arc;

use hashbrown::HashTable;

use super::costs::Meter;
use super::spares::Spares;
use super::{Awaited, Failure};
use crate::limits::{Limit, TXN_MAX_BYTES, TXN_MAX_KEYS};
use crate::store::Lookup;
use crate::types::{IdSet, KeyHash, ShardId, Timestamp, TxnId};

/// A value, shared between the cache and the transactions that read it.
pub type Value = Arc<[u8]>;

/// Up to this many keys, a search is faster than a table.
const SEARCH_MAX: usize = 8;

/// What a read found.
#[derive(Clone, Debug)]
pub(super) struct Observed {
    pub value: Option<Value>,
    /// For an absent key, only an upper bound.
    pub version: Timestamp,
    pub fresh: Timestamp,
}

impl Observed {
    /// Whether a transaction that saw one could as well have seen the other.
    pub fn is_same_as(&self, other: &Self) -> bool {
        match (&self.value, &other.value) {
            (Some(_), Some(_)) => self.version == other.version,
            (mine, theirs) => mine.is_none() && theirs.is_none(),
        }
    }
}

/// How far the fetching of one key has come.
#[derive(Clone, Copy, Debug)]
pub(super) enum Fetch {
    Idle,
    /// Wanted, and the cache may have it.
    New,
    Wanted,
    /// One-sided, from this region of the shard's primary.
    Reading {
        lookup: Lookup,
        region: u16,
    },
    /// Two-sided.
    Asking,
    /// Two-sided, with a request for a callback.
    Sharing,
}

#[derive(Debug)]
pub(super) struct Key {
    pub hash: KeyHash,
    span: Range<usize>,
    pub read: Option<Observed>,
    pub cached: bool,
    /// `Some(None)` is a delete.
    pub write: Option<Option<Value>>,
    pub fetch: Fetch,
    /// Tells the answer to the latest request from those to earlier ones.
    pub serial: u32,
    /// The freshness that a validator has asked for.
    pub at_least: Timestamp,
}

impl Key {
    pub fn bytes<'a>(&self, arena: &'a [u8]) -> &'a [u8] {
        &arena[self.span.clone()]
    }

    /// What the transaction sees.
    pub fn value(&self) -> Option<&Value> {
        match &self.write {
            Some(written) => written.as_ref(),
            None => self.read.as_ref()?.value.as_ref(),
        }
    }
}

/// One try at committing.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Attempt {
    pub id: TxnId,
    pub sent_ns: u64,
    /// Whether the timestamp allowed for a known clock error.
    pub bounded: bool,
    pub home: Option<ShardId>,
    pub participants: IdSet,
    /// The validators and participants that have yet to answer.
    pub validating: IdSet,
    pub staging: IdSet,
    /// The validators and participants that said no, and so hold nothing.
    pub refusing_validators: IdSet,
    pub refusing_shards: IdSet,
    /// What ends the transaction, once all have answered.
    pub failure: Option<Failure>,
    /// What makes it try again.
    pub retry: Option<Awaited>,
    pub decide_sent: bool,
    /// Whether it asks for the outcome where it would send its decide again.
    pub only_inquires: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Phase {
    /// No transaction has this index.
    #[default]
    Free,
    /// The application has the turn.
    Idle,
    /// Fetching keys, for the application or for a validator.
    Reading {
        committing: bool,
    },
    /// Validating and staging.
    Preparing,
    Deciding,
    /// Committed, and waiting out the clock's error.
    Waiting,
    /// Waiting before another attempt, or before the application's next run.
    Pausing {
        committing: bool,
    },
}

/// A successful commit.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Commit {
    /// Its place in the serial order.
    pub ts: Timestamp,
    /// Whether it is ordered in real time too, provided that the clock kept to its bound.
    pub strict: bool,
}

#[derive(Debug, Default)]
pub(super) struct Txn {
    pub phase: Phase,
    pub keys: Vec<Key>,
    pub arena: Vec<u8>,
    table: HashTable<usize>,
    written_bytes: usize,
    /// Whether it read anything before the client started afresh. It then cannot commit.
    pub has_doubtful_reads: bool,
    /// How stale its reads may be, if it may commit without a message.
    pub staleness_ns: Option<u64>,
    /// The first key that may be waiting to be requested, and how many have been.
    pub next_key: usize,
    pub fetching: usize,
    pub attempt: Attempt,
    /// What the next attempt's timestamp must exceed, and by how much.
    pub above: Timestamp,
    pub margin_ns: u64,
    pub deadline_ns: u64,
    /// When to try again, if no answer has come.
    pub wake_ns: u64,
    pub tries: u32,
    /// How many times the application has run it again.
    pub runs: u32,
    pub meter: Meter,
    pub failure: Option<Failure>,
    pub commit: Commit,
    /// The application has lost interest, so it is freed once the home has answered.
    pub detached: bool,
}

impl Txn {
    /// Empties the transaction, keeping its buffers.
    pub fn clear(&mut self, spares: &mut Spares) {
        let Self {
            mut keys,
            mut arena,
            mut table,
            ..
        } = std::mem::take(self);
        for key in &mut keys {
            if let Some(value) = key.read.take().and_then(|read| read.value) {
                spares.keep(value);
            }
            if let Some(value) = key.write.take().flatten() {
                spares.keep(value);
            }
        }
        keys.clear();
        arena.clear();
        table.clear();
        (self.keys, self.arena, self.table) = (keys, arena, table);
    }

    pub fn find(&self, hash: KeyHash, key: &[u8]) -> Option<usize> {
        let is =
            |&at: &usize| self.keys[at].hash == hash && self.keys[at].bytes(&self.arena) == key;
        if self.keys.len() <= SEARCH_MAX {
            (0..self.keys.len()).find(is)
        } else {
            self.table.find(hash.0, is).copied()
        }
    }

    /// Finds or adds a key, if there is space for it and for `extra_bytes` more.
    fn entry(&mut self, hash: KeyHash, key: &[u8], extra_bytes: usize) -> Result<usize, Limit> {
        if self.keys.len() == TXN_MAX_KEYS {
            return Err(Limit::TransactionKeys);
        }
        if self.arena.len() + self.written_bytes + key.len() + extra_bytes > TXN_MAX_BYTES {
            return Err(Limit::TransactionBytes);
        }
        let start = self.arena.len();
        self.arena.extend_from_slice(key);
        self.keys.push(Key {
            hash,
            span: start..self.arena.len(),
            read: None,
            cached: false,
            write: None,
            fetch: Fetch::Idle,
            serial: 0,
            at_least: Timestamp(0),
        });
        if self.keys.len() > SEARCH_MAX {
            let keys = &self.keys;
            for at in self.table.len()..keys.len() {
                self.table
                    .insert_unique(keys[at].hash.0, at, |&at| keys[at].hash.0);
            }
        }
        Ok(self.keys.len() - 1)
    }

    pub fn find_or_add(&mut self, hash: KeyHash, key: &[u8]) -> Result<usize, Limit> {
        self.find(hash, key)
            .map_or_else(|| self.entry(hash, key, 0), Ok)
    }

    pub fn write(&mut self, hash: KeyHash, key: &[u8], value: Option<Value>) -> Result<(), Limit> {
        let bytes = value.as_ref().map_or(0, |value| value.len());
        let at = self
            .find(hash, key)
            .map_or_else(|| self.entry(hash, key, bytes), Ok)?;
        let replaced = self.keys[at].write.as_ref().and_then(Option::as_ref);
        let written_bytes = self.written_bytes + bytes - replaced.map_or(0, |value| value.len());
        if self.arena.len() + written_bytes > TXN_MAX_BYTES {
            return Err(Limit::TransactionBytes);
        }
        self.written_bytes = written_bytes;
        self.keys[at].write = Some(value);
        Ok(())
    }

    /// Whether its last step was a commit that took effect, or may have.
    pub fn has_concluded(&self) -> bool {
        self.commit != Commit::default() || matches!(self.failure, Some(Failure::Unknown(_)))
    }

    pub fn discard_writes(&mut self) {
        self.keys.iter_mut().for_each(|key| key.write = None);
        self.written_bytes = 0;
    }

    pub fn reads(&self) -> impl Iterator<Item = (&Key, &Observed)> {
        self.keys
            .iter()
            .filter_map(|key| Some((key, key.read.as_ref()?)))
    }

    pub fn writes(&self) -> impl Iterator<Item = &Key> {
        self.keys.iter().filter(|key| key.write.is_some())
    }
}
