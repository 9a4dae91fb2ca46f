//! One pinned thread, which owns its roles and its links: it polls, batches, and sleeps when idle.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use crossbeam_channel::Sender;
use kairos_core::outbox::Peer;
use kairos_core::server::{Control, Cursor, Notice, Page, Scan, Server};
use kairos_core::types::{SECOND, SiteId};
use kairos_core::wire::{ListBuffer, encode};
use kairos_host::{Ops, WorkerStatus};
use kairos_rdma::{Event, Fabric, Idler, Lane, Link, LinkId, Links};

use crate::dialer::Dialers;
use crate::disk::Disks;
use crate::ends::{Ends, Party};
use crate::mailbox::{Inbox, Mail};
use crate::node::Shared;
use crate::pager::Pager;
use crate::{Result, cores};

/// After a partition, TCP may wait minutes to retransmit, and a new connection does not.
const SILENT_REVIEWS_MAX: u32 = 4;

/// The threads that do a worker's blocking work.
pub(crate) struct Helpers {
    pub registry: Sender<(SiteId, Control)>,
    pub dialers: Dialers,
    pub disks: Disks,
    pub pager: Pager,
}

pub(crate) struct Worker {
    shared: Arc<Shared>,
    site: SiteId,
    core: Option<usize>,
    server: Server,
    links: Links,
    ends: Ends,
    inbox: Inbox,
    helpers: Helpers,
    /// Links to close once the poll is over, each with its cause.
    doomed: Vec<(LinkId, String)>,
    review_ns: u64,
}

impl Worker {
    pub fn new(
        shared: &Arc<Shared>,
        site: SiteId,
        core: Option<usize>,
        server: Server,
        links: Links,
        inbox: Inbox,
        helpers: Helpers,
    ) -> Self {
        Self {
            shared: Arc::clone(shared),
            site,
            core,
            server,
            links,
            ends: Ends::default(),
            inbox,
            helpers,
            doomed: Vec::new(),
            review_ns: 0,
        }
    }

    pub fn run(mut self) -> Result<()> {
        self.core = self.core.filter(|&core| cores::pin(core));
        let dialers = &self.helpers.dialers;
        dialers
            .sites()
            .for_each(|site| dialers.want(self.site, site));
        let (mut idler, sleeper) = (Idler::new(), self.links.sleeper());
        loop {
            let now = kairos_host::now(&self.shared.clock);
            self.server.set_time(now);
            let busy = self.receive();
            if now.monotonic_ns >= self.review_ns {
                self.review(now.monotonic_ns)?;
            }
            // Before the mail, since a new link may take the index of a lost one.
            while let Some((link, cause)) = self.doomed.pop() {
                self.close(link, cause);
            }
            // Mail that comes meanwhile waits, so that it cannot keep the links from their turn.
            for _ in 0..self.inbox.receiver.len() {
                match self.inbox.receiver.try_recv() {
                    Ok(Mail::Link(link, party)) => self.open(link, party),
                    Ok(Mail::Registry(request, answer)) => {
                        self.server.handle_control(request, answer)
                    }
                    Ok(Mail::Status(answer)) => drop(answer.send(self.status())),
                    Ok(Mail::Synced(batch)) => self.helpers.disks.receive(&mut self.server, batch),
                    Ok(Mail::Scan(scan, pages, answer)) => _ = answer.send(self.scan(scan, pages)),
                    Ok(Mail::Stop) => return Ok(()),
                    Err(_) => break,
                }
            }
            self.server.advance();
            self.send();
            if busy {
                idler.reset();
            } else if idler.idle() && self.links.arm() {
                sleeper.sleep(Duration::from_nanos(self.server.idle_ns()));
            }
        }
    }

    /// Returns whether more work is likely to follow soon.
    fn receive(&mut self) -> bool {
        let mut busy = false;
        self.links.poll(|event| match event {
            Event::Message { link, bytes } => {
                let Some(peer) = self.ends.hear(link) else {
                    return;
                };
                match self.server.handle(peer, bytes) {
                    Ok(foreground) => busy |= foreground,
                    Err(error) => self.doomed.push((link, error.to_string())),
                }
            }
            Event::Closed { link, error } => self.doomed.push((link, error.to_string())),
            Event::Read { .. } => {}
        });
        busy
    }

    fn send(&mut self) {
        self.server.drain(|message| {
            if let Some(link) = self.ends.link(message.to) {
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
        while let Some(request) = self.server.poll_control() {
            let _ = self.helpers.registry.send((self.site, request));
        }
        while let Some(notice) = self.server.poll_notice() {
            log(&self.shared.me().name, notice);
        }
    }

    fn open(&mut self, link: Link, party: Party) {
        let (fabric, device) = (link.fabric(), link.device().map(str::to_owned));
        if let Party::Site(site) = party {
            if let Some(old) = self.ends.link(Peer::Site(site)) {
                self.ends.remove(old);
                self.links.remove(old);
            }
            tracing::debug!(node = self.shared.me().name, peer = self.name_of(site), %fabric, "linked");
            self.server.handle_site_connected();
        }
        self.ends
            .insert(self.links.insert(link), party, fabric, device);
    }

    fn close(&mut self, link: LinkId, cause: impl Display) {
        self.links.remove(link);
        let node = &self.shared.me().name;
        match self.ends.remove(link) {
            Some(Peer::Site(site)) => {
                tracing::info!(node, peer = self.name_of(site), "lost a link: {cause}");
                self.server.handle_site_lost(site);
                self.helpers.dialers.want(self.site, site);
            }
            Some(Peer::Client(_)) => tracing::debug!(node, "a client is gone: {cause}"),
            None => {}
        }
    }

    fn name_of(&self, site: SiteId) -> Option<&str> {
        let (node, _) = self.shared.member.get()?.layout.locate(site);
        Some(&self.shared.cluster.nodes[node].name)
    }

    fn review(&mut self, now_ns: u64) -> Result<()> {
        let timeout_ns = self.shared.cluster.failure_timeout.as_nanos() as u64;
        self.helpers
            .disks
            .review(now_ns > self.review_ns + SECOND)?;
        self.review_ns = now_ns + timeout_ns.max(SECOND / 2);
        self.helpers.pager.review(&self.server);
        self.inbox.publish(self.server.time());
        for end in self.ends.iter_mut() {
            if end.fabric == Fabric::Tcp && matches!(end.peer, Peer::Site(_)) {
                end.silent_reviews += 1;
                if end.silent_reviews > SILENT_REVIEWS_MAX {
                    self.doomed.push((end.link, "it has gone silent".into()));
                }
            }
        }
        Ok(())
    }

    fn scan(&mut self, scan: Scan, mut pages: Vec<u8>) -> (Vec<u8>, Option<Cursor>) {
        let mut buffer = ListBuffer::default();
        let page = self.server.scan(scan, &mut buffer);
        encode(&page, &mut pages);
        match page {
            Page::Records(_, next) => (pages, next),
            _ => (pages, None),
        }
    }

    fn status(&self) -> WorkerStatus {
        WorkerStatus {
            server: self.server.status(),
            core: self.core,
            links: self.ends.status(),
            ops: Ops(self.links.counters()),
        }
    }
}

fn log(node: &str, notice: Notice) {
    match notice {
        Notice::Leading(shard, epoch) => tracing::info!(node, %shard, %epoch, "leading"),
        Notice::Deposed(shard, epoch) => tracing::info!(node, %shard, %epoch, "deposed"),
        Notice::CatchingUp(shard) => tracing::info!(node, %shard, "catching up"),
        Notice::CaughtUp(shard) => tracing::info!(node, %shard, "caught up"),
        Notice::Validating(validator) => tracing::info!(node, %validator, "validating"),
        Notice::OutOfMemory(shard) => {
            tracing::error!(node, %shard, "the replica does not fit; raise this node's `memory`");
        }
    }
}
