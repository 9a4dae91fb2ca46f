//! The server's side of the index: linear hashing, which grows by one bucket at a time.

use zerocopy::{FromBytes, IntoBytes};

use super::format::{BUCKET_BYTES, BUCKET_POINTERS, Bucket, Pointer, Record, piece_hash};
use super::heap::{Eviction, Exhausted};
use super::{BUCKET_LOAD, Store};
use crate::layout::hash_key;
use crate::types::{KeyHash, Timestamp, prefetch};
use crate::wire::{List, Write};

const CACHE_LINE_BYTES: usize = 64;
/// Loading more than this ahead would push out what was loaded first.
const PREFETCH_KEYS_MAX: usize = 8;
const PREFETCH_RECORD_BYTES: usize = 2 << 10;

impl Store {
    pub(super) fn bucket(&self, offset: usize) -> &Bucket {
        Bucket::ref_from_bytes(&self.memory[offset..][..BUCKET_BYTES]).expect("sized above")
    }

    pub(super) fn edit_bucket(&mut self, offset: usize, edit: impl FnOnce(&mut Bucket)) {
        let block = &mut self.memory[offset..][..BUCKET_BYTES];
        let bucket = Bucket::mut_from_bytes(block).expect("sized above");
        edit(bucket);
        bucket.buckets.set(self.geometry.buckets);
        self.geometry.set_checksum(offset, block);
    }

    /// Every pointer of the bucket at `offset`, the spilled ones too.
    pub(super) fn pointers(&self, offset: usize) -> impl Iterator<Item = Pointer> {
        let bucket = self.bucket(offset);
        let spilled = (bucket.spilled != 0).then(|| &self.spills[&offset]);
        (bucket.pointers().iter())
            .chain(spilled.into_iter().flatten())
            .copied()
    }

    pub(super) fn record(&self, offset: usize) -> Record<'_> {
        Record::parse(&self.memory[offset..]).expect("the index leads only to records")
    }

    pub(super) fn find(&self, hash: KeyHash, key: &[u8], piece: usize) -> Option<Pointer> {
        let hash = piece_hash(hash, piece);
        self.pointers(self.geometry.bucket_offset(hash))
            .filter(|pointer| pointer.may_lead_to(hash))
            .find(|pointer| {
                let record = self.record(pointer.offset());
                record.key == key && usize::from(record.header.piece) == piece
            })
    }

    /// Starts loading the buckets and records that `writes` will change, so that the misses
    /// overlap.
    pub(crate) fn prefetch<'a>(&self, writes: List<'a, Write<'a>>) {
        let load = |offset: usize, len: usize| {
            let lines = self.memory[offset..][..len].iter();
            lines
                .step_by(CACHE_LINE_BYTES)
                .for_each(|line| prefetch(line));
        };
        let mut hashes = [None; PREFETCH_KEYS_MAX];
        for (slot, write) in hashes.iter_mut().zip(writes.iter()) {
            let hash = *slot.insert(self.hash(write.key()));
            load(self.geometry.bucket_offset(hash), BUCKET_BYTES);
        }
        for hash in hashes.into_iter().flatten() {
            let mut pointers = self.pointers(self.geometry.bucket_offset(hash));
            if let Some(pointer) = pointers.find(|pointer| pointer.may_lead_to(hash)) {
                let len = pointer.slot_bytes().min(PREFETCH_RECORD_BYTES);
                load(pointer.offset(), len);
            }
        }
    }

    /// The hash under which the record at `offset` is indexed.
    pub(super) fn hash_at(&self, offset: usize) -> KeyHash {
        let record = self.record(offset);
        piece_hash(hash_key(self.seed, record.key), record.header.piece.into())
    }

    /// Rewrites a bucket in one step, so that readers see it before or after and never between.
    fn fill_bucket(&mut self, offset: usize, pointers: &[Pointer], purged: Timestamp) {
        let (visible, spilled) = pointers.split_at(pointers.len().min(BUCKET_POINTERS));
        self.edit_bucket(offset, |bucket| {
            bucket.slots.as_mut_bytes().fill(0);
            bucket.slots[..visible.len()].copy_from_slice(visible);
            bucket.len.set(visible.len() as u16);
            bucket.spilled = (!spilled.is_empty()).into();
            bucket.purged.set(purged.0);
        });
        if spilled.is_empty() {
            self.spills.remove(&offset);
        } else {
            self.spills.insert(offset, spilled.to_vec());
        }
    }

    pub(super) fn create_bucket(&mut self, offset: usize, pointers: &[Pointer], purged: Timestamp) {
        self.fill_bucket(offset, pointers, purged);
        self.set_hint(offset, false);
    }

    /// Adds, replaces or removes a pointer. `purged` dates a tombstone that goes with it.
    pub(super) fn repoint(
        &mut self,
        hash: KeyHash,
        old: Option<Pointer>,
        new: Option<Pointer>,
        purged: Timestamp,
    ) {
        let offset = self.geometry.bucket_offset(hash);
        let mut pointers = std::mem::take(&mut self.scratch);
        pointers.clear();
        pointers.extend(self.pointers(offset).filter(|&p| Some(p) != old).chain(new));
        let purged = purged.max(Timestamp(self.bucket(offset).purged.get()));
        self.fill_bucket(offset, &pointers, purged);
        self.scratch = pointers;
        self.records = self.records + usize::from(new.is_some()) - usize::from(old.is_some());
        self.peak_records = self.peak_records.max(self.records);
    }

    /// Splits the next bucket, if the index is due to grow.
    pub(super) fn grow(&mut self) -> Result<(), Exhausted> {
        let buckets = self.geometry.buckets as usize;
        if self.records <= buckets * BUCKET_LOAD {
            return Ok(());
        }
        let new = buckets * BUCKET_BYTES;
        if new == self.heap.index_end()
            && let Some(eviction) = self.heap.extend_index()?
        {
            self.evacuate(&eviction);
        }
        let old = (buckets - (1 << buckets.ilog2())) * BUCKET_BYTES;
        let mut pointers = std::mem::take(&mut self.scratch);
        pointers.clear();
        pointers.extend(self.pointers(old));
        self.geometry.buckets += 1;
        let mut staying = 0;
        for at in 0..pointers.len() {
            let hash = self.hash_at(pointers[at].offset());
            if self.geometry.bucket_offset(hash) == old {
                pointers.swap(staying, at);
                staying += 1;
            }
        }
        let purged = Timestamp(self.bucket(old).purged.get());
        self.create_bucket(new, &pointers[staying..], purged);
        self.create_bucket(old, &pointers[..staying], purged);
        self.scratch = pointers;
        Ok(())
    }

    fn evacuate(&mut self, page: &Eviction) {
        for slot in 0..page.slots {
            let within = slot * page.class.slot_bytes();
            self.relocate(page.class, page.from + within, page.to + within);
        }
    }
}
