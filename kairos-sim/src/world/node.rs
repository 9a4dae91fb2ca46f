//! Hosting servers: their rounds, their memory, their deaths and their restarts.

use kairos_core::client::{MemoryRead, Reach};
use kairos_core::outbox::Peer;
use kairos_core::server::{Config, Notice, Server, ShardStatus};
use kairos_core::types::{ClientId, Now, ShardId, SiteId, Timestamp};
use rand::Rng;

use super::queue::Queue;
use super::{Body, Event, Host, ORIGIN, Packet, World};

pub(super) struct Site {
    /// It outlives a crash, as a shared mapping does, until the next life replaces it.
    pub server: Server,
    pub boot: u64,
    pub timeline: u64,
    pub timer_ns: u64,
    pub queue: Queue,
}

impl World {
    pub(super) fn found_sites(&mut self) {
        let sites = self.layout.sites();
        self.sites = sites.map(|site| self.boot(site, true, ORIGIN)).collect();
    }

    fn boot(&mut self, site: SiteId, founder: bool, time: Timestamp) -> Site {
        let boot = self.rng.random();
        let config = Config {
            site,
            boot,
            founder,
            time,
            ..self.setup.server.clone()
        };
        let now = self.read_clock(self.host_of(Peer::Site(site)));
        let hardware = *self.hardware(self.layout.locate(site).0);
        let region_bytes = hardware.region_bytes.unwrap_or(self.setup.region_bytes);
        self.schedule(0, Event::Timer(Peer::Site(site)));
        let memory = |_| Box::new(vec![0u8; region_bytes]) as _;
        let mut server = Server::new(config, self.layout.clone(), now, memory);
        for other in self.layout.sites().filter(|&other| other != site) {
            server.handle_site_connected(other, self.setup.resend_ns);
        }
        if self.setup.server.durable {
            self.mount(site, &mut server, founder);
        }
        Site {
            server,
            boot,
            timeline: self.timeline,
            timer_ns: 0,
            queue: Queue::default(),
        }
    }

    /// Whether a node's process exists.
    pub(crate) fn is_up(&self, node: usize) -> bool {
        !self.machines[node].dead
    }

    /// A site's state, unless it is dead.
    pub fn server(&self, site: SiteId) -> Option<&Server> {
        let up = self.is_up(self.layout.locate(site).0);
        up.then(|| &self.sites[usize::from(site.0)].server)
    }

    /// A site's state, for changes that send nothing.
    pub fn server_mut(&mut self, site: SiteId) -> &mut Server {
        &mut self.sites[usize::from(site.0)].server
    }

    /// The state of each of a shard's replicas, unless it is dead.
    pub fn replicas(&self, shard: ShardId) -> Vec<Option<ShardStatus>> {
        let status = |&site| {
            let mut shards = self.server(site)?.status().shards.into_iter();
            shards.find(|status| status.shard == shard)
        };
        self.layout.replicas(shard).iter().map(status).collect()
    }

    /// The live site that leads a shard in the highest epoch.
    pub fn primary(&self, shard: ShardId) -> Option<SiteId> {
        let leaders = self.replicas(shard).into_iter().flatten();
        let epoch = leaders.filter(|s| s.leading).map(|s| s.epoch).max()?;
        Some(self.layout.primary(shard, epoch))
    }

    /// Ends a node's process, and with it all that it knew. The others notice nothing, as when a
    /// machine loses power, unless [`World::close_links`] follows.
    pub fn crash(&mut self, node: usize) {
        self.machine(Host::Node(node)).die();
        self.cut_power(node);
        if !self.setup.server.durable {
            (self.sites_of(node).into_iter()).for_each(|site| self.watch.excuse(site));
        }
    }

    /// Tells everyone that their links to a node have closed.
    pub fn close_links(&mut self, node: usize) {
        self.announce_links(node, false);
    }

    /// Tells everyone that their links to a node are open.
    pub fn open_links(&mut self, node: usize) {
        self.announce_links(node, true);
    }

    /// Starts a crashed node again, with only what its disk holds. It takes the time from the
    /// others.
    pub fn restart(&mut self, node: usize) {
        let live = self.layout.sites().filter_map(|site| self.server(site));
        let time = live.map(|server| server.time()).max();
        for site in self.sites_of(node) {
            let life = self.boot(site, false, time.unwrap_or(ORIGIN));
            let ended = std::mem::replace(&mut self.sites[usize::from(site.0)], life);
            self.watch.end_life(ended.server.coverage());
        }
        self.machine(Host::Node(node)).dead = false;
        self.count("restarts");
        self.close_links(node);
        self.open_links(node);
    }

    /// Ends every node and bootstraps an empty cluster in their place, as the clients then learn.
    pub fn bootstrap_again(&mut self) {
        self.layout = super::lay_out(&self.setup, self.rng.random());
        self.registry = super::Registry::new(self.registry.latency_ns);
        // Every connection carries its incarnation, so nothing in flight crosses over.
        (self.queue).retain(|_, event| matches!(event, Event::Alarm(..)));
        self.found_sites();
        if self.watch.invariants.is_some() {
            self.check_invariants();
        }
        for client in 0..self.clients.len() {
            let layout = self.layout.clone();
            self.clients[client].timer_ns = 0;
            self.with_client(client, |client| client.handle_restart(layout));
        }
        for node in 0..self.setup.nodes.len() {
            let machine = self.machine(Host::Node(node));
            (machine.dead, machine.backlog) = (false, None);
            self.open_links(node);
        }
    }

    pub(super) fn sites_of(&self, node: usize) -> Vec<SiteId> {
        let its = |&site: &SiteId| self.layout.locate(site).0 == node;
        self.layout.sites().filter(its).collect()
    }

    fn announce_links(&mut self, node: usize, open: bool) {
        let own = self.sites_of(node);
        let sites = self.layout.sites().filter(|site| !own.contains(site));
        let clients = (self.clients.iter().zip(0..))
            .map(|(client, id)| (Peer::Client(ClientId(id)), client.reach));
        let ends: Vec<_> = (sites.map(|site| (Peer::Site(site), Reach::Messages)))
            .chain(clients)
            .collect();
        for (peer, reach) in ends {
            for &site in &own {
                let reach = if open { reach } else { Reach::Down };
                let event =
                    Event::Link(peer, site, reach, self.timeline_of(Peer::Site(site), peer));
                self.schedule(self.network.weather.latency_ns, event);
            }
        }
    }

    /// Runs one round of a site, in which `input` hands it what has happened.
    pub fn round<T>(&mut self, site: SiteId, input: impl FnOnce(&mut Server) -> T) -> T {
        let now = self.read_clock(self.host_of(Peer::Site(site)));
        self.round_at(site, now, input)
    }

    pub(super) fn round_at<T>(
        &mut self,
        site: SiteId,
        now: Now,
        input: impl FnOnce(&mut Server) -> T,
    ) -> T {
        let from = Peer::Site(site);
        let reference = self.clock(self.host_of(from)).reference;
        let Site { server, boot, .. } = &mut self.sites[usize::from(site.0)];
        server.set_time(now);
        server.set_reference(reference);
        let result = input(server);
        server.advance();

        let mut sends = Vec::new();
        server.drain(|out| sends.push((out.to, Body::Message(out.bytes.to_vec()))));
        let requests: Vec<_> = std::iter::from_fn(|| server.poll_claim()).collect();
        let notices: Vec<_> = std::iter::from_fn(|| server.poll_notice()).collect();
        let batches: Vec<_> = std::iter::from_fn(|| server.poll_batch()).collect();
        let (idle_ns, boot) = (server.idle_ns(), *boot);
        self.check_site(site);
        self.wake_within(from, idle_ns);
        for (to, body) in sends {
            self.send(Packet { from, to, body });
        }
        for batch in batches {
            self.start_sync(site, boot, batch);
        }
        for request in requests {
            self.schedule(self.registry.latency_ns, Event::Ask(site, boot, request));
        }
        for notice in notices {
            self.trace(format_args!("site {site} notes {notice:?}"));
            self.count(match notice {
                Notice::Leading(_, epoch) if epoch.0 > 1 => "failovers",
                Notice::Deposed(..) => "primaries_deposed",
                Notice::CaughtUp(_) => "snapshots_installed",
                Notice::OutOfMemory(_) => "replicas_overflowed",
                Notice::Validating(_) => "validators_started",
                _ => "other_notices",
            });
        }
        result
    }

    /// Copies from a site's memory as it is at this instant, whatever its process is doing.
    pub(super) fn read_memory(&mut self, reader: Peer, read: MemoryRead, mut copied: Vec<u8>) {
        let torn = copied.is_empty() && self.chance(self.network.weather.tearing);
        let len = match torn {
            true => self.rng.random_range(1..read.len),
            false => read.len,
        };
        let (site, start) = (Peer::Site(read.site), read.offset as usize);
        let region = self.sites[usize::from(read.site.0)]
            .server
            .region(read.region);
        let bytes = region.and_then(|region| region.get(start + copied.len()..start + len));
        let in_range = bytes.inspect(|bytes| copied.extend(*bytes)).is_some();
        let (from, to, body) = if torn && in_range {
            self.count("reads_torn");
            (reader, site, Body::Read(read, copied))
        } else {
            let running =
                matches!(self.machine(self.host_of(site)), m if !m.dead && m.backlog.is_none());
            self.count(match running {
                true => "reads_one_sided",
                false => "reads_of_stopped_nodes",
            });
            let bytes = in_range.then_some(copied);
            (site, reader, Body::Copied(read.token, bytes))
        };
        self.send(Packet { from, to, body });
    }
}
