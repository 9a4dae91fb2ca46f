//! Leading a shard for one epoch: counting acknowledgements and feeding the backups.

use super::follower::Follower;
use super::{Service, State};
use crate::limits::REPLICAS_MAX;
use crate::rules::{Rule, enforced};
use crate::server::{BackupStatus, Env};
use crate::types::Timestamp;
use crate::wire::{Entry, Logged, Report};

pub(super) struct Primary {
    /// The index of this epoch's first entry.
    pub begin: u64,
    /// By slot. The primary's own is unused.
    pub followers: Vec<Follower>,
    pub service: Service,
}

impl State {
    /// Appends an entry as the primary, and returns its index.
    pub(super) fn propose(&mut self, entry: Entry<'_>) -> u64 {
        let epoch = self.promised;
        self.log.push(&Logged { epoch, entry })
    }
}

impl Primary {
    pub fn new(state: &mut State) -> Self {
        let before = state.log.last().index;
        let followers = (0..state.sites.len())
            .map(|slot| Follower::new(slot, before))
            .collect();
        Self {
            begin: state.propose(Entry::Begin),
            followers,
            service: Service::new(),
        }
    }

    /// Logs what is due, and raises the commit index.
    pub fn prepare(&mut self, state: &mut State, env: &Env) {
        if state.applied >= self.begin {
            self.service.close_if_due(state, env);
        }
        let mut held = [0; REPLICAS_MAX as usize];
        held[state.slot] = state.durable_index();
        state
            .others()
            .for_each(|slot| held[slot] = self.followers[slot].matched);
        held.sort_unstable_by(|a, b| b.cmp(a));
        let quorum = if enforced(Rule::Quorum) {
            state.majority()
        } else {
            1
        };
        // A majority makes an entry of an earlier epoch safe only through one of this epoch.
        if held[quorum - 1] >= self.begin {
            state.commit = state.commit.max(held[quorum - 1]);
        }
    }

    /// The tombstones above this are held back by a snapshot on its way to a backup.
    pub fn purge_limit(&self) -> Option<Timestamp> {
        self.followers
            .iter()
            .filter_map(Follower::purge_limit)
            .min()
    }

    /// Follows the applying of entries. Returns the index that every replica has received.
    pub fn finish(&mut self, state: &State, env: &mut Env, progressed: bool) -> u64 {
        self.service.release_gets(state, env, progressed);
        let received = state.others().map(|slot| self.followers[slot].received);
        let everywhere = received.min().unwrap_or(u64::MAX);
        for slot in state.others() {
            self.followers[slot].ship(state, env, everywhere);
        }
        everywhere
    }

    pub fn tick(&mut self, state: &mut State, env: &mut Env, reports: &[Report]) {
        for slot in state.others() {
            self.followers[slot].tick(state, env, reports[slot]);
        }
        if state.applied >= self.begin {
            self.service.tick(state, env);
        }
    }

    /// The backups that count toward a quorum.
    pub fn backups(&self, state: &State, env: &Env) -> Vec<BackupStatus> {
        (state.others())
            .filter(|&slot| self.followers[slot].whole && env.is_alive(state.sites[slot]))
            .map(|slot| BackupStatus {
                site: state.sites[slot],
                lag_entries: state.log.last().index - self.followers[slot].matched,
            })
            .collect()
    }
}
