//! The replies by which a client judges its clock.
//!
//! A site reads its clock and then polls, and it may stall in between. Answered by that reading,
//! a request would seem to come from the future, and its client would take its own clock for wrong.
//! So these replies wait for the next reading.

use super::Server;
use crate::coverage::Branch;
use crate::env::TimedReply;
use crate::outbox::Peer;
use crate::types::{ClientId, SECOND};
use crate::wire::{Ping, Reply, TimeSample, Verdict, View};

/// How long a site waits for a majority of the clocks, before it serves by the time that it has.
const SETTLE_MAX_NS: u64 = 2 * SECOND;

impl Server {
    #[cold]
    pub(super) fn send_timed_replies(&mut self) {
        let time = self.sample_time();
        let mut replies = std::mem::take(&mut self.env.output.timed_replies);
        for (client, reply) in replies.drain(..) {
            match reply {
                TimedReply::Pong(ping) => self.pong(client, ping, time),
                TimedReply::Early(validator, attempt) => {
                    let refusal = Reply::Validated {
                        validator,
                        attempt,
                        verdict: Verdict::Early(time),
                    };
                    self.env.reply(client, &refusal);
                }
            }
        }
        self.env.output.timed_replies = replies;
    }

    fn sample_time(&mut self) -> TimeSample {
        // One that is cut off has no role, and its time concerns nobody.
        let has_role = || {
            let env = &self.env;
            (self.replicas.iter())
                .any(|replica| replica.leads().is_some() && replica.has_quorum(env))
                || self.validators.iter().any(|role| role.is_running())
        };
        let stops_waiting =
            !self.time.is_settled() && self.env.now_ns > SETTLE_MAX_NS && has_role();
        if stops_waiting {
            self.env.coverage.reach(Branch::TimeWithoutMajority);
        }
        TimeSample {
            time: self.env.time,
            is_settled: self.time.is_settled() || stops_waiting,
        }
    }

    fn pong(&mut self, client: ClientId, ping: Ping, time: TimeSample) {
        let (mut scratch, env) = (std::mem::take(&mut self.env.scratch), &self.env);
        let regions = self.replicas.iter_mut().zip(0..);
        let views = regions.filter_map(|(replica, region)| {
            let epoch = replica.leads()?;
            let has_quorum = replica.has_quorum(env);
            let (service, state) = replica.service()?;
            service.closer.want(env.time, env.time);
            Some(View {
                shard: state.id,
                epoch,
                region,
                geometry: state.shard.store.geometry(),
                watermark: state.shard.txn_table.watermark(),
                has_quorum,
                replication_ns: env.replication_ns(state.id),
            })
        });
        let views = scratch.fill(views);
        let env = &mut self.env;
        let pong = Reply::Pong {
            ping,
            boot: env.config.boot,
            time,
            routes: env.routes.list(),
            views,
        };
        env.output.outbox.push(Peer::Client(client), false, &pong);
        env.scratch = scratch;
    }
}
