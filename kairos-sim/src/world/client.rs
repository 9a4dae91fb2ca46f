//! Hosting coordinators.

use std::collections::BTreeMap;

use kairos_core::client::{Config, Coordinator, LocalMemory, Reach};
use kairos_core::outbox::Peer;
use kairos_core::types::{ClientId, Now, SiteId};

use super::node::Site;
use super::{Body, Clock, Event, Happening, Host, Machine, Packet, World};

pub(super) struct Client {
    coordinator: Coordinator,
    /// What its links can do while they are up.
    pub reach: Reach,
    /// Whether its one-sided reads are copies from memory on its own host, and take no time.
    maps_memory: bool,
    pub timer_ns: u64,
    /// The timeline of its link to each site.
    pub timelines: BTreeMap<SiteId, u64>,
}

/// The sites whose memory a client has mapped. It reads any other through the network.
struct Mapped<'a> {
    sites: &'a [Site],
    /// The client's links, unless it maps nothing.
    links: Option<&'a BTreeMap<SiteId, u64>>,
}

impl LocalMemory for Mapped<'_> {
    type Region<'a>
        = &'a [u8]
    where
        Self: 'a;

    fn region(&self, site: SiteId, region: u16) -> Option<&[u8]> {
        let (timeline, site) = (*self.links?.get(&site)?, &self.sites[usize::from(site.0)]);
        (site.server.region(region)).filter(|_| site.timeline == timeline)
    }
}

impl World {
    /// Starts a client, which soon has links to the live nodes. Clients are numbered from zero.
    pub fn add_client(&mut self, config: Config, reach: Reach, clock: Clock) -> usize {
        let client = self.clients.len();
        self.machines.push(Machine {
            clock,
            ..Machine::default()
        });
        let now = clock.read(self.now_ns);
        let mut coordinator = Coordinator::new(config, self.layout.clone(), now);
        coordinator.set_reference(clock.reference);
        self.clients.push(Client {
            coordinator,
            reach,
            maps_memory: false,
            timer_ns: 0,
            timelines: BTreeMap::new(),
        });
        for site in self.layout.sites() {
            if self.is_up(self.layout.locate(site).0) {
                let peer = Peer::Client(ClientId(client as u64));
                self.schedule(0, Event::Link(peer, site, reach, self.timeline));
            }
        }
        client
    }

    /// Has a client read the primaries' memory as it would on shared memory.
    pub fn map_memory(&mut self, client: usize) {
        self.clients[client].maps_memory = true;
    }

    /// Ends a client without warning. What it has sent still arrives.
    pub fn kill_client(&mut self, client: usize) {
        self.machine(Host::Client(client)).die();
    }

    /// A client's state.
    pub fn client(&self, client: usize) -> &Coordinator {
        &self.clients[client].coordinator
    }

    /// The state of every client there has been.
    pub(crate) fn clients(&self) -> impl Iterator<Item = &Coordinator> {
        self.clients.iter().map(|client| &client.coordinator)
    }

    /// A client's state, for changes that start no step.
    pub fn client_mut(&mut self, client: usize) -> &mut Coordinator {
        &mut self.clients[client].coordinator
    }

    /// Lets the application act on a client now, and sends what comes of it.
    pub fn with_client<T>(&mut self, client: usize, act: impl FnOnce(&mut Coordinator) -> T) -> T {
        let now = self.read_clock(Host::Client(client));
        self.client_round_at(client, now, act)
    }

    pub(super) fn client_round_at<T>(
        &mut self,
        client: usize,
        now: Now,
        act: impl FnOnce(&mut Coordinator) -> T,
    ) -> T {
        let from = Peer::Client(ClientId(client as u64));
        let reference = self.clock(Host::Client(client)).reference;
        let Client {
            coordinator,
            maps_memory,
            timelines,
            ..
        } = &mut self.clients[client];
        coordinator.set_time(now, || reference);
        let result = act(coordinator);
        coordinator.advance();
        coordinator.start_fetches(&Mapped {
            sites: &self.sites,
            links: maps_memory.then_some(timelines),
        });

        let (mut sends, mut reads) = (Vec::new(), Vec::new());
        coordinator.drain(|out| sends.push((out.to, Body::Message(out.bytes.to_vec()))));
        coordinator.drain_memory_reads(&mut reads);
        let reads = (reads.into_iter()).map(|r| (Peer::Site(r.site), Body::Read(r, Vec::new())));
        let finished = coordinator.drain_finished();
        (self.happenings).extend(finished.map(|txn| Happening::Finished(client, txn)));
        if let Some(idle_ns) = coordinator.idle_ns() {
            self.wake_within(from, idle_ns);
        }
        for (to, body) in sends.into_iter().chain(reads) {
            self.send(Packet { from, to, body });
        }
        result
    }
}
