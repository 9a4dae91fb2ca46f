//! Picking the packets to hold back.

use kairos_core::outbox::Peer;
use kairos_core::types::ClientId;
use kairos_core::wire::{PeerMessage, ReplicaMessage, Request};
use kairos_sim::world::Packet;

pub fn peer(client: usize) -> Peer {
    Peer::Client(ClientId(client as u64))
}

/// Picks the requests of one client that `pick` does.
pub fn sent_by(client: usize, pick: impl Fn(Request) -> bool) -> impl Fn(&Packet) -> bool {
    move |packet| packet.from == peer(client) && packet.request().is_some_and(&pick)
}

/// Picks the messages between replicas that `pick` does, given their destination.
pub fn replication(pick: impl Fn(u16, ReplicaMessage) -> bool) -> impl Fn(&Packet) -> bool {
    move |packet| match (packet.to, packet.peer_message()) {
        (Peer::Site(to), Some(PeerMessage::Replica { message, .. })) => pick(to.0, message),
        _ => false,
    }
}

pub fn is_heartbeat(packet: &Packet) -> bool {
    matches!(packet.peer_message(), Some(PeerMessage::Heartbeat { .. }))
}

/// Picks the appends to one site.
pub fn appends_to(site: u16) -> impl Fn(&Packet) -> bool {
    replication(move |to, message| to == site && matches!(message, ReplicaMessage::Append(_)))
}

/// Picks the backups' acknowledgements.
pub fn acks() -> impl Fn(&Packet) -> bool {
    replication(|_, message| matches!(message, ReplicaMessage::Ack(_)))
}

/// Picks the replies that give a client routes, watermarks and the time.
pub fn news_for(client: usize) -> impl Fn(&Packet) -> bool {
    use kairos_core::wire::Reply::Pong;
    move |packet| packet.to == peer(client) && matches!(packet.reply(), Some(Pong { .. }))
}
