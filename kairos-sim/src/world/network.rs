//! Packets, and what may happen to them on the way.

use std::collections::HashMap;
use std::fmt;

use kairos_core::client::MemoryRead;
use kairos_core::outbox::Peer;
use kairos_core::types::SECOND;
use kairos_core::wire::{PeerMessage, Reply, Request, decode};
use rand::Rng;

use super::{Event, Host, World};

/// No packet waits longer than this for its link, so that a fault's effects end in time.
const QUEUE_MAX_NS: u64 = 4 * SECOND;

/// What a packet carries.
#[derive(Clone, Debug)]
pub enum Body {
    /// An encoded message.
    Message(Vec<u8>),
    /// A one-sided read on its way to the memory, with what it has copied so far.
    Read(MemoryRead, Vec<u8>),
    /// The token and the bytes of a one-sided read, on their way back.
    Copied(u64, Option<Vec<u8>>),
}

/// Something in flight.
#[derive(Clone, Debug)]
pub struct Packet {
    /// The sender.
    pub from: Peer,
    /// The destination.
    pub to: Peer,
    /// The contents.
    pub body: Body,
}

impl Packet {
    /// The message, if it goes from a client to a site.
    pub fn request(&self) -> Option<Request<'_>> {
        match (self.from, &self.body) {
            (Peer::Client(_), Body::Message(bytes)) => decode(bytes).ok(),
            _ => None,
        }
    }

    /// The message, if it goes from a site to a client.
    pub fn reply(&self) -> Option<Reply<'_>> {
        match (self.to, &self.body) {
            (Peer::Client(_), Body::Message(bytes)) => decode(bytes).ok(),
            _ => None,
        }
    }

    /// The message, if it goes between sites.
    pub fn peer_message(&self) -> Option<PeerMessage<'_>> {
        match (self.from, self.to, &self.body) {
            (Peer::Site(_), Peer::Site(_), Body::Message(bytes)) => decode(bytes).ok(),
            _ => None,
        }
    }
}

impl fmt::Display for Packet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (peer, after) in [(self.from, " -> "), (self.to, ": ")] {
            match peer {
                Peer::Site(site) => write!(f, "site {site}{after}")?,
                Peer::Client(client) => write!(f, "client {client}{after}")?,
            }
        }
        match (
            &self.body,
            self.request(),
            self.reply(),
            self.peer_message(),
        ) {
            (_, Some(request), ..) => write!(f, "{request:?}"),
            (_, _, Some(reply), _) => write!(f, "{reply:?}"),
            (.., Some(message)) => write!(f, "{message:?}"),
            (Body::Read(read, _), ..) => write!(f, "{read:?}"),
            (Body::Copied(token, _), ..) => write!(f, "the bytes for token {token}"),
            (Body::Message(bytes), ..) => write!(f, "{} bytes of garbage", bytes.len()),
        }
    }
}

/// How the network treats packets. The shares are probabilities.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Weather {
    /// The least time on the way.
    pub latency_ns: u64,
    /// The most that is added to it at random, which reorders packets.
    pub jitter_ns: u64,
    /// The share that is lost.
    pub loss: f64,
    /// The share that arrives twice.
    pub duplication: f64,
    /// The share that straggles.
    pub straggling: f64,
    /// The most that a straggler is delayed.
    pub straggle_ns: u64,
    /// The share of one-sided reads whose two halves are copied at different instants.
    pub tearing: f64,
    /// What each link can carry one way, if that has a limit. Packets queue for their turn.
    pub bytes_per_s: Option<u64>,
}

type Filter = Box<dyn FnMut(&Packet) -> bool>;

/// The links between all hosts.
#[derive(Default)]
pub struct Network {
    /// How packets are treated now.
    pub weather: Weather,
    /// Nothing passes from the first host of a pair to the second.
    pub cuts: Vec<(Host, Host)>,
    filters: Vec<Filter>,
    held: Vec<Packet>,
    /// When each link will have carried all that is queued for it.
    busy_until_ns: HashMap<(Peer, Peer), u64>,
}

impl World {
    /// From now on, keeps back every packet that `filter` picks, as it is sent.
    pub fn hold(&mut self, filter: impl FnMut(&Packet) -> bool + 'static) {
        self.network.filters.push(Box::new(filter));
    }

    /// Stops keeping packets back, and hands over those that were, to drop or [`World::inject`].
    pub fn take_held(&mut self) -> Vec<Packet> {
        self.network.filters.clear();
        std::mem::take(&mut self.network.held)
    }

    /// Stops keeping packets back, and sends on those that were.
    pub fn release(&mut self) {
        (self.take_held().into_iter()).for_each(|packet| self.inject(packet));
    }

    /// Delivers a packet after the least latency, whatever the weather and the cuts.
    pub fn inject(&mut self, packet: Packet) {
        let timeline = self.timeline_of(packet.to, packet.from);
        self.schedule(
            self.network.weather.latency_ns,
            Event::Arrive(packet, timeline),
        );
    }

    pub(super) fn send(&mut self, packet: Packet) {
        self.count("packets");
        let departure_ns = self.departure_ns(&packet) + self.transmission_ns(&packet);
        if self.network.filters.iter_mut().any(|holds| holds(&packet)) {
            return self.network.held.push(packet);
        }
        let weather = self.network.weather;
        let link = (self.host_of(packet.from), self.host_of(packet.to));
        if self.network.cuts.contains(&link) || self.chance(weather.loss) {
            return self.count("packets_lost");
        }
        if self.chance(weather.duplication) {
            self.count("packets_repeated");
            self.carry(departure_ns, packet.clone());
        }
        self.carry(departure_ns, packet);
    }

    fn carry(&mut self, departure_ns: u64, packet: Packet) {
        let weather = self.network.weather;
        let mut delay_ns = weather.latency_ns + self.rng.random_range(0..=weather.jitter_ns);
        if self.chance(weather.straggling) {
            self.count("packets_delayed");
            delay_ns += self.rng.random_range(0..=weather.straggle_ns);
        }
        let timeline = self.timeline_of(packet.from, packet.to);
        self.schedule(departure_ns + delay_ns, Event::Arrive(packet, timeline));
    }

    /// How long it is until the last byte of `packet` has left, if the bandwidth has a limit.
    fn transmission_ns(&mut self, packet: &Packet) -> u64 {
        let to = self.host_of(packet.to);
        let own_limit = self.machine(to).hardware.link_bytes_per_s;
        let Some(bytes_per_s) = own_limit.or(self.network.weather.bytes_per_s) else {
            return 0;
        };
        let bytes = match &packet.body {
            Body::Message(bytes) | Body::Copied(_, Some(bytes)) => bytes.len() as u64,
            Body::Read(..) | Body::Copied(_, None) => 0,
        };
        let link = self.network.busy_until_ns.entry((packet.from, packet.to));
        let until_ns = link.or_default();
        *until_ns = (*until_ns).max(self.now_ns) + bytes * SECOND / bytes_per_s;
        *until_ns = (*until_ns).min(self.now_ns + QUEUE_MAX_NS);
        *until_ns - self.now_ns
    }

    pub(super) fn chance(&mut self, share: f64) -> bool {
        share > 0.0 && self.rng.random_bool(share)
    }
}
