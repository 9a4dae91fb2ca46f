//! Recording a replica's promise, log and snapshots, and knowing how much of that is on disk.
//!
//! A replica that gives up its data for another's snapshot leaves its files as they are, and
//! records only promises. It counts toward quorums again once a snapshot of its own has replaced
//! them. So the disk always holds a state that includes all that the replica has acknowledged.

use super::snapshot::Snapshot;
use super::{Replica, State};
use crate::journal::{Batch, Record};
use crate::outbox::BUFFER_KEEP_BYTES;
use crate::server::Env;
use crate::types::{Epoch, Timestamp};
use crate::wire::encode;

// Files peak just before a snapshot completes: at 1.6 times the data in the old ones, and 1.25
// times in the new one.
/// A snapshot begins once the files hold this share of the live data, besides a constant.
const GROWTH_PERCENT: usize = 160;
/// A snapshot records at least this many of its own bytes for each byte of new entries.
const PACE: usize = 4;
/// When it is ahead of that pace, it adds parts only while the batch has fewer than this.
const BATCH_PARTS: usize = 8;
/// It bounds how long a round can take.
const ROUND_PARTS_MAX: usize = 4;
/// A replica that is being rebuilt takes no entries while the batch is as large as this many parts.
const CONGESTED_PARTS: usize = 64;

/// How the log in memory relates to the one on disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Tie {
    Detached,
    /// A fresh file should begin.
    Wanted,
    /// A fresh file is being written.
    Forming,
    Attached,
}

struct Checkpoint {
    snapshot: Snapshot,
    /// How far its parts are behind their pace.
    owed_bytes: isize,
}

/// What some records vouch for.
#[derive(Clone, Copy, Default)]
struct Mark {
    epoch: Epoch,
    index: u64,
}

pub(super) struct Journal {
    tie: Tie,
    pending: Vec<u8>,
    spare: Vec<u8>,
    opens: bool,
    completes: bool,
    recorded: Mark,
    /// The batch that is out.
    flying: Option<Mark>,
    /// When the latest batch went out, and how long the latest that came back took.
    sent_ns: u64,
    sync_ns: u64,
    synced: Mark,
    checkpoint: Option<Checkpoint>,
    /// The size of the files from the newest snapshot on, apart from its ledger.
    file_bytes: usize,
}

impl Journal {
    /// A journal that has nothing on disk.
    pub fn detached() -> Self {
        Self {
            tie: Tie::Detached,
            pending: Vec::new(),
            spare: Vec::new(),
            opens: false,
            completes: false,
            recorded: Mark::default(),
            flying: None,
            sent_ns: 0,
            sync_ns: 0,
            synced: Mark::default(),
            checkpoint: None,
            file_bytes: 0,
        }
    }

    /// A journal whose files, of `file_bytes`, hold exactly `state`.
    pub fn attached(state: &State, file_bytes: usize) -> Self {
        let (epoch, index) = (state.promised, state.log.last().index);
        Self {
            tie: Tie::Attached,
            recorded: Mark { epoch, index },
            synced: Mark { epoch, index },
            file_bytes,
            ..Self::detached()
        }
    }

    /// The replica has given up its data.
    pub fn detach(&mut self) {
        self.pending.clear();
        (self.opens, self.completes, self.checkpoint) = (false, false, None);
        self.recorded.epoch = self.synced.epoch;
        self.tie = Tie::Detached;
        self.truncate(0);
    }

    /// Whether the disk follows the log in memory. If not, this sets about making it so.
    pub fn attach(&mut self) -> bool {
        if self.tie == Tie::Detached {
            self.tie = Tie::Wanted;
        }
        self.tie == Tie::Attached
    }

    /// The entries after `index` have been removed.
    pub fn truncate(&mut self, index: u64) {
        let marks = [&mut self.recorded, &mut self.synced];
        for mark in marks.into_iter().chain(&mut self.flying) {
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

    /// Whether [`Journal::record`] has parts to add.
    pub fn has_work(&self, env: &Env) -> bool {
        self.checkpoint.as_ref().is_some_and(|checkpoint| {
            checkpoint.owed_bytes > 0 || self.pending.len() < BATCH_PARTS * env.config.chunk_bytes
        })
    }

    /// Returns the record's size.
    fn push(&mut self, record: &Record<'_>) -> usize {
        let before = self.pending.len();
        encode(record, &mut self.pending);
        self.file_bytes += self.pending.len() - before;
        self.pending.len() - before
    }

    /// Records what has changed. The log must not be trimmed before this.
    fn record(&mut self, state: &State, env: &Env) {
        if matches!(self.tie, Tie::Forming | Tie::Attached) {
            self.record_entries(state);
        }
        // A file begins with a batch, and the older ones must hold every entry up to its base.
        if self.pending.is_empty() && self.is_due(state, env) {
            self.begin_checkpoint(state, env);
        }
        self.record_promise(state);
        for _ in 0..ROUND_PARTS_MAX {
            let Some(mut checkpoint) = self.has_work(env).then(|| self.checkpoint.take()).flatten()
            else {
                break;
            };
            let bytes = self.push(&Record::Snapshot(checkpoint.snapshot.part()));
            checkpoint.owed_bytes -= bytes as isize;
            self.completes = !checkpoint.snapshot.advance(state);
            self.checkpoint = (!self.completes).then_some(checkpoint);
        }
    }

    fn record_promise(&mut self, state: &State) {
        if self.recorded.epoch < state.promised {
            self.recorded.epoch = state.promised;
            self.push(&Record::Promise(state.promised));
        }
    }

    fn record_entries(&mut self, state: &State) {
        // Recovery refuses an entry from an epoch that it has not yet seen promised.
        self.record_promise(state);
        while let Some((entries, last)) = state.log.run(self.recorded.index + 1) {
            let previous = state.log.position(self.recorded.index);
            let bytes = self.push(&Record::Entries {
                previous: previous.expect("only recorded entries are dropped"),
                commit: state.commit,
                entries,
            });
            self.recorded.index = last;
            if let Some(checkpoint) = &mut self.checkpoint {
                checkpoint.owed_bytes += (PACE * bytes) as isize;
            }
        }
    }

    fn is_due(&self, state: &State, env: &Env) -> bool {
        let live_bytes = state.shard.committed_bytes();
        let limit = live_bytes / 100 * GROWTH_PERCENT + env.config.journal_slack_bytes;
        match self.tie {
            // An earlier life of the data may have a batch out that completes its own file.
            Tie::Wanted => self.flying.is_none(),
            Tie::Attached => self.checkpoint.is_none() && self.file_bytes > limit,
            Tie::Detached | Tie::Forming => false,
        }
    }

    fn begin_checkpoint(&mut self, state: &State, env: &Env) {
        if self.tie == Tie::Wanted {
            self.tie = Tie::Forming;
            self.push(&Record::Fresh);
        }
        let mut snapshot = Snapshot::new(state, env.config.chunk_bytes);
        while !snapshot.is_past_base() {
            self.push(&Record::Snapshot(snapshot.part()));
            snapshot.advance(state);
        }
        self.recorded = Mark {
            epoch: Epoch(0),
            index: snapshot.base.index,
        };
        (self.opens, self.file_bytes) = (true, 0);
        self.record_entries(state);
        self.checkpoint = Some(Checkpoint {
            snapshot,
            owed_bytes: 0,
        });
    }
}

impl State {
    /// The last entry that would outlive a crash.
    pub(super) fn durable_index(&self) -> u64 {
        let journal = self.journal.as_ref();
        journal.map_or(self.log.last().index, |journal| journal.synced.index)
    }

    /// Whether the promise would outlive a crash.
    pub(super) fn is_promise_durable(&self) -> bool {
        (self.journal.as_ref()).is_none_or(|journal| journal.synced.epoch >= self.promised)
    }

    /// Whether a batch has been out for too long. A disk that is always slow earns patience, or
    /// replicas that all had such disks would depose each other without end.
    pub(super) fn is_stalled(&self, env: &Env) -> bool {
        self.journal.as_ref().is_some_and(|journal| {
            let patience_ns = (2 * env.config.failure_timeout_ns).max(4 * journal.sync_ns);
            journal.flying.is_some() && env.now_ns - journal.sent_ns > patience_ns
        })
    }

    pub(super) fn record(&mut self, env: &Env) {
        if let Some(mut journal) = self.journal.take() {
            journal.record(self, env);
            self.journal = Some(journal);
        }
    }
}

impl Replica {
    pub fn poll_batch(&mut self, env: &Env) -> Option<Batch> {
        let journal = self.state.journal.as_mut()?;
        if journal.flying.is_some() || journal.pending.is_empty() {
            return None;
        }
        (journal.flying, journal.sent_ns) = (Some(journal.recorded), env.now_ns);
        let batch = Batch {
            shard: self.state.id,
            opens: std::mem::take(&mut journal.opens),
            completes: std::mem::take(&mut journal.completes),
            bytes: std::mem::replace(&mut journal.pending, std::mem::take(&mut journal.spare)),
        };
        self.state.record(env);
        Some(batch)
    }

    pub fn handle_synced(&mut self, env: &mut Env, mut batch: Batch) {
        let Some(journal) = &mut self.state.journal else {
            return;
        };
        journal.synced = journal.flying.take().unwrap_or(journal.synced);
        journal.sync_ns = env.now_ns - journal.sent_ns;
        if batch.completes && journal.tie == Tie::Forming {
            journal.tie = Tie::Attached;
        }
        batch.bytes.clear();
        batch.bytes.shrink_to(BUFFER_KEEP_BYTES);
        journal.spare = batch.bytes;
        self.pay_debt(env);
        self.canvass(env, false);
    }
}
