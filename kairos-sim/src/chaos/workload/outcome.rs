//! Noting how a transaction has ended, and starting its lane's next.

use kairos_core::client::{Commit, Failure, Mode};
use kairos_core::reference::Reference;

use super::transaction::{Open, Stage};
use super::{Goal, Workload};
use crate::chaos::report::Report;
use crate::chaos::shape::STRAY;
use crate::history::{Op, Outcome};
use crate::world::World;

impl Workload {
    /// Ends the open transaction with its `result`, or with none cancels it.
    pub(super) fn end(
        &mut self,
        world: &mut World,
        at: usize,
        mut open: Open,
        result: Option<Result<Commit, Failure>>,
        report: &mut Report,
    ) {
        let client = self.lanes[at].client;
        world.count(match result {
            None if open.stage == Stage::Committing => "commits_cancelled",
            None => "reads_cancelled",
            Some(Ok(Commit { strict: true, .. })) => "commits_strict",
            Some(Ok(_)) => "commits_serializable_only",
            Some(Err(Failure::Conflict)) => "conflicts",
            Some(Err(Failure::Unknown(_))) => "outcomes_unknown",
            Some(Err(Failure::Full(_))) => "refusals_for_room",
            Some(Err(_)) => "refusals",
        });
        let observation = &mut open.observation;
        (observation.txn.end_ns, observation.was_answered) = (world.now_ns(), result.is_some());
        match result {
            None | Some(Err(Failure::Unknown(_))) => {}
            Some(Err(_)) => observation.txn.outcome = Outcome::Aborted,
            Some(Ok(commit)) => {
                self.lanes[at].done = self.note_commit(world, &mut open, commit, report)
            }
        }
        if open.spans_restore {
            open.observation.void(Outcome::Unknown);
        }
        if let Some(receipt) = result.and(world.client(client).receipt(open.handle)) {
            self.keep_receipt(world, client, receipt, open.is_inconsistent);
        }
        self.record(world, open.observation, result);
        match (&mut self.lanes[at].contender, result) {
            (None, _) | (_, Some(Err(Failure::Conflict))) => {}
            (Some(contender), Some(Ok(_))) => {
                (contender.commits, contender.since_ns) = (contender.commits + 1, None);
            }
            (Some(_), _) => report.violate(format!("without a fault, a step gave {result:?}")),
        }
        let has_conflict = result == Some(Err(Failure::Conflict));
        if has_conflict && !open.plan.persists && self.chance(world, 0.3) {
            // What a run does may depend on what it reads.
            open.plan.accesses = self.plan(world, at).accesses;
        } else if !(has_conflict && open.plan.persists) {
            return self.close(world, at, open.handle);
        }
        self.lanes[at].ended += 1;
        self.begin(world, at, open.plan, Some(open.handle));
    }

    /// Returns whether the commit reaches the goal.
    fn note_commit(
        &mut self,
        world: &mut World,
        open: &mut Open,
        commit: Commit,
        report: &mut Report,
    ) -> bool {
        let (observation, (clock, changes)) = (&mut open.observation, open.clock);
        let (client, now_ns) = (observation.txn.client as usize, world.now_ns());
        let is_same = changes == self.clock_changes[client];
        let held = clock.holds() && is_same;
        if commit.strict && is_same && clock.reference == STRAY {
            let txn = &observation.txn;
            report.violate(format!("a commit by a stray grandmaster is strict: {txn}"));
        }
        observation.is_audit = self.goal == Goal::Audit && commit.strict;
        observation.ts = Some(commit.ts);
        observation.txn.outcome = Outcome::Committed;
        observation.txn.real_time = (commit.strict && held) || observation.is_audit;
        if open.is_inconsistent {
            report.violate(format!("a commit saw part of another: {}", observation.txn));
        }
        if open.is_local
            && let Mode::Stale(staleness_ns) | Mode::LooselyStale(staleness_ns) = open.plan.mode
        {
            world.count("commits_without_a_message");
            observation.stale_bound_ns = held.then(|| now_ns.saturating_sub(staleness_ns));
            // Until the client has met the restored cluster, it may rightly read the lost past.
            open.spans_restore |= !world.has_met_present_timeline(client);
        } else if held
            && self.clocks_are_sound
            && !commit.strict
            && (self.shape.reference == Reference::Stated || self.goal == Goal::Contend)
            // Nodes that start without a majority in reach cannot know the time.
            && world.branches()["time_without_majority"] == 0
        {
            report.violate(format!(
                "a sound clock was taken for wrong: {}",
                observation.txn
            ));
        }
        report.commits += 1;
        let is_append = |op: &&Op| matches!(op, Op::Append { .. });
        if matches!(self.goal, Goal::Churn | Goal::Append(_)) {
            self.appends += observation.txn.ops.iter().filter(is_append).count() as u64;
        }
        match self.goal {
            Goal::Churn | Goal::Contend => false,
            Goal::Finish => true,
            Goal::Append(since_ns) => observation.txn.start_ns > since_ns,
            Goal::Audit => observation.is_audit,
        }
    }
}
