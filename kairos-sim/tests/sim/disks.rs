//! Elections and rebuilds when a disk is slow or hangs.

use kairos_core::outbox::Peer;
use kairos_core::rules::{Rule, without};
use kairos_core::types::{SECOND, ShardId, SiteId};
use kairos_core::wire::{PeerMessage, ReplicaMessage, Request};
use kairos_sim::world::Host;

use crate::rig::*;

const FOR_EVER_NS: u64 = 1_000 * SECOND;

/// Has the primary log entries that reach node 1, but neither its own disk nor node 2.
fn ship_to_node_1_alone(rig: &mut Rig, client: usize) {
    rig.world.hardware(0).sync_ns = Some(FOR_EVER_NS);
    rig.world.hold(appends_to(2));
    let (txn, key) = (rig.begin(client), rig.key(0));
    rig.create(txn, key, 1);
    rig.start_commit(txn);
    rig.world.run_for(50 * MS);
    assert_eq!(rig.poll(txn), None);
}

fn restart_primary(rig: &mut Rig) {
    rig.world.crash(0);
    rig.world.take_held();
    rig.world.hardware(0).sync_ns = None;
    rig.world.restart(0);
}

#[test]
fn a_replica_that_gave_up_the_longest_log_blocks_no_election() {
    let mut setup = one_shard(true);
    setup.server.log_keep_bytes = 0;
    let mut rig = Rig::with(setup);
    let (client, x) = (rig.client(), rig.key(0));

    let request = overtake_an_append(&mut rig, client, x);
    (2..30).for_each(|element| _ = rig.push(client, x, element).unwrap());

    ship_to_node_1_alone(&mut rig, client);
    rig.world.hold(replication(
        |_, message| matches!(message, ReplicaMessage::Chunk(chunk) if chunk.sequence > 0),
    ));
    (request.into_iter()).for_each(|packet| rig.world.inject(packet));
    // Nothing else empties a replica with the longest log so simply.
    without(Rule::BackupKeepsCommits, || rig.world.run_for(MS));
    assert!(!rig.is_caught_up(1));
    restart_primary(&mut rig);
    rig.push(client, x, 30).unwrap();
    rig.assert_sound();
}

#[test]
fn a_hung_disk_holds_up_no_election() {
    for has_best_log in [false, true] {
        let mut rig = Rig::with(one_shard(true));
        let (client, x) = (rig.client(), rig.key(0));
        rig.push(client, x, 1).unwrap();
        rig.world.run_for(SECOND);
        rig.world.hardware(1).sync_ns = Some(FOR_EVER_NS);
        if has_best_log {
            ship_to_node_1_alone(&mut rig, client);
        }
        restart_primary(&mut rig);
        let gap_ns = rig.time_ns(|rig| _ = rig.push(client, x, 2).unwrap());
        assert!(gap_ns < 2 * SECOND, "{gap_ns} ns");
        rig.assert_sound();
    }
}

#[test]
fn disks_that_are_all_slow_still_elect() {
    let mut rig = Rig::with(one_shard(true));
    restart_primary(&mut rig);
    for (node, sync_ms) in [(0, 3_000), (1, 3_300), (2, 2_700)] {
        rig.world.hardware(node).sync_ns = Some(sync_ms * MS);
    }
    rig.world.run_for(30 * SECOND);
    assert!(rig.world.primary(ShardId(0)).is_some());
}

#[test]
fn a_rebuild_takes_entries_no_faster_than_its_disk() {
    let mut setup = one_shard(true);
    setup.server.chunk_bytes = 1 << 10;
    let mut rig = Rig::with(setup);
    let (client, x) = (rig.client(), rig.key(0));
    rig.world.hardware(2).sync_ns = Some(SECOND);
    rig.wipe(2);
    let (value, mut largest) = (vec![7; 100 << 10], 0);
    for _ in 0..300 {
        rig.put(client, x, Some(&value)).unwrap();
        rig.world.run_for(10 * MS);
        largest = largest.max(rig.world.unsynced_bytes(SiteId(2)));
    }
    // The primary sends up to 4 MiB ahead of the acknowledgements.
    assert!((value.len()..6 << 20).contains(&largest), "{largest}");
    rig.world.hardware(2).sync_ns = None;
    rig.world.run_for(3 * SECOND);
    assert!(rig.is_caught_up(2));
}

#[test]
fn a_candidate_that_gives_way_does_not_depose_its_better() {
    let mut rig = Rig::with(one_shard(true));
    let (client, x) = (rig.client(), rig.key(0));
    rig.world.run_for(SECOND);
    ship_to_node_1_alone(&mut rig, client);
    rig.world
        .hold(|packet| packet.from == Peer::Site(SiteId(1)) && is_heartbeat(packet));
    rig.world.run_for(80 * MS);
    let old_news = rig.world.take_held().into_iter().filter(is_heartbeat);
    restart_primary(&mut rig);
    old_news.for_each(|packet| rig.world.inject(packet));

    // Node 1 has the newest log, and is slow to hear of the vacancy. Its promises come first.
    let is_node_1 = |peer| peer == Peer::Site(SiteId(1));
    rig.world.hold(move |packet| match packet.peer_message() {
        Some(PeerMessage::Heartbeat { .. }) => is_node_1(packet.from) || is_node_1(packet.to),
        Some(PeerMessage::Replica { message, .. }) => {
            matches!(message, ReplicaMessage::Promise(_)) && !is_node_1(packet.from)
        }
        _ => false,
    });
    rig.world.run_for(100 * MS);
    let yielded = rig.world.branches()["candidate_yielded"];
    assert!((1..=2).contains(&yielded), "{yielded}");
    rig.world.take_held();
    rig.push(client, x, 1).unwrap();
    rig.assert_sound();
}

#[test]
fn a_backlog_that_cannot_commit_is_not_checkpointed_over_and_over() {
    let mut setup = one_shard(true);
    setup.server.journal_slack_bytes = 16 << 10;
    let mut rig = Rig::with(setup);
    let (client, x) = (rig.client(), rig.key(0));
    let txn = rig.begin(client);
    rig.write(txn, x, Some(&[7; 100 << 10]));
    rig.world.hold(replication(|_, message| {
        matches!(message, ReplicaMessage::Append(a) if format!("{a:?}").contains("Decide"))
    }));
    rig.start_commit(txn);
    rig.world.run_for(200 * MS);
    assert_eq!(rig.poll(txn), None);
    assert_eq!(rig.count("snapshots_written"), 1);
}

#[test]
fn the_clusters_time_comes_back_from_disk_within_reach_of_a_validators_floor() {
    let mut rig = Rig::with(one_shard(true));
    let (client, x) = (rig.client(), rig.key(0));
    let set_clocks = |rig: &mut Rig, offset_ns| {
        (0..3).for_each(|node| rig.world.clock(Host::Node(node)).offset_ns = offset_ns);
        rig.world.clock(Host::Client(client)).offset_ns = offset_ns;
    };
    // The clocks leap, and nothing is closed before the power fails and they are put right.
    rig.world.run_for(SECOND);
    set_clocks(&mut rig, 37 * SECOND as i64);
    rig.world.run_for(SECOND);
    rig.world
        .hold(sent_by(client, |r| matches!(r, Request::Ping(..))));
    let txn = rig.begin(client);
    rig.create(txn, x, 1);
    rig.world
        .hold(sent_by(client, |r| matches!(r, Request::Decide { .. })));
    rig.start_commit(txn);
    rig.world.run_for(5 * MS);
    let nodes = rig.world.crash_all();
    rig.world.kill_client(client);
    rig.world.take_held();
    set_clocks(&mut rig, 0);
    nodes.into_iter().for_each(|node| rig.world.restart(node));
    let heir = rig.client();
    rig.push(heir, x, 2).unwrap();
}

/// Three shards on each of three nodes, with checkpoints every few writes.
fn shared_journals() -> Rig {
    let mut setup = one_shard(true);
    (setup.shards, setup.server.log_keep_bytes) = (3, 0);
    (setup.server.chunk_bytes, setup.server.journal_slack_bytes) = (1 << 10, 16 << 10);
    Rig::with(setup)
}

#[test]
fn an_idle_shard_keeps_no_old_file_and_loses_nothing() {
    let mut rig = shared_journals();
    let (client, idle, busy) = (rig.client(), rig.key(0), rig.key(1));
    rig.push(client, idle, 1).unwrap();
    for _ in 0..300 {
        rig.put(client, busy, Some(&[7; 4 << 10])).unwrap();
        let bytes = rig.world.disk_bytes(SiteId(0));
        assert!(bytes < 300 << 10, "{bytes}");
    }
    let nodes = rig.world.crash_all();
    nodes.into_iter().for_each(|node| rig.world.restart(node));
    assert_eq!(rig.get(client, idle), [1]);
}

#[test]
fn a_replica_that_is_being_rebuilt_keeps_its_old_state_while_its_neighbours_write() {
    let mut rig = shared_journals();
    let (client, stuck, busy) = (rig.client(), rig.key(0), rig.key(1));
    let churn = |rig: &mut Rig, key| {
        (0..100).for_each(|_| _ = rig.put(client, key, Some(&[7; 4 << 10])).unwrap());
    };
    rig.put(client, stuck, Some(b"old")).unwrap();
    rig.world.run_for(SECOND);
    rig.world.crash(2);
    churn(&mut rig, stuck);
    rig.world.hold(|packet| match packet.peer_message() {
        Some(PeerMessage::Replica {
            shard: ShardId(0),
            message: ReplicaMessage::Chunk(chunk),
            ..
        }) => chunk.sequence > 0,
        _ => false,
    });
    rig.world.restart(2);
    rig.world.run_for(SECOND);
    churn(&mut rig, busy);
    assert!(!rig.is_caught_up(2));
    rig.world.crash(2);
    rig.world.restart(2);
    assert!(rig.is_caught_up(2), "the disk held a whole replica");

    rig.world.take_held();
    rig.world.run_for(SECOND);
    churn(&mut rig, busy);
    assert!(rig.world.disk_bytes(SiteId(2)) < 300 << 10);
}

#[test]
fn one_sync_serves_every_shard_of_a_site() {
    let mut rig = shared_journals();
    let (client, keys) = (rig.client(), [0, 1, 2].map(|shard| rig.key(shard)));
    rig.world.run_for(SECOND);
    (0..3).for_each(|node| rig.world.hardware(node).sync_ns = Some(20 * MS));
    let txns = keys.map(|key| {
        let txn = rig.begin(client);
        rig.write(txn, key, Some(&[7; 5_000]));
        txn
    });
    txns.into_iter().for_each(|txn| rig.start_commit(txn));
    let mut largest = 0;
    while txns.iter().any(|&txn| rig.poll(txn).is_none()) {
        rig.world.run_for(MS);
        largest = largest.max(rig.world.unsynced_bytes(SiteId(0)));
    }
    assert!(largest > 2 * 5_000, "{largest}");
}
