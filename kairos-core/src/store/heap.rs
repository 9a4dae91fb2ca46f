//! Slots for records, in size classes that have no holes.
//!
//! Freeing a slot moves the class's last record into it. Memory in use therefore depends only
//! on what is stored, not on its history, so a write that the primary admits by simple
//! accounting is sure to fit on every replica. Pages are taken from the top of the region
//! downward, and the index grows up to meet them.

use std::ops::Range;

pub(super) const PAGE_BYTES: usize = 64 << 10;
pub(super) const SLOT_UNIT_BYTES: usize = 64;
pub(super) const SLOT_MAX_BYTES: usize = 16 << 10;
pub(super) const CLASSES: usize = 60;

/// Sizes rise by one unit up to 2 KiB, and then by one slot fewer a page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Class(pub u8);

const SLOT_BYTES: [u16; 64] = {
    let mut sizes = [SLOT_MAX_BYTES as u16; 64];
    let mut class = 0;
    while class < CLASSES {
        let units = match class {
            0..32 => class + 1,
            _ => PAGE_BYTES / SLOT_UNIT_BYTES / (63 - class),
        };
        sizes[class] = (units * SLOT_UNIT_BYTES) as u16;
        class += 1;
    }
    sizes
};

impl Class {
    pub fn fitting(bytes: usize) -> Self {
        Self(SLOT_BYTES.partition_point(|&size| usize::from(size) < bytes) as u8)
    }

    pub fn slot_bytes(self) -> usize {
        SLOT_BYTES[usize::from(self.0)].into()
    }

    fn slots_per_page(self) -> usize {
        PAGE_BYTES / self.slot_bytes()
    }

    /// A slot with its share of the unused end of its page.
    pub fn footprint_bytes(self) -> usize {
        PAGE_BYTES.div_ceil(self.slots_per_page())
    }
}

#[derive(Debug, Default)]
struct Run {
    pages: Vec<usize>,
    len: usize,
}

/// Records that must move because the index needs their page.
pub(super) struct Eviction {
    pub class: Class,
    pub from: usize,
    pub to: usize,
    pub slots: usize,
}

/// The region has no page left.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Exhausted;

#[derive(Debug)]
pub(super) struct Heap {
    runs: Vec<Run>,
    free: Vec<usize>,
    /// The pages from `index_end` to `untouched_end` have never been used.
    index_end: usize,
    untouched_end: usize,
    used_bytes: usize,
}

impl Heap {
    /// The first page belongs to the index.
    pub fn new(region_bytes: usize) -> Self {
        Self {
            runs: (0..CLASSES).map(|_| Run::default()).collect(),
            free: Vec::new(),
            index_end: PAGE_BYTES,
            untouched_end: region_bytes - region_bytes % PAGE_BYTES,
            used_bytes: 0,
        }
    }

    pub fn used_bytes(&self) -> usize {
        self.used_bytes
    }

    pub fn index_end(&self) -> usize {
        self.index_end
    }

    pub fn untouched(&self) -> Range<usize> {
        self.index_end..self.untouched_end.max(self.index_end)
    }

    fn take_page(&mut self) -> Result<usize, Exhausted> {
        if let Some(page) = self.free.pop() {
            return Ok(page);
        }
        if self.untouched_end <= self.index_end {
            return Err(Exhausted);
        }
        self.untouched_end -= PAGE_BYTES;
        Ok(self.untouched_end)
    }

    fn last_slot(&self, class: Class) -> usize {
        let run = &self.runs[usize::from(class.0)];
        let (slot, per_page) = (run.len - 1, class.slots_per_page());
        run.pages[slot / per_page] + slot % per_page * class.slot_bytes()
    }

    pub fn allocate(&mut self, class: Class) -> Result<usize, Exhausted> {
        let id = usize::from(class.0);
        if self.runs[id].len.is_multiple_of(class.slots_per_page()) {
            let page = self.take_page()?;
            self.runs[id].pages.push(page);
        }
        self.runs[id].len += 1;
        self.used_bytes += class.footprint_bytes();
        Ok(self.last_slot(class))
    }

    /// Gives up the last slot of a class. The caller moves its record into the hole.
    pub fn shrink(&mut self, class: Class) -> usize {
        let offset = self.last_slot(class);
        let run = &mut self.runs[usize::from(class.0)];
        run.len -= 1;
        if run.len.is_multiple_of(class.slots_per_page()) {
            self.free.extend(run.pages.pop());
        }
        self.used_bytes -= class.footprint_bytes();
        offset
    }

    /// Gives the index its next page.
    pub fn extend_index(&mut self) -> Result<Option<Eviction>, Exhausted> {
        let from = self.index_end;
        let mut eviction = None;
        if from >= self.untouched_end {
            if let Some(at) = self.free.iter().position(|&page| page == from) {
                self.free.swap_remove(at);
            } else {
                eviction = Some(self.evict(from)?);
            }
        }
        self.index_end += PAGE_BYTES;
        Ok(eviction)
    }

    fn evict(&mut self, from: usize) -> Result<Eviction, Exhausted> {
        let holds =
            |(id, run): (usize, &Run)| Some((id, run.pages.iter().position(|&p| p == from)?));
        let (id, at) = self
            .runs
            .iter()
            .enumerate()
            .find_map(holds)
            .ok_or(Exhausted)?;
        let to = self.take_page()?;
        self.runs[id].pages[at] = to;
        let class = Class(id as u8);
        let per_page = class.slots_per_page();
        let slots = per_page.min(self.runs[id].len - at * per_page);
        Ok(Eviction {
            class,
            from,
            to,
            slots,
        })
    }
}
