//! Where each cached key's entry is: linear probing, so that one prefetch covers a lookup.
//!
//! Keys are told apart by 32 bits of their hashes. The cache compares the keys themselves.

use crate::types::{KeyHash, prefetch};

#[derive(Clone, Copy, Default)]
struct Slot {
    tag: u32,
    /// One more than the place, so that zero is vacant.
    after: u32,
}

/// At most half full.
pub(super) struct Places {
    slots: Vec<Slot>,
    len: usize,
}

impl Default for Places {
    fn default() -> Self {
        let slots = vec![Slot::default(); 8];
        Self { slots, len: 0 }
    }
}

impl Places {
    fn wrap(&self, at: usize) -> usize {
        at & (self.slots.len() - 1)
    }

    /// The slot that has `tag`, or the vacant one that would.
    fn probe(&self, tag: u32) -> usize {
        let mut at = self.wrap(tag as usize);
        while self.slots[at].after != 0 && self.slots[at].tag != tag {
            at = self.wrap(at + 1);
        }
        at
    }

    pub fn prefetch(&self, hash: KeyHash) {
        prefetch(&self.slots[self.wrap(hash.0 as u32 as usize)]);
    }

    pub fn get(&self, hash: KeyHash) -> Option<usize> {
        (self.slots[self.probe(hash.0 as u32)].after as usize).checked_sub(1)
    }

    pub fn insert(&mut self, hash: KeyHash, place: usize) {
        if 2 * self.len >= self.slots.len() {
            let doubled = vec![Slot::default(); 2 * self.slots.len()];
            let old = std::mem::replace(&mut self.slots, doubled);
            for slot in old.into_iter().filter(|slot| slot.after != 0) {
                let at = self.probe(slot.tag);
                self.slots[at] = slot;
            }
        }
        let (tag, after) = (hash.0 as u32, place as u32 + 1);
        let at = self.probe(tag);
        self.len += usize::from(self.slots[at].after == 0);
        self.slots[at] = Slot { tag, after };
    }

    pub fn remove(&mut self, hash: KeyHash) {
        let mut hole = self.probe(hash.0 as u32);
        if self.slots[hole].after == 0 {
            return;
        }
        // Slots whose probes passed the hole move back into it.
        let mut next = self.wrap(hole + 1);
        while self.slots[next].after != 0 {
            let from_home = self.wrap(next.wrapping_sub(self.slots[next].tag as usize));
            if from_home >= self.wrap(next.wrapping_sub(hole)) {
                self.slots[hole] = self.slots[next];
                hole = next;
            }
            next = self.wrap(next + 1);
        }
        self.slots[hole] = Slot::default();
        self.len -= 1;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::types::scramble;

    #[test]
    fn it_agrees_with_a_map_when_hashes_crowd_its_ends() {
        let (mut places, mut model) = (Places::default(), BTreeMap::new());
        let hash = |key: u64| KeyHash((key / 8 * 4096 + key % 8).wrapping_sub(4));
        for step in 0..5_000 {
            let key = scramble(step) % 64;
            if scramble(!step).is_multiple_of(2) {
                places.insert(hash(key), step as usize);
                model.insert(key, step as usize);
            } else {
                places.remove(hash(key));
                model.remove(&key);
            }
            assert!((0..64).all(|key| places.get(hash(key)) == model.get(&key).copied()));
            assert_eq!(places.len, model.len());
        }
    }
}
