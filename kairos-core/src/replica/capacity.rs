//! Admitting only the writes that will fit on every replica.
//!
//! Replicas that have applied the same entries use the same space, but for the tombstones that a
//! snapshot holds back. So each reports the size of its region and what it holds back, and the
//! primary goes by the smallest region and holds back as much.

use super::state::State;
use crate::env::Env;
use crate::types::{Timestamp, TxnId};
use crate::wire::{Answer, Capacity, Entry, List, Report, Write};

impl State {
    /// Judges `writes`, which with those already on their way may take up to `pending_bytes`.
    pub(super) fn check_capacity<'a>(
        &self,
        txn: TxnId,
        writes: List<'a, Write<'a>>,
        pending_bytes: usize,
    ) -> Result<(), Answer> {
        let store = &self.shard.store;
        let mut needed = self.shard.claimed_bytes() + pending_bytes;
        if needed <= self.capacity.puts_bytes {
            return Ok(());
        }
        let mut capacity = self.capacity.puts_bytes;
        if writes.iter().all(|write| write.value().is_none()) {
            capacity = self.capacity.deletes_bytes;
            // A tombstone is no larger than the record that it replaces. Should that record go
            // first, nothing else gets its space, since later writes count these at their full
            // cost.
            if needed <= capacity {
                return Ok(());
            }
            let growth_bytes = self.shard.growth_bytes(writes);
            if growth_bytes == 0 {
                return Ok(());
            }
            if needed - crate::shard::cost_bytes(writes) + growth_bytes <= capacity {
                return Ok(());
            }
            // What is on its way may well be deletes too, and is worth waiting for. The same
            // attempt's earlier pieces are not.
            let table = &self.shard.txn_table;
            let earlier = table.find_staged(txn).map(|at| table.staged[at].writes());
            let earlier_bytes = earlier.map_or(0, |writes| self.shard.growth_bytes(writes));
            needed = store.used_bytes() + earlier_bytes + growth_bytes;
        }
        match needed.saturating_sub(capacity) <= store.purgeable_bytes() {
            true => Err(Answer::Unavailable),
            false => Err(Answer::Full),
        }
    }

    /// Whether a replica of `capacity` can apply all of the log. Entries are admitted by the
    /// capacities that are known, so this is in doubt only for one that has just become known.
    pub(super) fn would_fit(&self, capacity: Capacity) -> bool {
        let store = &self.shard.store;
        let growth_bytes = |index| match self.log.entry(index) {
            Entry::Stage { writes, .. }
            | Entry::Decide { writes, .. }
            | Entry::Piece { writes, .. } => self.shard.growth_bytes(writes),
            _ => 0,
        };
        capacity >= store.capacity() || {
            let unapplied = self.applied + 1..=self.log.last().index;
            let staged = self.shard.txn_table.staged.iter();
            let staged = staged.map(|staged| self.shard.growth_bytes(staged.writes()));
            let growth_bytes: usize = staged.chain(unapplied.map(growth_bytes)).sum();
            store.used_bytes() + growth_bytes <= capacity.deletes_bytes
        }
    }

    /// Goes by the smallest replica. One that the data has outgrown is lost already, and must not
    /// stop the rest.
    pub(super) fn review_capacity(&mut self, reports: &[Report]) {
        let store = &self.shard.store;
        let others = self.group.others().map(|member| reports[member].capacity);
        let fitting = others.filter(|&capacity| store.fits(capacity));
        self.capacity = fitting.fold(store.capacity(), Capacity::min);
    }

    /// The tombstones above this are held back by the journal's checkpoint.
    pub(super) fn checkpoint_purge_limit(&self) -> Option<Timestamp> {
        self.journal.as_ref()?.purge_limit()
    }
}

/// The tombstones that the replicas keep while they write checkpoints.
#[derive(Default)]
pub(super) struct PurgeLimits {
    /// The lowest [`Report::purge_limit`] of the others.
    pub others: Option<Timestamp>,
    /// This replica's, as it was in the last round.
    own: Option<Timestamp>,
}

impl PurgeLimits {
    /// One that has died or hung in the middle of a checkpoint must not stop the rest.
    pub fn review(&mut self, state: &State, env: &Env, reports: &[Report]) {
        let is_working =
            |&member: &usize| env.is_alive(state.group.site(member)) && !reports[member].stalled;
        let working = state.group.others().filter(is_working);
        self.others = (working.filter_map(|member| reports[member].purge_limit)).min();
    }

    #[inline]
    pub fn announce_own(&mut self, state: &State, env: &mut Env) {
        if self.own != state.checkpoint_purge_limit() {
            self.own = state.checkpoint_purge_limit();
            env.heartbeat_now();
        }
    }
}
