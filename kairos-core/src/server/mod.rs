//! One site: the replicas and validators of one worker, as a single state machine.
//!
//! The host works in rounds. It calls [`Server::set_time`], then a `handle_*` method for each
//! thing that has happened, then [`Server::advance`], and then carries out what `drain` and the
//! `poll_*` methods give it. Messages may be lost, repeated, delayed or reordered.

mod disk;
mod env;
mod histogram;
mod host;
mod hot;
mod peers;
mod post;
mod preload;
mod relay;
mod requests;
mod scan;
mod time;

use std::ops::{Deref, DerefMut, Range};

pub(crate) use env::Env;
pub use histogram::Histogram;
pub use host::*;
use hot::HotKeys;
pub use hot::{HOT_KEYS_MAX, HotKey};
use post::Post;
pub use scan::{Cursor, Page, Scan};
use time::ClusterTime;

use crate::layout::Layout;
use crate::outbox::{Outbox, Outgoing, Peer};
use crate::replica::{Replica, Service, State};
use crate::shard::Shard;
use crate::store::{Memory, Store};
use crate::types::{Now, ShardId, SiteId, Timestamp, scramble};
use crate::wire::{Malformed, PeerMessage, decode};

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
    posts: Vec<Post>,
    time: ClusterTime,
    now: Now,
    tick_ns: u64,
    spare_loopback: Outbox,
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
                let shard = Shard::new(Store::new(memory(id), env.layout.incarnation(), salt));
                let founder = env.config.founder;
                replicas.push(Replica::new(&mut env, id, shard, founder));
            }
        }
        let posts = (env.layout.validators())
            .filter(|&id| env.layout.candidates(id).contains(&site))
            .map(Post::new)
            .collect();
        Self {
            env,
            replicas: Replicas(replicas),
            posts,
            time,
            now,
            tick_ns: 0,
            spare_loopback: Outbox::default(),
            hot_keys: HotKeys::new(),
        }
    }

    /// Begins a round.
    pub fn set_time(&mut self, now: Now) {
        let elapsed_ns = now.monotonic_ns.saturating_sub(self.now.monotonic_ns);
        self.env.now_ns += elapsed_ns.min(self.env.heartbeat_ns() * 5 / 4);
        self.env.time = self.time.advance(now);
        self.now = now;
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

    /// Takes the registry's answer to `request`.
    pub fn handle_control(&mut self, request: Control, answer: ControlAnswer) {
        let env = &mut self.env;
        env.requested.retain(|&pending| pending != request);
        let (Control::Read(shard) | Control::Claim { shard, .. }) = request;
        let Some(replica) = self.replicas.find(shard) else {
            return;
        };
        match (request, answer) {
            (Control::Read(_), ControlAnswer::Stored(epoch)) => replica.handle_epoch(env, epoch),
            (Control::Read(_), _) => {}
            (Control::Claim { epoch, .. }, answer) => replica.handle_claim(env, epoch, answer),
        }
    }

    /// Ends a round: runs the timers, and commits, applies and ships the logs.
    pub fn advance(&mut self) {
        if self.env.now_ns >= self.tick_ns {
            self.tick();
        }
        loop {
            let mut took_over = false;
            for replica in self.replicas.iter_mut() {
                let led = replica.leads();
                replica.advance(&mut self.env);
                took_over |= replica.leads() != led;
            }
            if took_over {
                self.review_posts();
                self.remind_grantors(self.env.config.site);
                self.env.heartbeat_now();
            }
            if self.env.loopback.is_empty() {
                break;
            }
            let spare = std::mem::take(&mut self.spare_loopback);
            let mut loopback = std::mem::replace(&mut self.env.loopback, spare);
            loopback.drain(|frame| {
                let handled = self.handle(frame.to, frame.bytes);
                debug_assert!(handled.is_ok(), "a site understands itself");
            });
            self.spare_loopback = loopback;
        }
        if self.env.heartbeat_due {
            self.send_heartbeat(self.now);
        }
    }

    fn tick(&mut self) {
        let env = &mut self.env;
        self.tick_ns = env.now_ns + env.heartbeat_ns();
        env.heartbeat_now();
        for site in env.layout.sites().filter(|&site| !env.is_alive(site)) {
            self.time.vote(env.layout.locate(site).0, None);
        }
        self.time.tally(self.now);
        self.hot_keys.age(env.now_ns);
        self.replicas
            .iter_mut()
            .for_each(|replica| replica.tick(env));
        for validator in self.posts.iter_mut().filter_map(Post::validator) {
            validator.expire(env.time);
        }
        self.remind_grantors(self.env.config.site);
        self.review_posts();
    }

    /// Repeats the unanswered petitions to the shards that `site` leads. Its heartbeats set the
    /// pace, since it sends one as soon as it can grant what it could not before.
    fn remind_grantors(&mut self, site: SiteId) {
        let env = &mut self.env;
        for post in &mut self.posts {
            let primary = env.routes.primary(&env.layout, env.layout.grantor(post.id));
            // A silent one may still be reached through a relay.
            if primary == site || (site == env.config.site && !env.is_alive(primary)) {
                post.remind(env);
            }
        }
    }

    fn review_posts(&mut self) {
        for post in &mut self.posts {
            let grantor = self.replicas.find(self.env.layout.grantor(post.id));
            post.review(&mut self.env, grantor.and_then(|replica| replica.leads()));
        }
    }

    /// Hands over the messages to send.
    pub fn drain(&mut self, send: impl FnMut(Outgoing<'_>)) {
        self.env.outbox.drain(send);
    }

    /// The next request for the registry.
    pub fn poll_control(&mut self) -> Option<Control> {
        self.env.requests.pop_front()
    }

    /// The next event to log.
    pub fn poll_notice(&mut self) -> Option<Notice> {
        self.env.notices.pop_front()
    }

    /// How long the host may sleep if nothing arrives.
    pub fn idle_ns(&self) -> u64 {
        if self.time.has_news() {
            return 0;
        }
        let tick_ns = self.tick_ns.saturating_sub(self.env.now_ns);
        let replicas = self
            .replicas
            .iter()
            .filter_map(|replica| replica.idle_ns(&self.env));
        replicas.fold(tick_ns, u64::min)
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

    /// A checksum of a shard's state, which takes a scan of it. Whole replicas that have applied
    /// the same entries have the same one.
    pub fn digest(&self, shard: ShardId) -> Option<u64> {
        let replica = self.replicas.iter().find(|r| r.state.id == shard)?;
        Some(replica.state.shard.digest())
    }

    /// A description for operators.
    pub fn status(&self) -> Status {
        let running = self.posts.iter().filter(|post| post.is_running());
        Status {
            site: self.env.config.site,
            time: self.env.time,
            shards: self
                .replicas
                .iter()
                .map(|replica| replica.status(&self.env))
                .collect(),
            validators: running.map(|post| post.id).collect(),
            stats: self.env.stats,
            hot_keys: self.hot_keys.hottest(self.env.now_ns),
        }
    }
}
