//! Where a history keeps its versions: packed into chunks, and chained by their keys' hashes.
//!
//! Under a snapshot, the first write to each key comes here on every replica. So adding a version
//! costs one random access and a copy. The chains are in the order of the hashes with their bits
//! reversed, in which a scan's runs of keys lie together.

use std::ops::RangeInclusive;

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use crate::types::{KeyHash, Timestamp, prefetch};
use crate::wire::Write;

/// An arena's chunks double from the first size to the second, so that a small one is cheap.
const CHUNK_MIN_BYTES: usize = 512;
const CHUNK_MAX_BYTES: usize = 32 << 10;
/// There is a chain for about this much of the budget.
const CHAIN_BYTES: usize = 512;
const CHAIN_BITS: RangeInclusive<u32> = 4..=24;
/// A scan skips this many chains at once, if all are empty.
const BLOCK_CHAINS: usize = 512;
const TOMBSTONE: u32 = u32::MAX;
/// Ends a chain.
const NOWHERE: Place = 0;

/// A chunk's number plus one, and in the low half an offset there.
type Place = u64;

/// A version that a later one has replaced.
#[derive(Clone, Copy)]
pub(super) struct Replaced<'a> {
    pub hash: KeyHash,
    pub write: Write<'a>,
    pub version: Timestamp,
    /// A later write to the key. There may have been others in between.
    pub until: Timestamp,
}

impl Replaced<'_> {
    pub fn spans(&self, at: Timestamp) -> bool {
        (self.version..self.until).contains(&at)
    }

    pub fn size_bytes(&self) -> usize {
        size_of::<Header>() + self.write.key().len() + self.write.value().map_or(0, <[u8]>::len)
    }
}

/// The key and the value follow.
#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Header {
    next: U64,
    hash: U64,
    version: U64,
    until: U64,
    value_len: U32,
    key_len: U16,
}

/// The version at the start of `bytes`, and the next in its chain.
fn parse(bytes: &[u8]) -> Option<(Replaced<'_>, Place)> {
    let (header, rest) = Header::ref_from_prefix(bytes).ok()?;
    let (key, rest) = rest.split_at(header.key_len.get().into());
    let value = (header.value_len != TOMBSTONE).then(|| &rest[..header.value_len.get() as usize]);
    let replaced = Replaced {
        hash: KeyHash(header.hash.get()),
        write: Write::new(key, value),
        version: Timestamp(header.version.get()),
        until: Timestamp(header.until.get()),
    };
    Some((replaced, header.next.get()))
}

/// The versions in a chunk.
pub(super) fn unpack(mut chunk: &[u8]) -> impl Iterator<Item = Replaced<'_>> {
    std::iter::from_fn(move || {
        let (replaced, _) = parse(chunk)?;
        chunk = &chunk[replaced.size_bytes()..];
        Some(replaced)
    })
}

/// The numbers of some chunks that go together.
pub(super) type Arena = Vec<u32>;

pub(super) struct Versions {
    chain_bits: u32,
    /// The first version of each chain. Empty until there is one.
    heads: Vec<Place>,
    /// How many versions each block of chains has.
    counts: Vec<u32>,
    chunks: Vec<Vec<u8>>,
    vacant: Vec<u32>,
    used_bytes: usize,
}

impl Versions {
    pub fn new(budget_bytes: usize) -> Self {
        let chain_bits = (budget_bytes / CHAIN_BYTES).max(1).ilog2();
        Self {
            chain_bits: chain_bits.clamp(*CHAIN_BITS.start(), *CHAIN_BITS.end()),
            heads: Vec::new(),
            counts: Vec::new(),
            chunks: Vec::new(),
            vacant: Vec::new(),
            used_bytes: 0,
        }
    }

    pub fn used_bytes(&self) -> usize {
        self.used_bytes
    }

    fn chain_of(&self, reversed: u64) -> usize {
        (reversed >> (u64::BITS - self.chain_bits)) as usize
    }

    pub fn prefetch(&self, hash: KeyHash) {
        prefetch((self.heads.as_ptr()).wrapping_add(self.chain_of(hash.0.reverse_bits())));
    }

    pub fn add(&mut self, arena: &mut Arena, old: Replaced<'_>) {
        if self.heads.is_empty() {
            self.heads = vec![NOWHERE; 1 << self.chain_bits];
            self.counts = vec![0; self.heads.len().div_ceil(BLOCK_CHAINS)];
        }
        let number = self.chunk_with_room(arena, old.size_bytes());
        let (chain, value) = (self.chain_of(old.hash.0.reverse_bits()), old.write.value());
        let chunk = &mut self.chunks[number as usize];
        let place = u64::from(number + 1) << u32::BITS | chunk.len() as u64;
        let header = Header {
            next: std::mem::replace(&mut self.heads[chain], place).into(),
            hash: old.hash.0.into(),
            version: old.version.0.into(),
            until: old.until.0.into(),
            value_len: value.map_or(TOMBSTONE, |value| value.len() as u32).into(),
            key_len: (old.write.key().len() as u16).into(),
        };
        for part in [
            header.as_bytes(),
            old.write.key(),
            value.unwrap_or_default(),
        ] {
            chunk.extend_from_slice(part);
        }
        self.counts[chain / BLOCK_CHAINS] += 1;
        self.used_bytes += old.size_bytes();
    }

    fn chunk_with_room(&mut self, arena: &mut Arena, bytes: usize) -> u32 {
        let last = arena
            .last()
            .map(|&number| (number, &self.chunks[number as usize]));
        if let Some((number, _)) = last.filter(|(_, chunk)| chunk.len() + bytes <= chunk.capacity())
        {
            return number;
        }
        let usual_bytes = (CHUNK_MIN_BYTES << arena.len().min(16)).min(CHUNK_MAX_BYTES);
        let number = self.vacant.pop().unwrap_or_else(|| {
            self.chunks.push(Vec::new());
            self.chunks.len() as u32 - 1
        });
        // A whole number of versions of this size, or large ones would leave much of it unused.
        self.chunks[number as usize] = Vec::with_capacity((usual_bytes / bytes).max(1) * bytes);
        // A large version must not strand the room that is left in the last chunk.
        let is_large = bytes > CHUNK_MAX_BYTES / 2;
        arena.insert(arena.len().saturating_sub(usize::from(is_large)), number);
        number
    }

    fn at(&self, place: Place) -> Option<(Replaced<'_>, Place)> {
        let chunk = &self.chunks[((place >> u32::BITS) as usize).checked_sub(1)?];
        parse(&chunk[place as u32 as usize..])
    }

    /// Takes a chunk's versions out of their chains, and gives it up.
    pub fn remove(&mut self, number: u32) -> Vec<u8> {
        let chunk = &self.chunks[number as usize];
        let mut offset = 0;
        let versions = Vec::from_iter(unpack(chunk).map(|old| {
            self.prefetch(old.hash);
            let place = u64::from(number + 1) << u32::BITS | offset;
            offset += old.size_bytes() as u64;
            (self.chain_of(old.hash.0.reverse_bits()), place)
        }));
        // The newest is first in its chain.
        versions
            .into_iter()
            .rev()
            .for_each(|(chain, place)| self.unlink(chain, place));
        self.used_bytes -= offset as usize;
        self.vacant.push(number);
        std::mem::take(&mut self.chunks[number as usize])
    }

    fn unlink(&mut self, chain: usize, place: Place) {
        self.counts[chain / BLOCK_CHAINS] -= 1;
        let next = |place| self.at(place).expect("a version is in its chain").1;
        let (after, mut before) = (next(place), self.heads[chain]);
        if before == place {
            self.heads[chain] = after;
            return;
        }
        while next(before) != place {
            before = next(before);
        }
        let chunk = &mut self.chunks[(before >> u32::BITS) as usize - 1];
        let header = Header::mut_from_prefix(&mut chunk[before as u32 as usize..]);
        header.expect("it has just been read").0.next = after.into();
    }

    /// The chains of the hashes whose reversals are in a range, in that order, each with the first
    /// of those hashes. The chains at the ends may have others too, and empty ones may be left out.
    pub fn chains(
        &self,
        reversed: RangeInclusive<u64>,
    ) -> impl Iterator<Item = (KeyHash, impl Iterator<Item = Replaced<'_>>)> {
        let (start, end) = reversed.into_inner();
        let (low, high) = (self.chain_of(start), self.chain_of(end));
        let blocks = (low / BLOCK_CHAINS..=high / BLOCK_CHAINS)
            .filter(|&block| self.counts.get(block).is_some_and(|&count| count > 0));
        let within =
            move |block| low.max(block * BLOCK_CHAINS)..(high + 1).min((block + 1) * BLOCK_CHAINS);
        blocks.flat_map(within).map(move |chain| {
            let first = start.max((chain as u64) << (u64::BITS - self.chain_bits));
            let mut place = self.heads[chain];
            let versions = std::iter::from_fn(move || {
                let replaced;
                (replaced, place) = self.at(place)?;
                Some(replaced)
            });
            (KeyHash(first.reverse_bits()), versions)
        })
    }
}
