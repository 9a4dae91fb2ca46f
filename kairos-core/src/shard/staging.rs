//! Holding the writes of attempts whose outcome is not yet known.
//!
//! Most are staged whole. A slow commit stages an *intent*, which names only the keys, and then adds
//! its writes in pieces. The intent holds the watermark back, so the pieces may come at any time.

use super::Shard;
use super::txn_table::{Intent, Staged};
use crate::store::{Exhausted, Store};
use crate::types::{IdSet, KeyHash, ShardId, Timestamp, TxnId};
use crate::wire::{List, Write};

/// Buffers of staged writes are kept for reuse up to this size and number.
const SPARE_MAX_BYTES: usize = 16 << 10;
const SPARES_MAX: usize = 1 << 10;
/// What each key of an intent counts for. It covers the attempt's own fields too.
pub(crate) const INTENT_KEY_BYTES: usize = 96;

impl Shard {
    /// No less than what the staged attempts add to the encoded transaction table.
    pub fn staged_bytes(&self) -> usize {
        self.reserved_bytes + self.intent_bytes
    }

    /// The oldest staged attempt that is dated up to `at` and writes a key.
    pub fn blocker(&self, hash: KeyHash, at: Timestamp) -> Option<&Staged> {
        if !self.is_staged(hash) {
            return None;
        }
        let mut earlier = (self.txn_table.staged.iter()).take_while(|staged| staged.txn.ts <= at);
        earlier.find(|staged| match &staged.intent {
            Some(intent) => intent.keys.binary_search(&hash).is_ok(),
            None => (staged.writes().iter()).any(|write| self.store.hash(write.key()) == hash),
        })
    }

    /// Returns whether the attempt is staged.
    pub(super) fn stage<'a>(
        &mut self,
        txn: TxnId,
        home: ShardId,
        writes: List<'a, Write<'a>>,
    ) -> bool {
        let Err(at) = self.txn_table.find_staged(txn) else {
            return true;
        };
        if txn.ts <= self.txn_table.closed {
            return false;
        }
        self.store.prefetch(writes);
        self.reserve(writes);
        let mut buffer = self.spares.pop().unwrap_or_default();
        buffer.extend_from_slice(writes.as_bytes());
        let staged = Staged {
            txn,
            home,
            writes: buffer,
            intent: None,
        };
        self.txn_table.staged.insert(at, staged);
        true
    }

    /// Returns whether the attempt is staged. At its home, that shows that it has no decision.
    pub(super) fn intend(&mut self, txn: TxnId, home: ShardId, keys: List<'_, KeyHash>) -> bool {
        let Err(at) = self.txn_table.find_staged(txn) else {
            return true;
        };
        if self.txn_table.outcome(txn).is_some() {
            return false;
        }
        let mut keys = Vec::from_iter(keys.words());
        keys.sort_unstable();
        self.note_intent(&keys);
        let pieces = IdSet::default();
        let staged = Staged {
            txn,
            home,
            writes: Vec::new(),
            intent: Some(Box::new(Intent { keys, pieces })),
        };
        self.txn_table.staged.insert(at, staged);
        true
    }

    /// Returns whether the piece is staged.
    pub(super) fn add_piece<'a>(
        &mut self,
        txn: TxnId,
        number: u8,
        writes: List<'a, Write<'a>>,
    ) -> bool {
        let at = self.txn_table.find_staged(txn).ok();
        let Some(Staged {
            writes: buffer,
            intent: Some(intent),
            ..
        }) = at.map(|at| &mut self.txn_table.staged[at])
        else {
            return false;
        };
        // Any other key may have been read as fresh past the attempt's timestamp.
        let is_intended = |write: Write| {
            let hash = self.store.hash(write.key());
            intent.keys.binary_search(&hash).is_ok()
        };
        if !writes.iter().all(is_intended) {
            return false;
        }
        if !intent.pieces.contains(number.into()) {
            intent.pieces.insert(number.into());
            buffer.extend_from_slice(writes.as_bytes());
            self.reserve(writes);
        }
        true
    }

    pub(super) fn note_intent(&mut self, keys: &[KeyHash]) {
        self.intent_bytes += INTENT_KEY_BYTES * keys.len();
        (keys.iter()).for_each(|&hash| *self.staged_keys.entry(hash).or_default() += 1);
    }

    pub(super) fn reserve<'a>(&mut self, writes: List<'a, Write<'a>>) {
        for write in writes.iter() {
            let hash = self.store.hash(write.key());
            *self.staged_keys.entry(hash).or_default() += 1;
            self.reserved_bytes += Store::cost_bytes(write);
            self.store.hint_staged(hash, write.key(), true);
        }
    }

    /// Returns whether the key is still staged for another reason.
    #[inline]
    fn unstage(&mut self, hash: KeyHash) -> bool {
        let others = self.staged_keys.remove(&hash).unwrap_or(1) - 1;
        if others > 0 {
            self.staged_keys.insert(hash, others);
        }
        others > 0
    }

    pub(super) fn resolve(&mut self, txn: TxnId, committed: bool) -> Result<(), Exhausted> {
        let at = self.txn_table.find_staged(txn).ok();
        let Some(mut staged) = at.and_then(|at| self.txn_table.staged.remove(at)) else {
            return Ok(());
        };
        if committed {
            self.write(staged.writes(), txn.ts)?;
        }
        self.intent_bytes -= INTENT_KEY_BYTES * staged.intended_keys().len();
        (staged.intended_keys().iter()).for_each(|&hash| _ = self.unstage(hash));
        for write in staged.writes().iter() {
            let hash = self.store.hash(write.key());
            let is_staged = self.unstage(hash);
            self.reserved_bytes -= Store::cost_bytes(write);
            self.store.hint_staged(hash, write.key(), is_staged);
        }
        if staged.writes.capacity() <= SPARE_MAX_BYTES && self.spares.len() < SPARES_MAX {
            staged.writes.clear();
            self.spares.push(staged.writes);
        }
        Ok(())
    }
}
