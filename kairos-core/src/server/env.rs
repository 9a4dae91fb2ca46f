//! What all the roles of one site share: the time, the routes, who is alive, and the way out.

use std::collections::VecDeque;

use super::{Config, Control, Notice, Stats};
use crate::layout::Layout;
use crate::outbox::{Outbox, Peer};
use crate::routes::{Route, Routes};
use crate::types::{ClientId, ShardId, SiteId, Timestamp, TxnId};
use crate::wire::{Answer, ListBuffer, PeerMessage, ReplicaMessage, Reply};

/// Timers start here, so that zero is always in the past.
const START_NS: u64 = 1;

pub(crate) struct Env {
    pub config: Config,
    pub layout: Layout,
    pub routes: Routes,
    /// The cluster's time.
    pub time: Timestamp,
    /// The time for timers. It skips this site's own pauses, which say nothing about the others.
    pub now_ns: u64,
    /// The best known watermark of every shard.
    pub watermarks: Vec<Timestamp>,
    pub stats: Stats,
    pub scratch: ListBuffer,
    pub(super) alive_until_ns: Vec<u64>,
    pub(super) heartbeat_due: bool,
    pub(super) outbox: Outbox,
    /// Messages from this site to itself.
    pub(super) loopback: Outbox,
    pub(super) requests: VecDeque<Control>,
    /// The requests that are queued or unanswered, so that a slow registry collects no more.
    pub(super) requested: Vec<Control>,
    pub(super) notices: VecDeque<Notice>,
}

impl Env {
    pub(super) fn new(config: Config, layout: Layout) -> Self {
        let mut env = Self {
            routes: Routes::new(&layout),
            time: config.time,
            now_ns: START_NS,
            watermarks: vec![Timestamp(0); layout.shards().len()],
            stats: Stats::default(),
            scratch: ListBuffer::default(),
            alive_until_ns: Vec::new(),
            heartbeat_due: true,
            outbox: Outbox::default(),
            loopback: Outbox::default(),
            requests: VecDeque::new(),
            requested: Vec::new(),
            notices: VecDeque::new(),
            config,
            layout,
        };
        env.alive_until_ns = vec![env.grace_until_ns(); env.layout.sites().len()];
        env
    }

    /// The others get this long to connect before their silence counts against them.
    pub fn grace_until_ns(&self) -> u64 {
        START_NS + 5 * self.config.failure_timeout_ns
    }

    pub fn heartbeat_ns(&self) -> u64 {
        self.config.failure_timeout_ns / 5
    }

    pub fn is_alive(&self, site: SiteId) -> bool {
        site == self.config.site || self.now_ns < self.alive_until_ns[usize::from(site.0)]
    }

    /// Has the next heartbeat sent at once, because it carries news.
    pub fn heartbeat_now(&mut self) {
        self.heartbeat_due = true;
    }

    pub fn learn(&mut self, route: Route) -> bool {
        self.routes.learn(&self.layout, route)
    }

    pub fn send(&mut self, site: SiteId, message: &PeerMessage<'_>) {
        let log = matches!(
            message,
            PeerMessage::Replica {
                message: ReplicaMessage::Append(_) | ReplicaMessage::Chunk(_),
                ..
            }
        );
        let outbox = if site == self.config.site {
            &mut self.loopback
        } else {
            &mut self.outbox
        };
        outbox.push(Peer::Site(site), log, message);
        self.relay(site, message);
    }

    pub fn send_to_primary(&mut self, shard: ShardId, message: &PeerMessage<'_>) {
        if usize::from(shard.0) < self.layout.shards().len() {
            self.send(self.routes.primary(&self.layout, shard), message);
        }
    }

    pub fn reply(&mut self, client: ClientId, reply: &Reply<'_>) {
        self.outbox.push(Peer::Client(client), false, reply);
    }

    pub fn reply_written(&mut self, client: ClientId, shard: ShardId, txn: TxnId, answer: Answer) {
        match answer {
            Answer::Mistimed(_) => self.stats.refused_mistimed += 1,
            Answer::Full => self.stats.refused_full += 1,
            _ => {}
        }
        let attempt = txn.attempt;
        let reply = Reply::Written {
            shard,
            attempt,
            answer,
        };
        self.reply(client, &reply);
    }

    pub fn request(&mut self, request: Control) {
        if !self.requested.contains(&request) {
            self.requested.push(request);
            self.requests.push_back(request);
        }
    }

    pub fn notify(&mut self, notice: Notice) {
        self.notices.push_back(notice);
    }
}
