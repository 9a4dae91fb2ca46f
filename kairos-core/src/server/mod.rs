//! One site: the replicas and validators of one worker, as a single state machine.
//!
//! The host works in rounds. It calls [`Server::set_time`], then a `handle_*` method for each
//! thing that has happened, then [`Server::advance`], and then carries out what `drain` and the
//! `poll_*` methods give it. Messages may be lost, repeated, delayed or reordered.

mod disk;
mod echoes;
mod gets;
mod hot;
mod peers;
mod pongs;
mod preload;
mod references;
mod requests;
mod status;
mod time;
mod validator_role;

use std::ops::{Deref, DerefMut, Range};

use disk::GroupCommit;
use echoes::Echoes;
use gets::Gets;
use hot::HotKeys;
pub use hot::{HOT_KEYS_MAX, HotKey};
use references::References;
pub use status::Status;
use time::ClusterTime;
use validator_role::ValidatorRole;

pub use crate::env::{ClaimAnswer, Config, EpochClaim, Failover, Histogram, Notice, Stats};
use crate::env::{Env, TickBudget};
use crate::hash::scramble;
use crate::layout::Layout;
use crate::limits::{CLOCK_ERROR_MAX_NS, NEAR_NS};
use crate::outbox::{Outbox, Outgoing, Peer};
use crate::reference::Reference;
pub use crate::replica::status::{BackupStatus, LogView, ShardStatus};
use crate::replica::{Replica, Service, State};
use crate::shard::Shard;
use crate::store::{Memory, Store};
use crate::types::{Now, ShardId, SiteId, Timestamp};
use crate::wire::{Malformed, PeerMessage, decode};

/// The most heartbeats between two ticks. News beyond that waits for the next.
const HEARTBEATS_PER_TICK: u32 = 16;

/// The replicas of a site, in the order of their shards and of their regions.
struct Replicas(Vec<Replica>);

impl Replicas {
    fn find(&mut self, shard: ShardId) -> Option<&mut Replica> {
        let at = self.binary_search_by_key(&shard, |replica| replica.state.id);
        self.get_mut(at.ok()?)
    }

    /// A shard that this site leads with a majority in sight.
    fn serving(&mut self, env: &Env, shard: ShardId) -> Option<(&mut Service, &mut State)> {
        self.find(shard)
            .filter(|replica| replica.has_quorum(env))?
            .service()
    }
}

impl Deref for Replicas {
    type Target = [Replica];

    fn deref(&self) -> &[Replica] {
        &self.0
    }
}

impl DerefMut for Replicas {
    fn deref_mut(&mut self) -> &mut [Replica] {
        &mut self.0
    }
}

/// The protocol state of one site.
pub struct Server {
    env: Env,
    replicas: Replicas,
    group_commit: Option<Box<GroupCommit>>,
    validators: Vec<ValidatorRole>,
    time: ClusterTime,
    echoes: Echoes,
    references: References,
    now: Now,
    tick_ns: u64,
    heartbeats: TickBudget,
    spare_loopback: Outbox,
    gets: Gets,
    hot_keys: HotKeys,
}

impl Server {
    /// Starts a site with empty replicas. `memory` is called for each shard that it holds, in
    /// order, and the host must export the regions to clients in that order.
    pub fn new(
        config: Config,
        layout: Layout,
        now: Now,
        mut memory: impl FnMut(ShardId) -> Memory,
    ) -> Self {
        let (site, node) = (config.site, layout.locate(config.site).0);
        let time = ClusterTime::new(config.time, now, node, layout.node_count());
        let mut env = Env::new(config, layout);
        let mut replicas = Vec::new();
        for id in env.layout.shards() {
            if env.layout.replicas(id).contains(&site) {
                let salt = scramble(env.config.boot ^ u64::from(id.0));
                let store = Store::new(memory(id), env.layout.incarnation(), salt);
                let history_bytes = (env.config.history_bytes).unwrap_or(store.memory().len() / 2);
                let shard = Shard::new(store, history_bytes);
                replicas.push(Replica::new(&mut env, id, shard));
            }
        }
        let validators = (env.layout.validators())
            .filter(|&id| env.layout.validator_sites(id).contains(&site))
            .map(ValidatorRole::new)
            .collect();
        Self {
            references: References::new(node, env.layout.node_count()),
            echoes: Echoes::new(env.layout.sites().len()),
            heartbeats: TickBudget::new(HEARTBEATS_PER_TICK),
            group_commit: GroupCommit::new(&env, &replicas),
            env,
            replicas: Replicas(replicas),
            validators,
            time,
            now,
            tick_ns: 0,
            spare_loopback: Outbox::default(),
            gets: Gets::default(),
            hot_keys: HotKeys::new(),
        }
    }

    /// Begins a round. `now` must have been read after the last round ended.
    pub fn set_time(&mut self, now: Now) {
        let elapsed_ns = now.monotonic_ns.saturating_sub(self.now.monotonic_ns);
        self.env.now_ns += elapsed_ns.min(self.env.heartbeat_ns() * 5 / 4);
        if self.time.has_news() {
            self.echoes.stamp(now.monotonic_ns);
        }
        self.env.time = self.time.advance(now);
        self.now = now;
        if !self.env.output.timed_replies.is_empty() {
            self.send_timed_replies();
        }
    }

    /// Says what the clock's bound is relative to.
    pub fn set_reference(&mut self, reference: Reference) {
        self.references.set_own(&mut self.env, reference);
    }

    /// Takes a message, and returns whether more are likely to follow soon. After an error, the
    /// host should close that connection.
    pub fn handle(&mut self, from: Peer, bytes: &[u8]) -> Result<bool, Malformed> {
        match from {
            Peer::Client(client) => self.handle_request(client, decode(bytes)?).map(|()| true),
            Peer::Site(site) => {
                let message = decode(bytes)?;
                self.handle_peer(site, message)?;
                Ok(!matches!(message, PeerMessage::Heartbeat { .. }))
            }
        }
    }

    /// Takes the registry's answer to `claim`.
    pub fn handle_claim(&mut self, claim: EpochClaim, answer: ClaimAnswer) {
        self.env.output.close_claim(claim);
        if let Some(replica) = self.replicas.find(claim.shard) {
            replica.handle_claim(&mut self.env, claim.epoch, answer);
        }
    }

    /// Ends a round: runs the timers, and commits, applies and ships the logs.
    pub fn advance(&mut self) {
        if !self.gets.is_empty() {
            self.answer_gets();
        }
        if self.env.time >= self.env.deferred_until {
            self.resume_validations();
        }
        if self.env.now_ns >= self.tick_ns {
            self.tick();
        }
        loop {
            for at in 0..self.replicas.len() {
                let replica = &mut self.replicas[at];
                let (shard, led) = (replica.state.id, replica.leads());
                replica.advance(&mut self.env);
                if replica.leads() != led {
                    self.remind_new_primary(shard);
                    self.review_validators();
                    self.env.heartbeat_now();
                }
            }
            if self.env.output.loopback.is_empty() {
                break;
            }
            let spare = std::mem::take(&mut self.spare_loopback);
            let mut loopback = std::mem::replace(&mut self.env.output.loopback, spare);
            loopback.drain(|frame| {
                let handled = self.handle(frame.to, frame.bytes);
                debug_assert!(handled.is_ok(), "a site understands itself");
            });
            self.spare_loopback = loopback;
        }
        if self.env.heartbeat_due {
            self.send_heartbeat();
        }
    }

    fn tick(&mut self) {
        let env = &mut self.env;
        self.tick_ns = env.now_ns + env.heartbeat_ns();
        self.heartbeats.refill();
        env.heartbeat_now();
        for site in env.layout.sites().filter(|&site| !env.is_alive(site)) {
            self.time.hear(env.layout.locate(site).0, None);
        }
        self.references.forget_silent(env);
        self.time.tally(self.now);
        env.near_ns = NEAR_NS + 2 * self.now.error_ns.unwrap_or(0).min(CLOCK_ERROR_MAX_NS);
        self.hot_keys.age(env.now_ns);
        self.replicas
            .iter_mut()
            .for_each(|replica| replica.tick(env));
        for role in &mut self.validators {
            role.expire(env);
            role.remind_anew(env);
        }
        self.review_validators();
    }

    #[cold]
    fn resume_validations(&mut self) {
        self.env.deferred_until = Timestamp(u64::MAX);
        (self.validators.iter_mut()).for_each(|role| role.resume(&mut self.env));
    }

    /// Repeats the unanswered grant requests to a shard that has a new primary.
    fn remind_new_primary(&mut self, shard: ShardId) {
        for role in &mut self.validators {
            if self.env.layout.metadata_shard(role.id) == shard {
                role.remind_anew(&mut self.env);
            }
        }
    }

    /// Repeats the unanswered grant requests to the primaries that `pick` does. A primary sends
    /// a heartbeat as soon as it can grant what it could not before.
    fn remind_primaries(&mut self, pick: impl Fn(&Env, SiteId) -> bool) {
        let env = &mut self.env;
        for role in &mut self.validators {
            let shard = env.layout.metadata_shard(role.id);
            if pick(env, env.routes.primary(&env.layout, shard)) {
                role.remind(env);
            }
        }
    }

    fn review_validators(&mut self) {
        for role in &mut self.validators {
            let metadata_shard = self.replicas.find(self.env.layout.metadata_shard(role.id));
            role.review(
                &mut self.env,
                metadata_shard.and_then(|replica| replica.leads()),
            );
        }
    }

    /// Hands over the messages to send.
    pub fn drain(&mut self, send: impl FnMut(Outgoing<'_>)) {
        self.env.output.outbox.drain(send);
    }

    /// The next claim to put to the registry.
    pub fn poll_claim(&mut self) -> Option<EpochClaim> {
        self.env.output.next_claim()
    }

    /// The next event to log.
    pub fn poll_notice(&mut self) -> Option<Notice> {
        self.env.output.notices.pop_front()
    }

    /// How long the host may sleep if nothing arrives.
    pub fn idle_ns(&self) -> u64 {
        if self.time.has_news() || !self.env.output.timed_replies.is_empty() {
            return 0;
        }
        let tick_ns = self.tick_ns.saturating_sub(self.env.now_ns);
        let tick_ns = tick_ns.min(self.env.deferred_until.since(self.env.time));
        let replicas = self
            .replicas
            .iter()
            .filter_map(|replica| replica.idle_ns(&self.env));
        let batch = (self.group_commit.as_ref()).and_then(|g| g.idle_ns(&self.env, &self.replicas));
        replicas.chain(batch).fold(tick_ns, u64::min)
    }

    /// The cluster's time here.
    pub fn time(&self) -> Timestamp {
        self.env.time
    }

    /// The bytes of an exported region, for a host that has no other view of them.
    pub fn region(&self, region: u16) -> Option<&[u8]> {
        let replica = self.replicas.get(usize::from(region))?;
        Some(replica.state.shard.store.memory())
    }

    /// The part of each region that has never been used, and so needs no memory.
    pub fn untouched(&self) -> impl Iterator<Item = Range<usize>> {
        (self.replicas.iter()).map(|replica| replica.state.shard.store.untouched())
    }
}
