//! Following a primary: taking its entries, or its snapshot when the entries are gone.

use super::snapshot::{Loaded, Loader};
use super::{Replica, Role, Standing, State};
use crate::server::{Env, Notice};
use crate::types::Position;
use crate::wire::{Append, Chunk, List, Logged, Malformed, Progress, ReplicaMessage};

/// A snapshot on its way in. Once it has its base, the log follows alongside the records.
#[derive(Default)]
pub(super) struct Inbound {
    loader: Loader,
    next_sequence: u64,
    /// The replica is whole once its log reaches this index.
    until: Option<u64>,
}

impl Inbound {
    pub fn has_all_records(&self) -> bool {
        self.until.is_some()
    }
}

/// What a backup will say once its disk has caught up.
#[derive(Clone, Copy)]
pub(super) enum Debt {
    Sealed,
    Holds { round: u64, index: u64 },
}

impl State {
    /// Returns the index up to which the log now matches, or else the one to resume after.
    pub(super) fn extend_log<'a>(
        &mut self,
        previous: Position,
        commit: u64,
        entries: List<'a, Logged<'a>>,
    ) -> Result<Result<u64, u64>, Malformed> {
        let mut index = previous.index;
        if index > self.log.last().index {
            return Ok(Err(self.log.last().index));
        }
        // Committed entries are the same everywhere.
        if index > self.commit && self.log.position(index) != Some(previous) {
            return Ok(Err(self.commit));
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
                Some(_) => {
                    self.log.truncate(index - 1);
                    self.journal.iter_mut().for_each(|j| j.truncate(index - 1));
                }
                None => {}
            }
            self.log.push(&logged);
        }
        self.commit = self.commit.max(commit.min(index));
        Ok(Ok(index))
    }
}

impl Replica {
    fn follow(&mut self, env: &Env) {
        self.note_leader(env);
        self.role = Role::Backup;
    }

    fn acknowledge(&self, env: &mut Env, round: u64, progress: Progress) {
        let boot = env.config.boot;
        let progress = match progress {
            Progress::Blank if self.overflowed => Progress::NoRoom,
            progress => progress,
        };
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
            // Its answers do not wait for the disk, so only silence can slow the primary down.
            _ if self
                .state
                .journal
                .as_ref()
                .is_some_and(|j| j.is_congested(env)) =>
            {
                return Ok(());
            }
            Standing::Rebuilding {
                inbound: Some(inbound),
                ..
            } if inbound.loader.has_base() => inbound.until,
            _ => {
                self.acknowledge(env, append.round, Progress::Blank);
                return Ok(());
            }
        };
        let (state, round) = (&mut self.state, append.round);
        let index = match state.extend_log(append.previous, append.commit, append.entries)? {
            Ok(index) => index,
            Err(resume) => {
                self.acknowledge(env, round, Progress::Lacks(resume));
                return Ok(());
            }
        };
        self.everywhere = append.everywhere;
        if whole_at.is_none_or(|until| index < until)
            || state.journal.as_mut().is_some_and(|j| !j.attach())
        {
            self.acknowledge(env, round, Progress::Follows(index));
            return Ok(());
        }
        if !self.is_whole() {
            self.standing = Standing::Whole;
            env.notify(Notice::CaughtUp(self.state.id));
        }
        self.debt = Some((self.state.promised, Debt::Holds { round, index }));
        if index <= self.state.durable_index() {
            self.pay_debt(env);
        }
        Ok(())
    }

    pub(super) fn handle_seal(&mut self, env: &mut Env) {
        self.note_leader(env);
        self.debt = Some((self.state.promised, Debt::Sealed));
        self.pay_debt(env);
    }

    /// Sends as much of what is owed as the disk now holds.
    pub(super) fn pay_debt(&mut self, env: &mut Env) {
        let state = &self.state;
        match self.debt.filter(|&(epoch, _)| epoch == state.promised) {
            None => {}
            Some(_) if !state.is_promise_durable() => return,
            Some((_, Debt::Sealed)) => {
                state.send(env, self.owner(), ReplicaMessage::Sealed(self.vouch()));
            }
            Some((_, Debt::Holds { round, index })) => {
                let durable = state.durable_index();
                self.acknowledge(env, round, Progress::Holds(index.min(durable)));
                if durable < index {
                    return;
                }
            }
        }
        self.debt = None;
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
            (self.transfer, self.overflowed) = (transfer, false);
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
                Loaded::Base(base) => self.state.restart_log(base),
                Loaded::End(until) => inbound.until = Some(until),
                Loaded::NoRoom => {
                    self.overflow(env);
                    return Ok(Progress::Blank);
                }
            }
            inbound.next_sequence += 1;
        }
        Ok(Progress::Took(chunk.sequence))
    }
}
