//! Running a validator: getting its grant, renewing its ceiling, and holding requests meanwhile.
//!
//! The grant lives in a shard's log, so the validator itself needs no replication. One that has
//! been replaced without knowing it can pass only timestamps that its successor refuses.

use super::{Env, Failover, Notice};
use crate::limits::{LEAD_MAX_NS, SKEW_MAX_NS};
use crate::outbox::{Outbox, Peer};
use crate::routes::Route;
use crate::rules::{Rule, enforced};
use crate::types::{ClientId, Epoch, MILLISECOND, Timestamp, ValidatorId, scramble};
use crate::validator::Validator;
use crate::wire::{Grant, PeerMessage, Petition, Reply, Validate, Verdict, decode};

/// How far past the present a ceiling reaches. A successor must wait this out.
const CEILING_LEAD_NS: u64 = 100 * MILLISECOND;
const HELD_MAX_BYTES: usize = 4 << 20;

/// One attempt at being a validator, from the first petition on.
struct Tenure {
    nonce: u64,
    succeeds: u64,
    /// When validation is at the primaries, the tenure ends with this epoch.
    epoch: Option<Epoch>,
    /// `None` until the grant has come.
    validator: Option<Validator>,
    ceiling: Timestamp,
    /// The ceiling that was last asked for.
    asked: Timestamp,
    answered: bool,
    held: Outbox,
}

/// A validator for which this site is a candidate.
pub(super) struct Post {
    pub id: ValidatorId,
    tenure: Option<Tenure>,
    tenures: u64,
}

impl Post {
    pub fn new(id: ValidatorId) -> Self {
        Self {
            id,
            tenure: None,
            tenures: 0,
        }
    }

    pub fn validator(&mut self) -> Option<&mut Validator> {
        self.tenure.as_mut()?.validator.as_mut()
    }

    pub fn is_running(&self) -> bool {
        (self.tenure.as_ref()).is_some_and(|tenure| tenure.validator.is_some())
    }

    fn should_hold(&self, env: &Env) -> bool {
        let (me, holder) = (env.config.site, env.routes.holder(self.id).site);
        let mut candidates = env.layout.candidates(self.id).iter().copied();
        holder == me
            || (env.config.failover != Failover::Off
                && !env.is_alive(holder)
                && env.hears_a_majority()
                && candidates.find(|&site| env.is_alive(site)) == Some(me))
    }

    /// Takes up or lays down the role. `leads` is the epoch in which this site leads the grantor.
    pub fn review(&mut self, env: &mut Env, leads: Option<Epoch>) {
        let at_primaries = env.layout.validates_at_primaries();
        let epoch = leads.filter(|_| at_primaries);
        let wanted = if at_primaries {
            epoch.is_some()
        } else {
            self.should_hold(env)
        };
        let generation = env.routes.holder(self.id).generation;
        let outdated = |tenure: &mut Tenure| {
            !wanted || tenure.epoch != epoch || generation > tenure.succeeds.saturating_add(1)
        };
        if let Some(tenure) = self.tenure.take_if(outdated) {
            self.replay(env, tenure.held);
        }
        if wanted && self.tenure.is_none() {
            self.tenures += 1;
            self.tenure = Some(Tenure {
                nonce: scramble(env.config.boot.wrapping_add(self.tenures)),
                succeeds: generation,
                epoch,
                validator: None,
                ceiling: Timestamp(0),
                asked: Timestamp(0),
                answered: false,
                held: Outbox::default(),
            });
            self.petition(env);
        }
    }

    fn petition(&mut self, env: &mut Env) {
        let Some(tenure) = &mut self.tenure else {
            return;
        };
        tenure.answered = false;
        let petition = Petition {
            validator: self.id,
            site: env.config.site,
            nonce: tenure.nonce,
            succeeds: tenure.succeeds,
            ceiling: tenure.asked,
        };
        env.send_to_primary(
            env.layout.grantor(self.id),
            &PeerMessage::Petition(petition),
        );
    }

    /// Repeats a petition that has had no answer.
    pub fn remind(&mut self, env: &mut Env) {
        if self.tenure.as_ref().is_some_and(|tenure| !tenure.answered) {
            self.petition(env);
        }
    }

    pub fn handle_grant(&mut self, env: &mut Env, grant: Grant) {
        if env.learn(Route::Validator(self.id, grant.holder)) {
            env.heartbeat_now();
        }
        let Some(tenure) = &mut self.tenure else {
            return;
        };
        // The next tenure starts from the routes. Unless they moved, it would only fail again.
        let known = env.routes.holder(self.id).generation;
        let held = std::mem::take(&mut tenure.held);
        if grant.nonce == tenure.nonce {
            tenure.validator.get_or_insert_with(|| {
                env.notify(Notice::Validating(self.id));
                Validator::new(env.config.validator_keys, grant.floor)
            });
            tenure.ceiling = tenure.ceiling.max(grant.ceiling);
            tenure.answered = tenure.ceiling >= tenure.asked;
        } else if grant.holder.generation.min(known) > tenure.succeeds {
            self.tenure = None;
        }
        self.replay(env, held);
    }

    fn replay(&mut self, env: &mut Env, mut held: Outbox) {
        held.drain(|frame| {
            if let (Peer::Client(client), Ok(request)) = (frame.to, decode(frame.bytes)) {
                self.validate(env, client, &request);
            }
        });
        if let Some(tenure) = self.tenure.as_mut().filter(|tenure| tenure.held.is_empty()) {
            tenure.held = held;
        }
    }

    pub fn validate(&mut self, env: &mut Env, client: ClientId, request: &Validate<'_>) {
        let ts = request.txn.ts;
        let Some(tenure) = &mut self.tenure else {
            return env.reply_verdict(client, request, Verdict::Unavailable);
        };
        // Passing it would raise `last_read` beyond the reach of clients with good clocks.
        if request.clock > env.time + SKEW_MAX_NS || ts > env.time + LEAD_MAX_NS {
            return env.reply_verdict(client, request, Verdict::Early(env.time));
        }
        let under_ceiling = ts <= tenure.ceiling || !enforced(Rule::CeilingAndFloor);
        match &mut tenure.validator {
            Some(validator) if under_ceiling => {
                let mut doubts = std::mem::take(&mut env.scratch);
                env.reply_verdict(client, request, validator.validate(request, &mut doubts));
                env.scratch = doubts;
            }
            _ if tenure.held.len_bytes() < HELD_MAX_BYTES => {
                tenure.held.push(Peer::Client(client), false, request);
            }
            _ => env.reply_verdict(client, request, Verdict::Unavailable),
        }
        if ts + CEILING_LEAD_NS / 2 > tenure.asked {
            tenure.asked = ts.max(env.time) + CEILING_LEAD_NS;
            self.petition(env);
        }
    }
}

impl Env {
    pub(super) fn reply_verdict(&mut self, client: ClientId, request: &Validate, verdict: Verdict) {
        match verdict {
            Verdict::Valid => self.stats.validations += 1,
            Verdict::Refused { doubts, .. } if doubts.is_empty() => self.stats.refused_writes += 1,
            Verdict::Refused { .. } => self.stats.refused_reads += 1,
            Verdict::Early(_) => self.stats.refused_mistimed += 1,
            Verdict::Unavailable => {}
        }
        let reply = Reply::Validated {
            validator: request.validator,
            attempt: request.txn.attempt,
            verdict,
        };
        self.reply(client, &reply);
    }

    /// A site that hears from few others is more likely cut off than alone.
    fn hears_a_majority(&self) -> bool {
        let first_workers = self
            .layout
            .sites()
            .filter(|&site| self.layout.locate(site).1 == 0);
        2 * first_workers.filter(|&site| self.is_alive(site)).count() >= self.layout.node_count()
    }
}
