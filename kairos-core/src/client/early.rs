//! Validating reads while they are under way, so that a read-only transaction takes one round trip.
//!
//! A validator needs no value to protect a read. Given a key and a timestamp, it refuses every
//! later write that is not dated above that timestamp, and answers with a bound on those that it has
//! passed already. A read that is fresh up to its bound has missed none of them, and so it is fresh
//! up to the timestamp. If that holds for all of a transaction's reads, and each version is older
//! than the timestamp, the transaction commits there with no further message.
//!
//! Otherwise it validates at its commit like any other, and nothing is lost but a message. The
//! transactions that start in one round share a timestamp, and one message for each validator.

use std::collections::VecDeque;

use super::keys::{Fetch, Key, UNBOUNDED};
use super::txn::{Early, Mode, Phase, Txn};
use super::{Commit, Coordinator, Handle};
use crate::coverage::Branch;
use crate::rules::{Rule, enforced};
use crate::types::{Timestamp, ValidatorId};
use crate::wire::{EarlyValidate, List, Request};

/// A longer read would often meet versions that are newer than its timestamp.
const TXN_KEYS_MAX: usize = 256;
/// A batch is sent once it has this many keys.
const BATCH_KEYS: usize = 1_024;

/// The keys of one batch that go to one validator.
#[derive(Default)]
struct Part {
    batch: u64,
    validator: ValidatorId,
    sent_ns: u64,
    hashes: Vec<[u8; 8]>,
    /// The transactions that they belong to, in order: each one's index and its count of keys.
    owners: Vec<(u32, u32)>,
}

/// The batch that is being filled, and the parts that await their bounds.
#[derive(Default)]
pub(super) struct Batches {
    /// Its number. The first is 1.
    batch: u64,
    keys: usize,
    /// By validator.
    filling: Vec<Part>,
    /// The validators whose parts have a key.
    involved: Vec<ValidatorId>,
    /// The oldest is first.
    sent: VecDeque<Part>,
    spares: Vec<Part>,
}

impl Batches {
    #[inline]
    fn add(&mut self, validator: ValidatorId, keys: &[Key], index: u32) {
        let part = &mut self.filling[usize::from(validator.0)];
        if part.owners.is_empty() {
            self.involved.push(validator);
        }
        (part.hashes).extend(keys.iter().map(|key| key.hash.0.to_le_bytes()));
        match part.owners.last_mut() {
            Some((owner, count)) if *owner == index => *count += keys.len() as u32,
            _ => part.owners.push((index, keys.len() as u32)),
        }
    }

    fn recycle(&mut self, mut part: Part) {
        part.hashes.clear();
        part.owners.clear();
        self.spares.push(part);
    }
}

/// For each number that transactions are given, whether validating them early has lately paid.
pub(super) struct Guesses([i8; 256]);

impl Default for Guesses {
    fn default() -> Self {
        Self([0; 256])
    }
}

impl Guesses {
    /// It takes this many runs of the other sort to change a settled guess.
    const CONFIDENCE_MAX: i8 = 4;

    #[inline]
    fn favours(&self, mode: Mode) -> bool {
        match mode {
            Mode::Early => true,
            Mode::Guess(kind) => self.0[usize::from(kind)] >= 0,
            Mode::Plain | Mode::Stale(_) | Mode::LooselyStale(_) | Mode::Snapshot => false,
        }
    }

    /// Takes a run that asks to commit, whether or not it was validated early.
    #[inline]
    pub fn learn(&mut self, txn: &Txn) {
        if let (Mode::Guess(kind), steps @ 1..) = (txn.mode, txn.progress.steps) {
            let pays = steps == 1 && !txn.keys.has_writes();
            let score = &mut self.0[usize::from(kind)];
            *score = (*score + if pays { 1 } else { -1 })
                .clamp(-Self::CONFIDENCE_MAX, Self::CONFIDENCE_MAX - 1);
        }
    }
}

impl Txn {
    /// Where it can commit on the strength of its early validation.
    #[inline]
    pub(super) fn early_timestamp(&self) -> Option<Timestamp> {
        (self.early.holds && !self.keys.has_writes()).then_some(self.early.ts)
    }
}

impl Coordinator {
    /// Adds a transaction's first reads to the batch, if they are likely to be all that it does.
    #[inline]
    pub(super) fn join_batch(&mut self, index: usize, ts: Timestamp, bounded: bool) {
        let (txn, batches) = (&mut self.txns[index], &mut self.batches);
        let keys = txn.keys.all.len();
        let is_first = txn.progress.steps == 1 && !txn.keys.has_writes();
        if !is_first || !(1..=TXN_KEYS_MAX).contains(&keys) || !self.guesses.favours(txn.mode) {
            return;
        }
        let layout = &self.sites.layout;
        if batches.keys == 0 {
            batches.batch += 1;
            (batches.filling).resize_with(layout.validators().len(), Part::default);
        }
        txn.early = Early {
            batch: batches.batch,
            unanswered: keys,
            ts,
            holds: false,
            bounded,
        };
        // Keys in a row that go to one validator are added together.
        let validator = |key: &Key| layout.validator_of(key.hash);
        let mut rest = &txn.keys.all[..];
        while let [first, ..] = rest {
            let its = validator(first);
            let row = match layout.validators().len() {
                1 => rest.len(),
                _ => rest.iter().take_while(|key| validator(key) == its).count(),
            };
            batches.add(its, &rest[..row], index as u32);
            rest = &rest[row..];
        }
        batches.keys += keys;
        if batches.keys >= BATCH_KEYS {
            self.send_batch(ts);
        }
    }

    /// Returns whether the batch had anything.
    pub(super) fn send_batch(&mut self, ts: Timestamp) -> bool {
        let (now_ns, had_keys) = (self.now.monotonic_ns, self.batches.keys > 0);
        self.batches.keys = 0;
        while let Some(validator) = self.batches.involved.pop() {
            let spare = self.batches.spares.pop().unwrap_or_default();
            let filled = &mut self.batches.filling[usize::from(validator.0)];
            let mut part = std::mem::replace(filled, spare);
            (part.batch, part.validator, part.sent_ns) = (self.batches.batch, validator, now_ns);
            let request = Request::ValidateEarly(EarlyValidate {
                validator,
                batch: part.batch,
                ts,
                clock: self.clock.time(self.now),
                error_ns: self.clock.error_ns(self.now).unwrap_or(0),
                transactions: part.owners.len() as u16,
                keys: List::from_checked(part.hashes.as_flattened()),
            });
            if (self.sites).send(now_ns, self.sites.validator(validator), &request) {
                self.batches.sent.push_back(part);
                continue;
            }
            for &(index, keys) in &part.owners {
                self.txns[index as usize].early.unanswered -= keys as usize;
            }
            self.batches.recycle(part);
        }
        // By now their transactions have stopped waiting.
        let is_lost = |part: &Part| now_ns.saturating_sub(part.sent_ns) / 2 > self.patience_ns;
        while self.batches.sent.front().is_some_and(is_lost) {
            self.batches.sent.pop_front();
        }
        had_keys
    }

    pub(super) fn handle_bounds(
        &mut self,
        validator: ValidatorId,
        batch: u64,
        bounds: List<'_, Timestamp>,
    ) {
        let sent = &mut self.batches.sent;
        let at = (sent.iter()).position(|part| (part.batch, part.validator) == (batch, validator));
        let Some(part) = at.and_then(|at| sent.remove(at)) else {
            return;
        };
        if bounds.is_empty() {
            self.coverage.reach(Branch::EarlyValidationLost);
        }
        let mut rest = bounds;
        for &(index, count) in &part.owners {
            let (txn, count) = (&mut self.txns[index as usize], count as usize);
            let bounds = rest.split_off_words(count);
            if txn.early.batch != batch {
                continue;
            }
            let set = |(key, bound): (&mut Key, Timestamp)| key.bound = bound;
            let keys = txn.keys.all.iter_mut();
            if count == keys.len() {
                keys.zip(bounds.words()).for_each(set);
            } else {
                let its = keys.filter(|key| self.sites.layout.validator_of(key.hash) == validator);
                its.zip(bounds.words()).for_each(set);
            }
            txn.early.unanswered -= count;
            if txn.early.unanswered == 0 {
                txn.meter.answer(self.now.monotonic_ns);
                if txn.may_go_on_reading() {
                    self.go_on_reading(index as usize);
                }
            }
        }
        self.batches.recycle(part);
    }

    /// Judges the reads by their bounds. The application has yet to see them, so a cached value
    /// that fails is simply fetched again. Returns whether any must be.
    pub(super) fn apply_bounds(&mut self, index: usize) -> bool {
        let txn = &mut self.txns[index];
        let (ts, mut holds, mut refetches) = (txn.early.ts, true, false);
        for key in &mut txn.keys.all {
            let (span, arena) = (key.span(), &txn.keys.arena);
            let Some(read) = &mut key.read else { continue };
            if key.bound <= read.fresh && key.bound != UNBOUNDED {
                read.fresh = read.fresh.max(ts);
                self.cache.confirm(key.place, || &arena[span], read, ts);
                holds &= read.version < ts || !enforced(Rule::EarlyAboveVersions);
                continue;
            }
            holds = false;
            if key.cached && key.bound != UNBOUNDED {
                self.coverage.reach(Branch::HitFetchedAgain);
                self.cache.revoke(key.hash, &arena[span], read);
                (key.fetch, refetches) = (Fetch::Wanted, true);
            }
        }
        txn.early.holds = holds;
        if !holds && txn.mode == Mode::Early && txn.keys.all.len() == 1 {
            return self.settle_lone_read(index);
        }
        refetches
    }

    /// A read of one key need never conflict. The shard can wait until it is fresh up to the bound.
    /// If its version is then too late for the transaction's timestamp, it commits at that version.
    /// Returns whether the key must be fetched again.
    #[cold]
    fn settle_lone_read(&mut self, index: usize) -> bool {
        let txn = &mut self.txns[index];
        let key = &mut txn.keys.all[0];
        let is_refetched = !matches!(key.fetch, Fetch::Idle);
        match &key.read {
            Some(read) if key.bound <= read.fresh && key.bound != UNBOUNDED => {
                (txn.early.ts, txn.early.holds) = (read.version, true);
                false
            }
            // A one-sided read in place of a cached copy is likely to do.
            _ if is_refetched || key.bound == UNBOUNDED => is_refetched,
            _ => {
                self.coverage.reach(Branch::LoneReadCaughtUp);
                (key.fetch, key.at_least) = (Fetch::Wanted, key.bound);
                true
            }
        }
    }

    /// The validator whose bounds a transaction is waiting for.
    pub(super) fn awaited_validator(&self, index: usize) -> Option<ValidatorId> {
        let txn = &self.txns[index];
        let key = (txn.keys.all.iter()).find(|key| key.bound == UNBOUNDED);
        let key = key.filter(|_| txn.early.unanswered > 0)?;
        Some(self.sites.layout.validator_of(key.hash))
    }

    /// Commits a transaction that has been validated early, if the clock's last reading shows
    /// that its wait is over. So this alone needs no new reading. If it gives nothing, it has done
    /// nothing, and [`Coordinator::commit`] must follow.
    #[inline]
    pub fn commit_at_once(&mut self, Handle(index): Handle) -> Option<Commit> {
        let txn = &self.txns[index];
        let ts = txn.early_timestamp().filter(|_| txn.phase == Phase::Idle)?;
        let strict = match self.commit_wait_ns(ts, txn.early.bounded) {
            Some(1..) => return None,
            wait_ns => wait_ns.is_some() && self.shares_reference,
        };
        self.guesses.learn(txn);
        self.cache.costs.add_run(txn.meter);
        self.stats.commits += 1;
        let txn = &mut self.txns[index];
        (txn.commit, txn.failure) = (Commit { ts, strict }, None);
        Some(txn.commit)
    }
}
