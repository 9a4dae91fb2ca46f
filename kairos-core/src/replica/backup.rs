//! Following a primary: taking its entries, or its snapshot when the entries are gone.

use super::snapshot::{Loaded, Loader};
use super::{Replica, Role, Standing};
use crate::server::{Env, Notice};
use crate::wire::{Append, Chunk, Malformed, Progress, ReplicaMessage};

/// A snapshot on its way in. Once it has its base, the log follows alongside the records.
#[derive(Default)]
pub(super) struct Inbound {
    loader: Loader,
    next_sequence: u64,
    /// The replica is whole once its log reaches this index.
    until: Option<u64>,
}

impl Replica {
    fn follow(&mut self, env: &Env) {
        self.note_leader(env);
        self.role = Role::Backup;
    }

    fn acknowledge(&self, env: &mut Env, round: u64, progress: Progress) {
        let boot = env.config.boot;
        let ack = ReplicaMessage::Ack {
            round,
            boot,
            progress,
        };
        self.state.send(env, self.owner(), ack);
    }

    pub(super) fn handle_append(
        &mut self,
        env: &mut Env,
        append: Append<'_>,
    ) -> Result<(), Malformed> {
        self.follow(env);
        let whole_at = match &self.standing {
            Standing::Whole => Some(0),
            Standing::Rebuilding {
                inbound: Some(inbound),
                ..
            } if inbound.loader.has_base() => inbound.until,
            _ => {
                self.acknowledge(env, append.round, Progress::Blank);
                return Ok(());
            }
        };
        let progress = match self.extend_log(&append)? {
            Err(resume) => Progress::Lacks(resume),
            Ok(index) if whole_at.is_none_or(|until| index < until) => Progress::Follows(index),
            Ok(index) => {
                if !self.is_whole() {
                    self.standing = Standing::Whole;
                    env.notify(Notice::CaughtUp(self.state.id));
                }
                Progress::Holds(index)
            }
        };
        self.acknowledge(env, append.round, progress);
        Ok(())
    }

    /// Returns the index up to which the log now matches, or else the one to resume after.
    fn extend_log(&mut self, append: &Append<'_>) -> Result<Result<u64, u64>, Malformed> {
        let state = &mut self.state;
        let mut index = append.previous.index;
        if index > state.log.last().index {
            return Ok(Err(state.log.last().index));
        }
        // Committed entries are the same everywhere.
        if index > state.commit && state.log.position(index) != Some(append.previous) {
            return Ok(Err(state.commit));
        }
        for logged in append.entries.iter() {
            if logged.epoch > state.promised {
                return Err(Malformed("an entry is from a later epoch than its sender"));
            }
            index += 1;
            if index <= state.commit {
                continue;
            }
            match state.log.position(index) {
                Some(held) if held.epoch == logged.epoch => continue,
                Some(_) => state.log.truncate(index - 1),
                None => {}
            }
            state.log.push(&logged);
        }
        state.commit = state.commit.max(append.commit.min(index));
        self.everywhere = append.everywhere;
        Ok(Ok(index))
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
        if mine && transfer > self.transfer && chunk.sequence == 0 {
            self.transfer = transfer;
            self.discard_state();
            if let Standing::Rebuilding { inbound, .. } = &mut self.standing {
                *inbound = Some(Inbound::default());
            }
            env.notify(Notice::CatchingUp(self.state.id));
        }
        let progress = if mine && transfer == self.transfer {
            self.take_chunk(env, &chunk)?
        } else {
            Progress::Blank
        };
        self.acknowledge(env, chunk.transfer, progress);
        Ok(())
    }

    fn take_chunk(&mut self, env: &mut Env, chunk: &Chunk<'_>) -> Result<Progress, Malformed> {
        let inbound = match &mut self.standing {
            Standing::Rebuilding {
                inbound: Some(inbound),
                ..
            } if chunk.sequence <= inbound.next_sequence => inbound,
            Standing::Whole => return Ok(Progress::Took(chunk.sequence)),
            _ => return Ok(Progress::Blank),
        };
        if chunk.sequence == inbound.next_sequence {
            match inbound.loader.load(&mut self.state.shard, chunk.part)? {
                Loaded::More => {}
                Loaded::Base(base) => {
                    self.state.log.reset(base);
                    (self.state.commit, self.state.applied) = (base.index, base.index);
                }
                Loaded::End(until) => inbound.until = Some(until),
                Loaded::NoRoom => {
                    env.notify(Notice::OutOfMemory(self.state.id));
                    self.discard_state();
                    return Ok(Progress::Blank);
                }
            }
            inbound.next_sequence += 1;
        }
        Ok(Progress::Took(chunk.sequence))
    }
}
