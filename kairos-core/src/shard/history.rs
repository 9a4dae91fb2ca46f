//! The values that writes have replaced, for as long as a snapshot may read them.
//!
//! A *pin* is a snapshot's timestamp. A shard takes one only while it has no later write, and from
//! then on keeps whichever version of each key was current at that timestamp. Without a pin it keeps
//! nothing. Every replica builds its own history from the log, so a successor has it too. None of
//! it is written to a checkpoint, and one replica's may lack what another's has.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use crate::types::{KeyHash, Timestamp, TxnId};
use crate::wire::Write;

/// About what the map, the allocator and a pin's list take for each version.
const VERSION_OVERHEAD_BYTES: usize = 144;
/// How many versions of ended pins one round looks at.
const SWEEP_STEP: usize = 128;

/// A key's hash with its bits reversed, which suits scans, and a serial number.
type Place = (u64, u64);

/// A version that a later one has replaced.
pub(super) struct Replaced {
    pub version: Timestamp,
    /// A later write to the key. There may have been others in between, which are then kept too.
    until: Timestamp,
    /// The key, and then the value.
    bytes: Box<[u8]>,
    key_len: u16,
    is_tombstone: bool,
}

impl Replaced {
    pub fn key(&self) -> &[u8] {
        &self.bytes[..self.key_len.into()]
    }

    pub fn value(&self) -> Option<&[u8]> {
        (!self.is_tombstone).then(|| &self.bytes[self.key_len.into()..])
    }

    pub fn spans(&self, at: Timestamp) -> bool {
        (self.version..self.until).contains(&at)
    }
}

struct Pin {
    id: TxnId,
    until: Timestamp,
    /// Each version is on the list of one pin that needs it, and is looked at when that ends.
    versions: Vec<Place>,
}

#[derive(Default)]
pub(crate) struct History {
    /// Sorted, and so the oldest is first.
    pins: Vec<Pin>,
    versions: BTreeMap<Place, Replaced>,
    /// The lists of the pins that have ended. None is empty.
    orphans: Vec<Vec<Place>>,
    serial: u64,
    used_bytes: usize,
    budget_bytes: usize,
}

impl History {
    pub fn new(budget_bytes: usize) -> Self {
        Self {
            budget_bytes,
            ..Self::default()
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
        self.used_bytes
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
                let versions = Vec::new();
                self.pins.insert(
                    at,
                    Pin {
                        id,
                        until,
                        versions,
                    },
                );
            }
        }
    }

    pub(super) fn unpin(&mut self, id: TxnId) {
        if let Ok(at) = self.pins.binary_search_by_key(&id, |pin| pin.id) {
            let versions = self.pins.remove(at).versions;
            self.orphans
                .extend((!versions.is_empty()).then_some(versions));
        }
    }

    /// When the first pin ends, unless it is renewed.
    pub fn next_expiry(&self) -> Option<Timestamp> {
        self.pins.iter().map(|pin| pin.until).min()
    }

    pub(super) fn expire(&mut self, closed: Timestamp) {
        let ended = self.pins.extract_if(.., |pin| pin.until <= closed);
        (self.orphans).extend(
            ended
                .map(|pin| pin.versions)
                .filter(|list| !list.is_empty()),
        );
    }

    /// The newest pin that needs a version.
    fn keeper(pins: &mut [Pin], version: Timestamp, until: Timestamp) -> Option<&mut Pin> {
        let earlier = pins.partition_point(|pin| pin.id.ts < until);
        pins[..earlier]
            .last_mut()
            .filter(|pin| pin.id.ts >= version)
    }

    /// Keeps a version that a write at `until` has replaced, if a pin needs it. Past the budget,
    /// the oldest pins end.
    pub(super) fn keep(&mut self, hash: KeyHash, old: Write, version: Timestamp, until: Timestamp) {
        let Some(pin) = Self::keeper(&mut self.pins, version, until) else {
            return;
        };
        self.serial += 1;
        let place = (hash.0.reverse_bits(), self.serial);
        pin.versions.push(place);
        let replaced = Replaced {
            version,
            until,
            bytes: [old.key(), old.value().unwrap_or_default()].concat().into(),
            key_len: old.key().len() as u16,
            is_tombstone: old.value().is_none(),
        };
        self.used_bytes += replaced.bytes.len() + VERSION_OVERHEAD_BYTES;
        self.versions.insert(place, replaced);
        while self.used_bytes > self.budget_bytes {
            match self.has_orphans() {
                true => self.sweep(),
                false => self.unpin(self.pins[0].id),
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
        let Some(list) = self.orphans.last_mut() else {
            return;
        };
        for place in list.drain(list.len().saturating_sub(SWEEP_STEP)..) {
            let Replaced { version, until, .. } = self.versions[&place];
            if let Some(pin) = Self::keeper(&mut self.pins, version, until) {
                pin.versions.push(place);
            } else if let Some(freed) = self.versions.remove(&place) {
                self.used_bytes -= freed.bytes.len() + VERSION_OVERHEAD_BYTES;
            }
        }
        self.orphans.pop_if(|list| list.is_empty());
    }

    /// The versions of the keys whose reversed hashes are in a range, in that order.
    pub(super) fn within(
        &self,
        reversed: RangeInclusive<u64>,
    ) -> impl Iterator<Item = (KeyHash, &Replaced)> {
        let places = (*reversed.start(), 0)..=(*reversed.end(), u64::MAX);
        (self.versions.range(places)).map(|(place, old)| (KeyHash(place.0.reverse_bits()), old))
    }

    /// What a key that has been written since held at a pinned timestamp, if it had a record.
    pub(super) fn find(&self, hash: KeyHash, key: &[u8], at: Timestamp) -> Option<&Replaced> {
        let reversed = hash.0.reverse_bits();
        let alike = self.within(reversed..=reversed).map(|(_, old)| old);
        (alike.filter(|old| old.spans(at) && old.key() == key)).max_by_key(|old| old.version)
    }
}
