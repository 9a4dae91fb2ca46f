//! One pinned thread, which owns its roles and its links: it polls, batches, and sleeps when idle.
//!
//! A worker shares nothing that changes, so it takes no lock. Each round goes in this order:
//!
//! 1. Read the clock, once for the whole round.
//! 2. Poll the links that may have work, and hand each message to the protocol.
//! 3. Close the links that have failed. The fabric has freed their indexes already, so this must
//!    come before a new link can take one. Otherwise the loss would go unnoticed, and nobody would
//!    dial the peer again.
//! 4. Read the mail from other threads, which brings new links among other things.
//! 5. Run the protocol's timers, and send all that the round has produced, with one flush a link.

use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::Sender;
use kairos_core::layout::Layout;
use kairos_core::outbox::Peer;
use kairos_core::server::{EpochClaim, Notice, Server};
use kairos_core::types::{MILLISECOND, SECOND, SiteId};
use kairos_host::{Ops, WorkerStatus};
use kairos_rdma::{Event, Fabric, Idler, Lane, Link, LinkError, LinkId, Links};

use crate::Result;
use crate::context::Context;
use crate::cores::Core;
use crate::dialer::Dialers;
use crate::disk::Disks;
use crate::huge_pages::HugePages;
use crate::mailbox::{Inbox, Mail};
use crate::peers::{Peers, Remote};

/// After a partition, TCP may wait minutes to retransmit, and a new connection does not.
const SILENT_TICKS_MAX: u32 = 4;
/// A link that brings this much in this time is carrying more than heartbeats.
const STREAM_MIN_BYTES: u64 = 1 << 10;
const LOOK_EVERY_NS: u64 = 20 * MILLISECOND;

/// The threads that do a worker's blocking work.
pub(crate) struct Helpers {
    pub registry: Sender<(SiteId, EpochClaim)>,
    pub dialers: Dialers,
    pub disks: Disks,
    pub huge_pages: HugePages,
}

/// Where a worker is, in the cluster and on its host.
pub(crate) struct Placement {
    pub site: SiteId,
    pub core: Option<Core>,
    pub layout: Layout,
}

/// How a round ended.
enum Round {
    /// More work is likely to follow soon.
    Busy,
    Idle,
    Stopped,
}

pub(crate) struct Worker {
    context: Arc<Context>,
    site: SiteId,
    core: Option<Core>,
    layout: Layout,
    server: Server,
    links: Links,
    peers: Peers,
    inbox: Inbox,
    helpers: Helpers,
    /// Links to close once the poll is over, each with its cause.
    to_close: Vec<(LinkId, LinkError)>,
    /// Sites whose link was interrupted, each with the time by which it must have another.
    interrupted: Vec<(SiteId, u64)>,
    next_tick_ns: u64,
    next_look_ns: u64,
}

impl Worker {
    pub fn new(
        context: &Arc<Context>,
        Placement { site, core, layout }: Placement,
        server: Server,
        links: Links,
        inbox: Inbox,
        helpers: Helpers,
    ) -> Self {
        Self {
            context: Arc::clone(context),
            site,
            core,
            layout,
            server,
            links,
            peers: Peers::default(),
            inbox,
            helpers,
            to_close: Vec::new(),
            interrupted: Vec::new(),
            next_tick_ns: 0,
            next_look_ns: 0,
        }
    }

    pub fn run(mut self) -> Result<()> {
        self.core = self.core.take().filter(Core::pin);
        let dialers = &self.helpers.dialers;
        dialers
            .sites()
            .for_each(|site| dialers.request(self.site, site, false));
        let polling = kairos_host::polling(self.context.cluster.polling);
        let (mut idler, sleeper) = (Idler::new(polling), self.links.sleeper());
        loop {
            match self.round()? {
                Round::Busy => idler.reset(),
                Round::Idle if idler.idle() && self.links.arm() => {
                    sleeper.sleep(Duration::from_nanos(self.server.idle_ns()));
                }
                Round::Idle => {}
                Round::Stopped => return Ok(()),
            }
        }
    }

    #[inline]
    fn round(&mut self) -> Result<Round> {
        let now = kairos_host::now(&self.context.clock);
        self.server.set_time(now);
        let busy = self.receive(now.monotonic_ns);
        if now.monotonic_ns >= self.next_look_ns {
            self.look_for_streams(now.monotonic_ns);
            let reference = self.context.clock.reference();
            self.server.set_reference(kairos_host::reference(reference));
        }
        if now.monotonic_ns >= self.next_tick_ns {
            self.tick(now.monotonic_ns)?;
        }
        // Before the mail, since a new link may take the index of a lost one.
        while let Some((link, cause)) = self.to_close.pop() {
            self.close(link, &cause, now.monotonic_ns);
        }
        // Mail that comes meanwhile waits, so that it cannot keep the links from their turn.
        for _ in 0..self.inbox.receiver.len() {
            match self.inbox.receiver.try_recv() {
                Ok(Mail::Link(link, remote)) => self.open(link, remote),
                Ok(Mail::Registry(request, answer)) => self.server.handle_claim(request, answer),
                Ok(Mail::Status(answer)) => drop(answer.send(self.status())),
                Ok(Mail::Synced(batch)) => self.helpers.disks.receive(&mut self.server, batch),
                Ok(Mail::Stop) => return Ok(Round::Stopped),
                Err(_) => break,
            }
        }
        self.server.advance();
        self.send();
        Ok(if busy { Round::Busy } else { Round::Idle })
    }

    /// Returns whether more work is likely to follow soon.
    fn receive(&mut self, now_ns: u64) -> bool {
        let mut busy = false;
        self.links.poll_at(now_ns, |event| match event {
            Event::Message { link, bytes } => {
                let Some(peer) = self.peers.note_message(link) else {
                    return;
                };
                match self.server.handle(peer, bytes) {
                    Ok(foreground) => busy |= foreground,
                    Err(error) => {
                        (self.to_close).push((link, LinkError::Failed(error.to_string())))
                    }
                }
            }
            Event::Closed { link, error } => self.to_close.push((link, error)),
            Event::Read { .. } => {}
        });
        busy
    }

    fn send(&mut self) {
        self.server.drain(|message| {
            if let Some(link) = self.peers.link(message.to) {
                let lane = if message.log {
                    Lane::Log
                } else {
                    Lane::Message
                };
                self.links.send(link, lane, message.bytes);
            }
        });
        self.links.flush();
        self.helpers.disks.send(&mut self.server);
        while let Some(request) = self.server.poll_claim() {
            let _ = self.helpers.registry.send((self.site, request));
        }
        while let Some(notice) = self.server.poll_notice() {
            log(&self.context.me().name, notice);
        }
    }

    fn open(&mut self, link: Link, remote: Remote) {
        let (fabric, device) = (link.fabric(), link.device().map(str::to_owned));
        if let Remote::Site(site) = remote {
            // On a return to verbs, the other end may not have the new link yet, and would take the
            // closing of the old for this node's death. So that one stays until it falls silent.
            if let Some(old) = self.peers.link(Peer::Site(site))
                && (self.links.fabric(old), fabric) != (Some(Fabric::Tcp), Fabric::Verbs)
            {
                self.peers.remove(old);
                self.links.remove(old);
            }
            self.interrupted.retain(|&(other, _)| other != site);
            tracing::debug!(node = self.context.me().name, peer = self.name_of(site), %fabric, "linked");
            let resend_ns = match fabric {
                Fabric::Verbs => self.context.cluster.resend_timeout.as_nanos() as u64,
                _ => 0,
            };
            self.server.handle_site_connected(site, resend_ns);
        }
        self.peers
            .insert(self.links.insert(link), remote, fabric, device);
    }

    fn close(&mut self, link: LinkId, cause: &LinkError, now_ns: u64) {
        self.links.remove(link);
        let node = &self.context.me().name;
        // A device's failure is no sign of the site's, so it must not start an election.
        let is_interrupted = matches!(cause, LinkError::Interrupted(_));
        match self.peers.remove(link) {
            // The dialer may have given up on a return to verbs that this end took for complete.
            Some(Peer::Site(site))
                if site < self.site && !is_interrupted && self.peers.reinstate(site) => {}
            Some(Peer::Site(site)) => {
                tracing::info!(node, peer = self.name_of(site), "lost a link: {cause}");
                // The other end may still be using one, and must learn that nothing more will come.
                while let Some(retired) = self.peers.retired_link(site) {
                    self.peers.remove(retired);
                    self.links.remove(retired);
                }
                if is_interrupted {
                    let timeout_ns = self.context.cluster.failure_timeout.as_nanos() as u64;
                    self.interrupted.push((site, now_ns + timeout_ns));
                } else {
                    self.server.handle_site_lost(site);
                }
                (self.helpers.dialers).request(self.site, site, is_interrupted);
            }
            Some(Peer::Client(_)) => tracing::debug!(node, "a client is gone: {cause}"),
            None => {}
        }
    }

    fn name_of(&self, site: SiteId) -> &str {
        let (node, _) = self.layout.locate(site);
        &self.context.cluster.nodes[node].name
    }

    /// On a slow link, heartbeats wait behind long messages. The bytes of those stand in for them.
    fn look_for_streams(&mut self, now_ns: u64) {
        self.next_look_ns = now_ns + LOOK_EVERY_NS;
        self.peers.for_each_site(|entry| {
            let received_bytes = self.links.received_bytes(entry.link).unwrap_or(0);
            let before = std::mem::replace(&mut entry.received_bytes, received_bytes);
            if let Peer::Site(site) = entry.peer
                && received_bytes >= before + STREAM_MIN_BYTES
            {
                entry.silent_ticks = 0;
                self.server.handle_site_streaming(site);
            }
        });
    }

    /// The upkeep that is due once in each failure timeout, and at most twice a second.
    fn tick(&mut self, now_ns: u64) -> Result<()> {
        let timeout_ns = self.context.cluster.failure_timeout.as_nanos() as u64;
        self.helpers
            .disks
            .check_syncs(now_ns > self.next_tick_ns + SECOND)?;
        self.next_tick_ns = now_ns + timeout_ns.max(SECOND / 2);
        self.helpers.huge_pages.promote_filled(&self.server);
        self.inbox.publish(self.server.time());
        self.interrupted.retain(|&(site, deadline_ns)| {
            if now_ns >= deadline_ns {
                self.server.handle_site_lost(site);
            }
            now_ns < deadline_ns
        });
        self.peers.for_each_site(|entry| {
            if entry.fabric == Fabric::Tcp {
                entry.silent_ticks += 1;
                if entry.silent_ticks > SILENT_TICKS_MAX {
                    let cause = LinkError::Failed("it has gone silent".into());
                    self.to_close.push((entry.link, cause));
                }
            }
        });
        Ok(())
    }

    fn status(&self) -> WorkerStatus {
        WorkerStatus {
            server: self.server.status(),
            core: self.core.as_ref().map(|core| core.id),
            links: self.peers.status(),
            ops: Ops(self.links.counters()),
        }
    }
}

fn log(node: &str, notice: Notice) {
    match notice {
        Notice::Leading(shard, epoch) => tracing::info!(node, %shard, %epoch, "leading"),
        Notice::Resigning(shard) => {
            tracing::warn!(node, %shard, "the disk is hung or too slow; asking a backup to lead");
        }
        Notice::Deposed(shard, epoch) => tracing::info!(node, %shard, %epoch, "deposed"),
        Notice::CatchingUp(shard) => tracing::info!(node, %shard, "catching up"),
        Notice::CaughtUp(shard) => tracing::info!(node, %shard, "caught up"),
        Notice::Validating(validator) => tracing::info!(node, %validator, "validating"),
        Notice::GrandmastersDiffer => tracing::warn!(
            node,
            "the nodes follow different PTP grandmasters, so commits are not strict; `kairos status` names them"
        ),
        Notice::GrandmastersAgree => {
            tracing::info!(node, "the nodes' grandmasters no longer differ")
        }
        Notice::OutOfMemory(shard) => {
            tracing::error!(node, %shard, "the replica does not fit; raise this node's `memory`");
        }
    }
}

#[cfg(test)]
mod tests;
