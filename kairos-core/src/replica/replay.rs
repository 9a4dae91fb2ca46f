//! Rebuilding a replica from its sections of the journal.

use super::Replica;
use super::journal::Journal;
use super::role::Standing;
use super::snapshot::{Loaded, Loader};
use super::state::Extension;
use crate::env::Env;
use crate::journal::JournalItem;
use crate::limits::{CEILING_LEAD_MAX_NS, LEAD_MAX_NS};
use crate::types::{Position, Timestamp};
use crate::wire::{Entry, List, Malformed};

pub(crate) struct Replay {
    loader: Loader,
    /// Whether the first section has been read.
    begun: bool,
    /// Whether the base's snapshot has ended.
    complete: bool,
    /// Whether another section has opened since. Any snapshot after that never completed.
    later: bool,
    /// Whether the entries follow such a snapshot, and not the earlier entries.
    discontinuous: bool,
    /// A time that the cluster had reached.
    time: Timestamp,
}

/// A time that the cluster had reached when a validator asked for `ceiling`. From any earlier one,
/// no write could be dated above the next validator's floor.
fn time_of_ceiling(ceiling: Timestamp) -> Timestamp {
    ceiling - (LEAD_MAX_NS + CEILING_LEAD_MAX_NS)
}

impl Replay {
    pub fn new() -> Self {
        Self {
            loader: Loader::unlimited(),
            begun: false,
            complete: false,
            later: false,
            discontinuous: false,
            time: Timestamp(0),
        }
    }

    pub fn is_complete(&self) -> bool {
        self.complete
    }
}

impl Replica {
    /// Takes the replica's next section, from its base on. Returns whether there was space.
    pub fn replay_section(
        &mut self,
        env: &mut Env,
        replay: &mut Replay,
        opens: bool,
        items: &[u8],
    ) -> Result<bool, Malformed> {
        match (std::mem::replace(&mut replay.begun, true), opens) {
            (false, false) => return Err(Malformed("a snapshot lacks its start")),
            (true, true) if !replay.complete => return Err(Malformed("a snapshot is cut short")),
            (true, true) => (replay.later, replay.discontinuous) = (true, false),
            _ => {}
        }
        for item in List::<JournalItem>::check(items)?.iter() {
            if !self.replay(env, replay, item)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Ends a replay that is complete. Returns a time that the cluster had reached.
    pub fn finish_replay(&mut self, replay: Replay) -> Timestamp {
        let state = &mut self.state;
        state.journal = Some(Box::new(Journal::replayed(state.log.last().index)));
        self.standing = Standing::CaughtUp;
        let table = &state.shard.txn_table;
        let time = table.closed.max(time_of_ceiling(table.highest_ceiling()));
        replay.time.max(time)
    }

    /// The replica has lost its memory.
    pub fn abandon_replay(&mut self) {
        self.state.restart_log(Position::default());
    }

    /// Returns whether there was space.
    fn replay(
        &mut self,
        env: &mut Env,
        replay: &mut Replay,
        item: JournalItem<'_>,
    ) -> Result<bool, Malformed> {
        match item {
            JournalItem::Birth => replay.complete = true,
            JournalItem::Discontinuity => replay.discontinuous = replay.later,
            JournalItem::Promise(epoch) => self.observe(env, epoch),
            JournalItem::Snapshot(_) if replay.later => {}
            JournalItem::Snapshot(part) => match replay.loader.load(&mut self.state.shard, part)? {
                Loaded::More => {}
                Loaded::Base(base) => self.state.restart_log(base),
                Loaded::End(_) => replay.complete = true,
                Loaded::OverCapacity => return Ok(false),
            },
            JournalItem::Entries { .. } if replay.discontinuous => {}
            JournalItem::Entries {
                previous,
                commit,
                entries,
            } => {
                for logged in entries.iter() {
                    replay.time = replay.time.max(match logged.entry {
                        Entry::Close(time) => time,
                        Entry::GrantRequest(request) => time_of_ceiling(request.ceiling),
                        _ => continue,
                    });
                }
                let state = &mut self.state;
                if let Extension::Rejected(_) = state.extend_log(env, previous, commit, entries)? {
                    return Err(Malformed("the log has a gap"));
                }
                let purge_limit = (!replay.complete).then_some(Timestamp(0));
                if state.apply_committed(env, None, purge_limit).is_err() {
                    return Ok(false);
                }
                state.log.trim(state.applied, 0);
            }
        }
        Ok(true)
    }
}
