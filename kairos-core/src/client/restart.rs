//! Giving up what the client knows of a cluster that has been replaced, or may have been restored.

use super::sites::Sites;
use super::txn::{Fetch, Phase};
use super::{Commit, Coordinator, Failure};
use crate::coverage::Branch;
use crate::layout::Layout;
use crate::types::Timestamp;

impl Coordinator {
    /// Moves to a new incarnation of the cluster, with no links. Nothing read from the old one
    /// means anything there, so the cache goes and every open transaction fails.
    pub fn handle_restart(&mut self, layout: Layout) {
        self.sites = Sites::new(layout);
        self.cache.clear();
        self.memory_reads.clear();
        (self.clock, self.own_writes) = Default::default();
        for index in 0..self.txns.len() {
            let txn = &self.txns[index];
            match (txn.phase, txn.attempt.home) {
                (Phase::Free, _) => {}
                // These have committed, or may have, and the application has yet to hear it.
                (Phase::Idle, _) if txn.has_concluded() => {}
                (Phase::Waiting, _) => {
                    let (ts, strict) = (txn.attempt.id.ts, false);
                    self.txns[index].commit = Commit { ts, strict };
                    self.finish(index, None);
                }
                (Phase::Deciding, Some(home)) => self.finish(index, Some(Failure::Unknown(home))),
                _ => self.finish(index, Some(Failure::Restarted)),
            }
        }
    }

    /// Every node has restarted, perhaps from an old copy (see `continuity`). Nothing that was
    /// read, validated or staged before can be counted on, so no attempt goes on and no read
    /// commits.
    pub(super) fn start_afresh(&mut self) {
        self.coverage.reach(Branch::StartedAfresh);
        self.cache.clear();
        self.own_writes.may_be_undone = true;
        for index in 0..self.txns.len() {
            let txn = &mut self.txns[index];
            txn.has_doubtful_reads = txn.keys.iter().any(|key| key.read.is_some());
            txn.above = Timestamp(0);
            match txn.phase {
                // Answers that are still on their way no longer match.
                Phase::Reading { committing: false } => self.start_reading(index, false),
                Phase::Reading { committing: true } => self.finish(index, Some(Failure::Conflict)),
                Phase::Deciding if txn.attempt.decide_sent => {
                    self.coverage.reach(Branch::OutcomeInquired);
                    txn.attempt.only_inquires = true;
                }
                Phase::Preparing | Phase::Deciding => {
                    txn.keys.iter_mut().for_each(|key| key.fetch = Fetch::Idle);
                    self.abandon_attempt(index);
                }
                Phase::Free | Phase::Idle | Phase::Waiting | Phase::Pausing { .. } => {}
            }
        }
    }
}
