//! One replica's keys and values, in a region that clients read without the server's help.
//!
//! `format` has the bytes, `index` finds records, `heap` places them, and `lookup` is the
//! client's side.

mod format;
mod heap;
mod index;
mod lookup;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::ops::{DerefMut, Range};

use zerocopy::IntoBytes;

pub use format::Pointer;
use format::{BUCKET_BYTES, HEADER_BYTES, Header, STAGED_HINT, piece_hash};
pub use heap::Exhausted;
use heap::{CLASSES, Class, Heap, PAGE_BYTES, SLOT_UNIT_BYTES};
pub use lookup::{Lookup, Step};

use crate::hash::scramble;
use crate::layout::hash_key;
use crate::types::{KeyHash, Timestamp};
use crate::wire::{Capacity, Geometry, ListBuffer, Stored, Write};

/// The bytes that a store lives in.
pub type Memory = Box<dyn DerefMut<Target = [u8]> + Send>;

/// The smallest region that a store works in.
pub const REGION_MIN_BYTES: usize = 8 << 20;
/// The largest region that a pointer can address.
pub const REGION_MAX_BYTES: usize = SLOT_UNIT_BYTES << 32;

/// The mean number of records in a bucket. One that is next to split holds twice as many.
const BUCKET_LOAD: usize = 10;
const INDEX_SHARE_BYTES: usize = BUCKET_BYTES.div_ceil(BUCKET_LOAD);
/// Each class, and the index, may have a page that is barely used.
const SLACK_BYTES: usize = (CLASSES + 4) * PAGE_BYTES;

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
    /// The index never shrinks, so this is what it costs.
    peak_records: usize,
    scratch: Vec<Pointer>,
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
            geometry: Geometry { salt, buckets: 1 },
            spills: BTreeMap::new(),
            tombstones: VecDeque::new(),
            records: 0,
            peak_records: 0,
            scratch: Vec::new(),
        };
        store.clear(Timestamp(0), 0);
        store
    }

    /// Empties the store for a snapshot that lacks the tombstones up to `purged`.
    pub(crate) fn clear(&mut self, purged: Timestamp, peak_records: usize) {
        let salt = scramble(self.geometry.salt);
        self.geometry = Geometry { salt, buckets: 1 };
        self.heap = Heap::new(self.memory.len());
        self.spills.clear();
        self.tombstones.clear();
        self.records = 0;
        self.peak_records = peak_records.min(self.memory.len() / SLOT_UNIT_BYTES);
        self.create_bucket(0, &[], purged);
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
    pub fn hash(&self, key: &[u8]) -> KeyHash {
        hash_key(self.seed, key)
    }

    /// Records, counting tombstones and each piece of a large value.
    pub(crate) fn records(&self) -> usize {
        self.records
    }

    pub(crate) fn peak_records(&self) -> usize {
        self.peak_records
    }

    pub(crate) fn used_bytes(&self) -> usize {
        self.heap.used_bytes() + self.peak_records * INDEX_SHARE_BYTES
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
        self.tombstones.len() * SLOT_UNIT_BYTES
    }

    /// The watermark that the next purge waits for.
    pub(crate) fn oldest_tombstone(&self) -> Option<Timestamp> {
        self.tombstones.front().map(|&(version, _)| version)
    }

    /// The most that `write` can add to `used_bytes`.
    pub(crate) fn cost_bytes(write: Write<'_>) -> usize {
        let header = Header::new(write.key(), write.value(), Timestamp(0), 0);
        (0..header.pieces())
            .map(|piece| HEADER_BYTES + write.key().len() + header.span(piece).len())
            .map(|bytes| Class::fitting(bytes).footprint_bytes() + INDEX_SHARE_BYTES)
            .sum()
    }

    /// Whether `key` has a value or a tombstone.
    pub(crate) fn has_record(&self, key: &[u8]) -> bool {
        self.find(self.hash(key), key, 0).is_some()
    }

    /// [`Held::version`], without putting the value together.
    pub(crate) fn version(&self, hash: KeyHash, key: &[u8]) -> Timestamp {
        match self.find(hash, key, 0) {
            Some(pointer) => self.record(pointer.offset()).header.version(),
            None => self.absent_since(hash),
        }
    }

    fn absent_since(&self, hash: KeyHash) -> Timestamp {
        Timestamp(self.bucket(self.geometry.bucket_offset(hash)).purged.get())
    }

    /// Looks a key up. A value in several pieces is put together in `buffer`.
    pub fn get<'a>(&'a self, hash: KeyHash, key: &[u8], buffer: &'a mut Vec<u8>) -> Held<'a> {
        let Some(pointer) = self.find(hash, key, 0) else {
            return Held {
                value: None,
                version: self.absent_since(hash),
                write_gap_ns: 0,
            };
        };
        let record = self.record(pointer.offset());
        let mut value = record.data;
        if record.header.pieces() > 1 {
            buffer.clear();
            for piece in 0..record.header.pieces() {
                let pointer = self
                    .find(hash, key, piece)
                    .expect("pieces are written together");
                buffer.extend_from_slice(self.record(pointer.offset()).data);
            }
            value = buffer;
        }
        Held {
            value: (!record.header.is_tombstone()).then_some(value),
            version: record.header.version(),
            write_gap_ns: record.header.write_gap_ns(),
        }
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
        let old = head.map(|pointer| *self.record(pointer.offset()).header);
        if old.is_some_and(|old| old.version() >= version) {
            return Ok(());
        }
        let estimate = |old: Header| mean_gap(old.write_gap_ns(), version.since(old.version()));
        let gap_ns = write_gap_ns.or(old.map(estimate)).unwrap_or(0);
        let mut header = Header::new(key, write.value(), version, gap_ns);
        for piece in 0..header.pieces() {
            header.piece = piece as u8;
            let data = &write.value().unwrap_or_default()[header.span(piece)];
            let old = if piece == 0 {
                head
            } else {
                self.find(hash, key, piece)
            };
            self.place(piece_hash(hash, piece), old, &header, key, data)?;
        }
        for piece in header.pieces()..old.map_or(0, |old| old.pieces()) {
            let pointer = self
                .find(hash, key, piece)
                .expect("pieces are written together");
            self.repoint(piece_hash(hash, piece), Some(pointer), None, Timestamp(0));
            self.free(pointer);
        }
        if header.is_tombstone() {
            self.tombstones.push_back((version, hash));
        }
        Ok(())
    }

    fn place(
        &mut self,
        hash: KeyHash,
        old: Option<Pointer>,
        header: &Header,
        key: &[u8],
        data: &[u8],
    ) -> Result<(), Exhausted> {
        let len = HEADER_BYTES + key.len() + data.len();
        let class = Class::fitting(len);
        let in_place = old.filter(|old| old.class() == class);
        let offset = match in_place {
            Some(old) => old.offset(),
            None => self.heap.allocate(class)?,
        };
        let block = &mut self.memory[offset..][..len];
        block[..HEADER_BYTES].copy_from_slice(header.as_bytes());
        block[HEADER_BYTES..][..key.len()].copy_from_slice(key);
        block[HEADER_BYTES + key.len()..].copy_from_slice(data);
        self.geometry.set_checksum(offset, block);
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

    /// Frees a slot that the index no longer leads to. A client may remember its address, so
    /// its record stops being valid now, before the watermark can pass its replacement.
    fn free(&mut self, pointer: Pointer) {
        let (class, hole) = (pointer.class(), pointer.offset());
        self.invalidate(hole);
        let last = self.heap.shrink(class);
        if last != hole {
            self.relocate(class, last, hole);
        }
    }

    fn invalidate(&mut self, offset: usize) {
        self.memory[offset..][..8].fill(0);
    }

    fn relocate(&mut self, class: Class, from: usize, to: usize) {
        let (hash, len) = (self.hash_at(from), self.record(from).len());
        let restamp = self.geometry.stamp(from) ^ self.geometry.stamp(to);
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
            let found = self
                .pointers(self.geometry.bucket_offset(hash))
                .find(|pointer| {
                    pointer.may_lead_to(hash) && {
                        let header = self.record(pointer.offset()).header;
                        header.is_tombstone() && header.version() == version
                    }
                });
            if let Some(pointer) = found {
                self.repoint(hash, Some(pointer), None, version);
                self.free(pointer);
            }
        }
    }

    /// Tells one-sided readers whether a write to `key` is staged. It only saves them a
    /// doomed attempt, so it may be wrong.
    pub(crate) fn hint_staged(&mut self, hash: KeyHash, key: &[u8], staged: bool) {
        let record = self.find(hash, key, 0).map(Pointer::offset);
        if record.is_none() || !staged {
            self.set_hint(self.geometry.bucket_offset(hash), staged);
        }
        if let Some(offset) = record {
            self.set_hint(offset, staged);
        }
    }

    fn set_hint(&mut self, block: usize, staged: bool) {
        // An idle store would take the cache line away from the readers.
        if self.memory[block + STAGED_HINT] != u8::from(staged) {
            self.memory[block + STAGED_HINT] = staged.into();
        }
    }

    /// The newest tombstone that has been purged from any of `buckets`.
    pub(crate) fn purged(&self, buckets: Range<u32>) -> Timestamp {
        let purged = |bucket| self.bucket(bucket as usize * BUCKET_BYTES).purged.get();
        Timestamp(buckets.map(purged).max().unwrap_or(0))
    }

    /// Lists about `budget_bytes` of records from bucket `cursor` on, and returns the next cursor.
    /// Splits move keys only to later buckets, so a scan in steps misses none, but may repeat some.
    pub(crate) fn scan(
        &self,
        cursor: u32,
        budget_bytes: usize,
        out: &mut ListBuffer,
    ) -> Option<u32> {
        let mut buffer = Vec::new();
        out.clear();
        for (visited, bucket) in (cursor..self.geometry.buckets).enumerate() {
            if out.len_bytes() + visited * SLOT_UNIT_BYTES >= budget_bytes {
                return Some(bucket);
            }
            for pointer in self.pointers(bucket as usize * BUCKET_BYTES) {
                let record = self.record(pointer.offset());
                if record.header.piece == 0 {
                    let held = self.get(self.hash(record.key), record.key, &mut buffer);
                    out.push(&Stored {
                        write: Write::new(record.key, held.value),
                        version: held.version,
                        write_gap_ns: held.write_gap_ns,
                    });
                }
            }
        }
        None
    }
}

/// A moving average of gaps, in which zero means that there has been none yet.
pub(crate) fn mean_gap(mean_ns: u64, gap_ns: u64) -> u64 {
    match mean_ns {
        0 => gap_ns,
        _ => mean_ns - mean_ns / 8 + gap_ns / 8,
    }
}
