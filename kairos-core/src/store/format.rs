//! The bytes of a store as one-sided readers see them.
//!
//! A reader copies a bucket or a record while the server may be changing it, so each carries a
//! checksum. The checksum is tied to the address and to a salt that is new whenever the store is
//! emptied. Thus bytes pass only where and while the server means them: not when torn, not when
//! freed, not inside another key's value, and not against the watermark of another replica.

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::heap::{Class, SLOT_MAX_BYTES, SLOT_UNIT_BYTES};
use crate::hash::{checksum, scramble};
use crate::types::{KeyHash, Timestamp};
use crate::wire::Geometry;

/// Both kinds of block begin with a checksum and a hint that the checksum does not cover.
const CHECKED_FROM: usize = 9;
/// The offset of that hint. It says that a write is staged, so readers had better ask the server.
pub(super) const STAGED_HINT: usize = 8;

pub(super) const HEADER_BYTES: usize = size_of::<Header>();
pub(crate) const BUCKET_BYTES: usize = size_of::<Bucket>();
pub(super) const BUCKET_POINTERS: usize = 29;
const TOMBSTONE: u32 = u32::MAX;

impl Geometry {
    /// The offset of a key's bucket, by linear hashing.
    pub(crate) fn bucket_offset(self, hash: KeyHash) -> usize {
        let buckets = u64::from(self.buckets.max(1));
        let span = buckets.next_power_of_two();
        let mut bucket = hash.0 & (span - 1);
        if bucket >= buckets {
            bucket -= span / 2;
        }
        bucket as usize * BUCKET_BYTES
    }

    /// The part of a checksum that depends on where the block is.
    pub(super) fn stamp(self, offset: usize) -> u64 {
        scramble(self.salt ^ offset as u64)
    }

    fn checksum(self, offset: usize, block: &[u8]) -> [u8; 8] {
        (checksum(&block[CHECKED_FROM..]) ^ self.stamp(offset)).to_le_bytes()
    }

    pub(super) fn set_checksum(self, offset: usize, block: &mut [u8]) {
        let checksum = self.checksum(offset, block);
        block[..8].copy_from_slice(&checksum);
    }

    /// Checks a bucket that was copied from `offset`.
    pub(crate) fn open_bucket(self, offset: usize, bytes: &[u8]) -> Option<&Bucket> {
        let bucket = Bucket::ref_from_bytes(bytes).ok()?;
        (bucket.checksum == self.checksum(offset, bytes)).then_some(bucket)
    }

    /// Checks a record that was copied from `offset`.
    pub(crate) fn open_record(self, offset: usize, bytes: &[u8]) -> Option<Record<'_>> {
        let record = Record::parse(bytes)?;
        let checksum = self.checksum(offset, &bytes[..record.len()]);
        (record.header.checksum == checksum).then_some(record)
    }
}

/// An index entry: 26 bits of the key's hash, the slot's class, and its offset. Zero is none.
#[derive(
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    FromBytes,
    IntoBytes,
    Immutable,
    KnownLayout,
    Unaligned,
)]
#[repr(transparent)]
pub struct Pointer(U64);

impl Pointer {
    pub(super) fn new(hash: KeyHash, class: Class, offset: usize) -> Self {
        let unit = (offset / SLOT_UNIT_BYTES) as u64;
        Self(U64::new(
            Self::tag(hash) << 38 | u64::from(class.0) << 32 | unit,
        ))
    }

    /// The bits between those that choose the bucket and those that choose the shard.
    fn tag(hash: KeyHash) -> u64 {
        (hash.0 >> 22) & ((1 << 26) - 1)
    }

    pub(crate) fn may_lead_to(self, hash: KeyHash) -> bool {
        self.0.get() >> 38 == Self::tag(hash) && self != Self::default()
    }

    pub(super) fn class(self) -> Class {
        Class((self.0.get() >> 32) as u8 & 63)
    }

    pub(crate) fn offset(self) -> usize {
        self.0.get() as u32 as usize * SLOT_UNIT_BYTES
    }

    pub(crate) fn slot_bytes(self) -> usize {
        self.class().slot_bytes()
    }
}

/// One READ's worth of the index. It alone proves a key absent, so no move can hide a key.
#[derive(Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(crate) struct Bucket {
    checksum: [u8; 8],
    pub staged: u8,
    /// Whether the server holds further pointers for this bucket, which readers cannot see.
    pub spilled: u8,
    pub(super) len: U16,
    /// The size of the index when this was written. A split rewrites the bucket that it splits.
    pub buckets: U32,
    /// The newest tombstone that was purged from here. The watermark had passed it by then.
    pub purged: U64,
    pub(super) slots: [Pointer; BUCKET_POINTERS],
}

impl Bucket {
    pub fn pointers(&self) -> &[Pointer] {
        &self.slots[..usize::from(self.len.get()).min(BUCKET_POINTERS)]
    }
}

#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub(crate) struct Header {
    checksum: [u8; 8],
    pub staged: u8,
    /// A value too large for one slot is cut into pieces, each a record with the same key.
    pub piece: u8,
    key_len: U16,
    /// Of the whole value.
    value_len: U32,
    version: U64,
    write_gap_ns: U64,
}

impl Header {
    pub(super) fn new(key: &[u8], value: Option<&[u8]>, version: Timestamp, gap_ns: u64) -> Self {
        Self {
            checksum: [0; 8],
            staged: 0,
            piece: 0,
            key_len: U16::new(key.len() as u16),
            value_len: U32::new(value.map_or(TOMBSTONE, |value| value.len() as u32)),
            version: U64::new(version.0),
            write_gap_ns: U64::new(gap_ns),
        }
    }

    pub fn version(&self) -> Timestamp {
        Timestamp(self.version.get())
    }

    pub fn write_gap_ns(&self) -> u64 {
        self.write_gap_ns.get()
    }

    pub fn is_tombstone(&self) -> bool {
        self.value_len.get() == TOMBSTONE
    }

    fn value_bytes(&self) -> usize {
        if self.is_tombstone() {
            0
        } else {
            self.value_len.get() as usize
        }
    }

    fn piece_bytes(&self) -> usize {
        let space = SLOT_MAX_BYTES - HEADER_BYTES;
        space.saturating_sub(self.key_len.get().into()).max(1)
    }

    pub fn pieces(&self) -> usize {
        self.value_bytes().div_ceil(self.piece_bytes()).max(1)
    }

    /// The part of the value that goes in the given piece.
    pub(super) fn span(&self, piece: usize) -> std::ops::Range<usize> {
        let at = |piece: usize| (piece * self.piece_bytes()).min(self.value_bytes());
        at(piece)..at(piece + 1)
    }
}

/// A header, a key and a value or a piece of one.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Record<'a> {
    pub header: &'a Header,
    pub key: &'a [u8],
    pub data: &'a [u8],
}

impl<'a> Record<'a> {
    pub(super) fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (header, rest) = Header::ref_from_prefix(bytes).ok()?;
        let (key, rest) = rest.split_at_checked(header.key_len.get().into())?;
        let data = rest.get(..header.span(header.piece.into()).len())?;
        Some(Self { header, key, data })
    }

    pub(super) fn len(&self) -> usize {
        HEADER_BYTES + self.key.len() + self.data.len()
    }
}

/// The hash under which a piece is indexed. The first piece has the key's own.
pub(super) fn piece_hash(hash: KeyHash, piece: usize) -> KeyHash {
    match piece {
        0 => hash,
        _ => KeyHash(scramble(hash.0.wrapping_add(piece as u64))),
    }
}
