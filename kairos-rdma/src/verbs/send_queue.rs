//! What the work requests in flight hold: places in the send queue, and parts of the buffer.
//!
//! Both come back only when a completion is polled, and most requests ask for none. So one is asked
//! for well before either runs out. It stands for every request before it.

use std::{collections::VecDeque, ops::Range};

use crate::memory::CACHE_LINE_BYTES;

const SIGNAL_EVERY: u64 = 16;

/// Part of the buffer, lent in pieces that come back in the same order.
struct Ring {
    range: Range<usize>,
    lent: u64,
    returned: u64,
}

impl Ring {
    fn new(range: Range<usize>) -> Self {
        Self {
            range,
            lent: 0,
            returned: 0,
        }
    }

    /// The offset of `len` contiguous bytes.
    #[inline]
    fn lend(&mut self, len: usize) -> Option<usize> {
        let (size, len) = (self.range.len(), len.next_multiple_of(CACHE_LINE_BYTES));
        let at = self.lent as usize & size.wrapping_sub(1);
        let (at, skipped) = if at + len > size {
            (0, size - at)
        } else {
            (at, 0)
        };
        let lent = self.lent + (skipped + len) as u64;
        (lent - self.returned <= size as u64).then(|| {
            self.lent = lent;
            self.range.start + at
        })
    }
}

/// A work request that has been given its place.
#[derive(Clone, Copy)]
pub(super) struct Work {
    /// Counts up, and is never used again.
    pub id: u64,
    pub offset: usize,
    pub len: usize,
    /// The caller's token, if it is a READ.
    pub token: Option<u64>,
    /// Its ring's `lent`, just after it.
    end: u64,
}

pub(super) struct SendQueue {
    in_flight: VecDeque<Work>,
    depth: usize,
    outgoing: Ring,
    incoming: Ring,
    next_id: u64,
    /// Requests below this id are covered by one that is signalled.
    signalled: u64,
    signalled_bytes: u64,
}

impl SendQueue {
    /// SENDs and WRITEs leave from `outgoing`, and READs land in `incoming`. The length of each is
    /// zero or a power of two.
    pub fn new(depth: usize, outgoing: Range<usize>, incoming: Range<usize>) -> Self {
        Self {
            in_flight: VecDeque::with_capacity(depth),
            depth,
            outgoing: Ring::new(outgoing),
            incoming: Ring::new(incoming),
            next_id: 0,
            signalled: 0,
            signalled_bytes: 0,
        }
    }

    /// The longest SEND or WRITE that is sure to find room in the end.
    #[inline]
    pub fn piece_max(&self) -> usize {
        self.outgoing.range.len() / 4
    }

    /// Finds room for a request: a READ if it has a token.
    #[inline]
    pub fn admit(&mut self, len: usize, token: Option<u64>) -> Option<Work> {
        (self.in_flight.len() + 1 < self.depth).then(|| self.place(len, token))?
    }

    /// Takes the place that [`Self::admit`] leaves free.
    pub fn admit_last(&mut self) -> Option<Work> {
        self.place(0, None)
    }

    #[inline]
    fn place(&mut self, len: usize, token: Option<u64>) -> Option<Work> {
        let ring = self.ring(token);
        let (offset, end) = (ring.lend(len)?, ring.lent);
        let id = self.next_id;
        let work = Work {
            id,
            offset,
            len,
            token,
            end,
        };
        self.next_id += 1;
        self.in_flight.push_back(work);
        Some(work)
    }

    #[inline]
    fn ring(&mut self, token: Option<u64>) -> &mut Ring {
        match token {
            Some(_) => &mut self.incoming,
            None => &mut self.outgoing,
        }
    }

    /// Whether the newest request must be signalled.
    #[inline]
    pub fn needs_signal(&self) -> bool {
        self.next_id - self.signalled >= SIGNAL_EVERY
            || self.outgoing.lent - self.signalled_bytes >= self.piece_max() as u64
    }

    /// The newest request is signalled.
    #[inline]
    pub fn mark_signalled(&mut self) {
        (self.signalled, self.signalled_bytes) = (self.next_id, self.outgoing.lent);
    }

    /// The oldest request in flight, if a completion is on its way.
    pub fn awaited(&self) -> Option<u64> {
        let oldest = self.in_flight.front()?.id;
        (oldest < self.signalled).then_some(oldest)
    }

    /// Retires the oldest request, if the completion of `id` covers it.
    #[inline]
    pub fn retire(&mut self, id: u64) -> Option<Work> {
        let work = *self.in_flight.front().filter(|work| work.id <= id)?;
        self.in_flight.pop_front();
        self.ring(work.token).returned = work.end;
        Some(work)
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*};

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_full_queue_always_has_a_completion_coming_and_pieces_never_overlap(
            lens in vec(prop_oneof![0..4usize, 0..=1024usize], 0..300),
        ) {
            let mut queue = SendQueue::new(32, 100..4196, 0..0);
            let mut signalled = VecDeque::new();
            for len in lens {
                let work = loop {
                    if let Some(work) = queue.admit(len, None) {
                        break work;
                    }
                    let id = signalled.pop_front().expect("the queue is stuck");
                    while queue.retire(id).is_some() {}
                };
                if queue.needs_signal() {
                    queue.mark_signalled();
                    signalled.push_back(work.id);
                }
                prop_assert!(queue.in_flight.len() < 32);
                prop_assert!(work.offset >= 100 && work.offset + len <= 4196);
                for other in queue.in_flight.iter().filter(|other| other.id != work.id) {
                    let start = other.offset.max(work.offset);
                    prop_assert!(start >= (other.offset + other.len).min(work.offset + len));
                }
            }
        }
    }
}
