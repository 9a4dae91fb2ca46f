//! A GET by one-sided reads: one if the record's address is remembered, and otherwise two.

use super::format::{BUCKET_BYTES, Pointer};
use crate::types::{KeyHash, Timestamp};
use crate::wire::{Bytes, Found, Geometry};

/// After this many reads, a race with the server is better settled by asking it.
const READS_MAX: u8 = 6;

/// A lookup in progress, against one store.
#[derive(Clone, Copy, Debug)]
pub struct Lookup {
    /// Corrected by the buckets that are read.
    pub geometry: Geometry,
    /// Learned from the same store before the first read was sent.
    pub watermark: Timestamp,
    /// The record being read, or `None` while the bucket is.
    pub record: Option<Pointer>,
    reads: u8,
}

/// What a [`Lookup`] needs next.
pub enum Step<'a> {
    /// Read [`Lookup::target`] next.
    Read,
    /// Nothing: this is the answer.
    Done(Found<'a>),
    /// One-sided reads cannot settle it.
    AskServer,
}

impl Lookup {
    /// Starts at the `remembered` record, or else at the bucket.
    pub fn new(geometry: Geometry, watermark: Timestamp, remembered: Option<Pointer>) -> Self {
        Self {
            geometry,
            watermark,
            record: remembered,
            reads: 1,
        }
    }

    /// The offset and length to read.
    pub fn target(&self, hash: KeyHash) -> (usize, usize) {
        match self.record {
            Some(pointer) => (pointer.offset(), pointer.slot_bytes()),
            None => (self.geometry.bucket_offset(hash), BUCKET_BYTES),
        }
    }

    /// Takes the bytes that were read from the target.
    pub fn advance<'a>(&mut self, hash: KeyHash, key: &[u8], bytes: &'a [u8]) -> Step<'a> {
        let (offset, _) = self.target(hash);
        let step = match self.record {
            Some(_) => self.take_record(offset, key, bytes),
            None => self.take_bucket(offset, hash, bytes),
        };
        self.reads += 1;
        match step {
            Step::Read if self.reads > READS_MAX => Step::AskServer,
            step => step,
        }
    }

    fn take_record<'a>(&mut self, offset: usize, key: &[u8], bytes: &'a [u8]) -> Step<'a> {
        let record = self.geometry.open_record(offset, bytes);
        let Some(record) = record.filter(|record| record.key == key && record.header.piece == 0)
        else {
            // The record may have moved, so this proves nothing about the key.
            self.record = None;
            return Step::Read;
        };
        if record.header.staged != 0 || record.header.pieces() > 1 {
            return Step::AskServer;
        }
        let value = (!record.header.is_tombstone()).then_some(Bytes(record.data));
        self.done(value, record.header.version(), record.header.write_gap_ns())
    }

    fn take_bucket<'a>(&mut self, offset: usize, hash: KeyHash, bytes: &[u8]) -> Step<'a> {
        let Some(bucket) = self.geometry.open_bucket(offset, bytes) else {
            return Step::Read;
        };
        self.geometry.buckets = self.geometry.buckets.max(bucket.buckets.get());
        if self.geometry.bucket_offset(hash) != offset {
            return Step::Read;
        }
        self.record = (bucket.pointers().iter().copied()).find(|p| p.may_lead_to(hash));
        if self.record.is_some() {
            Step::Read
        } else if bucket.spilled != 0 || bucket.staged != 0 {
            Step::AskServer
        } else {
            // A delete after our watermark may have been purged already. The bucket dates it.
            self.done(None, Timestamp(bucket.purged.get()), 0)
        }
    }

    fn done<'a>(&self, value: Option<Bytes<'a>>, version: Timestamp, gap_ns: u64) -> Step<'a> {
        Step::Done(Found {
            value,
            version,
            fresh: version.max(self.watermark),
            write_gap_ns: gap_ns,
        })
    }
}
