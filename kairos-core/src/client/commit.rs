//! Committing: validate and stage, decide at the home, then tell the others.
//!
//! An attempt that fails for any reason but a changed read is made again with a new timestamp,
//! without troubling the application. Once a decide has been sent, only the home can end it.

use super::txn::{Attempt, Fetch, Key, Observed, Phase};
use super::{Awaited, Commit, Coordinator, Failure, Handle};
use crate::layout::Layout;
use crate::limits::LEAD_MAX_NS;
use crate::rules::{Rule, enforced};
use crate::types::{IdSet, MICROSECOND, ShardId, Timestamp, TxnId, ValidatorId};
use crate::wire::{Answer, Doubt, Read, Request, Resolve, Validate, Verdict, Write};

const MARGIN_MIN_NS: u64 = 2 * MICROSECOND;
const MARGIN_MAX_NS: u64 = LEAD_MAX_NS / 2;
/// An attempt's number holds its transaction's slot in this many low bits.
const SLOT_BITS: u32 = 22;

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
    pub fn commit(&mut self, Handle(slot): Handle) {
        if !self.start_step(slot) {
            return;
        }
        let txn = &mut self.txns[slot];
        txn.keys.iter_mut().for_each(|key| key.fetch = Fetch::Idle);
        match self.local_instant(slot) {
            Some(ts) => {
                self.txns[slot].commit = Commit { ts, strict: false };
                self.stats.local_commits += 1;
                self.stats.commits += 1;
                self.finish(slot, None);
            }
            None => self.start_attempt(slot),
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

    /// An instant, recent enough, at which all the reads of a read-only transaction held.
    fn local_instant(&self, slot: usize) -> Option<Timestamp> {
        let txn = &self.txns[slot];
        let staleness_ns = txn.staleness_ns.filter(|_| self.clock.is_own(self.now))?;
        let mut from =
            (self.now.time + self.now.error_ns.unwrap_or(0) - staleness_ns).max(self.wrote);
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

    fn choose_timestamp(&self, slot: usize) -> Timestamp {
        let txn = &self.txns[slot];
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
        ts.max(self.wrote + 1).max(txn.above + 1) + txn.margin_ns
    }

    pub(super) fn start_attempt(&mut self, slot: usize) {
        let now_ns = self.now.monotonic_ns;
        self.attempts += 1;
        let id = TxnId {
            ts: self.choose_timestamp(slot),
            client: self.config.identity,
            attempt: self.attempts << SLOT_BITS | slot as u64,
        };
        self.enter(slot, Phase::Preparing);
        let (txn, layout) = (&mut self.txns[slot], &self.sites.layout);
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
            return self.pause_attempts(slot);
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
        self.continue_preparing(slot);
    }

    /// The transaction whose current attempt this is.
    fn attempting(&self, attempt: u64) -> Option<(usize, Phase)> {
        let slot = (attempt % (1 << SLOT_BITS)) as usize;
        let txn = self
            .txns
            .get(slot)
            .filter(|txn| txn.attempt.id.attempt == attempt)?;
        Some((slot, txn.phase))
    }

    pub(super) fn handle_verdict(
        &mut self,
        validator: ValidatorId,
        attempt: u64,
        verdict: Verdict,
    ) {
        let Some((slot, Phase::Preparing)) = self.attempting(attempt) else {
            return;
        };
        let txn = &mut self.txns[slot];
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
            Verdict::Refused { doubts, above } => {
                if above >= txn.attempt.id.ts {
                    txn.above = txn.above.max(above);
                    txn.margin_ns = (2 * txn.margin_ns).clamp(MARGIN_MIN_NS, MARGIN_MAX_NS);
                }
                doubts
                    .iter()
                    .for_each(|doubt| self.handle_doubt(slot, doubt));
            }
            Verdict::Early(time) => self.handle_mistimed(slot, time),
            Verdict::Unavailable => txn.attempt.retry = Some(Awaited::Validator(validator)),
        }
        self.continue_preparing(slot);
    }

    fn handle_doubt(&mut self, slot: usize, doubt: Doubt) {
        let (Doubt::Stale(hash) | Doubt::Contended(hash) | Doubt::Unproven(hash, _)) = doubt;
        let txn = &mut self.txns[slot];
        for key in txn.keys.iter_mut().filter(|key| key.hash == hash) {
            let Some(read) = &key.read else { continue };
            if let Doubt::Unproven(_, at_least) = doubt {
                (key.fetch, key.at_least) = (Fetch::Wanted, at_least);
            } else {
                self.cache.revoke(hash, key.bytes(&txn.arena), read);
                self.stats.stale_hits += u64::from(key.cached);
                txn.attempt.failure.get_or_insert(Failure::Conflict);
            }
        }
    }

    /// The attempt came too late or was dated too early, for a server whose time was `time`.
    fn handle_mistimed(&mut self, slot: usize, time: Timestamp) {
        let txn = &mut self.txns[slot];
        let Attempt { id, sent_ns, .. } = txn.attempt;
        txn.attempt.retry.get_or_insert(Awaited::Timestamp);
        if id.ts > time {
            txn.margin_ns = 0;
        } else {
            // Only the time in transit earns a margin. A slow clock is corrected below.
            let transit_ns = time.since(id.ts).min(self.now.monotonic_ns - sent_ns);
            txn.margin_ns = (txn.margin_ns + transit_ns).min(MARGIN_MAX_NS);
        }
        self.clock.observe(self.now, time, sent_ns);
    }

    pub(super) fn handle_written(&mut self, shard: ShardId, attempt: u64, answer: Answer) {
        let Some((slot, phase)) = self.attempting(attempt) else {
            return;
        };
        let attempt = &mut self.txns[slot].attempt;
        if phase == Phase::Deciding && attempt.home == Some(shard) {
            return self.handle_decided(slot, shard, answer);
        }
        if phase != Phase::Preparing || !attempt.staging.remove(shard.0) {
            return;
        }
        match answer {
            Answer::Done => {}
            Answer::Mistimed(time) => self.handle_mistimed(slot, time),
            Answer::Full => attempt.failure = Some(Failure::Full(shard)),
            Answer::Forgotten | Answer::Unavailable => attempt.retry = Some(Awaited::Shard(shard)),
        }
        self.txns[slot].meter.answer(self.now.monotonic_ns);
        if answer != Answer::Done {
            self.txns[slot].attempt.refusing_shards.insert(shard.0);
        }
        self.continue_preparing(slot);
    }

    fn continue_preparing(&mut self, slot: usize) {
        let attempt = self.txns[slot].attempt;
        if !attempt.validating.is_empty() || !attempt.staging.is_empty() {
            return;
        }
        if attempt.failure.is_some() || attempt.retry.is_some() {
            self.abandon_attempt(slot);
        } else if attempt.home.is_some() {
            self.send_decide(slot);
        } else {
            self.conclude(slot);
        }
    }

    /// Ends an attempt that is known not to commit, and makes another if that can help.
    pub(super) fn abandon_attempt(&mut self, slot: usize) {
        self.announce(slot, false);
        let txn = &self.txns[slot];
        let rereading = txn
            .keys
            .iter()
            .any(|key| matches!(key.fetch, Fetch::Wanted));
        match (txn.attempt.failure, txn.attempt.retry) {
            (Some(failure), _) => return self.finish(slot, Some(failure)),
            _ if txn.detached || self.now.monotonic_ns >= txn.deadline_ns => {
                return self.finish(slot, Some(Failure::Unavailable(self.awaited(slot))));
            }
            _ if rereading => self.start_reading(slot, true),
            // The first few new timestamps are tried at once.
            (_, None | Some(Awaited::Timestamp)) if txn.margin_ns > 0 || txn.tries < 3 => {
                self.txns[slot].tries += 1;
                self.start_attempt(slot);
            }
            _ => self.pause_attempts(slot),
        }
        self.stats.retries += 1;
    }

    fn pause_attempts(&mut self, slot: usize) {
        self.enter(slot, Phase::Pausing { committing: true });
        self.retry_soon(slot);
    }

    pub(super) fn send_decide(&mut self, slot: usize) {
        self.enter(slot, Phase::Deciding);
        let txn = &mut self.txns[slot];
        let Some(shard) = txn.attempt.home else {
            return;
        };
        let request = Request::Decide {
            shard,
            txn: txn.attempt.id,
            participants: txn.attempt.participants,
            writes: self.lists[0].fill(writes_to(&self.sites.layout, shard, &txn.keys, &txn.arena)),
        };
        let site = self.sites.primary(shard);
        if self.sites.send(self.now.monotonic_ns, site, &request) {
            txn.attempt.decide_sent = true;
        } else {
            self.retry_soon(slot);
        }
    }

    fn handle_decided(&mut self, slot: usize, home: ShardId, answer: Answer) {
        match answer {
            Answer::Done => self.conclude(slot),
            Answer::Mistimed(time) => {
                self.handle_mistimed(slot, time);
                self.abandon_attempt(slot);
            }
            Answer::Full => {
                self.txns[slot].attempt.failure = Some(Failure::Full(home));
                self.abandon_attempt(slot);
            }
            Answer::Forgotten => self.finish(slot, Some(Failure::Unknown(home))),
            Answer::Unavailable => self.retry_soon(slot),
        }
    }

    /// Tells the validators and participants that may hold something how the attempt ended.
    pub(super) fn announce(&mut self, slot: usize, committed: bool) {
        let (txn, now_ns) = (&self.txns[slot], self.now.monotonic_ns);
        let attempt = &txn.attempt;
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
    fn conclude(&mut self, slot: usize) {
        self.announce(slot, true);
        let txn = &self.txns[slot];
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
                self.wrote = self.wrote.max(ts);
            } else if let Some(read) = &key.read {
                self.cache.confirm(key.hash, bytes, read, ts);
            }
        }
        self.stats.commits += 1;
        self.wait_out_error(slot);
    }

    /// Answers once every clock within its bound reads later than the timestamp.
    pub(super) fn wait_out_error(&mut self, slot: usize) {
        let Attempt { id, bounded, .. } = self.txns[slot].attempt;
        let earliest = self
            .clock
            .error_ns(self.now)
            .map(|error_ns| self.now.time - error_ns);
        // A longer wait means that the clock has stepped back and not yet noticed.
        let wait_ns = earliest.map(|earliest| (id.ts + 1).since(earliest));
        let wait_ns = wait_ns.filter(|&wait_ns| bounded && wait_ns <= 2 * LEAD_MAX_NS);
        let overdue_ns = (self.now.monotonic_ns).saturating_sub(self.txns[slot].deadline_ns);
        let expired = overdue_ns >= 2 * LEAD_MAX_NS;
        match wait_ns {
            Some(wait_ns @ 1..) if enforced(Rule::CommitWait) && !expired => {
                self.enter(slot, Phase::Waiting);
                self.wake_in(slot, wait_ns);
            }
            _ => {
                let strict = wait_ns.is_some() && !expired;
                self.txns[slot].commit = Commit { ts: id.ts, strict };
                self.finish(slot, None);
            }
        }
    }
}
