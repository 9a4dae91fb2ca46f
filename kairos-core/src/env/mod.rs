//! What the replicas and validators of one site share: the time, their picture of the cluster,
//! and the way out.

mod budget;
mod config;
mod detector;
mod histogram;
mod news;
mod output;
mod relay;
mod stats;

pub(crate) use budget::TickBudget;
pub use config::{Config, Failover};
use detector::FailureDetector;
pub use histogram::Histogram;
use news::ShardNews;
pub use output::{ClaimAnswer, EpochClaim, Notice};
pub(crate) use output::{Output, TimedReply};
pub use stats::Stats;

use crate::coverage::Coverage;
use crate::layout::Layout;
use crate::limits::NEAR_NS;
use crate::outbox::Peer;
use crate::routes::Routes;
use crate::types::{ClientId, ShardId, SiteId, Timestamp};
use crate::wire::{
    Answer, EarlyValidate, List, ListBuffer, PeerMessage, ReplicaMessage, Reply, Route, Validate,
    Verdict,
};

/// Timers start here, so that zero is always in the past.
const START_NS: u64 = 1;

pub(crate) struct Env {
    pub config: Config,
    pub layout: Layout,
    /// The cluster's time.
    pub time: Timestamp,
    /// The time for timers. It skips this site's own pauses, which say nothing about the others.
    pub now_ns: u64,
    pub routes: Routes,
    /// By shard.
    pub news: Vec<ShardNews>,
    /// How far ahead of the time a client's timestamp can be, if its clock is as good as ours.
    pub near_ns: u64,
    /// No validation that has been deferred is due before this.
    pub deferred_until: Timestamp,
    pub detector: FailureDetector,
    /// Whether the next heartbeat carries news, and should not wait for its tick.
    pub heartbeat_due: bool,
    pub output: Output,
    pub stats: Stats,
    pub coverage: Coverage,
    pub scratch: ListBuffer,
}

/// The others get this long to connect before their silence counts against them.
pub(crate) fn grace_until_ns(config: &Config) -> u64 {
    START_NS + 5 * config.failure_timeout_ns
}

impl Env {
    pub fn new(config: Config, layout: Layout) -> Self {
        let (sites, timeout_ns) = (layout.sites().len(), config.failure_timeout_ns);
        Self {
            time: config.time,
            now_ns: START_NS,
            routes: Routes::new(&layout),
            news: vec![ShardNews::default(); layout.shards().len()],
            near_ns: NEAR_NS,
            deferred_until: Timestamp(u64::MAX),
            detector: FailureDetector::new(config.site, sites, timeout_ns, grace_until_ns(&config)),
            heartbeat_due: true,
            output: Output::default(),
            stats: Stats::default(),
            coverage: Coverage::default(),
            scratch: ListBuffer::default(),
            config,
            layout,
        }
    }

    /// The time between two ticks.
    pub fn heartbeat_ns(&self) -> u64 {
        self.config.failure_timeout_ns / 5
    }

    /// How long the entries of `shard` have lately taken to commit.
    #[inline]
    pub fn replication_ns(&self, shard: ShardId) -> u64 {
        self.news[usize::from(shard.0)].replication_ns
    }

    pub fn is_alive(&self, site: SiteId) -> bool {
        self.detector.is_alive(site, self.now_ns)
    }

    /// Has the next heartbeat sent at once, because it carries news.
    pub fn heartbeat_now(&mut self) {
        self.heartbeat_due = true;
    }

    /// Returns whether `route` was news.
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
            &mut self.output.loopback
        } else {
            &mut self.output.outbox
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
        self.output.outbox.push(Peer::Client(client), false, reply);
    }

    fn count(&mut self, answer: Answer) {
        match answer {
            Answer::Mistimed(_) => self.stats.refused_mistimed += 1,
            Answer::Full => self.stats.refused_full += 1,
            _ => {}
        }
    }

    pub fn reply_staged(&mut self, client: ClientId, shard: ShardId, attempt: u64, answer: Answer) {
        self.count(answer);
        self.reply(
            client,
            &Reply::Staged {
                shard,
                attempt,
                answer,
            },
        );
    }

    pub fn reply_piece(
        &mut self,
        client: ClientId,
        shard: ShardId,
        attempt: u64,
        number: u8,
        answer: Answer,
    ) {
        self.count(answer);
        self.reply(
            client,
            &Reply::PieceWritten {
                shard,
                attempt,
                number,
                answer,
            },
        );
    }

    pub fn reply_written(
        &mut self,
        client: ClientId,
        shard: ShardId,
        attempt: u64,
        answer: Answer,
    ) {
        self.count(answer);
        let reply = Reply::Written {
            shard,
            attempt,
            answer,
        };
        self.reply(client, &reply);
    }

    pub fn reply_verdict(&mut self, client: ClientId, request: &Validate, verdict: Verdict) {
        match verdict {
            Verdict::Valid => self.stats.validations += 1,
            Verdict::Refused { conflicts, .. } if conflicts.is_empty() => {
                self.stats.refused_writes += 1;
            }
            Verdict::Refused { .. } => self.stats.refused_reads += 1,
            Verdict::Reserved => self.stats.refused_writes += 1,
            Verdict::Early(_) | Verdict::Unavailable => {}
        }
        let reply = Reply::Validated {
            validator: request.validator,
            attempt: request.txn.attempt,
            verdict,
        };
        self.reply(client, &reply);
    }

    pub fn refuse_early(&mut self, client: ClientId, request: &EarlyValidate) {
        let reply = Reply::Bounds {
            validator: request.validator,
            batch: request.batch,
            bounds: List::EMPTY,
        };
        self.reply(client, &reply);
    }

    pub fn notify(&mut self, notice: Notice) {
        self.output.notices.push_back(notice);
    }
}
