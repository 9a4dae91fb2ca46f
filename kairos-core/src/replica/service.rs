//! What a primary does for clients and other shards: admits their requests to the log, answers
//! them once applied, and cleans up after clients that died.
//!
//! Every answer comes from applied state. A primary that has been deposed without knowing it can
//! commit nothing, so it confirms no write, and what it serves to readers is no fresher than the
//! last `closed` that it applied. Validation then judges those reads like any other.

use std::collections::VecDeque;

use super::sharers::Sharers;
use super::state::State;
use crate::coverage::Branch;
use crate::env::Env;
use crate::limits::{LEAD_MAX_NS, PATIENCE_NS};
use crate::shard::{Applied, Outcome, cost_bytes};
use crate::types::{ClientId, KeyHash, MILLISECOND, SECOND, ShardId, SiteId, Timestamp, TxnId};
use crate::watermark::Closer;
use crate::wire::{Answer, Entry, Found, Get, List, PeerMessage, Reply, Resolve, Write};

/// Past this many uncommitted bytes, or twice as many that wait for the disk, requests are turned
/// away.
const BACKLOG_MAX_BYTES: usize = 32 << 20;
/// How long a client whose reply was lost has to ask again.
const DECISION_KEEP_NS: u64 = 3 * SECOND;
const FORGET_EVERY_NS: u64 = 200 * MILLISECOND;

const HELD_MAX: usize = 4_096;
/// Once a round's answers hold this many bytes of values, the other GETs wait for the next.
const ROUND_VALUE_BYTES: usize = 4 << 20;
/// How long a GET waits for a staged write to its key to be resolved.
const HOLD_STAGED_NS: u64 = 20 * MILLISECOND;
/// How long a GET waits for the freshness that it asked for.
const HOLD_FRESH_NS: u64 = 250 * MILLISECOND;

/// Who hears of an entry once it is applied.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Asker {
    Client(ClientId),
    /// A client whose decide became an abort, for lack of space.
    Refused(ClientId),
    Participant(SiteId, ShardId),
    Validator(SiteId),
}

struct HeldGet {
    client: ClientId,
    token: u64,
    hash: KeyHash,
    key: Vec<u8>,
    at_least: Timestamp,
    /// The version when the request came.
    version: Timestamp,
    since_ns: u64,
    shares: bool,
}

pub(crate) struct Service {
    pub closer: Closer,
    pub sharers: Sharers,
    /// An entry's index, its asker, the space that it may take, and when a client's came.
    waiting: VecDeque<(u64, Asker, usize, Option<Timestamp>)>,
    in_flight_bytes: usize,
    held: Vec<HeldGet>,
    review_ns: u64,
    /// The bytes of the values that this round has sent.
    sent_bytes: usize,
    spare_keys: Vec<Vec<u8>>,
    value: Vec<u8>,
    forget_ns: u64,
}

impl Service {
    pub fn new() -> Self {
        Self {
            closer: Closer::new(),
            sharers: Sharers::default(),
            waiting: VecDeque::new(),
            in_flight_bytes: 0,
            held: Vec::new(),
            review_ns: u64::MAX,
            sent_bytes: 0,
            spare_keys: Vec::new(),
            value: Vec::new(),
            forget_ns: 0,
        }
    }

    fn is_backlogged(state: &State) -> bool {
        let unwritten = state.journal.as_ref().map_or(0, |j| j.pending_bytes());
        state.log.bytes_after(state.commit).max(unwritten / 2) > BACKLOG_MAX_BYTES
    }

    /// Logs an entry that takes no space in the store.
    fn submit(&mut self, state: &mut State, entry: Entry<'_>, asker: Asker) {
        (self.waiting).push_back((state.propose(entry), asker, 0, None));
    }

    /// Logs an entry unless the log is backlogged. Whoever asked will ask again if need be.
    pub fn submit_control(&mut self, state: &mut State, entry: Entry<'_>, asker: Option<Asker>) {
        match asker {
            _ if Self::is_backlogged(state) => {}
            Some(asker) => self.submit(state, entry, asker),
            None => _ = state.propose(entry),
        }
    }

    /// Takes a stage or a decide.
    pub fn write(&mut self, state: &mut State, env: &mut Env, client: ClientId, entry: Entry<'_>) {
        let (Entry::Stage { txn, writes, .. } | Entry::Decide { txn, writes, .. }) = entry else {
            return;
        };
        let deciding = matches!(entry, Entry::Decide { .. });
        self.closer.note_arrival(txn.ts, env.time);
        // A repeated decide must find its decision before anything else can refuse it.
        if deciding && let Some(outcome) = state.shard.txn_table.outcome(txn) {
            return answer(
                state,
                env,
                Asker::Client(client),
                Applied::Decided(txn, outcome),
            );
        }
        match self.admit(state, env, txn, writes) {
            Ok(cost_bytes) => {
                self.in_flight_bytes += cost_bytes;
                let (index, asker) = (state.propose(entry), Asker::Client(client));
                (self.waiting).push_back((index, asker, cost_bytes, Some(env.time)));
            }
            // Another copy of the decide may be admitted later, unless the log says no first.
            Err(Answer::Full) if deciding => {
                self.submit(state, Entry::Abort(txn), Asker::Refused(client));
            }
            Err(Answer::Mistimed(_)) if deciding => {
                self.submit(state, Entry::Abort(txn), Asker::Client(client));
            }
            Err(refusal) => env.reply_written(client, state.id, txn, refusal),
        }
    }

    /// Returns the space that the writes need.
    fn admit<'a>(
        &self,
        state: &State,
        env: &Env,
        txn: TxnId,
        writes: List<'a, Write<'a>>,
    ) -> Result<usize, Answer> {
        if Self::is_backlogged(state) {
            return Err(Answer::Unavailable);
        }
        if txn.ts > env.time + LEAD_MAX_NS {
            return Err(Answer::Mistimed(env.time));
        }
        let cost_bytes = cost_bytes(writes);
        (state.check_capacity(writes, self.in_flight_bytes + cost_bytes)).map(|()| cost_bytes)
    }

    /// Settles an attempt for a participant that has waited long enough, or for its client.
    pub fn inquire(&mut self, state: &mut State, env: &mut Env, asker: Asker, txn: TxnId) {
        match state.shard.txn_table.outcome(txn) {
            Some(outcome) => answer(state, env, asker, Applied::Decided(txn, outcome)),
            None => {
                env.coverage.reach(Branch::AbortedByInquiry);
                self.submit_control(state, Entry::Abort(txn), Some(asker));
            }
        }
    }

    pub(super) fn handle_applied(&mut self, state: &State, env: &mut Env, applied: Applied) {
        if let Some(&(index, asker, cost_bytes, admitted)) = self.waiting.front()
            && index == state.applied
        {
            self.waiting.pop_front();
            self.in_flight_bytes -= cost_bytes;
            if let Some(admitted) = admitted {
                (env.stats.replication_times).record(env.time.since(admitted));
                if let Applied::Committed(txn) = applied {
                    env.stats.commits += 1;
                    env.stats.commit_times.record(env.time.since(txn.ts));
                }
            }
            answer(state, env, asker, applied);
        }
    }

    pub fn get(
        &mut self,
        state: &State,
        env: &mut Env,
        client: ClientId,
        hash: KeyHash,
        get: Get,
        shares: bool,
    ) {
        let (crowded, spent) = (
            self.held.len() >= HELD_MAX,
            self.sent_bytes >= ROUND_VALUE_BYTES,
        );
        let shard = &state.shard;
        // The first test spares most requests a second look-up.
        let is_fresh = || {
            shard.txn_table.closed >= get.at_least
                || shard.store.version(hash, get.key.0) >= get.at_least
        };
        if crowded || (!spent && !shard.is_staged(hash) && is_fresh()) {
            if shares {
                self.sharers.add(env, hash, client);
            }
            let found = shard.get(hash, get.key.0, &mut self.value);
            self.sent_bytes += send_found(env, client, get.token, found);
            return;
        }
        self.closer.hurry(get.at_least, env.time);
        let mut key = self.spare_keys.pop().unwrap_or_default();
        get.key.0.clone_into(&mut key);
        self.review_ns = (self.review_ns).min(env.now_ns + if spent { 0 } else { HOLD_STAGED_NS });
        self.held.push(HeldGet {
            client,
            token: get.token,
            hash,
            key,
            at_least: get.at_least,
            version: shard.store.version(hash, get.key.0),
            since_ns: env.now_ns,
            shares,
        });
    }

    /// Answers the held GETs that have what they waited for, or have waited long enough.
    pub(super) fn release_gets(&mut self, state: &State, env: &mut Env, progressed: bool) {
        let mut sent_bytes = std::mem::take(&mut self.sent_bytes);
        if self.held.is_empty() || !(progressed || env.now_ns >= self.review_ns) {
            return;
        }
        let (shard, mut releases) = (&state.shard, 0);
        self.review_ns = env.now_ns + HOLD_STAGED_NS;
        self.held.retain_mut(|get| {
            let version = shard.store.version(get.hash, &get.key);
            let waited_ns = env.now_ns - get.since_ns;
            let staged = version == get.version && shard.is_staged(get.hash);
            if shard.fresh(get.hash, version) < get.at_least && waited_ns < HOLD_FRESH_NS {
                self.closer.hurry(get.at_least, env.time);
                return true;
            }
            if staged && waited_ns < HOLD_STAGED_NS {
                return true;
            }
            // One goes in any case, or a stream of new requests could starve these.
            if sent_bytes >= ROUND_VALUE_BYTES && releases > 0 {
                self.review_ns = env.now_ns;
                return true;
            }
            if get.shares {
                self.sharers.add(env, get.hash, get.client);
            }
            let found = shard.get(get.hash, &get.key, &mut self.value);
            sent_bytes += send_found(env, get.client, get.token, found);
            releases += 1;
            self.spare_keys.push(std::mem::take(&mut get.key));
            false
        });
    }

    pub(super) fn close_if_due(&mut self, state: &mut State, env: &Env) {
        // The closer takes what it hands out for logged, and would not ask again.
        if self.closer.due().is_some_and(|due| due <= env.time)
            && !Self::is_backlogged(state)
            && let Some(closed) = self.closer.poll(env.time)
        {
            state.propose(Entry::Close(closed));
        }
    }

    pub(super) fn idle_ns(&self, state: &State, env: &Env) -> Option<u64> {
        let due = self.closer.due().filter(|_| !Self::is_backlogged(state));
        let close_ns = due.map(|due| due.since(env.time));
        let review_ns = (!self.held.is_empty()).then(|| self.review_ns.saturating_sub(env.now_ns));
        close_ns.into_iter().chain(review_ns).min()
    }

    pub(super) fn tick(&mut self, state: &mut State, env: &mut Env) {
        let (txn_table, time) = (&state.shard.txn_table, env.time);
        for staged in (txn_table.staged.iter()).take_while(|s| s.txn.ts + PATIENCE_NS <= time) {
            let (home, shard, txn) = (staged.home, state.id, staged.txn);
            env.send_to_primary(home, &PeerMessage::Inquire { home, shard, txn });
        }
        // What an earlier primary left unfinished needs the watermark to move too.
        let unfinished = txn_table.newest().max(state.shard.store.oldest_tombstone());
        self.closer.want(unfinished.unwrap_or_default(), time);

        let horizon = txn_table.closed - DECISION_KEEP_NS;
        if env.now_ns >= self.forget_ns && txn_table.has_decisions_to_forget(horizon) {
            self.forget_ns = env.now_ns + FORGET_EVERY_NS;
            let watermarks = env.scratch.fill(env.watermarks.iter().copied());
            let entry = Entry::Forget {
                horizon,
                watermarks,
            };
            self.submit_control(state, entry, None);
        }
    }
}

/// Answers a GET, and returns the size of the value.
fn send_found(env: &mut Env, client: ClientId, token: u64, found: Found<'_>) -> usize {
    let bytes = found.value.map_or(0, |value| value.0.len());
    let found = Some(found);
    env.reply(client, &Reply::Got { token, found });
    bytes
}

fn answer(state: &State, env: &mut Env, asker: Asker, applied: Applied) {
    let (client, refusal) = match (asker, applied) {
        (Asker::Client(client), _) => (client, Answer::Mistimed(env.time)),
        (Asker::Refused(client), _) => (client, Answer::Full),
        (Asker::Participant(site, shard), Applied::Decided(txn, outcome)) => {
            // A commit is not forgotten while any participant has it staged.
            let committed = matches!(outcome, Outcome::Committed);
            let resolve = Resolve {
                shard,
                txn,
                committed,
            };
            return env.send(site, &PeerMessage::Resolve(resolve));
        }
        (Asker::Validator(site), Applied::Granted(validator, grant)) => {
            return env.send(site, &PeerMessage::Granted(validator, grant));
        }
        _ => return,
    };
    let (txn, answer) = match applied {
        Applied::Staged(txn, true)
        | Applied::Committed(txn)
        | Applied::Decided(txn, Outcome::Committed) => (txn, Answer::Done),
        Applied::Staged(txn, false) | Applied::Decided(txn, Outcome::Aborted) => (txn, refusal),
        Applied::Decided(txn, Outcome::Forgotten) => {
            env.coverage.reach(Branch::DecisionForgotten);
            (txn, Answer::Forgotten)
        }
        Applied::Granted(..) | Applied::Nothing => return,
    };
    env.reply_written(client, state.id, txn, answer);
}
