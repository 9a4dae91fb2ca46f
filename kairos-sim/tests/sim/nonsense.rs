//! Whatever arrives, nothing panics.
//!
//! A busy cluster's own messages are altered on the way. Most still decode and still name the
//! right epoch, round and token, so they reach far deeper than random bytes do.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};

use kairos_core::client::{Config, Coordinator, Failure, Handle, Mode, Reach};
use kairos_core::outbox::Peer;
use kairos_core::types::{ClientId, SiteId};
use kairos_core::wire::{PeerMessage, ReplicaMessage, Request};
use kairos_sim::world::{Body, Clock, Packet, Setup, World};
use rand::Rng;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;

use crate::rig::MS;

const SEEDS: u64 = 240;
const CLIENTS: usize = 3;
/// Each sort of request, reply and entry is always altered until it has been this often.
const ALTERED_MIN: usize = 100;
/// What only snapshots, reservations, slow commits and inquiries send. Each must get altered.
const RARE: &str = "Request::Intend Request::Piece Request::Renew Request::Acknowledge \
    Request::Inquire Request::Reserve Request::Unreserve Request::Pin Request::Unpin \
    Request::GetPast Request::Scan Reply::Staged Reply::PieceWritten Reply::Blocked Reply::Reserved \
    Reply::Pinned Reply::Lost Reply::Page Entry::Sweep Entry::Intend Entry::Piece Entry::Pin \
    Entry::Unpin";
const LARGEST_VARINT: [u8; 10] = [255, 255, 255, 255, 255, 255, 255, 255, 255, 1];

fn alter(bytes: &mut Vec<u8>, rng: &mut SmallRng) {
    let (len, at) = (bytes.len(), rng.random_range(0..bytes.len()));
    match rng.random_range(0..8) {
        0 => bytes[at] = rng.random(),
        1 => bytes[at] = rng.random_range(0..8),
        2 => bytes[at] = bytes[at].wrapping_add(1),
        3 => bytes[at] = bytes[at].wrapping_sub(1),
        // The extremes of a timestamp.
        4 => bytes[at..len.min(at + 8)].fill(if rng.random() { 0 } else { 255 }),
        5 | 6 => {
            // A list that runs to the end of the message grows with its item.
            let prefix = (0..at).find(|&p| usize::from(bytes[p]) == len - p - 1 && bytes[p] < 119);
            prefix.into_iter().for_each(|p| bytes[p] += 9);
            bytes.splice(at..=at, LARGEST_VARINT);
        }
        _ => {
            bytes.resize(rng.random_range(1..2 * len + 1), 0);
            let at = at.min(bytes.len());
            rng.fill(&mut bytes[at..]);
        }
    }
}

/// Gives a packet other bytes, or else another sender and receiver.
fn corrupt(packet: &mut Packet, rng: &mut SmallRng) {
    let Body::Message(bytes) = &mut packet.body else {
        if let Body::Copied(_, Some(bytes)) = &mut packet.body {
            alter(bytes, rng);
        }
        return;
    };
    if rng.random_bool(0.9) {
        return (0..rng.random_range(1..=2)).for_each(|_| alter(bytes, rng));
    }
    let site = rng.random_range(0..3);
    let other = Peer::Site(SiteId((site + rng.random_range(1..3)) % 3));
    let client = Peer::Client(ClientId(rng.random_range(0..CLIENTS as u64)));
    let site = Peer::Site(SiteId(site));
    (packet.from, packet.to) = *[(site, other), (site, client), (client, site)]
        .choose(rng)
        .unwrap();
}

/// The kinds of message, of which each run corrupts one so that the rare ones get their turn.
fn kind(packet: &Packet) -> u64 {
    match (packet.peer_message(), packet.from, packet.to) {
        (Some(PeerMessage::Replica { message, .. }), ..) => match message {
            ReplicaMessage::Append(_) => 0,
            ReplicaMessage::Chunk(_) => 1,
            _ => 2,
        },
        (Some(_), ..) => 3,
        (_, Peer::Client(_), _) => 4,
        _ => 5,
    }
}

/// The name of the message, or of each entry that it appends.
fn names(packet: &Packet) -> Vec<String> {
    let name = |text: String| text.split(['(', ' ']).next().unwrap().to_owned();
    match (packet.request(), packet.reply(), packet.peer_message()) {
        (Some(request), ..) => vec![name(format!("Request::{request:?}"))],
        (_, Some(reply), _) => vec![name(format!("Reply::{reply:?}"))],
        (
            ..,
            Some(PeerMessage::Replica {
                message: ReplicaMessage::Append(append),
                ..
            }),
        ) => (append.entries.iter())
            .map(|logged| name(format!("Entry::{:?}", logged.entry)))
            .collect(),
        _ => Vec::new(),
    }
}

/// One client's open transaction.
struct Session {
    handle: Handle,
    mode: Mode,
    is_ending: bool,
}

impl Session {
    fn begin(client: &mut Coordinator, mode: Mode) -> Self {
        let handle = client.begin(mode);
        if mode == Mode::Snapshot {
            client.pin(handle);
        }
        Self {
            handle,
            mode,
            is_ending: false,
        }
    }

    /// Starts a random step, if the last one has ended.
    fn work(&mut self, client: &mut Coordinator, [a, b, choice]: [u8; 3]) {
        let handle = self.handle;
        let Some(result) = client.poll(handle) else {
            return;
        };
        if let Some(receipt) = client.receipt(handle) {
            client.inquire(handle, receipt);
        } else if result == Err(Failure::Conflict) {
            client.rerun(handle);
            self.is_ending = false;
        } else if self.is_ending || result.is_err() {
            client.end(handle);
            let stale = [Mode::Stale(20 * MS), Mode::LooselyStale(20 * MS)];
            let modes = [Mode::Plain, Mode::Early, stale[0], stale[1], Mode::Snapshot];
            *self = Self::begin(client, modes[usize::from(choice % 5)]);
        } else if choice % 2 == 0 {
            client.read(handle, [[a % 8]]).unwrap();
        } else if self.mode == Mode::Snapshot && choice > 40 {
            let from = client.page(handle).1.unwrap_or_default();
            client.scan(handle, &[a % 8][..usize::from(b < 32)], a > 64, from);
        } else {
            if self.mode != Mode::Snapshot {
                client.write(handle, &[a % 8], Some(&[a; 3])).unwrap();
                (client.write(handle, &[b % 8], (b > 64).then_some(&[b]))).unwrap();
            }
            client.commit(handle);
            self.is_ending = true;
        }
    }
}

/// Returns how many packets were corrupted, and how many of all were refused. `altered` counts the
/// former by name.
fn run(seed: u64, altered: &mut BTreeMap<String, usize>) -> (usize, usize) {
    let mut setup = Setup {
        validators: [0, 2][(seed / 6 % 2) as usize],
        latency_ns: MS,
        ..Setup::default()
    };
    setup.server.failure_timeout_ns = 50 * MS;
    (setup.server.log_keep_bytes, setup.server.chunk_bytes) = (0, 110);
    if seed / 12 % 2 == 1 {
        // Snapshots are lost, and decisions are swept, within the run.
        (setup.server.history_bytes, setup.server.decisions_max) = (Some(200), 10);
    }
    let mut world = World::new(setup, seed);
    let mut txns: Vec<_> = (0..CLIENTS)
        .map(|id| {
            let config = Config {
                cache_bytes: 4 << 10,
                addresses: 16,
                listed_keys: 16,
                whole_max_bytes: [1, 1 << 20, 1 << 20][id],
                timeout_ns: [500, 100, 30][id] * MS,
                retry_ns: 20 * MS,
                ..Config::new(id as u64)
            };
            let reach = [Reach::Messages, Reach::Memory][id % 2];
            world.add_client(config, reach, Clock::default());
            world.with_client(id, |client| Session::begin(client, Mode::Plain))
        })
        .collect();
    let (share, mut corrupted) = (*[0.02, 0.1, 0.4].choose(&mut world.rng).unwrap(), 0);
    // Only an upload that drags on is renewed, and blocks reads.
    let drags = seed / 24 % 3 == 2;
    let loses =
        move |packet: &Packet| drags && matches!(packet.request(), Some(Request::Piece { .. }));
    for step in 0..if drags { 800 } else { 400 } {
        for (client, txn) in txns.iter_mut().enumerate() {
            let choices = world.rng.random();
            world.with_client(client, |client| txn.work(client, choices));
        }
        if step % 100 == 99 && !drags {
            let node = world.rng.random_range(0..3);
            world.crash(node);
            world.restart(node);
        }
        world.run_for(MS);
        for mut packet in world.take_held() {
            if loses(&packet) {
                continue;
            }
            let names = names(&packet);
            let is_wanted = |name| altered.get(name).is_none_or(|&count| count < ALTERED_MIN);
            if world.rng.random_bool(share) || names.iter().any(is_wanted) {
                if world.rng.random() {
                    world.inject(packet.clone());
                }
                (names.into_iter()).for_each(|name| *altered.entry(name).or_default() += 1);
                corrupt(&mut packet, &mut world.rng);
                corrupted += 1;
            }
            world.inject(packet);
        }
        world.hold(move |packet| kind(packet) == seed % 6 || loses(packet));
        assert!(world.counts["packets"] < 200_000, "messages multiply");
    }
    for site in world.layout().sites() {
        assert_eq!(world.server(site).unwrap().status().shards.len(), 3);
    }
    (corrupted, world.malformed.len())
}

#[test]
fn altered_messages_entries_and_snapshots_panic_nothing() {
    let (mut corrupted, mut refused, mut altered) = (0, 0, BTreeMap::new());
    for seed in 0..SEEDS {
        let Ok(counts) = catch_unwind(AssertUnwindSafe(|| run(seed, &mut altered))) else {
            panic!("seed {seed} panicked");
        };
        (corrupted, refused) = (corrupted + counts.0, refused + counts.1);
    }
    assert!(refused > 1_000 && corrupted - refused > 1_000);
    for name in RARE.split(' ') {
        assert!(altered.contains_key(name), "no {name} in {altered:?}");
    }
}

#[test]
fn random_bytes_are_refused_or_harmless() {
    let mut world = World::new(Setup::default(), 1);
    let client = world.add_client(Config::new(1), Reach::Memory, Clock::default());
    let mut refused = 0;
    for _ in 0..30_000 {
        let rng = &mut world.rng;
        let bound = *[3, 8, u8::MAX].choose(rng).unwrap();
        let bytes: Vec<u8> = (0..rng.random_range(0..40))
            .map(|_| rng.random_range(0..=bound))
            .collect();
        let results = [
            world.round(SiteId(0), |s| {
                s.handle(Peer::Site(SiteId(1)), &bytes).map(drop)
            }),
            world.round(SiteId(0), |s| {
                s.handle(crate::rig::peer(client), &bytes).map(drop)
            }),
            world.with_client(client, |client| client.handle(SiteId(0), &bytes)),
        ];
        refused += results.iter().filter(|result| result.is_err()).count();
        world.run_for(10_000);
    }
    assert!((45_000..90_000).contains(&refused), "{refused}");
}
