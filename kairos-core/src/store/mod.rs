//! One replica's keys and values, in a region that clients read without the server's help.
//!
//! `block`, `bucket` and `record` have the bytes. `index` finds records, `resize` keeps the index in
//! proportion to them, `class` and `heap` place them, and `scan` lists them. `lookup` is the
//! client's side.

mod block;
mod bucket;
mod class;
mod heap;
mod index;
mod lookup;
mod record;
mod resize;
mod scan;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::{DerefMut, Range};

use block::{CHECKSUM_BYTES, Kind};
pub(crate) use bucket::BUCKET_BYTES;
pub use bucket::Pointer;
use bucket::{GROUP_MAX, GROUP_MIN, OFFSET_BITS};
use class::{Class, SLOT_MIN_BYTES, SLOT_UNIT_BYTES};
pub use heap::Exhausted;
use heap::Heap;
pub use lookup::{Lookup, Step};
use record::{Header, Record, piece_hash};
use resize::INDEX_SHARE_BYTES;

use crate::hash::scramble;
use crate::layout::hash_key;
use crate::types::{KeyHash, Timestamp};
use crate::wire::{Capacity, Geometry, Write};

/// The bytes that a store lives in.
pub type Memory = Box<dyn DerefMut<Target = [u8]> + Send>;

/// The smallest region that a store works in.
pub const REGION_MIN_BYTES: usize = 8 << 20;
/// The largest region that a pointer can address.
pub const REGION_MAX_BYTES: usize = SLOT_UNIT_BYTES << OFFSET_BITS;

/// Room for the spans and pages that are partly used. With more, format 1's data might not fit.
const SLACK_BYTES: usize = 4 << 20;

/// The writing side: the records, their index and their memory.
pub struct Store {
    memory: Memory,
    /// The cluster's hash seed.
    seed: u64,
    geometry: Geometry,
    heap: Heap,
    /// Pointers that did not fit their bucket, by its offset.
    spills: BTreeMap<usize, Vec<Pointer>>,
    tombstones: VecDeque<(Timestamp, KeyHash)>,
    records: usize,
    /// No write that it has taken is later.
    newest: Timestamp,
    /// The hashes of the absent keys that have a write staged, reversed so that they sort by group.
    staged_inserts: BTreeSet<u64>,
    scratch: [Vec<Pointer>; GROUP_MAX],
}

/// What a store holds for a key.
pub struct Held<'a> {
    /// `None` if the key is absent.
    pub value: Option<&'a [u8]>,
    /// For an absent key, an upper bound.
    pub version: Timestamp,
    /// The mean gap between writes to the key.
    pub write_gap_ns: u64,
}

impl Store {
    /// `salt` must differ from that of every other store, past or present.
    pub fn new(memory: Memory, seed: u64, salt: u64) -> Self {
        assert!((REGION_MIN_BYTES..=REGION_MAX_BYTES).contains(&memory.len()));
        let mut store = Self {
            heap: Heap::new(memory.len()),
            memory,
            seed,
            geometry: Geometry {
                salt,
                buckets: GROUP_MIN,
            },
            spills: BTreeMap::new(),
            tombstones: VecDeque::new(),
            records: 0,
            newest: Timestamp(0),
            staged_inserts: BTreeSet::new(),
            scratch: Default::default(),
        };
        store.clear(Timestamp(0));
        store
    }

    /// Empties the store for a snapshot that lacks the tombstones up to `purged`.
    pub(crate) fn clear(&mut self, purged: Timestamp) {
        let salt = scramble(self.geometry.salt);
        self.geometry = Geometry {
            salt,
            buckets: GROUP_MIN,
        };
        self.heap = Heap::new(self.memory.len());
        self.spills.clear();
        self.tombstones.clear();
        (self.records, self.newest) = (0, purged);
        self.staged_inserts.clear();
        for offset in self.geometry.next_to_grow().offsets() {
            self.set_hint(offset, false);
            self.fill_bucket(offset, &[], purged);
        }
    }

    pub(crate) fn memory(&self) -> &[u8] {
        &self.memory
    }

    /// The middle of the region, which has never been used.
    pub(crate) fn untouched(&self) -> Range<usize> {
        self.heap.untouched()
    }

    /// What a reader needs for a [`Lookup`].
    pub fn geometry(&self) -> Geometry {
        self.geometry
    }

    /// The hash that places `key`.
    #[inline]
    pub fn hash(&self, key: &[u8]) -> KeyHash {
        hash_key(self.seed, key)
    }

    /// Records, counting tombstones and each piece of a large value.
    pub(crate) fn records(&self) -> usize {
        self.records
    }

    /// No write that it has taken is later.
    pub(crate) fn newest(&self) -> Timestamp {
        self.newest
    }

    /// It depends only on the records, so replicas agree on it.
    pub(crate) fn used_bytes(&self) -> usize {
        self.heap.used_bytes() + self.records * INDEX_SHARE_BYTES
    }

    /// How far `used_bytes` may go. Deletes may go further, so that a full store can be emptied.
    pub(crate) fn capacity(&self) -> Capacity {
        let usable = self.memory.len() - SLACK_BYTES;
        let headroom = (2 << 20) + usable / 128;
        Capacity {
            puts_bytes: usable - headroom,
            deletes_bytes: usable,
        }
    }

    /// Whether a store of `capacity` can hold what this one does. None of zero capacity can.
    pub(crate) fn fits(&self, capacity: Capacity) -> bool {
        capacity.deletes_bytes >= self.used_bytes().max(1)
    }

    /// The least that purging every tombstone would free.
    pub(crate) fn purgeable_bytes(&self) -> usize {
        self.tombstones.len() * (SLOT_MIN_BYTES + INDEX_SHARE_BYTES)
    }

    /// The watermark that the next purge waits for.
    pub(crate) fn oldest_tombstone(&self) -> Option<Timestamp> {
        self.tombstones.front().map(|&(version, _)| version)
    }

    /// The most that `write` can add to `used_bytes`.
    pub(crate) fn cost_bytes(write: Write<'_>) -> usize {
        let header = Header::new(write, Timestamp(0), 0);
        (0..header.pieces())
            .map(|piece| Class::fitting(header.of_piece(piece).record_bytes()))
            .map(|class| class.footprint_bytes() + INDEX_SHARE_BYTES)
            .sum()
    }

    /// Whether `key` has a value or a tombstone.
    pub(crate) fn has_record(&self, key: &[u8]) -> bool {
        self.find(self.hash(key), key, 0).is_some()
    }

    /// [`Held::version`], without putting the value together.
    pub(crate) fn version(&self, hash: KeyHash, key: &[u8]) -> Timestamp {
        match self.find(hash, key, 0) {
            Some((_, record)) => record.header.version(),
            None => self.absent_since(hash),
        }
    }

    fn absent_since(&self, hash: KeyHash) -> Timestamp {
        Timestamp(self.bucket(self.geometry.bucket_offset(hash)).purged.get())
    }

    /// Looks a key up. A value in several pieces is put together in `buffer`.
    #[inline]
    pub fn get<'a>(&'a self, hash: KeyHash, key: &[u8], buffer: &'a mut Vec<u8>) -> Held<'a> {
        match self.find(hash, key, 0) {
            Some((_, head)) => self.held(head, key, buffer),
            None => Held {
                value: None,
                version: self.absent_since(hash),
                write_gap_ns: 0,
            },
        }
    }

    /// The same, but only if the key has a value or a tombstone.
    pub(crate) fn get_record<'a>(
        &'a self,
        hash: KeyHash,
        key: &[u8],
        buffer: &'a mut Vec<u8>,
    ) -> Option<Held<'a>> {
        Some(self.held(self.find(hash, key, 0)?.1, key, buffer))
    }

    #[inline]
    fn held<'a>(&'a self, head: Record<'a>, key: &[u8], buffer: &'a mut Vec<u8>) -> Held<'a> {
        let value = match head.header.is_whole() {
            true => head.data,
            false => self.join_pieces(key, head.header.pieces(), buffer),
        };
        Held {
            value: (!head.header.is_tombstone()).then_some(value),
            version: head.header.version(),
            write_gap_ns: head.header.write_gap_ns(),
        }
    }

    fn join_pieces<'a>(&self, key: &[u8], pieces: u8, buffer: &'a mut Vec<u8>) -> &'a [u8] {
        let hash = self.hash(key);
        buffer.clear();
        for piece in 0..pieces {
            let found = self.find(hash, key, piece);
            buffer.extend_from_slice(found.expect("pieces are written together").1.data);
        }
        buffer
    }

    /// Applies a write unless the key has a version as new. A snapshot supplies `write_gap_ns`;
    /// otherwise it is estimated here. After an error the store must be cleared.
    pub fn write(
        &mut self,
        write: Write<'_>,
        version: Timestamp,
        write_gap_ns: Option<u64>,
    ) -> Result<(), Exhausted> {
        let (key, hash) = (write.key(), self.hash(write.key()));
        let head = self.find(hash, key, 0);
        let (head, old) = head.map(|(at, record)| (at, *record.header)).unzip();
        if old.is_some_and(|old| old.version() >= version) {
            return Ok(());
        }
        self.newest = self.newest.max(version);
        let estimate = |old: Header| mean_gap(old.write_gap_ns(), version.since(old.version()));
        let gap_ns = write_gap_ns.or(old.map(estimate)).unwrap_or(0);
        let header = Header::new(write, version, gap_ns);
        self.place(hash, head, header, write)?;
        for piece in 1..header.pieces().max(old.map_or(0, |old| old.pieces())) {
            let old = self.find(hash, key, piece).map(|(pointer, _)| pointer);
            let hash = piece_hash(hash, piece);
            if piece < header.pieces() {
                self.place(hash, old, header.of_piece(piece), write)?;
            } else {
                let old = old.expect("pieces are written together");
                self.remove(hash, old, Timestamp(0));
            }
        }
        if header.is_tombstone() {
            self.tombstones.push_back((version, hash));
        }
        Ok(())
    }

    /// Stores the piece of `write` that `header` names, in place of `old`.
    fn place(
        &mut self,
        hash: KeyHash,
        old: Option<Pointer>,
        header: Header,
        write: Write<'_>,
    ) -> Result<(), Exhausted> {
        let class = Class::fitting(header.record_bytes());
        let in_place = old.filter(|old| old.class() == class);
        let offset = match in_place {
            Some(old) => old.offset(),
            None => self.heap.allocate(class)?,
        };
        header.store(write, self.geometry, &mut self.memory, offset);
        if in_place.is_some() {
            return Ok(());
        }
        let new = Pointer::new(hash, class, offset);
        self.repoint(hash, old, Some(new), Timestamp(0));
        if let Some(old) = old {
            self.free(old);
        }
        self.grow()
    }

    /// `purged` dates the record if it is a tombstone.
    fn remove(&mut self, hash: KeyHash, pointer: Pointer, purged: Timestamp) {
        self.repoint(hash, Some(pointer), None, purged);
        self.free(pointer);
        self.shrink();
    }

    /// Frees a slot that the index no longer leads to. A client may remember its address, so
    /// its record stops being valid now, before the watermark can pass its replacement.
    fn free(&mut self, pointer: Pointer) {
        let (class, hole) = (pointer.class(), pointer.offset());
        self.invalidate(hole);
        let last = self.heap.shrink(class);
        if last != hole {
            self.relocate(class, last, hole);
        }
        self.evacuate();
    }

    fn invalidate(&mut self, offset: usize) {
        self.memory[offset..][..CHECKSUM_BYTES].fill(0);
    }

    /// Moves the records whose spans the heap has moved.
    fn evacuate(&mut self) {
        while let Some(span) = self.heap.next_eviction() {
            for within in (0..span.slots).map(|slot| slot * span.class.slot_bytes()) {
                self.relocate(span.class, span.from + within, span.to + within);
            }
        }
    }

    fn relocate(&mut self, class: Class, from: usize, to: usize) {
        let (hash, len) = (self.hash_at(from), self.record(from).block.len());
        let stamp = |offset| self.geometry.stamp(Kind::Record, offset);
        let restamp = stamp(from) ^ stamp(to);
        self.memory.copy_within(from..from + len, to);
        for (byte, mask) in self.memory[to..].iter_mut().zip(restamp.to_le_bytes()) {
            *byte ^= mask;
        }
        let [old, new] = [from, to].map(|offset| Some(Pointer::new(hash, class, offset)));
        self.repoint(hash, old, new, Timestamp(0));
        self.invalidate(from);
    }

    /// Drops the tombstones up to `watermark`, below which no write can still arrive.
    pub fn purge(&mut self, watermark: Timestamp) {
        while let Some(&(version, hash)) = self.tombstones.front()
            && version <= watermark
        {
            self.tombstones.pop_front();
            let is_due = |record: &Record| {
                record.header.is_tombstone()
                    && record.header.version() == version
                    && record.with_key(self.geometry, |key| self.hash(key)) == hash
            };
            if let Some((pointer, _)) = self.search(hash, is_due) {
                self.remove(hash, pointer, version);
            }
        }
    }
}

/// A moving average of gaps, in which zero means that there has been none yet.
pub(crate) fn mean_gap(mean_ns: u64, gap_ns: u64) -> u64 {
    match mean_ns {
        0 => gap_ns,
        _ => mean_ns - mean_ns / 8 + gap_ns / 8,
    }
}
