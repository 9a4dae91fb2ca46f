//! What a transaction does when it loses, so that in the end it wins.
//!
//! At first it only pauses, for a random time. That lets the winner go on at full speed, and most
//! often suffices. One that is still losing after a millisecond or a few stops relying on luck. If
//! it has only read, it runs again on a snapshot, where it cannot conflict. Otherwise, or if that
//! snapshot is lost, it reserves its keys at their validators, with its age as its priority, and
//! runs again when its turn comes.

use super::claims::{Losses, Reservation};
use super::keys::Fetch;
use super::txn::Phase;
use super::{Coordinator, Handle};
use crate::coverage::Branch;
use crate::hash::scramble;
use crate::limits::{RESERVATION_LEASE_NS, TXN_MAX_KEYS};
use crate::rules::{Rule, enforced};
use crate::types::{IdSet, KeyHash, MICROSECOND, MILLISECOND, TxnId, ValidatorId};
use crate::wire::{Request, Reserve};

/// How long a writer goes on losing before it reserves its keys. Each turn costs a few round trips
/// and a thread's waking, so less would cost throughput, and more would leave shares to luck.
const RESERVE_AFTER_NS: u64 = 1_500 * MICROSECOND;
/// The same for a reader and a snapshot, which itself takes some milliseconds to begin.
const SNAPSHOT_AFTER_NS: u64 = 4 * MILLISECOND;
/// Each of those is multiplied by a client's open transactions over this, up to the next.
const OPEN_PER_STRETCH: usize = 4;
const PATIENCE_MAX_NS: u64 = 24 * MILLISECOND;
/// The span of the first random pause. Each is four times the last.
const BACKOFF_MIN_NS: u64 = 32 * MICROSECOND;
const RENEW_EVERY_NS: u64 = RESERVATION_LEASE_NS / 4;

impl Coordinator {
    /// Empties a transaction that met a conflict, and starts a step that readies its next run.
    pub fn rerun(&mut self, Handle(index): Handle) {
        if self.txns[index].phase.is_committing() {
            return;
        }
        self.txns.set_phase(index, Phase::Idle);
        self.unpin(index);
        let is_starving = self.note_loss(index);
        let losses = self.txns[index].losses;
        let needs_turn = losses.has_written || losses.has_lost_snapshot || losses.shards.is_empty();
        let reserves = is_starving && needs_turn;
        if reserves {
            self.choose_reserved_keys(index);
        } else {
            self.unreserve(index);
        }
        self.txns[index].clear(&mut self.spares);
        self.start_timer(index);
        if reserves {
            self.await_turn(index, false);
        } else if is_starving {
            self.coverage.reach(Branch::RerunOnSnapshot);
            self.start_pinning(index, losses.shards);
        } else if losses.count > 1 {
            // One conflict is most often a stale cache, which waiting does not help.
            self.back_off(index, false);
        }
    }

    /// Returns whether the transaction has now been losing for too long.
    pub(super) fn note_loss(&mut self, index: usize) -> bool {
        let (txn, now_ns) = (&mut self.txns[index], self.now.monotonic_ns);
        let losses = &mut txn.losses;
        if losses.count == 0 {
            *losses = Losses {
                since_ns: now_ns,
                since: self.clock.time(self.now),
                ..Losses::default()
            };
        }
        losses.count = losses.count.saturating_add(1);
        losses.has_written |= txn.keys.has_writes();
        if !losses.has_written {
            let shards = txn
                .keys
                .reads()
                .map(|(hash, _)| self.sites.layout.shard_of(hash));
            shards.for_each(|shard| losses.shards.insert(shard.0));
        }
        let (since_ns, has_written) = (losses.since_ns, losses.has_written);
        let patience_ns = self.under_load(if has_written {
            RESERVE_AFTER_NS
        } else {
            SNAPSHOT_AFTER_NS
        });
        now_ns >= since_ns + patience_ns && enforced(Rule::LosersEscalate)
    }

    /// Stretches a loser's patience if the client has many transactions open. It then has other
    /// work meanwhile, and so many turns in a row would hold up all of it.
    fn under_load(&self, patience_ns: u64) -> u64 {
        let factor = (self.txns.open_count() / OPEN_PER_STRETCH).max(1);
        (patience_ns * factor as u64).min(PATIENCE_MAX_NS)
    }

    pub(super) fn random(&mut self) -> u64 {
        self.attempts += 1;
        scramble(self.config.identity ^ self.attempts)
    }

    pub(super) fn back_off(&mut self, index: usize, committing: bool) {
        let pauses = self.txns[index].losses.count.saturating_sub(2);
        let span_ns =
            (BACKOFF_MIN_NS << (2 * pauses.min(10))).min(self.under_load(RESERVE_AFTER_NS));
        self.enter(index, Phase::Pausing { committing });
        let pause_ns = self.random() % span_ns;
        self.wake_in(index, pause_ns);
    }

    /// Adds the keys of this run to the reservation. Those of earlier runs stay, if they fit, since
    /// which keys a run uses may depend on what it reads.
    pub(super) fn choose_reserved_keys(&mut self, index: usize) {
        let (token, earlier) = (self.next_number(index), self.txns[index].reservation.take());
        let txn = &self.txns[index];
        let merge = |latest: Vec<KeyHash>, earlier: &[KeyHash]| {
            let mut all = [&latest, earlier].concat();
            all.sort_unstable();
            all.dedup();
            if all.len() > TXN_MAX_KEYS {
                latest
            } else {
                all
            }
        };
        let (earlier_reads, earlier_writes) =
            (earlier.as_ref()).map_or((&[][..], &[][..]), |r| (&r.reads, &r.writes));
        let reads = merge(
            txn.keys.reads().map(|(hash, _)| hash).collect(),
            earlier_reads,
        );
        let writes = merge(txn.keys.written().collect(), earlier_writes);
        let mut validators = earlier.as_ref().map_or(IdSet::default(), |r| r.validators);
        for &hash in reads.iter().chain(&writes) {
            validators.insert(self.sites.layout.validator_of(hash).0);
        }
        let first = TxnId {
            ts: txn.losses.since,
            client: self.config.identity,
            attempt: token,
        };
        self.txns[index].reservation = Some(Box::new(Reservation {
            priority: earlier.map_or(first, |earlier| earlier.priority),
            token,
            reads,
            writes,
            validators,
            waiting: validators,
            renew_ns: 0,
        }));
        self.stats.reservations += 1;
        self.coverage.reach(Branch::KeysReserved);
    }

    /// Asks for the reservation, and goes on once every validator has given it its turn.
    pub(super) fn await_turn(&mut self, index: usize, committing: bool) {
        self.enter(index, Phase::Reserving { committing });
        self.renew_reservation(index);
        self.take_turn_if_due(index);
    }

    pub(super) fn renew_reservation(&mut self, index: usize) {
        let now_ns = self.now.monotonic_ns;
        let Some(reservation) = &mut self.txns[index].reservation else {
            return;
        };
        reservation.renew_ns = now_ns + RENEW_EVERY_NS;
        self.review_ns = self.review_ns.min(reservation.renew_ns);
        let [reads, writes] = &mut self.lists;
        for validator in reservation.validators.iter().map(ValidatorId) {
            let its = |hash: &&KeyHash| self.sites.layout.validator_of(**hash) == validator;
            let request = Request::Reserve(Reserve {
                validator,
                priority: reservation.priority,
                token: reservation.token,
                reads: reads.fill(reservation.reads.iter().filter(its).copied()),
                writes: writes.fill(reservation.writes.iter().filter(its).copied()),
            });
            self.sites
                .send(now_ns, self.sites.validator(validator), &request);
        }
    }

    pub(super) fn handle_reserved(&mut self, validator: ValidatorId, token: u64) {
        let Some((index, txn)) = self.txns.numbered(token) else {
            return;
        };
        if let Some(reservation) = txn.reservation.as_mut().filter(|r| r.token == token) {
            reservation.waiting.remove(validator.0);
            self.take_turn_if_due(index);
        }
    }

    fn take_turn_if_due(&mut self, index: usize) {
        let txn = &self.txns[index];
        match txn.phase {
            _ if txn
                .reservation
                .as_ref()
                .is_some_and(|r| !r.waiting.is_empty()) => {}
            Phase::Reserving { committing: true } => self.attempt_again(index),
            Phase::Reserving { committing: false } => self.finish(index, None),
            _ => {}
        }
    }

    #[cold]
    pub(super) fn unreserve(&mut self, index: usize) {
        let Some(reservation) = self.txns[index].reservation.take() else {
            return;
        };
        for validator in reservation.validators.iter().map(ValidatorId) {
            let request = Request::Unreserve(validator, reservation.priority);
            (self.sites).send(
                self.now.monotonic_ns,
                self.sites.validator(validator),
                &request,
            );
        }
    }

    /// Has the keys that a step has just asked for fetched from their shards. A reservation is no
    /// use to a run that reads stale copies, and a snapshot's reads are dated.
    #[cold]
    pub(super) fn bypass_cache(&mut self, index: usize) {
        let txn = &mut self.txns[index];
        let first = txn.keys.first_fetched;
        for key in txn.keys.all[first..]
            .iter_mut()
            .filter(|key| matches!(key.fetch, Fetch::New))
        {
            (key.fetch, key.place) = (Fetch::Wanted, self.cache.locate(key.hash));
            key.at_least = txn.pin.as_ref().map(|pin| pin.id.ts).unwrap_or_default();
            self.stats.reads += 1;
        }
        // Only a run's first step validates early.
        txn.progress.steps = txn.progress.steps.max(2);
    }
}
