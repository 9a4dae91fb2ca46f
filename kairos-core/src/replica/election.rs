//! Choosing a primary, and learning the epoch after a loss of memory.
//!
//! Timeouts only decide when to try. A replica claims an epoch only when a majority agrees that
//! the shard is orphaned and it has the best log among them, so a replica that is merely cut
//! off disturbs nobody, and no log has to move during a failover.
//!
//! Safety needs only enough *vouchers*: replicas whose logs never went beyond the candidate's.
//! One with a better log is no voucher. It is waited for if it can lead, and otherwise counts
//! as one that has lost its memory does.

use super::primary::Primary;
use super::{Replica, Role, Standing};
use crate::layout::owner;
use crate::routes::Route;
use crate::server::{Control, ControlAnswer, Env, Failover, Notice};
use crate::types::{Epoch, IdSet, Position, SiteId};
use crate::wire::{ReplicaMessage, Report, Room};

impl Report {
    fn can_lead(&self) -> bool {
        self.whole && !self.stalled
    }
}

impl Replica {
    /// The slot that leads the promised epoch.
    pub(super) fn owner(&self) -> usize {
        owner(self.state.promised, self.state.sites.len())
    }

    /// This many replicas include one that holds any committed entry.
    fn vouchers_needed(&self) -> usize {
        self.state.sites.len() - self.state.majority() + 1
    }

    pub(super) fn note_leader(&mut self, env: &Env) {
        self.led_until_ns = env.now_ns + env.config.failure_timeout_ns;
        let owner = self.owner();
        let report = &mut self.reports[owner];
        (report.leading, report.epoch) = (true, self.state.promised);
    }

    /// Takes note of an epoch that someone has claimed.
    pub fn observe(&mut self, env: &mut Env, epoch: Epoch) {
        if epoch <= self.state.promised {
            return;
        }
        self.state.promised = epoch;
        self.led_until_ns = env.now_ns + env.config.failure_timeout_ns;
        env.learn(Route::Shard(self.state.id, epoch));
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

    pub fn report(&self, env: &Env) -> Report {
        let stalled = self.state.is_stalled(env);
        Report {
            shard: self.state.id,
            epoch: self.state.promised,
            leading: match self.role {
                Role::Backup => false,
                Role::Claiming { epoch, .. } => epoch == self.state.promised,
                // It waits for its own disk for as long as that takes. The others need not.
                Role::Candidate { .. } => !stalled,
                // One that can send but not receive must let the others replace it.
                Role::Primary(_) => self.has_quorum(env),
            },
            orphaned: self.is_orphaned(env),
            whole: self.is_whole(),
            vouch: self.vouch(),
            watermark: self.state.shard.ledger.watermark(),
            stalled,
            room: Room::of(&self.state.shard.store),
            purge_limit: self.state.recording_limit(),
        }
    }

    pub fn handle_report(&mut self, env: &mut Env, from: SiteId, report: Report) {
        let Some(slot) = self.slot_of(from) else {
            return;
        };
        self.observe(env, report.epoch);
        self.reports[slot] = report;
        self.review_room(env);
        if report.leading && report.epoch == self.state.promised && slot == self.owner() {
            self.note_leader(env);
        }
        self.consider_claiming(env);
    }

    /// The connection to `site` has closed, which need not wait for a timeout.
    pub fn handle_site_lost(&mut self, env: &mut Env, site: SiteId) {
        if self.slot_of(site) == Some(self.owner()) {
            self.led_until_ns = env.now_ns;
        }
        self.consider_claiming(env);
    }

    fn is_orphaned(&self, env: &Env) -> bool {
        let owner = self.owner();
        let report = self.reports[owner];
        // The primary is alive, and says itself that it does not lead.
        let vacated = env.is_alive(self.state.sites[owner])
            && !report.leading
            && report.epoch == self.state.promised;
        let silent = env.config.failover != Failover::Off && env.now_ns >= self.led_until_ns;
        match (&self.standing, &self.role) {
            (Standing::Amnesiac { .. }, _) => false,
            (_, Role::Backup) => owner == self.state.slot || vacated || silent,
            (_, role) => matches!(role, Role::Claiming { .. }),
        }
    }

    pub(super) fn tick_election(&mut self, env: &mut Env) {
        if let Standing::Amnesiac { answered } = self.standing {
            for slot in self
                .state
                .others()
                .filter(|&slot| !answered.contains(slot as u16))
            {
                self.state
                    .send(env, slot, ReplicaMessage::Probe(env.config.boot));
            }
            if env.config.failover != Failover::Off {
                env.request(Control::Read(self.state.id));
            }
        }
        match self.role {
            Role::Claiming { until_ns, .. } | Role::Candidate { until_ns, .. }
                if env.now_ns >= until_ns =>
            {
                self.role = Role::Backup;
            }
            Role::Candidate { .. } => self.canvass(env, true),
            _ => {}
        }
        self.consider_claiming(env);
    }

    fn consider_claiming(&mut self, env: &mut Env) {
        if !self.is_orphaned(env) {
            self.orphaned_since_ns = None;
            return;
        }
        let since_ns = *self.orphaned_since_ns.get_or_insert_with(|| {
            env.heartbeat_now();
            env.now_ns
        });
        let patient = env.now_ns < since_ns + env.config.failure_timeout_ns;
        let can_lead = self.is_whole() && !self.state.is_stalled(env);
        let is_free = matches!(self.role, Role::Backup) && env.now_ns >= self.yields_until_ns;
        if is_free && can_lead && self.is_best(env, patient) {
            let (shard, seen) = (self.state.id, self.state.promised);
            let epoch = self.next_epoch(self.state.slot);
            let until_ns = env.now_ns + 4 * env.config.failure_timeout_ns;
            self.role = Role::Claiming { epoch, until_ns };
            match env.config.failover {
                Failover::Off => self.handle_claim(env, epoch, ControlAnswer::Won),
                Failover::Registry => env.request(Control::Claim { shard, seen, epoch }),
            }
        }
    }

    /// The first epoch after the promised one that `slot` owns.
    fn next_epoch(&self, slot: usize) -> Epoch {
        let replicas = self.state.sites.len();
        let turns = (slot + replicas - self.owner() - 1) % replicas + 1;
        Epoch(self.state.promised.0.saturating_add(turns as u64))
    }

    /// Whether a majority is orphaned and none of it would make a better primary. Among equals
    /// the next in turn goes first, as long as we are `patient`: it may be unable to claim.
    fn is_best(&self, env: &Env, patient: bool) -> bool {
        let mine = self.vouch();
        let my_turn = self.next_epoch(self.state.slot);
        let (mut orphans, mut vouchers) = (1, 1);
        for slot in self.state.others() {
            let report = self.reports[slot];
            if !report.orphaned || !env.is_alive(self.state.sites[slot]) {
                continue;
            }
            let goes_first = patient && self.next_epoch(slot) < my_turn;
            if report.can_lead() && (report.vouch > mine || (report.vouch == mine && goes_first)) {
                return false;
            }
            orphans += 1;
            vouchers += usize::from(report.vouch.is_some() && report.vouch <= mine);
        }
        orphans >= self.state.majority() && vouchers >= self.vouchers_needed()
    }

    pub fn handle_claim(&mut self, env: &mut Env, epoch: Epoch, answer: ControlAnswer) {
        let wanted = matches!(self.role, Role::Claiming { epoch: mine, .. } if mine == epoch);
        if wanted {
            self.role = Role::Backup;
        }
        match answer {
            ControlAnswer::Won => self.observe(env, epoch),
            ControlAnswer::Stored(stored) => self.observe(env, stored),
            ControlAnswer::Failed => {}
        }
        if wanted && answer == ControlAnswer::Won {
            self.role = Role::Candidate {
                promises: IdSet::default(),
                vouchers: IdSet::default(),
                until_ns: env.now_ns + 2 * env.config.failure_timeout_ns,
            };
            self.canvass(env, false);
        }
    }

    /// Asks the others for their promises, the first time or `again`. The candidate's own must
    /// be durable first, or after a crash it could lead the same epoch twice.
    pub(super) fn canvass(&mut self, env: &mut Env, again: bool) {
        let state = &self.state;
        let Role::Candidate {
            promises, until_ns, ..
        } = &mut self.role
        else {
            return;
        };
        if !state.is_promise_durable() {
            *until_ns = env.now_ns + 2 * env.config.failure_timeout_ns;
        } else if again || promises.is_empty() {
            (state.others()).for_each(|slot| state.send(env, slot, ReplicaMessage::Seal));
            self.handle_sealed(env, state.slot, self.vouch());
        }
    }

    pub(super) fn handle_sealed(&mut self, env: &mut Env, slot: usize, vouch: Option<Position>) {
        let (majority, needed, mine) =
            (self.state.majority(), self.vouchers_needed(), self.vouch());
        let Role::Candidate {
            promises, vouchers, ..
        } = &mut self.role
        else {
            return;
        };
        if vouch > mine && self.reports[slot].can_lead() {
            // That replica may hold a committed entry that this one lacks. Let it lead. It takes
            // a moment to learn of the vacancy, in which another claim would only depose it.
            self.yields_until_ns = env.now_ns + 2 * env.heartbeat_ns();
            self.reports[slot].vouch = vouch;
            self.role = Role::Backup;
            return env.heartbeat_now();
        }
        promises.insert(slot as u16);
        if vouch.is_some() && vouch <= mine {
            vouchers.insert(slot as u16);
        }
        if promises.len() >= majority && vouchers.len() >= needed {
            self.lead(env);
        }
    }

    pub(super) fn lead(&mut self, env: &mut Env) {
        self.role = Role::Primary(Box::new(Primary::new(&mut self.state)));
        env.heartbeat_now();
    }

    /// A forgotten promise is known to the candidate that it was made to. That could be any
    /// of the others, so all must answer.
    pub(super) fn handle_probed(&mut self, env: &mut Env, slot: usize) {
        if let Standing::Amnesiac { answered } = &mut self.standing {
            answered.insert(slot as u16);
            if answered.len() + 1 == self.state.sites.len() {
                self.handle_epoch(env, Epoch(0));
            }
        }
    }

    /// Takes an epoch, learned since this replica started, that no earlier promise exceeds.
    pub fn handle_epoch(&mut self, env: &mut Env, epoch: Epoch) {
        self.observe(env, epoch);
        if let Standing::Amnesiac { .. } = self.standing {
            self.standing = Standing::Rebuilding {
                vouch: None,
                inbound: None,
            };
            env.heartbeat_now();
        }
    }
}
