//! Dating a transaction, and waiting until every clock has passed that date.
//!
//! Any timestamp that the validators pass gives a serial order. Real time needs more: the timestamp
//! is no earlier than the true time at the commit's start, and the application hears of the commit
//! only once the true time has passed it. Whatever begins later is then dated later.

use super::txn::{Attempt, Phase, Txn};
use super::{Awaited, Commit, Coordinator};
use crate::limits::LEAD_MAX_NS;
use crate::rules::{Rule, enforced};
use crate::types::{MICROSECOND, Timestamp};
use crate::wire::TimeSample;

const MARGIN_MIN_NS: u64 = 2 * MICROSECOND;
const MARGIN_MAX_NS: u64 = LEAD_MAX_NS / 2;

impl Txn {
    /// A write was refused for not being above `bound`, which others may go on raising.
    pub(super) fn date_above(&mut self, bound: Timestamp) {
        self.above = self.above.max(bound);
        self.margin_ns = (2 * self.margin_ns).clamp(MARGIN_MIN_NS, MARGIN_MAX_NS);
    }
}

impl Coordinator {
    /// An instant, recent enough, at which all the reads of a read-only transaction held.
    pub(super) fn local_instant(&self, index: usize) -> Option<Timestamp> {
        let txn = &self.txns[index];
        let staleness_ns = txn.staleness_ns;
        let staleness_ns =
            staleness_ns.filter(|_| self.clock.is_own(self.now) && !txn.has_doubtful_reads)?;
        let mut from = (self.now.time + self.now.error_ns.unwrap_or(0) - staleness_ns)
            .max(self.own_writes.latest);
        let mut until = None;
        for key in &txn.keys {
            let read = key
                .read
                .as_ref()
                .filter(|read| read.value.is_some() && key.write.is_none())?;
            from = from.max(read.version);
            until = Some(read.fresh.min(until.unwrap_or(read.fresh)));
        }
        until.filter(|&until| from <= until)
    }

    pub(super) fn choose_timestamp(&self, index: usize) -> Timestamp {
        let txn = &self.txns[index];
        let freshest = txn
            .reads()
            .map(|(_, read)| read.fresh)
            .max()
            .unwrap_or_default();
        if txn.writes().next().is_none() && !enforced(Rule::ReadOnlyCommitsNow) {
            return freshest + 1;
        }
        let error_ns = self
            .clock
            .error_ns(self.now)
            .filter(|_| enforced(Rule::CommitWait));
        let mut ts = self.clock.time(self.now) + error_ns.unwrap_or(0);
        if enforced(Rule::TimestampAboveReads) {
            ts = ts.max(freshest + 1);
        }
        ts.max(self.own_writes.dated_after + 1).max(txn.above + 1) + txn.margin_ns
    }

    /// The attempt came too late or was dated too early, for a shard whose time was `time`.
    pub(super) fn handle_mistimed(&mut self, index: usize, time: Timestamp) {
        let txn = &mut self.txns[index];
        let Attempt { id, sent_ns, .. } = txn.attempt;
        txn.attempt.retry.get_or_insert(Awaited::Timestamp);
        if id.ts > time {
            txn.margin_ns = 0;
        } else {
            // Only the time in transit earns a margin. A slow clock is corrected below.
            let transit_ns = time.since(id.ts).min(self.now.monotonic_ns - sent_ns);
            txn.margin_ns = (txn.margin_ns + transit_ns).min(MARGIN_MAX_NS);
        }
        // The shard may have read its clock before the request was sent.
        let is_settled = false;
        (self.clock).observe(self.now, TimeSample { time, is_settled }, sent_ns);
    }

    /// Answers once every clock within its bound reads later than the timestamp.
    pub(super) fn wait_out_error(&mut self, index: usize) {
        let Attempt { id, bounded, .. } = self.txns[index].attempt;
        let earliest = self
            .clock
            .error_ns(self.now)
            .map(|error_ns| self.now.time - error_ns);
        // A longer wait means that the clock has stepped back and not yet noticed.
        let wait_ns = earliest.map(|earliest| (id.ts + 1).since(earliest));
        let wait_ns = wait_ns.filter(|&wait_ns| bounded && wait_ns <= 2 * LEAD_MAX_NS);
        let overdue_ns = (self.now.monotonic_ns).saturating_sub(self.txns[index].deadline_ns);
        let expired = overdue_ns >= 2 * LEAD_MAX_NS;
        match wait_ns {
            Some(wait_ns @ 1..) if enforced(Rule::CommitWait) && !expired => {
                self.enter(index, Phase::Waiting);
                self.wake_in(index, wait_ns);
            }
            _ => {
                let strict = wait_ns.is_some_and(|wait_ns| wait_ns == 0 || !expired);
                self.txns[index].commit = Commit { ts: id.ts, strict };
                self.finish(index, None);
            }
        }
    }
}
