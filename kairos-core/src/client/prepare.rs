//! The first phase of a commit: asking the validators and the participants, and counting their
//! votes.

use super::attempt::Attempt;
use super::txn::{Mode, Phase};
use super::{Awaited, Coordinator, Failure};
use crate::coverage::Branch;
use crate::limits::NEAR_NS;
use crate::types::{KeyHash, ShardId, TxnId, ValidatorId};
use crate::wire::{Answer, List, Read, ReadConflict, Request, Validate, Verdict};

/// With so wide an error bound, a client's validation is likely to be deferred. Writes that it staged
/// meanwhile would hold their keys' readers up.
const WIDE_ERROR_NS: u64 = 5 * NEAR_NS;

impl Coordinator {
    pub(super) fn start_attempt(&mut self, index: usize) {
        if self.txns[index].progress.is_doubtful {
            return self.finish(index, Some(Failure::Conflict));
        }
        let now_ns = self.now.monotonic_ns;
        let id = TxnId {
            ts: self.choose_timestamp(index),
            client: self.config.identity,
            attempt: self.next_number(index),
        };
        self.enter(index, Phase::Preparing);
        let (txn, layout) = (&mut self.txns[index], &self.sites.layout);
        let error_ns = self.clock.error_ns(self.now);
        let mut attempt = Attempt {
            id,
            sent_ns: now_ns,
            bounded: error_ns.is_some(),
            is_slow: txn.keys.has_writes() && txn.needs_pieces(self.config.whole_max_bytes),
            ..Attempt::default()
        };
        for key in (txn.keys.all.iter()).filter(|key| key.read.is_some() || key.is_written()) {
            attempt.validating.insert(layout.validator_of(key.hash).0);
            let shard = layout.shard_of(key.hash);
            if key.is_written() && *attempt.home.get_or_insert(shard) != shard {
                attempt.participants.insert(shard.0);
            }
        }
        // An attempt that cannot finish would only hold keys at the sites that it does reach.
        if let retry @ Some(_) = self.sites.out_of_reach(now_ns, &attempt) {
            if retry == attempt.home.map(Awaited::Shard) && !attempt.participants.is_empty() {
                self.coverage.reach(Branch::HomeNotServing);
            }
            *txn.attempt = Attempt {
                retry,
                ..Attempt::default()
            };
            return self.pause_attempts(index);
        }
        *txn.attempt = attempt;

        let [reads, writes] = &mut self.lists;
        for validator in attempt.validating.iter().map(ValidatorId) {
            let layout = &self.sites.layout;
            let its = |hash: &KeyHash| layout.validator_of(*hash) == validator;
            let all_reads = (txn.keys.reads()).map(|(hash, read)| Read {
                hash,
                fresh: read.fresh,
            });
            let request = Request::Validate(Validate {
                validator,
                txn: id,
                clock: self.clock.time(self.now),
                error_ns: error_ns.unwrap_or(0),
                priority: txn
                    .reservation
                    .as_ref()
                    .map(|reservation| reservation.priority),
                reads: reads.fill(all_reads.filter(|read| its(&read.hash))),
                writes: writes.fill(txn.keys.written().filter(its)),
            });
            self.sites
                .send(now_ns, self.sites.validator(validator), &request);
            if matches!(txn.mode, Mode::LooselyStale(_)) {
                self.listings.ask(&mut self.sites, now_ns, validator);
            }
        }
        match attempt.home {
            Some(home) if attempt.is_slow => self.send_intents(index, home),
            Some(home) if !attempt.participants.is_empty() => {
                // Once the decide is out, the staged writes wait for the home, however long.
                let attempt = &mut txn.attempt;
                attempt.awaits_home = !self.sites.confirm_serving(now_ns, home);
                attempt.stages_later = error_ns >= Some(WIDE_ERROR_NS);
                self.awaits_homes |= attempt.awaits_home;
                if !attempt.stages_later {
                    self.send_stages(index);
                }
            }
            _ => {}
        }
        self.continue_preparing(index);
    }

    fn send_stages(&mut self, index: usize) {
        let (txn, now_ns) = (&mut self.txns[index], self.now.monotonic_ns);
        let attempt = &mut txn.attempt;
        (attempt.staging, attempt.stages_later) = (attempt.participants, false);
        for shard in attempt.participants.iter().map(ShardId) {
            let request = Request::Stage {
                shard,
                txn: attempt.id,
                home: attempt.home.unwrap_or(shard),
                writes: List::EMPTY,
            };
            self.sites
                .send_writes(now_ns, shard, &request, txn.keys.writes());
        }
    }

    /// Goes on with the attempts whose homes have now been heard from, or are overdue.
    #[cold]
    pub(super) fn review_homes(&mut self) {
        for index in self.txns.indexes() {
            let txn = &mut self.txns[index];
            let is_waiting = txn.phase == Phase::Preparing && txn.attempt.awaits_home;
            let Some(home) = txn.attempt.home.filter(|_| is_waiting) else {
                continue;
            };
            let is_silent = !(self.sites).answers(self.now.monotonic_ns, self.sites.primary(home));
            if is_silent || self.sites.is_unserved(home) {
                self.coverage.reach(Branch::HomeNotServing);
                txn.attempt.retry = Some(Awaited::Shard(home));
            } else if !self.sites.confirm_serving(self.now.monotonic_ns, home) {
                self.awaits_homes = true;
                continue;
            }
            txn.attempt.awaits_home = false;
            self.continue_preparing(index);
        }
    }

    /// The transaction whose current attempt this is.
    pub(super) fn attempting(&mut self, attempt: u64) -> Option<(usize, Phase)> {
        let (index, txn) = self.txns.numbered(attempt)?;
        (txn.attempt.id.attempt == attempt).then_some((index, txn.phase))
    }

    pub(super) fn handle_verdict(
        &mut self,
        validator: ValidatorId,
        attempt: u64,
        verdict: Verdict,
    ) {
        let Some((index, Phase::Preparing)) = self.attempting(attempt) else {
            return;
        };
        let txn = &mut self.txns[index];
        if !txn.attempt.validating.remove(validator.0) {
            return;
        }
        txn.meter.answer(self.now.monotonic_ns);
        if verdict != Verdict::Valid {
            txn.attempt.refusing_validators.insert(validator.0);
            txn.attempt.retry.get_or_insert(Awaited::Timestamp);
        }
        match verdict {
            Verdict::Valid => {}
            Verdict::Refused {
                conflicts,
                above,
                late_ns,
            } => {
                txn.attempt.has_lost = true;
                if above >= txn.attempt.id.ts {
                    self.date_above(index, above, late_ns);
                }
                conflicts
                    .iter()
                    .for_each(|conflict| self.handle_read_conflict(index, conflict));
            }
            Verdict::Early(sample) => {
                txn.dating.margin_ns = 0;
                self.own_writes.note_early(sample);
                self.clock.observe(self.now, sample, txn.attempt.sent_ns);
            }
            Verdict::Unavailable => txn.attempt.retry = Some(Awaited::Validator(validator)),
            Verdict::Reserved => {
                (txn.attempt.has_lost, txn.attempt.retry) = (true, Some(Awaited::Turn))
            }
        }
        self.continue_preparing(index);
    }

    fn handle_read_conflict(&mut self, index: usize, conflict: ReadConflict) {
        let (ReadConflict::Stale(hash)
        | ReadConflict::Contended(hash)
        | ReadConflict::Unproven(hash, _)) = conflict;
        let txn = &mut self.txns[index];
        for (key, bytes) in txn.keys.iter_mut().filter(|(key, _)| key.hash == hash) {
            let Some(read) = &key.read else { continue };
            if let ReadConflict::Unproven(_, at_least) = conflict {
                self.coverage.reach(Branch::ReadProvenAgain);
                (txn.attempt.rereads, key.at_least) = (true, at_least);
            } else {
                self.cache.revoke(hash, bytes, read);
                self.stats.stale_hits += u64::from(key.cached);
                txn.attempt.failure.get_or_insert(Failure::Conflict);
            }
        }
    }

    pub(super) fn handle_staged(&mut self, shard: ShardId, attempt: u64, answer: Answer) {
        let Some((index, Phase::Preparing)) = self.attempting(attempt) else {
            return;
        };
        let attempt = &mut self.txns[index].attempt;
        if !attempt.staging.remove(shard.0) {
            return;
        }
        match answer {
            Answer::Done => {}
            Answer::Mistimed(time) => self.handle_mistimed(index, time),
            Answer::Full => attempt.failure = Some(Failure::Full(shard)),
            Answer::Forgotten | Answer::Unavailable | Answer::Crowded => {
                attempt.retry = Some(Awaited::Shard(shard))
            }
        }
        self.txns[index].meter.answer(self.now.monotonic_ns);
        if answer != Answer::Done {
            self.txns[index].attempt.refusing_shards.insert(shard.0);
        }
        self.continue_preparing(index);
    }

    fn continue_preparing(&mut self, index: usize) {
        let attempt = &self.txns[index].attempt;
        if !attempt.validating.is_empty() || !attempt.staging.is_empty() {
            return;
        }
        if attempt.failure.is_some() || attempt.retry.is_some() {
            self.abandon_attempt(index);
        } else if attempt.home.is_none() {
            self.conclude(index);
        } else if attempt.is_slow {
            self.start_upload(index);
        } else if attempt.stages_later {
            self.send_stages(index);
        } else if !attempt.awaits_home {
            self.decide(index);
        }
    }
}
