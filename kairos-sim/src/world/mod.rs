//! Real servers and coordinators, with simulated clocks, network and registry.
//!
//! All that happens is an event in one queue, and all chance comes from one seeded generator, so
//! the same calls give the same run. The world injects no fault and runs no workload by itself.

mod client;
mod clock;
mod disk;
mod invariants;
mod network;
mod node;
mod queue;
mod registry;
mod restore;
mod stall;
mod watch;

use std::collections::{BTreeMap, VecDeque};
use std::fmt;

use kairos_core::client::{Handle, Reach};
use kairos_core::layout::{Layout, NodeShape};
use kairos_core::outbox::Peer;
use kairos_core::server::{self, ClaimAnswer, EpochClaim};
use kairos_core::types::{MICROSECOND, Now, SiteId};
use kairos_core::wire::Malformed;
use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use client::Client;
pub use clock::{Clock, ORIGIN};
use disk::Disk;
pub use network::{Body, Network, Packet, Weather};
use node::Site;
pub use queue::{Costs, Effort};
pub use registry::{Epochs, Health, Registry};
pub use restore::Backup;
pub(crate) use watch::Halt;
use watch::Watch;

/// A node takes so much from another for a sign of life, before it has read any of it.
const STREAM_MIN_BYTES: usize = 1 << 10;

/// The cluster that a world holds.
#[derive(Clone, Debug)]
pub struct Setup {
    /// The nodes.
    pub nodes: Vec<NodeShape>,
    /// The number of shards.
    pub shards: u16,
    /// The replicas of each.
    pub replicas: u8,
    /// The number of validators. With none, the primaries validate.
    pub validators: u16,
    /// The size of each replica's region.
    pub region_bytes: usize,
    /// Every site's settings, apart from those that name it and its life.
    pub server: server::Config,
    /// One way through the network.
    pub latency_ns: u64,
    /// How long the sites expect a lost packet to hold a link up.
    pub resend_ns: u64,
    /// The longest that a sync takes, if the servers are durable.
    pub sync_ns: u64,
    /// What the servers' work takes. Without it they take no time, and nothing queues.
    pub costs: Option<Costs>,
}

impl Default for Setup {
    /// Three nodes, each with a primary, two backups and a validator.
    fn default() -> Self {
        let node = NodeShape {
            workers: 1,
            storage: true,
            validator: true,
        };
        Self {
            nodes: vec![node; 3],
            shards: 3,
            replicas: 3,
            validators: 3,
            // Allocators map a block this large afresh, so only the pages in use cost anything.
            region_bytes: 64 << 20,
            server: server::Config {
                validator_keys: 4_096,
                ..server::Config::new(SiteId(0), 0, ORIGIN)
            },
            latency_ns: 10 * MICROSECOND,
            resend_ns: 0,
            sync_ns: 500 * MICROSECOND,
            costs: None,
        }
    }
}

/// A machine: the unit that has a clock, and that pauses, dies or is cut off.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Host {
    /// A node, with all its sites.
    Node(usize),
    /// A client.
    Client(usize),
}

/// Something for the world's user to act on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Happening {
    /// A step of this client's transaction has ended.
    Finished(usize, Handle),
    /// An alarm from [`World::set_alarm`] has rung.
    Alarm(u64),
}

enum Event {
    /// A packet that was sent in this timeline.
    Arrive(Packet, u64),
    /// A site may be free for the next message in its queue.
    Serve(SiteId),
    Timer(Peer),
    /// The first learns that its link to the site, in this timeline, has opened or closed.
    Link(Peer, SiteId, Reach, u64),
    /// A site's request, made in the life with this boot number, reaches the registry.
    Ask(SiteId, u64, EpochClaim),
    Answer(SiteId, u64, EpochClaim, ClaimAnswer),
    Synced(SiteId, u64),
    Alarm(Option<Host>, u64),
}

/// How one node differs from its [`Setup`].
#[derive(Clone, Copy, Debug, Default)]
pub struct Hardware {
    /// The size of its regions, from its next start on.
    pub region_bytes: Option<usize>,
    /// How long each sync takes, from the next one on.
    pub sync_ns: Option<u64>,
    /// How fast its disk writes, if the size of a batch adds to that time.
    pub disk_bytes_per_s: Option<u64>,
    /// What each link to it can carry, in place of [`Weather::bytes_per_s`].
    pub link_bytes_per_s: Option<u64>,
    /// Whether its disk is full. The node then exits in the middle of its next write.
    pub disk_full: bool,
}

#[derive(Default)]
struct Machine {
    clock: Clock,
    hardware: Hardware,
    dead: bool,
    /// While it is paused, the events that wait for it.
    backlog: Option<Vec<Event>>,
    /// If it is paused in the middle of a round, what its clock read at the start of that.
    stale_reading: Option<Now>,
    /// Whether it died of a full disk.
    exited: bool,
}

impl Machine {
    fn die(&mut self) {
        (self.dead, self.backlog, self.stale_reading) = (true, None, None);
    }
}

/// Takes the lines of a trace.
pub(crate) type Tracer = Box<dyn FnMut(&str)>;

/// A cluster and its clients in virtual time.
pub struct World {
    /// The source of all chance.
    pub rng: SmallRng,
    /// The links.
    pub network: Network,
    /// The registry.
    pub registry: Registry,
    /// How often each kind of thing has happened.
    pub counts: BTreeMap<&'static str, u64>,
    /// What receivers have found wrong with messages. Sound members never give them cause.
    pub malformed: Vec<Malformed>,
    /// Is told of every event.
    pub(crate) tracer: Option<Tracer>,
    setup: Setup,
    layout: Layout,
    now_ns: u64,
    /// By time, and then in the order of scheduling.
    queue: BTreeMap<(u64, u64), Event>,
    scheduled: u64,
    /// How many restores there have been.
    timeline: u64,
    /// The nodes, and then the clients.
    machines: Vec<Machine>,
    sites: Vec<Site>,
    disks: BTreeMap<SiteId, Disk>,
    clients: Vec<Client>,
    happenings: VecDeque<Happening>,
    watch: Watch,
}

impl World {
    /// Bootstraps a cluster, with no clients. Panics if `setup` cannot be laid out.
    pub fn new(setup: Setup, seed: u64) -> Self {
        let mut rng = SmallRng::seed_from_u64(seed);
        let mut network = Network::default();
        network.weather.latency_ns = setup.latency_ns;
        let mut world = Self {
            layout: lay_out(&setup, rng.random()),
            rng,
            network,
            registry: Registry::new(20 * setup.latency_ns),
            counts: BTreeMap::new(),
            malformed: Vec::new(),
            tracer: None,
            now_ns: 0,
            queue: BTreeMap::new(),
            scheduled: 0,
            timeline: 0,
            machines: setup.nodes.iter().map(|_| Machine::default()).collect(),
            sites: Vec::new(),
            disks: BTreeMap::new(),
            clients: Vec::new(),
            happenings: VecDeque::new(),
            watch: Watch::default(),
            setup,
        };
        world.found_sites();
        world
    }

    /// The true time since the world began.
    pub fn now_ns(&self) -> u64 {
        self.now_ns
    }

    /// Where keys and roles live.
    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    /// Has [`World::next`] return `token` after a delay. An alarm on a host waits while that is
    /// paused, and dies with it.
    pub fn set_alarm(&mut self, host: Option<Host>, delay_ns: u64, token: u64) {
        self.schedule(delay_ns, Event::Alarm(host, token));
    }

    /// Runs until something happens, or else up to `until_ns`.
    pub fn next(&mut self, until_ns: u64) -> Option<Happening> {
        while self.happenings.is_empty() {
            let due = self.queue.first_entry();
            let Some(entry) = due.filter(|entry| entry.key().0 <= until_ns) else {
                self.now_ns = self.now_ns.max(until_ns);
                break;
            };
            self.now_ns = entry.key().0;
            let event = entry.remove();
            self.dispatch(event);
            self.count_event();
        }
        self.happenings.pop_front()
    }

    /// Lets time pass, ignoring what happens.
    pub fn run_for(&mut self, duration_ns: u64) {
        let until_ns = self.now_ns + duration_ns;
        while self.next(until_ns).is_some() {}
    }

    /// A host's clock.
    pub fn clock(&mut self, host: Host) -> &mut Clock {
        &mut self.machine(host).clock
    }

    fn read_clock(&mut self, host: Host) -> Now {
        let now_ns = self.now_ns;
        self.clock(host).read(now_ns)
    }

    /// A node's memory and disk.
    pub fn hardware(&mut self, node: usize) -> &mut Hardware {
        &mut self.machines[node].hardware
    }

    /// Adds one to a count.
    pub(crate) fn count(&mut self, name: &'static str) {
        *self.counts.entry(name).or_default() += 1;
    }

    /// One of the counts.
    pub(crate) fn counted(&self, name: &str) -> u64 {
        self.counts.get(name).copied().unwrap_or(0)
    }

    /// Adds a line to the trace, if there is one.
    pub(crate) fn trace(&mut self, line: fmt::Arguments<'_>) {
        if let Some(tracer) = &mut self.tracer {
            tracer(&format!("{:>13.6} ms  {line}", self.now_ns as f64 / 1e6));
        }
    }

    /// The machine at one end of a link.
    fn host_of(&self, peer: Peer) -> Host {
        match peer {
            Peer::Site(site) => Host::Node(self.layout.locate(site).0),
            Peer::Client(client) => Host::Client(client.0 as usize),
        }
    }

    fn machine(&mut self, host: Host) -> &mut Machine {
        match host {
            Host::Node(node) => &mut self.machines[node],
            Host::Client(client) => &mut self.machines[self.setup.nodes.len() + client],
        }
    }

    fn schedule(&mut self, delay_ns: u64, event: Event) {
        self.scheduled += 1;
        (self.queue).insert((self.now_ns + delay_ns, self.scheduled), event);
    }

    fn timer_ns(&mut self, peer: Peer) -> &mut u64 {
        match peer {
            Peer::Site(site) => &mut self.sites[usize::from(site.0)].timer_ns,
            Peer::Client(client) => &mut self.clients[client.0 as usize].timer_ns,
        }
    }

    /// Makes sure that `peer` has a round within `idle_ns`. No round takes no time at all.
    fn wake_within(&mut self, peer: Peer, idle_ns: u64) {
        let (now_ns, idle_ns) = (self.now_ns, idle_ns.max(100));
        let timer_ns = self.timer_ns(peer);
        if *timer_ns <= now_ns || now_ns + idle_ns < *timer_ns {
            *timer_ns = now_ns + idle_ns;
            self.schedule(idle_ns, Event::Timer(peer));
        }
    }

    /// The host whose process must be running for `event` to take place.
    fn needs(&self, event: &Event) -> Option<Host> {
        match *event {
            Event::Arrive(ref packet, _) => {
                (!matches!(packet.body, Body::Read(..))).then(|| self.host_of(packet.to))
            }
            Event::Timer(peer) | Event::Link(peer, ..) => Some(self.host_of(peer)),
            Event::Serve(site) | Event::Answer(site, ..) | Event::Synced(site, ..) => {
                Some(self.host_of(Peer::Site(site)))
            }
            Event::Alarm(host, _) => host,
            Event::Ask(..) => None,
        }
    }

    fn dispatch(&mut self, event: Event) {
        if let Some(host) = self.needs(&event) {
            let machine = self.machine(host);
            if machine.dead {
                return;
            }
            if let Some(backlog) = &mut machine.backlog {
                return backlog.push(event);
            }
        }
        match event {
            Event::Arrive(packet, timeline)
                if timeline != self.timeline_of(packet.to, packet.from) => {}
            Event::Arrive(packet, _) => match (self.setup.costs, packet.to, &packet.body) {
                (Some(_), Peer::Site(site), Body::Message(_)) => self.enqueue(site, packet),
                _ => self.deliver(packet),
            },
            Event::Serve(site) => self.serve(site),
            Event::Timer(peer) if *self.timer_ns(peer) > self.now_ns => {}
            Event::Timer(Peer::Site(site)) => self.round(site, |_| {}),
            Event::Timer(Peer::Client(client)) => self.with_client(client.0 as usize, |_| {}),
            Event::Link(Peer::Site(site), other, Reach::Down, _) => {
                self.round(site, |server| server.handle_site_lost(other));
            }
            Event::Link(Peer::Site(site), other, ..) => {
                let resend_ns = self.setup.resend_ns;
                self.round(site, |server| {
                    server.handle_site_connected(other, resend_ns)
                });
            }
            Event::Link(Peer::Client(client), site, reach, timeline) => {
                (self.clients[client.0 as usize].timelines).insert(site, timeline);
                self.with_client(client.0 as usize, |client| client.handle_link(site, reach));
            }
            Event::Ask(site, boot, request) => {
                let answer = self.registry.serve(request);
                self.trace(format_args!("site {site} asks {request:?}: {answer:?}"));
                let event = Event::Answer(site, boot, request, answer);
                self.schedule(self.registry.latency_ns, event);
            }
            Event::Answer(site, boot, request, answer) => {
                if self.sites[usize::from(site.0)].boot == boot {
                    self.round(site, |server| server.handle_claim(request, answer));
                }
            }
            Event::Synced(site, boot) => {
                if self.sites[usize::from(site.0)].boot == boot {
                    self.finish_sync(site);
                }
            }
            Event::Alarm(_, token) => self.happenings.push_back(Happening::Alarm(token)),
        }
    }

    fn deliver(&mut self, packet: Packet) {
        self.trace(format_args!("{packet}"));
        match (packet.from, packet.to, packet.body) {
            (from, _, Body::Read(read, copied)) => self.read_memory(from, read, copied),
            (from, Peer::Site(site), Body::Message(bytes)) => {
                let handled = self.round(site, |server| {
                    if let (Peer::Site(sender), STREAM_MIN_BYTES..) = (from, bytes.len()) {
                        server.handle_site_streaming(sender);
                    }
                    server.handle(from, &bytes)
                });
                self.malformed.extend(handled.err());
            }
            (Peer::Site(site), Peer::Client(client), Body::Message(bytes)) => {
                let handled = self.with_client(client.0 as usize, |c| c.handle(site, &bytes));
                self.malformed.extend(handled.err());
            }
            (_, Peer::Client(client), Body::Copied(token, bytes)) => {
                self.with_client(client.0 as usize, |client| {
                    client.handle_memory(token, bytes.as_deref());
                });
            }
            _ => unreachable!("clients talk only to sites, and only clients read memory"),
        }
    }
}

fn lay_out(setup: &Setup, incarnation: u64) -> Layout {
    let Setup {
        shards,
        replicas,
        validators,
        ..
    } = *setup;
    Layout::new(incarnation, &setup.nodes, shards, replicas, validators).expect("a sound setup")
}
