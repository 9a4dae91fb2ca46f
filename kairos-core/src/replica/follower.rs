//! The primary's record of one backup, and what it sends there.
//!
//! Entries are sent once. When acknowledgements stall, an empty append asks where the backup
//! stands, so a slow link is never made slower by repeats.

use super::State;
use super::snapshot::Snapshot;
use crate::server::Env;
use crate::types::Timestamp;
use crate::wire::{Append, Chunk, List, Logged, Progress, ReplicaMessage, Report};

/// The most that is sent ahead of the acknowledgements.
const WINDOW_BYTES: usize = 4 << 20;
/// How many failure timeouts pass before a snapshot that did not fit is tried again.
const RETRY_TIMEOUTS: u64 = 5;

struct Transfer {
    id: u64,
    boot: u64,
    snapshot: Snapshot,
    sequence: u64,
    /// When to send the current chunk again. `None` once the last one has been taken.
    resend_ns: Option<u64>,
}

pub(super) struct Follower {
    slot: usize,
    round: u64,
    /// The last entry sent.
    sent: u64,
    /// The last entry known to have arrived.
    pub received: u64,
    /// The last entry that the backup acknowledged while whole. Only this counts for a commit.
    pub matched: u64,
    commit_sent: u64,
    /// Whether its latest answer was that of a whole replica.
    pub whole: bool,
    probe: bool,
    transfer: Option<Transfer>,
    /// When a backup that ran out of room may be offered the next snapshot.
    retry_ns: Option<u64>,
}

impl Follower {
    /// Starts from the guess that the backup has the log up to `index`.
    pub fn new(slot: usize, index: u64) -> Self {
        Self {
            slot,
            round: 0,
            sent: index,
            received: 0,
            matched: 0,
            commit_sent: 0,
            whole: false,
            probe: true,
            transfer: None,
            retry_ns: None,
        }
    }

    pub fn purge_limit(&self) -> Option<Timestamp> {
        self.transfer.as_ref()?.snapshot.purge_limit()
    }

    pub fn handle_ack(
        &mut self,
        state: &State,
        env: &mut Env,
        round: u64,
        boot: u64,
        progress: Progress,
    ) {
        let of_transfer = self.transfer.as_ref().is_some_and(|t| t.id == round);
        match progress {
            Progress::Took(sequence) if of_transfer => self.handle_took(state, env, sequence),
            Progress::Blank if of_transfer || round == self.round => {
                self.begin_transfer(state, env, boot);
            }
            Progress::NoRoom if of_transfer || round == self.round => match self.retry_ns {
                None => {
                    self.give_up();
                    self.postpone(env);
                }
                Some(retry_ns) if env.now_ns >= retry_ns => self.begin_transfer(state, env, boot),
                Some(_) => {}
            },
            _ if round != self.round => {}
            Progress::Holds(index) => {
                self.received = self.received.max(index.min(self.sent));
                self.matched = self.matched.max(index.min(self.sent));
                self.whole = true;
                self.transfer = None;
            }
            Progress::Follows(index) if self.transfer.is_some() => {
                self.received = self.received.max(index.min(self.sent));
            }
            Progress::Lacks(index) if index >= state.log.base().index => {
                self.rewind(index.min(state.log.last().index));
                self.probe = true;
            }
            Progress::Follows(_) | Progress::Lacks(_) => self.begin_transfer(state, env, boot),
            Progress::Took(_) | Progress::Blank | Progress::NoRoom => {}
        }
    }

    fn rewind(&mut self, index: u64) {
        self.round += 1;
        (self.sent, self.received) = (index, index);
    }

    /// A transfer holds tombstones back, so it does not wait for a backup that cannot take it.
    fn give_up(&mut self) {
        if self.transfer.take().is_some() {
            self.rewind(self.received);
        }
        self.whole = false;
    }

    fn postpone(&mut self, env: &Env) {
        self.retry_ns = Some(env.now_ns + RETRY_TIMEOUTS * env.config.failure_timeout_ns);
    }

    fn begin_transfer(&mut self, state: &State, env: &mut Env, boot: u64) {
        let snapshot = Snapshot::new(state, env.config.chunk_bytes);
        self.rewind(snapshot.base.index);
        (self.whole, self.retry_ns) = (false, None);
        self.transfer = Some(Transfer {
            id: self.round,
            boot,
            snapshot,
            sequence: 0,
            resend_ns: None,
        });
        self.send_chunk(state, env);
    }

    fn handle_took(&mut self, state: &State, env: &mut Env, sequence: u64) {
        let Some(transfer) = self.transfer.as_mut().filter(|t| t.sequence == sequence) else {
            return;
        };
        transfer.sequence += 1;
        if transfer.snapshot.advance(state) {
            self.send_chunk(state, env);
        } else {
            transfer.resend_ns = None;
            self.probe = true;
        }
    }

    fn send_chunk(&mut self, state: &State, env: &mut Env) {
        let Some(transfer) = &mut self.transfer else {
            return;
        };
        transfer.resend_ns = Some(env.now_ns + env.config.failure_timeout_ns);
        let chunk = Chunk {
            transfer: transfer.id,
            boot: transfer.boot,
            sequence: transfer.sequence,
            part: transfer.snapshot.part(),
        };
        state.send(env, self.slot, ReplicaMessage::Chunk(chunk));
    }

    pub fn tick(&mut self, state: &State, env: &mut Env, report: Report) {
        if !env.is_alive(state.sites[self.slot]) {
            return self.give_up();
        }
        if self.retry_ns.is_some() && !report.room.holds(&state.shard.store) {
            self.postpone(env);
        }
        let last = state.log.last();
        self.probe = !self.whole
            || !report.whole
            || report.vouch != Some(last)
            || self.matched < last.index
            || self.commit_sent < state.commit;
        let resend_ns = self
            .transfer
            .as_ref()
            .and_then(|transfer| transfer.resend_ns);
        if resend_ns.is_some_and(|resend_ns| env.now_ns >= resend_ns) {
            self.send_chunk(state, env);
        }
    }

    /// Sends the entries that the window allows.
    pub fn ship(&mut self, state: &State, env: &mut Env, everywhere: u64) {
        if self
            .transfer
            .as_ref()
            .is_some_and(|t| !t.snapshot.is_past_base())
        {
            return;
        }
        let log = &state.log;
        // If what it needs is gone, its answer to this starts a transfer.
        self.sent = self.sent.max(log.base().index);
        while let Some((entries, last)) = log.run(self.sent + 1)
            && self.received >= log.base().index
            && log.bytes_after(self.received) - log.bytes_after(self.sent) < WINDOW_BYTES
        {
            self.append(state, env, entries, everywhere);
            self.sent = last;
        }
        if self.probe {
            self.append(state, env, List::from_checked(&[]), everywhere);
        }
    }

    fn append(
        &mut self,
        state: &State,
        env: &mut Env,
        entries: List<'_, Logged<'_>>,
        everywhere: u64,
    ) {
        let append = Append {
            round: self.round,
            previous: state.log.position(self.sent).expect("kept within the log"),
            commit: state.commit,
            everywhere,
            entries,
        };
        state.send(env, self.slot, ReplicaMessage::Append(append));
        (self.commit_sent, self.probe) = (state.commit, false);
    }
}
