//! Keeping the log for a backup that is being rebuilt, and slowing the writers so that it can finish.
//!
//! A snapshot is useless without the log that follows it. So the primary *pins* the log from the
//! start of a transfer until the backup has nearly caught up, and *throttles* the writers while the
//! backup lags by much. Writers come first all the same: the pin has a bound, the throttle always
//! lets some through, and it ends as soon as the backup stops advancing.

use super::state::State;
use crate::coverage::Branch;
use crate::env::{Config, Env};
use crate::hash::scramble;
use crate::types::{MILLISECOND, TxnId};
use crate::wire::Answer;

/// Past this many bytes that wait for the primary's own disk, writes are turned away.
const UNWRITTEN_MAX_BYTES: usize = 64 << 20;
/// A pin holds at most this many times the lag at which the throttle begins.
const PIN_FACTOR: usize = 8;
/// A throttled write gets through in one draw of this many. A client has over 150 draws in 5 s.
const ODDS: u64 = 10;
/// The retries of one attempt share a draw for this long.
const DRAW_NS: u64 = 16 * MILLISECOND;

/// The lag past which a rebuild throttles writers. Within it, a backup is safe without a pin.
fn tolerated_lag_bytes(config: &Config) -> usize {
    (config.log_keep_bytes / 2).max(8 * config.chunk_bytes)
}

/// What the rebuilding of one backup asks of the primary.
#[derive(Default)]
pub(super) struct Throttle {
    is_pinned: bool,
    /// When the backup last took a chunk or an entry.
    progress_ns: u64,
    is_engaged: bool,
    /// For how long this rebuild has throttled the writers.
    engaged_ns: u64,
    /// Writers then get as long unthrottled, or a backup that is too slow for good would set their
    /// pace for good.
    rests_until_ns: u64,
}

impl Throttle {
    pub fn pin(&mut self, env: &Env) {
        (self.is_pinned, self.progress_ns) = (true, env.now_ns);
    }

    pub fn unpin(&mut self, env: &Env) {
        let rests_until_ns = env.now_ns + std::mem::take(&mut self.engaged_ns);
        self.rests_until_ns = self.rests_until_ns.max(rests_until_ns);
        (self.is_pinned, self.is_engaged) = (false, false);
    }

    pub fn is_pinned(&self) -> bool {
        self.is_pinned
    }

    pub fn is_engaged(&self) -> bool {
        self.is_engaged
    }

    pub fn note_progress(&mut self, env: &Env) {
        self.progress_ns = env.now_ns;
    }

    /// Whether the backup has made no progress for this many failure timeouts.
    pub fn is_idle_for(&self, env: &Env, timeouts: u64) -> bool {
        env.now_ns - self.progress_ns >= timeouts * env.config.failure_timeout_ns
    }

    /// Runs once a heartbeat.
    pub fn tick(&mut self, env: &Env) {
        self.engaged_ns += u64::from(self.is_engaged) * env.heartbeat_ns();
    }

    /// Runs in every round while the log is pinned.
    pub fn review(&mut self, env: &mut Env, lag_bytes: usize, caught_up: bool, stalled: bool) {
        let tolerated_bytes = tolerated_lag_bytes(&env.config);
        if lag_bytes > tolerated_bytes.saturating_mul(PIN_FACTOR) {
            env.coverage.reach(Branch::PinOutgrown);
            return self.unpin(env);
        }
        let lags = lag_bytes > tolerated_bytes;
        if caught_up && !lags {
            return self.unpin(env);
        }
        let helps = !stalled && !self.is_idle_for(env, 1) && env.now_ns >= self.rests_until_ns;
        if lags && helps && !self.is_engaged {
            env.coverage.reach(Branch::WritersThrottled);
        }
        self.is_engaged = lags && helps;
    }
}

impl State {
    /// Turns writes away if the disk, or a backup that is being rebuilt, needs writers
    /// to slow down. No other entry is held back, so reads go on.
    #[inline]
    pub(super) fn check_pace(&self, env: &Env, txn: TxnId) -> Result<(), Answer> {
        if (self.journal.as_ref()).is_some_and(|j| j.pending_bytes() > UNWRITTEN_MAX_BYTES) {
            return Err(Answer::Unavailable);
        }
        if !self.is_throttled {
            return Ok(());
        }
        // It has waited too long to commit, and would only waste its turn.
        let table = &self.shard.txn_table;
        if txn.ts <= table.closed && table.find_staged(txn).is_err() {
            return Err(Answer::Mistimed(env.time));
        }
        // A lottery starves nobody, as a race for room would those who retry least often. Every
        // shard draws alike, since an attempt needs them all and a node rebuilds its shards together.
        let draw = env.time.since(txn.ts) / DRAW_NS;
        match scramble(scramble(txn.ts.0 ^ txn.attempt) ^ draw) % ODDS {
            0 => Ok(()),
            _ => Err(Answer::Unavailable),
        }
    }
}
