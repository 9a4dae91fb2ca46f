//! One replica of one shard: a log, the state machine that it feeds, and a role.
//!
//! The primary commits an entry of its own epoch once a majority holds it. A new primary first
//! seals a majority against older epochs, and goes on only if none of them has a more advanced
//! log. A replica may lose its memory at any time, so it must never speak as if it remembered:
//! it vouches for nothing and counts toward no quorum until it has caught up.

mod backup;
mod election;
mod follower;
mod journal;
mod log;
mod primary;
mod recovery;
mod room;
mod service;
mod sharers;
mod snapshot;

use backup::{Debt, Inbound};
use journal::Journal;
use log::Log;
use primary::Primary;
pub(crate) use service::{Asker, Service};

use crate::server::{Env, Notice, ShardStatus};
use crate::shard::Shard;
use crate::store::Exhausted;
use crate::types::{Epoch, IdSet, Position, ShardId, SiteId, Timestamp};
use crate::wire::{Malformed, PeerMessage, ReplicaMessage, Report, Room};

/// What every role works on.
pub(crate) struct State {
    pub id: ShardId,
    pub shard: Shard,
    /// The sites of all the shard's replicas. A replica's place in this is its slot.
    sites: Vec<SiteId>,
    slot: usize,
    /// Messages from older epochs are refused.
    promised: Epoch,
    log: Log,
    commit: u64,
    applied: u64,
    /// That of the smallest replica.
    room: Room,
    /// `None` unless the replica is durable.
    journal: Option<Box<Journal>>,
}

impl State {
    fn majority(&self) -> usize {
        self.sites.len() / 2 + 1
    }

    /// Empties the log, which goes on from `base`. The shard holds all up to there.
    fn restart_log(&mut self, base: Position) {
        self.log.reset(base);
        (self.commit, self.applied) = (base.index, base.index);
    }

    /// Applies the committed entries, telling a primary's `service` of each. Tombstones go as early
    /// as `purge_limit` allows, because the primary may have given their room to the next entry.
    fn apply_committed(
        &mut self,
        env: &mut Env,
        mut service: Option<&mut Service>,
        purge_limit: Option<Timestamp>,
    ) -> Result<(), Exhausted> {
        let purge_limit = purge_limit.unwrap_or(Timestamp(u64::MAX));
        loop {
            let watermark = self.shard.ledger.watermark();
            self.shard.store.purge(watermark.min(purge_limit));
            if self.applied >= self.commit {
                return Ok(());
            }
            self.applied += 1;
            let entry = self.log.entry(self.applied);
            if let Some(service) = &mut service {
                service.sharers.call_back(env, &self.shard, entry);
            }
            let applied = self.shard.apply(entry)?;
            if let Some(service) = &mut service {
                service.handle_applied(self, env, applied);
            }
        }
    }

    fn others(&self) -> impl Iterator<Item = usize> + use<> {
        let me = self.slot;
        (0..self.sites.len()).filter(move |&slot| slot != me)
    }

    fn send(&self, env: &mut Env, slot: usize, message: ReplicaMessage<'_>) {
        let (shard, epoch) = (self.id, self.promised);
        let message = PeerMessage::Replica {
            shard,
            epoch,
            message,
        };
        env.send(self.sites[slot], &message);
    }
}

enum Standing {
    /// It may have made promises that it does not remember, so it takes part in nothing.
    Amnesiac {
        answered: IdSet,
    },
    /// It knows the epoch but lacks the data. If it emptied itself for a snapshot, it still
    /// knows where its log ended, and so can still help to elect a primary.
    Rebuilding {
        vouch: Option<Position>,
        inbound: Option<Inbound>,
    },
    Whole,
}

enum Role {
    Backup,
    /// Waiting for the registry to grant this epoch.
    Claiming {
        epoch: Epoch,
        until_ns: u64,
    },
    Candidate {
        promises: IdSet,
        vouchers: IdSet,
        until_ns: u64,
    },
    Primary(Box<Primary>),
}

pub(crate) struct Replica {
    pub state: State,
    standing: Standing,
    role: Role,
    /// The last report from each slot.
    reports: Vec<Report>,
    /// Without a sign of the primary by then, it is taken for dead.
    led_until_ns: u64,
    orphaned_since_ns: Option<u64>,
    /// It claims no epoch before this, having met a better candidate.
    yields_until_ns: u64,
    /// The latest transfer that was accepted.
    transfer: (Epoch, u64),
    /// The primary's [`crate::wire::Append::everywhere`].
    everywhere: u64,
    /// An answer that waits for the disk, and the epoch in which it is owed.
    debt: Option<(Epoch, Debt)>,
    /// Whether it gave up its data for lack of room, and has been offered no snapshot since.
    overflowed: bool,
    /// The lowest [`Report::purge_limit`] of the others.
    others_limit: Option<Timestamp>,
    /// Its own, as it was in the last round.
    own_limit: Option<Timestamp>,
}

impl Replica {
    /// A `founder` is there at the cluster's birth, when an empty shard is a whole one.
    pub fn new(env: &mut Env, id: ShardId, shard: Shard, founder: bool) -> Self {
        let sites = env.layout.replicas(id).to_vec();
        let slot = sites.iter().position(|&site| site == env.config.site);
        let mut replica = Self {
            reports: vec![Report::default(); sites.len()],
            state: State {
                id,
                room: Room::of(&shard.store),
                shard,
                sites,
                slot: slot.expect("the layout puts a replica here"),
                promised: Epoch(1),
                log: Log::new(env.config.log_keep_bytes),
                commit: 0,
                applied: 0,
                journal: None,
            },
            standing: Standing::Whole,
            role: Role::Backup,
            led_until_ns: env.grace_until_ns(),
            orphaned_since_ns: None,
            yields_until_ns: 0,
            transfer: Default::default(),
            everywhere: 0,
            debt: None,
            overflowed: false,
            others_limit: None,
            own_limit: None,
        };
        replica.state.journal = env.config.durable.then(|| match founder {
            true => Box::new(Journal::attached(&replica.state, 0)),
            false => Box::new(Journal::detached()),
        });
        if !founder {
            let answered = IdSet::default();
            replica.standing = Standing::Amnesiac { answered };
        } else if replica.state.slot == 0 {
            replica.lead(env);
        }
        replica
    }

    fn is_whole(&self) -> bool {
        matches!(self.standing, Standing::Whole)
    }

    fn vouch(&self) -> Option<Position> {
        match self.standing {
            Standing::Amnesiac { .. } => None,
            Standing::Rebuilding { vouch, .. } => vouch,
            Standing::Whole => Some(self.state.log.last()),
        }
    }

    /// The epoch in which this replica leads the shard, once it has applied all earlier ones.
    pub fn leads(&self) -> Option<Epoch> {
        let begun = matches!(&self.role, Role::Primary(p) if self.state.applied >= p.begin);
        begun.then_some(self.state.promised)
    }

    /// The part that answers requests, if this replica leads.
    pub fn service(&mut self) -> Option<(&mut Service, &mut State)> {
        self.leads()?;
        match &mut self.role {
            Role::Primary(primary) => Some((&mut primary.service, &mut self.state)),
            _ => None,
        }
    }

    /// Whether enough replicas are alive to commit anything.
    pub fn has_quorum(&self, env: &Env) -> bool {
        let alive = self.state.sites.iter().filter(|&&site| env.is_alive(site));
        alive.count() >= self.state.majority()
    }

    pub fn handle(
        &mut self,
        env: &mut Env,
        from: SiteId,
        epoch: Epoch,
        message: ReplicaMessage<'_>,
    ) -> Result<(), Malformed> {
        let slot = self
            .slot_of(from)
            .ok_or(Malformed("the sender holds no such replica"))?;
        self.observe(env, epoch);
        let current = epoch == self.state.promised;
        let from_owner = current && slot == self.owner();
        match message {
            ReplicaMessage::Probe(boot) => self.state.send(env, slot, ReplicaMessage::Probed(boot)),
            ReplicaMessage::Probed(boot) if boot == env.config.boot => {
                self.handle_probed(env, slot)
            }
            _ if matches!(self.standing, Standing::Amnesiac { .. }) => {}
            ReplicaMessage::Append(append) if from_owner => self.handle_append(env, append)?,
            ReplicaMessage::Chunk(chunk) if from_owner => self.handle_chunk(env, chunk)?,
            ReplicaMessage::Seal if from_owner => self.handle_seal(env),
            ReplicaMessage::Sealed(vouch) if current => self.handle_sealed(env, slot, vouch),
            ReplicaMessage::Ack {
                round,
                boot,
                progress,
            } if current => {
                if let Role::Primary(primary) = &mut self.role {
                    primary.followers[slot].handle_ack(&self.state, env, round, boot, progress);
                }
            }
            // From an older epoch. The next heartbeat tells the sender so.
            _ => {}
        }
        Ok(())
    }

    fn slot_of(&self, site: SiteId) -> Option<usize> {
        let slot = self.state.sites.iter().position(|&s| s == site);
        slot.filter(|&slot| slot != self.state.slot)
    }

    /// Commits, applies and ships what it can.
    pub fn advance(&mut self, env: &mut Env) {
        let state = &mut self.state;
        let (mut primary, purge_limit) = match (&mut self.role, &self.standing) {
            (Role::Primary(primary), _) => {
                primary.prepare(state, env);
                let limits = primary.purge_limit().into_iter().chain(self.others_limit);
                (Some(primary), limits.min())
            }
            (_, Standing::Whole) => (None, None),
            (
                _,
                Standing::Rebuilding {
                    inbound: Some(inbound),
                    ..
                },
            ) if inbound.has_all_records() => (None, None),
            // While records arrive out of order, only a tombstone keeps an older one out.
            _ => (None, Some(Timestamp(0))),
        };
        let purge_limit = purge_limit.into_iter().chain(state.recording_limit()).min();
        let applied_before = state.applied;
        let service = primary.as_mut().map(|primary| &mut primary.service);
        if state.apply_committed(env, service, purge_limit).is_err() {
            return self.overflow(env);
        }
        let progressed = state.applied > applied_before;
        let everywhere = primary.map_or(self.everywhere, |primary| {
            if progressed && (applied_before + 1..=state.applied).contains(&primary.begin) {
                env.notify(Notice::Leading(state.id, state.promised));
            }
            primary.finish(state, env, progressed)
        });
        state.record(env);
        if progressed {
            state.log.trim(state.applied, everywhere);
        }
        if self.own_limit != state.recording_limit() {
            self.own_limit = state.recording_limit();
            env.heartbeat_now();
        }
    }

    fn overflow(&mut self, env: &mut Env) {
        env.notify(Notice::OutOfMemory(self.state.id));
        self.discard_state();
        self.overflowed = true;
    }

    /// Gives up the data, keeping the promise and the knowledge of where the log ended.
    fn discard_state(&mut self) {
        self.standing = Standing::Rebuilding {
            vouch: self.vouch(),
            inbound: None,
        };
        self.role = Role::Backup;
        self.state.restart_log(Position::default());
        (self.everywhere, self.debt) = (0, None);
        if let Some(journal) = &mut self.state.journal {
            journal.detach();
        }
    }

    /// Runs once a heartbeat.
    pub fn tick(&mut self, env: &mut Env) {
        self.review_room(env);
        if let Role::Primary(primary) = &mut self.role {
            primary.tick(&mut self.state, env, &self.reports);
        }
        self.tick_election(env);
    }

    /// Nanoseconds until [`Replica::advance`] has work that no message brings.
    pub fn idle_ns(&self, env: &Env) -> Option<u64> {
        match &self.role {
            _ if self.state.journal.as_ref().is_some_and(|j| j.has_work(env)) => Some(0),
            Role::Primary(primary) if self.leads().is_some() => {
                primary.service.idle_ns(&self.state, env)
            }
            _ => None,
        }
    }

    pub fn status(&self, env: &Env) -> ShardStatus {
        let state = &self.state;
        let (backups, wanted) = match &self.role {
            Role::Primary(primary) => {
                (primary.backups(state, env), primary.service.closer.wanted())
            }
            _ => Default::default(),
        };
        let leading = self.leads().is_some() && self.has_quorum(env);
        let primary = env.routes.primary(&env.layout, state.id);
        ShardStatus {
            shard: state.id,
            epoch: state.promised,
            leading,
            has_primary: leading || (primary != env.config.site && env.is_alive(primary)),
            watermark_wanted: wanted > state.shard.ledger.watermark(),
            whole: self.is_whole(),
            backups,
            applied: state.applied,
            watermark_lag_ns: env.time.since(state.shard.ledger.watermark()),
            staged: state.shard.ledger.staged.len(),
            records: state.shard.store.records(),
            used_bytes: state.shard.committed_bytes(),
            capacity_bytes: state.room.puts_bytes,
        }
    }
}
