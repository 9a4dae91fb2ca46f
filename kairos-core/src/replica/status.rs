//! Describing a replica: to operators, and to a checker that looks across nodes.

use serde::{Deserialize, Serialize};

use super::Replica;
use super::role::Role;
use crate::env::Env;
use crate::types::{Epoch, Position, ShardId, SiteId};

/// A backup that counts toward its shard's quorum.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BackupStatus {
    /// Where it is.
    pub site: SiteId,
    /// The entries that it has yet to acknowledge.
    pub lag_entries: u64,
}

/// The state of one replica.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ShardStatus {
    /// The shard.
    pub shard: ShardId,
    /// The highest epoch that it knows.
    pub epoch: Epoch,
    /// Whether it is the primary, and hears from a majority.
    pub leading: bool,
    /// Whether it is leading, or hears from the site that it takes for the primary.
    pub has_primary: bool,
    /// Whether it has all the data.
    #[serde(rename = "whole")]
    pub caught_up: bool,
    /// The backups, if it is the primary.
    pub backups: Vec<BackupStatus>,
    /// The last entry applied.
    pub applied: u64,
    /// How far the watermark trails the cluster's time. It grows while the shard is idle.
    pub watermark_lag_ns: u64,
    /// Whether it is the primary, and a write or a client needs the watermark to move.
    pub watermark_wanted: bool,
    /// Attempts that wait for their outcome.
    pub staged: usize,
    /// Records, counting tombstones and each piece of a large value.
    pub records: usize,
    /// The space taken or reserved.
    pub used_bytes: usize,
    /// The space past which puts are refused.
    pub capacity_bytes: usize,
    /// The checkpoints that it has completed on disk since its node started.
    #[serde(default)]
    pub checkpoints: u64,
    /// The snapshots that it keeps a history for.
    #[serde(default)]
    pub snapshots: usize,
    /// The size of that history.
    #[serde(default)]
    pub history_bytes: usize,
    /// The decisions that it keeps as a home, apart from unclaimed commits.
    #[serde(default)]
    pub decisions: usize,
    /// The older commits that it keeps because their clients may not have heard of them.
    #[serde(default)]
    pub unclaimed_commits: usize,
}

impl ShardStatus {
    /// The watermark's lag, or zero while nothing needs it to move.
    pub fn felt_watermark_lag_ns(&self) -> u64 {
        self.watermark_lag_ns * u64::from(self.watermark_wanted)
    }
}

/// A replica's log, as far as the invariants between replicas concern it.
#[derive(Clone, Copy)]
pub struct LogView<'a>(&'a Replica);

impl LogView<'_> {
    /// The shard.
    pub fn shard(&self) -> ShardId {
        self.0.state.id
    }

    /// The epoch in which the replica has won an election, if it still acts on that.
    pub fn primary_of(&self) -> Option<Epoch> {
        matches!(self.0.role, Role::Primary(_)).then_some(self.0.state.promised)
    }

    /// The end of its log, if it has all the data up to there.
    pub fn last(&self) -> Option<Position> {
        self.0.is_caught_up().then(|| self.0.state.log.last())
    }

    /// The last entry that its disk holds, if the log still has that.
    pub fn last_durable(&self) -> Option<Position> {
        let state = &self.0.state;
        self.last().and(state.journal.as_ref())?;
        state.log.position(state.durable_index())
    }

    /// As in [`ShardStatus::checkpoints`].
    pub fn checkpoints(&self) -> u64 {
        (self.0.state.journal.as_ref()).map_or(0, |journal| journal.checkpoints())
    }

    /// The index of the last entry that it knows to be committed.
    pub fn commit(&self) -> u64 {
        self.0.state.commit
    }

    /// The last entry that it has dropped.
    pub fn base(&self) -> Position {
        self.0.state.log.base()
    }

    /// The epoch and the bytes of an entry, if the log has it.
    pub fn entry(&self, index: u64) -> Option<(Epoch, &[u8])> {
        self.0.state.log.encoded(index)
    }
}

impl Replica {
    pub fn log_view(&self) -> LogView<'_> {
        LogView(self)
    }

    pub fn status(&self, env: &Env) -> ShardStatus {
        let state = &self.state;
        let (mut backups, mut wanted) = (Vec::new(), Default::default());
        if let Role::Primary(primary) = &self.role {
            wanted = primary.service.closer.wanted();
            backups.extend(primary.backups(state, env).map(|(site, matched)| {
                let lag_entries = state.log.last().index - matched;
                BackupStatus { site, lag_entries }
            }));
        }
        let leading = self.leads().is_some() && self.has_quorum(env);
        let owner = state.group.site(state.owner());
        let watermark = state.shard.txn_table.watermark();
        ShardStatus {
            shard: state.id,
            epoch: state.promised,
            leading,
            has_primary: leading || (owner != env.config.site && env.is_alive(owner)),
            watermark_wanted: wanted > watermark,
            caught_up: self.is_caught_up(),
            backups,
            applied: state.applied,
            watermark_lag_ns: env.time.since(watermark),
            staged: state.shard.txn_table.staged.len(),
            records: state.shard.store.records(),
            used_bytes: state.shard.claimed_bytes(),
            capacity_bytes: state.capacity.puts_bytes,
            checkpoints: self.log_view().checkpoints(),
            snapshots: state.shard.history.pins(),
            history_bytes: state.shard.history.used_bytes(),
            decisions: state.shard.txn_table.decisions(),
            unclaimed_commits: state.shard.txn_table.unclaimed().len(),
        }
    }
}
