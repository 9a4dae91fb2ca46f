//! The recent entries of a shard's log, encoded as they are sent.

use std::collections::VecDeque;

use crate::types::{Epoch, Position};
use crate::wire::{Entry, List, Logged, decode, encode};

/// A segment takes entries until it is this long, at most. It is also the size of one append.
const SEGMENT_BYTES: usize = 64 << 10;
const SPARES_MAX: usize = 64;

#[derive(Debug, Default)]
struct Segment {
    first: u64,
    /// The bytes in the log before this segment, since it began.
    offset: u64,
    bytes: Vec<u8>,
    /// Each entry's epoch, and where it ends.
    entries: Vec<(Epoch, usize)>,
}

impl Segment {
    fn start_of(&self, at: usize) -> usize {
        at.checked_sub(1).map_or(0, |before| self.entries[before].1)
    }
}

#[derive(Debug)]
pub(super) struct Log {
    /// How much is kept for replicas that lag.
    keep_bytes: usize,
    /// The last entry that has been dropped.
    base: Position,
    last: Position,
    segments: VecDeque<Segment>,
    spares: Vec<Segment>,
}

impl Log {
    pub fn new(keep_bytes: usize) -> Self {
        Self {
            keep_bytes,
            base: Position::default(),
            last: Position::default(),
            segments: VecDeque::new(),
            spares: Vec::new(),
        }
    }

    /// Empties the log, which then continues from `base`.
    pub fn reset(&mut self, base: Position) {
        (self.base, self.last) = (base, base);
        self.segments.clear();
    }

    pub fn base(&self) -> Position {
        self.base
    }

    pub fn last(&self) -> Position {
        self.last
    }

    fn locate(&self, index: u64) -> Option<(&Segment, usize)> {
        let after = self
            .segments
            .partition_point(|segment| segment.first <= index);
        let segment = &self.segments[after.checked_sub(1)?];
        (index <= self.last.index).then(|| (segment, (index - segment.first) as usize))
    }

    /// `None` before the base or past the end.
    pub fn position(&self, index: u64) -> Option<Position> {
        let Some((segment, at)) = self.locate(index) else {
            return (index == self.base.index).then_some(self.base);
        };
        let (epoch, _) = segment.entries[at];
        Some(Position { epoch, index })
    }

    /// The epoch and the encoding of an entry, if the log has it.
    pub fn encoded(&self, index: u64) -> Option<(Epoch, &[u8])> {
        let (segment, at) = self.locate(index)?;
        let (epoch, end) = segment.entries[at];
        Some((epoch, &segment.bytes[segment.start_of(at)..end]))
    }

    pub fn entry(&self, index: u64) -> Entry<'_> {
        let (_, bytes) = self
            .encoded(index)
            .expect("only applied entries are dropped");
        decode::<Logged>(bytes).expect("encoded by `push`").entry
    }

    /// A run of entries that starts at `index`, and the index of its last.
    pub fn run(&self, index: u64) -> Option<(List<'_, Logged<'_>>, u64)> {
        let (segment, at) = self.locate(index)?;
        let entries = List::from_checked(&segment.bytes[segment.start_of(at)..]);
        Some((entries, segment.first + segment.entries.len() as u64 - 1))
    }

    fn end_offset(&self) -> u64 {
        let last = self.segments.back();
        last.map_or(0, |segment| segment.offset + segment.bytes.len() as u64)
    }

    /// The size of the retained entries after `index`.
    pub fn bytes_after(&self, index: u64) -> usize {
        let start = self.locate(index.max(self.base.index).saturating_add(1));
        let start = start.map(|(segment, at)| segment.offset + segment.start_of(at) as u64);
        start.map_or(0, |start| (self.end_offset() - start) as usize)
    }

    pub fn push(&mut self, logged: &Logged<'_>) -> u64 {
        self.last = Position {
            epoch: logged.epoch,
            index: self.last.index + 1,
        };
        // Only whole segments are dropped, so they must be smaller than what is kept.
        let full_bytes = (self.keep_bytes / 4).clamp(256, SEGMENT_BYTES);
        if (self.segments.back()).is_none_or(|segment| segment.bytes.len() >= full_bytes) {
            let mut segment = self.spares.pop().unwrap_or_default();
            segment.bytes.reserve(2 * full_bytes);
            (segment.first, segment.offset) = (self.last.index, self.end_offset());
            self.segments.push_back(segment);
        }
        let segment = self.segments.back_mut().expect("pushed above");
        encode(logged, &mut segment.bytes);
        segment.entries.push((logged.epoch, segment.bytes.len()));
        self.last.index
    }

    /// Removes the entries after `index`, which must be in the log or be its base.
    pub fn truncate(&mut self, index: u64) {
        self.last = self.position(index).expect("checked by the caller");
        while self
            .segments
            .back()
            .is_some_and(|segment| segment.first > index)
        {
            self.segments.pop_back();
        }
        if let Some(segment) = self.segments.back_mut() {
            let keep = (index + 1 - segment.first) as usize;
            segment.bytes.truncate(segment.start_of(keep));
            segment.entries.truncate(keep);
        }
    }

    /// Drops the segments that every replica has. Past `keep_bytes` it drops any up to
    /// `droppable`, and a replica that still needed it must take a snapshot.
    pub fn trim(&mut self, droppable: u64, min_match_index: u64) {
        while let Some(end) = self.segments.get(1).map(|next| next.first - 1)
            && end <= droppable
            && (end <= min_match_index || self.bytes_after(0) > self.keep_bytes)
        {
            self.base = self.position(end).expect("in the first segment");
            let mut segment = self.segments.pop_front().expect("there are two");
            if segment.bytes.capacity() <= 2 * SEGMENT_BYTES && self.spares.len() < SPARES_MAX {
                segment.bytes.clear();
                segment.entries.clear();
                self.spares.push(segment);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::Timestamp;

    fn log_of(entries: u64) -> Log {
        let mut log = Log::new(usize::MAX);
        for index in 1..=entries {
            log.push(&Logged {
                epoch: Epoch(1 + index / 10_000),
                entry: Entry::Close(Timestamp(index)),
            });
        }
        log
    }

    #[test]
    fn truncating_across_segments_keeps_the_prefix() {
        let mut log = log_of(30_000);
        log.truncate(10_000);
        assert_eq!((log.last().epoch, log.last().index), (Epoch(2), 10_000));
        assert_eq!(log.entry(10_000), Entry::Close(Timestamp(10_000)));
        assert!(log.run(10_001).is_none());
        assert_eq!(log.bytes_after(0), log_of(10_000).bytes_after(0));
    }

    #[test]
    fn trimming_waits_for_a_laggard_only_within_its_bound() {
        let mut log = log_of(30_000);
        log.trim(25_000, 0);
        assert_eq!(log.base().index, 0);
        log.keep_bytes = 0;
        log.trim(25_000, 0);
        assert!((10_000..=25_000).contains(&log.base().index));
        assert_eq!(log.position(log.base().index), Some(log.base()));
        assert_eq!(log.entry(25_001), Entry::Close(Timestamp(25_001)));
    }
}
