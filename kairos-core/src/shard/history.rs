//! The values that writes have replaced, for as long as a snapshot may read them.
//!
//! A *pin* is a snapshot's timestamp. A shard takes one only while it has no later write, and from
//! then on keeps whichever version of each key was current at that timestamp. Without a pin it keeps
//! nothing. Every replica builds its own history from the log, so a successor has it too. None of
//! it is written to a checkpoint, and one replica's may lack what another's has.

use super::versions::{Arena, Replaced, Versions, unpack};
use crate::types::{KeyHash, Timestamp, TxnId};

/// Versions that only pass from pin to pin make no room, and one write must not wait for them all.
const FRUITLESS_SWEEPS_MAX: usize = 16;

struct Pin {
    id: TxnId,
    until: Timestamp,
    /// Each version is with one pin that needs it, and is looked at when that ends.
    arena: Arena,
}

pub(crate) struct History {
    /// Sorted, and so the oldest is first.
    pins: Vec<Pin>,
    pub(super) versions: Versions,
    /// The chunks of the pins that have ended.
    orphans: Arena,
    budget_bytes: usize,
}

impl History {
    pub fn new(budget_bytes: usize) -> Self {
        Self {
            pins: Vec::new(),
            versions: Versions::new(budget_bytes),
            orphans: Arena::new(),
            budget_bytes,
        }
    }

    /// Forgets every pin, for a store that has changed other than by the log.
    pub fn clear(&mut self) {
        *self = Self::new(self.budget_bytes);
    }

    #[inline]
    pub fn pins(&self) -> usize {
        self.pins.len()
    }

    pub fn used_bytes(&self) -> usize {
        self.versions.used_bytes()
    }

    pub fn has_pin(&self, id: TxnId) -> bool {
        self.pins.binary_search_by_key(&id, |pin| pin.id).is_ok()
    }

    pub(super) fn is_pinned_at(&self, at: Timestamp) -> bool {
        (self.pins.binary_search_by_key(&at, |pin| pin.id.ts)).is_ok()
    }

    /// Adds or renews a pin. A new one's versions must all be in the store or here.
    pub(super) fn pin(&mut self, id: TxnId, until: Timestamp) {
        match self.pins.binary_search_by_key(&id, |pin| pin.id) {
            Ok(at) => self.pins[at].until = until.max(self.pins[at].until),
            Err(at) => {
                let arena = Arena::new();
                self.pins.insert(at, Pin { id, until, arena });
            }
        }
    }

    pub(super) fn unpin(&mut self, id: TxnId) {
        if let Ok(at) = self.pins.binary_search_by_key(&id, |pin| pin.id) {
            self.orphans.extend(self.pins.remove(at).arena);
        }
    }

    /// When the first pin ends, unless it is renewed.
    pub fn next_expiry(&self) -> Option<Timestamp> {
        self.pins.iter().map(|pin| pin.until).min()
    }

    pub fn expire(&mut self, time: Timestamp) {
        let ended = self.pins.extract_if(.., |pin| pin.until <= time);
        self.orphans.extend(ended.flat_map(|pin| pin.arena));
    }

    /// Gives a version to the newest pin that needs it, if any does.
    fn offer(&mut self, old: Replaced<'_>) {
        let earlier = self.pins.partition_point(|pin| pin.id.ts < old.until);
        if let Some(pin) = (self.pins[..earlier].last_mut()).filter(|pin| old.spans(pin.id.ts)) {
            self.versions.add(&mut pin.arena, old);
        }
    }

    /// Keeps a version if a pin needs it. Past the budget, the oldest pins end.
    pub(super) fn keep(&mut self, old: Replaced<'_>) {
        self.offer(old);
        let mut fruitless = 0;
        while let used_bytes = self.used_bytes()
            && used_bytes > self.budget_bytes
        {
            if self.has_orphans() && fruitless < FRUITLESS_SWEEPS_MAX {
                self.sweep();
                fruitless += usize::from(self.used_bytes() == used_bytes);
            } else {
                // With no pin, every version is an orphan and every sweep frees some.
                self.unpin(self.pins[0].id);
                fruitless = 0;
            }
        }
    }

    /// Whether [`History::sweep`] has work.
    #[inline]
    pub fn has_orphans(&self) -> bool {
        !self.orphans.is_empty()
    }

    /// Frees a few versions of the pins that have ended, or passes them to others that need them.
    #[cold]
    pub fn sweep(&mut self) {
        if let Some(number) = self.orphans.pop() {
            unpack(&self.versions.remove(number)).for_each(|old| self.offer(old));
        }
    }

    /// What a key that has been written since held at a pinned timestamp, if it had a record.
    pub(super) fn find(&self, hash: KeyHash, key: &[u8], at: Timestamp) -> Option<Replaced<'_>> {
        let reversed = hash.0.reverse_bits();
        let alike = (self.versions.chains(reversed..=reversed)).flat_map(|(_, chain)| chain);
        (alike.filter(|old| old.spans(at) && old.write.key() == key)).max_by_key(|old| old.version)
    }
}
