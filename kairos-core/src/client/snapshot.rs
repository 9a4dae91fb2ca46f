//! Reading every shard as it was at one timestamp.
//!
//! The client dates a *pin* a little ahead, and asks each shard to keep what it holds at that time.
//! A shard that already has a later write refuses, and the client dates another. Reads then go to
//! the shards, which answer once no write can still be dated at or before the pin. No validator
//! takes part, and nothing that writers do can make the transaction conflict.
//!
//! A shard checks each read against what it still has. So a pin that is missing or has ended can
//! make a read fail, and never makes one wrong.

use super::attempt::Attempt;
use super::claims::Pin;
use super::txn::{Mode, Phase};
use super::{Commit, Coordinator, Failure, Handle};
use crate::limits::{LEAD_MAX_NS, PIN_LEASE_NS};
use crate::types::{IdSet, MICROSECOND, MILLISECOND, ShardId, Timestamp, TxnId};
use crate::wire::{Pinned, Request};

/// The least that a pin is dated ahead. Its reads wait longer than this for `closed` anyway.
const LEAD_MIN_NS: u64 = 500 * MICROSECOND;
const RENEW_EVERY_NS: u64 = PIN_LEASE_NS / 8;

/// The lead that late pins have earned halves in this time, or in four times itself if that is longer.
const HALF_LIFE_NS: u64 = 100 * MILLISECOND;

/// How much further ahead pins have lately had to be dated.
#[derive(Default)]
pub(super) struct PinLead {
    lead_ns: u64,
    since_ns: u64,
}

impl PinLead {
    fn at(&self, now_ns: u64) -> u64 {
        let halvings = now_ns.saturating_sub(self.since_ns) / HALF_LIFE_NS.max(4 * self.lead_ns);
        self.lead_ns >> halvings.min(63)
    }

    /// Pins that were late together earn no more than one of them.
    fn raise(&mut self, now_ns: u64, lead_ns: u64) {
        (self.lead_ns, self.since_ns) = (lead_ns.min(LEAD_MAX_NS).max(self.at(now_ns)), now_ns);
    }
}

impl Coordinator {
    /// Starts the step that gives a transaction of [`Mode::Snapshot`] its timestamp.
    pub fn pin(&mut self, Handle(index): Handle) {
        let txn = &mut self.txns[index];
        if txn.may_start_step() && txn.pin.is_none() {
            let mut shards = IdSet::default();
            self.sites
                .layout
                .shards()
                .for_each(|shard| shards.insert(shard.0));
            self.start_timer(index);
            self.start_pinning(index, shards);
        }
    }

    /// The timestamp at which a transaction's snapshot is read, if it has one. It is `strict` if it
    /// follows every strict commit that had returned before it was chosen.
    pub fn pinned_instant(&self, Handle(index): Handle) -> Option<Commit> {
        let pin = self.txns[index].pin.as_ref()?;
        let (ts, strict) = (pin.id.ts, pin.bounded && self.shares_reference);
        Some(Commit { ts, strict })
    }

    pub(super) fn start_pinning(&mut self, index: usize, shards: IdSet) {
        self.stats.snapshots += 1;
        self.date_pin(index, shards, Timestamp(0));
    }

    /// Replaces the transaction's pin with one that is dated after `above`.
    pub(super) fn date_pin(&mut self, index: usize, shards: IdSet, above: Timestamp) {
        self.unpin(index);
        let lead_ns = self.pin_lead.at(self.now.monotonic_ns);
        let id = TxnId {
            ts: self.present().max(above) + LEAD_MIN_NS + lead_ns,
            client: self.config.identity,
            attempt: self.next_number(index),
        };
        self.txns[index].pin = Some(Box::new(Pin {
            id,
            lead_ns,
            bounded: self.is_bounded(),
            shards,
            unanswered: shards,
            ..Pin::default()
        }));
        self.await_pin(index);
    }

    fn await_pin(&mut self, index: usize) {
        self.enter(index, Phase::Pinning);
        self.wake_in(index, self.patience_ns.min(self.config.timeout_ns / 4));
        self.renew_pin(index);
    }

    /// Some shard has not answered. One that stays silent must not keep the others from being
    /// read, so after half the timeout the snapshot begins, and renewals go on asking that one.
    pub(super) fn retry_pinning(&mut self, index: usize) {
        let txn = &self.txns[index];
        let Some(pin) = &txn.pin else {
            return self.finish(index, None);
        };
        let left_ns = txn.timer.deadline_ns.saturating_sub(self.now.monotonic_ns);
        if left_ns <= self.config.timeout_ns / 2 && pin.unanswered != pin.shards {
            self.begin_on_pin(index, pin.id.ts);
        } else if pin.id.ts > self.present() + LEAD_MAX_NS + pin.lead_ns {
            // It was dated by a clock that has since been found wrong.
            self.date_pin(index, pin.shards, Timestamp(0));
        } else {
            self.await_pin(index);
        }
    }

    /// Ends the step that pins. The application must not get a snapshot while its instant is still
    /// ahead, or a write that it then made could be in it. The first read would wait as long.
    fn begin_on_pin(&mut self, index: usize, ts: Timestamp) {
        let error_ns = (self.clock.error_ns(self.now)).unwrap_or(self.clock.ahead_ns());
        let wait_ns = (ts + 1).since(self.clock.time(self.now) - error_ns);
        if wait_ns == 0 || self.txns[index].mode != Mode::Snapshot {
            return self.finish(index, None);
        }
        self.enter(index, Phase::Pausing { committing: false });
        self.wake_in(index, wait_ns.min(2 * LEAD_MAX_NS));
    }

    pub(super) fn renew_pin(&mut self, index: usize) {
        let (txn, now_ns) = (&mut self.txns[index], self.now.monotonic_ns);
        let Some(pin) = &mut txn.pin else {
            return;
        };
        let is_due = now_ns >= pin.renew_ns;
        if is_due {
            pin.renew_ns = now_ns + RENEW_EVERY_NS;
        }
        self.review_ns = self.review_ns.min(pin.renew_ns);
        let shards = if is_due { pin.shards } else { pin.unanswered };
        let mut is_sent = true;
        for shard in shards.iter().map(ShardId) {
            is_sent &= self.sites.send(
                now_ns,
                self.sites.primary(shard),
                &Request::Pin(shard, pin.id),
            );
        }
        if !is_sent && txn.phase == Phase::Pinning {
            self.retry_soon(index);
        }
    }

    pub(super) fn handle_pinned(&mut self, shard: ShardId, number: u64, pinned: Pinned) {
        let Some((index, txn)) = self.txns.numbered(number) else {
            return;
        };
        let Some(pin) = txn.pin.as_mut().filter(|pin| pin.id.attempt == number) else {
            return;
        };
        match pinned {
            Pinned::Held => {
                pin.unanswered.remove(shard.0);
                if pin.unanswered.is_empty() && txn.phase == Phase::Pinning {
                    let ts = pin.id.ts;
                    self.begin_on_pin(index, ts);
                }
            }
            Pinned::Late(newest) if txn.phase == Phase::Pinning => {
                let (shards, late_ns) = (pin.shards, newest.since(pin.id.ts).min(LEAD_MAX_NS));
                self.pin_lead
                    .raise(self.now.monotonic_ns, 2 * pin.lead_ns + late_ns);
                self.date_pin(index, shards, newest);
            }
            // It has lost the pin for good.
            Pinned::Late(_) => _ = pin.shards.remove(shard.0),
            Pinned::Unavailable if txn.phase == Phase::Pinning => self.retry_soon(index),
            Pinned::Unavailable => {}
        }
    }

    #[cold]
    pub(super) fn unpin(&mut self, index: usize) {
        let Some(pin) = self.txns[index].pin.take() else {
            return;
        };
        for shard in pin.shards.iter().map(ShardId) {
            let request = Request::Unpin(shard, pin.id);
            (self.sites).send(self.now.monotonic_ns, self.sites.primary(shard), &request);
        }
    }

    /// The snapshot cannot be read any further. A transaction that only ran on it to avoid conflicts
    /// goes on as an ordinary one, whose reads are validated at its commit.
    pub(super) fn lose_snapshot(&mut self, index: usize, shard: Option<ShardId>) {
        if self.txns[index].mode == Mode::Snapshot {
            return self.finish(index, Some(Failure::SnapshotLost(shard)));
        }
        self.unpin(index);
        // A shard that the earlier runs did not read had no pin. The next run's will have it.
        let losses = &mut self.txns[index].losses;
        losses.has_lost_snapshot |= shard.is_none_or(|shard| losses.shards.contains(shard.0));
        match self.txns[index].phase {
            Phase::Reading { committing } => self.start_reading(index, committing),
            Phase::Pinning => self.finish(index, None),
            _ => {}
        }
    }

    /// Commits at the pin's timestamp, if the transaction has one and has only read. Returns
    /// whether the step has been dealt with.
    #[cold]
    pub(super) fn commit_on_snapshot(&mut self, index: usize) -> bool {
        let txn = &mut self.txns[index];
        let instant = txn.pin.as_ref().map(|pin| (pin.id.ts, pin.bounded));
        match instant.filter(|_| !txn.keys.has_writes()) {
            Some((ts, bounded)) => {
                *txn.attempt = Attempt::default();
                (txn.attempt.id.ts, txn.attempt.bounded) = (ts, bounded);
                self.wait_to_answer(index);
            }
            None if txn.mode == Mode::Snapshot => self.lose_snapshot(index, None),
            None => {
                self.unpin(index);
                return false;
            }
        }
        true
    }
}
