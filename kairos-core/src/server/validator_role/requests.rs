//! Passing clients' requests to a validator, and keeping back those that must wait.

use super::{Term, ValidatorRole};
use crate::coverage::Branch;
use crate::env::{Env, TimedReply};
use crate::limits::{CLOCK_ERROR_MAX_NS, LEAD_MAX_NS, SKEW_MAX_NS, allowance_ns};
use crate::outbox::{Outbox, Peer};
use crate::rules::{Rule, enforced};
use crate::types::{ClientId, KeyHash, Timestamp, TxnId};
use crate::validator::Validator;
use crate::wire::{
    EarlyValidate, List, ListWrites, Reply, Request, Reserve, Validate, Verdict, decode,
};

const HELD_MAX_BYTES: usize = 4 << 20;
const WITHDRAWN_MAX: usize = 1 << 16;

impl ValidatorRole {
    pub(super) fn replay(&mut self, env: &mut Env, mut held: Outbox) {
        held.drain(|frame| {
            if let Peer::Client(client) = frame.to {
                self.take_up(env, client, frame.bytes);
            }
        });
        if let Some(term) = self.term.as_mut().filter(|term| term.held.is_empty()) {
            term.held = held;
        }
    }

    /// Handles a request that has been held or deferred.
    fn take_up(&mut self, env: &mut Env, client: ClientId, request: &[u8]) {
        match decode(request) {
            Ok(Request::Validate(request)) if self.withdrawn.remove(&request.txn) => {}
            Ok(Request::Validate(request)) => self.validate(env, client, &request),
            Ok(Request::ValidateEarly(request)) => self.validate_early(env, client, &request),
            Ok(Request::ListWrites(request)) => self.list_writes(env, client, request),
            _ => {}
        }
    }

    /// Handles the deferred validations whose timestamps are near.
    pub fn resume(&mut self, env: &mut Env) {
        while let Some((client, request)) = self.deferred.pop(env.time + env.near_ns) {
            self.take_up(env, client, &request);
        }
        if let Some(ts) = self.deferred.earliest() {
            env.deferred_until = env.deferred_until.min(ts - env.near_ns);
        }
    }

    /// Keeps a request back until its client's `clock` and error bound are near. Returns whether
    /// it has.
    #[inline]
    fn defer<'a>(
        &mut self,
        env: &mut Env,
        client: ClientId,
        (clock, error_ns): (Timestamp, u64),
        request: impl FnOnce() -> Request<'a>,
    ) -> bool {
        if error_ns <= env.near_ns {
            return false;
        }
        let date = clock + error_ns.min(CLOCK_ERROR_MAX_NS);
        let is_deferred =
            date > env.time + env.near_ns && self.deferred.push(date, client, &request());
        if is_deferred {
            env.coverage.reach(Branch::ValidationDeferred);
            env.deferred_until = env.deferred_until.min(date - env.near_ns);
            self.keep_ceiling_above(env, date);
        }
        is_deferred
    }

    pub fn validate(&mut self, env: &mut Env, client: ClientId, request: &Validate<'_>) {
        let ts = request.txn.ts;
        if self.term.is_some() && is_ahead(env, request.clock, ts) {
            env.stats.refused_mistimed += 1;
            let early = TimedReply::Early(self.id, request.txn.attempt);
            return env.output.timed_replies.push((client, early));
        }
        let whole = || Request::Validate(*request);
        if self.term.is_some() && self.defer(env, client, (request.clock, request.error_ns), whole)
        {
            return;
        }
        let Some(term) = &mut self.term else {
            return env.reply_verdict(client, request, Verdict::Unavailable);
        };
        if let Some(validator) = term.validator_for(ts) {
            let mut conflicts = std::mem::take(&mut env.scratch);
            let verdict = validator.validate(request, env.time, &mut conflicts);
            if let Verdict::Reserved = verdict {
                env.coverage.reach(Branch::WriteTurnedAway);
            }
            env.reply_verdict(client, request, verdict);
            env.scratch = conflicts;
        } else if !term.hold(client, &whole()) {
            env.reply_verdict(client, request, Verdict::Unavailable);
        }
        self.keep_ceiling_above(env, ts);
    }

    /// A refusal gives no reason, since the client then validates at its commit and hears one.
    pub fn validate_early(&mut self, env: &mut Env, client: ClientId, request: &EarlyValidate<'_>) {
        let ts = request.ts;
        if is_ahead(env, request.clock, ts) {
            return env.refuse_early(client, request);
        }
        let whole = || Request::ValidateEarly(*request);
        if self.defer(env, client, (request.clock, request.error_ns), whole) {
            return;
        }
        let Some(term) = &mut self.term else {
            return env.refuse_early(client, request);
        };
        if let Some(validator) = term.validator_for(ts) {
            env.stats.validations += u64::from(request.transactions);
            let reply = Reply::Bounds {
                validator: self.id,
                batch: request.batch,
                bounds: validator.validate_early(request, &mut env.scratch),
            };
            env.output.outbox.push(Peer::Client(client), false, &reply);
        } else if !term.hold(client, &whole()) {
            env.refuse_early(client, request);
        }
        self.keep_ceiling_above(env, ts);
    }

    /// Takes the outcome of an attempt with writes.
    #[inline]
    pub fn release(
        &mut self,
        env: &mut Env,
        txn: TxnId,
        committed: bool,
        writes: List<'_, KeyHash>,
    ) {
        if !committed {
            self.withdraw(txn);
        }
        self.with_validator(env, |validator, now_ns| {
            validator.release(txn, committed, writes, now_ns);
        });
    }

    fn withdraw(&mut self, txn: TxnId) {
        if self.has_waiting_requests() {
            self.withdrawn.insert(txn);
        }
        if self.withdrawn.len() > WITHDRAWN_MAX {
            self.withdrawn.pop_first();
        }
    }

    fn has_waiting_requests(&self) -> bool {
        !self.deferred.is_empty() || (self.term.as_ref()).is_some_and(|term| !term.held.is_empty())
    }

    /// A site that is not the validator says nothing, and the client asks again.
    pub fn reserve(&mut self, env: &mut Env, client: ClientId, request: &Reserve<'_>) {
        self.with_validator(env, |validator, now_ns| {
            validator.reserve(client, request, now_ns)
        });
    }

    pub fn unreserve(&mut self, env: &mut Env, priority: TxnId) {
        self.with_validator(env, |validator, now_ns| {
            validator.unreserve(priority, now_ns)
        });
    }

    /// Stops waiting for the clients that have gone silent.
    pub fn expire(&mut self, env: &mut Env) {
        if !self.has_waiting_requests() {
            self.withdrawn.clear();
        }
        // Where commits are slow, so is the word of their outcome.
        let replication_ns = env.replication_ns(env.layout.metadata_shard(self.id));
        let (time, mut has_expired) = (env.time - allowance_ns(replication_ns), false);
        self.with_validator(env, |validator, now_ns| {
            has_expired = validator.expire(time, now_ns)
        });
        if has_expired {
            env.coverage.reach(Branch::ReservationExpired);
        }
    }

    /// Acts on the validator if it runs here, and tells those whose turn has come.
    #[inline]
    fn with_validator(&mut self, env: &mut Env, act: impl FnOnce(&mut Validator, u64)) {
        if let Some(validator) = self.term.as_mut().and_then(|term| term.validator.as_mut()) {
            act(validator, env.now_ns);
            while let Some((client, token)) = validator.next_turn() {
                env.reply(client, &Reply::Reserved(self.id, token));
            }
        }
    }

    pub fn list_writes(&mut self, env: &mut Env, client: ClientId, request: ListWrites) {
        let Some(term) = &mut self.term else {
            return;
        };
        let Some(validator) = &mut term.validator else {
            term.hold(client, &Request::ListWrites(request));
            return;
        };
        let listing = validator.list_writes(request, env.time, term.ceiling, &mut env.scratch);
        (env.output.outbox).push(Peer::Client(client), false, &Reply::Listed(listing));
    }
}

impl Term {
    /// The validator, if it may judge `ts` now.
    fn validator_for(&mut self, ts: Timestamp) -> Option<&mut Validator> {
        let under_ceiling = ts <= self.ceiling || !enforced(Rule::CeilingAndFloor);
        self.validator.as_mut().filter(|_| under_ceiling)
    }

    /// Keeps a request until the next grant, if there is space.
    fn hold(&mut self, client: ClientId, request: &Request<'_>) -> bool {
        let has_space = self.held.len_bytes() < HELD_MAX_BYTES;
        if has_space {
            self.held.push(Peer::Client(client), false, request);
        }
        has_space
    }
}

/// Whether passing `ts` would raise `last_read` beyond the reach of clients with good clocks.
fn is_ahead(env: &Env, clock: Timestamp, ts: Timestamp) -> bool {
    clock > env.time + SKEW_MAX_NS || ts > env.time + LEAD_MAX_NS
}
