//! The coordinator and its links, which one thread at a time drives.

use std::sync::Arc;
use std::time::Instant;

use kairos_core::client::{Config, Coordinator, Handle, MemoryRead, OwnWrites, Reach};
use kairos_core::outbox::Peer;
use kairos_core::types::{SECOND, SiteId};
use kairos_ptp::Clock;
use kairos_rdma::{Event, Fabric, Lane, Link, LinkError, LinkId, Links};

use crate::Error;
use crate::crowding::Crowding;
use crate::mapped::Mapped;
use crate::remote::Remote;
use crate::survey::Survey;
use crate::waiters::Waiters;

/// After a partition, TCP may wait minutes to retransmit, and a new connection does not.
const TCP_SILENCE_MAX_NS: u64 = 3 * SECOND;

pub(crate) struct Engine {
    pub coordinator: Coordinator,
    pub links: Links,
    pub nodes: Vec<Remote>,
    pub waiters: Waiters,
    pub crowding: Crowding,
    /// The RDMA device in use.
    pub device: Option<String>,
    /// Whether some site has neither a link nor a thread that dials it, or a comeback is due.
    pub needs_dialing: bool,
    pub closing: bool,
    /// Whether every link is on shared memory, where a flush costs next to nothing.
    is_local: bool,
    clock: Clock,
    by_site: Vec<Option<LinkId>>,
    /// By the link's index.
    by_link: Vec<SiteId>,
    reads: Vec<MemoryRead>,
    review_ns: u64,
}

impl Engine {
    pub fn new(config: Config, survey: Survey, clock: Clock) -> kairos_host::Result<Self> {
        let Survey { layout, nodes } = survey;
        let mut coordinator = Coordinator::new(config, layout, kairos_host::now(&clock));
        coordinator.set_reference(kairos_host::reference(clock.reference()));
        Ok(Self {
            by_site: vec![None; coordinator.layout().sites().len()],
            coordinator,
            links: Links::new()?,
            nodes: nodes.into_iter().map(Remote::new).collect(),
            waiters: Waiters::default(),
            crowding: Crowding::default(),
            device: None,
            is_local: true,
            needs_dialing: true,
            closing: false,
            clock,
            by_link: Vec::new(),
            reads: Vec::new(),
            review_ns: 0,
        })
    }

    /// Reads the clock for the coordinator, and returns its monotonic time.
    #[inline]
    pub fn set_time(&mut self) -> u64 {
        let now = kairos_host::now(&self.clock);
        (self.coordinator).set_time(now, || kairos_host::reference(self.clock.reference()));
        now.monotonic_ns
    }

    /// One round of polling. Returns whether anything started or arrived.
    pub fn turn(&mut self) -> bool {
        let now_ns = self.set_time();
        let (mut lost, starts) = (Vec::new(), self.coordinator.queued() > 0);
        let events = self.links.poll_at(now_ns, |event| match event {
            Event::Message { link, bytes } => {
                if let Err(error) = self.coordinator.handle(self.by_link[link.index()], bytes) {
                    let cause = LinkError::Failed(error.to_string());
                    lost.push((self.by_link[link.index()], cause));
                }
            }
            Event::Read { token, bytes, .. } => self.coordinator.handle_memory(token, Some(bytes)),
            Event::Closed { link, error } => lost.push((self.by_link[link.index()], error)),
        });
        if now_ns >= self.review_ns {
            self.review_ns = now_ns + SECOND / 4;
            let silent = self.open_links().filter(|&(site, fabric)| {
                fabric == Fabric::Tcp && self.coordinator.silent_ns(site) > TCP_SILENCE_MAX_NS
            });
            let cause = || LinkError::Failed("it has gone silent".into());
            lost.extend(silent.map(|(site, _)| (site, cause())));
            self.needs_dialing |= self.nodes.iter().any(Remote::is_comeback_due);
        }
        for (site, cause) in lost {
            self.close(site, &cause);
        }
        self.coordinator.advance();
        self.pump();
        self.waiters.note_turn(self.needs_dialing);
        events > 0 || starts
    }

    /// Whether `txn`'s step is over.
    #[inline]
    pub fn is_over(&self, txn: Handle) -> bool {
        self.coordinator.poll(txn).is_some()
    }

    /// Does the work that needs no answer, for steps that have just started.
    pub fn push(&mut self) {
        if self.coordinator.queued() > 0 {
            self.set_time();
        }
        self.pump();
    }

    /// Makes the reads that need no waiting, sends the rest, and wakes those whose step is over.
    fn pump(&mut self) {
        // The validator then works while this thread reads.
        if self.coordinator.start_validation() && self.is_local {
            self.send();
        }
        self.coordinator.start_fetches(&Mapped {
            links: &self.links,
            by_site: &self.by_site,
        });
        self.post_reads();
        self.send();
        (self.coordinator.drain_finished()).for_each(|txn| self.waiters.wake(txn));
    }

    fn send(&mut self) {
        self.coordinator.drain(|message| {
            if let Peer::Site(site) = message.to
                && let Some(link) = self.by_site[usize::from(site.0)]
            {
                self.links.send(link, Lane::Message, message.bytes);
            }
        });
        self.links.flush();
    }

    fn post_reads(&mut self) {
        self.coordinator.drain_memory_reads(&mut self.reads);
        for read in &self.reads {
            let MemoryRead {
                offset, len, token, ..
            } = *read;
            let post = |link| {
                self.links
                    .read(link, read.region.into(), offset, len, token)
            };
            if !matches!(
                self.by_site[usize::from(read.site.0)].map(post),
                Some(Ok(()))
            ) {
                self.coordinator.handle_memory(token, None);
            }
        }
    }

    pub fn is_linked(&self, site: SiteId) -> bool {
        self.by_site[usize::from(site.0)].is_some()
    }

    pub fn is_on_tcp(&self, site: SiteId) -> bool {
        self.open_links().any(|link| link == (site, Fabric::Tcp))
    }

    pub fn sites_of(&self, node: usize) -> impl Iterator<Item = SiteId> {
        let layout = self.coordinator.layout();
        (layout.sites()).filter(move |&site| layout.locate(site).0 == node)
    }

    pub fn open_links(&self) -> impl Iterator<Item = (SiteId, Fabric)> {
        let sites = self.coordinator.layout().sites().zip(&self.by_site);
        sites.filter_map(|(site, link)| Some((site, self.links.fabric((*link)?)?)))
    }

    /// Whether each node has its links, or is known to give none.
    pub fn has_tried_every_node(&self) -> bool {
        let is_tried = |node: &Remote| node.trouble.is_some() || !node.dialing;
        self.nodes.iter().all(is_tried) && !self.needs_dialing
    }

    /// Asks every site for news, as far as that is due.
    pub fn refresh(&mut self) {
        self.set_time();
        self.coordinator.refresh();
        self.turn();
    }

    /// Whether a transaction could take the fast path now.
    pub fn is_ready(&self) -> bool {
        self.has_tried_every_node() && self.coordinator.knows_every_shard()
    }

    /// If the site has a link, this one replaces it, and the coordinator repeats what was under way.
    pub fn open(&mut self, site: SiteId, link: Link) {
        if let Some(old) = self.by_site[usize::from(site.0)] {
            self.links.remove(old);
        }
        let node = &mut self.nodes[self.coordinator.layout().locate(site).0];
        if node.automatic_at.is_some() && link.fabric() == Fabric::Tcp {
            node.comeback.begin(Instant::now());
        }
        self.device = link.device().map(str::to_owned).or(self.device.take());
        self.is_local &= link.fabric() == Fabric::Shm;
        let id = self.links.insert(link);
        self.by_link
            .resize(self.by_link.len().max(id.index() + 1), site);
        (self.by_link[id.index()], self.by_site[usize::from(site.0)]) = (site, Some(id));
        let reach = if self.links.can_read(id) {
            Reach::Memory
        } else {
            Reach::Messages
        };
        self.set_time();
        self.coordinator.handle_link(site, reach);
        self.turn();
    }

    fn close(&mut self, site: SiteId, cause: &LinkError) {
        let Some(link) = self.by_site[usize::from(site.0)].take() else {
            return;
        };
        self.links.remove(link);
        self.coordinator.handle_link(site, Reach::Down);
        let node = &mut self.nodes[self.coordinator.layout().locate(site).0];
        tracing::debug!(node = node.location.name, "lost a link: {cause}");
        node.trouble = Some(Error::Unavailable(cause.to_string()));
        node.is_interrupted |= matches!(cause, LinkError::Interrupted(_));
        if !self.open_links().any(|(_, fabric)| fabric == Fabric::Verbs) {
            self.device = None;
        }
        self.needs_dialing = true;
    }

    pub fn close_all(&mut self) {
        self.closing = true;
        self.by_site.fill(None);
        self.links.close_all();
    }

    /// Moves to a new incarnation of the cluster. No link to the old one may be left.
    pub fn restart(&mut self, Survey { layout, nodes }: Survey, own_writes: Arc<OwnWrites>) {
        tracing::warn!(
            "the cluster was bootstrapped anew; the cache and open transactions are dropped"
        );
        self.by_site = vec![None; layout.sites().len()];
        self.nodes = nodes.into_iter().map(Remote::new).collect();
        self.needs_dialing = true;
        self.coordinator.handle_restart(layout);
        self.coordinator.join(own_writes);
        self.turn();
    }
}
