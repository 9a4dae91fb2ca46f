//! Writing a replica's promise, log and checkpoints, and knowing how much of that is on disk.
//!
//! A *checkpoint* is a snapshot that the replica writes for itself, so that older files can go.
//!
//! A replica that gives up its data for another's snapshot leaves its files as they are, and
//! writes only promises. It counts toward quorums again once a checkpoint has replaced them. So
//! the disk always holds a state that includes all that the replica has acknowledged.

use super::log::Log;
use super::snapshot::Snapshot;
use crate::env::Env;
use crate::journal::{Batch, JournalItem};
use crate::shard::Shard;
use crate::types::{Epoch, ShardId, Timestamp};
use crate::wire::{BUFFER_KEEP_BYTES, encode};

// Files peak just before a checkpoint completes: at 1.6 times the data in the old ones, and 1.25
// times in the new one.
/// A checkpoint begins once the files hold this share of the live data, besides a constant.
const GROWTH_PERCENT: usize = 160;
/// A checkpoint writes at least this many of its own bytes for each byte of new entries.
const PACE: usize = 4;
/// When it is ahead of that pace, it adds parts only while the batch has fewer than this.
const BATCH_PARTS: usize = 8;
/// It bounds how long a round can take.
const ROUND_PARTS_MAX: usize = 4;
/// A replica that is being rebuilt takes no entries while the batch is as large as this many parts.
const CONGESTED_PARTS: usize = 64;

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
    /// A file with a new checkpoint should begin.
    Wanted,
    /// A file with a new checkpoint is being written.
    Forming,
    Attached,
}

struct Checkpoint {
    snapshot: Snapshot,
    /// How far its parts are behind their pace.
    owed_bytes: isize,
}

/// How far some items go.
#[derive(Clone, Copy, Default)]
struct Mark {
    epoch: Epoch,
    index: u64,
}

pub(super) struct Journal {
    attachment: Attachment,
    pending: Vec<u8>,
    spare: Vec<u8>,
    opens: bool,
    completes: bool,
    written: Mark,
    /// The batch that is out.
    in_flight: Option<Mark>,
    /// When the latest batch went out, and how long the latest that came back took.
    sent_ns: u64,
    sync_ns: u64,
    synced: Mark,
    checkpoint: Option<Checkpoint>,
    /// The base of the latest checkpoint. Another with the same one would be no smaller.
    checkpoint_base: Option<u64>,
    /// The size of the files from the newest checkpoint on, apart from its transaction table.
    file_bytes: usize,
}

impl Journal {
    /// A journal that has nothing on disk.
    pub fn detached() -> Self {
        Self {
            attachment: Attachment::Detached,
            pending: Vec::new(),
            spare: Vec::new(),
            opens: false,
            completes: false,
            written: Mark::default(),
            in_flight: None,
            sent_ns: 0,
            sync_ns: 0,
            synced: Mark::default(),
            checkpoint: None,
            checkpoint_base: None,
            file_bytes: 0,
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

    /// A journal whose files, of `file_bytes`, have been replayed up to the entry at `index`.
    ///
    /// Their last batch may never have been marked as synced, and damage to it would then pass for
    /// a torn write. So the promise is written again before anything is acknowledged, which
    /// begins a new file and pins the length of the last.
    pub fn replayed(index: u64, file_bytes: usize) -> Self {
        let epoch = Epoch(0);
        Self {
            written: Mark { epoch, index },
            synced: Mark { epoch, index },
            file_bytes,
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
        (self.opens, self.completes, self.checkpoint) = (false, false, None);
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
        self.pending.len()
    }

    pub fn is_congested(&self, env: &Env) -> bool {
        self.pending.len() > CONGESTED_PARTS * env.config.chunk_bytes
    }

    pub fn purge_limit(&self) -> Option<Timestamp> {
        self.checkpoint.as_ref()?.snapshot.purge_limit()
    }

    /// Whether [`Journal::write`] has parts to add.
    pub fn has_work(&self, env: &Env) -> bool {
        self.checkpoint.as_ref().is_some_and(|checkpoint| {
            checkpoint.owed_bytes > 0 || self.pending.len() < BATCH_PARTS * env.config.chunk_bytes
        })
    }

    /// Returns the item's size.
    fn push(&mut self, item: &JournalItem<'_>) -> usize {
        let before = self.pending.len();
        encode(item, &mut self.pending);
        self.file_bytes += self.pending.len() - before;
        self.pending.len() - before
    }

    /// Adds what has changed to the next batch. The log must not be trimmed before this.
    pub fn write(&mut self, state: &Contents, env: &Env) {
        if matches!(self.attachment, Attachment::Forming | Attachment::Attached) {
            self.write_entries(state);
        }
        // A file begins with a batch, and the older ones must hold every entry up to its base.
        if self.pending.is_empty() && self.is_due(state, env) {
            self.begin_checkpoint(state, env);
        }
        self.write_promise(state);
        for _ in 0..ROUND_PARTS_MAX {
            let Some(mut checkpoint) = self.has_work(env).then(|| self.checkpoint.take()).flatten()
            else {
                break;
            };
            let bytes = self.push(&JournalItem::Snapshot(checkpoint.snapshot.part()));
            checkpoint.owed_bytes -= bytes as isize;
            self.completes = !checkpoint.snapshot.advance(state.shard, state.log);
            self.checkpoint = (!self.completes).then_some(checkpoint);
        }
    }

    fn write_promise(&mut self, state: &Contents) {
        if self.written.epoch < state.promised {
            self.written.epoch = state.promised;
            self.push(&JournalItem::Promise(state.promised));
        }
    }

    fn write_entries(&mut self, state: &Contents) {
        // Replay refuses an entry from an epoch that it has not yet seen promised.
        self.write_promise(state);
        while let Some((entries, last)) = state.log.run(self.written.index + 1) {
            let previous = state.log.position(self.written.index);
            let bytes = self.push(&JournalItem::Entries {
                previous: previous.expect("only written entries are dropped"),
                commit: state.commit,
                entries,
            });
            self.written.index = last;
            if let Some(checkpoint) = &mut self.checkpoint {
                checkpoint.owed_bytes += (PACE * bytes) as isize;
            }
        }
    }

    fn is_due(&self, state: &Contents, env: &Env) -> bool {
        let live_bytes = state.shard.claimed_bytes();
        let limit = live_bytes / 100 * GROWTH_PERCENT + env.config.journal_slack_bytes;
        match self.attachment {
            // An earlier life of the data may have a batch out that completes its own file.
            Attachment::Wanted => self.in_flight.is_none(),
            Attachment::Attached => {
                self.checkpoint.is_none()
                    && self.file_bytes > limit
                    && self.checkpoint_base != Some(state.applied)
            }
            Attachment::Detached | Attachment::Forming => false,
        }
    }

    fn begin_checkpoint(&mut self, state: &Contents, env: &Env) {
        if self.attachment == Attachment::Wanted {
            self.attachment = Attachment::Forming;
            self.push(&JournalItem::Discontinuity);
        }
        let mut snapshot = Snapshot::new(state.shard, state.log, state.applied, &env.config);
        while !snapshot.is_past_base() {
            self.push(&JournalItem::Snapshot(snapshot.part()));
            snapshot.advance(state.shard, state.log);
        }
        self.written = Mark {
            epoch: Epoch(0),
            index: snapshot.base.index,
        };
        (self.opens, self.file_bytes) = (true, 0);
        self.checkpoint_base = Some(snapshot.base.index);
        self.write_entries(state);
        self.checkpoint = Some(Checkpoint {
            snapshot,
            owed_bytes: 0,
        });
    }

    /// Whether a batch has been out for too long. A disk that is always slow earns patience, or
    /// replicas that all had such disks would depose each other without end.
    pub fn is_stalled(&self, env: &Env) -> bool {
        let patience_ns = (2 * env.config.failure_timeout_ns).max(4 * self.sync_ns);
        self.in_flight.is_some() && env.now_ns - self.sent_ns > patience_ns
    }

    /// The next batch for the disk, unless one is out.
    pub fn take_batch(&mut self, shard: ShardId, env: &Env) -> Option<Batch> {
        if self.in_flight.is_some() || self.pending.is_empty() {
            return None;
        }
        (self.in_flight, self.sent_ns) = (Some(self.written), env.now_ns);
        Some(Batch {
            shard,
            opens: std::mem::take(&mut self.opens),
            completes: std::mem::take(&mut self.completes),
            bytes: std::mem::replace(&mut self.pending, std::mem::take(&mut self.spare)),
        })
    }

    pub fn handle_synced(&mut self, env: &Env, mut batch: Batch) {
        self.synced = self.in_flight.take().unwrap_or(self.synced);
        self.sync_ns = env.now_ns - self.sent_ns;
        if batch.completes && self.attachment == Attachment::Forming {
            self.attachment = Attachment::Attached;
        }
        batch.bytes.clear();
        batch.bytes.shrink_to(BUFFER_KEEP_BYTES);
        self.spare = batch.bytes;
    }
}
