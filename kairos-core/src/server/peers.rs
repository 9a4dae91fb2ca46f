//! Messages between sites, and the heartbeats by which they watch each other.

use super::Server;
use super::time::Reading;
use crate::coverage::Branch;
use crate::outbox::Peer;
use crate::replica::{Asker, Repeated};
use crate::types::SiteId;
use crate::wire::{Entry, GrantRequest, List, Malformed, PeerMessage, Report, Resolve, Route};

impl Server {
    pub(super) fn handle_peer(
        &mut self,
        from: SiteId,
        message: PeerMessage<'_>,
    ) -> Result<(), Malformed> {
        self.env.detector.hear_from(from, self.env.now_ns);
        self.dispatch_peer(from, message)
    }

    fn dispatch_peer(&mut self, from: SiteId, message: PeerMessage<'_>) -> Result<(), Malformed> {
        let env = &mut self.env;
        match message {
            PeerMessage::Heartbeat {
                clock,
                reference,
                sent_ns,
                echo_ns,
                time,
                routes,
                reports,
            } => {
                let reading = clock.map(|clock| Reading { clock, echo_ns });
                let node = env.layout.locate(from).0;
                self.time.hear(node, reading);
                self.references.hear(env, node, reference);
                self.echoes.hear(from, sent_ns);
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
            PeerMessage::Relay { from, to, message } => {
                if let Some(message) = env.open_relayed(from, to, message)? {
                    self.dispatch_peer(from, message)?;
                }
            }
            PeerMessage::Resolve(Resolve {
                shard,
                txn,
                committed,
            }) => {
                if let Some((service, state)) = self.replicas.serving(&self.env, shard) {
                    let entry = Entry::Resolve { txn, committed };
                    service.submit_once(state, Repeated::Settlement(txn), entry, None);
                }
            }
            PeerMessage::GrantRequest(request) => self.handle_grant_request(from, request)?,
            PeerMessage::Granted(validator, grant) => {
                if let Some(role) = self.validators.iter_mut().find(|role| role.id == validator) {
                    role.handle_grant(env, grant);
                }
                self.review_validators();
            }
        }
        Ok(())
    }

    fn handle_grant_request(
        &mut self,
        from: SiteId,
        request: GrantRequest,
    ) -> Result<(), Malformed> {
        let (env, id) = (&self.env, request.validator);
        if usize::from(id.0) >= env.layout.validators().len()
            || request.site != from
            || !env.layout.validator_sites(id).contains(&from)
        {
            return Err(Malformed("the sender cannot run that validator"));
        }
        let Some((service, state)) = self.replicas.serving(env, env.layout.metadata_shard(id))
        else {
            return Ok(());
        };
        // Two sites that cannot hear each other would take the role in turns without end.
        let usurps = state.shard.txn_table.holder(id).is_some_and(|holder| {
            holder.term == request.succeeds
                && holder.site != from
                && env.layout.validator_sites(id).contains(&holder.site)
                && env.is_alive(holder.site)
        });
        if usurps && !env.layout.validates_at_primaries() {
            self.env.coverage.reach(Branch::GrantKeptForHolder);
        } else {
            let (entry, asker) = (Entry::GrantRequest(request), Asker::Validator(from));
            service.submit_once(state, Repeated::Grant(request), entry, Some(asker));
        }
        Ok(())
    }

    fn handle_news(&mut self, from: SiteId, routes: List<'_, Route>, reports: List<'_, Report>) {
        for route in routes.iter() {
            let is_news = self.env.learn(route);
            let Route::Shard(shard, epoch) = route else {
                continue;
            };
            if let Some(replica) = self.replicas.find(shard) {
                replica.observe(&mut self.env, epoch);
            }
            if is_news {
                self.remind_new_primary(shard);
            }
        }
        let env = &mut self.env;
        for report in reports.iter() {
            if let Some(news) = env.news.get_mut(usize::from(report.shard.0)) {
                news.hear(&report);
            }
            if let Some(replica) = self.replicas.find(report.shard) {
                replica.handle_report(env, from, report);
            }
        }
        self.remind_primaries(|_, primary| primary == from);
        self.review_validators();
    }

    /// Takes the news that the connection to `site` has closed.
    pub fn handle_site_lost(&mut self, site: SiteId) {
        self.env.detector.lose(site);
        self.echoes.forget(site);
        for replica in self.replicas.iter_mut() {
            replica.handle_site_lost(&mut self.env, site);
        }
        self.env.heartbeat_now();
        // A silent one may still be reached through a relay.
        self.remind_primaries(|env, primary| !env.is_alive(primary));
        self.review_validators();
    }

    /// Takes the news that much is arriving from `site`, behind which its heartbeats may be waiting.
    pub fn handle_site_streaming(&mut self, site: SiteId) {
        self.env.detector.hear_from(site, self.env.now_ns);
        for replica in self.replicas.iter_mut() {
            replica.handle_site_streaming(&self.env, site);
        }
    }

    /// Takes the news that a connection to `site` has opened. If it loses a packet, it delivers
    /// nothing for up to `resend_ns`.
    pub fn handle_site_connected(&mut self, site: SiteId, resend_ns: u64) {
        // The silence starts up to one heartbeat before the loss, and another is to spare.
        let silence_ns = resend_ns + 2 * self.env.heartbeat_ns();
        let timeout_ns = silence_ns.max(self.env.config.failure_timeout_ns);
        // The first packet of this link may be the lost one.
        let longer_ns = timeout_ns.saturating_sub(self.env.detector.timeout_ns(site));
        if self.env.is_alive(site) {
            self.env.detector.allow(site, longer_ns);
            (self.replicas.iter_mut()).for_each(|it| it.allow_silence(&self.env, site, longer_ns));
        }
        self.env.detector.set_timeout(site, timeout_ns);
        self.env.heartbeat_now();
        self.tick_ns = 0;
    }

    pub(super) fn send_heartbeat(&mut self) {
        let (env, now) = (&mut self.env, self.now);
        env.heartbeat_due = false;
        if !self.heartbeats.spend() {
            return env.coverage.reach(Branch::HeartbeatWithheld);
        }
        env.scratch.clear();
        for replica in self.replicas.iter() {
            let report = replica.report(env);
            env.news[usize::from(report.shard.0)].hear(&report);
            env.scratch.push(&report);
        }
        for site in env.layout.sites().filter(|&site| site != env.config.site) {
            let heartbeat = PeerMessage::Heartbeat {
                clock: now.trusted.then_some(now.time),
                reference: self.references.own(),
                sent_ns: now.monotonic_ns,
                echo_ns: self.echoes.echo_ns(site, now.monotonic_ns),
                time: env.time,
                routes: env.routes.list(),
                reports: env.scratch.list(),
            };
            env.output.outbox.push(Peer::Site(site), false, &heartbeat);
        }
    }
}
