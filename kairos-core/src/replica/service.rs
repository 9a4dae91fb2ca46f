//! What a primary does for clients and other shards: admits their requests to the log, and answers
//! them once they are applied.
//!
//! A primary that has been deposed without knowing it can commit nothing, so it confirms no write.

use std::collections::{BTreeMap, VecDeque};

use super::reads::Reads;
use super::state::State;
use super::upkeep::{DECISION_KEEP_NS, Upkeep};
use crate::coverage::Branch;
use crate::env::Env;
use crate::limits::{LEAD_MAX_NS, PIN_LEASE_NS};
use crate::shard::{Applied, INTENT_KEY_BYTES, Outcome, cost_bytes};
use crate::types::{ClientId, IdSet, ShardId, SiteId, Timestamp, TxnId};
use crate::watermark::Closer;
use crate::wire::{Answer, Entry, GrantRequest, List, PeerMessage, Pinned, Reply, Resolve, Write};

/// Past this many uncommitted bytes, or four times as many that wait for the disk, requests are turned
/// away.
const BACKLOG_MAX_BYTES: usize = 32 << 20;
/// Past this, nothing more is staged. With the bound on decisions, that keeps the transaction table
/// to what another replica will take.
const STAGED_MAX_BYTES: usize = 256 << 20;
const PINS_MAX: usize = 1 << 14;

/// Who hears of an entry once it is applied.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Asker {
    Client(ClientId),
    /// A client whose decide became an abort, and why.
    Refused(ClientId, Refusal),
    /// A client that asks about an attempt, and its token.
    Inquirer(ClientId, u64),
    Participant(SiteId, ShardId),
    Validator(SiteId),
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Refusal {
    Full,
    Crowded,
}

/// A request that another site repeats at every tick until it is answered.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Repeated {
    Grant(GrantRequest),
    /// A shard's inquiry, or the answer to one.
    Settlement(TxnId),
}

pub(crate) struct Service {
    pub closer: Closer,
    pub reads: Reads,
    pub upkeep: Upkeep,
    /// An entry's index, its asker, the space that it may take, and when a client's came.
    waiting: VecDeque<(u64, Asker, usize, Option<Timestamp>)>,
    in_flight_bytes: usize,
    /// The index of each repeated request's entry, while that may not have been applied.
    logged: BTreeMap<Repeated, u64>,
}

impl Service {
    pub fn new() -> Self {
        Self {
            closer: Closer::new(),
            reads: Reads::default(),
            upkeep: Upkeep::default(),
            waiting: VecDeque::new(),
            in_flight_bytes: 0,
            logged: BTreeMap::new(),
        }
    }

    fn is_backlogged(state: &State) -> bool {
        let unwritten = state.journal.as_ref().map_or(0, |j| j.pending_bytes());
        state.log.bytes_after(state.commit).max(unwritten / 4) > BACKLOG_MAX_BYTES
    }

    /// Logs an entry that takes no space in the store.
    fn submit(&mut self, state: &mut State, entry: Entry<'_>, asker: Asker) {
        (self.waiting).push_back((state.propose(entry), asker, 0, None));
    }

    /// Logs an entry unless the log is backlogged, and returns its index. Whoever asked will ask
    /// again if need be.
    pub fn submit_control(
        &mut self,
        state: &mut State,
        entry: Entry<'_>,
        asker: Option<Asker>,
    ) -> Option<u64> {
        let index = (!Self::is_backlogged(state)).then(|| state.propose(entry))?;
        (self.waiting).extend(asker.map(|asker| (index, asker, 0, None)));
        Some(index)
    }

    /// The same, unless a copy is on its way. Copies would pile up the faster, the more they slow
    /// the log down.
    pub fn submit_once(
        &mut self,
        state: &mut State,
        request: Repeated,
        entry: Entry<'_>,
        asker: Option<Asker>,
    ) {
        if (self.logged.get(&request)).is_none_or(|&index| index <= state.applied)
            && let Some(index) = self.submit_control(state, entry, asker)
        {
            self.logged.insert(request, index);
        }
    }

    /// Logs an entry whose writes need `cost_bytes`.
    #[inline]
    fn submit_writes(
        &mut self,
        state: &mut State,
        env: &Env,
        client: ClientId,
        entry: Entry<'_>,
        cost_bytes: usize,
    ) {
        self.in_flight_bytes += cost_bytes;
        let (index, asker) = (state.propose(entry), Asker::Client(client));
        (self.waiting).push_back((index, asker, cost_bytes, Some(env.time)));
    }

    /// Takes a stage, an intent or a piece. The caller must pass a refusal on.
    pub fn stage(
        &mut self,
        state: &mut State,
        env: &mut Env,
        client: ClientId,
        entry: Entry<'_>,
    ) -> Result<(), Answer> {
        let (txn, writes, intent_bytes) = match entry {
            Entry::Stage { txn, writes, .. } | Entry::Piece { txn, writes, .. } => (txn, writes, 0),
            Entry::Intend { txn, keys, .. } => (txn, List::EMPTY, INTENT_KEY_BYTES * keys.len()),
            _ => return Ok(()),
        };
        if !matches!(entry, Entry::Piece { .. }) {
            self.closer.note_arrival(txn.ts, env.time);
        }
        let cost_bytes = self.admit(state, env, txn, writes)? + intent_bytes;
        if state.shard.staged_bytes() + self.in_flight_bytes + cost_bytes > STAGED_MAX_BYTES {
            env.coverage.reach(Branch::TxnTableCrowded);
            return Err(Answer::Crowded);
        }
        self.submit_writes(state, env, client, entry, cost_bytes);
        Ok(())
    }

    /// With no `writes`, they are staged here.
    pub fn decide<'a>(
        &mut self,
        state: &mut State,
        env: &mut Env,
        client: ClientId,
        (txn, participants): (TxnId, IdSet),
        writes: List<'a, Write<'a>>,
    ) {
        if !writes.is_empty() {
            self.closer.note_arrival(txn.ts, env.time);
        }
        // A repeated decide must find its decision before anything else can refuse it.
        if let Some(outcome) = state.shard.txn_table.outcome(txn) {
            let decided = Applied::Decided(txn, outcome);
            return answer(state, env, Asker::Client(client), decided);
        }
        // Another copy of the decide may be admitted later, unless the log says no first.
        let asker = match self.admit(state, env, txn, writes) {
            Ok(_) if self.upkeep.is_crowded(env) && !participants.is_empty() => {
                env.coverage.reach(Branch::TxnTableCrowded);
                Asker::Refused(client, Refusal::Crowded)
            }
            Ok(cost_bytes) => {
                let entry = Entry::Decide {
                    txn,
                    participants,
                    writes,
                };
                return self.submit_writes(state, env, client, entry, cost_bytes);
            }
            Err(Answer::Full) => Asker::Refused(client, Refusal::Full),
            Err(Answer::Mistimed(_)) if self.may_abort(env, txn) => Asker::Client(client),
            Err(Answer::Mistimed(_)) => {
                return env.reply_written(client, state.id, txn.attempt, Answer::Unavailable);
            }
            Err(refusal) => return env.reply_written(client, state.id, txn.attempt, refusal),
        };
        self.submit(state, Entry::Abort(txn), asker);
    }

    /// No sweep reaches an abort that is dated far ahead, so those must not fill the table.
    fn may_abort(&self, env: &Env, txn: TxnId) -> bool {
        txn.ts <= env.time + LEAD_MAX_NS || self.upkeep.decisions < env.config.decisions_max / 2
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
        if !writes.is_empty() {
            state.check_pace(env, txn)?;
        }
        if txn.ts > env.time + LEAD_MAX_NS {
            return Err(Answer::Mistimed(env.time));
        }
        let cost_bytes = cost_bytes(writes);
        (state.check_capacity(txn, writes, self.in_flight_bytes + cost_bytes)).map(|()| cost_bytes)
    }

    /// Takes or renews a pin. Returns false if it cannot now.
    pub fn pin(&mut self, state: &mut State, env: &Env, client: ClientId, pin: TxnId) -> bool {
        let history = &state.shard.history;
        let has_room = history.pins() < PINS_MAX || history.has_pin(pin);
        if !has_room || Self::is_backlogged(state) || pin.ts > env.time + 2 * LEAD_MAX_NS {
            return false;
        }
        // Its reads will wait for this.
        self.closer.hurry(pin.ts, env.time);
        let until = env.time + PIN_LEASE_NS;
        self.submit(state, Entry::Pin { pin, until }, Asker::Client(client));
        true
    }

    /// Settles an attempt for a shard that has had it staged for long enough, or for its client.
    pub fn inquire(&mut self, state: &mut State, env: &mut Env, asker: Asker, txn: TxnId) {
        let is_shard = matches!(asker, Asker::Participant(..));
        match state.shard.txn_table.outcome(txn) {
            Some(outcome) => answer(state, env, asker, Applied::Decided(txn, outcome)),
            None if is_shard && self.upkeep.is_renewed(state, env, txn) => {
                env.coverage.reach(Branch::SparedByRenewal);
            }
            None if !self.may_abort(env, txn) => {}
            None => {
                env.coverage.reach(Branch::AbortedByInquiry);
                if is_shard {
                    let request = Repeated::Settlement(txn);
                    self.submit_once(state, request, Entry::Abort(txn), Some(asker));
                } else {
                    self.submit_control(state, Entry::Abort(txn), Some(asker));
                }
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
                    if txn.ts <= state.shard.txn_table.closed {
                        env.coverage.reach(Branch::CommittedBelowClosed);
                    }
                }
            }
            answer(state, env, asker, applied);
        }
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
        close_ns.into_iter().chain(self.reads.idle_ns(env)).min()
    }

    pub(super) fn tick(&mut self, state: &mut State, env: &mut Env) {
        self.upkeep.tick(state, env);
        (self.logged).retain(|_, &mut index| index > state.applied);
        // What an earlier primary left unfinished needs the watermark to move too.
        let (shard, time) = (&state.shard, env.time);
        let sweep_at = (shard.txn_table.newest_unswept()).map(|ts| ts + DECISION_KEEP_NS);
        let unfinished = (shard.txn_table.newest())
            .max(Some(shard.store.newest()))
            .max(sweep_at.filter(|&at| at <= time))
            .max(shard.store.oldest_tombstone())
            .max(shard.history.next_expiry().filter(|&until| until <= time));
        self.closer.want(unfinished.unwrap_or_default(), time);
        if !Self::is_backlogged(state)
            && let Some(sweep) = self.upkeep.sweep(state, env)
        {
            state.propose(sweep);
        }
    }
}

fn answer(state: &State, env: &mut Env, asker: Asker, applied: Applied) {
    let (client, refusal) = match (asker, applied) {
        (Asker::Client(client) | Asker::Inquirer(client, _), _) => {
            (client, Answer::Mistimed(env.time))
        }
        (Asker::Refused(client, Refusal::Full), _) => (client, Answer::Full),
        (Asker::Refused(client, Refusal::Crowded), _) => (client, Answer::Crowded),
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
        Applied::Committed(txn) => (txn, Answer::Done),
        Applied::Decided(txn, Outcome::Committed) => {
            if state.shard.txn_table.unclaimed().contains(&txn) {
                env.coverage.reach(Branch::UnclaimedCommitFound);
            }
            (txn, Answer::Done)
        }
        Applied::Decided(txn, Outcome::Aborted) => (txn, refusal),
        Applied::Decided(txn, Outcome::Forgotten) => {
            env.coverage.reach(Branch::DecisionForgotten);
            (txn, Answer::Forgotten)
        }
        Applied::Staged(txn, is_staged) => {
            let answer = if is_staged { Answer::Done } else { refusal };
            return env.reply_staged(client, state.id, txn.attempt, answer);
        }
        Applied::Piece(txn, number, is_staged) => {
            let answer = if is_staged { Answer::Done } else { refusal };
            return env.reply_piece(client, state.id, txn.attempt, number, answer);
        }
        Applied::Pinned(pin, pinned) => {
            if let Pinned::Late(_) = pinned {
                env.coverage.reach(Branch::PinLate);
            }
            return env.reply(client, &Reply::Pinned(state.id, pin.attempt, pinned));
        }
        Applied::Granted(..) | Applied::Nothing => return,
    };
    let attempt = match asker {
        Asker::Inquirer(_, token) => token,
        _ => txn.attempt,
    };
    env.reply_written(client, state.id, attempt, answer);
}
