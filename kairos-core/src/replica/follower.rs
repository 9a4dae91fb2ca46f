//! The primary's picture of one backup, and what it sends there.
//!
//! Entries are sent once, without waiting for acknowledgements. When those stall, a *probe*, which
//! is an empty append, asks where the backup stands, so a slow link is never made slower by
//! repeats. A rejection *rewinds* the stream to that point.
//!
//! Each rewind starts with one append in flight, and each acknowledged byte allows one more, as in
//! TCP's slow start. A rejection therefore wastes no more than has been gained since the last one.
//! Otherwise a link that reorders would have the whole backlog sent again for every few entries.

use super::snapshot::Snapshot;
use super::state::State;
use super::throttle::Throttle;
use crate::coverage::Branch;
use crate::env::Env;
use crate::rules::{Rule, enforced};
use crate::types::Timestamp;
use crate::wire::{Ack, Append, Chunk, List, Logged, Progress, ReplicaMessage, Report};

/// The most that is sent ahead of the acknowledgements.
const WINDOW_MAX_BYTES: usize = 4 << 20;
/// How many failure timeouts pass before a snapshot that did not fit is tried again.
const RETRY_TIMEOUTS: u64 = 5;
/// While records are sent, the window is this many chunks, or entries would crowd them off the link.
const WINDOW_CHUNKS: usize = 2;
/// How many failure timeouts a rebuild waits for a backup that has fallen silent.
const SILENT_TIMEOUTS: u64 = 25;
/// How many it waits for one that is heard but takes nothing, if writers need the tombstones' room.
const STUCK_TIMEOUTS: u64 = 5;
/// With less room than this, the next writes may need that of the tombstones.
const ROOM_LOW_BYTES: usize = 32 << 20;

/// A snapshot on its way out, one chunk at a time.
struct Transfer {
    /// The count of rewinds when it began.
    id: u64,
    boot: u64,
    snapshot: Snapshot,
    sequence: u64,
    /// When to send the current chunk again. `None` once the last one has been loaded.
    resend_ns: Option<u64>,
    /// How often the current chunk has been sent.
    sends: u32,
    /// Whether the backup has been taken for dead since it last loaded a chunk.
    was_silent: bool,
}

pub(super) struct Follower {
    member: usize,
    /// The life of the backup that answered last.
    boot: u64,
    /// Answers that echo a lower count are to messages from before the last rewind.
    rewinds: u64,
    /// The last entry sent.
    sent: u64,
    /// The last entry known to have arrived.
    pub received: u64,
    /// The last entry that the backup acknowledged while caught up.
    pub matched: u64,
    window_bytes: usize,
    /// Whether its latest answer was that of a replica that is caught up.
    pub caught_up: bool,
    /// Whether its region is known to hold all that has been logged.
    has_capacity: bool,
    probe_due: bool,
    transfer: Option<Transfer>,
    throttle: Throttle,
    /// When a backup that was over its capacity may be offered the next snapshot.
    retry_ns: Option<u64>,
}

impl Follower {
    /// Starts from the guess that the backup has the log up to `index`.
    pub fn new(member: usize, index: u64) -> Self {
        Self {
            member,
            boot: 0,
            rewinds: 0,
            sent: index,
            received: 0,
            matched: 0,
            window_bytes: WINDOW_MAX_BYTES,
            caught_up: false,
            has_capacity: false,
            probe_due: true,
            transfer: None,
            throttle: Throttle::default(),
            retry_ns: None,
        }
    }

    /// The last entry for which a commit may count on the backup. One that lacks the capacity
    /// would lose the entry in applying it.
    pub fn counts_up_to(&self) -> u64 {
        if self.has_capacity { self.matched } else { 0 }
    }

    pub fn purge_limit(&self) -> Option<Timestamp> {
        self.transfer.as_ref()?.snapshot.purge_limit()
    }

    /// The entries after this index must stay in the log.
    pub fn pinned_after(&self) -> Option<u64> {
        self.throttle.is_pinned().then_some(self.received)
    }

    /// Returns whether the writers should slow down for this backup.
    #[inline]
    pub fn review_throttle(&mut self, state: &State, env: &mut Env, report: &Report) -> bool {
        if self.throttle.is_pinned() {
            let lag_bytes = state.log.bytes_after(self.received);
            (self.throttle).review(env, lag_bytes, self.caught_up, report.stalled);
        }
        self.throttle.is_engaged()
    }

    pub fn handle_ack(&mut self, state: &State, env: &mut Env, ack: Ack) {
        let of_transfer = self.transfer.as_ref().is_some_and(|t| t.id == ack.rewinds);
        let is_current = ack.rewinds == self.rewinds;
        if !is_current && !of_transfer {
            return;
        }
        if ack.boot != self.boot {
            (self.boot, self.matched, self.has_capacity) = (ack.boot, 0, false);
            self.probe_due |= ack.capacity.is_none();
        }
        if let Some(capacity) = ack.capacity.filter(|_| !self.has_capacity) {
            self.has_capacity = state.would_fit(capacity);
        }
        match ack.progress {
            Progress::ChunkLoaded(sequence) if of_transfer => self.next_chunk(state, env, sequence),
            Progress::ChunkLoaded(_) => {}
            Progress::NeedsSnapshot => self.begin_transfer(state, env),
            Progress::OverCapacity => match self.retry_ns {
                None => {
                    self.give_up(env);
                    self.postpone(env);
                }
                Some(retry_ns) if env.now_ns >= retry_ns => self.begin_transfer(state, env),
                Some(_) => {}
            },
            _ if !is_current => {}
            Progress::Matched(index) => {
                self.note_received(state, env, index);
                self.matched = self.matched.max(index.min(self.sent));
                (self.caught_up, self.transfer) = (true, None);
            }
            Progress::CatchingUp(index) if self.transfer.is_some() => {
                self.note_received(state, env, index);
            }
            Progress::CatchingUp(_) => self.begin_transfer(state, env),
            Progress::Rejected(index) => self.handle_rejection(state, env, index),
        }
    }

    fn note_received(&mut self, state: &State, env: &Env, index: u64) {
        let received = self.received.max(index.min(self.sent));
        if received > self.received {
            self.throttle.note_progress(env);
        }
        if self.window_bytes < WINDOW_MAX_BYTES {
            let bytes = state.log.bytes_after(self.received) - state.log.bytes_after(received);
            self.window_bytes = WINDOW_MAX_BYTES.min(self.window_bytes + bytes);
        }
        self.received = received;
    }

    fn handle_rejection(&mut self, state: &State, env: &mut Env, mut index: u64) {
        if index < self.matched && enforced(Rule::BackupKeepsCommits) {
            env.coverage.reach(Branch::LateRejection);
            index = self.matched;
        }
        // A log that began with this transfer only grows, so a late rejection must not undo it.
        if self.transfer.as_ref().is_some_and(|t| t.boot == self.boot) {
            index = index.max(self.received);
        }
        if index < state.log.base().index {
            return self.begin_transfer(state, env);
        }
        self.rewind(index.min(state.log.last().index));
        self.probe_due = true;
    }

    fn rewind(&mut self, index: u64) {
        self.rewinds += 1;
        (self.sent, self.received, self.window_bytes) = (index, index, 1);
    }

    /// A transfer holds tombstones back, so it does not wait for a backup that cannot take it.
    fn give_up(&mut self, env: &mut Env) {
        if self.transfer.take().is_some() {
            env.coverage.reach(Branch::SnapshotAbandoned);
            self.rewind(self.received);
        }
        self.throttle.unpin(env);
        self.caught_up = false;
    }

    /// Whether a rebuild has waited for its backup for as long as it can.
    fn is_overdue(&self, state: &State, env: &Env, is_alive: bool) -> bool {
        let blocks_writers = self.purge_limit().is_some()
            && state.shard.store.purgeable_bytes() > 0
            && state.shard.claimed_bytes() + ROOM_LOW_BYTES > state.capacity.puts_bytes;
        match is_alive {
            true => blocks_writers && self.throttle.is_idle_for(env, STUCK_TIMEOUTS),
            false => blocks_writers || self.throttle.is_idle_for(env, SILENT_TIMEOUTS),
        }
    }

    fn postpone(&mut self, env: &Env) {
        self.retry_ns = Some(env.now_ns + RETRY_TIMEOUTS * env.config.failure_timeout_ns);
    }

    fn begin_transfer(&mut self, state: &State, env: &mut Env) {
        if self.transfer.is_some() {
            env.coverage.reach(Branch::SnapshotRestarted);
        }
        let snapshot = Snapshot::new(&state.shard, &state.log, state.applied, &env.config);
        self.rewind(snapshot.base.index);
        (self.matched, self.caught_up, self.retry_ns) = (0, false, None);
        self.transfer = Some(Transfer {
            id: self.rewinds,
            boot: self.boot,
            snapshot,
            sequence: 0,
            resend_ns: None,
            sends: 0,
            was_silent: false,
        });
        self.throttle.pin(env);
        self.send_chunk(state, env);
    }

    /// Moves on from the chunk with this `sequence` number, unless that has been done.
    fn next_chunk(&mut self, state: &State, env: &mut Env, sequence: u64) {
        let Some(transfer) = self.transfer.as_mut().filter(|t| t.sequence == sequence) else {
            return;
        };
        (transfer.sequence, transfer.sends) = (sequence + 1, 0);
        if std::mem::take(&mut transfer.was_silent) {
            env.coverage.reach(Branch::SnapshotResumed);
        }
        self.throttle.note_progress(env);
        if transfer.snapshot.advance(&state.shard, &state.log) {
            self.send_chunk(state, env);
        } else {
            transfer.resend_ns = None;
            self.probe_due = true;
        }
    }

    fn send_chunk(&mut self, state: &State, env: &mut Env) {
        let Some(transfer) = &mut self.transfer else {
            return;
        };
        // On a link that takes longer than that for a chunk, copies would pile up.
        let patience_ns = env.config.failure_timeout_ns << transfer.sends.min(2);
        transfer.resend_ns = Some(env.now_ns + patience_ns);
        transfer.sends = transfer.sends.saturating_add(1);
        let chunk = Chunk {
            transfer: transfer.id,
            boot: transfer.boot,
            base: transfer.snapshot.base,
            sequence: transfer.sequence,
            part: transfer.snapshot.part(),
        };
        state.send(env, self.member, ReplicaMessage::Chunk(chunk));
    }

    /// Repeats whatever the backup's `report` does not show to have arrived.
    pub fn tick(&mut self, state: &State, env: &mut Env, report: Report) {
        let is_alive = env.is_alive(state.group.site(self.member));
        self.throttle.tick(env);
        if self.is_overdue(state, env, is_alive) {
            self.give_up(env);
        }
        if !is_alive {
            if let Some(transfer) = &mut self.transfer {
                transfer.was_silent = true;
            }
            self.caught_up = false;
            return;
        }
        if self.retry_ns.is_some() && !state.shard.store.fits(report.capacity) {
            self.postpone(env);
        }
        let last = state.log.last();
        let has_every_entry = self.caught_up
            && report.caught_up
            && report.last == Some(last)
            && self.counts_up_to() >= last.index;
        self.probe_due = !has_every_entry || report.commit < state.commit;
        let resend_ns = self.transfer.as_ref().and_then(|t| t.resend_ns);
        if resend_ns.is_some_and(|resend_ns| env.now_ns >= resend_ns) {
            self.send_chunk(state, env);
        }
    }

    /// Sends the entries that the window allows.
    pub fn ship(&mut self, state: &State, env: &mut Env, min_match_index: u64) {
        let window_bytes = match &self.transfer {
            Some(transfer) if !transfer.snapshot.is_past_base() => return,
            Some(transfer) if transfer.resend_ns.is_some() => {
                (self.window_bytes).min(WINDOW_CHUNKS * env.config.chunk_bytes)
            }
            _ => self.window_bytes,
        };
        let log = &state.log;
        // If what it needs is gone, its answer to this starts a transfer.
        self.sent = self.sent.max(log.base().index);
        while let Some((entries, last)) = log.run(self.sent + 1)
            && self.received >= log.base().index
            && log.bytes_after(self.received) - log.bytes_after(self.sent) < window_bytes
        {
            self.append(state, env, entries, min_match_index);
            self.sent = last;
        }
        if self.probe_due {
            self.append(state, env, List::from_checked(&[]), min_match_index);
        }
    }

    fn append(
        &mut self,
        state: &State,
        env: &mut Env,
        entries: List<'_, Logged<'_>>,
        min_match_index: u64,
    ) {
        let append = Append {
            rewinds: self.rewinds,
            previous: state.log.position(self.sent).expect("kept within the log"),
            commit: state.commit,
            min_match_index,
            wants_capacity: !self.has_capacity,
            entries,
        };
        state.send(env, self.member, ReplicaMessage::Append(append));
        self.probe_due = false;
    }
}
