//! The life of a step: its start, its retries, its deadline and its end.

use super::costs::Meter;
use super::sites::PING_EVERY_NS;
use super::txn::{Mode, Phase, Txn};
use super::{Coordinator, Failure};
use crate::coverage::Branch;
use crate::types::{MICROSECOND, MILLISECOND};

/// The first and the longest pause after a site says that it cannot serve now.
const PAUSE_MIN_NS: u64 = 500 * MICROSECOND;
const PAUSE_MAX_NS: u64 = 32 * MILLISECOND;

impl Txn {
    /// False if the step has failed already, or must share the result of a commit that is under
    /// way. Any other step that the application gave up on is replaced.
    #[inline]
    pub(super) fn may_start_step(&mut self) -> bool {
        if self.phase.is_committing() {
            return false;
        }
        (self.failure).take_if(|failure| *failure != Failure::Restarted);
        self.failure.is_none()
    }
}

impl Coordinator {
    #[inline]
    pub(super) fn start_timer(&mut self, index: usize) {
        let timer = &mut self.txns[index].timer;
        timer.deadline_ns = self.now.monotonic_ns.saturating_add(self.config.timeout_ns);
        timer.tries = 0;
    }

    #[inline]
    pub(super) fn enter(&mut self, index: usize, phase: Phase) {
        let before = self.txns.set_phase(index, phase);
        let txn = &mut self.txns[index];
        if matches!(before, Phase::Idle | Phase::Queued) {
            txn.meter.start_step(self.now.monotonic_ns);
        }
        let patience_ns = self.patience_ns << txn.timer.tries.min(2);
        self.wake_in(index, patience_ns);
        self.review_ns = self.review_ns.min(self.now.monotonic_ns + PING_EVERY_NS);
    }

    #[inline]
    pub(super) fn wake_in(&mut self, index: usize, delay_ns: u64) {
        let wake_ns = self.now.monotonic_ns + delay_ns;
        self.txns[index].timer.wake_ns = wake_ns;
        self.review_ns = self.review_ns.min(wake_ns);
    }

    /// A site could not serve. Perhaps another knows who can.
    pub(super) fn retry_soon(&mut self, index: usize) {
        let txn = &self.txns[index];
        let pause_ns = (PAUSE_MIN_NS << txn.timer.tries.min(8)).min(PAUSE_MAX_NS);
        self.wake_in(
            index,
            pause_ns.min(txn.timer.wake_ns.saturating_sub(self.now.monotonic_ns)),
        );
        self.sites.ping_all(self.now.monotonic_ns);
    }

    /// A route or a link has changed, so requests that are out may never be answered.
    pub(super) fn retry_all(&mut self) {
        self.listings.give_up_requests();
        for index in self.txns.indexes() {
            if self.txns[index].phase.is_remote() {
                self.wake_in(index, 0);
            }
        }
    }

    #[inline]
    pub(super) fn finish(&mut self, index: usize, failure: Option<Failure>) {
        let before = self.txns.set_phase(index, Phase::Idle);
        let txn = &mut self.txns[index];
        match before {
            Phase::Idle | Phase::Queued => {}
            Phase::Pausing { committing: false }
            | Phase::Reserving { committing: false }
            | Phase::Pinning
            | Phase::Scanning
            | Phase::Inquiring => txn.meter = Meter::default(),
            Phase::Reading { committing: false } => txn.meter.end_step(self.now.monotonic_ns),
            _ => self.cache.costs.add_run(txn.meter),
        }
        (txn.failure, txn.early.batch, txn.early.unanswered) = (failure, 0, 0);
        if let Some(failure) = failure {
            txn.keys.stop_fetching();
            self.stats.conflicts += u64::from(failure == Failure::Conflict);
        }
        if txn.detached {
            self.close(index);
        } else if before != Phase::Idle {
            self.txns.note_finished(index);
        }
    }

    /// Runs the timers that are due.
    #[inline]
    pub fn advance(&mut self) {
        if self.now.monotonic_ns >= self.review_ns {
            self.review();
        }
    }

    fn review(&mut self) {
        let now_ns = self.now.monotonic_ns;
        self.review_ns = u64::MAX;
        let mut stalled = false;
        for index in self.txns.indexes() {
            self.renew_claims(index);
            let txn = &self.txns[index];
            if matches!(txn.phase, Phase::Free | Phase::Idle | Phase::Queued) {
                continue;
            }
            let remote = txn.phase.is_remote();
            let began_ns = txn.timer.deadline_ns.saturating_sub(self.config.timeout_ns);
            stalled |= remote && now_ns >= began_ns + PING_EVERY_NS;
            if remote && now_ns >= txn.timer.deadline_ns {
                self.give_up(index);
            } else if now_ns >= txn.timer.wake_ns {
                self.wake(index);
            } else {
                self.review_ns = self
                    .review_ns
                    .min(txn.timer.wake_ns)
                    .min(now_ns + PING_EVERY_NS);
            }
        }
        if stalled {
            self.sites.ping_all(now_ns);
        }
        self.acknowledge_if_due();
    }

    /// Renews what servers keep for a transaction, as far as that is due.
    fn renew_claims(&mut self, index: usize) {
        let (txn, now_ns) = (&self.txns[index], self.now.monotonic_ns);
        let pin_ns = txn.pin.as_ref().map_or(u64::MAX, |pin| pin.renew_ns);
        let reservation_ns = txn.reservation.as_ref().map_or(u64::MAX, |r| r.renew_ns);
        if matches!(txn.phase, Phase::Preparing | Phase::Deciding) {
            self.renew_intent(index);
        }
        match now_ns >= pin_ns {
            true => self.renew_pin(index),
            false => self.review_ns = self.review_ns.min(pin_ns),
        }
        match now_ns >= reservation_ns {
            true => self.renew_reservation(index),
            false => self.review_ns = self.review_ns.min(reservation_ns),
        }
    }

    fn wake(&mut self, index: usize) {
        let txn = &mut self.txns[index];
        txn.timer.tries += 1;
        match txn.phase {
            Phase::Reading { committing } => {
                if std::mem::take(&mut txn.early.unanswered) > 0 {
                    self.coverage.reach(Branch::EarlyValidationLost);
                    txn.early.batch = 0;
                }
                self.start_reading(index, committing);
            }
            Phase::Preparing if txn.attempt.is_uploading => self.resend_pieces(index),
            Phase::Preparing => self.abandon_attempt(index),
            Phase::Reserving { committing } => self.await_turn(index, committing),
            Phase::Pinning => self.retry_pinning(index),
            Phase::Scanning => self.request_page(index),
            Phase::Inquiring => self.send_inquiry(index),
            Phase::Deciding => self.send_decide(index),
            Phase::Waiting => self.wait_out_error(index),
            Phase::Pausing { committing: true } => self.attempt_again(index),
            Phase::Pausing { committing: false } => self.finish(index, None),
            Phase::Free | Phase::Idle | Phase::Queued => {}
        }
    }

    fn give_up(&mut self, index: usize) {
        let txn = &self.txns[index];
        match (txn.phase, txn.attempt.home) {
            (Phase::Deciding, Some(home)) if txn.attempt.decide_sent => {
                self.finish_unknown(index, home)
            }
            (Phase::Preparing | Phase::Deciding, _) => self.abandon_attempt(index),
            // These only ready another run, which can do without.
            (Phase::Reserving { committing: false }, _) => self.finish(index, None),
            (Phase::Pinning, _) if txn.mode != Mode::Snapshot => self.lose_snapshot(index, None),
            _ => self.finish(index, Some(Failure::Unavailable(self.awaited(index)))),
        }
    }

    /// How long the host may sleep if nothing arrives. `None` means indefinitely.
    pub fn idle_ns(&self) -> Option<u64> {
        if self.clock.needs_reading() || !self.read_queue.is_empty() || !self.fetcher.is_idle() {
            return Some(0);
        }
        (self.review_ns != u64::MAX).then(|| self.review_ns.saturating_sub(self.now.monotonic_ns))
    }
}
