//! Choosing a primary.
//!
//! A new primary must hold every committed entry, and the old one must be unable to commit more.
//! Both follow from promises. A replica that promises an epoch refuses older ones, so once a
//! majority has promised, the old primary has no quorum. A promise is also a *vote* if the
//! replica's log is no newer than the candidate's. Every commit is on a majority, so among enough
//! voters one holds it, and therefore so does the candidate.
//!
//! A replica with a newer log promises but cannot vote. The candidate gives way to it if it can
//! lead, and otherwise needs its votes from the rest.
//!
//! Timeouts only decide when to try. A replica stands only when a majority reports the shard
//! leaderless and it has the newest log among them. So one that is merely cut off disturbs nobody,
//! and no log has to move during a failover. Members own the epochs in turn, so two candidates
//! never share one. The registry only keeps them from competing.

use super::Replica;
use super::candidacy::{Candidacy, Tally};
use super::primary::Primary;
use super::role::{Role, Standing};
use crate::coverage::Branch;
use crate::env::{ClaimAnswer, Env, EpochClaim, Failover, Notice};
use crate::hash::scramble;
use crate::types::{Epoch, Position, SiteId};
use crate::wire::{Promise, ReplicaMessage, Report};

/// No cluster comes near this. Ignoring later epochs leaves room to count on from any other.
const EPOCH_MAX: Epoch = Epoch(u64::MAX / 2);

impl Report {
    pub(super) fn can_lead(&self) -> bool {
        self.caught_up && !self.stalled && !self.resigning
    }
}

impl Replica {
    pub(super) fn hear_primary(&mut self, env: &Env) {
        self.watch.hear_primary(env, &self.state);
        let report = &mut self.reports[self.state.owner()];
        report.resigning &= report.epoch == self.state.promised;
        (report.leading, report.epoch) = (true, self.state.promised);
    }

    /// Promises an epoch that someone has claimed, if it is a new one.
    pub fn observe(&mut self, env: &mut Env, epoch: Epoch) {
        if epoch <= self.state.promised || epoch > EPOCH_MAX {
            return;
        }
        self.state.promised = epoch;
        self.watch.hear_primary(env, &self.state);
        if let Standing::Rebuilding { inbound, .. } = &mut self.standing {
            *inbound = None;
        }
        match self.role {
            // News of one's own claim can outrun the registry's answer.
            Role::Claiming { epoch: mine, .. } if mine == epoch => return,
            Role::Primary(_) => env.notify(Notice::Deposed(self.state.id, epoch)),
            _ => {}
        }
        self.role = Role::Backup;
    }

    /// The end of all that this replica ever acknowledged, unless it has forgotten.
    pub(super) fn last_position(&self) -> Option<Position> {
        match self.standing {
            Standing::Recovering(_) => None,
            Standing::Rebuilding { last, .. } => last,
            Standing::CaughtUp => Some(self.state.log.last()),
        }
    }

    /// What its heartbeats say of this replica.
    pub fn report(&self, env: &Env) -> Report {
        let state = &self.state;
        let stalled = state.journal.as_ref().is_some_and(|j| j.is_stalled(env));
        Report {
            shard: state.id,
            epoch: state.promised,
            leading: match self.role {
                Role::Backup => false,
                Role::Claiming { epoch, .. } => epoch == state.promised,
                // It waits for its own disk for as long as that takes. The others need not.
                Role::Candidate(_) => !stalled,
                // One that can send but not receive must let the others replace it.
                Role::Primary(_) => self.has_quorum(env),
            },
            leaderless: self.is_leaderless(env),
            caught_up: self.is_caught_up(),
            last: self.last_position(),
            commit: state.commit,
            watermark: state.shard.txn_table.watermark(),
            closed: state.shard.txn_table.closed,
            awaited_homes: state.shard.txn_table.awaited_homes(),
            replication_ns: env.replication_ns(state.id),
            stalled,
            resigning: self.resignation.is_offered(env),
            capacity: state.shard.store.capacity(),
            purge_limit: state.checkpoint_purge_limit(),
        }
    }

    pub fn handle_report(&mut self, env: &mut Env, from: SiteId, report: Report) {
        let Some(member) = self.state.group.other_at(from) else {
            return;
        };
        self.observe(env, report.epoch);
        self.reports[member] = report;
        self.review_capacity(env);
        if report.leading && report.epoch == self.state.promised && member == self.state.owner() {
            self.hear_primary(env);
        }
        self.consider_claiming(env);
    }

    /// `site` is alive, so its last report stands until the next one gets through.
    pub fn handle_site_streaming(&mut self, env: &Env, site: SiteId) {
        let (owner, report) = (self.state.owner(), self.reports[self.state.owner()]);
        let was_leading = report.leading && report.epoch == self.state.promised;
        if was_leading && self.state.group.other_at(site) == Some(owner) {
            self.watch.hear_primary(env, &self.state);
        }
    }

    /// `site` has a new link, which may stay silent for longer than the last.
    pub fn allow_silence(&mut self, env: &Env, site: SiteId, longer_ns: u64) {
        if self.state.group.other_at(site) == Some(self.state.owner()) {
            self.watch.allow(env, longer_ns);
        }
    }

    /// The connection to `site` has closed.
    pub fn handle_site_lost(&mut self, env: &mut Env, site: SiteId) {
        if self.state.group.other_at(site) == Some(self.state.owner()) {
            self.watch.lose_primary(env);
        }
        self.consider_claiming(env);
    }

    fn is_leaderless(&self, env: &Env) -> bool {
        let (group, owner) = (&self.state.group, self.state.owner());
        let report = self.reports[owner];
        // The epoch's owner is alive, and says itself that it does not lead, or should not.
        let vacated = env.is_alive(group.site(owner))
            && (!report.leading || report.resigning)
            && report.epoch == self.state.promised;
        match self.role {
            _ if self.is_recovering() => false,
            Role::Backup => owner == group.me || vacated || self.watch.is_primary_silent(env),
            Role::Claiming { .. } => true,
            Role::Candidate(_) | Role::Primary(_) => false,
        }
    }

    pub(super) fn tick_election(&mut self, env: &mut Env) {
        match self.role {
            Role::Claiming { until_ns, .. } | Role::Candidate(Candidacy { until_ns, .. })
                if env.now_ns >= until_ns =>
            {
                env.coverage.reach(Branch::ElectionTimedOut);
                self.role = Role::Backup;
            }
            Role::Candidate(_) => self.send_prepare(env),
            _ => {}
        }
        self.consider_resigning(env);
        self.consider_claiming(env);
    }

    fn consider_claiming(&mut self, env: &mut Env) {
        let is_leaderless = self.is_leaderless(env);
        let Some(leaderless_ns) = self.watch.leaderless_ns(env, is_leaderless) else {
            return;
        };
        let patient = leaderless_ns < env.config.failure_timeout_ns;
        let is_free = matches!(self.role, Role::Backup) && !self.watch.is_giving_way(env);
        if is_free && self.report(env).can_lead() && self.is_best(env, patient) {
            let (shard, seen) = (self.state.id, self.state.promised);
            let epoch = self.state.group.next_epoch(seen, self.state.group.me);
            let until_ns = env.now_ns + 4 * env.config.failure_timeout_ns;
            self.role = Role::Claiming { epoch, until_ns };
            match env.config.failover {
                Failover::Off => self.handle_claim(env, epoch, ClaimAnswer::Won),
                Failover::Registry => env.output.claim(EpochClaim { shard, seen, epoch }),
            }
        }
    }

    /// Whether a majority is leaderless and none of it would make a better primary. Among equals
    /// the next in turn goes first, as long as we are `patient`: it may be unable to claim.
    fn is_best(&self, env: &Env, patient: bool) -> bool {
        let (group, mine) = (&self.state.group, self.last_position());
        let turn = |member| group.next_epoch(self.state.promised, member);
        let (mut leaderless, mut voters) = (1, 1);
        for member in group.others() {
            let report = self.reports[member];
            if !report.leaderless || !env.is_alive(group.site(member)) {
                continue;
            }
            let goes_first = patient && turn(member) < turn(group.me);
            if report.can_lead() && (report.last > mine || (report.last == mine && goes_first)) {
                return false;
            }
            leaderless += 1;
            voters += usize::from(is_vote(report.last, mine));
        }
        leaderless >= group.majority() && voters >= group.intersecting()
    }

    /// Takes the registry's answer to a claim of `epoch`.
    pub fn handle_claim(&mut self, env: &mut Env, epoch: Epoch, answer: ClaimAnswer) {
        let wanted = matches!(self.role, Role::Claiming { epoch: mine, .. } if mine == epoch);
        if wanted {
            self.role = Role::Backup;
        }
        match answer {
            ClaimAnswer::Won => self.observe(env, epoch),
            ClaimAnswer::Lost(stored) => {
                env.coverage.reach(Branch::ClaimLost);
                self.observe(env, stored);
            }
            ClaimAnswer::Failed => {}
        }
        if wanted && answer == ClaimAnswer::Won && epoch == self.state.promised {
            let nonce = scramble(env.config.boot ^ epoch.0);
            let until_ns = env.now_ns + 2 * env.config.failure_timeout_ns;
            self.role = Role::Candidate(Candidacy::new(&self.state.group, nonce, until_ns));
            self.send_prepare(env);
        }
    }

    /// Asks the others for their promises. The candidate's own must be durable first, or after a
    /// crash it could lead the same epoch twice.
    pub(super) fn send_prepare(&mut self, env: &mut Env) {
        let (state, Role::Candidate(candidacy)) = (&self.state, &mut self.role) else {
            return;
        };
        if !state.is_promise_durable() {
            candidacy.until_ns = env.now_ns + 2 * env.config.failure_timeout_ns;
            return;
        }
        candidacy.has_asked = true;
        candidacy.ask_again();
        let nonce = candidacy.nonce;
        for member in state.group.others() {
            state.send(env, member, ReplicaMessage::Prepare { nonce });
        }
        let own = self.promise(env, nonce);
        self.handle_promise(env, self.state.group.me, own);
    }

    pub(super) fn promise(&self, env: &mut Env, nonce: u64) -> Promise {
        let last = self.last_position();
        if last.is_some() && !self.is_caught_up() {
            env.coverage.reach(Branch::VoteWhileRebuilding);
        }
        let boot = env.config.boot;
        Promise { nonce, boot, last }
    }

    pub(super) fn handle_promise(&mut self, env: &mut Env, member: usize, promise: Promise) {
        let (mine, Promise { nonce, boot, last }) = (self.last_position(), promise);
        let Role::Candidate(candidacy) = &mut self.role else {
            return;
        };
        if last > mine && self.reports[member].can_lead() {
            // That replica may hold a committed entry that this one lacks. Let it lead.
            env.coverage.reach(Branch::CandidateYielded);
            self.watch.give_way(env);
            self.reports[member].last = last;
            self.role = Role::Backup;
            return env.heartbeat_now();
        }
        if candidacy.add(member, boot, nonce, is_vote(last, mine)) {
            env.coverage.reach(Branch::PromiseFromNewLife);
        }
        match candidacy.tally(&self.state.group) {
            Tally::Wait => {}
            Tally::Confirm => self.send_prepare(env),
            Tally::Won => self.lead(env),
        }
    }

    pub(super) fn lead(&mut self, env: &mut Env) {
        assert!(self.is_caught_up(), "a new primary lacks data");
        let state = &mut self.state;
        assert_eq!(state.owner(), state.group.me, "it leads another's epoch");
        assert!(state.is_promise_durable(), "it could lead the epoch twice");
        self.role = Role::Primary(Box::new(Primary::new(state)));
        env.heartbeat_now();
    }
}

/// Whether a replica whose log ended at `last` can vote for a candidate whose log ends at `mine`.
fn is_vote(last: Option<Position>, mine: Option<Position>) -> bool {
    last.is_some() && last <= mine
}
