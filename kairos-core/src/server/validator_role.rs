//! Running a validator: getting its grant, renewing its ceiling, and holding requests meanwhile.
//!
//! A validator keeps its table in memory alone, and its successor starts with an empty one. What
//! connects them is the *grant*, in the log of the validator's metadata shard. The holder passes
//! no timestamp above the grant's ceiling, and must log a higher one first. A successor takes the
//! last ceiling as its floor, and treats every key as read and written there. So one that has been
//! replaced without knowing it can pass only timestamps that its successor refuses.

use super::deferred::Deferred;
use crate::coverage::Branch;
use crate::env::{Env, Failover, Notice, TickBudget, TimedReply};
use crate::hash::scramble;
use crate::limits::{CEILING_LEAD_MAX_NS, LEAD_MAX_NS, SKEW_MAX_NS, allowance_ns};
use crate::outbox::{Outbox, Peer};
use crate::rules::{Rule, enforced};
use crate::types::{ClientId, Epoch, KeyHash, MILLISECOND, Timestamp, TxnId, ValidatorId};
use crate::validator::Validator;
use crate::wire::{
    EarlyValidate, Grant, GrantRequest, List, ListWrites, PeerMessage, Reply, Request, Reserve,
    Route, Validate, Verdict, decode,
};

/// The least that a ceiling reaches past the latest timestamp.
const CEILING_LEAD_MIN_NS: u64 = 100 * MILLISECOND;
const HELD_MAX_BYTES: usize = 4 << 20;
/// How often a grant request may be repeated between two ticks.
const REMINDERS_PER_TICK: u32 = 4;

/// One attempt at being a validator, from the first grant request on.
struct Term {
    nonce: u64,
    /// The number of the term before it.
    succeeds: u64,
    /// When validation is at the primaries, the term ends with this epoch.
    epoch: Option<Epoch>,
    /// `None` until the grant has come.
    validator: Option<Validator>,
    ceiling: Timestamp,
    /// The ceiling that was last asked for.
    asked: Timestamp,
    /// A later timestamp calls for a higher one.
    renew_at: Timestamp,
    answered: bool,
    held: Outbox,
}

/// A validator that this site may run.
pub(super) struct ValidatorRole {
    pub id: ValidatorId,
    term: Option<Term>,
    terms: u64,
    reminders: TickBudget,
    deferred: Deferred,
}

impl ValidatorRole {
    pub fn new(id: ValidatorId) -> Self {
        Self {
            id,
            term: None,
            terms: 0,
            reminders: TickBudget::new(REMINDERS_PER_TICK),
            deferred: Deferred::default(),
        }
    }

    pub fn validator(&mut self) -> Option<&mut Validator> {
        self.term.as_mut()?.validator.as_mut()
    }

    /// How many transactions have reserved keys here, or wait to.
    pub fn reservations(&self) -> usize {
        let validator = self.term.as_ref().and_then(|term| term.validator.as_ref());
        validator.map_or(0, Validator::reservations)
    }

    pub fn is_running(&self) -> bool {
        (self.term.as_ref()).is_some_and(|term| term.validator.is_some())
    }

    fn should_hold(&self, env: &Env) -> bool {
        let (me, holder) = (env.config.site, env.routes.holder(self.id).site);
        let mut sites = env.layout.validator_sites(self.id).iter().copied();
        holder == me
            || (env.config.failover != Failover::Off
                && !env.is_alive(holder)
                && hears_a_majority(env)
                && sites.find(|&site| env.is_alive(site)) == Some(me))
    }

    /// Takes up or lays down the role. `leads` is this site's epoch as the metadata shard's
    /// primary.
    pub fn review(&mut self, env: &mut Env, leads: Option<Epoch>) {
        let at_primaries = env.layout.validates_at_primaries();
        let epoch = leads.filter(|_| at_primaries);
        let wanted = if at_primaries {
            epoch.is_some()
        } else {
            self.should_hold(env)
        };
        let latest = env.routes.holder(self.id).term;
        let outdated = |term: &mut Term| {
            !wanted || term.epoch != epoch || latest > term.succeeds.saturating_add(1)
        };
        if let Some(term) = self.term.take_if(outdated) {
            self.replay(env, term.held);
        }
        if wanted && self.term.is_none() {
            self.terms += 1;
            self.term = Some(Term {
                nonce: scramble(env.config.boot.wrapping_add(self.terms)),
                succeeds: latest,
                epoch,
                validator: None,
                ceiling: Timestamp(0),
                asked: Timestamp(0),
                renew_at: Timestamp(0),
                answered: false,
                held: Outbox::default(),
            });
            self.request_grant(env);
        }
    }

    fn request_grant(&mut self, env: &mut Env) {
        let Some(term) = &mut self.term else {
            return;
        };
        term.answered = false;
        let request = GrantRequest {
            validator: self.id,
            site: env.config.site,
            nonce: term.nonce,
            succeeds: term.succeeds,
            ceiling: term.asked,
        };
        env.send_to_primary(
            env.layout.metadata_shard(self.id),
            &PeerMessage::GrantRequest(request),
        );
    }

    /// Repeats a grant request that has had no answer.
    pub fn remind(&mut self, env: &mut Env) {
        if self.term.as_ref().is_some_and(|term| !term.answered) && self.reminders.spend() {
            self.request_grant(env);
        }
    }

    /// The same, for a cause that no message can repeat: a tick, or a new primary.
    pub fn remind_anew(&mut self, env: &mut Env) {
        self.reminders.refill();
        self.remind(env);
    }

    pub fn handle_grant(&mut self, env: &mut Env, grant: Grant) {
        if env.learn(Route::Validator(self.id, grant.holder)) {
            env.heartbeat_now();
        }
        let Some(term) = &mut self.term else {
            return;
        };
        // The next term starts from the routes. Unless they moved, it would only fail again.
        let known = env.routes.holder(self.id).term;
        let held = std::mem::take(&mut term.held);
        if grant.nonce == term.nonce {
            term.validator.get_or_insert_with(|| {
                env.notify(Notice::Validating(self.id));
                Validator::new(env.config.validator_keys, grant.nonce, grant.floor)
            });
            term.ceiling = term.ceiling.max(grant.ceiling);
            term.answered = term.ceiling >= term.asked;
        } else if grant.holder.term.min(known) > term.succeeds {
            env.coverage.reach(Branch::ValidatorSuperseded);
            self.term = None;
        }
        self.replay(env, held);
    }

    fn replay(&mut self, env: &mut Env, mut held: Outbox) {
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

    /// Keeps a request back if its client has dated it far ahead of its own `clock`, and that time
    /// is not yet near. Returns whether it has.
    #[inline]
    fn defer<'a>(
        &mut self,
        env: &mut Env,
        (client, clock): (ClientId, Timestamp),
        id: TxnId,
        request: impl FnOnce() -> Request<'a>,
    ) -> bool {
        let is_deferred =
            id.ts > clock.max(env.time) + env.near_ns && self.deferred.push(id, client, &request());
        if is_deferred {
            env.coverage.reach(Branch::ValidationDeferred);
            env.deferred_until = env.deferred_until.min(id.ts - env.near_ns);
            self.keep_ceiling_above(env, id.ts);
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
        if self.term.is_some() && self.defer(env, (client, request.clock), request.txn, whole) {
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
        let id = TxnId {
            ts,
            client: client.0,
            attempt: request.batch,
        };
        let whole = || Request::ValidateEarly(*request);
        if self.defer(env, (client, request.clock), id, whole) {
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

    /// Drops the validation of an attempt that has been given up. Passed later, it would prepare
    /// writes that nobody releases, and the transaction's next attempt would conflict with them.
    fn withdraw(&mut self, txn: TxnId) {
        if !self.deferred.is_empty() {
            self.deferred.remove(txn);
        }
        if let Some(term) = self.term.as_mut().filter(|term| !term.held.is_empty()) {
            std::mem::take(&mut term.held).drain(|frame| match (frame.to, decode(frame.bytes)) {
                (_, Ok(Request::Validate(request))) if request.txn == txn => {}
                (Peer::Client(client), Ok(request)) => _ = term.hold(client, &request),
                _ => {}
            });
        }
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
        let (time, mut has_expired) = (env.time, false);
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

    /// The next ceiling must be logged before timestamps reach this one, so the slower the
    /// metadata shard, the further ahead it is. A successor waits that out.
    #[inline]
    fn keep_ceiling_above(&mut self, env: &mut Env, ts: Timestamp) {
        if let Some(term) = &mut self.term
            && ts > term.renew_at
        {
            let replication_ns = env.replication_ns(env.layout.metadata_shard(self.id));
            let lead_ns =
                allowance_ns(replication_ns).clamp(CEILING_LEAD_MIN_NS, CEILING_LEAD_MAX_NS);
            term.asked = term.asked.max(ts.max(env.time) + lead_ns);
            term.renew_at = ts.max(env.time) + lead_ns / 2;
            self.request_grant(env);
        }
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

/// A site that hears from few others is more likely cut off than alone.
fn hears_a_majority(env: &Env) -> bool {
    let first_workers = (env.layout.sites()).filter(|&site| env.layout.locate(site).1 == 0);
    2 * first_workers.filter(|&site| env.is_alive(site)).count() >= env.layout.node_count()
}
