//! Connects two queue pairs, and proves that RDMA traffic passes between them.
//!
//! The acceptor and then the dialer send their cards. The acceptor probes and sends its regions'
//! keys; the dialer probes and confirms.

use std::{sync::Arc, time::Instant};

use super::{
    card::{Card, NUMBER_MASK, Window},
    channel::{Channel, Log},
    credits::LOG_RING_BYTES,
    device::Device,
    exported::Exported,
    memory_region::Buffer,
    protection_domain::ProtectionDomain,
    queue_pair::{Grants, QueuePair, SLOT_BYTES, SLOTS_BYTES},
    route::Route,
    send_queue::SendQueue,
    shared_queue::SharedQueue,
};
use crate::{
    Error, Fabric, Options, Result, Role,
    random::random,
    wire::{Attempt, Wire},
};

const CLIENT_OUTGOING_BYTES: usize = 64 << 10;
const PEER_OUTGOING_BYTES: usize = 256 << 10;
/// Where a client's READs land.
const INCOMING_BYTES: usize = 128 << 10;
const ACCEPTOR_DEPTH: usize = 64;
const DIALER_DEPTH: usize = 128;

/// One end, before it knows the other.
struct End {
    pair: QueuePair,
    queue: SendQueue,
    log_ring: Option<Buffer>,
    route: Route,
    card: Card,
}

/// A channel that no traffic has crossed yet.
struct Unproven {
    channel: Channel,
    route: Route,
    path: String,
    mtu: u32,
}

pub(crate) fn accept(
    wire: &mut Wire,
    options: &Options,
    shared: &SharedQueue,
    role: Role,
    regions: Vec<Arc<Exported>>,
) -> Attempt<Channel> {
    let end = End::new(wire, options, shared, role, true)?;
    wire.offer(Fabric::Verbs)?;
    wire.step(&end.card.encode())?;
    let theirs = await_card(wire, role)?;

    let share = |region: &Arc<Exported>| region.share(&end.pair.domain);
    let windows = regions.iter().map(share).collect::<Result<Vec<_>>>()?;
    let mut channel = end.connect(wire, &theirs)?.prove(wire)?;
    wire.step(&Window::encode_all(windows))?;
    wire.await_step()?;
    // The dialer's probes are no part of the link's traffic.
    channel.await_completions(Instant::now());
    Ok(channel.open(Vec::new(), regions))
}

pub(crate) fn dial(
    wire: &mut Wire,
    options: &Options,
    shared: &SharedQueue,
    role: Role,
) -> Attempt<Channel> {
    let theirs = await_card(wire, role)?;
    let end = End::new(wire, options, shared, role, false)?;
    let card = end.card.encode();
    let unproven = end.connect(wire, &theirs)?;
    wire.step(&card)?;

    let windows = wire.await_step()?;
    let windows = wire.parse(&windows, Window::decode_all)?;
    let channel = unproven.prove(wire)?;
    wire.step(&[])?;
    Ok(channel.open(windows, Vec::new()))
}

fn await_card(wire: &mut Wire, role: Role) -> Attempt<Card> {
    let card = wire.await_step()?;
    Ok(wire.parse(&card, |fields| Card::decode(fields, role == Role::Peer))?)
}

impl End {
    fn new(
        wire: &Wire,
        options: &Options,
        shared: &SharedQueue,
        role: Role,
        is_acceptor: bool,
    ) -> Result<Self> {
        let route = super::route(options, wire.local_ip())?;
        let device = Device::open(&route.device)?;
        // A domain for each peer's link keeps its ring from everyone else, even with the right rkey.
        let (domain, outgoing_bytes) = match role {
            Role::Client => (Arc::clone(&device.client_domain), CLIENT_OUTGOING_BYTES),
            Role::Peer => (ProtectionDomain::new(&device.context)?, PEER_OUTGOING_BYTES),
        };
        let depth = if is_acceptor {
            ACCEPTOR_DEPTH
        } else {
            DIALER_DEPTH
        };
        let incoming_bytes = match role {
            Role::Client if !is_acceptor => INCOMING_BYTES,
            _ => 0,
        };
        let grants = Grants {
            read: is_acceptor && role == Role::Client,
            write: role == Role::Peer,
        };
        let log_ring = grants
            .write
            .then(|| Buffer::writable(&domain, LOG_RING_BYTES));
        let log_ring = log_ring.transpose()?;
        let pair = QueuePair::new(
            domain,
            shared,
            &route,
            grants,
            depth,
            outgoing_bytes + incoming_bytes,
        )?;
        let middle = SLOTS_BYTES + outgoing_bytes;
        Ok(Self {
            queue: SendQueue::new(depth, SLOTS_BYTES..middle, middle..middle + incoming_bytes),
            card: Card {
                link_layer: route.link_layer,
                lid: route.lid,
                gid: route.gid,
                mtu: route.mtu,
                queue_pair: pair.number(),
                first_packet: u32::from_le_bytes(random()) & NUMBER_MASK,
                reads_max: device.context.reads_max,
                needs_grh: route.needs_grh,
                log_ring: log_ring.as_ref().map(Buffer::window),
            },
            pair,
            log_ring,
            route,
        })
    }

    fn connect(mut self, wire: &Wire, theirs: &Card) -> Result<Unproven> {
        let route = &self.route;
        if theirs.link_layer != route.link_layer {
            return Err(Error::Unavailable(format!(
                "{route} is on {} and the other end on {}; name devices on one network",
                route.link_layer, theirs.link_layer
            )));
        }
        self.pair.connect(route, &self.card, theirs)?;
        let log = self.log_ring.zip(theirs.log_ring);
        let log = log.map(|(ours, theirs)| Log::new(ours, theirs));
        Ok(Unproven {
            channel: Channel::new(self.pair, self.queue, log, wire.lasting_socket()?),
            path: format!("from {route} to {theirs}"),
            mtu: self.card.path_mtu(theirs),
            route: self.route,
        })
    }
}

impl Unproven {
    /// Takes at most half of the time left, so that the failure can be told or TCP tried.
    fn prove(mut self, wire: &Wire) -> Attempt<Channel> {
        let deadline = Instant::now() + wire.time_left()? / 2;
        let (path, mtu) = (&self.path, self.mtu);
        let fault = if !self.channel.probe(0, deadline) {
            let remedy = self.route.remedy_for_silence();
            format!("TCP works, but RDMA packets do not pass {path}; {remedy}")
        } else if !self.channel.probe(SLOT_BYTES, deadline) {
            let remedy = self.route.remedy_for_mtu();
            format!("small RDMA packets pass {path}, but those of {mtu} bytes do not; {remedy}")
        } else {
            return Ok(self.channel);
        };
        Err(Error::Down(fault).into())
    }
}
