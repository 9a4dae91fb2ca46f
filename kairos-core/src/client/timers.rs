//! The life of a step: its start, its retries, its deadline and its end.

use super::costs::Meter;
use super::sites::PING_EVERY_NS;
use super::txn::{Fetch, Phase};
use super::{Awaited, Coordinator, Failure, Handle};
use crate::hash::scramble;
use crate::types::{MICROSECOND, MILLISECOND, ShardId, ValidatorId};

/// The first and the longest pause after a site says that it cannot serve now.
const PAUSE_MIN_NS: u64 = 500 * MICROSECOND;
const PAUSE_MAX_NS: u64 = 32 * MILLISECOND;
/// The span of the first and the longest random pause after a conflict.
const BACKOFF_MIN_NS: u64 = 2 * MICROSECOND;
const BACKOFF_MAX_NS: u64 = 20 * MILLISECOND;

impl Phase {
    pub(super) fn is_committing(self) -> bool {
        match self {
            Self::Free | Self::Idle => false,
            Self::Reading { committing } | Self::Pausing { committing } => committing,
            Self::Preparing | Self::Deciding | Self::Waiting => true,
        }
    }

    /// Whether the transaction waits for the cluster, as opposed to the application or the clock.
    fn is_remote(self) -> bool {
        matches!(
            self,
            Self::Reading { .. } | Self::Preparing | Self::Deciding
        ) || self == Self::Pausing { committing: true }
    }
}

impl Coordinator {
    /// Returns false if the step has failed already, or must share the result of a commit that
    /// is under way. Any other step that the application gave up on is replaced.
    pub(super) fn start_step(&mut self, index: usize) -> bool {
        let txn = &mut self.txns[index];
        if txn.phase.is_committing() {
            return false;
        }
        txn.failure
            .take_if(|failure| *failure != Failure::Restarted);
        txn.deadline_ns = self.now.monotonic_ns.saturating_add(self.config.timeout_ns);
        txn.tries = 0;
        txn.failure.is_none()
    }

    pub(super) fn enter(&mut self, index: usize, phase: Phase) {
        let txn = &mut self.txns[index];
        if txn.phase == Phase::Idle {
            self.running += 1;
            txn.meter.start_step(self.now.monotonic_ns);
        }
        txn.phase = phase;
        let patience_ns = self.config.retry_ns << txn.tries.min(2);
        self.wake_in(index, patience_ns);
        self.review_ns = self.review_ns.min(self.now.monotonic_ns + PING_EVERY_NS);
    }

    pub(super) fn wake_in(&mut self, index: usize, delay_ns: u64) {
        let wake_ns = self.now.monotonic_ns + delay_ns;
        self.txns[index].wake_ns = wake_ns;
        self.review_ns = self.review_ns.min(wake_ns);
    }

    /// A site could not serve. Perhaps another knows who can.
    pub(super) fn retry_soon(&mut self, index: usize) {
        let txn = &self.txns[index];
        let pause_ns = (PAUSE_MIN_NS << txn.tries.min(8)).min(PAUSE_MAX_NS);
        self.wake_in(
            index,
            pause_ns.min(txn.wake_ns.saturating_sub(self.now.monotonic_ns)),
        );
        self.sites.ping_all(self.now.monotonic_ns);
    }

    /// A route or a link has changed, so requests that are out may never be answered.
    pub(super) fn retry_all(&mut self) {
        for index in 0..self.txns.len() {
            if self.txns[index].phase.is_remote() {
                self.wake_in(index, 0);
            }
        }
    }

    /// Empties a transaction that met a conflict, and starts a step that is a random pause.
    pub fn rerun(&mut self, Handle(index): Handle) {
        let txn = &mut self.txns[index];
        if txn.phase.is_committing() {
            return;
        }
        self.running -= usize::from(txn.phase != Phase::Idle);
        let (runs, staleness_ns) = (txn.runs, txn.staleness_ns);
        txn.clear(&mut self.spares);
        (txn.phase, txn.runs, txn.staleness_ns) = (Phase::Idle, runs + 1, staleness_ns);
        // One conflict is most often a stale cache, which waiting does not help.
        if runs > 0 {
            self.attempts += 1;
            let span_ns = (BACKOFF_MIN_NS << (2 * runs).min(20)).min(BACKOFF_MAX_NS);
            self.enter(index, Phase::Pausing { committing: false });
            self.wake_in(
                index,
                scramble(self.config.identity ^ self.attempts) % span_ns,
            );
        }
    }

    pub(super) fn finish(&mut self, index: usize, failure: Option<Failure>) {
        let txn = &mut self.txns[index];
        match txn.phase {
            Phase::Idle => {}
            Phase::Pausing { committing: false } => txn.meter = Meter::default(),
            Phase::Reading { committing: false } => txn.meter.end_step(self.now.monotonic_ns),
            _ => self.cache.costs.add_run(txn.meter),
        }
        let was_running = std::mem::replace(&mut txn.phase, Phase::Idle) != Phase::Idle;
        self.running -= usize::from(was_running);
        txn.failure = failure;
        if failure.is_some() {
            txn.keys.iter_mut().for_each(|key| key.fetch = Fetch::Idle);
        }
        self.stats.conflicts += u64::from(failure == Some(Failure::Conflict));
        if txn.detached {
            self.release(index);
        } else if was_running {
            self.finished.push(Handle(index));
        }
    }

    pub(super) fn release(&mut self, index: usize) {
        self.txns[index].clear(&mut self.spares);
        self.free.push(index);
    }

    /// Runs the timers that are due.
    pub fn advance(&mut self) {
        let now_ns = self.now.monotonic_ns;
        if now_ns < self.review_ns {
            return;
        }
        self.review_ns = u64::MAX;
        let mut stalled = false;
        for index in 0..self.txns.len() {
            let txn = &self.txns[index];
            if matches!(txn.phase, Phase::Free | Phase::Idle) {
                continue;
            }
            let remote = txn.phase.is_remote();
            let began_ns = txn.deadline_ns.saturating_sub(self.config.timeout_ns);
            stalled |= remote && now_ns >= began_ns + PING_EVERY_NS;
            if remote && now_ns >= txn.deadline_ns {
                self.give_up(index);
            } else if now_ns >= txn.wake_ns {
                self.wake(index);
            } else {
                self.review_ns = self.review_ns.min(txn.wake_ns).min(now_ns + PING_EVERY_NS);
            }
        }
        if stalled {
            self.sites.ping_all(now_ns);
        }
    }

    fn wake(&mut self, index: usize) {
        let txn = &mut self.txns[index];
        txn.tries += 1;
        match txn.phase {
            Phase::Reading { committing } => self.start_reading(index, committing),
            Phase::Preparing => self.abandon_attempt(index),
            Phase::Deciding => self.send_decide(index),
            Phase::Waiting => self.wait_out_error(index),
            Phase::Pausing { committing: true } => self.start_attempt(index),
            Phase::Pausing { committing: false } => self.finish(index, None),
            Phase::Free | Phase::Idle => {}
        }
    }

    fn give_up(&mut self, index: usize) {
        let txn = &self.txns[index];
        let failure = match (txn.phase, txn.attempt.home) {
            (Phase::Deciding, Some(home)) if txn.attempt.decide_sent => Failure::Unknown(home),
            (Phase::Preparing | Phase::Deciding, _) => return self.abandon_attempt(index),
            _ => Failure::Unavailable(self.awaited(index)),
        };
        self.finish(index, Some(failure));
    }

    pub(super) fn awaited(&self, index: usize) -> Awaited {
        let txn = &self.txns[index];
        if let Phase::Reading { .. } = txn.phase {
            return self.awaited_shard(index);
        }
        let attempt = &txn.attempt;
        let shard = attempt
            .staging
            .iter()
            .next()
            .map(ShardId)
            .map(Awaited::Shard);
        let validator = attempt
            .validating
            .iter()
            .next()
            .map(ValidatorId)
            .map(Awaited::Validator);
        let home = attempt.home.map(Awaited::Shard);
        match shard.or(validator).or(attempt.retry).or(home) {
            Some(Awaited::Validator(id)) => self.sites.blame(self.now.monotonic_ns, id),
            other => other.unwrap_or(Awaited::Timestamp),
        }
    }

    /// How long the host may sleep if nothing arrives. `None` means indefinitely.
    pub fn idle_ns(&self) -> Option<u64> {
        if self.clock.needs_reading() {
            return Some(0);
        }
        (self.running > 0).then(|| self.review_ns.saturating_sub(self.now.monotonic_ns))
    }
}
