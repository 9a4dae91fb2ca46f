//! Committing: validate and stage, decide at the home, then tell the others.
//!
//! This is two-phase commit, with the client as its coordinator and the decision in the home
//! shard's log. The client may die at any point, so nothing that it has yet to do can matter:
//! before its decide is logged the attempt can be aborted by anyone who asks the home, and after
//! that every participant can learn of the commit there.
//!
//! An attempt that fails for any reason but a changed read is made again with a new timestamp,
//! without troubling the application. Once a decide has been sent, only the home can end it.

use super::txn::{Attempt, Fetch, Key, Observed, Phase};
use super::{Awaited, Commit, Coordinator, Failure, Handle};
use crate::coverage::Branch;
use crate::layout::Layout;
use crate::types::{IdSet, ShardId, TxnId, ValidatorId};
use crate::wire::{Answer, Read, ReadConflict, Request, Resolve, Validate, Verdict, Write};

/// An attempt's number holds its transaction's index in this many low bits.
const INDEX_BITS: u32 = 22;

fn writes_to<'a>(
    layout: &Layout,
    shard: ShardId,
    keys: &'a [Key],
    arena: &'a [u8],
) -> impl Iterator<Item = Write<'a>> {
    let here = keys
        .iter()
        .filter(move |key| layout.shard_of(key.hash) == shard);
    here.filter_map(|key| Some(Write::new(key.bytes(arena), key.write.as_ref()?.as_deref())))
}

impl Coordinator {
    /// Starts the step that commits.
    pub fn commit(&mut self, Handle(index): Handle) {
        if !self.start_step(index) {
            return;
        }
        let txn = &mut self.txns[index];
        txn.keys.iter_mut().for_each(|key| key.fetch = Fetch::Idle);
        match self.local_instant(index) {
            Some(ts) => {
                self.txns[index].commit = Commit { ts, strict: false };
                self.stats.local_commits += 1;
                self.stats.commits += 1;
                self.finish(index, None);
            }
            None => self.start_attempt(index),
        }
    }

    /// Starts a commit of the reads alone, which tells whether they were consistent.
    pub fn verify(&mut self, handle: Handle) {
        let txn = &mut self.txns[handle.0];
        if !txn.phase.is_committing() {
            txn.discard_writes();
        }
        self.commit(handle);
    }

    pub(super) fn start_attempt(&mut self, index: usize) {
        if self.txns[index].has_doubtful_reads {
            return self.finish(index, Some(Failure::Conflict));
        }
        let now_ns = self.now.monotonic_ns;
        self.attempts += 1;
        let id = TxnId {
            ts: self.choose_timestamp(index),
            client: self.config.identity,
            attempt: self.attempts << INDEX_BITS | index as u64,
        };
        self.enter(index, Phase::Preparing);
        let (txn, layout) = (&mut self.txns[index], &self.sites.layout);
        let mut attempt = Attempt {
            id,
            sent_ns: now_ns,
            bounded: self.clock.error_ns(self.now).is_some(),
            ..Attempt::default()
        };
        for key in txn
            .keys
            .iter()
            .filter(|key| key.read.is_some() || key.write.is_some())
        {
            attempt.validating.insert(layout.validator_of(key.hash).0);
            let shard = layout.shard_of(key.hash);
            if key.write.is_some() && *attempt.home.get_or_insert(shard) != shard {
                attempt.participants.insert(shard.0);
            }
        }
        // An attempt that cannot finish would only hold keys at the sites that it does reach.
        if let retry @ Some(_) = self.sites.unlinked(&attempt) {
            txn.attempt = Attempt {
                retry,
                ..Attempt::default()
            };
            return self.pause_attempts(index);
        }
        attempt.staging = attempt.participants;
        txn.attempt = attempt;

        let [reads, writes] = &mut self.lists;
        for validator in attempt.validating.iter().map(ValidatorId) {
            let layout = &self.sites.layout;
            let its = |key: &Key| layout.validator_of(key.hash) == validator;
            let read = |(key, read): (&Key, &Observed)| Read {
                hash: key.hash,
                fresh: read.fresh,
            };
            let request = Request::Validate(Validate {
                validator,
                txn: id,
                clock: self.clock.time(self.now),
                reads: reads.fill(txn.reads().filter(|(key, _)| its(key)).map(read)),
                writes: writes.fill(txn.writes().filter(|key| its(key)).map(|key| key.hash)),
            });
            self.sites
                .send(now_ns, self.sites.validator(validator), &request);
        }
        for shard in attempt.participants.iter().map(ShardId) {
            let request = Request::Stage {
                shard,
                txn: id,
                home: attempt.home.unwrap_or(shard),
                writes: writes.fill(writes_to(&self.sites.layout, shard, &txn.keys, &txn.arena)),
            };
            self.sites.send(now_ns, self.sites.primary(shard), &request);
        }
        self.continue_preparing(index);
    }

    /// The transaction whose current attempt this is.
    fn attempting(&self, attempt: u64) -> Option<(usize, Phase)> {
        let index = (attempt % (1 << INDEX_BITS)) as usize;
        let txn = self
            .txns
            .get(index)
            .filter(|txn| txn.attempt.id.attempt == attempt)?;
        Some((index, txn.phase))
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
            Verdict::Refused { conflicts, above } => {
                if above >= txn.attempt.id.ts {
                    txn.date_above(above);
                }
                conflicts
                    .iter()
                    .for_each(|conflict| self.handle_read_conflict(index, conflict));
            }
            Verdict::Early(sample) => {
                txn.margin_ns = 0;
                self.own_writes.note_early(sample);
                self.clock.observe(self.now, sample, txn.attempt.sent_ns);
            }
            Verdict::Unavailable => txn.attempt.retry = Some(Awaited::Validator(validator)),
        }
        self.continue_preparing(index);
    }

    fn handle_read_conflict(&mut self, index: usize, conflict: ReadConflict) {
        let (ReadConflict::Stale(hash)
        | ReadConflict::Contended(hash)
        | ReadConflict::Unproven(hash, _)) = conflict;
        let txn = &mut self.txns[index];
        for key in txn.keys.iter_mut().filter(|key| key.hash == hash) {
            let Some(read) = &key.read else { continue };
            if let ReadConflict::Unproven(_, at_least) = conflict {
                self.coverage.reach(Branch::ReadProvenAgain);
                (key.fetch, key.at_least) = (Fetch::Wanted, at_least);
            } else {
                self.cache.revoke(hash, key.bytes(&txn.arena), read);
                self.stats.stale_hits += u64::from(key.cached);
                txn.attempt.failure.get_or_insert(Failure::Conflict);
            }
        }
    }

    pub(super) fn handle_written(&mut self, shard: ShardId, attempt: u64, answer: Answer) {
        let Some((index, phase)) = self.attempting(attempt) else {
            return;
        };
        let attempt = &mut self.txns[index].attempt;
        if phase == Phase::Deciding && attempt.home == Some(shard) && attempt.decide_sent {
            return self.handle_decided(index, shard, answer);
        }
        if phase != Phase::Preparing || !attempt.staging.remove(shard.0) {
            return;
        }
        match answer {
            Answer::Done => {}
            Answer::Mistimed(time) => self.handle_mistimed(index, time),
            Answer::Full => attempt.failure = Some(Failure::Full(shard)),
            Answer::Forgotten | Answer::Unavailable => attempt.retry = Some(Awaited::Shard(shard)),
        }
        self.txns[index].meter.answer(self.now.monotonic_ns);
        if answer != Answer::Done {
            self.txns[index].attempt.refusing_shards.insert(shard.0);
        }
        self.continue_preparing(index);
    }

    fn continue_preparing(&mut self, index: usize) {
        let attempt = self.txns[index].attempt;
        if !attempt.validating.is_empty() || !attempt.staging.is_empty() {
            return;
        }
        if attempt.failure.is_some() || attempt.retry.is_some() {
            self.abandon_attempt(index);
        } else if attempt.home.is_some() {
            self.send_decide(index);
        } else {
            self.conclude(index);
        }
    }

    /// Ends an attempt that is known not to commit, and makes another if that can help.
    pub(super) fn abandon_attempt(&mut self, index: usize) {
        self.announce(index, false);
        let txn = &self.txns[index];
        let rereading = txn
            .keys
            .iter()
            .any(|key| matches!(key.fetch, Fetch::Wanted));
        match (txn.attempt.failure, txn.attempt.retry) {
            (Some(failure), _) => return self.finish(index, Some(failure)),
            _ if txn.detached || self.now.monotonic_ns >= txn.deadline_ns => {
                return self.finish(index, Some(Failure::Unavailable(self.awaited(index))));
            }
            _ if rereading => self.start_reading(index, true),
            // The first few new timestamps are tried at once.
            (_, None | Some(Awaited::Timestamp)) if txn.margin_ns > 0 || txn.tries < 3 => {
                self.txns[index].tries += 1;
                self.start_attempt(index);
            }
            _ => self.pause_attempts(index),
        }
        self.stats.retries += 1;
    }

    fn pause_attempts(&mut self, index: usize) {
        self.enter(index, Phase::Pausing { committing: true });
        self.retry_soon(index);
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
        let request = match attempt.only_inquires {
            true => Request::Inquire {
                shard,
                txn: attempt.id,
            },
            false => Request::Decide {
                shard,
                txn: attempt.id,
                participants: attempt.participants,
                writes: self.lists[0].fill(writes_to(
                    &self.sites.layout,
                    shard,
                    &txn.keys,
                    &txn.arena,
                )),
            },
        };
        let site = self.sites.primary(shard);
        if self.sites.send(self.now.monotonic_ns, site, &request) {
            if !std::mem::replace(&mut txn.attempt.decide_sent, true) {
                self.own_writes.note_decide(txn.attempt.id.ts);
            }
        } else {
            self.retry_soon(index);
        }
    }

    fn handle_decided(&mut self, index: usize, home: ShardId, answer: Answer) {
        match answer {
            Answer::Done => self.conclude(index),
            Answer::Mistimed(time) => {
                self.handle_mistimed(index, time);
                self.abandon_attempt(index);
            }
            Answer::Full => {
                self.txns[index].attempt.failure = Some(Failure::Full(home));
                self.abandon_attempt(index);
            }
            Answer::Forgotten => self.finish(index, Some(Failure::Unknown(home))),
            Answer::Unavailable => self.retry_soon(index),
        }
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
        txn.writes()
            .for_each(|key| validators.insert(self.sites.layout.validator_of(key.hash).0));
        for id in validators
            .iter()
            .filter(|&id| !attempt.refusing_validators.contains(id))
        {
            let (validator, layout) = (ValidatorId(id), &self.sites.layout);
            let hashes = txn.writes().map(|key| key.hash);
            let request = Request::Release {
                validator,
                txn: attempt.id,
                committed,
                writes: self.lists[0].fill(hashes.filter(|&h| layout.validator_of(h) == validator)),
            };
            self.sites
                .send(now_ns, self.sites.validator(validator), &request);
        }
        for id in attempt
            .participants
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
    fn conclude(&mut self, index: usize) {
        self.announce(index, true);
        let txn = &self.txns[index];
        let ts = txn.attempt.id.ts;
        for key in &txn.keys {
            let bytes = key.bytes(&txn.arena);
            if let Some(value) = key.write.clone() {
                let (version, fresh) = (ts, ts);
                let written = Observed {
                    value,
                    version,
                    fresh,
                };
                self.cache.offer(self.now, key.hash, bytes, &written, None);
            } else if let Some(read) = &key.read {
                self.cache.confirm(key.hash, bytes, read, ts);
            }
        }
        self.stats.commits += 1;
        self.wait_out_error(index);
    }
}
