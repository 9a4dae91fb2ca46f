//! Rebuilding a replica from its journal.

use super::Replica;
use super::journal::Journal;
use super::role::Standing;
use super::snapshot::{Loaded, Loader};
use super::state::Extension;
use crate::env::Env;
use crate::journal::{Fault, Framer, JournalItem, Reader, Source, Trouble};
use crate::limits::{CEILING_LEAD_NS, LEAD_MAX_NS};
use crate::types::{Position, Timestamp};
use crate::wire::{Entry, List, Malformed};

#[derive(Default)]
struct Replay {
    loader: Loader,
    /// Whether the base file's snapshot has ended.
    complete: bool,
    /// Whether this is a later file, whose snapshot never completed.
    later: bool,
    /// Whether this file's entries follow that snapshot, and not the earlier files.
    discontinuous: bool,
    /// A time that the cluster had reached.
    time: Timestamp,
}

/// A time that the cluster had reached when a validator asked for `ceiling`. From any earlier one,
/// no write could be dated above the next validator's floor.
fn time_of_ceiling(ceiling: Timestamp) -> Timestamp {
    ceiling - (LEAD_MAX_NS + CEILING_LEAD_NS)
}

impl Replica {
    /// Reads `files`, of which the first is the base. Returns where writing goes on, and a time
    /// that the cluster had reached. After an error the replica has lost its memory.
    pub fn replay_journal<S: Source>(
        &mut self,
        env: &mut Env,
        files: &[S],
    ) -> Result<(Framer, Timestamp), Trouble> {
        let outcome = self.replay_files(env, files);
        let state = &mut self.state;
        if outcome.is_ok() {
            let file_bytes = files.iter().map(Source::size).sum::<u64>() as usize;
            state.journal = Some(Box::new(Journal::replayed(
                state.log.last().index,
                file_bytes,
            )));
            self.standing = Standing::CaughtUp;
        } else {
            state.restart_log(Position::default());
        }
        outcome
    }

    fn replay_files<S: Source>(
        &mut self,
        env: &mut Env,
        files: &[S],
    ) -> Result<(Framer, Timestamp), Trouble> {
        let at = |file| move |fault| Trouble { file, fault };
        let mut readers: Vec<Reader<S>> = Vec::new();
        for (file, source) in files.iter().enumerate() {
            let reader = Reader::open(source, env.layout.incarnation(), self.state.id);
            let reader = reader.map_err(at(file))?;
            if let Some(before) = readers.last_mut() {
                before.precede(&reader).map_err(at(file - 1))?;
            }
            readers.push(reader);
        }
        let mut replay = Replay::default();
        for (file, reader) in readers.iter_mut().enumerate() {
            (replay.later, replay.discontinuous) = (file > 0, false);
            let replayed = self.replay_file(env, &mut replay, reader);
            replayed.map_err(at(file))?;
        }
        let last = readers.last().expect("there is a base");
        let table = &self.state.shard.txn_table;
        let time = table.closed.max(time_of_ceiling(table.highest_ceiling()));
        Ok((last.framer(), replay.time.max(time)))
    }

    fn replay_file(
        &mut self,
        env: &mut Env,
        replay: &mut Replay,
        reader: &mut Reader<impl Source>,
    ) -> Result<(), Fault> {
        let (mut buffer, mut offset) = (Vec::new(), reader.offset);
        while let Some(batch) = reader.next(&mut buffer)? {
            let damaged = |Malformed(what)| Fault::Damaged(offset, what.into());
            for item in List::<JournalItem>::check(batch).map_err(damaged)?.iter() {
                if !self.replay(env, replay, item).map_err(damaged)? {
                    return Err(Fault::OverCapacity);
                }
            }
            offset = reader.offset;
        }
        match replay.complete {
            true => Ok(()),
            false => Err(Fault::Damaged(offset, "its snapshot is cut short".into())),
        }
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
