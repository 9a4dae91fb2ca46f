//! A dialer's view of a region on the same host.

use std::cell::Cell;

use crate::{Counters, memory::Memory};

/// A read-only mapping of the acceptor's [`Region`](crate::Region).
pub struct Mapping {
    memory: Memory,
    reads: Cell<u64>,
    bytes_read: Cell<u64>,
}

impl Mapping {
    pub(crate) fn new(memory: Memory) -> Self {
        Self {
            memory,
            reads: Cell::new(0),
            bytes_read: Cell::new(0),
        }
    }

    /// The region's length in bytes.
    #[inline]
    pub fn size(&self) -> u64 {
        self.memory.len() as u64
    }

    /// Fills `into` from `offset`, or returns false if that range is outside the region.
    ///
    /// Successive copies are ordered. Within one, bytes are read in any order and may be torn.
    #[inline]
    #[must_use]
    pub fn copy_to(&self, offset: u64, into: &mut [u8]) -> bool {
        if !fits(offset, into.len(), self.size()) {
            return false;
        }
        self.memory.read(offset as usize, into);
        self.reads.set(self.reads.get() + 1);
        self.bytes_read
            .set(self.bytes_read.get() + into.len() as u64);
        true
    }

    /// Starts loading a range into the cache. A range outside the region is ignored.
    #[inline]
    pub fn prefetch(&self, offset: u64, len: usize) {
        if fits(offset, len, self.size()) {
            self.memory.prefetch(offset as usize, len);
        }
    }

    pub(crate) fn counters(&self) -> Counters {
        Counters {
            reads: self.reads.get(),
            bytes_read: self.bytes_read.get(),
            ..Counters::default()
        }
    }
}

/// Whether a range lies inside a region of `size` bytes.
#[inline]
pub(crate) fn fits(offset: u64, len: usize, size: u64) -> bool {
    offset <= size && len as u64 <= size - offset
}
