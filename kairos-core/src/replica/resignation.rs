//! How a primary whose disk is hung, or far too slow, has itself replaced.
//!
//! It does not stop. Its backups can commit without its disk, and an election may be impossible for
//! reasons that it cannot see, such as a registry that is down. So it only reports that it is
//! *resigning*, which the backups take as they would its silence, and it serves until one of them
//! has claimed an epoch. Its log is then the newest, so it stays out of that election.
//!
//! It resigns only on evidence that a majority has better disks. Otherwise replicas whose disks
//! were all slow would pass the role around without end.

use super::Replica;
use super::primary::Primary;
use super::role::Role;
use crate::coverage::Branch;
use crate::env::{Env, Failover, Notice};
use crate::limits::REPLICAS_MAX;

/// For how many failure timeouts a resignation outlasts its cause. An election fits in that.
const RESIGNING_TIMEOUTS: u64 = 3;
/// For how many failure timeouts a disk that has stalled is thought no better than a stalled one.
const SUSPECT_TIMEOUTS: u64 = 25;

#[derive(Default)]
pub(super) struct Resignation {
    until_ns: u64,
    /// Where the log ended when the disk was found stalled, if it still is.
    stalled_at: Option<u64>,
    /// By member.
    suspect_until_ns: [u64; REPLICAS_MAX as usize],
}

impl Resignation {
    pub fn is_offered(&self, env: &Env) -> bool {
        env.now_ns < self.until_ns
    }
}

impl Replica {
    pub(super) fn consider_resigning(&mut self, env: &mut Env) {
        let (state, resignation) = (&self.state, &mut self.resignation);
        let timeout_ns = env.config.failure_timeout_ns;
        let Some(journal) = &state.journal else {
            return;
        };
        for member in state.group.others() {
            if self.reports[member].stalled || self.reports[member].resigning {
                resignation.suspect_until_ns[member] = env.now_ns + SUSPECT_TIMEOUTS * timeout_ns;
            }
        }
        let (Role::Primary(primary), Failover::Registry) = (&self.role, env.config.failover) else {
            resignation.stalled_at = None;
            return;
        };
        let stalled_at = resignation.stalled_at.unwrap_or(state.log.last().index);
        resignation.stalled_at = journal.is_stalled(env).then_some(stalled_at);

        // A stall alone costs the clients nothing, so it can wait for backups that are above doubt.
        let is_trusted = |member: usize| env.now_ns >= self.resignation.suspect_until_ns[member];
        let cause = if journal.is_outrun(env, state.log.bytes_after(state.commit))
            && self.has_successors(env, primary, state.commit, |_| true)
        {
            Branch::ResignedForSlowDisk
        } else if (self.resignation.stalled_at)
            .is_some_and(|index| self.has_successors(env, primary, index, is_trusted))
        {
            Branch::ResignedForHungDisk
        } else {
            return;
        };
        if !self.resignation.is_offered(env) {
            env.coverage.reach(cause);
            env.notify(Notice::Resigning(state.id));
        }
        self.resignation.until_ns = env.now_ns + RESIGNING_TIMEOUTS * timeout_ns;
    }

    /// Whether the backups that could lead, have synced up to `index` and are `eligible` make a
    /// majority by themselves.
    fn has_successors(
        &self,
        env: &Env,
        primary: &Primary,
        index: u64,
        eligible: impl Fn(usize) -> bool,
    ) -> bool {
        let group = &self.state.group;
        let successors = group.others().filter(|&member| {
            env.is_alive(group.site(member))
                && self.reports[member].can_lead()
                && primary.followers[member].counts_up_to() >= index.max(primary.begin)
                && eligible(member)
        });
        successors.count() >= group.majority()
    }
}
