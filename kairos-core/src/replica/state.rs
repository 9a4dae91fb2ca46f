//! What a replica has in every role: its promise, its log, and the shard that the log feeds.

use super::group::Group;
use super::journal::{Contents, Journal};
use super::log::Log;
use crate::coverage::Branch;
use crate::env::Env;
use crate::shard::Shard;
use crate::types::{Epoch, Position, ShardId};
use crate::wire::{Capacity, Entry, List, Logged, Malformed, PeerMessage, ReplicaMessage};

/// Invariant: `log.base ≤ applied ≤ commit ≤ log.last`.
pub(crate) struct State {
    pub id: ShardId,
    pub shard: Shard,
    pub(super) group: Group,
    /// Messages from older epochs are refused.
    pub(super) promised: Epoch,
    pub(super) log: Log,
    pub(super) commit: u64,
    pub(super) applied: u64,
    /// That of the smallest replica.
    pub(super) capacity: Capacity,
    /// `None` unless the replica is durable.
    pub(super) journal: Option<Box<Journal>>,
    /// Whether, as the primary, it slows the writers for a backup that is being rebuilt.
    pub(super) is_throttled: bool,
}

/// What came of offering entries to a log.
pub(super) enum Extension {
    /// It matches the sender's up to this index.
    Matched(u64),
    /// It lacks the entry before them, and needs those after this index.
    Rejected(u64),
}

impl State {
    pub(super) fn new(env: &Env, id: ShardId, shard: Shard) -> Self {
        Self {
            id,
            capacity: shard.store.capacity(),
            shard,
            group: Group::new(env.layout.replicas(id), env.config.site),
            promised: Epoch(1),
            log: Log::new(env.config.log_keep_bytes),
            commit: 0,
            applied: 0,
            journal: None,
            is_throttled: false,
        }
    }

    /// The member that may lead the promised epoch.
    pub(super) fn owner(&self) -> usize {
        self.group.owner(self.promised)
    }

    pub(super) fn send(&self, env: &mut Env, member: usize, message: ReplicaMessage<'_>) {
        let (shard, epoch) = (self.id, self.promised);
        let message = PeerMessage::Replica {
            shard,
            epoch,
            message,
        };
        env.send(self.group.site(member), &message);
    }

    #[inline]
    pub(super) fn assert_indices(&self) {
        assert!(self.log.base().index <= self.applied, "dropped unapplied");
        assert!(self.applied <= self.commit, "applied an uncommitted entry");
        assert!(self.commit <= self.log.last().index, "committed no entry");
    }

    /// Empties the log, which goes on from `base`. The shard holds all up to there.
    pub(super) fn restart_log(&mut self, base: Position) {
        self.log.reset(base);
        (self.commit, self.applied) = (base.index, base.index);
    }

    /// Appends an entry as the primary, and returns its index.
    pub(super) fn propose(&mut self, entry: Entry<'_>) -> u64 {
        let epoch = self.promised;
        self.log.push(&Logged { epoch, entry })
    }

    /// Whether the log includes the primary's entry at `position`, and so all before it too.
    pub(super) fn holds(&self, position: Position) -> bool {
        // Committed entries are the same everywhere.
        position.index <= self.commit || self.log.position(position.index) == Some(position)
    }

    /// Takes a primary's `entries`, which follow `previous`, in place of any that conflict.
    pub(super) fn extend_log<'a>(
        &mut self,
        env: &mut Env,
        previous: Position,
        commit: u64,
        entries: List<'a, Logged<'a>>,
    ) -> Result<Extension, Malformed> {
        let mut index = previous.index;
        if index > self.log.last().index {
            return Ok(Extension::Rejected(self.log.last().index));
        }
        if !self.holds(previous) {
            return Ok(Extension::Rejected(self.commit));
        }
        for logged in entries.iter() {
            if logged.epoch > self.promised {
                return Err(Malformed("an entry is from a later epoch than its sender"));
            }
            index += 1;
            if index <= self.commit {
                continue;
            }
            match self.log.position(index) {
                Some(held) if held.epoch == logged.epoch => continue,
                Some(_) => self.truncate_log(env, index - 1),
                None => {}
            }
            self.log.push(&logged);
        }
        self.commit = self.commit.max(commit.min(index));
        self.assert_indices();
        Ok(Extension::Matched(index))
    }

    /// Removes the entries after `index`.
    fn truncate_log(&mut self, env: &mut Env, index: u64) {
        assert!(index >= self.commit, "truncated a committed entry");
        env.coverage.reach(Branch::LogTruncated);
        self.log.truncate(index);
        if let Some(journal) = &mut self.journal {
            journal.truncate(index);
        }
    }

    /// The last entry that would outlive a crash.
    pub(super) fn durable_index(&self) -> u64 {
        let journal = self.journal.as_ref();
        journal.map_or(self.log.last().index, |journal| journal.synced_index())
    }

    /// Whether the promise would outlive a crash.
    pub(super) fn is_promise_durable(&self) -> bool {
        (self.journal.as_ref()).is_none_or(|journal| journal.synced_epoch() >= self.promised)
    }

    /// Adds what has changed to the journal's next section. The log must not be trimmed before this.
    pub(super) fn write_journal(&mut self, env: &Env) {
        if let Some(journal) = &mut self.journal {
            let contents = Contents {
                promised: self.promised,
                log: &self.log,
                commit: self.commit,
                applied: self.applied,
                shard: &self.shard,
            };
            journal.write(&contents, env);
        }
    }
}
