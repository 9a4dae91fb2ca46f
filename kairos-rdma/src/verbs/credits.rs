//! Flow control: nothing is sent unless the other end has a receive posted for it and, for a WRITE,
//! room in its log ring.
//!
//! Each SEND and WRITE spends a credit, and returns what its sender owes in its immediate data. An
//! end with nothing to say returns it in an empty SEND, which itself needs a credit. So the last
//! credit is kept for a SEND that returns many: whichever end spends its last, the other has some.
//!
//! Back-pressure is the withholding of what data has used. Credits for empty SENDs are never
//! withheld, so an end that is not being listened to can still return credits.

use crate::LinkError;

pub(super) const RECEIVES: usize = 32;
pub(super) const LOG_RING_BYTES: usize = 512 << 10;
/// One receive is kept for the goodbye.
const CREDITS: usize = RECEIVES - 1;
const RETURN_AT: usize = RECEIVES / 2;
const LOG_RETURN_AT_BYTES: usize = LOG_RING_BYTES / 4;

/// The top two bits of the immediate data. Then come six of credits, and 24 of log bytes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    Message,
    Log,
    /// Returns credits, or tests the path. Its bytes are ignored.
    Empty,
    /// The last thing that an end sends.
    Goodbye,
}

#[derive(Clone, Copy, Default)]
struct Share {
    credits: usize,
    log_bytes: usize,
}

/// One end's account of both directions.
#[derive(Default)]
pub(super) struct Credits {
    /// Used at the other end, and not yet returned.
    spent: Share,
    /// Used at this end by data that has not been delivered.
    withheld: Share,
    /// Used at this end, and ready to be returned.
    owed: Share,
}

impl Credits {
    #[inline]
    pub fn can_send(&self) -> bool {
        self.spent.credits + 1 < CREDITS
    }

    #[inline]
    pub fn log_room(&self) -> usize {
        LOG_RING_BYTES - self.spent.log_bytes
    }

    /// Whether to send a [`Kind::Empty`] now.
    #[inline]
    pub fn must_return(&self) -> bool {
        (self.owed.credits >= RETURN_AT && self.spent.credits < CREDITS)
            || (self.owed.log_bytes >= LOG_RETURN_AT_BYTES && self.can_send())
    }

    /// Accounts for a SEND or WRITE of `len` bytes, and returns its immediate data.
    #[inline]
    pub fn spend(&mut self, kind: Kind, len: usize) -> u32 {
        self.spent.credits += usize::from(kind != Kind::Goodbye);
        self.spent.log_bytes += if kind == Kind::Log { len } else { 0 };
        let owed = std::mem::take(&mut self.owed);
        (kind as u32) << 30 | (owed.credits as u32) << 24 | owed.log_bytes as u32
    }

    /// Accounts for an arrival of `len` bytes. Its receive must be posted again before the next
    /// [`Self::spend`].
    #[inline]
    pub fn receive(&mut self, immediate: u32, len: usize) -> Result<Kind, LinkError> {
        let kind = [Kind::Message, Kind::Log, Kind::Empty, Kind::Goodbye][immediate as usize >> 30];
        let (credits, log_bytes) = (
            immediate as usize >> 24 & 63,
            immediate as usize & 0xff_ffff,
        );
        if credits > self.spent.credits || log_bytes > self.spent.log_bytes {
            return Err(LinkError::Corrupt("returned credits that it never had"));
        }
        self.spent.credits -= credits;
        self.spent.log_bytes -= log_bytes;
        match kind {
            Kind::Message | Kind::Log => self.withheld.credits += 1,
            Kind::Empty => self.owed.credits += 1,
            Kind::Goodbye => {}
        }
        self.withheld.log_bytes += if kind == Kind::Log { len } else { 0 };
        if self.withheld.credits + self.owed.credits > CREDITS
            || self.withheld.log_bytes + self.owed.log_bytes > LOG_RING_BYTES
        {
            return Err(LinkError::Corrupt("sent more than its credits allow"));
        }
        Ok(kind)
    }

    /// Every whole message that has arrived has been delivered.
    #[inline]
    pub fn release(&mut self) {
        let withheld = std::mem::take(&mut self.withheld);
        self.owed.credits += withheld.credits;
        self.owed.log_bytes += withheld.log_bytes;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use proptest::{collection::vec, prelude::*};

    use super::*;

    #[derive(Default)]
    struct End {
        credits: Credits,
        messages: usize,
        log_bytes: usize,
        wire: VecDeque<(u32, usize)>,
    }

    impl End {
        fn post(&mut self, kind: Kind, len: usize) {
            self.wire.push_back((self.credits.spend(kind, len), len));
            assert!(self.wire.len() < RECEIVES, "a SEND would find no receive");
        }

        fn transmit(&mut self) {
            while self.credits.can_send() {
                let len = self.log_bytes.min(self.credits.log_room()).min(64 << 10);
                if len > 0 {
                    self.log_bytes -= len;
                    self.post(Kind::Log, len);
                } else if self.messages > 0 {
                    self.messages -= 1;
                    self.post(Kind::Message, 1);
                } else {
                    break;
                }
            }
            if self.credits.must_return() {
                self.post(Kind::Empty, 0);
            }
        }
    }

    fn deliver(ends: &mut [End; 2], to: usize, count: usize) {
        for _ in 0..count.min(ends[1 - to].wire.len()) {
            let (immediate, len) = ends[1 - to].wire.pop_front().unwrap();
            ends[to].credits.receive(immediate, len).unwrap();
        }
    }

    /// Runs until the wires are quiet. An end that is not `listening` releases nothing.
    fn settle(ends: &mut [End; 2], listening: [bool; 2]) {
        for _ in 0..10_000 {
            for end in 0..2 {
                deliver(ends, end, RECEIVES);
                if listening[end] {
                    ends[end].credits.release();
                }
                ends[end].transmit();
            }
            if ends.iter().all(|end| end.wire.is_empty()) {
                return;
            }
        }
        panic!("credits bounce for ever");
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn no_schedule_overruns_or_deadlocks(steps in vec((0..2usize, 0..6u8, 1..40usize), 0..200)) {
            let mut ends = <[End; 2]>::default();
            for (end, action, amount) in steps {
                match action {
                    0 => ends[end].messages += amount,
                    1 => ends[end].log_bytes += amount * 9000,
                    2 => ends[end].credits.release(),
                    3 => deliver(&mut ends, end, amount),
                    4 if ends[end].credits.can_send() => ends[end].post(Kind::Empty, 0),
                    _ => ends[end].transmit(),
                }
            }
            settle(&mut ends, [true, true]);
            prop_assert!(ends.iter().all(|end| end.messages + end.log_bytes == 0));
        }

        #[test]
        fn any_immediate_data_is_refused_or_keeps_the_bounds(
            arrivals in vec((0..4u32, 0..2u32, 0..2u32, 0..LOG_RING_BYTES / 4), 0..100),
        ) {
            let mut credits = Credits::default();
            credits.spend(Kind::Log, 1);
            for (kind, returned, freed, len) in arrivals {
                if credits.receive(kind << 30 | returned << 24 | freed, len).is_err() {
                    break;
                }
                prop_assert!(credits.log_room() <= LOG_RING_BYTES);
                prop_assert!(credits.withheld.log_bytes <= LOG_RING_BYTES);
            }
        }
    }

    #[test]
    fn an_end_that_does_not_listen_can_still_send() {
        let mut ends = <[End; 2]>::default();
        (ends[0].messages, ends[1].messages) = (1000, 1000);
        settle(&mut ends, [false, true]);
        assert_eq!(ends[0].messages, 0);
        assert!(ends[1].messages > 1000 - RECEIVES);
    }

    #[test]
    fn a_peer_that_ignores_its_credits_is_caught() {
        let mut credits = Credits::default();
        let taken = (0..).take_while(|_| credits.receive(0, 1).is_ok());
        assert_eq!(taken.take(1000).count(), CREDITS);
    }
}
