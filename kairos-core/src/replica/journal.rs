//! Writing a replica's promise, log and checkpoints, and knowing how much of that is on disk.
//!
//! A *checkpoint* is a snapshot that the replica writes for itself, so that older files can go. Its
//! site says when, and how fast.
//!
//! A replica that gives up its data for another's snapshot keeps its base and its log on disk, and
//! writes only promises. It counts toward quorums again once a checkpoint has replaced them. So
//! the disk always holds a state that includes all that the replica has acknowledged.

use super::log::Log;
use super::snapshot::Snapshot;
use crate::env::Env;
use crate::journal::{Checkpointing, JournalItem, Section};
use crate::shard::Shard;
use crate::types::{Epoch, Timestamp};

/// A replica that is being rebuilt takes no entries while its section is as large as this many parts.
const CONGESTED_PARTS: usize = 64;
/// Nor does any other backup, while the entries in its section are as large as this many.
const FULL_PARTS: usize = 256;
/// A primary's disk is too slow once its section is half full, and has this many parts' worth of
/// committed entries. That is more than the largest entry and all that a backup syncs at once.
const OUTRUN_PARTS: usize = 80;

/// All of a replica that its journal keeps.
pub(super) struct Contents<'a> {
    pub promised: Epoch,
    pub log: &'a Log,
    pub commit: u64,
    pub applied: u64,
    pub shard: &'a Shard,
}

/// How the log in memory relates to the one on disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Attachment {
    Detached,
    /// A new checkpoint should begin.
    Wanted,
    /// A new checkpoint is being written.
    Forming,
    Attached,
}

/// How far some items go.
#[derive(Clone, Copy, Default)]
struct Mark {
    epoch: Epoch,
    index: u64,
}

pub(super) struct Journal {
    attachment: Attachment,
    pending: Section,
    written: Mark,
    /// The site's batch that is out.
    in_flight: Option<Mark>,
    /// Whether that completes a checkpoint.
    completing: bool,
    /// When the latest batch went out, and how long the latest that came back took.
    sent_ns: u64,
    sync_ns: u64,
    synced: Mark,
    /// Whether it is this replica's turn to begin a checkpoint.
    has_turn: bool,
    checkpoint: Option<Snapshot>,
    /// The checkpoint adds parts while the section has fewer bytes of them than this.
    allowed_bytes: usize,
    /// How many checkpoints this life of the replica has completed.
    checkpoints: u64,
}

impl Journal {
    /// A journal that has nothing on disk.
    pub fn detached() -> Self {
        Self {
            attachment: Attachment::Detached,
            pending: Section::default(),
            written: Mark::default(),
            in_flight: None,
            completing: false,
            sent_ns: 0,
            sync_ns: 0,
            synced: Mark::default(),
            has_turn: false,
            checkpoint: None,
            allowed_bytes: 0,
            checkpoints: 0,
        }
    }

    /// The journal of a founder, which has its birth on disk.
    pub fn founded() -> Self {
        let mark = Mark {
            epoch: Epoch(1),
            index: 0,
        };
        Self {
            attachment: Attachment::Attached,
            written: mark,
            synced: mark,
            ..Self::detached()
        }
    }

    /// A journal whose files have been replayed up to the entry at `index`.
    ///
    /// Their last batch may never have been marked as synced, and damage to it would then pass for
    /// a torn write. So the promise is written again before anything is acknowledged, which
    /// begins a new file and pins the length of the last.
    pub fn replayed(index: u64) -> Self {
        let epoch = Epoch(0);
        Self {
            written: Mark { epoch, index },
            synced: Mark { epoch, index },
            pending: Section {
                opens: true,
                ..Section::default()
            },
            ..Self::founded()
        }
    }

    pub fn synced_index(&self) -> u64 {
        self.synced.index
    }

    pub fn synced_epoch(&self) -> Epoch {
        self.synced.epoch
    }

    /// The replica has given up its data.
    pub fn detach(&mut self) {
        self.pending.clear();
        (self.has_turn, self.checkpoint) = (false, None);
        self.written.epoch = self.synced.epoch;
        self.attachment = Attachment::Detached;
        self.truncate(0);
    }

    /// Whether the disk follows the log in memory. If not, this sets about making it so.
    pub fn attach(&mut self) -> bool {
        if self.attachment == Attachment::Detached {
            self.attachment = Attachment::Wanted;
        }
        self.attachment == Attachment::Attached
    }

    /// The entries after `index` have been removed.
    pub fn truncate(&mut self, index: u64) {
        let marks = [&mut self.written, &mut self.synced];
        for mark in marks.into_iter().chain(&mut self.in_flight) {
            mark.index = mark.index.min(index);
        }
    }

    pub fn pending_bytes(&self) -> usize {
        self.pending.items.len()
    }

    pub fn is_congested(&self, env: &Env) -> bool {
        self.pending.items.len() > CONGESTED_PARTS * env.config.chunk_bytes
    }

    pub fn is_full(&self, env: &Env) -> bool {
        self.pending.entry_bytes > FULL_PARTS * env.config.chunk_bytes
    }

    /// Whether the backups have synced much that still waits here behind one slow batch.
    pub fn is_outrun(&self, env: &Env, uncommitted_bytes: usize) -> bool {
        let part_bytes = env.config.chunk_bytes;
        self.pending_bytes() > FULL_PARTS / 2 * part_bytes
            && self.pending.entry_bytes > uncommitted_bytes + OUTRUN_PARTS * part_bytes
            && self.in_flight.is_some()
            && env.now_ns - self.sent_ns >= 2 * env.heartbeat_ns()
    }

    pub fn purge_limit(&self) -> Option<Timestamp> {
        self.checkpoint.as_ref()?.purge_limit()
    }

    pub fn section(&self) -> &Section {
        &self.pending
    }

    pub fn checkpoints(&self) -> u64 {
        self.checkpoints
    }

    pub fn checkpointing(&self) -> Checkpointing {
        match self.attachment {
            _ if self.has_turn || self.checkpoint.is_some() => Checkpointing::Running,
            Attachment::Attached => Checkpointing::Possible,
            _ => Checkpointing::Impossible,
        }
    }

    pub fn direct_checkpoint(&mut self, begins: bool, allowed_bytes: usize) {
        self.has_turn |= begins;
        self.allowed_bytes = allowed_bytes;
    }

    /// Whether [`Journal::write`] has anything of a checkpoint to add.
    pub fn has_work(&self) -> bool {
        self.can_begin_checkpoint() || self.has_parts_to_add()
    }

    fn has_parts_to_add(&self) -> bool {
        self.checkpoint.is_some() && self.pending.record_bytes < self.allowed_bytes
    }

    pub fn can_begin_checkpoint(&self) -> bool {
        // An earlier life of the data may have a batch out that completes its own checkpoint.
        let is_wanted = self.attachment == Attachment::Wanted && self.in_flight.is_none();
        // A checkpoint begins a section, and the earlier ones must hold every entry up to its base.
        (self.has_turn || is_wanted) && self.pending.items.is_empty()
    }

    /// Adds what has changed to the next section. The log must not be trimmed before this.
    pub fn write(&mut self, state: &Contents, env: &Env) {
        if matches!(self.attachment, Attachment::Forming | Attachment::Attached) {
            let before = self.written.index;
            self.pending.entry_bytes += self.write_entries(state);
            self.pending.entries += self.written.index - before;
        }
        if self.can_begin_checkpoint() {
            self.begin_checkpoint(state, env);
        }
        self.write_promise(state);
        // One part at a time, so that no round takes long.
        if self.has_parts_to_add()
            && let Some(snapshot) = &mut self.checkpoint
        {
            self.pending.record_bytes += self.pending.push(&JournalItem::Snapshot(snapshot.part()));
            if !snapshot.advance(state.shard, state.log) {
                (self.pending.completes, self.checkpoint) = (true, None);
            }
        }
    }

    fn write_promise(&mut self, state: &Contents) {
        if self.written.epoch < state.promised {
            self.written.epoch = state.promised;
            self.pending.push(&JournalItem::Promise(state.promised));
        }
    }

    /// Returns their size.
    fn write_entries(&mut self, state: &Contents) -> usize {
        // Replay refuses an entry from an epoch that it has not yet seen promised.
        self.write_promise(state);
        let mut bytes = 0;
        while let Some((entries, last)) = state.log.run(self.written.index + 1) {
            let previous = state.log.position(self.written.index);
            bytes += self.pending.push(&JournalItem::Entries {
                previous: previous.expect("only written entries are dropped"),
                commit: state.commit,
                entries,
            });
            self.written.index = last;
        }
        bytes
    }

    fn begin_checkpoint(&mut self, state: &Contents, env: &Env) {
        if self.attachment == Attachment::Wanted {
            self.attachment = Attachment::Forming;
            self.pending.push(&JournalItem::Discontinuity);
        }
        let mut snapshot = Snapshot::new(state.shard, state.log, state.applied, &env.config);
        while !snapshot.is_past_base() {
            self.pending.push(&JournalItem::Snapshot(snapshot.part()));
            snapshot.advance(state.shard, state.log);
        }
        self.written = Mark {
            epoch: Epoch(0),
            index: snapshot.base.index,
        };
        self.write_entries(state);
        (self.pending.opens, self.has_turn) = (true, false);
        self.checkpoint = Some(snapshot);
    }

    /// Whether a batch has been out for too long. A disk that is always slow earns patience, or
    /// replicas that all had such disks would depose each other without end.
    pub fn is_stalled(&self, env: &Env) -> bool {
        let patience_ns = (2 * env.config.failure_timeout_ns).max(4 * self.sync_ns);
        self.in_flight.is_some() && env.now_ns - self.sent_ns > patience_ns
    }

    /// The site's batch has gone out, with the section. Even if that was empty, the next must wait.
    pub fn handle_sent(&mut self, env: &Env) {
        (self.in_flight, self.sent_ns) = (Some(self.written), env.now_ns);
        self.completing = self.pending.completes;
        if !self.pending.items.is_empty() {
            self.pending.clear();
        }
    }

    pub fn handle_synced(&mut self, env: &Env) {
        let Some(mark) = self.in_flight.take() else {
            return;
        };
        (self.synced, self.sync_ns) = (mark, env.now_ns - self.sent_ns);
        self.checkpoints += u64::from(self.completing);
        if self.completing && self.attachment == Attachment::Forming {
            self.attachment = Attachment::Attached;
        }
    }
}
