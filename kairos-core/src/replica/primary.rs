//! Leading a shard for one epoch: counting acknowledgements and feeding the backups.
//!
//! As in Raft, a majority commits only an entry of the primary's own epoch, and with it all
//! before it. An older entry on a majority could still be overwritten by a candidate whose last
//! epoch is later. So a new primary logs [`Entry::Begin`], and serves once that is applied.

use super::follower::Follower;
use super::replication_time::ReplicationTime;
use super::service::Service;
use super::state::State;
use crate::env::Env;
use crate::limits::REPLICAS_MAX;
use crate::rules::{Rule, enforced};
use crate::types::{SiteId, Timestamp};
use crate::wire::{Entry, Report};

pub(super) struct Primary {
    /// The index of this epoch's first entry.
    pub begin: u64,
    /// By member. The primary's own is unused.
    pub followers: Vec<Follower>,
    pub service: Service,
    replication_time: ReplicationTime,
}

impl Primary {
    pub fn new(state: &mut State) -> Self {
        let before = state.log.last().index;
        let followers = (0..state.group.len())
            .map(|member| Follower::new(member, before))
            .collect();
        Self {
            begin: state.propose(Entry::Begin),
            followers,
            service: Service::new(),
            replication_time: ReplicationTime::default(),
        }
    }

    /// Logs what is due, and raises the commit index.
    pub fn advance_commit(&mut self, state: &mut State, env: &mut Env) {
        if state.applied >= self.begin {
            self.service.close_if_due(state, env);
        }
        let mut held = [0; REPLICAS_MAX as usize];
        held[state.group.me] = state.durable_index();
        for member in state.group.others() {
            held[member] = self.followers[member].counts_up_to();
        }
        held.sort_unstable_by(|a, b| b.cmp(a));
        let quorum = if enforced(Rule::Quorum) {
            state.group.majority()
        } else {
            1
        };
        if held[quorum - 1] >= self.begin {
            state.commit = state.commit.max(held[quorum - 1]);
        }
        let last = state.log.last().index;
        if let Some(replication_ns) = self
            .replication_time
            .observe(state.commit, last, env.now_ns)
        {
            env.news[usize::from(state.id.0)].replication_ns = replication_ns;
            self.service.closer.allow_for(replication_ns);
        }
    }

    /// The tombstones above this are held back by a snapshot on its way to a backup.
    pub fn purge_limit(&self) -> Option<Timestamp> {
        self.followers
            .iter()
            .filter_map(Follower::purge_limit)
            .min()
    }

    /// The entries after this index must stay for a backup that is being rebuilt.
    pub fn pinned_after(&self) -> u64 {
        let pins = self.followers.iter().filter_map(Follower::pinned_after);
        pins.min().unwrap_or(u64::MAX)
    }

    /// Sends the backups what is new. Returns the index that every replica has received.
    pub fn replicate(&mut self, state: &mut State, env: &mut Env, reports: &[Report]) -> u64 {
        let received = (state.group.others()).map(|member| self.followers[member].received);
        let min_match_index = received.min().unwrap_or(u64::MAX);
        state.is_throttled = false;
        for member in state.group.others() {
            let follower = &mut self.followers[member];
            follower.ship(state, env, min_match_index);
            state.is_throttled |= follower.review_throttle(state, env, &reports[member]);
        }
        min_match_index
    }

    pub fn tick(&mut self, state: &mut State, env: &mut Env, reports: &[Report]) {
        for member in state.group.others() {
            self.followers[member].tick(state, env, reports[member]);
        }
        if state.applied >= self.begin {
            self.service.tick(state, env);
        }
    }

    /// The backups that count toward a quorum, each with the last entry that it acknowledged.
    pub fn backups(&self, state: &State, env: &Env) -> impl Iterator<Item = (SiteId, u64)> {
        state.group.others().filter_map(|member| {
            let (site, follower) = (state.group.site(member), &self.followers[member]);
            (follower.caught_up && env.is_alive(site)).then_some((site, follower.matched))
        })
    }
}
