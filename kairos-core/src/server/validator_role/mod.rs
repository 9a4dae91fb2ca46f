//! Running a validator: getting its grant, and renewing its ceiling.
//!
//! A validator keeps its table in memory alone, and its successor starts with an empty one. What
//! connects them is the *grant*, in the log of the validator's metadata shard. The holder passes
//! no timestamp above the grant's ceiling, and must log a higher one first. A successor takes the
//! last ceiling as its floor, and treats every key as read and written there. So one that has been
//! replaced without knowing it can pass only timestamps that its successor refuses.

mod deferred;
mod requests;

use std::collections::BTreeSet;

use deferred::Deferred;

use crate::coverage::Branch;
use crate::env::{Env, Failover, Notice, TickBudget};
use crate::hash::scramble;
use crate::limits::{CEILING_LEAD_MAX_NS, allowance_ns};
use crate::outbox::Outbox;
use crate::types::{Epoch, MILLISECOND, Timestamp, TxnId, ValidatorId};
use crate::validator::Validator;
use crate::wire::{Grant, GrantRequest, PeerMessage, Route};

/// The least that a ceiling reaches past the latest timestamp.
const CEILING_LEAD_MIN_NS: u64 = 100 * MILLISECOND;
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
    /// The attempts that were given up while their validations may have been held or deferred.
    /// Passed later, they would prepare writes that nobody releases.
    withdrawn: BTreeSet<TxnId>,
}

impl ValidatorRole {
    pub fn new(id: ValidatorId) -> Self {
        Self {
            id,
            term: None,
            terms: 0,
            reminders: TickBudget::new(REMINDERS_PER_TICK),
            deferred: Deferred::default(),
            withdrawn: BTreeSet::new(),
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

/// A site that hears from few others is more likely cut off than alone.
fn hears_a_majority(env: &Env) -> bool {
    let first_workers = (env.layout.sites()).filter(|&site| env.layout.locate(site).1 == 0);
    2 * first_workers.filter(|&site| env.is_alive(site)).count() >= env.layout.node_count()
}
