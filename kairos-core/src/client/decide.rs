//! The second phase of a commit: asking the home to decide, until it answers.

use super::txn::Phase;
use super::{Awaited, Coordinator, Failure};
use crate::types::{MILLISECOND, ShardId};
use crate::wire::{Answer, List, Request};

const LONG_ATTEMPT_NS: u64 = 100 * MILLISECOND;

impl Coordinator {
    /// Every vote is in. Past the deadline, a decide would only turn a failure into an unknown one.
    #[inline]
    pub(super) fn decide(&mut self, index: usize) {
        match self.now.monotonic_ns < self.txns[index].timer.deadline_ns {
            true => self.send_decide(index),
            false => self.abandon_attempt(index),
        }
    }

    pub(super) fn send_decide(&mut self, index: usize) {
        self.enter(index, Phase::Deciding);
        let txn = &mut self.txns[index];
        let Some(shard) = txn.attempt.home else {
            return;
        };
        let attempt = &txn.attempt;
        assert!(
            attempt.validating.is_empty() && attempt.staging.is_empty(),
            "a decide before every vote"
        );
        assert!(
            attempt.refusing_validators.is_empty() && attempt.refusing_shards.is_empty(),
            "a decide against a vote"
        );
        let (id, now_ns) = (attempt.id, self.now.monotonic_ns);
        let is_sent = if attempt.only_inquires {
            let request = Request::Inquire {
                shard,
                txn: id,
                token: id.attempt,
            };
            self.sites.send(now_ns, self.sites.primary(shard), &request)
        } else {
            let request = Request::Decide {
                shard,
                txn: id,
                participants: attempt.participants,
                writes: List::EMPTY,
            };
            match attempt.is_slow {
                true => self.sites.send(now_ns, self.sites.primary(shard), &request),
                false => self
                    .sites
                    .send_writes(now_ns, shard, &request, txn.keys.writes()),
            }
        };
        if is_sent {
            if !std::mem::replace(&mut txn.attempt.decide_sent, true) {
                self.unacknowledged.homes.insert(shard.0);
                self.own_writes
                    .note_decide(txn.attempt.id.ts, txn.keys.written());
            }
        } else {
            self.retry_soon(index);
        }
    }

    pub(super) fn handle_written(&mut self, shard: ShardId, attempt: u64, answer: Answer) {
        let Some((index, phase)) = self.attempting(attempt) else {
            return;
        };
        let attempt = &self.txns[index].attempt;
        match phase {
            _ if attempt.home != Some(shard) => {}
            Phase::Deciding if attempt.decide_sent => self.handle_decided(index, shard, answer),
            Phase::Inquiring => self.handle_inquired(index, shard, answer),
            _ => {}
        }
    }

    fn handle_decided(&mut self, index: usize, home: ShardId, answer: Answer) {
        match answer {
            Answer::Done => self.conclude(index),
            Answer::Mistimed(time) => {
                let txn = &mut self.txns[index];
                // One that took long would do so again. A quick one may only have met a stall.
                let took_long = self.now.monotonic_ns - txn.attempt.sent_ns > LONG_ATTEMPT_NS;
                if txn.attempt.id.ts <= time {
                    txn.dating.late_decides =
                        (txn.dating.late_decides + 1 + u8::from(took_long)).min(2);
                }
                // The next attempt's decide cannot be late if it is a slow one.
                if txn.dating.late_decides < 2 || txn.attempt.id.ts > time {
                    self.handle_mistimed(index, time);
                }
                self.abandon_attempt(index);
            }
            Answer::Full => {
                self.txns[index].attempt.failure = Some(Failure::Full(home));
                self.abandon_attempt(index);
            }
            Answer::Crowded => {
                self.txns[index].attempt.retry = Some(Awaited::Shard(home));
                self.abandon_attempt(index);
            }
            Answer::Forgotten => self.finish_unknown(index, home),
            Answer::Unavailable => self.retry_soon(index),
        }
    }
}
