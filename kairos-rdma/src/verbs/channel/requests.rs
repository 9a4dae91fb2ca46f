//! Turns what waits in a link's queues into work requests.

use super::{Channel, Log};
use crate::{
    Counters,
    stream::Outbox,
    transport::Queues,
    verbs::{
        card::Window,
        credits::{Kind, LOG_RING_BYTES},
        queue_pair::{Operation, SLOT_BYTES},
        send_queue::Work,
    },
};

impl Channel {
    #[inline]
    pub(super) fn push(&mut self, work: Work, operation: Operation) {
        self.pair.push(work.id, operation, work.offset, work.len);
        if self.queue.needs_signal() {
            self.signal();
        }
    }

    #[inline]
    pub(super) fn signal(&mut self) {
        self.pair.signal_last();
        self.queue.mark_signalled();
        self.ticks_since_signal = 0;
    }

    /// Moves up to `max` bytes of `outbox` into the buffer, if they can be sent now.
    #[inline]
    fn stage(&mut self, outbox: &mut Outbox, max: usize) -> Option<Work> {
        let len = outbox.len().min(max);
        if len == 0 || !self.credits.can_send() {
            return None;
        }
        let work = self.queue.admit(len, None)?;
        self.pair
            .buffer
            .memory
            .write(work.offset, &outbox.waiting()[..len]);
        outbox.advance(len);
        Some(work)
    }

    #[inline]
    pub(super) fn push_message(
        &mut self,
        outbox: &mut Outbox,
        counters: &mut Counters,
    ) -> Option<()> {
        let work = self.stage(outbox, SLOT_BYTES)?;
        let immediate = self.credits.spend(Kind::Message, work.len);
        self.push(work, Operation::Send { immediate });
        counters.sends += 1;
        counters.bytes_sent += work.len as u64;
        Some(())
    }

    /// The WRITE carries immediate data, so the other end learns of it from a completion, which
    /// comes after all of its bytes are in place and can end a sleep.
    #[inline]
    pub(super) fn push_log(&mut self, outbox: &mut Outbox, counters: &mut Counters) -> Option<()> {
        let &Log {
            theirs, write_at, ..
        } = self.log.as_ref()?;
        let room = self.credits.log_room().min(LOG_RING_BYTES - write_at);
        let work = self.stage(outbox, room.min(self.queue.piece_max()))?;
        self.log.as_mut()?.write_at = (write_at + work.len) % LOG_RING_BYTES;
        let write = Operation::Write {
            immediate: self.credits.spend(Kind::Log, work.len),
            address: theirs.address + write_at as u64,
            rkey: theirs.rkey,
        };
        self.push(work, write);
        counters.writes += 1;
        counters.bytes_sent += work.len as u64;
        Some(())
    }

    /// Sends at least a byte, which the other end ignores. So it needs no room in the buffer: the
    /// byte may be another request's.
    pub(super) fn push_filler(&mut self, mut work: Work, kind: Kind) {
        work.len = work.len.max(1);
        let immediate = self.credits.spend(kind, work.len);
        self.push(work, Operation::Send { immediate });
    }

    /// The caller has checked that it may spend a credit.
    pub(super) fn push_empty(&mut self, len: usize, counters: &mut Counters) -> bool {
        let Some(work) = self.queue.admit(len, None) else {
            return false;
        };
        self.push_filler(work, Kind::Empty);
        counters.sends += 1;
        true
    }

    /// Only the last READ needs a completion, since a queue pair finishes its requests in order.
    #[inline]
    pub(super) fn push_reads(&mut self, queues: &mut Queues, counters: &mut Counters) {
        let waiting = queues.reads.len();
        while let Some(&read) = queues.reads.front()
            && let Some(work) = self.queue.admit(read.len, Some(read.token))
        {
            queues.reads.pop_front();
            let Window { address, rkey, .. } = self.windows[read.region];
            let address = address + read.offset;
            self.push(work, Operation::Read { address, rkey });
            counters.reads += 1;
        }
        if queues.reads.len() < waiting {
            self.signal();
        }
    }
}
