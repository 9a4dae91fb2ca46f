//! Following a primary: taking its entries, or its snapshot when the entries are gone.
//!
//! A snapshot replaces the backup's data in place, so for a while the backup has none. That is
//! safe only if no commit rests on it. A snapshot's base is a committed entry. If the backup's log
//! lacks that entry, a majority without the backup holds it, and all before it. If the log has it,
//! the backup may be part of the only majority that does, and it needs no snapshot: it declines.
//! The backup judges this itself, since the primary's picture of it can be out of date.

use super::Replica;
use super::following::PendingAck;
use super::role::{Role, Standing};
use super::snapshot::{Inbound, Loaded};
use super::state::Extension;
use crate::coverage::Branch;
use crate::env::{Env, Notice};
use crate::rules::{Rule, enforced};
use crate::types::Position;
use crate::wire::{Ack, Append, Chunk, Malformed, Progress, ReplicaMessage};

impl Replica {
    fn follow(&mut self, env: &Env) {
        self.hear_primary(env);
        // A primary that resigns goes on sending, which is no reason to drop a claim.
        let succeeds = matches!(self.role, Role::Claiming { .. })
            && self.reports[self.state.owner()].resigning;
        if !succeeds {
            self.role = Role::Backup;
        }
    }

    fn acknowledge(&self, env: &mut Env, rewinds: u64, progress: Progress) {
        let (state, following) = (&self.state, &self.following);
        let ack = Ack {
            rewinds,
            boot: env.config.boot,
            capacity: (following.wants_capacity).then(|| state.shard.store.capacity()),
            progress: match progress {
                Progress::NeedsSnapshot if following.overflowed => Progress::OverCapacity,
                progress => progress,
            },
        };
        state.send(env, state.owner(), ReplicaMessage::Ack(ack));
    }

    pub(super) fn handle_append(
        &mut self,
        env: &mut Env,
        append: Append<'_>,
    ) -> Result<(), Malformed> {
        self.follow(env);
        self.following.wants_capacity = append.wants_capacity;
        let (state, rewinds) = (&mut self.state, append.rewinds);
        let caught_up_at = match &self.standing {
            Standing::CaughtUp if state.journal.as_ref().is_some_and(|j| j.is_full(env)) => {
                env.coverage.reach(Branch::BackupCongested);
                return Ok(());
            }
            Standing::CaughtUp => Some(0),
            // Its answers do not wait for the disk, so only silence can slow the primary down.
            _ if state.journal.as_ref().is_some_and(|j| j.is_congested(env)) => {
                env.coverage.reach(Branch::RebuildThrottled);
                return Ok(());
            }
            Standing::Rebuilding {
                inbound: Some(inbound),
                ..
            } if inbound.loader.has_base() => inbound.caught_up_at,
            _ => {
                self.acknowledge(env, rewinds, Progress::NeedsSnapshot);
                return Ok(());
            }
        };
        let index = match state.extend_log(env, append.previous, append.commit, append.entries)? {
            Extension::Matched(index) => index,
            Extension::Rejected(resume) => {
                self.acknowledge(env, rewinds, Progress::Rejected(resume));
                return Ok(());
            }
        };
        self.following.min_match_index = append.min_match_index;
        if caught_up_at.is_none_or(|needed| index < needed)
            || state.journal.as_mut().is_some_and(|j| !j.attach())
        {
            self.acknowledge(env, rewinds, Progress::CatchingUp(index));
            return Ok(());
        }
        if !self.is_caught_up() {
            self.standing = Standing::CaughtUp;
            env.notify(Notice::CaughtUp(self.state.id));
        }
        self.acknowledge_once_durable(env, rewinds, index);
        Ok(())
    }

    fn acknowledge_once_durable(&mut self, env: &mut Env, rewinds: u64, index: u64) {
        let ack = PendingAck::Matched { rewinds, index };
        self.following.pending_ack = Some((self.state.promised, ack));
        if index <= self.state.durable_index() {
            self.send_pending_ack(env);
        }
    }

    pub(super) fn handle_prepare(&mut self, env: &mut Env, nonce: u64) {
        self.hear_primary(env);
        self.following.pending_ack = Some((self.state.promised, PendingAck::Promise { nonce }));
        self.send_pending_ack(env);
    }

    /// Sends as much of the pending answer as the disk now holds.
    pub(super) fn send_pending_ack(&mut self, env: &mut Env) {
        let state = &self.state;
        match (self.following.pending_ack).filter(|&(epoch, _)| epoch == state.promised) {
            None => {}
            Some(_) if !state.is_promise_durable() => return,
            Some((_, PendingAck::Promise { nonce })) => {
                let promise = self.promise(env, nonce);
                state.send(env, state.owner(), ReplicaMessage::Promise(promise));
            }
            Some((_, PendingAck::Matched { rewinds, index })) => {
                assert!(self.is_caught_up(), "a commit would count on missing data");
                let durable = state.durable_index();
                self.acknowledge(env, rewinds, Progress::Matched(index.min(durable)));
                if durable < index {
                    return;
                }
            }
        }
        self.following.pending_ack = None;
    }

    pub(super) fn handle_chunk(
        &mut self,
        env: &mut Env,
        chunk: Chunk<'_>,
    ) -> Result<(), Malformed> {
        self.follow(env);
        let transfer = (self.state.promised, chunk.transfer);
        // A snapshot meant for an earlier life may end before what that life acknowledged.
        let mine = chunk.boot == env.config.boot;
        let is_new = mine && transfer > self.following.transfer && chunk.sequence == 0;
        if self.is_caught_up()
            && self.state.holds(chunk.base)
            && (!is_new || enforced(Rule::BackupKeepsCommits))
        {
            if is_new {
                env.coverage.reach(Branch::SnapshotDeclined);
            }
            self.acknowledge_once_durable(env, chunk.transfer, chunk.base.index);
            return Ok(());
        }
        if is_new {
            (self.following.transfer, self.following.overflowed) = (transfer, false);
            self.discard_data(Some(Inbound::default()));
            env.notify(Notice::CatchingUp(self.state.id));
        }
        let progress = if mine && transfer == self.following.transfer {
            self.load_chunk(env, &chunk)?
        } else {
            Progress::NeedsSnapshot
        };
        self.acknowledge(env, chunk.transfer, progress);
        Ok(())
    }

    fn load_chunk(&mut self, env: &mut Env, chunk: &Chunk<'_>) -> Result<Progress, Malformed> {
        let inbound = match &mut self.standing {
            Standing::Rebuilding {
                inbound: Some(inbound),
                ..
            } if chunk.sequence <= inbound.next_sequence => inbound,
            _ => return Ok(Progress::NeedsSnapshot),
        };
        if chunk.sequence == inbound.next_sequence {
            match inbound.loader.load(&mut self.state.shard, chunk.part)? {
                Loaded::More => {}
                Loaded::Base(base) => self.state.restart_log(base),
                Loaded::End(index) => inbound.caught_up_at = Some(index),
                Loaded::OverCapacity => {
                    self.overflow(env);
                    return Ok(Progress::NeedsSnapshot);
                }
            }
            inbound.next_sequence += 1;
        }
        Ok(Progress::ChunkLoaded(chunk.sequence))
    }

    /// The data does not fit this replica's region.
    pub(super) fn overflow(&mut self, env: &mut Env) {
        env.notify(Notice::OutOfMemory(self.state.id));
        self.discard_data(None);
        self.following.overflowed = true;
    }

    /// Gives up the data, keeping the promise and the knowledge of where the log ended.
    fn discard_data(&mut self, inbound: Option<Inbound>) {
        let last = self.last_position();
        (self.standing, self.role) = (Standing::Rebuilding { last, inbound }, Role::Backup);
        self.state.restart_log(Position::default());
        (self.following.min_match_index, self.following.pending_ack) = (0, None);
        if let Some(journal) = &mut self.state.journal {
            journal.detach();
        }
    }
}
