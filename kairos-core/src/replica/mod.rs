//! One replica of one shard: a log, the state machine that it feeds, and a role.
//!
//! Replication is Raft's, with an epoch for its term. It departs from Raft in that a replica need
//! have no disk, and so may lose its memory at any time. It must then never speak as if it
//! remembered: it promises nothing until it has learned the epoch again (`recovery`), and neither
//! votes nor counts toward a commit until it has caught up (`backup`).
//!
//! | Module | Job |
//! |---|---|
//! | `state`, `log`, `group`, `apply` | What every role works on |
//! | `election`, `candidacy`, `watch`, `resignation` | Choosing a primary |
//! | `recovery`, `responses` | Learning the epoch after a loss of memory |
//! | `primary`, `follower`, `replication_time`, `capacity`, `throttle` | Leading |
//! | `service`, `reads`, `sharers`, `upkeep` | Serving clients and other shards |
//! | `backup`, `following`, `snapshot` | Following |
//! | `journal`, `disk`, `replay` | Keeping it all on disk |

mod apply;
mod backup;
mod candidacy;
mod capacity;
mod disk;
mod election;
mod follower;
mod following;
mod group;
mod journal;
mod log;
mod primary;
mod reads;
mod recovery;
mod replay;
mod replication_time;
mod resignation;
mod responses;
mod role;
mod service;
mod sharers;
mod snapshot;
mod state;
pub(crate) mod status;
mod throttle;
mod upkeep;
mod watch;

use capacity::PurgeLimits;
use following::Following;
use journal::Journal;
pub(crate) use reads::{Reader, Wanted};
pub(crate) use replay::Replay;
use resignation::Resignation;
use responses::Responses;
use role::{Role, Standing};
pub(crate) use service::{Asker, Repeated, Service};
pub(crate) use state::State;
use watch::PrimaryWatch;

use crate::env::{Env, Notice};
use crate::shard::Shard;
use crate::types::{Epoch, ShardId, SiteId, Timestamp};
use crate::wire::{Ack, Malformed, ReplicaMessage, Report, Route};

pub(crate) struct Replica {
    pub state: State,
    standing: Standing,
    role: Role,
    /// The last report from each member.
    reports: Vec<Report>,
    watch: PrimaryWatch,
    resignation: Resignation,
    following: Following,
    purge_limits: PurgeLimits,
}

impl Replica {
    /// A founder is there at the cluster's birth, when an empty shard is one that is caught up.
    pub fn new(env: &mut Env, id: ShardId, shard: Shard) -> Self {
        let (mut state, founder) = (State::new(env, id, shard), env.config.founder);
        state.journal = env.config.durable.then(|| match founder {
            true => Box::new(Journal::founded()),
            false => Box::new(Journal::detached()),
        });
        let mut replica = Self {
            standing: match founder {
                true => Standing::CaughtUp,
                false => Standing::Recovering(Responses::new(&state.group)),
            },
            role: Role::Backup,
            reports: vec![Report::default(); state.group.len()],
            watch: PrimaryWatch::new(env),
            resignation: Resignation::default(),
            following: Following::default(),
            purge_limits: PurgeLimits::default(),
            state,
        };
        if founder && replica.state.owner() == replica.state.group.me {
            replica.lead(env);
        }
        replica
    }

    fn is_caught_up(&self) -> bool {
        matches!(self.standing, Standing::CaughtUp)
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
        let group = &self.state.group;
        let alive = group.sites().iter().filter(|&&site| env.is_alive(site));
        alive.count() >= group.majority()
    }

    pub fn handle(
        &mut self,
        env: &mut Env,
        from: SiteId,
        epoch: Epoch,
        message: ReplicaMessage<'_>,
    ) -> Result<(), Malformed> {
        let member = self.state.group.other_at(from);
        let member = member.ok_or(Malformed("the sender holds no such replica"))?;
        self.observe(env, epoch);
        let current = epoch == self.state.promised;
        let from_owner = current && member == self.state.owner();
        match message {
            ReplicaMessage::Recovery(question) => self.handle_recovery(env, member, question),
            ReplicaMessage::RecoveryResponse {
                question,
                recovering,
            } if question.boot == env.config.boot => {
                self.handle_recovery_response(env, member, question.nonce, recovering);
            }
            _ if self.is_recovering() => {}
            ReplicaMessage::Append(append) if from_owner => self.handle_append(env, append)?,
            ReplicaMessage::Chunk(chunk) if from_owner => self.handle_chunk(env, chunk)?,
            ReplicaMessage::Prepare { nonce } if from_owner => self.handle_prepare(env, nonce),
            ReplicaMessage::Promise(promise) if current => {
                self.handle_promise(env, member, promise);
            }
            ReplicaMessage::Ack(ack) if current => self.handle_ack(env, member, ack),
            // From an older epoch. The next heartbeat tells the sender so.
            _ => {}
        }
        Ok(())
    }

    fn handle_ack(&mut self, env: &mut Env, member: usize, ack: Ack) {
        if let Some(capacity) = ack.capacity {
            self.reports[member].capacity = capacity;
            self.review_capacity(env);
        }
        if let Role::Primary(primary) = &mut self.role {
            primary.followers[member].handle_ack(&self.state, env, ack);
        }
    }

    fn review_capacity(&mut self, env: &Env) {
        self.state.review_capacity(&self.reports);
        self.purge_limits.review(&self.state, env, &self.reports);
    }

    /// Commits, applies and ships what it can.
    pub fn advance(&mut self, env: &mut Env) {
        let state = &mut self.state;
        let (mut primary, purge_limit) = match (&mut self.role, &self.standing) {
            (Role::Primary(primary), _) => {
                primary.advance_commit(state, env);
                let limits = primary.purge_limit().into_iter();
                (Some(primary), limits.chain(self.purge_limits.others).min())
            }
            (_, Standing::CaughtUp) => (None, None),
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
        let purge_limits = purge_limit.into_iter();
        let purge_limit = purge_limits.chain(state.checkpoint_purge_limit()).min();
        let applied_before = state.applied;
        let service = primary.as_mut().map(|primary| &mut primary.service);
        if state.apply_committed(env, service, purge_limit).is_err() {
            return self.overflow(env);
        }
        let progressed = state.applied > applied_before;
        let min_match_index = primary.map_or(self.following.min_match_index, |primary| {
            if progressed && (applied_before + 1..=state.applied).contains(&primary.begin) {
                env.learn(Route::Shard(state.id, state.promised));
                env.notify(Notice::Leading(state.id, state.promised));
            }
            let Service { reads, closer, .. } = &mut primary.service;
            reads.release(state, env, closer, progressed);
            primary.replicate(state, env, &self.reports)
        });
        state.write_journal(env);
        if progressed {
            let droppable = match &self.role {
                Role::Primary(primary) => state.applied.min(primary.pinned_after()),
                _ => state.applied,
            };
            state.log.trim(droppable, min_match_index);
            state.assert_indices();
        }
        if state.shard.history.has_orphans() {
            state.shard.history.sweep();
        }
        self.purge_limits.announce_own(state, env);
    }

    /// Runs once a heartbeat.
    pub fn tick(&mut self, env: &mut Env) {
        self.review_capacity(env);
        if let Role::Primary(primary) = &mut self.role {
            primary.tick(&mut self.state, env, &self.reports);
        } else {
            // A primary that lacks one of these pins logs nothing for its end.
            self.state.shard.history.expire(env.time);
        }
        self.send_recovery(env);
        self.tick_election(env);
    }

    /// Nanoseconds until [`Replica::advance`] has work that no message brings.
    pub fn idle_ns(&self, env: &Env) -> Option<u64> {
        match &self.role {
            _ if self.state.journal.as_ref().is_some_and(|j| j.has_work()) => Some(0),
            _ if self.state.shard.history.has_orphans() => Some(0),
            Role::Primary(primary) if self.leads().is_some() => {
                primary.service.idle_ns(&self.state, env)
            }
            _ => None,
        }
    }
}
