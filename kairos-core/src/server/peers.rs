//! Messages between sites, and the heartbeats by which they watch each other.

use super::Server;
use crate::outbox::Peer;
use crate::replica::Asker;
use crate::routes::Route;
use crate::types::{Now, SiteId};
use crate::wire::{Entry, List, Malformed, PeerMessage, Petition, Report};

impl Server {
    pub(super) fn handle_peer(
        &mut self,
        from: SiteId,
        message: PeerMessage<'_>,
    ) -> Result<(), Malformed> {
        let env = &mut self.env;
        env.alive_until_ns[usize::from(from.0)] = env.now_ns + env.config.failure_timeout_ns;
        self.dispatch_peer(from, message)
    }

    pub(super) fn dispatch_peer(
        &mut self,
        from: SiteId,
        message: PeerMessage<'_>,
    ) -> Result<(), Malformed> {
        let env = &mut self.env;
        match message {
            PeerMessage::Heartbeat {
                clock,
                time,
                routes,
                reports,
            } => {
                self.time.vote(env.layout.locate(from).0, clock);
                self.time.witness(time);
                self.handle_news(from, routes, reports);
            }
            PeerMessage::Replica {
                shard,
                epoch,
                message,
            } => {
                let replica = self.replicas.find(shard);
                let replica = replica.ok_or(Malformed("this site holds no such replica"))?;
                replica.handle(env, from, epoch, message)?;
            }
            PeerMessage::Inquire { home, shard, txn } => {
                if let Some((service, state)) = self.replicas.serving(env, home) {
                    service.inquire(state, env, Asker::Participant(from, shard), txn);
                }
            }
            PeerMessage::Relay { from, to, message } => self.handle_relay(from, to, message)?,
            PeerMessage::Resolve(resolve) => self.resolve(resolve),
            PeerMessage::Petition(petition) => self.handle_petition(from, petition)?,
            PeerMessage::Granted(validator, grant) => {
                if let Some(post) = self.posts.iter_mut().find(|post| post.id == validator) {
                    post.handle_grant(env, grant);
                }
                self.review_posts();
            }
        }
        Ok(())
    }

    fn handle_petition(&mut self, from: SiteId, petition: Petition) -> Result<(), Malformed> {
        let (env, id) = (&self.env, petition.validator);
        if usize::from(id.0) >= env.layout.validators().len()
            || petition.site != from
            || !env.layout.candidates(id).contains(&from)
        {
            return Err(Malformed("the sender cannot run that validator"));
        }
        let Some((service, state)) = self.replicas.serving(env, env.layout.grantor(id)) else {
            return Ok(());
        };
        // Two candidates that cannot hear each other would take the role in turns without end.
        let usurps = state.shard.ledger.holder(id).is_some_and(|holder| {
            holder.generation == petition.succeeds
                && holder.site != from
                && env.layout.candidates(id).contains(&holder.site)
                && env.is_alive(holder.site)
        });
        if !usurps || env.layout.validates_at_primaries() {
            let asker = Some(Asker::Validator(from));
            service.submit_control(state, Entry::Petition(petition), asker);
        }
        Ok(())
    }

    fn handle_news(&mut self, from: SiteId, routes: List<'_, Route>, reports: List<'_, Report>) {
        let env = &mut self.env;
        for route in routes.iter() {
            env.learn(route);
            if let Route::Shard(shard, epoch) = route
                && let Some(replica) = self.replicas.find(shard)
            {
                replica.observe(env, epoch);
            }
        }
        for report in reports.iter() {
            if let Some(watermark) = env.watermarks.get_mut(usize::from(report.shard.0)) {
                *watermark = report.watermark.max(*watermark);
            }
            if let Some(replica) = self.replicas.find(report.shard) {
                replica.handle_report(env, from, report);
            }
        }
        self.remind_grantors(from);
        self.review_posts();
    }

    /// Takes the news that the connection to `site` has closed.
    pub fn handle_site_lost(&mut self, site: SiteId) {
        self.env.alive_until_ns[usize::from(site.0)] = 0;
        for replica in self.replicas.iter_mut() {
            replica.handle_site_lost(&mut self.env, site);
        }
        self.env.heartbeat_now();
        self.remind_grantors(self.env.config.site);
        self.review_posts();
    }

    /// Takes the news that a connection to another site has opened.
    pub fn handle_site_connected(&mut self) {
        self.env.heartbeat_now();
        self.tick_ns = 0;
    }

    pub(super) fn send_heartbeat(&mut self, now: Now) {
        let env = &mut self.env;
        env.heartbeat_due = false;
        env.scratch.clear();
        for replica in self.replicas.iter() {
            let report = replica.report(env);
            let watermark = &mut env.watermarks[usize::from(report.shard.0)];
            *watermark = report.watermark.max(*watermark);
            env.scratch.push(&report);
        }
        let heartbeat = PeerMessage::Heartbeat {
            clock: now.trusted.then_some(now.time),
            time: env.time,
            routes: env.routes.list(),
            reports: env.scratch.list(),
        };
        for site in env.layout.sites().filter(|&site| site != env.config.site) {
            env.outbox.push(Peer::Site(site), false, &heartbeat);
        }
    }
}
