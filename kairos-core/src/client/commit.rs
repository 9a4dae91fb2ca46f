//! Committing: validate and stage, decide at the home, then tell the others.
//!
//! This is two-phase commit, with the client as its coordinator and the decision in the home
//! shard's log. The client may die at any point, so nothing that it has yet to do can matter:
//! before its decide is logged the attempt can be aborted by anyone who asks the home, and after
//! that every participant can learn of the commit there.
//!
//! An attempt that fails for any reason but a changed read is made again with a new timestamp,
//! without troubling the application. Once a decide has been sent, only the home can end it.

use super::attempt::Attempt;
use super::cache::Place;
use super::txn::{Mode, Phase};
use super::value::Observed;
use super::{Awaited, Commit, Coordinator, Failure, Handle};
use crate::types::{IdSet, ShardId, ValidatorId};
use crate::wire::{Request, Resolve};

impl Coordinator {
    /// Starts the step that commits.
    pub fn commit(&mut self, Handle(index): Handle) {
        let txn = &mut self.txns[index];
        if !txn.may_start_step() {
            return;
        }
        txn.keys.stop_fetching();
        (txn.early.batch, txn.early.unanswered) = (0, 0);
        self.guesses.learn(txn);
        let is_on_snapshot = txn.pin.is_some() || txn.mode == Mode::Snapshot;
        self.start_timer(index);
        if is_on_snapshot && self.commit_on_snapshot(index) {
            return;
        }
        if let Some(ts) = self.local_instant(index) {
            self.txns[index].commit = Commit { ts, strict: false };
            self.stats.local_commits += 1;
            self.stats.commits += 1;
            return self.finish(index, None);
        }
        let txn = &mut self.txns[index];
        let Some(ts) = txn.early_timestamp() else {
            return self.start_attempt(index);
        };
        *txn.attempt = Attempt::default();
        (txn.attempt.id.ts, txn.attempt.bounded) = (ts, txn.early.bounded);
        self.wait_to_answer(index);
    }

    /// The transaction has committed at its attempt's timestamp, with no message.
    pub(super) fn wait_to_answer(&mut self, index: usize) {
        self.stats.commits += 1;
        self.enter(index, Phase::Waiting);
        self.wait_out_error(index);
    }

    /// Starts a commit of the reads alone, which tells whether they still hold.
    pub fn verify(&mut self, handle: Handle) {
        let txn = &mut self.txns[handle.0];
        if !txn.phase.is_committing() {
            txn.keys.discard_writes();
            txn.early.holds = false;
        }
        self.commit(handle);
    }

    /// Ends an attempt that is known not to commit, and makes another if that can help.
    pub(super) fn abandon_attempt(&mut self, index: usize) {
        self.announce(index, false);
        let txn = &self.txns[index];
        let Attempt {
            failure,
            retry,
            has_lost,
            ..
        } = *txn.attempt;
        if failure.is_some() {
            return self.finish(index, failure);
        }
        if txn.detached || self.now.monotonic_ns >= txn.timer.deadline_ns {
            return self.finish(index, Some(Failure::Unavailable(self.awaited(index))));
        }
        self.stats.retries += 1;
        let is_starving = has_lost && self.note_loss(index);
        let (txn, was_turned_away) = (&mut self.txns[index], retry == Some(Awaited::Turn));
        if is_starving && (txn.reservation.is_none() || was_turned_away) {
            self.choose_reserved_keys(index);
            self.await_turn(index, true);
        } else if was_turned_away {
            self.back_off(index, true);
        } else if txn.attempt.rereads {
            self.attempt_again(index);
        } else if matches!(retry, None | Some(Awaited::Timestamp))
            && (txn.dating.margin_ns > 0 || txn.timer.tries < 3)
        {
            // The first few new timestamps are tried at once.
            txn.timer.tries += 1;
            self.start_attempt(index);
        } else {
            self.pause_attempts(index);
        }
    }

    /// Makes another attempt, after any reads that a validator has asked for.
    pub(super) fn attempt_again(&mut self, index: usize) {
        let txn = &mut self.txns[index];
        if txn.attempt.rereads && !txn.progress.is_doubtful {
            txn.keys.want_unproven();
            self.start_reading(index, true);
        } else {
            self.start_attempt(index);
        }
    }

    pub(super) fn pause_attempts(&mut self, index: usize) {
        self.enter(index, Phase::Pausing { committing: true });
        self.retry_soon(index);
    }

    /// Tells the validators and participants that may hold something how the attempt ended.
    pub(super) fn announce(&mut self, index: usize, committed: bool) {
        let (txn, now_ns) = (&self.txns[index], self.now.monotonic_ns);
        let attempt = &txn.attempt;
        assert!(
            !committed || attempt.home.is_none() || attempt.decide_sent,
            "a commit without a decide"
        );
        let mut validators = IdSet::default();
        (txn.keys.written())
            .for_each(|hash| validators.insert(self.sites.layout.validator_of(hash).0));
        for id in validators
            .iter()
            .filter(|&id| !attempt.refusing_validators.contains(id))
        {
            let (validator, layout) = (ValidatorId(id), &self.sites.layout);
            let hashes = txn.keys.written();
            let request = Request::Release {
                validator,
                txn: attempt.id,
                committed,
                writes: self.lists[0].fill(hashes.filter(|&h| layout.validator_of(h) == validator)),
            };
            self.sites
                .send(now_ns, self.sites.validator(validator), &request);
        }
        let mut staged = attempt.participants;
        if let Some(home) = attempt.home.filter(|_| attempt.is_slow && !committed) {
            staged.insert(home.0);
        }
        for id in staged
            .iter()
            .filter(|&id| !attempt.refusing_shards.contains(id))
        {
            let resolve = Resolve {
                shard: ShardId(id),
                txn: attempt.id,
                committed,
            };
            self.sites.send(
                now_ns,
                self.sites.primary(resolve.shard),
                &Request::Resolve(resolve),
            );
        }
    }

    /// The attempt has committed.
    pub(super) fn conclude(&mut self, index: usize) {
        self.announce(index, true);
        if self.txns[index].reservation.is_some() {
            self.unreserve(index);
        }
        let txn = &self.txns[index];
        let ts = txn.attempt.id.ts;
        for (key, bytes) in txn.keys.iter() {
            let place = self.cache.locate(key.hash);
            if place == Place::NONE {
                continue;
            }
            if key.is_written() {
                let written = Observed {
                    value: txn.keys.value(key).cloned(),
                    version: ts,
                    fresh: ts,
                };
                self.cache.offer(self.now, key.hash, bytes, &written, None);
            } else if let Some(read) = &key.read {
                self.cache.confirm(place, || bytes, read, ts);
            }
        }
        self.stats.commits += 1;
        self.wait_out_error(index);
    }
}
