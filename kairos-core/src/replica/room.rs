//! Admitting only the writes that will fit on every replica.
//!
//! Replicas that have applied the same entries use the same room, but for the tombstones that a
//! snapshot holds back. So each reports the size of its region and what it holds back, and the
//! primary goes by the smallest region and holds back as much.

use super::{Replica, State};
use crate::server::Env;
use crate::store::Store;
use crate::types::Timestamp;
use crate::wire::{Answer, List, Room, Write};

impl Room {
    pub(super) fn of(store: &Store) -> Self {
        Self {
            puts_bytes: store.capacity_bytes(false),
            deletes_bytes: store.capacity_bytes(true),
        }
    }

    /// Whether a replica with this much room can hold what `store` does.
    pub(super) fn holds(self, store: &Store) -> bool {
        self.deletes_bytes >= store.used_bytes().max(1)
    }
}

impl State {
    /// Judges `writes`, which with those already on their way may take up to `pending_bytes`.
    pub(super) fn check_room<'a>(
        &self,
        writes: List<'a, Write<'a>>,
        pending_bytes: usize,
    ) -> Result<(), Answer> {
        let store = &self.shard.store;
        let mut needed = self.shard.committed_bytes() + pending_bytes;
        if needed <= self.room.puts_bytes {
            return Ok(());
        }
        let mut capacity = self.room.puts_bytes;
        if writes.iter().all(|write| write.value().is_none()) {
            capacity = self.room.deletes_bytes;
            // A tombstone is no larger than the record that it replaces. Should that record go
            // first, nothing else gets its room, since later writes count these at their full cost.
            let absent = || writes.iter().filter(|write| !store.has_record(write.key()));
            if needed <= capacity || absent().next().is_none() {
                return Ok(());
            }
            let growth_bytes: usize = absent().map(Store::cost_bytes).sum();
            if needed - crate::shard::cost_bytes(writes) + growth_bytes <= capacity {
                return Ok(());
            }
            // What is on its way may well be deletes too, and is worth waiting for.
            needed = store.used_bytes() + growth_bytes;
        }
        match needed.saturating_sub(capacity) <= store.purgeable_bytes() {
            true => Err(Answer::Unavailable),
            false => Err(Answer::Full),
        }
    }

    /// The tombstones above this are held back by the journal's snapshot.
    pub(super) fn recording_limit(&self) -> Option<Timestamp> {
        self.journal.as_ref()?.purge_limit()
    }
}

impl Replica {
    /// Takes in what the others have reported.
    pub(super) fn review_room(&mut self, env: &Env) {
        let state = &mut self.state;
        state.room = Room::of(&state.shard.store);
        self.others_limit = None;
        for slot in state.others() {
            let report = self.reports[slot];
            // One that the data has outgrown is lost already, and must not stop the rest.
            if report.room.holds(&state.shard.store) {
                state.room = state.room.min(report.room);
            }
            // Nor must one that has died or hung in the middle of a snapshot.
            if env.is_alive(state.sites[slot]) && !report.stalled {
                self.others_limit = self
                    .others_limit
                    .into_iter()
                    .chain(report.purge_limit)
                    .min();
            }
        }
    }
}
