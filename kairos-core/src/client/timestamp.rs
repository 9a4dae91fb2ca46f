//! Dating a transaction, and waiting until every clock has passed that date.
//!
//! Any timestamp that the validators pass gives a serial order. Real time needs more: the timestamp
//! is no earlier than the true time at the transaction's start, and the application hears of the
//! commit only once the true time has passed it. Whatever begins later is then dated later.

use super::attempt::Attempt;
use super::txn::Phase;
use super::{Awaited, Commit, Coordinator};
use crate::limits::{LEAD_MAX_NS, NEAR_NS};
use crate::rules::{Rule, enforced};
use crate::types::Timestamp;
use crate::wire::TimeSample;

impl Coordinator {
    /// The earliest timestamp that follows both the true time and the client's own writes.
    pub(super) fn present(&self) -> Timestamp {
        let error_ns = (self.clock.error_ns(self.now)).filter(|_| enforced(Rule::CommitWait));
        let time = self.clock.time(self.now);
        let time =
            error_ns.map_or_else(|| time - self.clock.ahead_ns(), |error_ns| time + error_ns);
        time.max(self.own_writes.dated_after() + 1)
    }

    pub(super) fn choose_timestamp(&self, index: usize) -> Timestamp {
        let txn = &self.txns[index];
        let freshest = txn.keys.reads().map(|(_, read)| read.fresh).max();
        let above_reads = freshest.unwrap_or_default() + 1;
        if !txn.keys.has_writes() && !enforced(Rule::ReadOnlyCommitsNow) {
            return above_reads;
        }
        let mut ts = self.present().max(txn.dating.above + 1);
        if enforced(Rule::TimestampAboveReads) {
            ts = ts.max(above_reads);
        }
        ts + txn.dating.margin_ns
    }

    /// A validator has refused the attempt for not being dated above `bound`.
    pub(super) fn date_above(&mut self, index: usize, bound: Timestamp, late_ns: u64) {
        let (error_ns, random) = (self.clock.error_ns(self.now).unwrap_or(0), self.random());
        let txn = &mut self.txns[index];
        let took_ns = self.now.monotonic_ns - txn.attempt.sent_ns;
        // If the validator has deferred it, that was no time on the way. But it will defer the next
        // too, and by then `bound` is out of date.
        let (round_trip_ns, short_ns) = match took_ns >= error_ns / 2 && error_ns > NEAR_NS {
            true => (
                took_ns.saturating_sub(error_ns).max(NEAR_NS),
                bound.since(txn.attempt.id.ts),
            ),
            false => (took_ns, 0),
        };
        (txn.dating).stay_above(bound, round_trip_ns, txn.reservation.is_some(), random);
        txn.dating.allow_for(late_ns.max(short_ns).min(took_ns));
    }

    /// The attempt came too late or was dated too early, for a shard whose time was `time`.
    pub(super) fn handle_mistimed(&mut self, index: usize, time: Timestamp) {
        let txn = &mut self.txns[index];
        let Attempt { id, sent_ns, .. } = *txn.attempt;
        txn.attempt.retry.get_or_insert(Awaited::Timestamp);
        if id.ts > time {
            txn.dating.margin_ns = 0;
        } else {
            // Only the time in transit earns a margin. A slow clock is corrected below.
            (txn.dating).allow_for(time.since(id.ts).min(self.now.monotonic_ns - sent_ns));
        }
        // The shard may have read its clock before the request was sent.
        let is_settled = false;
        (self.clock).observe(self.now, TimeSample { time, is_settled }, sent_ns);
    }

    /// The clock has been found wrong or has a new reference, so what it dated cannot be strict.
    #[cold]
    pub(super) fn doubt_timestamps(&mut self) {
        for index in self.txns.indexes() {
            let txn = &mut self.txns[index];
            (txn.attempt.bounded, txn.early.bounded) = (false, false);
            txn.pin.iter_mut().for_each(|pin| pin.bounded = false);
        }
    }

    /// How long it is, by the last reading, until every clock within its bound is past `ts`.
    /// `None` if waiting would not make the commit strict.
    #[inline]
    pub(super) fn commit_wait_ns(&self, ts: Timestamp, bounded: bool) -> Option<u64> {
        let earliest = self.now.time - self.clock.error_ns(self.now)?;
        // A longer wait means that the clock has stepped back and not yet noticed.
        Some((ts + 1).since(earliest)).filter(|&wait_ns| bounded && wait_ns <= 2 * LEAD_MAX_NS)
    }

    /// Answers once that wait is over.
    pub(super) fn wait_out_error(&mut self, index: usize) {
        let txn = &self.txns[index];
        let Attempt { id, bounded, .. } = *txn.attempt;
        let wait_ns = self.commit_wait_ns(id.ts, bounded);
        let overdue_ns = (self.now.monotonic_ns).saturating_sub(txn.timer.deadline_ns);
        let expired = overdue_ns >= 2 * LEAD_MAX_NS;
        match wait_ns {
            Some(wait_ns @ 1..) if enforced(Rule::CommitWait) && !expired => {
                self.enter(index, Phase::Waiting);
                self.wake_in(index, wait_ns);
            }
            _ => {
                let waited = wait_ns.is_some_and(|wait_ns| wait_ns == 0 || !expired);
                let strict = waited && self.shares_reference;
                self.txns[index].commit = Commit { ts: id.ts, strict };
                self.finish(index, None);
            }
        }
    }
}
