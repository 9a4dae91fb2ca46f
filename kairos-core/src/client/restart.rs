//! Giving up what the client knows of a cluster that has been replaced, or may have been restored.

use super::sites::Sites;
use super::txn::{Early, Mode, Phase};
use super::{Commit, Coordinator, Failure};
use crate::coverage::Branch;
use crate::layout::Layout;
use crate::types::Timestamp;

impl Coordinator {
    /// Moves to a new incarnation of the cluster, with no links. Nothing read from the old one
    /// means anything there, so the cache goes and every open transaction fails.
    pub fn handle_restart(&mut self, layout: Layout) {
        let incarnation = self.sites.layout.incarnation();
        self.sites = Sites::new(layout);
        self.cache.clear();
        self.listings.clear();
        self.fetcher.memory_reads.clear();
        self.own_writes.retire();
        (self.clock, self.own_writes, self.fresh_starts) = Default::default();
        self.unacknowledged = Default::default();
        for index in self.txns.indexes() {
            let txn = &mut self.txns[index];
            (txn.early, txn.pin, txn.reservation) = Default::default();
            match (txn.phase, txn.attempt.home) {
                (Phase::Free, _) => {}
                // These have committed, or may have, and the application has yet to hear it.
                (Phase::Idle, _) if txn.has_concluded() => {}
                (Phase::Waiting, _) => {
                    let (ts, strict) = (txn.attempt.id.ts, false);
                    self.txns[index].commit = Commit { ts, strict };
                    self.finish(index, None);
                }
                (Phase::Deciding, Some(home)) => {
                    txn.attempt.incarnation = incarnation;
                    self.finish(index, Some(Failure::Unknown(home)));
                }
                _ => self.finish(index, Some(Failure::Restarted)),
            }
        }
    }

    /// Another thread has started afresh, and this one's links may not have noticed yet. What it
    /// has read so far must not commit without a message.
    #[cold]
    pub(super) fn follow_fresh_start(&mut self) {
        self.fresh_starts = self.own_writes.fresh_starts();
        self.cache.clear();
        self.listings.clear();
        for index in self.txns.indexes() {
            let txn = &mut self.txns[index];
            txn.progress.must_validate = txn.phase != Phase::Free;
        }
    }

    /// Every node has restarted, perhaps from an old copy (see `continuity`). Nothing that was
    /// read, validated or staged before can be counted on, so no attempt goes on and no read
    /// commits.
    pub(super) fn start_afresh(&mut self) {
        self.coverage.reach(Branch::StartedAfresh);
        self.cache.clear();
        self.listings.clear();
        self.fresh_starts = self.own_writes.note_fresh_start();
        for index in self.txns.indexes() {
            let txn = &mut self.txns[index];
            txn.progress.is_doubtful = txn.keys.reads().next().is_some();
            (txn.dating.above, txn.early) = (Timestamp(0), Early::default());
            match txn.pin.as_ref().map(|pin| pin.shards) {
                Some(shards) if txn.phase == Phase::Pinning => {
                    self.date_pin(index, shards, Timestamp(0))
                }
                _ => self.unpin(index),
            }
            let txn = &mut self.txns[index];
            match txn.phase {
                Phase::Queued | Phase::Reading { .. } | Phase::Scanning
                    if txn.mode == Mode::Snapshot =>
                {
                    self.lose_snapshot(index, None);
                }
                // Answers that are still on their way no longer match.
                Phase::Reading { committing: false } => self.start_reading(index, false),
                Phase::Reading { committing: true } => self.finish(index, Some(Failure::Conflict)),
                Phase::Deciding if txn.attempt.decide_sent => {
                    self.coverage.reach(Branch::OutcomeInquired);
                    txn.attempt.only_inquires = true;
                }
                Phase::Preparing | Phase::Deciding => {
                    txn.attempt.rereads = false;
                    self.abandon_attempt(index);
                }
                Phase::Free | Phase::Idle | Phase::Queued => {}
                Phase::Waiting | Phase::Pausing { .. } | Phase::Reserving { .. } => {}
                Phase::Pinning | Phase::Scanning | Phase::Inquiring => {}
            }
        }
    }
}
